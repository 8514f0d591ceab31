"""Runs of a `Model` to a `Goal`: the layer under `integrate`, for other solvers to build on.

`run` gives the end alone, and `record` the steps too. Both work under `jit` and `vmap`, and neither
is differentiable: `sensitivity.attach` gives a record its derivatives.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.compiling import tuned_jit
from smst_jax.core.failure import Named, Reason
from smst_jax.core.inputs import Array, ArrayLike, as_positive, known
from smst_jax.core.mistakes import NO_JACOBIAN
from smst_jax.core.pytree import frozen
from smst_jax.manifolds.flow.driver import drive
from smst_jax.manifolds.flow.progress import MIN_TOL, Progress, Status, Task, begin

DEFAULT_TOL = 1e-10
MAX_TOL = 1e-2
#: The steps, rejected ones included, that one compiled call records by default.
CAPACITY = 2048
MAX_STEPS = 65_536


class Steps(NamedTuple):
    """Accepted steps in time of travel. Rows past `number` have length zero and hold the end."""

    t: Array
    #: The states at `radau.NODES`, of shape (rows, nodes, d).
    values: Array
    number: Array


def as_tolerance(tol: ArrayLike) -> Array:
    tol = frozen(as_positive(tol, "tol"))
    if (value := known(tol)) is not None and not MIN_TOL <= value <= MAX_TOL:
        raise ValueError(
            f"tol must be between {MIN_TOL:g} and {MAX_TOL:g} for an initial value problem, but is "
            f"{value:g}. The ends of the steps are at rounding from about 1e-12."
        )
    return tol


_begin = jax.jit(begin)


@functools.partial(jax.jit, static_argnames=("max_steps", "explicit"))
def run(
    task: Task,
    start: Array,
    wanted: Any = True,
    *,
    max_steps: int = MAX_STEPS,
    explicit: bool = False,
) -> Progress:
    """Run to the goal. The result's `t` is the time of travel, and `z` the end.

    `explicit` steps are far cheaper in a batch, but too many if the problem is stiff.
    """
    task, start = frozen((task, start))
    return drive(task, _begin(task, start, wanted), max_steps, record=False, explicit=explicit)[0]


def record(
    task: Task, start: Array, wanted: Any = True, *, capacity: int = CAPACITY
) -> tuple[Progress, Steps]:
    """Run to the goal in at most `capacity` steps, and keep them."""
    task, start = frozen((task, start))
    return resume(task, _begin(task, start, wanted), capacity)


def record_all(task: Task, start: Array, max_steps: int) -> tuple[Progress, Steps]:
    """`record` for concrete values, with one row for each step however many there are."""
    task, start = frozen((task._replace(budget=np.int64(max_steps)), start))
    progress = _begin(task, start, True)
    times = [np.zeros(1)]
    values: list[np.ndarray] = []
    while True:
        progress, steps = resume(task, progress, CAPACITY)
        number = max(int(steps.number), not values)
        times.append(np.asarray(steps.t)[1 : number + 1])
        values.append(np.asarray(steps.values)[:number])
        if int(progress.status) != Status.GOING:
            break
    rows: Any = np.concatenate(times), np.concatenate(values), np.asarray(progress.steps)
    return progress, Steps(*rows)


@functools.partial(tuned_jit, static_argnums=2)
def resume(task: Task, old: Progress, capacity: int) -> tuple[Progress, Steps]:
    new, recorded = drive(task, old, capacity, record=True)
    number, rows = new.steps - old.steps, np.arange(capacity + 1)
    t = jnp.where(rows < number, recorded[0], new.t)
    return new, Steps(t, jnp.where((rows[:-1] < number)[:, None, None], recorded[1], new.z), number)


@jax.jit
def reason_of(task: Task, end: Progress) -> Reason:
    """Why a run did not arrive."""
    model, goal = frozen((task.model, task.goal))
    status, size = end.status, jnp.abs(end.z)
    # Near a pole the state is at its peak, and changes in a tiny share of the time so far.
    is_extreme = (size >= end.peak) & (size > 0)
    growth = jnp.where(is_extreme, jnp.abs(end.z - end.values[0]) / size, 0.0).max()
    blows_up = (status == Status.STALLED) & (growth > 1e-4) & (end.t > 0)
    runs_off = (status == Status.AT_REST) & (growth > 1e-4)
    is_spent = (status == Status.GOING) | (status == Status.SPENT)
    place = "t = {t:.10g}, where {state}"
    never = "The trajectory never reaches {goal}"
    seen = "The section's variable stayed between {low:.6g} and {high:.6g}."
    checks = [
        (
            status == Status.REFUSED,
            "The run cannot begin: the field is not finite at the start {state}, or the start, the "
            "parameters or {goal} are not valid. Check them.",
        ),
        (status == Status.NO_JACOBIAN, NO_JACOBIAN.format(place=f"just after {place}")),
        (
            blows_up | (status == Status.UNBOUNDED),
            f"The solution blows up at {place}, before {{goal}}. Stop earlier, or check the "
            "model's signs and the direction of time.",
        ),
        (
            status == Status.STALLED,
            f"The step shrinks to nothing at {place}, before {{goal}}. The field is singular, not "
            "finite or discontinuous there, or is too fast for the rounding of t. Stop earlier.",
        ),
        (
            runs_off,
            f"{never}: it drifts off to infinity. {seen} Check the section's value and direction.",
        ),
        (
            status == Status.AT_REST,
            f"{never}: it comes to rest at {{state}}. {seen} Check the section's value and "
            "direction, or give a duration.",
        ),
        (
            status == Status.LOST,
            "A variable fell below 1e-100 of its peak, where it is no longer followed, and is "
            f"growing back at {place}. Write the model in the logarithm of that variable.",
        ),
        (
            is_spent & goal.is_timed,
            f"Too many steps: after {{steps}} the run is at {place}, short of {{goal}}. Raise "
            "max_steps, tol or any max_step, or run for a shorter time.",
        ),
        (
            is_spent,
            f"{never} in {{steps}} steps, which end at {place}. {seen} Check the section's value "
            "and direction, or raise max_steps if it takes too many steps to get there.",
        ),
    ]
    return model.invalid() + Reason.of(
        checks,
        t=goal.direction * end.t,
        state=Named(end.z, model.names),
        goal=goal.label(model.names),
        steps=end.steps,
        low=(goal.plane.normal * end.low).sum(),
        high=(goal.plane.normal * end.high).sum(),
    )
