"""Trajectories on a slow manifold of any stability type, and of the slow flow."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import derivative, engine
from smst_jax.collocation.attempt import Guess
from smst_jax.collocation.guesses import Sketch
from smst_jax.collocation.options import DEFAULT_TOL, Options
from smst_jax.collocation.problem import Layout, Probes, Problem
from smst_jax.collocation.queries import crossings
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.compiling import tuned_jit
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array, ArrayLike, check_flags
from smst_jax.core.pytree import frozen, is_staged, is_traced, pytree, static, zeros_like_result
from smst_jax.manifolds.caps import Caps
from smst_jax.manifolds.goal import Goal
from smst_jax.manifolds.route import ANY_ROOM, Route, find_route
from smst_jax.system import Model, Section, SlowFast, as_state

#: The slow flow is the system with its fast rates multiplied by this.
_SINGULAR_LIMIT = 1e30
#: Steps of the search that one interval of the default order can resolve, at most.
_STEPS_PER_INTERVAL = 6
_TRIALS, _SHRINKING = 4, 0.4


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

    def _summary(self) -> list[str]:
        return [*super()._summary(), f"ambiguity {float(frozen(self.ambiguity)):.1e}"]

    def _facts(self) -> dict[str, str]:
        count = int(self.unstable_dimension)
        kind = f"{count} unstable fast direction{'s' * (count > 1)}" if count else "attracting"
        return super()._facts() | {"stability": kind, "ambiguity": f"{self.ambiguity:.1e}"}


@pytree
class SlowFlow(Trajectory):
    """A trajectory of the slow flow, on the critical manifold."""


@pytree
class SheetRun:
    """The arguments of a run along a sheet."""

    model: Model
    start: Array
    goal: Goal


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
        params: Its parameters, with the key `"eps"`.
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
    model = Model.of(system, params)
    start, goal = as_state(start, model.names, "start"), Goal.of(until, duration, model.names)
    return follow_sheet(model, start, goal, Options.of(tol, order, intervals), guess, throw=throw)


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
) -> Trajectory:
    """The trajectory of the slow flow `0 = fast`, `y' = slow`, on the critical manifold.

    It takes the arguments of `slow_manifold`. It passes Hopf points of the fast subsystem, and
    ends at a fold. `fast` and `slow` see the `eps` of `params`.
    """
    check_flags(throw=throw)
    model = Model.of(system, params)
    start, goal = as_state(start, model.names, "start"), Goal.of(until, duration, model.names)
    options = Options.of(tol, order, intervals)
    result = follow_sheet(model, start, goal, options, guess, throw=throw, singular=True)
    return SlowFlow._like(result)


def follow_sheet(
    model: Model,
    start: Array,
    goal: Goal,
    options: Options,
    guess: Trajectory | None = None,
    *,
    throw: bool,
    singular: bool = False,
) -> SlowManifold:
    """`slow_manifold` for checked arguments; with `singular`, the slow flow."""
    intervals = options.smooth_intervals if guess is None else Sketch.of_result(guess).intervals
    layout = options.layout(intervals, len(model.names), margins=True)
    job = _Job(frozen(SheetRun(model, start, goal)), options, layout, singular)
    last = _trials_in_a_loop(job) if is_staged(job) else _trials(job, throw)
    reason = last.reason + _reason(job.problem(last.span, last.caps), last.solution)
    reason.raise_if_known(throw)
    problem = _OnSheet(model, start, goal, last.span, last.caps, job.stiffening)
    return _result(problem, last.solution, last.unstable, reason, throw)


class _Trial(NamedTuple):
    span: Array
    caps: Caps
    unstable: Array
    reason: Reason
    margins: Array
    solution: engine.Solution


@pytree
class _Job:
    run: SheetRun
    options: Options
    layout: Layout = static()
    singular: bool = static()

    @property
    def stiffening(self) -> Any:
        return np.float64(_SINGULAR_LIMIT if self.singular else 1.0)

    def problem(self, span: Array, caps: Caps) -> "_OnSheet":
        return _OnSheet(self.run.model, self.run.start, self.run.goal, span, caps, self.stiffening)

    def trial(self, room: ArrayLike, *, throw: bool = False, is_last: bool = False) -> _Trial:
        """Search and solve, with margins no longer than `room`."""
        run, layout, options = self.run, self.layout, self.options
        route = find_route(
            run.model,
            run.start,
            run.goal,
            layout.intervals,
            hyperbolic=not self.singular,
            room=room,
        )
        route.reason.raise_if_known(throw)
        while not is_traced(route) and int(route.steps) > _STEPS_PER_INTERVAL * layout.intervals:
            if route.reason.failed or (larger := options.grown(layout, len(run.start))) is None:
                break
            layout = larger
        caps, guess, margins = _prepare(route, layout, np.bool_(self.singular))
        problem, wanted = self.problem(route.span, caps), ~route.reason.failed
        solution = engine.solve(problem, layout, guess, options, wanted=wanted, persist=is_last)
        return _Trial(route.span, caps, route.unstable, route.reason, margins, solution)


def _trials(job: _Job, throw: bool) -> _Trial:
    """Try again with less margin while Newton's method fails. Near a fold, or for a large eps, the
    true trajectory can be so far from the slow flow at a margin's end that the cap has no root."""
    room = ANY_ROOM
    for number in range(_TRIALS):
        last = job.trial(room, throw=throw, is_last=number + 1 == _TRIALS)
        if last.solution.attempt.converged or last.reason.failed:
            break
        room = _SHRINKING * np.asarray(last.margins)
    return last


