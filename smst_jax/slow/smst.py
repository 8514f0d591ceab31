"""The SMST algorithm (Guckenheimer and Kuehn, SIAM J. Appl. Dyn. Syst. 8, 2009): collocation for
`z' = F(z)` on [a, b], with `z(a)` in the user's manifold B_l and `z(b)` in B_r."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.bvp import TwoPoint, solve_two_point
from smst_jax.collocation.guesses import InitialGuess
from smst_jax.collocation.options import DEFAULT_TOL, Options
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array, ArrayLike, as_names, as_scalar, check_flags, index_of
from smst_jax.core.pytree import stop_gradient, take
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tracing import Traced, call_user, trace
from smst_jax.critical.sheet import project, sheet_geometry
from smst_jax.numerics.scales import TINY, or_one
from smst_jax.slow.manifold import SlowFlow, SlowManifold
from smst_jax.system import Model, SlowFast

Manifold = Mapping[str, ArrayLike] | Sequence[str] | Callable[[Array, Any], ArrayLike]

#: Manifolds that meet at a smaller angle, in scaled variables, are not transverse.
_MIN_ANGLE = 1e-9


def smst_trajectory(
    system: SlowFast,
    params: Mapping[str, Any],
    guess: Trajectory | tuple[ArrayLike, ArrayLike],
    *,
    left: Manifold,
    right: Manifold,
    free_time: bool = False,
    tol: float = DEFAULT_TOL,
    order: int | None = None,
    intervals: int | None = None,
    adapt: bool = True,
    throw: bool = True,
) -> Trajectory:
    """The trajectory from the manifold B_l to the manifold B_r that follows a slow manifold.

    With n slow variables and u unstable fast directions, B_l must have a dimension k with
    `u ≤ k ≤ n + u` and be transverse to the slow manifold's stable manifold. B_r has the
    complementary dimension and must be transverse to its unstable manifold. The result has a layer
    at each end, in which it comes from B_l and leaves for B_r. `slow_manifold` needs none of this.

    Args:
        system: The slow-fast system.
        params: Its parameters.
        guess: A trajectory of the slow flow: from `slow_flow`, an earlier result, or a pair
            `(t, z)`. It gives the time interval.
        left: B_l: a mapping from names to fixed values, names whose values are those of the
            guess, or a function `(z, params)` that vanishes on it.
        right: B_r, in the same forms.
        free_time: Solve for the length of the time interval too, given one more condition.
        tol: The bound on the result's `error`.
        order: The even order of the Lobatto IIIA scheme. 4 is the paper's.
        intervals: The number of mesh intervals. By default the solver chooses.
        adapt: If false, the mesh is the guess's and does not move, as in the paper.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(free_time=free_time, adapt=adapt, throw=throw)
    model, options = Model.of_split(system, params), Options.of(tol, order, intervals, adapt=adapt)
    if isinstance(guess, tuple | list) and len(guess) == 2:
        initial = InitialGuess.of_samples(guess[0], guess[1], model.names)
    else:
        initial = InitialGuess.of_result(guess, model.names)
    size = len(model.names)
    if initial.dimension != size:
        raise ValueError(
            f"The guess has {initial.dimension} variables, but the system has {size}: "
            f"{', '.join(model.names)}."
        )
    ends = initial.values[np.array([0, -1]), np.array([0, -1])]
    at_left = _equations(left, "left", model, ends[0])
    at_right = _equations(right, "right", model, ends[1])
    needed = size + bool(free_time)
    if at_left.size + at_right.size != needed:
        raise ValueError(
            f"left and right give {at_left.size} + {at_right.size} conditions, but {size} "
            f"variables with a {'free' if free_time else 'fixed'} time interval need {needed}: the "
            f"dimensions of B_l and B_r must add up to {2 * size - needed}. A free time takes one "
            "more condition than a fixed one."
        )

    state, times = np.zeros(size), initial.t[np.array([0, -1])]
    refusal = _ill_posed(*stop_gradient((model, at_left, at_right, ends, times, initial.values)))
    refusal.raise_if_known(throw)
    rates = trace(lambda t, z, p: model.rates(z, p), np.zeros(()), state, model.params)
    conditions = trace(
        lambda a, b, p: jnp.concatenate([at_left(a, p), at_right(b, p)]), state, state, model.params
    )
    problem = TwoPoint(rates, conditions, model.params, times, (), model.names, bool(free_time))
    # The mesh of a guess without layers has too few intervals for them.
    keep_size = not isinstance(guess, SlowFlow | SlowManifold)
    return solve_two_point(
        problem, initial, model.params, options, throw=throw, refusal=refusal, keep_size=keep_size
    )


