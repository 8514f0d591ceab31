"""Homotopy from an earlier orbit to the one at new parameters, in as few steps as will converge.

An orbit's linearisation is reliable only about a true solution. So each step first linearises the
problem that its guess solves, which makes its first correction a tangent predictor. A step that
fails is halved. Near parameters take one step.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import engine
from smst_jax.collocation.curve import Guess
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import PosedProblem
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import is_traced, select, stop_gradient, zeros_like_result
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tracing import with_functions_of

#: Eight halvings that all fail mean that the family of orbits ends.
_MAX_STEPS, _MIN_STEP = 40, 1 / 300
#: An orbit that shrinks to this fraction in one step has collapsed onto an equilibrium.
_COLLAPSE = 0.1
#: A step counts if its error is below this: the mesh need only carry the orbit to the next.
ROUGH = 1e-3
_START: Any = np.float64(0), np.float64(1), np.int64(0), np.True_


class _HomotopyState(NamedTuple):
    #: The solution at the fraction `reached` of the way.
    base: Guess
    reached: Array
    length: Array
    steps: Array
    going: Array


def follow(
    old: Any, new: Any, layout: Layout, guess: Guess, options: Options
) -> tuple[PosedProblem, engine.Solution, Reason]:
    """Solve the `TrajectoryProblem` `new`, given a `guess` that solves `old`.

    It returns the posed problem, which carries the derivatives of `new`, its solution, and the
    failure to get all the way, after which the solution is not one of `new`.
    """
    old = with_functions_of(old, new)
    ends = stop_gradient((old if are_alike(old, new) else new, new))
    fixed = dataclasses.replace(options, intervals=layout.intervals)

    def step(
        carry: tuple[_HomotopyState, Any],
    ) -> tuple[_HomotopyState, tuple[Guess, engine.Solution]]:
        state = carry[0]
        here, there = (problem.pose(state.base) for problem in _ends_of_step(state, *ends))
        solution = engine.solve(there, layout, state.base, fixed, origin=here, retry=False)
        return _after(state, solution, *ends), (state.base, solution)

    carry: Any = _HomotopyState(stop_gradient(guess), *_START), None
    if is_traced((ends, guess, options)):
        carry = carry[0], zeros_like_result(step, carry)[1]
        carry = jax.lax.while_loop(lambda carry: carry[0].going, step, carry)
    else:
        while carry[0].going:
            carry = step(carry)

    state, (anchor, solution) = carry
    problem = new.pose(anchor)
    if not is_traced(state) and state.reached == 1 and not solution.is_final:
        solution = engine.solve(problem, layout, state.base, options)
    return problem, solution, _stopped(state.reached)


def are_alike(old: Any, new: Any) -> bool:
    def form(tree: Any) -> Any:
        return jax.tree.structure(tree), [(x.shape, x.dtype) for x in jax.tree.leaves(tree)]

    return form(old) == form(new)


@shared_jit
def _ends_of_step(state: _HomotopyState, old: Any, new: Any) -> list[Any]:
    return [between(old, new, state.reached), between(old, new, state.reached + state.length)]


def between(old: Any, new: Any, fraction: Array) -> Any:
    """The pytree at a fraction of the way from one to another."""

    def mix(a: Array, b: Array) -> Array:
        is_number = jnp.issubdtype(b.dtype, jnp.floating)
        return jnp.where((fraction >= 1) | (a == b), b, a + fraction * (b - a)) if is_number else b

    return jax.tree.map(mix, old, new)


@shared_jit
def _after(state: _HomotopyState, solution: engine.Solution, old: Any, new: Any) -> _HomotopyState:
    last = solution.attempt
    extent, before = (
        jnp.ptp(curve.values, axis=(0, 1)) for curve in (last.curve, state.base.curve)
    )
    good = (last.error < ROUGH) & (extent > _COLLAPSE * before).any()
    differs = jnp.stack(jax.tree.leaves(jax.tree.map(lambda a, b: (a != b).any(), old, new))).any()
    reached = jnp.where(
        good | ~differs, jnp.minimum(state.reached + state.length, 1.0), state.reached
    )
    length = jnp.where(good, 1.5 * state.length, jnp.minimum(state.length, 1 - reached) / 2)
    going = (reached < 1) & (length > _MIN_STEP) & (state.steps + 1 < _MAX_STEPS)
    base = select(good, Guess(last.curve, last.free), state.base)
    return _HomotopyState(base, reached, length, state.steps + 1, going)


@shared_jit
def _stopped(reached: Array) -> Reason:
    return Reason.of([(~jnp.equal(reached, 1), _STOPPED)], reached=reached)


_STOPPED = (
    "The orbit could be followed only {reached:.0%} of the way from the guess's parameters to "
    "these. It may end or turn back there, or change too fast for its intervals. Solve without the "
    "guess, take smaller steps, or give more intervals."
)
