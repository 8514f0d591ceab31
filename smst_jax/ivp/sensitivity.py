"""Derivatives of a recorded run.

By the implicit function theorem, a step's stages have `dzᵢ = dz + h Σⱼ aᵢⱼ (Jⱼ dzⱼ + ∂F/∂p dp)`.
Only the last step's length moves: with the duration, or so that the end stays on the section. The
rule is linear in the tangents, so JAX transposes it. At a jump, `saltation` adds a term.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.ivp.goal import Goal
from smst_jax.ivp.radau import NODES, STAGES, step_times
from smst_jax.ivp.run import Steps
from smst_jax.ivp.saltation import saltation
from smst_jax.numerics.dense import matmul, matvec
from smst_jax.numerics.radau import radau_matrix, stage_matrix
from smst_jax.system import Model

#: The most numbers in the stage matrices of all steps together.
MAX_ENTRIES = 200_000_000


@jax.custom_jvp
def attach(model: Model, start: Array, goal: Goal, steps: Steps) -> tuple[Array, Array]:
    """The steps' times and values, differentiable in the parameters, the start and the goal."""
    return steps.t, steps.values


@attach.defjvp
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (model, _, goal, steps), (d_model, d_start, d_goal, _) = primals, tangents
    # The rule is built on its own result, so that it can be differentiated again.
    t, values = attach(*primals)
    rows, _, size = values.shape
    if rows * (STAGES * size) ** 2 > MAX_ENTRIES:
        raise ValueError(
            f"The derivative of {rows} steps of {size} variables is past the limit of "
            f"{MAX_ENTRIES:.0e} matrix entries. Use fewer intervals or a shorter run."
        )
    lengths, stages = goal.direction * (t[1:] - t[:-1]), values[:, 1:]
    times, references = jax.vmap(step_times, (None, 0, 0, None))(
        model, goal.direction * t[:-1], lengths, NODES[1:]
    )

    def at_stages(function: Any, times: Array = times) -> Any:
        return jax.vmap(jax.vmap(function, (0, 0, None)))(stages, times, references)

    rates, jacobians = at_stages(model.field_and_jacobian)
    matrices = jax.vmap(stage_matrix)(lengths[:, None, None, None] * jacobians)
    inverses = jnp.linalg.inv(matrices).reshape(rows, STAGES, size, STAGES, size)
    by_start = inverses.sum(axis=3)

    def solve(forcing: Array) -> Array:
        return jnp.einsum("niajb,njb->nia", inverses, matmul(radau_matrix(STAGES), forcing))

    d_rates = jax.jvp(lambda m: at_stages(m.field), (model,), (d_model,))[1]
    by_params = solve(lengths[:, None, None] * d_rates)

    def propagate(d_z: Array, row: tuple[Any, ...]) -> tuple[Array, Array]:
        matrix, shift, jump = row
        d_z = d_z if jump is None else d_z + matvec(jump[0], d_z) + jump[1]
        return matvec(matrix, d_z) + shift, d_z

    jumps = saltation(model, d_model, goal, Steps(t, values, steps.number), references)
    d_end, d_starts = jax.lax.scan(propagate, d_start, (by_start[:, -1], by_params[:, -1], jumps))
    d_stages = (by_start * d_starts[:, None, None]).sum(axis=-1) + by_params
    d_values = jnp.concatenate([d_starts[:, None], d_stages], axis=1)

    last = jnp.maximum(steps.number - 1, 0)
    row = np.arange(rows)[:, None, None]
    if model.time is not None:
        # A longer step has later stages too.
        delays = lengths[:, None] * NODES[1:]
        rates += jax.jvp(lambda times: at_stages(model.field, times), (times,), (delays,))[1]
    by_length = jnp.pad(solve(goal.direction * rates)[last], ((1, 0), (0, 0)))
    velocity, normal = by_length[-1], goal.plane.normal
    speed = jnp.where(goal.is_timed, 1.0, (normal * velocity).sum())
    d_time = jnp.where(
        goal.is_timed,
        goal.direction * d_goal.duration,
        (d_goal.plane.value - (normal * d_end).sum()) / speed,
    )
    d_values += d_time * jnp.where(row == last, by_length, jnp.where(row > last, velocity, 0.0))
    return (t, values), (d_time * (np.arange(rows + 1) > last), d_values)
