"""Trajectories on a slow manifold of any stability type, and of the reduced (slow) flow.

A normally hyperbolic sheet of the critical manifold `fast = 0` persists as a slow manifold within
O(eps) of it (Fenichel, J. Differential Equations 31, 1979). No initial value solver can stay on one
of saddle type, so it is found by collocation (Guckenheimer and Kuehn, SIAM J. Appl. Dyn. Syst. 8,
2009). The first guess is the reduced flow (`guess.py`), extended at each end by a *buffer* in which
boundary layers decay. `boundary.py` gives the conditions at the buffers' outer ends, `engine.solve`
applies Newton's method, and the result is the *core* between the buffers.
"""

import functools
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import derivative, engine
from smst_jax.collocation.curve import Curve, Guess
from smst_jax.collocation.guesses import InitialGuess
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.options import DEFAULT_TOL, Options
from smst_jax.collocation.problem import BoundaryValueProblem, Probes, Problem
from smst_jax.collocation.queries import crossings
from smst_jax.collocation.trajectory import Trajectory, assemble, recast
from smst_jax.core.compiling import tuned_jit
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array, ArrayLike, check_flags
from smst_jax.core.pytree import is_staged, pytree, static, stop_gradient, zeros_like_result
from smst_jax.core.sharing import shared_jit
from smst_jax.ivp.goal import Goal
from smst_jax.slow.boundary import ProjectionConditions
from smst_jax.slow.guess import UNLIMITED, ReducedFlow, find_reduced_flow
from smst_jax.system import Model, Section, SlowFast, as_state

#: Multiplying the fast rates by this takes eps to 0 within rounding: the reduced problem.
_SINGULAR_LIMIT = 1e30
#: Steps of the reduced flow that one interval of the default order can resolve, at most.
_STEPS_PER_INTERVAL = 6
#: Near a fold, or for a large eps, the trajectory can be so far from the reduced flow at a buffer's
#: end that the conditions have no root. So Newton's method gets these tries, with shorter buffers.
_TRIES, _BUFFER_FACTOR = 4, 0.4
_Try = tuple[ReducedFlow, ProjectionConditions, engine.Solution]


@pytree
class SlowManifold(Trajectory):
    """A trajectory on a slow manifold.

    Attributes:
        ambiguity: An estimate of how far apart equally good slow manifolds lie, scaled like
            `error`. It is exponentially small, except near a fold or for a large eps.
        unstable_dimension: The number of fast directions that are unstable in forward time.
    """

    ambiguity: Array
    unstable_dimension: Array

    def _details(self) -> list[str]:
        return [*super()._details(), f"ambiguity {self.ambiguity:.1e}"]

    def _facts(self) -> dict[str, str]:
        count = int(self.unstable_dimension)
        kind = f"{count} unstable fast direction{'s' * (count > 1)}" if count else "attracting"
        return super()._facts() | {"stability": kind, "ambiguity": f"{self.ambiguity:.1e}"}


@pytree
class SlowFlow(Trajectory):
    """A trajectory of the slow flow, on the critical manifold."""


@pytree
class SlowProblem(Problem):
    """The trajectory on a sheet from the slow coordinates of `start` to a goal."""

    model: Model
    start: Array
    goal: Goal
    #: Whether it is that of the reduced problem, the limit eps → 0.
    is_reduced: bool = static(default=False)

    def solve(self, options: Options, guess: Trajectory | None = None, *, throw: bool) -> Any:
        """`slow_manifold`, or `slow_flow` if `is_reduced`."""
        intervals = options.smooth_intervals
        if guess is not None:
            intervals = InitialGuess.of_result(guess).intervals
        layout = options.layout(intervals, len(self.start), has_buffers=True)
        detached = stop_gradient(self)
        if is_staged(detached, options):
            flow, conditions, solution = _solve_traced(detached, options, layout)
        else:
            flow, conditions, solution = _solve_eagerly(detached, options, layout, throw)
        reason = flow.reason + _diagnose(_SlowBVP.of(detached, flow, conditions), solution)
        reason.raise_if_known(throw)
        bvp = _SlowBVP.of(self, flow, conditions)
        result = _result(bvp, solution, flow.unstable, reason, throw)
        return recast(SlowFlow, result, problem=self) if self.is_reduced else result

    def solve_once(
        self, options: Options, first: Layout, max_buffers: ArrayLike, *, throw: bool, is_last: bool
    ) -> _Try:
        """Follow the reduced flow, then solve the collocation equations from it. Unless this try
        `is_last`, a failure of Newton's method is left to the next, with shorter buffers."""
        model, start, hyperbolic = self.model, self.start, not self.is_reduced
        flow = find_reduced_flow(
            model, start, self.goal, first.intervals, hyperbolic=hyperbolic, max_buffers=max_buffers
        )
        flow.reason.raise_if_known(throw)
        wanted = ~flow.reason.failed
        steps = int(flow.steps) if not is_staged(flow) and wanted else 0
        for layout in options.layouts(first, len(start)):
            if steps <= _STEPS_PER_INTERVAL * layout.intervals:
                break
        conditions, guess = _conditions_and_guess(flow, layout, np.bool_(hyperbolic))
        bvp = _SlowBVP.of(self, flow, conditions)
        solution = engine.solve(bvp, layout, guess, options, wanted=wanted, retry=is_last)
        return flow, conditions, solution


