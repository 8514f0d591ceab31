"""The state of a run between steps, and the rules that accept a step or end the run."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.queries import ON_PLANE
from smst_jax.collocation.scaling import own_rates
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import select
from smst_jax.manifolds.flow import radau
from smst_jax.manifolds.flow.events import crossings
from smst_jax.manifolds.goal import Goal
from smst_jax.manifolds.spectrum import unstable_radius
from smst_jax.system import Model, Plane

#: A step may span this many time scales of a growing mode. An L-stable method would damp it in a
#: longer one, and stay on a repelling manifold that every true trajectory leaves.
_GROWING_SPAN = 2.5
MIN_TOL = 1e-14
#: A step that misses `tol` by this factor may hold a jump or a kink of the field. There the error
#: is up to `_ROUGH_MARGIN` times its estimate, so that stretch is held to a tighter tolerance.
_SURPRISE, _ROUGH_MARGIN = 100.0, 30.0
#: A mode grows if it gains this much in a step.
_NEUTRAL = 1e-3
#: A crossing this late in a step has the accuracy of the step's end.
_LATE = 0.999
_FOREVER, _INFINITE = 1e60, 1e100
#: The field is sampled at least this often in a run, so twice in a pulse 1e-4 as long as the run.
SAMPLES = 20_000
#: Breaks are padded to this many times a power of itself, so that few sizes are compiled.
BREAKS = 16


class Status(enum.IntEnum):
    GOING = 0
    ARRIVED = 1
    #: The step has shrunk to the rounding of the time.
    STALLED = 2
    UNBOUNDED = 3
    AT_REST = 4
    #: A variable that was too small to follow has grown back.
    LOST = 5
    REFUSED = 6
    SPENT = 7
    #: It has stalled because the Jacobian is not finite where the field is.
    NO_JACOBIAN = 8


class Task(NamedTuple):
    model: Model
    goal: Goal
    tol: Array
    #: A plane whose crossings are counted on the way, or None.
    counted: Plane | None = None
    #: The most steps. It is data, so that another limit needs no new compilation.
    budget: Any = np.int64(2**62)
    #: Ascending times of travel at which a step must end. The last is infinite.
    breaks: Any = np.full(BREAKS, np.inf)
    max_step: Any = np.float64(np.inf)
    #: Samples of the field in the time run so far, or in `least_time` if that is longer.
    samples: Any = np.float64(SAMPLES)
    least_time: Any = np.float64(0)


class Progress(NamedTuple):
    """A run after its last accepted step. Time is that of travel: it grows in a backward run."""

    t: Array
    #: The last step's states at its nodes, and its length.
    values: Array
    length: Array
    proposal: Array
    status: Array
    steps: Array
    #: The largest scaled error of a step.
    error: Array
    low: Array
    high: Array
    #: Offsets this small from (goal, counted) are no crossing. Zero once the run has left them.
    rounding: Array
    crossings: Array
    regrowth: Array
    #: What rounding took from `z`. Summed with compensation, a clock keeps time over many steps.
    remainder: Array
    #: Up to this time the field may have a jump or a kink.
    rough_until: Array

    @property
    def z(self) -> Array:
        return self.values[..., -1, :]

    @property
    def peak(self) -> Array:
        return jnp.maximum(-self.low, self.high)


Method = Callable[[Task, Progress, Array], tuple[radau.Step, Array]]


def begin(task: Task, start: Array, wanted: Array) -> Progress:
    rates, jacobian = task.model.field_and_jacobian(start)
    pace = jnp.append(own_rates(jacobian), jnp.abs(rates).max() / jnp.abs(start).max())
    pace = jnp.where(jnp.isfinite(pace), pace, 0.0).max()
    length = jnp.where(pace > 0, 0.05 / pace, 1e-6)
    values = start + task.goal.direction * length * (radau.NODES[:, None] - 1) * rates
    values = jnp.where(jnp.isfinite(values), values, start)

    levels = jnp.stack([task.goal.plane.value, (task.counted or task.goal.plane).value])
    rounding = ON_PLANE * jnp.where(levels == 0, jnp.abs(start).max(), jnp.abs(levels))
    is_valid = wanted & jnp.isfinite(rates).all() & ~task.model.invalid().failed
    is_valid &= (jnp.abs(task.goal.duration) > 0) & jnp.isfinite(levels).all()
    status = jnp.where(is_valid, Status.GOING, Status.REFUSED).astype(int)
    zero, none = jnp.zeros(()), jnp.zeros((), int)
    return Progress(
        *(zero, values, length, length, status, none, zero, start, start, rounding, none),
        regrowth=jnp.zeros_like(start),
        remainder=jnp.zeros_like(start),
        rough_until=zero,
    )


def implicit_step(task: Task, old: Progress, h: Array) -> tuple[radau.Step, Array]:
    """A Radau step, and its length over the longest that the growing modes allow."""
    ratio = h / old.length
    guess = jnp.where(ratio < 8, radau.extrapolate(old.values, ratio), 0.0)
    samples = task.samples * h / jnp.maximum(old.t + h, task.least_time)
    step = radau.step(
        *(task.model, old.z, task.goal.direction * h, guess, old.peak, task.tol),
        samples=samples * (old.status == Status.GOING),
        age=old.t / h,
    )
    return step, unstable_radius(step.jacobian, _NEUTRAL) / _GROWING_SPAN


def _next_time(task: Task, old: Progress) -> tuple[Array, Array]:
    """Where the next step ends, and whether a break or the goal has cut it short."""
    method = "compare_all" if len(task.breaks) <= BREAKS else "scan_unrolled"
    stop = jnp.asarray(task.breaks)[jnp.searchsorted(task.breaks, old.t, "right", method=method)]
    stop = jnp.minimum(stop, jnp.where(task.goal.is_timed, jnp.abs(task.goal.duration), 1e300))
    t = old.t + jnp.minimum(old.proposal, task.max_step)
    # Rounding must leave no sliver before a stop, unless the step itself is as short.
    is_cut = t + jnp.minimum(1e-14 * stop, 0.01 * old.proposal) >= stop
    return jnp.where(is_cut, stop, t), is_cut


@functools.partial(jax.jit, static_argnums=0)
def attempt(method: Method, task: Task, old: Progress) -> Progress:
    """Try the proposed step. If it is rejected, only the proposal changes."""
    model, goal, tol, counted, budget = task[:5]
    t_next, is_cut = _next_time(task, old)
    h = t_next - old.t
    allowed = jnp.where(old.t < old.rough_until, jnp.maximum(tol / _ROUGH_MARGIN, MIN_TOL), tol)
    step, span = method(task._replace(tol=allowed), old, h)
    changes = step.changes + (radau.NODES[:, None] > 0) * old.remainder
    whole = old.z + changes
    good = (step.error <= allowed) & (span <= 1)
    factor = 0.85 * jnp.minimum((allowed / step.error) ** (1 / 8), 1 / span)
    factor = jnp.where(jnp.isfinite(step.error), jnp.clip(factor, 0.1, 3.0), 0.4)

    found = crossings(goal.plane, whole, old.rounding[0])
    fraction = found.first()
    values = old.z + radau.apply(radau.weights(fraction * radau.NODES), changes)
    values = jnp.where(
        (np.arange(len(values)) == radau.STAGES)[:, None] & (goal.plane.normal != 0),
        goal.plane.value,
        values,
    )
    # Noise may carry a run across a plane that it only creeps up to.
    motion = (jnp.abs(changes[-1]) / step.scale).max()
    creeps = (motion < 10 * tol) & (h > 1e-3 * old.t) & (old.t > 0)
    creeps |= (goal.plane.normal * model.field(values[-1]) == 0).all() & (
        jnp.abs(goal.plane.offset(old.z)) < 1e3 * tol * (goal.plane.normal * step.scale).sum()
    )
    crosses = good & (found.number > 0) & ~creeps
    overshoots = crosses & (fraction < _LATE) & (fraction * h > 1e-11 * old.t)
    values = jnp.where(crosses, values, whole)
    t = jnp.where(crosses, old.t + fraction * h, t_next)

    number, still_on = jnp.zeros((), int), found.still_on
    if counted is not None:
        tally = crossings(counted, values, old.rounding[1])
        number, still_on = tally.number, tally.still_on
    regrowth = jnp.where(step.lost, old.regrowth + jnp.maximum(jnp.diag(step.jacobian), 0), 0.0)
    endings = [
        (regrowth.max() > 30, Status.LOST),
        (crosses | (goal.is_timed & (t >= jnp.abs(goal.duration))), Status.ARRIVED),
        (jnp.abs(values).max() > _INFINITE, Status.UNBOUNDED),
        (~goal.is_timed & (t > _FOREVER), Status.AT_REST),
        (old.steps + 1 >= budget, Status.SPENT),
    ]
    status = jnp.asarray(Status.GOING, int)
    for happened, ending in reversed(endings):
        status = jnp.where(happened, ending, status)

    proposal = h * jnp.where(overshoots, fraction * (1 + (1 - _LATE) / 3), factor)
    is_accepted = good & ~overshoots
    proposal = jnp.where(is_cut & is_accepted, jnp.maximum(proposal, old.proposal), proposal)
    new = Progress(
        *(t, values, h, proposal, status, old.steps + 1, jnp.maximum(old.error, step.error)),
        low=jnp.minimum(old.low, values.min(axis=0)),
        high=jnp.maximum(old.high, values.max(axis=0)),
        rounding=old.rounding * jnp.stack([found.still_on, still_on]),
        crossings=old.crossings + number,
        regrowth=regrowth,
        remainder=changes[-1] - (whole[-1] - old.z),
        rough_until=old.rough_until,
    )
    stalls = (~good & (h < 2e-15 * old.t + 1e-200)) | ~(h > 0)
    stalled = jnp.where(step.lacks_jacobian, Status.NO_JACOBIAN, Status.STALLED)
    is_going = old.status == Status.GOING
    is_rough = jnp.isfinite(step.error) & (step.error > _SURPRISE * tol)
    kept = old._replace(
        rough_until=jnp.maximum(old.rough_until, is_rough * t_next),
        proposal=jnp.where(is_going, proposal, old.proposal),
        status=jnp.where(is_going & stalls, stalled, old.status),
    )
    return select(is_accepted & is_going & ~stalls, new, kept)
