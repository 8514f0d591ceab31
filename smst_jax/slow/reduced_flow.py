"""An integrator for the reduced flow `0 = fast(x, y)`, `y' = slow(x, y)` on one sheet.

It is the Dormand-Prince 5(4) pair, with a Newton step back onto the sheet after each step (Hairer
and Wanner, *Solving Ordinary Differential Equations II*). The steppers of `ivp` cannot serve: here
every stage checks the fast eigenvalues, so that no step passes a fold or a Hopf point.

Beyond the goal it goes on through a *buffer*: a stretch that is solved for but not returned, in
which an error in the boundary condition decays. The buffer ends when it has, or with the sheet.
A *layer time* is the width `1 / |λ|` of such a boundary layer, for a fast eigenvalue λ.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.core.pytree import select, zeros_like_result
from smst_jax.critical.sheet import SheetGeometry, sheet_geometry
from smst_jax.ivp.goal import Goal
from smst_jax.numerics.crossings import ON_PLANE, zero_leading
from smst_jax.numerics.dense import matvec
from smst_jax.numerics.polynomials import hermite
from smst_jax.numerics.projectors import time_scales
from smst_jax.numerics.scales import NOISE, TINY
from smst_jax.system import Model

#: Loose, because the result is only a first guess for Newton's method.
TOLERANCE = 1e-4
#: The most steps in a buffer; and the most tries, rejected ones included, per step of `capacity`.
MAX_BUFFER_STEPS, _TRIES = 12, 3
#: The slowest layer decays by exp(-_DECAY), which is rounding, across a whole buffer.
_DECAY = 34.0
#: The drift is the relative change of the fast time scale within one layer time; it diverges at a
#: fold. A buffer may pass through the larger drift, but ends where it was last below the smaller.
_MAX_DRIFT, _MAX_END_DRIFT = 0.45, 0.12
#: A weak focus gets a buffer as if it were damped this well. The boundary condition does the rest.
_MIN_DAMPING = 0.3
#: Modes that are faster than the slowest by more than this get a buffer as if they were not. The
#: rounding in a shorter one, divided by its widths, would pass undamped into the slowest mode.
_MAX_SPREAD = 30.0
#: Shorter buffers and steps than these fractions of the time so far would be lost to rounding.
_MIN_DECAY_TIME, _MIN_STEP = 1e-10, 1e-11
#: A buffer ends where rejections have cut the step to this fraction of a layer time.
_MIN_BUFFER_STEP = 0.3
#: A larger state has blown up, and its powers would soon overflow.
_MAX_STATE = 1e100

_TABLEAU = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_SAMPLES = np.linspace(0, 1, 17)
#: Jitted, so that finding its shapes and calling it share one trace.
_geometry = jax.jit(sheet_geometry)


class Obstacle(enum.IntEnum):
    """Why a step was rejected, other than for its error."""

    NONE, NOT_FINITE, FOLD, HOPF = range(4)


class FlowPoint(NamedTuple):
    """A point of the reduced flow. The defaults are those before the first step."""

    z: Array
    sheet: SheetGeometry
    #: Each variable's largest size so far.
    largest: Array
    t: Any = np.float64(0)
    #: `1 / |λ|` for the smallest fast eigenvalue, here and at its least so far.
    fast_time: Any = np.float64(0)
    least_fast_time: Any = np.float64(np.inf)
    #: `1 / |λ|` and `Re λ / |λ|` for the slowest mode that grows in the direction of integration.
    #: A boundary layer further on decays toward this point at that rate.
    layer_time: Any = np.float64(0)
    damping: Any = np.float64(1)
    #: The integral so far of the monitor function `1 / allowed_step`, which a mesh equidistributes.
    monitor: Any = np.float64(0)
    allowed_step: Any = np.float64(0)


class BufferEnd(NamedTuple):
    """What the boundary conditions need of the outermost `FlowPoint`, the last of `points`."""

    points: Array
    t: Array
    velocity: Array
    projector: Array
    layer_time: Array
    allowed_step: Array

    @classmethod
    def at(cls, point: FlowPoint, points: Any) -> "BufferEnd":
        velocity, projector = point.sheet.velocity, point.sheet.splitting.projector
        return cls(points, point.t, velocity, projector, point.layer_time, point.allowed_step)


class FlowState(NamedTuple):
    """The integrator's state, with the last point that it accepted."""

    point: FlowPoint
    end: BufferEnd
    #: Rows of (time, monitor, state, velocity).
    record: Any
    arrived: Array
    arrival: Any = np.float64(0)
    step: Any = np.float64(0)
    #: Whether the next step has been cut to end on the section.
    ends_on_section: Any = np.False_
    #: `∫ Re λ dt` across the buffer so far.
    decay: Any = np.float64(0)
    points: Any = np.int64(0)
    buffer_steps: Any = np.int64(0)
    tries: Any = np.int64(0)
    #: That of the last rejected step.
    obstacle: Any = np.int64(Obstacle.NONE)
    running: Any = np.True_

    def is_exhausted(self, capacity: int) -> Array:
        return ~self.arrived & ((self.points >= capacity) | (self.tries >= _TRIES * capacity))


