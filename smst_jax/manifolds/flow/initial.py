"""Initial value problems, stiff or not."""

import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.scheme import lobatto_nodes
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.failure import Reason, spoil
from smst_jax.core.inputs import Array, ArrayLike, as_count, as_floats, as_positive, check_flags
from smst_jax.core.pytree import frozen, has_tracer, is_staged
from smst_jax.manifolds.flow import radau
from smst_jax.manifolds.flow.progress import BREAKS, Progress, Status, Task
from smst_jax.manifolds.flow.run import (
    CAPACITY,
    DEFAULT_TOL,
    MAX_STEPS,
    Steps,
    as_tolerance,
    reason_of,
    record,
    record_all,
)
from smst_jax.manifolds.flow.sensitivity import attach
from smst_jax.manifolds.goal import Goal
from smst_jax.system import Model, Section, SlowFast, as_state

STEP_LIMIT = 1_048_576
MAX_VARIABLES = 200
#: The default limit for each of many runs, some of which may circle for ever.
BATCH_STEPS = 8192
MAX_BATCH_STATES = 20_000_000
#: A result has one of a few sizes, so that its queries are compiled only a few times.
_SMALLEST, _GROWTH = 256, 4


def integrate(
    system: SlowFast,
    params: Mapping[str, Any],
    start: ArrayLike,
    *,
    until: Section | None = None,
    duration: ArrayLike = None,
    backward: bool = False,
    breaks: ArrayLike = (),
    max_step: ArrayLike = None,
    tol: float = DEFAULT_TOL,
    max_steps: int | None = None,
    throw: bool = True,
) -> Trajectory:
    """The trajectory from `start`, to a section or for a time. The problem may be stiff.

    It is differentiable in `params`, `start`, the section's value and `duration`. Its `error` is
    the largest error made within one step, between mesh points too. That is not the global error:
    an unstable flow amplifies it, by as much as `expansion` shows.

    It sees any pulse in the field that lasts more than 1e-4 of the run. For a shorter one, give
    `breaks` or `max_step`.

    Args:
        system: The slow-fast system.
        params: Its parameters, with the key `"eps"`.
        start: A state, or a mapping by name.
        until: The section on which the trajectory ends. A start on it is no crossing.
        duration: In place of `until`, the time for which it runs; backward if negative.
        backward: Run to `until` in backward time. The section's direction is that of travel, as
            in `Trajectory.crossing`.
        breaks: Times at which a step must end, such as the middle of each short pulse. They are
            negative in a backward run, and those outside the run are ignored.
        max_step: The longest step.
        tol: The bound on each step's error, relative to each variable's size in that step.
        max_steps: The most steps: by default 65,536 to a section and 262,144 for a time. Under
            `jit` and `vmap` it is 2,048, counts rejected steps too, and sets the mesh size.
        throw: If false, a failure returns the run so far instead of raising `SolveError`.
    """
    check_flags(backward=backward, throw=throw)
    model = Model.of(system, params)
    start, goal = as_state(start, model.names, "start"), Goal.of(until, duration, model.names)
    if backward and until is None:
        raise ValueError("backward goes with until. To run back for a time, negate duration.")
    goal = reverse(goal) if backward else goal
    task = Task(model, goal, as_tolerance(tol), breaks=_as_breaks(breaks, goal))
    if until is None:
        task = task._replace(least_time=abs(frozen(goal.duration)))
    if max_step is not None:
        task = task._replace(max_step=frozen(as_positive(max_step, "max_step")))
    return flow(task, start, max_steps=max_steps, throw=throw)


def _as_breaks(breaks: ArrayLike, goal: Goal) -> Array:
    """As `Task` wants them."""
    if operator.length_hint(breaks) > STEP_LIMIT:
        raise ValueError(
            f"breaks has {len(breaks)} times, past the limit of {STEP_LIMIT} steps. Run in parts."
        )
    times, duration = frozen((as_floats(breaks, "breaks"), goal.duration))
    if times.ndim > 1:
        raise ValueError(f"breaks must be a list of times, but has shape {times.shape}.")
    library: Any = jnp if has_tracer((times, duration)) else np
    size = BREAKS
    while size <= times.size:
        size *= BREAKS
    filler = np.full(size - times.size, np.inf)
    return library.sort(library.append(library.sign(duration) * times, filler))


def reverse(goal: Goal) -> Goal:
    """The same goal in backward time."""
    return Goal(goal.plane, -goal.duration)


def flow(task: Task, start: Array, *, max_steps: int | None = None, throw: bool) -> Trajectory:
    """`integrate` for checked arguments."""
    end, steps = steps_of(task, start, max_steps)
    reason = reason_of(frozen(task), end)
    reason.raise_if_known(throw)
    return assemble(task, start, steps, end.error, reason, throw)


def flow_each(task: Task, starts: Array, max_steps: int | None) -> tuple[Progress, Trajectory]:
    """A batch of trajectories from the rows of `starts`. One that failed holds its run so far."""
    ends, steps = steps_of_each(task, starts, max_steps)
    return ends, _assemble_each(task, starts, ends, steps)


