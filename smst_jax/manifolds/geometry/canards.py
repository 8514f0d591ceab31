"""The canards of a folded node: where its attracting and its repelling slow manifold meet."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.attempt import Guess
from smst_jax.collocation.curve import Curve
from smst_jax.collocation.mesh import resized
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import Layout
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.failure import Named, Reason
from smst_jax.core.inputs import Array, ArrayLike, as_count, check_flags
from smst_jax.core.pytree import frozen, is_traced
from smst_jax.manifolds.geometry.canard_set import Canards, assemble, no_canards, predicted_count
from smst_jax.manifolds.geometry.funnel import Funnel, Solved, Sweep
from smst_jax.manifolds.geometry.passage import (
    ATTRACTING,
    REPELLING,
    Frame,
    Passage,
    as_trajectory,
    solve_finely,
)
from smst_jax.manifolds.geometry.points import FoldedSingularity, SpecialPoint, folded_singularity
from smst_jax.manifolds.geometry.surface import SlowSurface
from smst_jax.manifolds.geometry.waist import waist
from smst_jax.system import Model, Plane, Section, SlowFast, as_state

MAX_COUNT = 40
#: Looser than other solvers': a canard at a distance d from the weak one amplifies rounding by 1/d.
_DEFAULT_TOL = 1e-8


def maximal_canards(
    system: SlowFast,
    params: Mapping[str, Any],
    node: FoldedSingularity | ArrayLike,
    *,
    section: Section | None = None,
    count: int | None = None,
    guess: Canards | None = None,
    tol: float = _DEFAULT_TOL,
    order: int | None = None,
    intervals: int | None = None,
    throw: bool = True,
) -> Canards:
    """Extend the slow manifolds on both sides of a folded node, and find where they meet.

    Each canard is one boundary value problem from the attracting sheet to the repelling one, so it
    is differentiable in `params`. Further fast directions may be stable or unstable.

    Args:
        system: The slow-fast system, with two slow variables.
        params: Its parameters, with the key `"eps"`.
        node: A folded node, or a state near one. It is located again for these parameters.
        section: A section in a slow variable, near the node. By default it is a plane of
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
    model = Model.of(system, params)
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
    result._reason.raise_if_known(throw)
    return result


def _search(
    model: Model,
    point: FoldedSingularity,
    plane: Plane | None,
    count: int | None,
    options: Options,
    throw: bool,
) -> Canards:
    node, ratio, eigenvalues = map(np.asarray, frozen((point.z, point.ratio, point.eigenvalues)))
    place, kind = Named(node, model.names), point.kind  # type: ignore[arg-type]
    if kind != "node":
        no_node = Reason.of([(True, _NO_NODE.replace("KIND", kind))], place=place)
        return no_canards(point._reason + no_node, point)
    frame = Frame.of(frozen(model), node, eigenvalues[1].real)
    if frame is None or frame.acceleration < 0:
        checks = [(frame is None, _DEGENERATE), (True, _FAUX)]
        return no_canards(Reason.of(checks, place=place), point)
    predicted = max(int(predicted_count(ratio)), 0)
    is_asked, count = count is not None, min(predicted, MAX_COUNT) if count is None else count
    size = options.smooth_intervals * (2 if count <= 6 else 4 if count <= 16 else 8)
    options = dataclasses.replace(options, intervals=options.intervals or size)

    def attached(solved: Solved) -> Trajectory:
        return as_trajectory(
            dataclasses.replace(solved.problem, model=model), solved.solution, throw
        )

    funnel = Funnel(frozen(model), frame, options)
    found, sweeps, is_cut_short = [funnel.strong_canard()], {}, False
    strong = attached(found[0])
    plane = waist(model, point.z, strong) if plane is None else plane
    if found[0].is_accurate:
        sweeps = funnel.sweeps(found[0], frozen(plane), float(ratio), count)
    if sweeps:
        found, is_lost = funnel.secondary_canards(found[0], sweeps, count)
        is_doubtful = is_asked or any(sweep.broke_off for sweep in sweeps.values())
        is_cut_short = is_lost or (is_doubtful and len(found) <= min(count, predicted))
    trajectories = (strong, *map(attached, found[1:]))
    checks = [
        (not found[0].is_accurate, _NO_STRONG),
        (not sweeps, _NO_FUNNEL),
        (is_cut_short, _CUT_SHORT),
    ]
    reason = Reason.of(checks, place=place, found=len(found) - 1)
    surfaces = [_surface(funnel, sweeps.get(side), side) for side in (ATTRACTING, REPELLING)]
    gates = found[0].problem.rows, found[0].problem.targets
    ambiguity = np.exp(-min(funnel.decay.values()))
    return assemble(reason, trajectories, point, plane, ambiguity, gates, surfaces, throw)


