"""Rounding, and the scales of variables, which make steps and errors independent of units."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.core.pytree import library_for

#: The spacing of doubles at 1.
ULP = float(np.finfo(float).eps)
#: The relative rounding error of a number that took some tens of operations.
NOISE = 1e-14
#: Added to a divisor that may be zero. It is lost in the rounding of any that is not.
TINY = 1e-300
#: The least size that does not underflow in a few products.
LEAST_SCALE = 1e-280
#: A variable's scale is at least this fraction of the terms that drive it. Where they cancel,
#: rounding leaves 1e-16 of them, so `tol=1e-13` stays within reach.
FLOOR = 1e-2


def or_one(scale: Any) -> Any:
    """The scale, with 1 in place of each zero."""
    return library_for(scale).where(scale > 0, scale, 1.0)


def own_rates(jacobian: Array) -> Array:
    """`√(Σⱼ |Jᵢⱼ Jⱼᵢ|)`: how fast variable i responds, alone or in a loop with one other. It does
    not depend on the units, and needs no eigenvalues."""
    return jnp.sqrt(jnp.abs(jacobian * jnp.swapaxes(jacobian, -1, -2)).sum(axis=-1))


def fill_scales(scale: Array, coupling: Array) -> Array:
    """Scales for the variables that are zero, and so have none of their own.

    `coupling[i, j]` is how far a unit of variable j moves variable i. Each gets the largest scale,
    up to 1, at which it moves no variable by more than that one's scale.
    """
    is_zero = ~(scale > LEAST_SCALE)
    is_coupled = jnp.isfinite(coupling) & (coupling > 0) & ~np.eye(len(scale), dtype=bool)

    def lower(_: Array, current: Array) -> Array:
        limits = jnp.where(is_coupled, current[:, None] / coupling, jnp.inf).min(axis=0)
        return jnp.where(is_zero, jnp.clip(limits, LEAST_SCALE, current), current)

    return jax.lax.fori_loop(0, is_zero.sum(), lower, jnp.where(is_zero, 1.0, scale))
