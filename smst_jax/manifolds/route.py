"""The search for a slow manifold: the slow flow from a start to a goal, with margins."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.curve import Curve, locate
from smst_jax.collocation.problem import Layout
from smst_jax.collocation.queries import hermite
from smst_jax.core.compiling import tuned_jit
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.mistakes import NO_JACOBIAN, SAFE_FORMS
from smst_jax.core.pytree import is_traced, pytree
from smst_jax.manifolds.goal import Goal
from smst_jax.manifolds.march import (
    MAX_MARGIN_STEPS,
    TOLERANCE,
    End,
    March,
    Obstacle,
    Point,
    march,
)
from smst_jax.manifolds.sheet import project
from smst_jax.system import Model

#: Steps of the slow flow in the first search, at least and for each interval of the mesh.
MIN_STEPS, _STEPS_PER_INTERVAL = 256, 8
MAX_STEPS = 20_000
ANY_ROOM = np.full(2, np.inf)


class _Leg(NamedTuple):
    last: Point
    end: End
    arrival: Array
    arrived: Array
    obstacle: Array
    exhausted: Array


@pytree
class Route:
    """The slow flow, in the time of travel: 0 at the start, and `span` at the goal."""

    #: Rows of (time, effort, state, velocity). The first and the last repeat to fill it.
    record: Array
    span: Array
    #: The outer ends of the two margins, as (behind the start, beyond the goal).
    ends: End
    #: The numbers of directions that are unstable on the way out to each end.
    unstable: Array
    #: The size of each variable.
    scale: Array
    steps: Array
    #: The search stopped only because it had used up its steps.
    exhausted: Array
    reason: Reason

    @property
    def margins(self) -> Array:
        """Their lengths, as (behind the start, beyond the goal)."""
        return jnp.maximum(self.ends.t - np.array([0.0, 1.0]) * self.span, 0.0)

    @property
    def meets_edge(self) -> Array:
        """Whether the search failed because the sheet ends, at a fold or a Hopf point."""
        return self.reason.is_one_of(_FOLD, _HOPF)

    def guess(self, layout: Layout, caps: Array) -> Curve:
        """The slow flow on a mesh that is fine where the march took short steps."""
        times, effort = self.record[:, 0], self.record[:, 1]
        effort += times * 0.3 * effort[-1] / times[-1]
        first, last = times[0], times[-1]
        pins = jnp.stack([first, first + caps[0], 0 * last, self.span, last - caps[1], last])
        segment = np.append(layout.segment, 4)
        share = np.concatenate([*(np.arange(count) / count for count in layout.segments), [1.0]])
        at_pins = _interpolate(pins, times, effort)
        mesh = _interpolate(
            (1 - share) * at_pins[segment] + share * at_pins[segment + 1], effort, times
        )
        mesh = jnp.clip(mesh, pins[segment], pins[segment + 1])
        mesh = jnp.where(share % 1 == 0, pins[segment + share.astype(int)], mesh)
        return Curve.sample(self._state_at, mesh, layout.slots)

    def steps_taken(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times, states and velocities from the start to the goal, or as far as it got."""
        rows = np.asarray(self.record)[MAX_MARGIN_STEPS:][: int(self.steps)]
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


def find_route(
    model: Model,
    start: Array,
    goal: Goal,
    intervals: int,
    *,
    hyperbolic: bool,
    room: ArrayLike = ANY_ROOM,
) -> Route:
    """Search with room for as many steps as the mesh could resolve; with concrete values, more."""
    capacity = min(max(MIN_STEPS, _STEPS_PER_INTERVAL * intervals), MAX_STEPS)
    route = search(model, start, goal, np.bool_(hyperbolic), room, capacity)
    if not is_traced(route) and route.exhausted and capacity < MAX_STEPS:
        route = search(model, start, goal, np.bool_(hyperbolic), room, MAX_STEPS)
    return route


