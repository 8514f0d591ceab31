"""A sheet of the critical manifold `fast = 0`: finding a point on it, and the slow flow there."""

from typing import NamedTuple

import jax.numpy as jnp

from smst_jax.collocation.dense import inverse
from smst_jax.collocation.newton import Linearisation, newton
from smst_jax.collocation.scaling import FLOOR
from smst_jax.core.inputs import Array
from smst_jax.manifolds.spectrum import Spectrum, spectrum
from smst_jax.system import Model


def project(model: Model, state: Array) -> tuple[Array, Array]:
    """The point of the critical manifold with the slow coordinates of `state`, by Newton's method
    from its fast ones, and whether one was found."""
    count = model.fast_count

    def with_fast(x: Array) -> Array:
        return jnp.concatenate([x, state[count:]])

    def linearise(x: Array, _: None) -> Linearisation:
        rates, jacobian = model.field_and_jacobian(with_fast(x))
        solver = inverse(jacobian[:count, :count])
        terms = jnp.abs(jacobian[:count] * with_fast(x)).sum(axis=1) + jnp.abs(rates[:count])
        scale = (jnp.abs(solver) * terms).sum(axis=1)
        weights = 1 / jnp.where(scale > 0, scale, 1.0)
        return Linearisation(lambda residual: (solver * residual).sum(axis=1), weights, None)

    root = newton(
        lambda x: model.field(with_fast(x))[:count], linearise, state[:count], None, tolerance=1e-12
    )
    return with_fast(root.value), root.converged


class Local(NamedTuple):
    """The sheet near a state that lies almost on it."""

    #: The slow flow, with the fast variables moving so as to stay on the sheet.
    velocity: Array
    #: The Newton step onto the sheet.
    correction: Array
    spectrum: Spectrum
    #: Sizes below which the fast variables, and the slow variables' rates, are cancellation.
    floor: Array


def local(model: Model, state: Array, direction: Array) -> Local:
    """The sheet near `state`, with time running in `direction`, which is ±1."""
    count = model.fast_count
    rates, jacobian = (direction * part for part in model.field_and_jacobian(state))
    found = spectrum(jacobian[:count, :count])
    correction = -(found.inverse * rates[:count]).sum(axis=1)
    slow = rates[count:] + (jacobian[count:, :count] * correction).sum(axis=1)
    fast = -(found.inverse * (jacobian[:count, count:] * slow).sum(axis=1)).sum(axis=1)
    terms = FLOOR * jnp.abs(jacobian * state).sum(axis=1)
    floor = jnp.concatenate([(jnp.abs(found.inverse) * terms[:count]).sum(axis=1), terms[count:]])
    return Local(jnp.concatenate([fast, slow]), jnp.pad(correction, (0, len(slow))), found, floor)