def _surface(funnel: Funnel, sweep: Sweep | None, side: int) -> SlowSurface | None:
    if sweep is None:
        return None
    batch = _stacked([as_trajectory(*half, False) for half in sweep.halves])
    each = np.ones(len(sweep.halves), dtype=int)
    unstable = len(funnel.frame.others[REPELLING]) + (side == REPELLING)
    return SlowSurface(
        **{field.name: getattr(batch, field.name) for field in dataclasses.fields(batch)},
        ambiguity=each * np.exp(-funnel.decay[side]),
        unstable_dimension=each * unstable,  # type: ignore[arg-type]
        stopped=each == 0,
        _fast_count=funnel.model.fast_count,
    )


def _stacked(trees: Sequence[Any], library: Any = np) -> Any:
    return jax.tree.map(lambda *leaves: library.stack(leaves), *trees)


def _follow(
    model: Model,
    point: FoldedSingularity,
    plane: Plane | None,
    guess: Canards,
    options: Options,
    throw: bool,
) -> Canards:
    """The guess's canards for these parameters. The gates move with the node."""
    guess, node = frozen((guess, point.z))
    layout = options.layout(len(guess[0].t) - 1, len(model.names))
    problem = Passage(model, node, *guess._gates)
    fixed = dataclasses.replace(options, intervals=layout.intervals)

    def solve(old: Trajectory) -> Trajectory:
        start = _moved(old, node - guess.node.z, layout)
        return as_trajectory(problem, solve_finely(problem, layout, start, fixed), throw)

    if is_traced((problem, guess, options)):
        batch = jax.vmap(solve)(_stacked(guess._trajectories, jnp))
        trajectories = tuple(jax.tree.map(lambda x, k=k: x[k], batch) for k in range(len(guess)))
    else:
        trajectories = tuple(map(solve, guess._trajectories))
    reason = point._reason + _kept_apart(*frozen((trajectories, guess._trajectories, point)))
    plane = waist(model, point.z, trajectories[0]) if plane is None else plane
    surfaces = [None, None]
    return assemble(
        reason, trajectories, point, plane, guess.ambiguity, guess._gates, surfaces, throw
    )


@jax.jit
def _moved(old: Trajectory, shift: Array, layout: Layout) -> Guess:
    curve = Curve(old.t / old.t[-1], old._values + shift)
    return Guess(
        Curve.sample(curve, resized(curve.mesh, layout.intervals), layout.slots), old.t[-1:]
    )


@jax.jit
def _kept_apart(
    new: tuple[Trajectory, ...], old: tuple[Trajectory, ...], point: FoldedSingularity
) -> Reason:
    """Each turn takes time, so a canard that has become another shows in the durations."""
    now, before = (jnp.stack([canard.t[-1] for canard in both]) for both in (new, old))
    gaps = (jnp.diff(now) / now[0]) / (jnp.diff(before) / before[0])
    swapped = ((gaps < 0.6) | (gaps > 1.6)).any()
    return Reason.of([(~(point.ratio > 0), _NODE_LOST), (swapped, _SWAPPED)])


_NO_NODE = (
    "The folded singularity at {place} is a KIND, not a node, so it has no funnel. "
    "critical_manifold() lists the others."
)
_FAUX = (
    "The slow flow passes the folded node at {place} from the repelling sheet to the attracting "
    "one, so no trajectories are funnelled through it, and it has only faux canards."
)
_DEGENERATE = (
    "The folded node at {place} is degenerate: its strong canard does not cross the fold, or the "
    "field has no second derivatives there. Change a parameter a little."
)
_EMPTY_GUESS = (
    "The guess holds no canards, because its own search failed. Search again without a guess, or "
    "use one that succeeded."
)
_NO_STRONG = (
    "The strong canard of the node at {place} was not found to within tol. If eps is too large "
    "for the sheets to have slow manifolds there, use a smaller one; else a larger tol."
)
_NO_FUNNEL = (
    "The funnel of the node at {place} does not cross the section near the node. Leave out "
    "section, or move it nearer. If none was given, eps is too large for so small an eigenvalue "
    "ratio, and the node does not organise the flow: use a smaller eps."
)
_CUT_SHORT = (
    "The slow manifolds could be followed only as far as {found} secondary canards of the node at "
    "{place}. Pass count={found} for those, or try more intervals, a larger tol, a section nearer "
    "to the node or a smaller eps."
)
_NODE_LOST = "The folded singularity is no longer a node at these parameters."
_SWAPPED = (
    "The canards have changed too much from the guess to be sure which is which. Use a guess from "
    "nearer parameters, or search again without one."
)
