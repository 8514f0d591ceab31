"""The slow flow and the desingularised flow as vector fields."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from smst_jax.core.inputs import Array, ArrayLike, in_order
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.defining_systems import Bordering
from smst_jax.system import Model, SlowFast


def slow_field(system: SlowFast, params: Mapping[str, Any], z: ArrayLike) -> Array:
    """The velocity of the slow flow at a state of the critical manifold, or at an array of them.

    With `A = ∂fast/∂x`, it is `y' = slow` and `x' = -A⁻¹ (∂fast/∂y) slow`, infinite at a fold.
    """
    model = Model.of_split(system, params)
    return _at_each(_slow_field, model, _as_states(z, model))


def desingularised_field(system: SlowFast, params: Mapping[str, Any], z: ArrayLike) -> Array:
    """`slow_field` times `det(-∂fast/∂x)`, which is finite and smooth at folds too.

    It has the slow flow's direction on attracting sheets, and the opposite one on sheets with an
    odd number of unstable directions. Its zeros on a fold are the folded singularities.
    """
    model = Model.of_split(system, params)
    return _at_each(desingularised, model, _as_states(z, model))


def _as_states(z: ArrayLike, model: Model) -> Array:
    states = in_order(z, model.names, "z")
    if states.shape[-1:] != (len(model.names),):
        raise ValueError(
            f"The last axis of z must have one number for each of {', '.join(model.names)}, but z "
            f"has shape {states.shape}."
        )
    return states


@shared_jit(statics=["field"])
def _at_each(field: Callable[[Model, Array], Array], model: Model, states: Array) -> Array:
    flat = states.reshape(-1, states.shape[-1])
    return jax.vmap(field, in_axes=(None, 0))(model, flat).reshape(states.shape)


class Parts(NamedTuple):
    """The user's `fast` and `slow` at a state, `∂fast/∂x`, and `(∂fast/∂y) slow`."""

    fast: Array
    slow: Array
    matrix: Array
    drift: Array

    @classmethod
    def of(cls, model: Model, z: Array) -> Self:
        count, eps = model.fast_count, model.eps
        rates, jacobian = model.field_and_jacobian(z)
        rows = eps * jacobian[:count]
        slow = rates[count:]
        return cls(eps * rates[:count], slow, rows[:, :count], rows[:, count:] @ slow)


def _slow_field(model: Model, z: Array) -> Array:
    parts = Parts.of(model, z)
    return jnp.concatenate([-jnp.linalg.solve(parts.matrix, parts.drift), parts.slow])


def desingularised(model: Model, z: Array) -> Array:
    parts = Parts.of(model, z)
    bordered = Bordering.of(parts.matrix).around(-parts.matrix)
    inverse = jnp.linalg.inv(bordered)
    p, v, w, s = inverse[:-1, :-1], inverse[:-1, -1], inverse[-1, :-1], inverse[-1, -1]
    fast = s * p @ parts.drift - v * (w @ parts.drift)
    return jnp.linalg.det(bordered) * jnp.concatenate([fast, s * parts.slow])


def folded_equations(model: Model, border: Bordering, z: Array) -> Array:
    """A fold whose left null vector w has `w · (∂fast/∂y) slow = 0`: there the normal switching
    condition fails (Szmolyan and Wechselberger, J. Differential Equations 177, 2001)."""
    parts = Parts.of(model, z)
    last = border.last_row(parts.matrix)
    return jnp.concatenate([parts.fast, last[-1:], (last[:-1] @ parts.drift)[None]])


def trace_and_determinant(model: Model, z: Array) -> Array:
    """Those of the desingularised flow on the manifold, at a folded singularity. The Jacobian maps
    into the manifold's tangent plane, so its other eigenvalues are zero."""
    jacobian = jax.jacfwd(desingularised, argnums=1)(model, z)
    total = jnp.trace(jacobian)
    return jnp.stack([total, (total**2 - (jacobian * jacobian.T).sum()) / 2])