@tuned_jit
def _trials_in_a_loop(job: _Job) -> _Trial:
    """`_trials` for traced values. Jitted, so that a caller who traces again pays nothing here."""

    def again(state: tuple[Array, _Trial]) -> tuple[Array, _Trial]:
        number, last = state
        return number + 1, job.trial(jnp.where(number == 0, ANY_ROOM, _SHRINKING * last.margins))

    def unsolved(state: tuple[Array, _Trial]) -> Array:
        number, last = state
        return (number < _TRIALS) & ~last.solution.attempt.converged & ~last.reason.failed

    blank = zeros_like_result(job.trial, ANY_ROOM)
    return jax.lax.while_loop(unsolved, again, (jnp.zeros((), int), blank))[1]


@pytree
class _OnSheet(Problem):
    """The mesh is in the slow flow's time of travel. The one free number stretches the core."""

    model: Model
    start: Array
    goal: Goal
    span: Array
    caps: Caps
    stiffening: Array

    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        is_fast = np.arange(len(z)) < self.model.fast_count
        pace = self.goal.direction * jnp.where(in_core, free[0], 1.0)
        return pace * jnp.where(is_fast, self.stiffening, 1.0) * self.model.field(z)

    def balance(self) -> tuple[Array, Array]:
        is_fast = np.arange(len(self.start) + 1) < self.model.fast_count
        factors = jnp.where(is_fast, self.model.params.unpack()["eps"], 1.0)
        return factors[:-1], factors

    def probes(self, layout: Layout) -> Probes:
        return self.caps.probes(layout)

    def boundary(self, probed: Array, free: Array) -> Array:
        goal, count = self.goal, self.model.fast_count
        lateness = free * self.span - goal.direction * goal.duration
        arrival = jnp.where(goal.is_timed, lateness, goal.plane.offset(probed[1]))
        return jnp.concatenate(
            [self.caps.conditions(probed), (probed[0] - self.start)[count:], arrival]
        )


@tuned_jit
def _prepare(route: Route, layout: Layout, singular: Array) -> tuple[Caps, Guess, Array]:
    caps = Caps.of(route, layout.stages, ~singular)
    return caps, Guess(route.guess(layout, caps.lengths), jnp.ones(1)), route.margins


@tuned_jit
def _reason(problem: _OnSheet, solution: engine.Solution) -> Reason:
    last, goal = solution.attempt, problem.goal
    offsets = goal.plane.offset(last.curve.values[solution.layout.core, :-1]).ravel()
    is_first = ~crossings(goal.plane, offsets)[:-2].any()
    is_first &= (goal.plane.direction * offsets[-1] <= 0) & (last.free[0] > 0)
    message = (
        "The slow manifold and the slow flow disagree on the first crossing of {goal}: it is "
        "grazed, or is too near the start. Move the section, or give a duration and use crossing()."
    )
    missed = Reason.of([(~is_first, message)], goal=goal.label(problem.model.names))
    return solution.reason((0.0, goal.direction * last.free[0])) + missed


@tuned_jit
def _result(
    problem: _OnSheet, solution: engine.Solution, unstable: Array, reason: Reason, throw: Array
) -> SlowManifold:
    model, goal, last = problem.model, problem.goal, solution.attempt
    curve, free = derivative.attach(problem, solution)
    duration = jnp.where(goal.is_timed, goal.duration, free[0] * problem.span)
    t = jnp.concatenate([jnp.zeros(1), curve.mesh[1:-1] / problem.span * duration, duration[None]])

    # The conditions hold to rounding; users compare with ==.
    slot = np.arange(curve.values[..., 0].size).reshape(*curve.values.shape[:2], 1)
    is_slow = np.arange(len(model.names)) >= model.fast_count
    values = jnp.where((slot == 0) & is_slow, problem.start, curve.values)
    on_section = (slot == slot.max()) & (goal.plane.normal != 0) & ~reason.failed
    values = jnp.where(on_section, goal.plane.value, values)

    ambiguity = last.responses[: model.fast_count] @ problem.caps.doubt(last.probed)
    return SlowManifold._of(
        *(t, values, model.params, model.names, reason, throw),
        error=last.error,
        newton_steps=last.newton_steps,
        ambiguity=jnp.where(last.converged, ambiguity, jnp.nan),
        unstable_dimension=jnp.where(frozen(goal.duration) < 0, unstable[0], unstable[1]),
        _problem=SheetRun(model, problem.start, goal),
    )