def slow_manifold(
    system: SlowFast,
    params: Mapping[str, Any],
    start: ArrayLike,
    *,
    until: Section | None = None,
    duration: ArrayLike = None,
    guess: Trajectory | None = None,
    tol: float = DEFAULT_TOL,
    order: int | None = None,
    intervals: int | None = None,
    throw: bool = True,
) -> SlowManifold:
    """The trajectory on the slow manifold that has the slow coordinates of `start` at time 0.

    The sheet may be attracting, repelling or of saddle type. The trajectory is on the manifold up
    to both ends, and is differentiable in `params`, `start`, the section's value and `duration`.

    Args:
        system: The slow-fast system.
        params: Its parameters.
        start: A state, or a mapping by name. Its fast coordinates only choose the sheet.
        until: The section on which the trajectory ends, running forward.
        duration: In place of `until`, the time for which it runs; backward if negative.
        guess: An earlier result, whose number of intervals is kept. The first values always come
            from the slow flow, so the parameters may be far from the guess's.
        tol: The bound on the result's `error`.
        order: The even order of the Lobatto IIIA scheme. 4 is Hermite-Simpson.
        intervals: The number of mesh intervals. By default the solver chooses.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    model = Model.of_split(system, params)
    start, goal = as_state(start, model.names, "start"), Goal.of(until, duration, model.names)
    options = Options.of(tol, order, intervals)
    return SlowProblem(model, start, goal).solve(options, guess, throw=throw)


def slow_flow(
    system: SlowFast,
    params: Mapping[str, Any],
    start: ArrayLike,
    *,
    until: Section | None = None,
    duration: ArrayLike = None,
    guess: Trajectory | None = None,
    tol: float = DEFAULT_TOL,
    order: int | None = None,
    intervals: int | None = None,
    throw: bool = True,
) -> SlowFlow:
    """The trajectory of the slow flow `0 = fast`, `y' = slow`, on the critical manifold.

    It takes the arguments of `slow_manifold`. It passes Hopf points of the fast subsystem, and
    ends at a fold. `fast` and `slow` see the `eps` of `params`.
    """
    check_flags(throw=throw)
    model = Model.of_split(system, params)
    start, goal = as_state(start, model.names, "start"), Goal.of(until, duration, model.names)
    options = Options.of(tol, order, intervals)
    return SlowProblem(model, start, goal, is_reduced=True).solve(options, guess, throw=throw)


def _solve_eagerly(problem: SlowProblem, options: Options, layout: Layout, throw: bool) -> _Try:
    """Shorten the buffers until Newton's method converges."""
    limits = UNLIMITED
    for number in range(1, _TRIES + 1):
        last = problem.solve_once(options, layout, limits, throw=throw, is_last=number == _TRIES)
        flow, _, solution = last
        if solution.attempt.converged or flow.reason.failed:
            break
        limits = _BUFFER_FACTOR * np.asarray(flow.buffers)
    return last


@tuned_jit
def _solve_traced(problem: SlowProblem, options: Options, layout: Layout) -> _Try:
    """The same loop for traced values. Jitted, so that a caller who traces again pays nothing."""
    once = functools.partial(problem.solve_once, options, layout, throw=False, is_last=False)

    def retry(state: tuple[Array, _Try]) -> tuple[Array, _Try]:
        number, (flow, _, _) = state
        return number + 1, once(jnp.where(number == 0, UNLIMITED, _BUFFER_FACTOR * flow.buffers))

    def unsolved(state: tuple[Array, _Try]) -> Array:
        number, (flow, _, solution) = state
        return (number < _TRIES) & ~solution.attempt.converged & ~flow.reason.failed

    placeholder = zeros_like_result(once, UNLIMITED)
    return jax.lax.while_loop(unsolved, retry, (jnp.zeros((), int), placeholder))[1]


