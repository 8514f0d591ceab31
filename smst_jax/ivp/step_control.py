"""The state of a run between steps, and the rules that accept a step or end the run.

Both methods share the elementary controller, `h ← h · safety · (tol / error)^(1/8)` (Hairer,
Nørsett and Wanner, *Solving Ordinary Differential Equations I*).
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.core.pytree import select
from smst_jax.core.sharing import shared_jit
from smst_jax.ivp import radau
from smst_jax.ivp.goal import Goal
from smst_jax.ivp.radau import NODES, Step
from smst_jax.numerics.crossings import HALVINGS, ON_PLANE, bisect, monotone_pieces, zero_leading
from smst_jax.numerics.dense import matmul
from smst_jax.numerics.polynomials import Polynomial, interpolation
from smst_jax.numerics.scales import NOISE, TINY, own_rates
from smst_jax.system import Model, Plane
from smst_jax.system.piecewise import SIMULTANEOUS

MIN_TOL = NOISE
#: The first step, in the shortest time scale at the start; and its length if there is none.
_FIRST_FRACTION, _FIRST_STEP = 0.05, 1e-6
#: The controller's safety factor, its limits, and the factor after a step that failed.
_SAFETY, _LEAST_FACTOR, _GREATEST_FACTOR, _AFTER_FAILURE = 0.85, 0.1, 3.0, 0.4
#: For a step this many times as long as the last, a constant is a better guess than extrapolation.
_MAX_EXTRAPOLATION = 8
#: A step may span this many time scales of a growing mode. An L-stable method would damp it in a
#: longer one, and stay on a repelling manifold that every true trajectory leaves.
_MAX_GROWTH = 2.5
#: A step that misses `tol` by the first factor may hold a jump or a kink of the field. There the
#: error is up to the second factor times its estimate, so that stretch gets a tighter tolerance.
_ROUGH_MISS, _ROUGH_FACTOR = 100.0, 30.0
#: A step to a crossing is repeated, unless that is so late in it as to have the end's accuracy, or
#: the new step would be below `_EARLY` times the time so far, where that time's rounding shows.
_LATE, _EARLY = 0.999, 1e-11
#: A run has settled if a step of this fraction of the time so far moves it by only so many `tol`.
_LONG, _SETTLED = 1e-3, 10
#: A run within this many `tol` of an invariant plane may be carried across it by its own error.
_BESIDE = 1e3
#: A step is too short to advance t if it is below this fraction of t, or near underflow at t = 0.
_LEAST_FRACTION, _LEAST_STEP = 2e-15, 1e-200
#: A time and a state that no model means, in any units.
_FOREVER, _INFINITE = 1e60, 1e100
#: A variable that is too small to follow may grow by this many powers of e before that is an error.
_MAX_REGROWTH = 30
#: Breaks are padded to a power of this, so that few sizes are compiled.
BREAKS = 16
#: A step is taken to turn at most once between two of these points.
_GRID = np.linspace(0.0, 1.0, 9)


class Status(enum.IntEnum):
    GOING = 0
    ARRIVED = 1
    #: The step has shrunk to the rounding of the time.
    STALLED = 2
    UNBOUNDED = 3
    #: The time has grown past all bounds, at an equilibrium or in a steady drift.
    ENDLESS = 4
    #: A variable that was too small to follow has grown back.
    REGROWN = 5
    REFUSED = 6
    TOO_MANY_STEPS = 7
    #: It has stalled because the Jacobian is not finite where the field is.
    NO_JACOBIAN = 8


class InitialValueProblem(NamedTuple):
    model: Model
    goal: Goal
    tol: Array
    #: A plane whose crossings are counted on the way, or None.
    counted: Plane | None = None
    #: It is data, so that another limit needs no new compilation.
    max_steps: Any = np.int64(2**62)
    #: Ascending times of travel at which a step must end. The last is infinite.
    breaks: Any = np.full(BREAKS, np.inf)
    max_step: Any = np.float64(np.inf)
    #: Samples of the field in the time run so far, or in `least_time` if that is longer. By
    #: default two fall in a pulse 1e-4 as long as the run.
    samples: Any = np.float64(20_000)
    least_time: Any = np.float64(0)
    #: The time at the start, for results and messages. A field's own is `model.time`.
    t0: Any = np.float64(0)


class RunState(NamedTuple):
    """A run after its last accepted step. Time is that of travel: it grows in a backward run."""

    #: The last step's states at its nodes, its length, and the length to try next.
    values: Array
    length: Array
    proposal: Array
    status: Array
    #: Each variable's range so far.
    low: Array
    high: Array
    #: Offsets this small from (goal, counted) are no crossing. Zero once the run has left them.
    rounding: Array
    #: The logarithm of each variable's growth while it is too small to follow.
    regrowth: Array
    #: What rounding took from `z`. Summed with compensation, a clock keeps time over many steps.
    remainder: Array
    t: Any = np.float64(0)
    steps: Any = np.int64(0)
    crossings: Any = np.int64(0)
    #: The largest scaled error of a step.
    error: Any = np.float64(0)
    #: Up to this time the field may have a jump or a kink.
    rough_until: Any = np.float64(0)

    @property
    def z(self) -> Array:
        return self.values[..., -1, :]

    @property
    def peak(self) -> Array:
        return jnp.maximum(-self.low, self.high)

    @property
    def arrived(self) -> Array:
        return self.status == Status.ARRIVED


Method = Callable[[InitialValueProblem, RunState, Array], Step]


@shared_jit
def begin(ivp: InitialValueProblem, start: Array) -> RunState:
    """The state at the start. Its last step is the tangent there, which gives the first guess."""
    rates, jacobian = ivp.model.field_and_jacobian(start)
    speeds = jnp.append(own_rates(jacobian), jnp.abs(rates).max() / jnp.abs(start).max())
    fastest = jnp.where(jnp.isfinite(speeds), speeds, 0.0).max()
    h = jnp.where(fastest > 0, _FIRST_FRACTION / fastest, _FIRST_STEP)
    values = start + ivp.goal.direction * h * (NODES[:, None] - 1) * rates
    values = jnp.where(jnp.isfinite(values), values, start)

    levels = jnp.stack([ivp.goal.plane.value, (ivp.counted or ivp.goal.plane).value])
    rounding = ON_PLANE * jnp.where(levels == 0, jnp.abs(start).max(), jnp.abs(levels))
    is_valid = jnp.isfinite(rates).all() & ~ivp.model.invalid().failed
    is_valid &= (jnp.abs(ivp.goal.duration) > 0) & jnp.isfinite(levels).all()
    status, zeros = jnp.where(is_valid, Status.GOING, Status.REFUSED), jnp.zeros_like(start)
    return RunState(values, h, h, status.astype(int), start, start, rounding, zeros, zeros)


def implicit_step(ivp: InitialValueProblem, old: RunState, h: Array) -> Step:
    ratio, signed = h / old.length, ivp.goal.direction * h
    guess = jnp.where(ratio < _MAX_EXTRAPOLATION, radau.extrapolate(old.values, ratio), 0.0)
    count = (old.status == Status.GOING) * ivp.samples * h / jnp.maximum(old.t + h, ivp.least_time)
    return radau.step(ivp.model, old.z, signed, guess, old.peak, ivp.tol, count, old.t)


def _next_time(ivp: InitialValueProblem, old: RunState) -> tuple[Array, Array]:
    """Where the next step ends, and whether a break, a switch or the goal has cut it short."""
    method = "compare_all" if len(ivp.breaks) <= BREAKS else "scan_unrolled"
    stop = jnp.asarray(ivp.breaks)[jnp.searchsorted(ivp.breaks, old.t, "right", method=method)]
    stop = jnp.minimum(stop, jnp.where(ivp.goal.is_timed, jnp.abs(ivp.goal.duration), 1 / TINY))
    t = old.t + jnp.minimum(old.proposal, ivp.max_step)
    if ivp.model.time is not None:
        model: Any = ivp.model
        span = old.t, jnp.where(old.status == Status.GOING, jnp.minimum(t * (1 + NOISE), stop), 0)
        switch = model.rates.next_switch(model.params, model.time, ivp.goal.direction, span)
        # A switch within rounding of a stop would leave a sliver.
        stop = jnp.where(switch < stop * (1 - SIMULTANEOUS), switch, stop)
    # A step is stretched by up to 1%, so that rounding leaves no sliver before a stop.
    is_cut = t + jnp.minimum(NOISE * stop, 0.01 * old.proposal) >= stop
    return jnp.where(is_cut, stop, t), is_cut


def _find_crossings(plane: Plane, values: Array, rounding: Array) -> tuple[Array, Array, Array]:
    """How often a step's polynomial crosses, the fraction of the step at which it first does (or
    1), and whether it stays on the plane. It is on it until its offset first exceeds `rounding`."""
    offsets = plane.offset(values)
    polynomial = Polynomial.through(NODES, offsets)
    points, samples = monotone_pieces(polynomial, offsets[-1], _GRID)
    samples = zero_leading(samples, rounding)
    crossed = plane.crossed(samples[:-1], samples[1:])
    low, high = jnp.where(crossed, jnp.stack([points[:-1], points[1:]]), 1.0).min(axis=1)
    sign, halvings = jnp.sign(samples[jnp.argmax(crossed)]), HALVINGS * crossed.any()
    return crossed.sum(), bisect(polynomial, low, high, sign, halvings), ~samples.any()


def _is_noise(ivp: InitialValueProblem, old: RunState, h: Array, step: Step, z: Array) -> Array:
    """Whether only the integration's error carries a run across its section at `z`."""
    plane, motion = ivp.goal.plane, jnp.abs((step.changes[-1] + old.remainder) / step.scale).max()
    has_settled = (motion < _SETTLED * ivp.tol) & (h > _LONG * old.t) & (old.t > 0)
    is_near = jnp.abs(plane.offset(old.z)) < _BESIDE * ivp.tol * (plane.normal * step.scale).sum()
    rates = ivp.model.field(z, ivp.goal.direction * (old.t + h / 2))
    return has_settled | (is_near & (plane.normal * rates == 0).all())


