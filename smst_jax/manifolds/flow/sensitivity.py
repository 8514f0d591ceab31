"""Derivatives of a recorded run.

Each step is the root of its stage equations, so its tangent follows from the implicit function
theorem, with the step's length held fixed. Only the last step's length moves: with the duration, or
so that the end stays on the section. The rule is linear in the tangents, so JAX transposes it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.manifolds.flow import radau
from smst_jax.manifolds.flow.run import Steps
from smst_jax.manifolds.goal import Goal
from smst_jax.system import Model

#: The most numbers in the stage matrices of all steps together.
MAX_ENTRIES = 200_000_000


def attach(model: Model, start: Array, goal: Goal, steps: Steps) -> Steps:
    """The same steps, differentiable in the model's parameters, the start and the goal."""
    return Steps(*_attach(model, start, goal, steps), steps.number)


@jax.custom_jvp
def _attach(model: Model, start: Array, goal: Goal, steps: Steps) -> tuple[Array, Array]:
    return steps.t, steps.values


@_attach.defjvp
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    (model, _, goal, steps), (d_model, d_start, d_goal, _) = primals, tangents
    # The rule is built on its own result, so that it can be differentiated again.
    t, values = _attach(*primals)
    rows, _, size = values.shape
    if rows * (radau.STAGES * size) ** 2 > MAX_ENTRIES:
        raise ValueError(
            f"The derivative of {rows} steps of {size} variables is past the limit of "
            f"{MAX_ENTRIES:.0e} matrix entries. Use fewer intervals or a shorter run."
        )
    lengths, stages = goal.direction * (t[1:] - t[:-1]), values[:, 1:]
    rates, jacobians = jax.vmap(jax.vmap(model.field_and_jacobian))(stages)
    matrices = jax.vmap(radau.stage_matrix)(lengths[:, None, None, None] * jacobians)
    solvers = jnp.linalg.inv(matrices).reshape(rows, radau.STAGES, size, radau.STAGES, size)
    by_start = solvers.sum(axis=3)

    def respond(forces: Array) -> Array:
        return jnp.einsum("niajb,njb->nia", solvers, radau.apply(radau.MATRIX, forces))

    pushes = jax.jvp(lambda m: jax.vmap(jax.vmap(m.field))(stages), (model,), (d_model,))[1]
    forced = respond(lengths[:, None, None] * pushes)

    def carry(d_z: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (row[0] * d_z).sum(axis=1) + row[1], d_z

    d_end, d_starts = jax.lax.scan(carry, d_start, (by_start[:, -1], forced[:, -1]))
    d_stages = (by_start * d_starts[:, None, None]).sum(axis=-1) + forced
    d_values = jnp.concatenate([d_starts[:, None], d_stages], axis=1)

    last = jnp.maximum(steps.number - 1, 0)
    row = np.arange(rows)[:, None, None]
    by_length = jnp.pad(respond(goal.direction * rates)[last], ((1, 0), (0, 0)))
    velocity, normal = by_length[-1], goal.plane.normal
    speed = jnp.where(goal.is_timed, 1.0, (normal * velocity).sum())
    d_time = jnp.where(
        goal.is_timed,
        goal.direction * d_goal.duration,
        (d_goal.plane.value - (normal * d_end).sum()) / speed,
    )
    d_values += d_time * jnp.where(row == last, by_length, jnp.where(row > last, velocity, 0.0))
    return (t, values), (d_time * (np.arange(rows + 1) > last), d_values)
