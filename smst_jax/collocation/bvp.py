"""Two-point boundary value problems."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import derivative, engine
from smst_jax.collocation.attempt import Guess
from smst_jax.collocation.guesses import Sketch, as_times
from smst_jax.collocation.options import DEFAULT_TOL, Options
from smst_jax.collocation.problem import Layout, Problem
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.failure import Reason, spoil
from smst_jax.core.inputs import Array, ArrayLike, as_names, check_flags, check_unknowns
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import frozen, pytree, static
from smst_jax.core.tracing import Traced, call_user, trace


def solve_bvp(
    field: Callable[[Array, Array, Any], ArrayLike],
    boundary: Callable[[Array, Array, Any], ArrayLike],
    t: ArrayLike,
    z: ArrayLike,
    params: Any = None,
    *,
    free: str | Sequence[str] = (),
    guess: Trajectory | None = None,
    names: Sequence[str] | None = None,
    tol: float = DEFAULT_TOL,
    order: int | None = None,
    intervals: int | None = None,
    adapt: bool = True,
    throw: bool = True,
) -> Trajectory:
    """Solve `z' = field(t, z, params)` with `boundary(za, zb, params) = 0`.

    The result is differentiable in `params`, in the two ends of `t`, and in any value that the
    functions close over.

    Args:
        field: The rates at one time and one state.
        boundary: The conditions on the first and the last state: one for each variable, and one
            more for each free number.
        t: Times from one end to the other, increasing or decreasing.
        z: A guess of shape `(len(t), d)`, or an earlier result.
        params: Any pytree; a mapping if `free` is used.
        free: Names of parameters to solve for, starting from their values in `params`.
        guess: An earlier result to use in place of `z`. It is stretched over `t`, and gives the
            mesh and the first values of the free parameters.
        names: The variables' names; by default the guess's, or `z0`, `z1`, ...
        tol: The bound on the result's `error`.
        order: The even order of the Lobatto IIIA scheme. 4 is Hermite-Simpson.
        intervals: The number of mesh intervals. By default the solver chooses.
        adapt: If false, the mesh is `t` itself and does not move.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(adapt=adapt, throw=throw)
    options = Options.of(tol, order, intervals, adapt=adapt)
    guess = z if guess is None and isinstance(z, Trajectory) else guess
    parameters = Parameters.of(params)
    free = parameters.check_free(free)
    if guess is None:
        sketch = Sketch.of_samples(t, z, None if names is None else as_names(names, "names"))
        times, first_values = sketch.t, parameters
    else:
        sketch, times = Sketch.of_result(guess), as_times(t)
        shares_free = isinstance(guess.params, dict) and set(free) <= set(guess.params)
        first_values = guess._params if shares_free else parameters
        names = guess.names if names is None else names

    size = sketch.dimension
    names = as_names([f"z{k}" for k in range(size)] if names is None else names, "names")
    if len(names) != size:
        raise ValueError(f"names has {len(names)} entries, but the guess has {size} variables.")
    rates, conditions = trace_both(field, boundary, size, parameters, free)
    problem = TwoPoint(rates, conditions, parameters, times[np.array([0, -1])], free, names)
    layout = sketch.layout(options, problem)
    return solve_two_point(problem, sketch, layout, first_values, options, throw=throw)


def trace_both(
    field: Callable[..., ArrayLike],
    boundary: Callable[..., ArrayLike],
    size: int,
    parameters: Parameters,
    free: tuple[str, ...],
) -> tuple[Traced, Traced]:
    count = sum(parameters.unpack()[name].size for name in free)
    check_unknowns(size + count, "variables and free numbers")
    state = np.zeros(size)
    rates = trace(
        lambda t, z, p: call_user(field, "field(t, z, params)", t, z, p.unpack()),
        *(np.zeros(()), state, parameters),
    )
    if rates.size != size:
        raise ValueError(
            f"field(t, z, params) returns {rates.size} values, but the guess has {size} "
            "variables. Return one rate per column of z."
        )
    conditions = trace(
        lambda a, b, p: call_user(boundary, "boundary(za, zb, params)", a, b, p.unpack()),
        *(state, state, parameters),
    )
    if conditions.size != size + count:
        raise ValueError(
            f"boundary(za, zb, params) returns {conditions.size} conditions, but {size} variables "
            f"and {count} free parameters need {size + count}."
        )
    return rates, conditions