def _equations(manifold: Manifold, what: str, model: Model, end: Array) -> Traced:
    """A boundary manifold as equations in a state and the parameters."""
    if callable(manifold):
        label = f"{what}(z, params)"
        return trace(lambda z, p: call_user(manifold, label, z, p.unpack()), end, model.params)
    names = as_names(manifold, what)
    columns = np.array([index_of(name, model.names) for name in names], dtype=int)
    if isinstance(manifold, Mapping):
        values = jnp.array([as_scalar(manifold[name], f"{what}[{name!r}]") for name in names])
    else:
        values = end[columns]
    return trace(lambda z, p: z[columns] - values, end, model.params)


@shared_jit
def _ill_posed(
    model: Model, left: Traced, right: Traced, ends: Array, times: Array, values: Array
) -> Reason:
    """Check the dimensions and the transversality on the critical manifold under each end."""
    count, size = model.fast_count, len(model.names)
    # Seen outward from each end, the fibres that it must fix are the unstable ones.
    outward = jnp.sign(times[1] - times[0]) * np.array([-1.0, 1.0])
    points, found = jax.vmap(project, in_axes=(None, 0))(model, ends)
    sheets = jax.vmap(sheet_geometry, in_axes=(None, 0, 0))(model, points, outward)
    stable, unstable = sheets.splitting.unstable
    scale = jnp.abs(values).max(axis=(0, 1)) + sheets.floor.max(axis=0) * (np.arange(size) < count)
    scale = or_one(scale)

    def is_transverse(equations: Traced, end: int) -> Array:
        if equations.size == 0:
            return jnp.ones((), bool)
        splitting = take(sheets.splitting, end)
        by_slow = outward[end] * model.field_and_jacobian(points[end])[1][:count, count:]
        fibres = jnp.pad(splitting.projector * scale[:count], ((0, size - count), (0, 0)))
        sheet = jnp.concatenate([-splitting.inverse @ by_slow, np.eye(size - count)])
        normals = _unit(jax.jacfwd(equations)(ends[end], model.params) * scale, axis=1)
        on_fibres = normals @ (fibres / scale[:, None])
        on_sheet = normals @ _unit(sheet / scale[:, None], axis=0)
        fixes_fibres = _rank(on_fibres) >= splitting.unstable
        return fixes_fibres & (_rank(jnp.hstack([on_fibres, on_sheet])) == equations.size)

    slow = size - count
    checks = [
        (~found.all() | (stable < 0) | (unstable < 0), _OFF_SHEET),
        (stable + unstable != count, _STABILITY_CHANGES),
        _dimension_check("l", left.size, stable, size, slow),
        _dimension_check("r", right.size, unstable, size, slow),
        (~is_transverse(left, 0), _not_transverse("B_l", "stable", "left")),
        (~is_transverse(right, 1), _not_transverse("B_r", "unstable", "right")),
    ]
    figures = {"s": stable, "u": unstable, "s_most": stable + slow, "u_most": unstable + slow}
    return model.invalid() + Reason.of(checks, **figures)


def _unit(matrix: Array, axis: int) -> Array:
    return matrix / (jnp.linalg.norm(matrix, axis=axis, keepdims=True) + TINY)


def _rank(matrix: Array) -> Array:
    return (jnp.linalg.svd(jnp.nan_to_num(matrix), compute_uv=False) > _MIN_ANGLE).sum()


_OFF_SHEET = (
    "An end of the guess is not near a normally hyperbolic point of the critical manifold. "
    "Make the guess with slow_flow(), and keep it clear of folds."
)
_STABILITY_CHANGES = (
    "The sheet has {s} stable directions at the guess's left end and {u} unstable ones at its "
    "right end, so it passes a fold or a Hopf point. Keep the guess on one sheet."
)


def _dimension_check(side: str, conditions: int, fibres: Array, size: int, slow: int) -> Any:
    """Whether an end has too few or too many conditions for its `fibres`, and the message."""
    own, other, name = ("u", "s", "left") if side == "l" else ("s", "u", "right")
    return (conditions < fibres) | (conditions > fibres + slow), (
        f"B_{side} has dimension k = {size - conditions}, but it needs {own} ≤ k ≤ n + {own}, "
        f"where the sheet has n = {slow} slow, s = {{s}} stable and u = {{u}} unstable directions. "
        f"Give {name} between {{{other}}} and {{{other}_most}} conditions, not {conditions}."
    )


def _not_transverse(manifold: str, kind: str, name: str) -> str:
    return (
        f"{manifold} is not transverse to the {kind} manifold of the slow manifold, so the problem "
        f"is ill posed. The conditions in {name} must fix the {kind} fast directions, and be "
        "independent on those and the slow manifold: fix other coordinates."
    )
