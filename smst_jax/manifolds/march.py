"""March along the slow flow in one direction: to the goal, and then some way beyond it.

The steps are Dormand-Prince's, each followed by a Newton step back onto the sheet, and every stage
checks that the sheet's stability is unchanged. The result is only a first guess, so the tolerance
is loose. It is not diffrax, whose solvers would double the compile time and hold host callbacks.

Beyond the goal the march makes a *margin*: room in which an error in the boundary condition dies
out before it reaches the user's part. It ends when that is so, or when the sheet ends.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.queries import ON_PLANE, hermite
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import select, zeros_like_result
from smst_jax.manifolds.goal import Goal
from smst_jax.manifolds.sheet import Local, local
from smst_jax.manifolds.spectrum import time_scales
from smst_jax.system import Model

TOLERANCE = 1e-4
MAX_MARGIN_STEPS = 12
#: The slowest fast mode decays by exp(-REACH) over a whole margin, its cap included.
REACH = 34.0
#: The drift is the relative change of the fast time scale within one fast time; it diverges at a
#: fold. A margin may pass through the larger drift, but ends where it was last below the smaller.
_MAX_DRIFT, _CALM_DRIFT = 0.45, 0.12
#: A weak focus is treated as if it were damped this well. Its cap makes up for it.
_MIN_DAMPING = 0.3
#: Modes that are faster than the slowest by more than this get a margin as if they were not. The
#: rounding in a shorter one, divided by its widths, would pass undamped into the slowest mode.
_MAX_SPREAD = 30.0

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


class Obstacle(enum.IntEnum):
    """Why the last refused step was refused."""

    ACCURACY = 0
    NOT_FINITE = 1
    FOLD = 2
    HOPF = 3


class Point(NamedTuple):
    """The last accepted point."""

    t: Array
    z: Array
    local: Local
    slowest: Array
    #: The time scale of the modes that grow in the direction of the march, and their damping.
    growing: Array
    damping: Array
    #: The number of mesh intervals that the way so far deserves, in arbitrary units.
    effort: Array
    #: The step that the tolerance allows here.
    smooth: Array
    peak: Array
    fastest_so_far: Array


class End(NamedTuple):
    """The outer end of a margin."""

    t: Array
    rows: Array
    velocity: Array
    projector: Array
    growing: Array
    smooth: Array

    @classmethod
    def at(cls, point: Point, rows: Array) -> "End":
        projector = point.local.spectrum.projector
        return cls(point.t, rows, point.local.velocity, projector, point.growing, point.smooth)


class March(NamedTuple):
    point: Point
    end: End
    step: Array
    #: Whether the next step is aimed at the goal.
    aiming: Array
    arrived: Array
    arrival: Array
    decay: Array
    margin_steps: Array
    rows: Array
    tries: Array
    obstacle: Array
    going: Array
    #: Rows of (time, effort, state, velocity).
    record: Array


def march(
    model: Model,
    start: Array,
    goal: Goal,
    side: Array,
    record: Array,
    *,
    hyperbolic: Array,
    span: Array,
    room: Array,
) -> March:
    """March from `start` with the run (`side` is +1) or against it (-1: a margin alone).

    Points go into `record`, outward from row `MAX_MARGIN_STEPS`. Unless `hyperbolic`, the march
    passes Hopf points and makes no margin. `span` is the length of the run, if it is known.
    The margin is no longer than `room`.
    """
    direction = side * goal.direction
    capacity = len(record) - 2 * MAX_MARGIN_STEPS

    def advance(state: March) -> March:
        old, is_first = state.point, state.rows == 0
        # Shorter times than this share of the run would be lost to rounding in the mesh.
        decay_time = jnp.maximum(old.growing / old.damping, 1e-10 * (span + state.arrival))
        remaining = jnp.abs(goal.duration) - old.t
        is_last = goal.is_timed & ~state.arrived & ~is_first & (remaining <= 1.05 * state.step)
        step = jnp.where(is_last, remaining, state.step)
        wanted = jnp.minimum(
            1.05 * (REACH - state.decay) * decay_time, room + state.arrival - old.t
        )
        step = jnp.where(state.arrived, jnp.minimum(step, wanted), step)
        step = jnp.where(is_first, 0.0, step)

        new, error, obstacle = _try_step(model, old, step, direction, goal, is_first, hyperbolic)
        drift = jnp.log(new.slowest / old.slowest) * old.growing / step
        good = (obstacle == Obstacle.ACCURACY) & (is_first | (error <= 1))
        good &= ~(state.arrived & (drift > _MAX_DRIFT))
        crosses, fraction = _crossing(goal, old, new, step)
        overshoots = good & crosses & ~state.arrived & ~state.aiming
        accept = good & ~overshoots
        arrives = accept & (state.aiming | is_last)

        # On the way into a fold, the next step must be shorter by as much as this one was.
        trend = jnp.where(state.rows > 1, jnp.clip(new.smooth / old.smooth, 0.5, 1.0), 1.0)
        factor = jnp.clip(0.85 * trend * error**-0.2, 0.2, jnp.where(good, 5.0, 0.5))
        proposal = step * jnp.where(obstacle == Obstacle.ACCURACY, factor, 0.4)
        proposal = jnp.where(arrives, jnp.maximum(proposal, old.smooth), proposal)
        proposal = jnp.where(overshoots, fraction * step, proposal)
        proposal = jnp.where(is_first, new.smooth, proposal)

        point = select(accept | is_first, new, old)
        arrived = state.arrived | arrives
        in_margin = accept & state.arrived & ~is_first
        decay = state.decay + jnp.where(in_margin, step / decay_time, 0.0)
        margin_steps, rows = state.margin_steps + in_margin, state.rows + accept
        margin_goes_on = hyperbolic & (point.local.spectrum.unstable > 0) & (decay < REACH)
        margin_goes_on &= (margin_steps < MAX_MARGIN_STEPS) & (
            good | (proposal > 0.3 * old.growing)
        )
        # Too much drift, after a step that was already past calm, is a fold: look no further.
        margin_goes_on &= ~(state.arrived & (drift > _MAX_DRIFT) & (state.end.rows < state.rows))
        margin_goes_on &= point.t - jnp.where(arrives, point.t, state.arrival) < 0.99 * room
        run_goes_on = (rows < capacity) & (good | (proposal > 1e-11 * old.t))
        run_goes_on &= point.peak.max() < 1e100
        going = jnp.where(arrived, margin_goes_on, run_goes_on)

        can_end = ~in_margin | (drift <= _CALM_DRIFT) | (decay >= REACH)
        near_manifold = point.z + jnp.where(hyperbolic, _lag(point), 0.0)
        row = jnp.concatenate(
            [side * jnp.stack([point.t, point.effort]), near_manifold, side * point.local.velocity]
        )
        at = MAX_MARGIN_STEPS + side.astype(int) * jnp.maximum(rows - 1, 0)
        return March(
            point=point,
            end=select(accept & can_end, End.at(point, rows), state.end),
            step=proposal,
            aiming=overshoots,
            arrived=arrived,
            arrival=jnp.where(arrives, point.t, state.arrival),
            decay=decay,
            margin_steps=margin_steps,
            rows=rows,
            tries=state.tries + 1,
            obstacle=jnp.where(good, state.obstacle, obstacle),
            going=going & (rows > 0) & (state.tries < 3 * capacity),
            record=jax.lax.dynamic_update_index_in_dim(state.record, row, at, 0),
        )

    zero, count, no = jnp.zeros(()), jnp.zeros((), int), jnp.zeros((), bool)
    blank = zeros_like_result(_local, model, start, direction)
    first = Point(zero, start, blank, zero, zero, zero + 1, zero, zero, 0 * start, zero + jnp.inf)
    state = March(
        first,
        End.at(first, count),
        zero,
        no,
        side < 0,
        zero,
        zero,
        count,
        count,
        count,
        count,
        ~no,
        record,
    )
    return jax.lax.while_loop(lambda state: state.going, advance, state)


_local = jax.jit(local)


def _lag(point: Point) -> Array:
    """The slow manifold's offset from the sheet, to first order in eps. It saves Newton steps.
    It is faded out where it diverges, near a fold."""
    inverse = point.local.spectrum.inverse
    lag = (inverse * point.local.velocity[: len(inverse)]).sum(axis=1)
    lag /= 1 + 0.4 * point.slowest / point.smooth
    return jnp.pad(jnp.nan_to_num(lag), (0, len(point.z) - len(lag)))


def _try_step(
    model: Model,
    old: Point,
    step: Array,
    direction: Array,
    goal: Goal,
    is_first: Array,
    hyperbolic: Array,
) -> tuple[Point, Array, Array]:
    """One step, its error in units of the tolerance, and what it ran into.

    The first has length zero and only looks at the start, so that the field is compiled once.
    """
    known = old.local.spectrum

    def stage(
        k: Array, state: tuple[Array, Array, Local, Array]
    ) -> tuple[Array, Array, Local, Array]:
        slopes, _, _, obstacle = state
        weights = jax.lax.dynamic_index_in_dim(jnp.asarray(_TABLEAU), k, keepdims=False)
        z = old.z + step * (weights[:, None] * slopes).sum(axis=0)
        here = _local(model, z, direction)
        turned = (here.spectrum.determinant_sign != known.determinant_sign) & ~is_first
        expected = jnp.where(is_first, jnp.maximum(here.spectrum.unstable, 0), known.unstable)
        met = jnp.where(hyperbolic & (here.spectrum.unstable != expected), Obstacle.HOPF, 0)
        met = jnp.where(turned, Obstacle.FOLD, met)
        met = jnp.where(jnp.isfinite(here.velocity).all(), met, Obstacle.NOT_FINITE)
        slopes = jnp.where((np.arange(7) == k)[:, None], here.velocity, slopes)
        return slopes, z, here, jnp.where(obstacle == 0, met, obstacle)

    start = (
        jnp.broadcast_to(old.local.velocity, (7, len(old.z))),
        old.z,
        old.local,
        jnp.zeros((), int),
    )
    slopes, z, here, obstacle = jax.lax.fori_loop(jnp.where(is_first, 6, 1), 7, stage, start)

    size = jnp.maximum(jnp.abs(z), jnp.abs(old.z))
    is_fast = np.arange(len(z)) < model.fast_count
    scale = jnp.maximum(size, 1e-3 * old.peak) + here.floor * jnp.where(is_fast, 1.0, step)
    # A section that the flow creeps up to needs accuracy on the scale of the distance left.
    distance = jnp.maximum(jnp.abs(z - goal.plane.value), jnp.abs(old.z - goal.plane.value))
    scale = jnp.where(goal.plane.normal != 0, jnp.clip(1e3 * distance, 1e-9 * scale, scale), scale)
    defect = jnp.abs(step * (_ERROR[:, None] * slopes).sum(axis=0)) + jnp.abs(here.correction)
    error = (defect / (scale + 1e-14 * size.max() + 1e-300)).max() / TOLERANCE

    slowest, growing, damping = time_scales(here.spectrum)
    pace = jnp.where(size > 0, jnp.abs(here.velocity) / size, 0.0).max()
    first_step = jnp.maximum(jnp.where(pace > 0, 0.1 / pace, 1e2 * slowest), slowest)
    effort = error**0.2 + 1e-3
    new = Point(
        t=old.t + step,
        z=z + jnp.where(obstacle == 0, here.correction, 0.0),
        local=here,
        slowest=slowest,
        growing=jnp.maximum(growing, slowest / _MAX_SPREAD),
        damping=jnp.where(damping > _MIN_DAMPING, jnp.minimum(damping, 1.0), _MIN_DAMPING),
        effort=jnp.where(is_first, 0.0, old.effort + effort),
        smooth=jnp.where(is_first, first_step, step / effort),
        peak=jnp.maximum(old.peak, size),
        fastest_so_far=jnp.minimum(old.fastest_so_far, slowest),
    )
    return new, jnp.where(jnp.isnan(error), jnp.inf, error), obstacle


def _crossing(goal: Goal, old: Point, new: Point, step: Array) -> tuple[Array, Array]:
    """Whether a step crosses the section, and how far through the step."""
    plane = goal.plane
    ends = jnp.stack([old.z, step * old.local.velocity, new.z, step * new.local.velocity])
    before, slope_before, after, slope_after = (ends * plane.normal).sum(axis=1)
    rounding = ON_PLANE * (jnp.abs(before) + jnp.abs(after))
    before, after = before - plane.value, after - plane.value
    before = jnp.where((old.t == 0) & (jnp.abs(before) <= rounding), 0.0, before)
    offsets = hermite(before, slope_before, after, slope_after, _SAMPLES)
    crossed = plane.crossed(offsets[:-1], offsets[1:]) & (jnp.abs(offsets).max() > 100 * rounding)
    fractions = _SAMPLES[:-1] + _SAMPLES[1] * offsets[:-1] / (offsets[:-1] - offsets[1:])
    return crossed.any(), jnp.where(crossed, fractions, 1.0).min()
