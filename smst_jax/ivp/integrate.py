"""Initial value problems, stiff or not."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.curve import Curve
from smst_jax.collocation.trajectory import Trajectory, assemble
from smst_jax.core.compiling import rounded_up
from smst_jax.core.failure import Reason, mask_with_nan
from smst_jax.core.inputs import (
    Array,
    ArrayLike,
    as_count,
    as_floats,
    as_positive,
    as_scalar,
    check_flags,
)
from smst_jax.core.pytree import is_staged, library_for, stack, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.ivp.goal import Goal
from smst_jax.ivp.radau import NODES
from smst_jax.ivp.run import DEFAULT_TOL, Steps, as_tolerance, diagnose, resume
from smst_jax.ivp.sensitivity import attach
from smst_jax.ivp.step_control import BREAKS, InitialValueProblem, RunState, Status, begin
from smst_jax.numerics.dense import matmul
from smst_jax.numerics.polynomials import interpolation, lobatto_nodes
from smst_jax.numerics.scales import or_one
from smst_jax.system import Model, Section, System, as_state

STEP_LIMIT = 1_048_576
MAX_VARIABLES = 200
MAX_BATCH_STATES = 20_000_000
#: Defaults of `max_steps`: for a time, which is sure to end; to a section, before which a run may
#: circle for ever; and for each of many runs.
_TIMED_STEPS, _SECTION_STEPS, BATCH_STEPS = 262_144, 65_536, 8192
#: The steps, rejected ones included, that one compiled call tries by default.
_ATTEMPTS = 2048
#: A result has one of a few sizes, so that its queries are compiled only a few times.
_SMALLEST, _GROWTH = 256, 4


def integrate(
    system: System,
    params: Mapping[str, Any],
    start: ArrayLike,
    *,
    until: Section | None = None,
    duration: ArrayLike = None,
    t0: ArrayLike = 0.0,
    backward: bool = False,
    breaks: ArrayLike = (),
    max_step: ArrayLike = None,
    tol: float = DEFAULT_TOL,
    max_steps: int | None = None,
    throw: bool = True,
) -> Trajectory:
    """The trajectory from `start`, to a section or for a time. The problem may be stiff.

    It is differentiable in `params`, `start`, the section's value and the times. Its `error` is
    the largest error made within one step, between mesh points too. That is not the global error:
    an unstable flow amplifies it, by as much as `expansion` shows.

    The field may depend on `t`. Steps end on each switch of a stimulus (`where`, `heaviside`,
    `mod` and the like, in `t`), however short the pulse. Any other pulse, such as a Gaussian, is
    seen if it lasts more than 1e-4 of the run. For a shorter one, give `breaks` or `max_step`.

    Args:
        system: The system.
        params: Its parameters.
        start: A state, or a mapping by name.
        until: The section on which the trajectory ends. A start on it is no crossing.
        duration: In place of `until`, the time for which it runs; backward if negative.
        t0: The time at the start.
        backward: Run to `until` in backward time. The section's direction is that of travel, as
            in `Trajectory.crossing`.
        breaks: Times at which a step must end, such as the middle of each short pulse. Those
            outside the run are ignored.
        max_step: The longest step.
        tol: The bound on each step's error, relative to each variable's size in that step.
        max_steps: The most steps: by default 65,536 to a section and 262,144 for a time. Under
            `jit` and `vmap` it is 2,048, counts rejected steps too, and sets the mesh size.
        throw: If false, a failure returns the run so far instead of raising `SolveError`.
    """
    check_flags(backward=backward, throw=throw)
    t0 = as_scalar(t0, "t0")
    model = Model.of(system, params, time=t0)
    start, goal = as_state(start, model.names, "start"), Goal.of(until, duration, model.names)
    if backward and until is None:
        raise ValueError("backward goes with until. To run back for a time, negate duration.")
    goal = Goal(goal.plane, -goal.duration) if backward else goal
    ivp = InitialValueProblem(model, goal, as_tolerance(tol), t0=t0)
    ivp = ivp._replace(breaks=_as_breaks(breaks, t0, goal))
    if until is None:
        ivp = ivp._replace(least_time=abs(stop_gradient(goal.duration)))
    if max_step is not None:
        ivp = ivp._replace(max_step=stop_gradient(as_positive(max_step, "max_step")))
    return flow(ivp, start, max_steps=max_steps, throw=throw)


def _as_breaks(breaks: ArrayLike, t0: Array, goal: Goal) -> Array:
    """As ascending times of travel, padded with infinities."""
    if operator.length_hint(breaks) > STEP_LIMIT:
        raise ValueError(
            f"breaks has {len(breaks)} times, past the limit of {STEP_LIMIT} steps. Run in parts."
        )
    times, duration = stop_gradient((as_floats(breaks, "breaks") - t0, goal.duration))
    if times.ndim > 1:
        raise ValueError(f"breaks must be a list of times, but has shape {times.shape}.")
    library = library_for(times, duration)
    filler = np.full(rounded_up(times.size + 1, BREAKS, BREAKS) - times.size, np.inf)
    return library.sort(library.append(library.sign(duration) * times, filler))


def as_max_steps(max_steps: int | None) -> int | None:
    return None if max_steps is None else as_count(max_steps, "max_steps", 1, STEP_LIMIT)


def flow(
    ivp: InitialValueProblem, start: Array, *, max_steps: int | None = None, throw: bool
) -> Trajectory:
    """`integrate` for checked arguments."""
    end, steps = steps_of(ivp, start, max_steps)
    reason = diagnose(stop_gradient(ivp), end)
    reason.raise_if_known(throw)
    return _as_trajectory(ivp, start, steps, end.error, reason, throw)


def flow_each(
    ivp: InitialValueProblem, starts: Array, max_steps: int | None
) -> tuple[RunState, Trajectory]:
    """A batch of trajectories from the rows of `starts`. One that failed holds its run so far."""
    if is_staged(ivp, starts):
        ends, steps = jax.vmap(lambda start: steps_of(ivp, start, max_steps))(stop_gradient(starts))
    else:
        # A loop is nearly as fast as `vmap`, and needs no program of its own.
        limit = max_steps or BATCH_STEPS
        runs = [steps_of(ivp, start, limit) for start in np.asarray(stop_gradient(starts))]
        rows = max(len(steps.values) for _, steps in runs)
        if rows * starts.size > MAX_BATCH_STATES:
            raise ValueError(
                f"{len(runs)} trajectories of up to {rows} steps are past the limit of "
                f"{MAX_BATCH_STATES:.0e} stored values. Use fewer, or lower max_steps."
            )
        ends, steps = stack([(end, _padded(steps, rows)) for end, steps in runs])
    return ends, _as_trajectories(ivp, starts, steps, ends)


def arrival(
    ivp: InitialValueProblem, start: Array, max_steps: int | None
) -> tuple[RunState, Array, Array]:
    """A run with its differentiable time of travel and end, which are NaN unless it arrived."""
    end, steps = steps_of(ivp, start, max_steps)
    t, z = _last(ivp, start, steps, end.status)
    return end, t, z


def steps_of(
    ivp: InitialValueProblem, start: Array, max_steps: int | None
) -> tuple[RunState, Steps]:
    """A record whose number of rows is one of a few sizes, or `max_steps` if values are traced."""
    if len(start) > MAX_VARIABLES:
        raise ValueError(
            f"The system has {len(start)} variables, past the limit of {MAX_VARIABLES} for dense "
            "Jacobians. Use diffrax or scipy, with a sparse or an explicit method."
        )
    max_steps = as_max_steps(max_steps)
    ivp, start = stop_gradient((ivp, start))
    if is_staged(ivp, start):
        return resume(ivp, begin(ivp, start), max_steps or _ATTEMPTS)
    default = _SECTION_STEPS if np.any(ivp.goal.plane.normal) else _TIMED_STEPS
    ivp = ivp._replace(max_steps=np.int64(max_steps or default))
    state, times = begin(ivp, start), [np.zeros(1)]
    values: list[np.ndarray] = []
    while not values or int(state.status) == Status.GOING:
        state, steps = resume(ivp, state, _ATTEMPTS)
        # A run that fails at once still gets a row.
        number = max(int(steps.number), not values)
        times.append(np.asarray(steps.t)[1 : number + 1])
        values.append(np.asarray(steps.values)[:number])
    steps = Steps(np.concatenate(times), np.concatenate(values), np.asarray(state.steps))
    return state, _padded(steps, rounded_up(len(steps.values), _SMALLEST, _GROWTH))


def _padded(steps: Steps, rows: int) -> Steps:
    t, values, number = steps
    filler = np.broadcast_to(values[-1, -1], (rows - len(values), *values.shape[1:]))
    return Steps(np.pad(t, (0, len(filler)), mode="edge"), np.concatenate([values, filler]), number)


@shared_jit
def _last(ivp: InitialValueProblem, start: Array, steps: Steps, status: Array) -> tuple[Any, Any]:
    t, values = attach(ivp.model, start, ivp.goal, steps)
    return mask_with_nan((t[-1], values[-1, -1]), status != Status.ARRIVED)


@shared_jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0))
def _as_trajectories(ivp: InitialValueProblem, start: Array, steps: Steps, end: RunState) -> Any:
    return _as_trajectory(ivp, start, steps, end.error, diagnose(ivp, end), False)


@shared_jit
def _as_trajectory(
    ivp: InitialValueProblem, start: Array, steps: Steps, error: Array, reason: Reason, throw: Any
) -> Trajectory:
    model, number = ivp.model, steps.number
    t, values = _subdivided(*attach(model, start, ivp.goal, steps), jnp.maximum(number, 1))
    curve = Curve(ivp.t0 + ivp.goal.direction * t, values)
    figures = {"error": error, "newton_steps": number}
    return assemble(Trajectory, curve, model.params, model.names, reason, throw, **figures)


def _subdivided(times: Array, values: Array, number: Array) -> tuple[Array, Array]:
    """The same curve at Lobatto nodes. Its `number` steps are cut up to fill all the rows."""
    rows, piece = len(values), np.arange(len(values))
    step = piece * number // rows
    # The step's first piece, and the next step's.
    first, after = -(-step * rows // number), -(-(step + 1) * rows // number)
    begins, lengths = times[step], times[step + 1] - times[step]
    t = jnp.append(begins + lengths * (piece - first) / (after - first), times[-1])

    # The fractions come from the rounded times, which matters in a jump at a tiny eps.
    ends = (jnp.stack([t[:-1], t[1:]]) - begins) / or_one(lengths)
    ends = stop_gradient(jnp.where(lengths > 0, ends, 1.0))
    fractions = ends[0, :, None] + (ends[1] - ends[0])[:, None] * lobatto_nodes(len(NODES))
    whole = values[step]
    pieces = whole[:, :1] + matmul(interpolation(NODES, fractions), whole - whole[:, :1])
    is_end = (piece + 1 == after)[:, None] & (NODES == 1)
    return t, jnp.where(is_end[..., None], whole[:, -1:], pieces)