@functools.partial(tuned_jit, static_argnames="capacity")
def search(
    model: Model, start: Array, goal: Goal, hyperbolic: Array, room: ArrayLike, capacity: int
) -> Route:
    """One search, of at most `capacity` steps, with margins no longer than `room`."""
    on_sheet, found = project(model, start)

    def leg(state: tuple[Array, Array], side: Array) -> tuple[tuple[Array, Array], _Leg]:
        record, span = state
        own_room = jnp.where(side < 0, room[0], room[1])
        origin = jnp.where(found, on_sheet, jnp.nan)
        end: March = march(
            model, origin, goal, side, record, hyperbolic=hyperbolic, span=span, room=own_room
        )
        exhausted = ~end.arrived & ((end.rows >= capacity) | (end.tries >= 3 * capacity))
        summary = _Leg(end.point, end.end, end.arrival, end.arrived, end.obstacle, exhausted)
        return (end.record, end.arrival), summary

    blank = jnp.zeros((capacity + 2 * MAX_MARGIN_STEPS, 2 + 2 * len(start))), jnp.zeros(())
    (record, _), legs = jax.lax.scan(leg, blank, jnp.array([-1.0, 1.0]), reverse=True)
    behind, ahead = jnp.maximum(legs.end.rows - 1, 0)
    filled = jnp.clip(np.arange(len(record)), MAX_MARGIN_STEPS - behind, MAX_MARGIN_STEPS + ahead)
    run = jax.tree.map(lambda both: both[1], legs)
    reason = model.invalid() + _diagnose(model, start, found, goal, run, capacity)
    span = jnp.where(run.arrived, run.arrival, run.last.t)
    unstable, scale = legs.last.local.spectrum.unstable, legs.last.peak + legs.last.local.floor
    return Route(
        record[filled], span, legs.end, unstable, scale, run.end.rows, run.exhausted, reason
    )


def _diagnose(
    model: Model, start: Array, found: Array, goal: Goal, run: _Leg, capacity: int
) -> Reason:
    end, short = run.last, ~run.arrived
    blocked = short & ~run.exhausted
    is_hopf, not_finite = run.obstacle == Obstacle.HOPF, run.obstacle == Obstacle.NOT_FINITE
    is_fold = (run.obstacle == Obstacle.FOLD) | (end.slowest > 100 * end.fastest_so_far)
    escapes = jnp.abs(end.z).max() > 1e6 * (jnp.abs(start).max() + jnp.abs(goal.plane.value))
    escapes &= jnp.abs(end.z).max() > 1e3
    at_rest = (jnp.abs(end.local.velocity) * end.smooth <= 30 * TOLERANCE * end.peak).all()
    more = "" if capacity == MAX_STEPS else " If it only needs longer, use more intervals."
    rates, jacobian = model.field_and_jacobian(start)
    lacks_jacobian = jnp.isfinite(rates).all() & ~jnp.isfinite(jacobian).all()
    checks = [
        ((run.end.rows == 0) & lacks_jacobian, NO_JACOBIAN.format(place="at {slow} ({fast})")),
        (~found, _NO_SHEET),
        (run.end.rows == 0, _NOT_HYPERBOLIC),
        (short & escapes, _ESCAPES),
        (blocked & is_hopf, _HOPF),
        (blocked & is_fold, _FOLD),
        (blocked & not_finite, _NOT_FINITE),
        (blocked, _NOT_SMOOTH),
        (short & at_rest & ~goal.is_timed, _AT_REST),
        (short, _WANDERS.replace("STEPS", str(capacity)) + more),
    ]
    return Reason.of(
        checks,
        **model.place(jnp.where(run.end.rows > 0, end.z, start)),
        t=goal.direction * end.t,
        goal=goal.label(model.names),
    )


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
_AT_REST = (
    "The slow flow settles at an equilibrium at {slow} ({fast}) and never reaches {goal}. "
    "Choose a section on the way to it, or give a duration."
)
_WANDERS = (
    "The slow flow has not reached {goal} after STEPS steps (at t = {t:.4g} it is at {slow}), and "
    "may never. Check the section and its direction, or give a shorter duration."
)
