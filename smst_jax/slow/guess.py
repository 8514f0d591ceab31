"""The first guess for a slow manifold: the reduced flow from a start to a goal, with a buffer at
each end in which boundary layers can decay. If the flow does not get there, it says why."""

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.curve import Curve, locate
from smst_jax.collocation.layout import Layout
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.mistakes import NO_JACOBIAN, SAFE_FORMS, lacks_jacobian
from smst_jax.core.pytree import is_traced, pytree, take
from smst_jax.core.sharing import shared_jit
from smst_jax.critical.sheet import project
from smst_jax.ivp.goal import Goal
from smst_jax.numerics.polynomials import hermite
from smst_jax.slow import reduced_flow
from smst_jax.slow.reduced_flow import MAX_BUFFER_STEPS, BufferEnd, FlowState, Obstacle
from smst_jax.system import Model

#: The steps that are stored, since arrays have fixed sizes: least, most, and per mesh interval.
MIN_STEPS, MAX_STEPS, _STEPS_PER_INTERVAL = 256, 20_000, 8
UNLIMITED = np.full(2, np.inf)
#: The weight of a constant added to the monitor function, so that no interval is very long.
_UNIFORM_WEIGHT = 0.3
#: The fast time scale diverges at a fold: a flow that stalls after it has grown so much is at one.
_FOLD_SLOWDOWN = 100
#: A state this many times the start and the section, and of this size, is escaping to infinity.
_ESCAPE_RATIO, _ESCAPE_SIZE = 1e6, 1e3
#: At an equilibrium, a step moves the state by little more than the integrator's own error.
_STATIONARY = 30 * reduced_flow.TOLERANCE