def arrival(task: Task, start: Array, max_steps: int | None) -> tuple[Progress, Array, Array]:
    """A run with its differentiable time of travel and end, which are NaN unless it arrived."""
    end, steps = steps_of(task, start, max_steps)
    t, z = _last(task, start, steps, end.status)
    return end, t, z


def steps_of(task: Task, start: Array, max_steps: int | None) -> tuple[Progress, Steps]:
    """A record whose number of rows is one of a few sizes, or `max_steps` if values are traced."""
    if len(start) > MAX_VARIABLES:
        raise ValueError(
            f"The system has {len(start)} variables, past the limit of {MAX_VARIABLES} for dense "
            "Jacobians. Use diffrax directly, with a sparse or an explicit method."
        )
    max_steps = as_max_steps(max_steps)
    if is_staged(task, start):
        return record(task, start, capacity=max_steps or CAPACITY)
    # A timed run is sure to end, while one to a section may circle for ever.
    default = MAX_STEPS if np.any(task.goal.plane.normal) else 4 * MAX_STEPS
    end, steps = record_all(task, start, max_steps or default)
    return end, _padded(steps, len(steps.values))


def steps_of_each(task: Task, starts: Array, max_steps: int | None) -> tuple[Progress, Steps]:
    """`steps_of` for each row. A loop over concrete rows is nearly as fast as `vmap`, and needs no
    program of its own."""
    if is_staged(task, starts):
        return jax.vmap(lambda start: steps_of(task, start, max_steps))(frozen(starts))
    runs = [steps_of(task, start, max_steps or BATCH_STEPS) for start in np.asarray(frozen(starts))]
    rows = max(len(steps.values) for _, steps in runs)
    if rows * len(runs) * starts.shape[1] > MAX_BATCH_STATES:
        raise ValueError(
            f"{len(runs)} trajectories of up to {rows} steps are past the limit of "
            f"{MAX_BATCH_STATES:.0e} stored values. Use fewer, or lower max_steps."
        )
    runs = [(end, _padded(steps, rows)) for end, steps in runs]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *runs)


def as_max_steps(max_steps: int | None) -> int | None:
    return None if max_steps is None else as_count(max_steps, "max_steps", 1, STEP_LIMIT)


def _padded(steps: Steps, least: int) -> Steps:
    size = _SMALLEST
    while size < least:
        size *= _GROWTH
    t, values = np.asarray(steps.t), np.asarray(steps.values)
    filler = np.broadcast_to(values[-1, -1], (size - len(values), *values.shape[1:]))
    rows: Any = np.pad(t, (0, len(filler)), mode="edge"), np.concatenate([values, filler])
    return Steps(rows[0], rows[1], steps.number)


@jax.jit
def _last(task: Task, start: Array, steps: Steps, status: Array) -> tuple[Array, Array]:
    steps = attach(task.model, start, task.goal, steps)
    return spoil((steps.t[-1], steps.values[-1, -1]), status != Status.ARRIVED)


@jax.jit
def _assemble_each(task: Task, starts: Array, ends: Progress, steps: Steps) -> Trajectory:
    def one(start: Array, end: Progress, own: Steps) -> Trajectory:
        return assemble(task, start, own, end.error, reason_of(task, end), False)

    return jax.vmap(one)(starts, ends, steps)


@jax.jit
def assemble(
    task: Task, start: Array, steps: Steps, error: Array, reason: Reason, throw: Any
) -> Trajectory:
    """A record as a differentiable trajectory."""
    model, goal = task.model, task.goal
    t, values = _divided(attach(model, start, goal, steps))
    return Trajectory._of(
        *(goal.direction * t + 0.0, values, model.params, model.names, reason, throw),
        error=error,
        newton_steps=steps.number,
    )


def _divided(steps: Steps) -> tuple[Array, Array]:
    """The same curve with no empty rows: each step is cut into equal pieces, to fill them all."""
    rows, number = len(steps.values), jnp.maximum(steps.number, 1)
    piece = np.arange(rows)
    step = piece * number // rows
    first, after = -(-step * rows // number), -(-(step + 1) * rows // number)
    begins, lengths = steps.t[step], steps.t[step + 1] - steps.t[step]
    t = jnp.append(begins + lengths * (piece - first) / (after - first), steps.t[-1])

    # The fractions come from the rounded times, which matters in a jump at a tiny eps.
    ends = (jnp.stack([t[:-1], t[1:]]) - begins) / jnp.where(lengths > 0, lengths, 1.0)
    ends = frozen(jnp.where(lengths > 0, ends, 1.0))
    fractions = ends[0, :, None] + (ends[1] - ends[0])[:, None] * lobatto_nodes(len(radau.NODES))
    whole = steps.values[step]
    values = whole[:, :1] + radau.apply(radau.weights(fractions), whole - whole[:, :1])
    is_end = (piece + 1 == after)[:, None] & (radau.NODES == 1)
    return t, jnp.where(is_end[..., None], whole[:, -1:], values)