@pytree
class _SlowBVP(BoundaryValueProblem):
    """`z' = ±T F(z)`, with the projection conditions at the buffers' ends, the slow coordinates of
    `start` at time 0, and the goal at time `span`. The mesh is in the reduced flow's time, and the
    unknown T = `free[0]` scales it to the true time in the core."""

    model: Model
    start: Array
    goal: Goal
    span: Array
    conditions: ProjectionConditions
    #: Multiplies the fast rates. It is traced, so the full and the reduced problem compile once.
    fast_factor: Any

    @classmethod
    def of(cls, problem: SlowProblem, flow: ReducedFlow, conditions: ProjectionConditions) -> Self:
        factor = np.float64(_SINGULAR_LIMIT if problem.is_reduced else 1.0)
        return cls(problem.model, problem.start, problem.goal, flow.span, conditions, factor)

    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        is_fast = np.arange(len(z)) < self.model.fast_count
        time_scaling = self.goal.direction * jnp.where(in_core, free[0], 1.0)
        return time_scaling * jnp.where(is_fast, self.fast_factor, 1.0) * self.model.field(z)

    def row_scaling(self) -> tuple[Array, Array]:
        is_fast = np.arange(len(self.start) + 1) < self.model.fast_count
        factors = jnp.where(is_fast, self.model.eps, 1.0)
        return factors[:-1], factors

    def probes(self, layout: Layout) -> Probes:
        return self.conditions.probes(layout)

    def boundary(self, probed: Array, free: Array) -> Array:
        goal, at_start = self.goal, (probed[0] - self.start)[self.model.fast_count :]
        excess_time = free * self.span - goal.direction * goal.duration
        at_goal = jnp.where(goal.is_timed, excess_time, goal.plane.offset(probed[1]))
        return jnp.concatenate([self.conditions.residuals(probed), at_start, at_goal])


@shared_jit
def _conditions_and_guess(
    flow: ReducedFlow, layout: Layout, hyperbolic: Array
) -> tuple[ProjectionConditions, Guess]:
    conditions = ProjectionConditions.of(flow, layout.stages, hyperbolic)
    return conditions, Guess(flow.guess(layout, conditions.end_widths), jnp.ones(1))


@shared_jit
def _diagnose(bvp: _SlowBVP, solution: engine.Solution) -> Reason:
    """The failures of `engine.solve`, and that of ending on another crossing than the first."""
    last, goal = solution.attempt, bvp.goal
    offsets = goal.plane.offset(last.curve.values[solution.layout.core, :-1]).ravel()
    is_first = ~crossings(goal.plane, offsets)[:-2].any()
    is_first &= (goal.plane.direction * offsets[-1] <= 0) & (last.free[0] > 0)
    message = (
        "The slow manifold and the slow flow disagree on the first crossing of {goal}: it is "
        "grazed, or is too near the start. Move the section, or give a duration and use crossing()."
    )
    missed = Reason.of([(~is_first, message)], goal=goal.label(bvp.model.names))
    return solution.reason((0.0, goal.direction * last.free[0])) + missed


@shared_jit
def _result(
    bvp: _SlowBVP, solution: engine.Solution, unstable: Array, reason: Reason, throw: Array
) -> SlowManifold:
    """The solution without its buffers, in the user's time, and with its derivatives."""
    model, goal, span, last = bvp.model, bvp.goal, bvp.span, solution.attempt
    curve, free = derivative.attach(bvp, solution)
    duration = jnp.where(goal.is_timed, goal.duration, free[0] * span)
    t = jnp.concatenate([jnp.zeros(1), curve.mesh[1:-1] / span * duration, duration[None]])

    # The start and the section hold to rounding, but users compare them with ==.
    node = np.arange(curve.values[..., 0].size).reshape(*curve.values.shape[:2], 1)
    is_slow = np.arange(len(model.names)) >= model.fast_count
    values = jnp.where((node == 0) & is_slow, bvp.start, curve.values)
    on_section = (node == node.max()) & (goal.plane.normal != 0) & ~reason.failed
    values = jnp.where(on_section, goal.plane.value, values)

    ambiguity = last.sensitivities[: model.fast_count] @ bvp.conditions.uncertainty(last.probed)
    return assemble(
        SlowManifold,
        Curve(t, values),
        model.params,
        model.names,
        reason,
        throw,
        error=last.error,
        newton_steps=last.newton_steps,
        ambiguity=jnp.where(last.converged, ambiguity, jnp.nan),
        unstable_dimension=jnp.where(stop_gradient(goal.duration) < 0, unstable[0], unstable[1]),
        problem=SlowProblem(model, bvp.start, goal),
    )