def integrate_one_way(
    model: Model,
    start: Array,
    goal: Goal,
    side: Array,
    record: Array,
    *,
    hyperbolic: Array,
    span: Array,
    max_buffer: Array,
) -> FlowState:
    """Integrate to the goal and through its buffer (`side` +1), or the buffer behind `start` (-1).

    Points go into `record`, outward from row `MAX_BUFFER_STEPS`. Unless `hyperbolic`, it passes
    Hopf points and makes no buffer. `span` is the time to the goal if that is known, else 0.
    """
    direction = side * goal.direction
    capacity = len(record) - 2 * MAX_BUFFER_STEPS

    def advance(state: FlowState) -> FlowState:
        old, is_first = state.point, state.points == 0
        decay_time = old.layer_time / old.damping
        decay_time = jnp.maximum(decay_time, _MIN_DECAY_TIME * (span + state.arrival))

        # The last step to the goal, or of the buffer, is stretched by 5% rather than fall short.
        remaining = jnp.abs(goal.duration) - old.t
        is_last = goal.is_timed & ~state.arrived & ~is_first & (remaining <= 1.05 * state.step)
        step = jnp.where(is_last, remaining, state.step)
        buffer_left = 1.05 * (_DECAY - state.decay) * decay_time
        buffer_left = jnp.minimum(buffer_left, max_buffer + state.arrival - old.t)
        step = jnp.where(state.arrived & ~is_first, jnp.minimum(step, buffer_left), step)

        new, error, obstacle = _try_step(model, old, step, direction, goal, is_first, hyperbolic)
        drift = jnp.log(new.fast_time / old.fast_time) * old.layer_time / step
        nears_fold = state.arrived & (drift > _MAX_DRIFT)
        good = (obstacle == Obstacle.NONE) & (is_first | (error <= 1)) & ~nears_fold
        crosses, fraction = _crossing(goal, old, new, step)
        overshoots = good & crosses & ~state.arrived & ~state.ends_on_section
        accept = good & ~overshoots
        arrives = accept & (state.ends_on_section | is_last)

        # The usual controller. On the way into a fold it also follows the steps' shrinking trend.
        trend = jnp.where(state.points > 1, (new.allowed_step / old.allowed_step).clip(0.5, 1), 1.0)
        factor = jnp.clip(0.85 * trend * error**-0.2, 0.2, jnp.where(good, 5.0, 0.5))
        proposal = step * jnp.where(obstacle == Obstacle.NONE, factor, 0.4)
        proposal = jnp.where(arrives, jnp.maximum(proposal, old.allowed_step), proposal)
        proposal = jnp.where(overshoots, fraction * step, proposal)
        proposal = jnp.where(is_first, new.allowed_step, proposal)

        point = select(accept | is_first, new, old)
        arrived, arrival = state.arrived | arrives, jnp.where(arrives, point.t, state.arrival)
        in_buffer = accept & state.arrived & ~is_first
        decay = state.decay + jnp.where(in_buffer, step / decay_time, 0.0)
        buffer_steps, points = state.buffer_steps + in_buffer, state.points + accept
        can_end = ~in_buffer | (drift <= _MAX_END_DRIFT) | (decay >= _DECAY)

        buffer_goes_on = hyperbolic & (point.sheet.splitting.unstable > 0) & (decay < _DECAY)
        buffer_goes_on &= good | (proposal > _MIN_BUFFER_STEP * old.layer_time)
        buffer_goes_on &= buffer_steps < MAX_BUFFER_STEPS
        buffer_goes_on &= point.t - arrival < 0.99 * max_buffer
        # If the drift at the last point was already too large for an end, no shorter step helps.
        buffer_goes_on &= ~(nears_fold & (state.end.points < state.points))
        flow_goes_on = (points < capacity) & (good | (proposal > _MIN_STEP * old.t))
        flow_goes_on &= point.largest.max() < _MAX_STATE
        running = jnp.where(arrived, buffer_goes_on, flow_goes_on)

        z = point.z + jnp.where(hyperbolic, _first_order_term(point), 0.0)
        position = side * jnp.stack([point.t, point.monitor])
        row = jnp.concatenate([position, z, side * point.sheet.velocity])
        at = MAX_BUFFER_STEPS + side.astype(int) * jnp.maximum(points - 1, 0)
        return FlowState(
            point=point,
            end=select(accept & can_end, BufferEnd.at(point, points), state.end),
            record=jax.lax.dynamic_update_index_in_dim(state.record, row, at, 0),
            arrived=arrived,
            arrival=arrival,
            step=proposal,
            ends_on_section=overshoots,
            decay=decay,
            points=points,
            buffer_steps=buffer_steps,
            tries=state.tries + 1,
            obstacle=jnp.where(good, state.obstacle, obstacle),
            running=running & (points > 0) & (state.tries < _TRIES * capacity),
        )

    first = FlowPoint(start, zeros_like_result(_geometry, model, start, direction), 0 * start)
    state = FlowState(first, BufferEnd.at(first, np.int64(0)), record, arrived=side < 0)
    return jax.lax.while_loop(lambda state: state.running, advance, state)


