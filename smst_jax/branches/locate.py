"""The point on a branch of trajectories at which a test function vanishes, for any parameters.

For a cycle the test is the real part of a log multiplier. For other solutions it is the parameter's
part of the tangent. The search takes secant steps along the branch, and moves the other parameters
from the guess's values in as few steps as will converge. The derivative is that of a root in the
distance along the branch, around the one derivative rule.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.bifurcations.kinds import KINDS
from smst_jax.branches import corrector
from smst_jax.branches.corrector import Corrected, Shape, Varied
from smst_jax.collocation import derivative
from smst_jax.collocation.curve import Curve, Guess
from smst_jax.collocation.engine import Solution
from smst_jax.collocation.problem import TrajectoryProblem
from smst_jax.core.failure import NO_FAILURE, Reason, mask_with_nan
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, select, stop_gradient, zeros_like_result
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.roots import with_implicit_derivative
from smst_jax.orbits import floquet, homotopy
from smst_jax.orbits.cycles import PeriodicProblem

_MAX_ROUNDS, _NEWTON_STEPS = 80, 8
#: Steps along the branch: the first, the longest, and one after which the parameters may move on.
_PROBE, _LONGEST, _NEAR = 1e-3, 0.2, 0.02
#: A secant over a shorter step is rounding noise, so the last slope is kept.
_NOISY = 1e-7
#: If so small a fraction of the way fails, the curve of bifurcations ends or turns back.
_LEAST_HOMOTOPY_STEP = 1e-3
#: The argument of the critical multiplier, if it is real.
_ANGLES = {"real": 0.0, "negative": np.pi}

_LOST = (
    "The KIND was followed only {reached:.0%} of the way from the guess's parameters to these, and "
    "located to {distance:.1e} with tol = {tol:.1e}. It may end or turn back there: take smaller "
    "steps, or give more intervals or a larger tol."
)


class _SecantState(NamedTuple):
    mesh: Array
    x: Array
    tangent: Array
    row: Array
    #: The test function, its slope along the branch, and the next step there.
    test: Array
    slope: Array
    step: Array
    #: The fraction of the way to the new parameters, and its next step.
    reached: Array
    homotopy_step: Array
    rounds: Array
    is_done: Array


@shared_jit(statics=["kind", "name", "shape", "chunks"])
def locate(
    kind: str,
    name: str,
    shape: Shape,
    chunks: int | None,
    problems: tuple[TrajectoryProblem, TrajectoryProblem],
    first: tuple[Array, Array],
    tol: Array,
    throw: Any,
) -> tuple[Any, Array]:
    """The solution for the second problem, from the mesh and vector of one for the first, and the
    absolute error of the parameter `name`."""
    old, new = stop_gradient(problems)
    state, found = _search(name, shape, old, new, *stop_gradient(first), tol)
    last, layout = found.last, shape.layout
    guess = Guess(last.curve, last.free)
    problem = corrector.posed(problems[1], name, guess)
    solution = Solution(last, tol, jnp.zeros((), bool), layout)
    pinned = _pinned(problem, shape, found, isinstance(new, PeriodicProblem))

    def at(s: Array) -> tuple[Curve, Array]:
        return derivative.attach(dataclasses.replace(pinned, distance=s), solution)

    def test(s: Array) -> Array:
        if isinstance(new, PeriodicProblem):
            return _critical(problem, *at(s), 1.0, chunks).real
        return jax.jvp(at, (s,), (jnp.ones(()),))[1][1][-1]

    curve, free = at(with_implicit_derivative(test, jnp.zeros(())))
    miss = jnp.where(state.reached < 1, jnp.inf, jnp.abs(state.step))
    is_lost = ~(miss <= tol)
    if isinstance(new, PeriodicProblem):
        angle = jnp.abs(_critical(stop_gradient(problem), last.curve, last.free, 1.0, None).imag)
        wanted = _ANGLES.get(KINDS[kind].critical or "")
        is_lost |= angle % np.pi == 0 if wanted is None else angle != wanted
    message = _LOST.replace("KIND", kind.replace("_", " "))
    lost = Reason.of([(is_lost, message)], reached=state.reached, distance=miss, tol=tol)
    error = jnp.maximum(last.error, jnp.where(is_lost, 0.0, miss))
    own = dataclasses.replace(corrector.without_parameter(last), error=error)
    solution = Solution(own, tol, solution.stagnant, layout, attached=(curve, free[:-1]))
    free = mask_with_nan(free, (lost + solution.reason()).failed, values=throw)
    result = problem.at(free).finish(solution, throw, NO_FAILURE, lost)
    return result, result.error * last.scale[-1]


def _search(
    name: str,
    shape: Shape,
    old: TrajectoryProblem,
    new: TrajectoryProblem,
    mesh: Array,
    x: Array,
    tol: Array,
) -> tuple[_SecantState, Corrected]:
    def solve(state: _SecantState, fraction: Array) -> tuple[Corrected, Array]:
        x = state.x + state.step * (fraction == state.reached) * state.tangent
        guess = shape.guess(state.mesh, x)
        origin, problem = (
            corrector.posed(homotopy.between(old, new, part), name, guess)
            for part in (state.reached, fraction)
        )
        limits = tol, jnp.int64(_NEWTON_STEPS)
        found = corrector.solved(problem, origin, shape, state.mesh, x, state.row, *limits)
        if isinstance(new, PeriodicProblem):
            return found, _critical(problem, found.last.curve, found.last.free, 2.0, None).real
        return found, found.tangent[-1] / found.last.scale[-1]

    def one_round(carry: tuple[_SecantState, Corrected]) -> tuple[_SecantState, Corrected]:
        state, kept = carry
        moves = jnp.isfinite(state.slope) & (jnp.abs(state.step) < _NEAR) & (state.reached < 1)
        fraction = jnp.where(
            moves, jnp.minimum(state.reached + state.homotopy_step, 1.0), state.reached
        )
        found, test = solve(state, fraction)
        last = found.last
        mesh, x, tangent = corrector.remeshed(shape, shape, last, found.tangent, tol)
        weights = corrector.weights(shape, x, last.scale, last.scale[-1], is_orbit=new.is_orbit)
        length = jnp.linalg.norm(weights * tangent)
        test = test if isinstance(new, PeriodicProblem) else test / length
        has_secant = ~moves & (jnp.abs(state.step) > _NOISY)
        slope = jnp.where(has_secant, (test - state.test) / state.step, state.slope)
        step = jnp.where(jnp.isfinite(slope), jnp.clip(-test / slope, -_LONGEST, _LONGEST), _PROBE)
        is_close = (fraction == 1) & (jnp.abs(step) < tol / 2)
        is_stalled = ~moves & (jnp.abs(state.step) < _NOISY) & (last.error > kept.last.error / 2)
        is_stalled &= (state.reached == 1) & (jnp.abs(step) > jnp.abs(state.step) / 2)
        taken = _SecantState(
            *(mesh, x, tangent / length, weights**2 * tangent / length, test, slope, step),
            *(fraction, jnp.where(moves, 1.5, 1.0) * state.homotopy_step, state.rounds + 1),
            (is_close & (last.error <= tol)) | is_stalled,
        )
        homotopy_step = jnp.where(moves, (fraction - state.reached) / 2, state.homotopy_step)
        refused = state._replace(
            step=jnp.where(moves, 1.0, 0.5) * state.step,
            homotopy_step=homotopy_step,
            rounds=state.rounds + 1,
            is_done=(homotopy_step < _LEAST_HOMOTOPY_STEP)
            | (~moves & (jnp.abs(state.step) < _PROBE / 10)),
        )
        is_good = (last.error < homotopy.ROUGH) & jnp.isfinite(test + length)
        return select(is_good, taken, refused), select(is_good | (state.rounds == 0), found, kept)

    zero, row = jnp.zeros(()), corrector.generic_row(shape, x)
    figures = zero, zero + jnp.nan, zero, zero, zero + 1, jnp.zeros((), int), jnp.zeros((), bool)
    start = _SecantState(mesh, x, 0 * x, row, *figures)
    return jax.lax.while_loop(
        lambda carry: ~carry[0].is_done & (carry[0].rounds < _MAX_ROUNDS),
        one_round,
        (start, zeros_like_result(solve, start, zero)[0]),
    )


def _critical(problem: Varied, curve: Curve, free: Array, fineness: float, chunks: Any) -> Array:
    """The log multiplier that is nearest to the imaginary axis."""
    cycle: Any = problem.at(free)
    model = cycle.model_at(free[:-1])
    logs = floquet.multipliers(model, Curve(free[0] * curve.mesh, curve.values), fineness, chunks)
    return logs[jnp.argmin(jnp.abs(stop_gradient(logs.real)))]


@pytree
class _Pinned(Varied):
    """The solution whose ends and free numbers lie at a `distance` from `anchor` along `row`."""

    anchor: Array
    row: Array
    distance: Array

    def boundary(self, probed: Array, free: Array) -> Array:
        pin = self.row @ (jnp.append(probed, free) - self.anchor) - self.distance
        return jnp.append(Varied.boundary(self, probed, free), pin)


def _pinned(problem: Varied, shape: Shape, found: Corrected, is_cycle: bool) -> _Pinned:
    last, size = found.last, shape.dimension
    values, stretches, free = shape.split(found.tangent)
    widths = jnp.diff(last.curve.mesh)
    # The derivative holds the mesh still, so the period's scaling takes over the widths' change.
    free = free.at[0].add(is_cycle * (widths @ stretches) / widths.sum())
    scale = jnp.hstack([last.scale[:size], last.scale])
    direction = jnp.hstack([values[0, 0], values[-1, -1], free]) / scale
    anchor = jnp.append(last.curve.points[np.array([0, -1])], last.free)
    row = direction / scale / jnp.linalg.norm(direction)
    return _Pinned(problem.inner, problem.name, anchor, row, jnp.zeros(()))
