"""The loop of a run, for other solvers to build on, and the reasons for which a run fails.

Nothing here is differentiable: `sensitivity.attach` gives recorded steps their derivatives.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.failure import Named, Reason
from smst_jax.core.inputs import Array, ArrayLike, as_positive, known
from smst_jax.core.mistakes import NO_JACOBIAN
from smst_jax.core.pytree import stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.ivp import step_control
from smst_jax.ivp.goal import Goal
from smst_jax.ivp.step_control import MIN_TOL, InitialValueProblem, Method, RunState, Status

DEFAULT_TOL, MAX_TOL = 1e-10, 1e-2
#: A variable is still growing if it is at its peak, and gained this fraction in the last step.
_GROWING = 1e-4


class Steps(NamedTuple):
    """Accepted steps in time of travel. Rows past `number` have length zero and hold the end."""

    t: Any
    #: The states at `radau.NODES`, of shape (rows, nodes, d).
    values: Any
    number: Any


def as_tolerance(tol: ArrayLike) -> Array:
    tol = stop_gradient(as_positive(tol, "tol"))
    if (value := known(tol)) is not None and not MIN_TOL <= value <= MAX_TOL:
        raise ValueError(
            f"tol must be between {MIN_TOL:g} and {MAX_TOL:g} for an initial value problem, but is "
            f"{value:g}. The ends of the steps are at rounding from about 1e-12."
        )
    return tol


@jax.custom_batching.custom_vmap
def _in_any_member(flag: Array) -> Array:
    """One flag for a whole `vmap`. With one for each member, a loop would copy its whole record
    at every step."""
    return flag


_in_any_member.def_vmap(lambda size, is_batched, flags: (_in_any_member(flags.any()), False))


def drive(
    method: Method, ivp: InitialValueProblem, first: RunState, attempts: int, record: Any = None
) -> tuple[RunState, Any]:
    """Try at most `attempts` steps. A `record` gets the times and the values of those accepted."""

    def is_going(carry: tuple[Array, RunState, Any]) -> Array:
        return (carry[0] < attempts) & _in_any_member(carry[1].status == Status.GOING)

    def advance(carry: tuple[Array, RunState, Any]) -> tuple[Array, RunState, Any]:
        count, old, record = carry
        new, row = step_control.try_step(method, ivp, old), old.steps - first.steps
        if record is not None:
            record = record[0].at[row].set(old.t), record[1].at[row].set(new.values)
        return count + 1, new, record

    return jax.lax.while_loop(is_going, advance, (jnp.zeros((), int), first, record))[1:]


@shared_jit(statics=["attempts"])
def resume(ivp: InitialValueProblem, old: RunState, attempts: int) -> tuple[RunState, Steps]:
    """Go on by the Radau method, with a row in the record for each attempt."""
    blank = jnp.zeros(attempts + 1), jnp.zeros((attempts, *old.values.shape))
    new, (t, values) = drive(step_control.implicit_step, ivp, old, attempts, blank)
    number = new.steps - old.steps
    is_used = np.arange(attempts + 1) < number
    values = jnp.where(is_used[:-1, None, None], values, new.z)
    return new, Steps(jnp.where(is_used, t, new.t), values, number)


@shared_jit
def diagnose(ivp: InitialValueProblem, end: RunState) -> Reason:
    """Why a run did not arrive."""
    model, goal = stop_gradient((ivp.model, ivp.goal))
    status, size = end.status, jnp.abs(end.z)
    is_at_peak = (size >= end.peak) & (size > 0)
    growth = jnp.where(is_at_peak, jnp.abs(end.z - end.values[0]) / size, 0.0).max()
    blows_up = (status == Status.STALLED) & (growth > _GROWING) & (end.t > 0)
    is_unfinished = (status == Status.GOING) | (status == Status.TOO_MANY_STEPS)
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
            (status == Status.ENDLESS) & (growth > _GROWING),
            f"{never}: it drifts off to infinity. {seen} Check the section's value and direction.",
        ),
        (
            status == Status.ENDLESS,
            f"{never}: it comes to rest at {{state}}. {seen} Check the section's value and "
            "direction, or give a duration.",
        ),
        (
            status == Status.REGROWN,
            "A variable fell below 1e-100 of its peak, where it is no longer followed, and is "
            f"growing back at {place}. Write the model in the logarithm of that variable.",
        ),
        (
            is_unfinished & goal.is_timed,
            f"Too many steps: after {{steps}} the run is at {place}, short of {{goal}}. Raise "
            "max_steps, tol or any max_step, or run for a shorter time. If the state slides along "
            "a jump of the field there, replace that by a steep sigmoid.",
        ),
        (
            is_unfinished,
            f"{never} in {{steps}} steps, which end at {place}. {seen} Check the section's value "
            "and direction, or raise max_steps if it takes too many steps to get there.",
        ),
    ]
    return model.invalid() + Reason.of(
        checks,
        t=ivp.t0 + goal.direction * end.t,
        state=Named(end.z, model.names),
        goal=Goal(goal.plane, ivp.t0 + goal.duration).label(model.names),
        steps=end.steps,
        low=(goal.plane.normal * end.low).sum(),
        high=(goal.plane.normal * end.high).sum(),
    )
