"""What the orbit solvers share: a default tolerance, and the way from a sketch to a solution."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from smst_jax.collocation import engine, homotopy
from smst_jax.collocation.attempt import ULP, Guess
from smst_jax.collocation.guesses import Sketch
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import Layout
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array, ArrayLike, as_floats
from smst_jax.core.pytree import frozen

#: The error is measured at a given time, and in a jump a shift in time counts 1/eps times. So an
#: orbit's default is looser than a manifold's. Periods and parameters are far more accurate.
ORBIT_TOL = 1e-9
#: The share of an orbit's duration to which its times are known.
TIME_ROUNDING = 256 * ULP


def solve_orbit(
    pose: homotopy.Pose,
    setting: Any,
    earlier: Any,
    sketch: Sketch,
    first_values: Sequence[ArrayLike],
    options: Options,
    refusal: Reason | None,
) -> tuple[Any, engine.Solution, Reason]:
    """The problem, its solution, and the failures that come before the solution's own.

    The sketch may be the solution for an `earlier` setting. With a `refusal`, nothing is solved.
    """
    layout = options.layout(sketch.intervals, sketch.dimension)
    guess = _guess(frozen(sketch), as_floats(frozen(list(first_values)), "guess"), layout)
    reason = _invalid(frozen(setting.model))
    if earlier is None:
        problem = pose(setting, guess)
        solution = engine.solve(problem, layout, guess, options, wanted=refusal is None)
        return problem, solution, reason if refusal is None else reason + refusal
    problem, solution, reached = homotopy.follow(pose, earlier, setting, layout, guess, options)
    return problem, solution, reason + _stopped(reached)


@jax.jit
def _guess(sketch: Sketch, free: Array, layout: Layout) -> Guess:
    return Guess(Sketch(sketch.t - sketch.t[0], sketch.values, True).on(layout)[0], free)


@jax.jit
def _invalid(model: Any) -> Reason:
    return model.invalid()


@jax.jit
def _stopped(reached: Array) -> Reason:
    return Reason.of([(~jnp.equal(reached, 1), homotopy.STOPPED)], reached=reached)