def _first_order_term(point: FlowPoint) -> Array:
    """`A⁻¹ x'`, from the sheet to the slow manifold, damped where it diverges near a fold. It
    is `-slow_manifold_offset` on the sheet, but needs no Jacobian, since `x'` is at hand."""
    inverse = point.sheet.splitting.inverse
    term = matvec(inverse, point.sheet.velocity[: len(inverse)])
    term /= 1 + 0.4 * point.fast_time / point.allowed_step
    return jnp.pad(jnp.nan_to_num(term), (0, len(point.z) - len(term)))


def _try_step(
    model: Model,
    old: FlowPoint,
    step: Array,
    direction: Array,
    goal: Goal,
    is_first: Array,
    hyperbolic: Array,
) -> tuple[FlowPoint, Array, Array]:
    """One step, its error in units of the tolerance, and its `Obstacle`.

    The first has length zero and only looks at the start, so that the field is compiled once.
    """
    previous = old.sheet.splitting

    def stage(k: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        slopes, _, _, obstacle = state
        weights = jax.lax.dynamic_index_in_dim(jnp.asarray(_TABLEAU), k, keepdims=False)
        z = old.z + step * (weights[:, None] * slopes).sum(axis=0)
        sheet = _geometry(model, z, direction)
        passed_fold = (sheet.splitting.determinant_sign != previous.determinant_sign) & ~is_first
        expected = jnp.where(is_first, jnp.maximum(sheet.splitting.unstable, 0), previous.unstable)
        here = jnp.where(hyperbolic & (sheet.splitting.unstable != expected), Obstacle.HOPF, 0)
        here = jnp.where(passed_fold, Obstacle.FOLD, here)
        here = jnp.where(jnp.isfinite(sheet.velocity).all(), here, Obstacle.NOT_FINITE)
        slopes = jnp.where((np.arange(7) == k)[:, None], sheet.velocity, slopes)
        return slopes, z, sheet, jnp.where(obstacle == Obstacle.NONE, here, obstacle)

    slopes = jnp.broadcast_to(old.sheet.velocity, (7, len(old.z)))
    start = slopes, old.z, old.sheet, np.int64(Obstacle.NONE)
    slopes, z, sheet, obstacle = jax.lax.fori_loop(jnp.where(is_first, 6, 1), 7, stage, start)

    # The error is relative, except in a variable that has fallen far below its largest size.
    size = jnp.maximum(jnp.abs(z), jnp.abs(old.z))
    is_fast = np.arange(len(z)) < model.fast_count
    scale = jnp.maximum(size, 1e-3 * old.largest) + sheet.floor * jnp.where(is_fast, 1.0, step)
    # A section that the flow approaches slowly needs accuracy on the scale of the distance left.
    distance = jnp.maximum(jnp.abs(z - goal.plane.value), jnp.abs(old.z - goal.plane.value))
    scale = jnp.where(goal.plane.normal != 0, jnp.clip(1e3 * distance, 1e-9 * scale, scale), scale)
    defect = jnp.abs(step * (_ERROR[:, None] * slopes).sum(axis=0)) + jnp.abs(sheet.correction)
    error = (defect / (scale + NOISE * size.max() + TINY)).max() / TOLERANCE

    fast_time, layer_time, damping = time_scales(sheet.splitting)
    speed = jnp.where(size > 0, jnp.abs(sheet.velocity) / size, 0.0).max()
    first_step = jnp.maximum(jnp.where(speed > 0, 0.1 / speed, 1e2 * fast_time), fast_time)
    step_ratio = error**0.2 + 1e-3
    new = FlowPoint(
        z=z + jnp.where(obstacle == Obstacle.NONE, sheet.correction, 0.0),
        sheet=sheet,
        largest=jnp.maximum(old.largest, size),
        t=old.t + step,
        fast_time=fast_time,
        least_fast_time=jnp.minimum(old.least_fast_time, fast_time),
        layer_time=jnp.maximum(layer_time, fast_time / _MAX_SPREAD),
        damping=jnp.where(damping > _MIN_DAMPING, jnp.minimum(damping, 1.0), _MIN_DAMPING),
        monitor=jnp.where(is_first, 0.0, old.monitor + step_ratio),
        allowed_step=jnp.where(is_first, first_step, step / step_ratio),
    )
    return new, jnp.where(jnp.isnan(error), jnp.inf, error), obstacle


def _crossing(goal: Goal, old: FlowPoint, new: FlowPoint, step: Array) -> tuple[Array, Array]:
    """Whether a step crosses the section, and roughly how far through the step. Collocation finds
    the exact crossing later, so samples of a cubic are enough, and cheaper than bisection."""
    plane = goal.plane
    ends = jnp.stack([old.z, step * old.sheet.velocity, new.z, step * new.sheet.velocity])
    before, slope_before, after, slope_after = matvec(ends, plane.normal)
    rounding = ON_PLANE * (jnp.abs(before) + jnp.abs(after))
    before, after = before - plane.value, after - plane.value
    offsets = hermite(before, slope_before, after, slope_after, _SAMPLES)
    offsets = jnp.where(old.t == 0, zero_leading(offsets, rounding), offsets)
    # A flow that stays within noise of the section does not cross it.
    crossed = plane.crossed(offsets[:-1], offsets[1:]) & (jnp.abs(offsets).max() > 100 * rounding)
    fractions = _SAMPLES[:-1] + _SAMPLES[1] * offsets[:-1] / (offsets[:-1] - offsets[1:])
    return crossed.any(), jnp.where(crossed, fractions, 1.0).min()
