"""From an earlier orbit to the one at new parameters, in as few steps as will converge.

An orbit's linearisation is reliable only about a true solution. So each step first linearises the
problem that its guess solves, which makes its first correction a tangent predictor. A step that
fails is halved. Near parameters take one step.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import engine
from smst_jax.collocation.attempt import Guess
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import Layout, Problem
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import frozen, is_traced, select, zeros_like_result
from smst_jax.core.tracing import with_functions_of

_MAX_STEPS, _MIN_STRIDE = 40, 1 / 300
#: A step counts if its error is below this: the mesh need only carry the orbit to the next.
_ROUGH = 1e-3
_START: Any = np.float64(0), np.float64(1), np.int64(0), np.True_

#: The problem for some settings, such as a model, anchored at a guess.
Pose = Callable[[Any, Guess], Problem]


class _Way(NamedTuple):
    #: The solution at the share `reached` of the way.
    base: Guess
    reached: Array
    stride: Array
    steps: Array
    going: Array


def follow(
    pose: Pose, old: Any, new: Any, layout: Layout, guess: Guess, options: Options
) -> tuple[Problem, engine.Solution, Array]:
    """Solve for the settings `new`, given a `guess` that solves for `old`, a pytree like it.

    It returns the problem, which carries the derivatives of `new`, its solution, and the share of
    the way that was made. Where that is below 1, the solution is not one for `new`.
    """
    old = with_functions_of(old, new)
    ends = frozen((old if are_alike(old, new) else new, new))
    fixed = dataclasses.replace(options, intervals=layout.intervals)

    def step(state: tuple[_Way, Any]) -> tuple[_Way, tuple[Guess, engine.Solution]]:
        way = state[0]
        here, there = (pose(settings, way.base) for settings in _settings(way, *ends))
        solution = engine.solve(there, layout, way.base, fixed, origin=here, persist=False)
        return _after(way, solution, *ends), (way.base, solution)

    state: Any = _Way(frozen(guess), *_START), None
    if is_traced((ends, guess, options)):
        state = state[0], zeros_like_result(step, state)[1]
        state = jax.lax.while_loop(lambda state: state[0].going, step, state)
    else:
        while state[0].going:
            state = step(state)

    way, (anchor, solution) = state
    problem = pose(new, anchor)
    if not is_traced(way) and way.reached == 1 and not solution.is_final:
        solution = engine.solve(problem, layout, way.base, options)
    return problem, solution, way.reached


def are_alike(old: Any, new: Any) -> bool:
    def form(tree: Any) -> Any:
        return jax.tree.structure(tree), [(x.shape, x.dtype) for x in jax.tree.leaves(tree)]

    return form(old) == form(new)


@jax.jit
def _settings(way: _Way, old: Any, new: Any) -> list[Any]:
    """The settings at both ends of the next step."""
    return [between(old, new, way.reached), between(old, new, way.reached + way.stride)]


def between(old: Any, new: Any, share: Array) -> Any:
    """The pytree at a share of the way from one to another."""

    def mix(a: Array, b: Array) -> Array:
        is_number = jnp.issubdtype(b.dtype, jnp.floating)
        return jnp.where((share >= 1) | (a == b), b, a + share * (b - a)) if is_number else b

    return jax.tree.map(mix, old, new)


@jax.jit
def _after(way: _Way, solution: engine.Solution, old: Any, new: Any) -> _Way:
    last = solution.attempt
    extent, before = (jnp.ptp(curve.values, axis=(0, 1)) for curve in (last.curve, way.base.curve))
    # An orbit that shrinks this much in one step has collapsed onto an equilibrium.
    good = (last.error < _ROUGH) & (extent > 0.1 * before).any()
    differs = jnp.stack(jax.tree.leaves(jax.tree.map(lambda a, b: (a != b).any(), old, new))).any()
    reached = jnp.where(good | ~differs, jnp.minimum(way.reached + way.stride, 1.0), way.reached)
    stride = jnp.where(good, 1.5 * way.stride, jnp.minimum(way.stride, 1 - reached) / 2)
    going = (reached < 1) & (stride > _MIN_STRIDE) & (way.steps + 1 < _MAX_STEPS)
    base = select(good, Guess(last.curve, last.free), way.base)
    return _Way(base, reached, stride, way.steps + 1, going)


STOPPED = (
    "The orbit could be followed only {reached:.0%} of the way from the guess's parameters to "
    "these. It may end or turn back there, or change too fast for its intervals. Solve without the "
    "guess, take smaller steps, or give more intervals."
)