@jax.jit(static_argnums=0)
def try_step(method: Method, ivp: InitialValueProblem, old: RunState) -> RunState:
    """Try the proposed step. If it is rejected, the run stays where it is, with a new proposal."""
    goal, tol = ivp.goal, ivp.tol
    t_next, is_cut = _next_time(ivp, old)
    h = t_next - old.t
    allowed = jnp.where(old.t < old.rough_until, jnp.maximum(tol / _ROUGH_FACTOR, MIN_TOL), tol)
    step = method(ivp._replace(tol=allowed), old, h)
    changes = step.changes + (NODES[:, None] > 0) * old.remainder
    whole = old.z + changes
    is_accurate = (step.error <= allowed) & (step.growth <= _MAX_GROWTH)
    factor = _SAFETY * jnp.minimum((allowed / step.error) ** (1 / 8), _MAX_GROWTH / step.growth)
    factor = jnp.clip(factor, _LEAST_FACTOR, _GREATEST_FACTOR)
    factor = jnp.where(jnp.isfinite(step.error), factor, _AFTER_FAILURE)

    number, fraction, stays_on_goal = _find_crossings(goal.plane, whole, old.rounding[0])
    part = old.z + matmul(interpolation(NODES, fraction * NODES), changes)
    part = jnp.where((NODES[:, None] == 1) & (goal.plane.normal != 0), goal.plane.value, part)
    crosses = is_accurate & (number > 0) & ~_is_noise(ivp, old, h, step, part[-1])
    overshoots = crosses & (fraction < _LATE) & (fraction * h > _EARLY * old.t)
    t, values = select(crosses, (old.t + fraction * h, part), (t_next, whole))
    counted, stays_on_counted = jnp.zeros((), int), stays_on_goal
    if ivp.counted is not None:
        counted, _, stays_on_counted = _find_crossings(ivp.counted, values, old.rounding[1])

    regrowth = jnp.where(step.lost, old.regrowth + jnp.maximum(jnp.diag(step.jacobian), 0), 0.0)
    endings = {
        Status.REGROWN: regrowth.max() > _MAX_REGROWTH,
        Status.ARRIVED: crosses | (goal.is_timed & (t >= jnp.abs(goal.duration))),
        Status.UNBOUNDED: jnp.abs(values).max() > _INFINITE,
        Status.ENDLESS: ~goal.is_timed & (t > _FOREVER),
        Status.TOO_MANY_STEPS: old.steps + 1 >= ivp.max_steps,
    }
    status = old.status
    for ending, happened in reversed(endings.items()):
        status = jnp.where(happened, ending, status)

    # The repeated step ends just past the crossing.
    proposal = h * jnp.where(overshoots, fraction * (1 + (1 - _LATE) / 3), factor)
    is_accepted = is_accurate & ~overshoots
    accepted = old._replace(
        t=t,
        values=values,
        length=h,
        proposal=jnp.where(is_cut, jnp.maximum(proposal, old.proposal), proposal),
        status=status,
        steps=old.steps + 1,
        error=jnp.maximum(old.error, step.error),
        low=jnp.minimum(old.low, values.min(axis=0)),
        high=jnp.maximum(old.high, values.max(axis=0)),
        rounding=old.rounding * jnp.stack([stays_on_goal, stays_on_counted]),
        crossings=old.crossings + counted,
        regrowth=regrowth,
        remainder=changes[-1] - (whole[-1] - old.z),
    )
    stalls = (~is_accurate & (h < _LEAST_FRACTION * old.t + _LEAST_STEP)) | ~(h > 0)
    stalled = jnp.where(step.lacks_jacobian, Status.NO_JACOBIAN, Status.STALLED)
    # Under `vmap` a run that has ended is still stepped, until all have.
    is_going = old.status == Status.GOING
    is_rough = jnp.isfinite(step.error) & (step.error > _ROUGH_MISS * tol)
    rejected = old._replace(
        rough_until=jnp.maximum(old.rough_until, is_rough * t_next),
        proposal=jnp.where(is_going, proposal, old.proposal),
        status=jnp.where(is_going & stalls, stalled, old.status),
    )
    return select(is_accepted & is_going & ~stalls, accepted, rejected)
