"""The loop of a run: it tries steps until the run ends, and can record those that it accepts."""

from typing import Any

import jax
import jax.numpy as jnp

from smst_jax.core.inputs import Array
from smst_jax.manifolds.flow import radau
from smst_jax.manifolds.flow.progress import Progress, Status, Task, attempt, implicit_step


def _explicit_step(task: Task, old: Progress, h: Array) -> tuple[radau.Step, Array]:
    """A step of Dormand and Prince's method of order 8. Only its end has that order."""
    import diffrax  # It is slow to import.

    model, solver, h = task.model, diffrax.Dopri8(), task.goal.direction * h
    term = diffrax.ODETerm(lambda t, z, args: h * model.field(z))
    rates, jacobian = (h * part for part in model.field_and_jacobian(old.z))
    first_stage = jnp.zeros((), bool), rates
    end, error, dense, _, _ = solver.step(term, 0.0, 1.0, old.z, None, first_stage, False)
    curve = solver.interpolation_cls(t0=0.0, t1=1.0, **dense)
    values = jnp.vstack([old.z, jax.vmap(curve.evaluate)(radau.NODES[1:-1]), end])
    scale, lost = radau.scale_of(old.z[None], rates[None], jacobian[None], old.peak, task.tol)
    # A variable that passes through zero needs no smaller steps there.
    scale = jnp.maximum(jnp.minimum(30 * scale, jnp.maximum(scale, old.peak)), jnp.abs(end))
    # A margin, because the Radau method's ends are far better than its tolerance.
    size = jnp.clip(task.tol / 1e-14, 1.0, 3.0) * jnp.abs(error / scale).max()
    size = jnp.where(jnp.isfinite(values).all() & jnp.isfinite(size), size, jnp.inf)
    return radau.Step(values - old.z, size, scale, lost, jacobian, jnp.zeros((), bool)), jnp.zeros(
        ()
    )


@jax.custom_batching.custom_vmap
def _in_any_member(flag: Array) -> Array:
    """One flag for a whole `vmap`. With one for each member, a loop would copy its whole record
    at every step."""
    return flag


@_in_any_member.def_vmap
def _(size: int, is_batched: Any, flags: Array) -> tuple[Array, bool]:
    return _in_any_member(flags.any()), False


def drive(
    task: Task, progress: Progress, attempts: int, *, record: bool, explicit: bool = False
) -> tuple[Progress, tuple[Array, Array]]:
    """Go on for at most `attempts` steps. The record has the starting times and the values of
    those that were accepted, and then filler."""
    method = _explicit_step if explicit else implicit_step

    def is_going(state: tuple[Array, Progress, Any]) -> Array:
        return (state[0] < attempts) & _in_any_member(state[1].status == Status.GOING)

    def advance(state: tuple[Array, Progress, Any]) -> tuple[Array, Progress, Any]:
        count, old, rows = state
        new = attempt(method, task, old)
        if record:
            row = old.steps - progress.steps
            rows = rows[0].at[row].set(old.t), rows[1].at[row].set(new.values)
        return count + 1, new, rows

    length = attempts * record
    rows = jnp.zeros(length + 1), jnp.zeros((length, *progress.values.shape))
    return jax.lax.while_loop(is_going, advance, (jnp.zeros((), int), progress, rows))[1:]
