"""The canards of a folded node: where its attracting and its repelling slow manifold meet."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.curve import Curve, Guess
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.mesh import resized
from smst_jax.collocation.options import Options
from smst_jax.collocation.trajectory import Trajectory, curve_of, recast
from smst_jax.core.failure import Named, Reason
from smst_jax.core.inputs import Array, ArrayLike, as_count, check_flags
from smst_jax.core.pytree import is_traced, stack, stop_gradient, take
from smst_jax.core.result import checked, reason_of
from smst_jax.core.sharing import shared_jit
from smst_jax.critical.points import FoldedSingularity, SpecialPoint, folded_singularity
from smst_jax.folded_node.geometry import REPELLING, default_section, geometry_of, predicted_count
from smst_jax.folded_node.problem import CANARD_TOL, Passage
from smst_jax.folded_node.result import Canards, as_canards, conditions_of, no_canards
from smst_jax.folded_node.search import FunnelSearch, Spiral
from smst_jax.slow.surface import SlowSurface
from smst_jax.system import Model, Plane, Section, SlowFast, as_state

MAX_COUNT = 40
#: A canard that becomes its neighbour changes a gap in duration by a factor of 0 or 2, past these.
_SAME_GAP = 0.6, 1.6


def maximal_canards(
    system: SlowFast,
    params: Mapping[str, Any],
    node: FoldedSingularity | ArrayLike,
    *,
    section: Section | None = None,
    count: int | None = None,
    guess: Canards | None = None,
    tol: float = CANARD_TOL,
    order: int | None = None,
    intervals: int | None = None,
    throw: bool = True,
) -> Canards:
    """Extend the slow manifolds on both sides of a folded node, and find where they meet.

    Each canard is one boundary value problem from the attracting sheet to the repelling one, so it
    is differentiable in `params`. Further fast directions may be stable or unstable.

    Args:
        system: The slow-fast system, with two slow variables.
        params: Its parameters.
        node: A folded node, or a state near one. It is located again for these parameters.
        section: A section in a slow variable. By default it is a plane of
            constant z, in the normal form's terms, where the strong canard crosses the fold.
        count: The most secondary canards to find. By default those that theory predicts, as far
            as rounding lets it tell them apart.
        guess: An earlier result, whose canards are followed with no search. It is needed under
            `jit` and `vmap`.
        tol: The bound on each trajectory's `error`.
        order: The even order of the Lobatto IIIA scheme.
        intervals: The number of mesh intervals. By default it grows with the number of canards.
        throw: If false, a failure returns the canards found so far, if any, instead of raising.
    """
    check_flags(throw=throw)
    model = Model.of_split(system, params)
    options = Options.of(tol, order, intervals, size=len(model.names))
    count = None if count is None else as_count(count, "count", 0, MAX_COUNT)
    if guess is not None and not (isinstance(guess, Canards) and guess.points.ndim == 2):
        raise TypeError("guess must be one earlier result of maximal_canards.")
    if guess is not None and guess.node.names != model.names:
        raise ValueError(
            f"guess has the variables {', '.join(guess.node.names)}, but the system has "
            f"{', '.join(model.names)}. Give canards of this system."
        )
    state = as_state(node.z if isinstance(node, SpecialPoint) else node, model.names, "node")
    plane = None if section is None else Plane.of(section, model.names)
    if plane is not None and plane.normal[: model.fast_count].any():
        raise ValueError(
            f"section must be in a slow variable, {' or '.join(model.names[-2:])}: near the node, "
            "trajectories turn about in the fast ones."
        )
    point = folded_singularity(system, params, state, throw=throw)
    if guess is not None and not len(guess):
        result = no_canards(Reason.of([(True, _EMPTY_GUESS)]), point)
    elif guess is not None:
        result = _follow(model, point, plane, guess, options, throw)
    elif is_traced((model, point, plane, options)):
        raise TypeError(
            "The search for canards cannot run under jit or vmap. Call maximal_canards once "
            "outside, and pass its result as guess."
        )
    else:
        result = _search(model, point, plane, count, options, throw)
    return checked(result, throw)


def _search(
    model: Model,
    point: FoldedSingularity,
    plane: Plane | None,
    count: int | None,
    options: Options,
    throw: bool,
) -> Canards:
    fixed_model, fixed_point = stop_gradient((model, point))
    place = Named(fixed_point.z, model.names)
    if isinstance(node := geometry_of(fixed_model, fixed_point), Reason):
        return no_canards(node, point)
    predicted = max(int(predicted_count(node.ratio)), 0)
    is_asked, count = count is not None, min(predicted, MAX_COUNT) if count is None else count
    # The hundreds of solves share one size of mesh, which must resolve the last canard's turns.
    size = options.smooth_intervals * (2 if count <= 6 else 4 if count <= 16 else 8)
    options = dataclasses.replace(options, intervals=options.intervals or size)

    search = FunnelSearch(fixed_model, node, options)
    strong, is_cut_short = search.strong_canard(), False
    default = default_section(model, point.z, strong.trajectory(model, throw))
    found, spirals = [strong], dict[int, Spiral]()
    # Far from where the canards turn, the trace of one manifold has exponentially long loops.
    for traced in filter(None, (plane, default)) if strong.is_accurate else ():
        if spirals := search.spirals(strong, stop_gradient(traced), count):
            secondary, is_lost = search.secondary_canards(strong, spirals, count)
            needs_all = is_asked or any(spiral.broke_off for spiral in spirals.values())
            is_cut_short = is_lost or (needs_all and len(secondary) < min(count, predicted))
            found = [strong, *secondary]
            if not is_cut_short:
                break
    surfaces = [_surface(search, spiral, side) for side, spiral in spirals.items()]
    if spirals and plane is not None:
        found = search.reaching(found, stop_gradient(plane))
    trajectories = tuple(canard.trajectory(model, throw) for canard in found)
    checks = [
        (not strong.is_accurate, _NO_STRONG),
        (not spirals, _NO_FUNNEL),
        (is_cut_short, _CUT_SHORT),
    ]
    reason = Reason.of(checks, place=place, found=len(trajectories) - 1)
    conditions = found[0].problem.rows, found[0].problem.targets
    ambiguity = np.exp(-min(search.decay.values()))
    section = default if plane is None else plane
    canards = as_canards(reason, trajectories, point, section, ambiguity, conditions, throw)
    if not spirals:
        return canards
    canards = dataclasses.replace(canards, attracting=surfaces[0], repelling=surfaces[1])
    return canards if traced is section else dataclasses.replace(canards, _other_section=traced)


def _surface(search: FunnelSearch, spiral: Spiral, side: int) -> SlowSurface:
    each = np.ones(len(spiral.trajectories), dtype=int)
    return recast(
        SlowSurface,
        stack([solved.trajectory(search.model, False) for solved in spiral.trajectories]),
        ambiguity=each * np.exp(-search.decay[side]),
        unstable_dimension=each * (len(search.node.others[REPELLING]) + (side == REPELLING)),
        stopped=each == 0,
        _fast_count=search.model.fast_count,
    )


def _follow(
    model: Model,
    point: FoldedSingularity,
    plane: Plane | None,
    guess: Canards,
    options: Options,
    throw: bool,
) -> Canards:
    """The guess's canards for these parameters. The boundary lines move with the node."""
    guess, node = stop_gradient((guess, point.z))
    old = tuple(recast(Trajectory, guess[k], problem=None) for k in range(len(guess)))
    conditions = conditions_of(guess)
    layout = options.layout(len(old[0].t) - 1, len(model.names))
    problem = Passage(model, node, *conditions)
    fixed = dataclasses.replace(options, intervals=layout.intervals)

    def solve(canard: Trajectory) -> Trajectory:
        start = _moved(canard, node - guess.node.z, layout)
        return problem.solve(layout, start, fixed).trajectory(model, throw)

    if is_traced((problem, guess, options)):
        batch = jax.vmap(solve)(stack(old))
        new = tuple(take(batch, k) for k in range(len(old)))
    else:
        new = tuple(map(solve, old))
    reason = reason_of(point) + _kept_apart(*stop_gradient((new, old, point)))
    plane = default_section(model, point.z, new[0]) if plane is None else plane
    return as_canards(reason, new, point, plane, guess.ambiguity, conditions, throw)