@pytree
class TwoPoint(Problem):
    """A problem between the times `ends`. With `free_time`, the last free number stretches them.

    The mesh is in the user's own time, or its negative, so that a thin layer's mesh points are
    exactly the times that the user gets.
    """

    rates: Traced
    conditions: Traced
    params: Parameters
    ends: Array
    free: tuple[str, ...] = static()
    names: tuple[str, ...] = static()
    free_time: bool = static(default=False)

    def clock(self, mesh_time: Array, free: Array) -> tuple[Array, Array]:
        """The user's time and its rate. Their derivatives carry the dependence on `ends`."""
        fixed = frozen(self.ends)
        sign = jnp.sign(fixed[1] - fixed[0])
        stretch = (self.ends[1] - self.ends[0]) / (fixed[1] - fixed[0])
        stretch = stretch * free[-1] if self.free_time else stretch
        t = sign * mesh_time
        return t + (self.ends[0] - fixed[0]) + (stretch - 1) * (t - fixed[0]), sign * stretch

    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        time, rate = self.clock(t, free)
        return rate * self.rates(time, z, self.params.with_values(self.free, free))

    def boundary(self, probed: Array, free: Array) -> Array:
        return self.conditions(probed[0], probed[1], self.params.with_values(self.free, free))


def solve_two_point(
    problem: TwoPoint,
    sketch: Sketch,
    layout: Layout,
    first_values: Parameters,
    options: Options,
    *,
    throw: bool,
    refusal: Reason | None = None,
) -> Trajectory:
    """Solve from a sketch, unless `refusal` has found the problem ill posed."""
    guess = _first_guess(*frozen((problem, sketch, first_values)), layout)
    wanted = True if refusal is None else ~refusal.failed
    solution = engine.solve(problem, layout, guess, options, wanted=wanted)
    reason = verdict(frozen(problem), solution)
    reason = reason if refusal is None else refusal + reason
    reason.raise_if_known(throw)
    return result(problem, solution, reason, throw)


@jax.jit
def _first_guess(problem: TwoPoint, sketch: Sketch, values: Parameters, layout: Layout) -> Guess:
    sketch = sketch.stretched(*problem.ends) if sketch.is_result else sketch
    free = jnp.append(values.values_of(problem.free), jnp.ones(int(problem.free_time)))
    return Guess(sketch.on(layout)[0], free)


@jax.jit
def verdict(problem: TwoPoint, solution: engine.Solution) -> Reason:
    free = solution.attempt.free
    reason = solution.reason(problem.clock(jnp.zeros(()), free))
    if not problem.free_time:
        return reason
    message = (
        "The free time came out as {ratio:.3g} times the guess's, so the trajectory runs the other "
        "way. Check that the boundary manifolds are in the order of the flow."
    )
    return reason + Reason.of([(free[-1] <= 0, message)], ratio=free[-1])


@jax.jit
def result(
    problem: TwoPoint, solution: engine.Solution, reason: Reason, throw: Array
) -> Trajectory:
    curve, free = derivative.attach(problem, solution)
    params = problem.params.with_values(problem.free, spoil(free, reason.failed, values=throw))
    return Trajectory._of(
        *(problem.clock(curve.mesh, free)[0], curve.values, params, problem.names, reason, throw),
        error=solution.attempt.error,
        newton_steps=solution.attempt.newton_steps,
        _problem=dataclasses.replace(problem, params=params),
    )
