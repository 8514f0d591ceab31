"""A sheet of the critical manifold `fast = 0`: finding a point on it, and the slow flow there."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from smst_jax.core.inputs import Array
from smst_jax.numerics.dense import matvec
from smst_jax.numerics.projectors import Splitting, spectral_splitting
from smst_jax.numerics.roots import solve_dense
from smst_jax.numerics.scales import FLOOR, NOISE
from smst_jax.system import Model

#: A projection is only a first guess, so it leaves room above rounding.
_ON_SHEET = 100 * NOISE


def project(model: Model, state: Array) -> tuple[Array, Array]:
    """The point of the critical manifold with the slow coordinates of `state`, by Newton's method
    from its fast ones, and whether one was found."""
    count = model.fast_count
    root = solve_dense(
        lambda z: model.field(z)[:count],
        state[:count],
        lambda now, _: now.terms + now.unmet,
        _ON_SHEET,
        held=state[count:],
    )
    return jnp.append(root.value, state[count:]), root.converged


class SheetGeometry(NamedTuple):
    """The sheet near a state that lies almost on it."""

    #: The slow flow, with the fast variables moving so as to stay on the sheet.
    velocity: Array
    #: The Newton step onto the sheet.
    correction: Array
    splitting: Splitting
    #: Sizes below which the fast variables, and the slow variables' rates, are cancellation.
    floor: Array


def sheet_geometry(model: Model, state: Array, direction: Array) -> SheetGeometry:
    """The sheet near `state`, with time running in `direction`, which is ±1."""
    count = model.fast_count
    rates, jacobian = (direction * part for part in model.field_and_jacobian(state))
    found = spectral_splitting(jacobian[:count, :count])
    correction = -matvec(found.inverse, rates[:count])
    slow = rates[count:] + matvec(jacobian[count:, :count], correction)
    fast = -matvec(found.inverse, matvec(jacobian[:count, count:], slow))
    terms = FLOOR * jnp.abs(jacobian * state).sum(axis=1)
    floor = jnp.concatenate([matvec(jnp.abs(found.inverse), terms[:count]), terms[count:]])
    velocity = jnp.concatenate([fast, slow])
    return SheetGeometry(velocity, jnp.pad(correction, (0, len(slow))), found, floor)


def slow_manifold_offset(rates: Any, jacobian: Any, fast_inverse: Any) -> Any:
    """The fast variables' displacement from the slow manifold, to first order in it and in eps.

    With `x' = f`, `y' = g` and `A = ∂f/∂x`, it is `A⁻¹ (f + A⁻¹ (∂f/∂y) g)`. The first term is the
    distance from the critical manifold, and the second that manifold's from the slow one (Kuehn,
    *Multiple Time Scale Dynamics*, chapter 11). It takes batches, in numpy or in JAX.
    """
    count = fast_inverse.shape[-1]
    drift = matvec(jacobian[..., :count, count:], rates[..., count:])
    return matvec(fast_inverse, rates[..., :count] + matvec(fast_inverse, drift))
