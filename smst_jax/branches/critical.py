"""The point on a branch of trajectories at which a test function vanishes, for any parameters.

For a cycle the test is the real part of a log multiplier. For other solutions it is the parameter's
part of the tangent. The search takes secant steps along the branch, and moves the other parameters
from the guess's values in as few steps as will converge. The derivative is that of a root in the
distance along the branch, around the one derivative rule.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.branches import corrector
from smst_jax.branches.corrector import Corrected, Shape, Subject, Varied
from smst_jax.branches.subjects import Cycle
from smst_jax.collocation import derivative, homotopy
from smst_jax.collocation.attempt import Guess
from smst_jax.collocation.curve import Curve
from smst_jax.collocation.engine import Solution
from smst_jax.core.compiling import tuned_jit
from smst_jax.core.failure import Reason, spoil
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import frozen, pytree, select, zeros_like_result
from smst_jax.orbits import floquet

_MAX_ROUNDS, _NEWTON_STEPS = 80, 8
#: Steps along the branch: the first, the longest, and one after which the parameters may move on.
_PROBE, _LONGEST, _NEAR = 1e-3, 0.2, 0.02
_ANGLES = {"fold": 0.0, "period_doubling": np.pi}

_LOST = (
    "The KIND was followed only {reached:.0%} of the way from the guess's parameters to these, and "
    "located to {distance:.1e} with tol = {tol:.1e}. It may end or turn back there: take smaller "
    "steps, or give more intervals or a larger tol."
)


class _State(NamedTuple):
    mesh: Array
    x: Array
    tangent: Array
    row: Array
    #: The test function, its slope along the branch, and the next step there.
    test: Array
    slope: Array
    step: Array
    #: The share of the way to the new parameters, and its next step.
    reached: Array
    stride: Array
    rounds: Array
    is_done: Array


@functools.partial(tuned_jit, static_argnums=(0, 1, 2, 3))
def locate(
    kind: str,
    name: str,
    shape: Shape,
    chunks: int | None,
    subjects: tuple[Subject, Subject],
    first: tuple[Array, Array],
    tol: Array,
    throw: Any,
) -> tuple[Any, Array]:
    """The solution for the second subject, from the mesh and vector of one for the first, and the
    absolute error of the parameter `name`."""
    old, new = frozen(subjects)
    state, found = _search(name, shape, old, new, *frozen(first), tol)
    last, layout = found.last, shape.layout
    guess = Guess(last.curve, last.free)
    problem = corrector.posed(subjects[1], name, guess, is_loose=False)
    solution = Solution(last, tol, jnp.zeros((), bool), layout)
    pinned = _pinned(problem, shape, found)

    def at(s: Array) -> tuple[Curve, Array]:
        return derivative.attach(dataclasses.replace(pinned, distance=s), solution)

    def test(s: Array) -> Array:
        if isinstance(new, Cycle):
            return _critical(problem, *at(s), 1.0, chunks).real
        return jax.jvp(at, (s,), (jnp.ones(()),))[1][1][-1]

    distance = jax.lax.custom_root(
        test, jnp.zeros(()), lambda _, s: s, lambda linear, y: y / linear(jnp.ones(()))
    )
    curve, free = at(distance)
    miss = jnp.where(state.reached < 1, jnp.inf, jnp.abs(state.step))
    is_lost = ~(miss <= tol)
    if isinstance(new, Cycle):
        angle = jnp.abs(_critical(frozen(problem), last.curve, last.free, 1.0, None).imag)
        is_lost |= angle != _ANGLES[kind] if kind in _ANGLES else angle % np.pi == 0
    message = _LOST.replace("KIND", kind.replace("_", " "))
    lost = Reason.of([(is_lost, message)], reached=state.reached, distance=miss, tol=tol)
    error = jnp.maximum(last.error, jnp.where(is_lost, 0.0, miss))
    own = dataclasses.replace(corrector.without_parameter(last), error=error)
    solution = Solution(own, tol, solution.stagnant, layout, attached=(curve, free[:-1]))
    free = spoil(free, (lost + solution.reason()).failed, values=throw)
    result = subjects[1].finish(problem.at(free), solution, throw, lost)
    return result, result.error * last.scale[-1]


def _search(
    name: str, shape: Shape, old: Subject, new: Subject, mesh: Array, x: Array, tol: Array
) -> tuple[_State, Corrected]:
    def solve(state: _State, share: Array) -> tuple[Corrected, Array]:
        x = state.x + state.step * (share == state.reached) * state.tangent
        guess = shape.guess(state.mesh, x)
        origin, problem = (
            corrector.posed(homotopy.between(old, new, way), name, guess, is_loose=False)
            for way in (state.reached, share)
        )
        limits = tol, jnp.int64(_NEWTON_STEPS)
        found = corrector.solved(
            problem, origin, shape, state.mesh, x, state.row, *limits, is_closed=False
        )
        if isinstance(new, Cycle):
            return found, _critical(problem, found.last.curve, found.last.free, 2.0, None).real
        return found, found.tangent[-1] / found.last.scale[-1]

    def one_round(carry: tuple[_State, Corrected]) -> tuple[_State, Corrected]:
        state, kept = carry
        moves = jnp.isfinite(state.slope) & (jnp.abs(state.step) < _NEAR) & (state.reached < 1)
        share = jnp.where(moves, jnp.minimum(state.reached + state.stride, 1.0), state.reached)
        found, test = solve(state, share)
        last = found.last
        mesh, x, tangent = corrector.remeshed(shape, shape, last, found.tangent, tol)
        weights = corrector.weights(shape, x, last.scale, last.scale[-1], slides=new.slides)
        length = jnp.linalg.norm(weights * tangent)
        test = test if isinstance(new, Cycle) else test / length
        has_secant = ~moves & (jnp.abs(state.step) > 1e-7)
        slope = jnp.where(has_secant, (test - state.test) / state.step, state.slope)
        step = jnp.where(jnp.isfinite(slope), jnp.clip(-test / slope, -_LONGEST, _LONGEST), _PROBE)
        is_close = (share == 1) & (jnp.abs(step) < tol / 2)
        is_stalled = ~moves & (jnp.abs(state.step) < 1e-7) & (last.error > kept.last.error / 2)
        is_stalled &= (state.reached == 1) & (jnp.abs(step) > jnp.abs(state.step) / 2)
        taken = _State(
            *(mesh, x, tangent / length, weights**2 * tangent / length, test, slope, step),
            *(share, jnp.where(moves, 1.5, 1.0) * state.stride, state.rounds + 1),
            (is_close & (last.error <= tol)) | is_stalled,
        )
        stride = jnp.where(moves, (share - state.reached) / 2, state.stride)
        refused = state._replace(
            step=jnp.where(moves, 1.0, 0.5) * state.step,
            stride=stride,
            rounds=state.rounds + 1,
            is_done=(stride < 1e-3) | (~moves & (jnp.abs(state.step) < 1e-4)),
        )
        is_good = (last.error < 1e-3) & jnp.isfinite(test + length)
        return select(is_good, taken, refused), select(is_good | (state.rounds == 0), found, kept)

    zero, row = jnp.zeros(()), corrector.generic_row(shape, x)
    figures = zero, zero + jnp.nan, zero, zero, zero + 1, jnp.zeros((), int), jnp.zeros((), bool)
    start = _State(mesh, x, 0 * x, row, *figures)
    return jax.lax.while_loop(
        lambda carry: ~carry[0].is_done & (carry[0].rounds < _MAX_ROUNDS),
        one_round,
        (start, zeros_like_result(solve, start, zero)[0]),
    )


def _critical(problem: Varied, curve: Curve, free: Array, fineness: float, chunks: Any) -> Array:
    """The log multiplier that is nearest to the imaginary axis."""
    cycle: Any = problem.at(free)
    model = cycle.model.with_values(cycle.free, free[1:-1])
    logs = floquet.multipliers(model, Curve(free[0] * curve.mesh, curve.values), fineness, chunks)
    return logs[jnp.argmin(jnp.abs(frozen(logs.real)))]


@pytree
class _Pinned(Varied):
    """The solution whose ends and free numbers lie at a `distance` from `anchor` along `row`."""

    anchor: Array
    row: Array
    distance: Array

    def boundary(self, probed: Array, free: Array) -> Array:
        pin = self.row @ (jnp.append(probed, free) - self.anchor) - self.distance
        return jnp.append(Varied.boundary(self, probed, free), pin)


def _pinned(problem: Varied, shape: Shape, found: Corrected) -> _Pinned:
    last, size = found.last, shape.dimension
    values, stretches, free = shape.split(found.tangent)
    widths = jnp.diff(last.curve.mesh)
    # The derivative holds the mesh still, so there the pace does the work of the widths.
    free = free.at[0].add(problem.has_pace * (widths @ stretches) / widths.sum())
    scale = jnp.hstack([last.scale[:size], last.scale])
    direction = jnp.hstack([values[0, 0], values[-1, -1], free]) / scale
    anchor = jnp.append(last.curve.points[np.array([0, -1])], last.free)
    row = direction / scale / jnp.linalg.norm(direction)
    return _Pinned(problem.inner, problem.name, anchor, row, jnp.zeros(()))