@shared_jit
def _moved(old: Trajectory, shift: Array, layout: Layout) -> Guess:
    curve = Curve(old.t / old.t[-1], curve_of(old).values + shift)
    mesh = resized(curve.mesh, layout.intervals)
    return Guess(Curve.sample(curve, mesh, layout.nodes), old.t[-1:])


@shared_jit
def _kept_apart(new: Any, old: Any, point: FoldedSingularity) -> Reason:
    """Each turn takes time, so a canard that has become another shows in the durations."""
    now, before = (jnp.stack([canard.t[-1] for canard in both]) for both in (new, old))
    gaps = (jnp.diff(now) / now[0]) / (jnp.diff(before) / before[0])
    swapped = ((gaps < _SAME_GAP[0]) | (gaps > _SAME_GAP[1])).any()
    return Reason.of([(~(point.ratio > 0), _NODE_LOST), (swapped, _SWAPPED)])


_EMPTY_GUESS = (
    "The guess holds no canards, because its own search failed. Search again without a guess, or "
    "use one that succeeded."
)
_NO_STRONG = (
    "The strong canard of the node at {place} was not found to within tol. If eps is too large "
    "for the sheets to have slow manifolds there, use a smaller one; else a larger tol."
)
_NO_FUNNEL = (
    "The funnel of the node at {place} does not cross the section near the node: eps is too large "
    "for so small an eigenvalue ratio, and the node does not organise the flow. Use a smaller eps."
)
_CUT_SHORT = (
    "The slow manifolds could be followed only as far as {found} secondary canards of the node at "
    "{place}. Pass count={found} for those, or try more intervals, a larger tol or a smaller eps."
)
_NODE_LOST = "The folded singularity is no longer a node at these parameters."
_SWAPPED = (
    "The canards have changed too much from the guess to be sure which is which. Use a guess from "
    "nearer parameters, or search again without one."
)