@pytree
class ReducedFlow:
    """The reduced flow. Its time is 0 at the start and `span` > 0 at the goal, even for a backward
    run. Pairs are (behind the start, beyond the goal)."""

    #: Rows of (time, integral of the mesh's monitor function, state, velocity), one for each step.
    #: The first and the last repeat to fill it.
    record: Array
    span: Array
    #: The lengths of the buffers, and their outer ends.
    buffers: Array
    ends: BufferEnd
    #: The numbers of fast directions that are unstable on the way out to each end.
    unstable: Array
    #: The size of each variable.
    scale: Array
    steps: Array
    #: It stopped only because it had used up its steps.
    exhausted: Array
    reason: Reason

    @property
    def loses_hyperbolicity(self) -> Array:
        """Whether it failed because the sheet ends, at a fold or a Hopf point."""
        return self.reason.is_one_of(_FOLD, _HOPF)

    def guess(self, layout: Layout, end_widths: Array) -> Curve:
        """The flow on a mesh that is fine where the integrator took short steps. Its segments are
        the core from 0 to `span` and, on each side, a buffer and one interval of `end_widths`."""
        times, monitor = self.record[:, 0], self.record[:, 1]
        monitor += times * _UNIFORM_WEIGHT * monitor[-1] / times[-1]
        first, last = times[0], times[-1]
        bounds = jnp.stack([first, first + end_widths[0], 0, self.span, last - end_widths[1], last])
        segment = np.append(layout.segment, 4)
        fraction = np.concatenate([*(np.arange(count) / count for count in layout.segments), [1.0]])
        at_bounds = _interpolate(bounds, times, monitor)
        levels = (1 - fraction) * at_bounds[segment] + fraction * at_bounds[segment + 1]
        mesh = jnp.clip(_interpolate(levels, monitor, times), bounds[segment], bounds[segment + 1])
        mesh = jnp.where(fraction % 1 == 0, bounds[segment + fraction.astype(int)], mesh)
        return Curve.sample(self._state_at, mesh, layout.nodes)

    def steps_taken(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times, states and velocities from the start to the goal, or as far as it got."""
        rows = np.asarray(self.record)[MAX_BUFFER_STEPS:][: int(self.steps)]
        rows = rows[rows[:, 0] <= float(self.span)]
        states, velocities = np.split(rows[:, 2:], 2, axis=1)
        return rows[:, 0], states, velocities

    def _state_at(self, t: Array) -> Array:
        row, fraction = locate(self.record[:, 0], t)
        before, after = self.record[row], self.record[row + 1]
        width = after[0] - before[0]
        (a, slope_a), (b, slope_b) = before[2:].reshape(2, -1), after[2:].reshape(2, -1)
        return hermite(a, width * slope_a, b, width * slope_b, fraction)


def _interpolate(x: Array, xs: Array, ys: Array) -> Array:
    row, fraction = locate(xs, x)
    return ys[row] + fraction * (ys[row + 1] - ys[row])


def find_reduced_flow(
    model: Model,
    start: Array,
    goal: Goal,
    intervals: int,
    *,
    hyperbolic: bool,
    max_buffers: ArrayLike = UNLIMITED,
) -> ReducedFlow:
    """The flow in as many steps as `intervals` could resolve; with concrete values, in more. Unless
    the sheet must stay normally `hyperbolic`, there are no buffers, and Hopf points are passed."""
    capacity = min(max(MIN_STEPS, _STEPS_PER_INTERVAL * intervals), MAX_STEPS)
    arguments = model, start, goal, np.bool_(hyperbolic), max_buffers
    flow = integrate_reduced_flow(*arguments, capacity)
    if not is_traced(flow) and flow.exhausted and capacity < MAX_STEPS:
        flow = integrate_reduced_flow(*arguments, MAX_STEPS)
    return flow


@shared_jit(statics=["capacity"])
def integrate_reduced_flow(
    model: Model, start: Array, goal: Goal, hyperbolic: Array, max_buffers: ArrayLike, capacity: int
) -> ReducedFlow:
    """Project `start` onto its sheet, and integrate both ways in at most `capacity` steps."""
    on_sheet, found = project(model, start)
    origin = jnp.where(found, on_sheet, jnp.nan)

    def one_way(carry: tuple[Array, Array], side: Array) -> tuple[tuple[Array, Array], FlowState]:
        record, span = carry
        limit = jnp.where(side < 0, max_buffers[0], max_buffers[1])
        state = reduced_flow.integrate_one_way(
            model, origin, goal, side, record, hyperbolic=hyperbolic, span=span, max_buffer=limit
        )
        return (state.record, state.arrival), state._replace(record=None)

    # A scan compiles the integrator once. The way to the goal comes first, and gives the span.
    empty = jnp.zeros((capacity + 2 * MAX_BUFFER_STEPS, 2 + 2 * len(start))), jnp.zeros(())
    (record, _), both = jax.lax.scan(one_way, empty, jnp.array([-1.0, 1.0]), reverse=True)
    behind, ahead = jnp.maximum(both.end.points - 1, 0)
    filled = jnp.clip(np.arange(len(record)), MAX_BUFFER_STEPS - behind, MAX_BUFFER_STEPS + ahead)
    last = take(both, 1)
    span = jnp.where(last.arrived, last.arrival, last.point.t)
    return ReducedFlow(
        record=record[filled],
        span=span,
        buffers=jnp.maximum(both.end.t - np.array([0.0, 1.0]) * span, 0.0),
        ends=both.end,
        unstable=both.point.sheet.splitting.unstable,
        scale=both.point.largest + both.point.sheet.floor,
        steps=last.end.points,
        exhausted=last.is_exhausted(capacity),
        reason=model.invalid() + _diagnose(model, start, goal, found, last, capacity),
    )


def _diagnose(
    model: Model, start: Array, goal: Goal, found: Array, last: FlowState, capacity: int
) -> Reason:
    """Why the flow did not reach its goal, if it did not."""
    point, has_started, not_arrived = last.point, last.end.points > 0, ~last.arrived
    blocked, size = not_arrived & ~last.is_exhausted(capacity), jnp.abs(point.z).max()
    slows_down = point.fast_time > _FOLD_SLOWDOWN * point.least_fast_time
    escapes = size > _ESCAPE_RATIO * (jnp.abs(start).max() + jnp.abs(goal.plane.value))
    settles = jnp.abs(point.sheet.velocity) * point.allowed_step <= _STATIONARY * point.largest
    more = "" if capacity == MAX_STEPS else " If it only needs longer, use more intervals."
    no_jacobian = ~has_started & lacks_jacobian(*model.field_and_jacobian(start))
    checks = [
        (no_jacobian, NO_JACOBIAN.format(place="at {slow} ({fast})")),
        (~found, _NO_SHEET),
        (~has_started, _NOT_HYPERBOLIC),
        (not_arrived & escapes & (size > _ESCAPE_SIZE), _ESCAPES),
        (blocked & (last.obstacle == Obstacle.HOPF), _HOPF),
        (blocked & ((last.obstacle == Obstacle.FOLD) | slows_down), _FOLD),
        (blocked & (last.obstacle == Obstacle.NOT_FINITE), _NOT_FINITE),
        (blocked, _NOT_SMOOTH),
        (not_arrived & settles.all() & ~goal.is_timed, _AT_EQUILIBRIUM),
        (not_arrived, _TOO_LONG.replace("STEPS", str(capacity)) + more),
    ]
    place = model.place(jnp.where(has_started, point.z, start))
    return Reason.of(checks, **place, t=goal.direction * point.t, goal=goal.label(model.names))


_NO_SHEET = (
    "No point of the critical manifold was found at {slow}, searching from {fast}. Give fast "
    "coordinates nearer to the sheet, and check that the sheet reaches these slow coordinates and "
    "that the field is finite there."
)
_NOT_HYPERBOLIC = (
    "The critical manifold is not normally hyperbolic at the start, {slow} (near {fast}): it is at "
    "a fold or a Hopf point, or the field is not finite there. Start further inside the sheet."
)
_ESCAPES = (
    "The slow flow runs off to infinity (at t = {t:.4g} it is at {slow}) and never reaches {goal}. "
    "Check which way the flow goes: until runs forward, and a negative duration backward."
)
_FOLD = (
    "The slow flow reaches a fold at {slow} ({fast}; t = {t:.5g}), before {goal}. "
    "The slow manifold ends there: stop earlier, or go on with integrate()."
)
_HOPF = (
    "The slow flow reaches a Hopf point of the fast subsystem at {slow} ({fast}; t = {t:.5g}), "
    "before {goal}. The sheet changes stability there: stop earlier, or go on with integrate()."
)
_NOT_FINITE = (
    "The field or its derivative is NaN or infinite just beyond {slow} ({fast}; t = {t:.5g}), "
    "before {goal}. Stop earlier, or check the model there. The field may be finite where its "
    f"Jacobian is not. {SAFE_FORMS}"
)
_NOT_SMOOTH = (
    "The slow flow cannot be followed beyond {slow} ({fast}; t = {t:.5g}), before {goal}: the "
    "sheet or the field is not smooth there. Stop earlier, or smooth the model."
)
_AT_EQUILIBRIUM = (
    "The slow flow settles at an equilibrium at {slow} ({fast}) and never reaches {goal}. "
    "Choose a section on the way to it, or give a duration."
)
_TOO_LONG = (
    "The slow flow has not reached {goal} after STEPS steps (at t = {t:.4g} it is at {slow}), and "
    "may never. Check the section and its direction, or give a shorter duration."
)
