"""Two-point boundary value problems."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import derivative, engine
from smst_jax.collocation.curve import Curve, Guess
from smst_jax.collocation.guesses import InitialGuess, as_times
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.options import DEFAULT_TOL, Options
from smst_jax.collocation.problem import PosedProblem, TrajectoryProblem
from smst_jax.collocation.trajectory import Trajectory, assemble, curve_of, parameters_of
from smst_jax.core.failure import NO_FAILURE, Reason, mask_with_nan
from smst_jax.core.inputs import Array, ArrayLike, as_names, check_flags, check_unknowns
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import pytree, static, stop_gradient
from smst_jax.core.result import checked
from smst_jax.core.sharing import shared_jit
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
        initial = InitialGuess.of_samples(t, z, None if names is None else as_names(names, "names"))
        times, first_values = initial.t, parameters
    else:
        initial, times = InitialGuess.of_result(guess), as_times(t)
        shares_free = isinstance(guess.params, dict) and set(free) <= set(guess.params)
        first_values = parameters_of(guess) if shares_free else parameters
        names = guess.names if names is None else names

    size = initial.dimension
    names = as_names([f"z{k}" for k in range(size)] if names is None else names, "names")
    if len(names) != size:
        raise ValueError(f"names has {len(names)} entries, but the guess has {size} variables.")
    rates, conditions = _trace_both(field, boundary, size, parameters, free)
    problem = TwoPoint(rates, conditions, parameters, times[np.array([0, -1])], free, names)
    return solve_two_point(problem, initial, first_values, options, throw=throw)


def _trace_both(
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
class TwoPoint(PosedProblem, TrajectoryProblem):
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
        fixed = stop_gradient(self.ends)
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

    def free_numbers(self, params: Parameters) -> Array:
        return jnp.append(params.values_of(self.free), jnp.ones(int(self.free_time)))

    def pose(self, guess: Guess, *, fixes_phase: bool = True) -> Self:
        return self

    def as_guess(self, result: Trajectory) -> Guess:
        return Guess(curve_of(result), self.free_numbers(self.params))

    def restarted(self, result: Trajectory) -> Self:
        return dataclasses.replace(self, ends=result.t[np.array([0, -1])])

    def with_system(self, system: Any, params: Any) -> Self:
        if not (isinstance(system, tuple | list) and len(system) == 2) or self.free_time:
            raise TypeError(
                "For a result of solve_bvp, system is the pair (field, boundary). A result of "
                "smst_trajectory takes none: solve it again with itself as the guess."
            )
        values = Parameters.of(params)
        rates, conditions = _trace_both(system[0], system[1], len(self.names), values, self.free)
        return dataclasses.replace(self, rates=rates, conditions=conditions, params=values)

    def carried_by(self, result: Trajectory) -> Trajectory:
        return dataclasses.replace(result, problem=self, _params=self.params)

    @shared_jit
    def finish(
        self, solution: engine.Solution, throw: Any, before: Reason, after: Reason
    ) -> Trajectory:
        last = solution.attempt
        reason = before + solution.reason(stop_gradient(self).clock(jnp.zeros(()), last.free))
        if self.free_time:
            reason += Reason.of([(last.free[-1] <= 0, _BACKWARD)], ratio=last.free[-1])
        reason += after
        curve, free = derivative.attach(self, solution)
        params = self.params.with_values(
            self.free, mask_with_nan(free, reason.failed, values=throw)
        )
        return assemble(
            Trajectory,
            Curve(self.clock(curve.mesh, free)[0], curve.values),
            params,
            self.names,
            reason,
            throw,
            error=last.error,
            newton_steps=last.newton_steps,
            problem=dataclasses.replace(self, params=params),
        )


_BACKWARD = (
    "The free time came out as {ratio:.3g} times the guess's, so the trajectory runs the other "
    "way. Check that the boundary manifolds are in the order of the flow."
)


def solve_two_point(
    problem: TwoPoint,
    initial: InitialGuess,
    first_values: Parameters,
    options: Options,
    *,
    throw: bool,
    refusal: Reason | None = None,
    keep_size: bool = True,
) -> Trajectory:
    """Solve from an initial guess, unless `refusal` has found the problem ill posed."""
    layout = initial.layout(options, problem, keep_size=keep_size)
    guess = _first_guess(*stop_gradient((problem, initial, first_values)), layout)
    wanted = True if refusal is None else ~refusal.failed
    solution = engine.solve(problem, layout, guess, options, wanted=wanted)
    return checked(problem.finish(solution, throw, refusal or NO_FAILURE, NO_FAILURE), throw)


@shared_jit
def _first_guess(
    problem: TwoPoint, initial: InitialGuess, values: Parameters, layout: Layout
) -> Guess:
    if initial.is_result:  # It may have been solved between other times.
        (first, last), t = problem.ends, initial.t
        fractions = (t - t[0]) / (t[-1] - t[0])
        t = jnp.append(first + fractions[:-1] * (last - first), last)
        initial = dataclasses.replace(initial, t=t)
    return Guess(initial.on(layout), problem.free_numbers(values))
