"""The scale of each unknown. It makes errors, steps and pivots independent of the user's units."""

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.equations import Blocks, Equations
from smst_jax.core.inputs import Array
from smst_jax.numerics.scales import FLOOR, fill_scales, own_rates

#: A free number that falls this far below its last scale is zero but for the linear solver's noise.
_VANISHED = 1e-22


def scales(
    equations: Equations, blocks: Blocks, previous: Array, vanishing: Array
) -> tuple[Array, Array]:
    """The scales of the variables, then of the free numbers; and the variables' present sizes.

    A variable's scale is its largest magnitude in the core, with a floor where it stays near zero:
    a fraction of the size that its inputs would give it if they did not cancel. One that is below
    `vanishing` times its `previous` scale keeps that: it may be on its way to zero, and would then
    never converge relative to itself.
    """
    core, size = equations.layout.core, equations.dimension
    stages, jacobian = blocks.stages[core], blocks.rates_by_state[core]
    weights = equations.widths[core, None, None] / equations.layout.nodes

    terms, is_own = jacobian * stages[:, :, None], np.eye(size, dtype=bool)
    forcing = jnp.abs(jnp.where(is_own, blocks.rates[core, ..., None] - terms, terms)).sum(axis=-1)
    total_forcing, damping = (weights * jnp.stack([forcing, own_rates(jacobian)])).sum(axis=(1, 2))
    own = jnp.maximum(jnp.abs(stages).max(axis=(0, 1)), FLOOR * total_forcing / (1 + damping))
    state = jnp.where(
        (own >= vanishing * previous[:size]) & jnp.isfinite(own), own, previous[:size]
    )
    coupling = (weights[..., None] * jnp.abs(jacobian)).sum(axis=(0, 1)) / (1 + damping)[:, None]
    state = fill_scales(state, coupling)

    # A free number near zero is measured by the change that would move the solution.
    by_free = (weights[..., None] * jnp.abs(blocks.rates_by_free[core])).sum(axis=(0, 1))
    effect = (by_free / (state * (1 + damping))[:, None]).max(axis=0)
    rows = (jnp.abs(blocks.boundary_by_state) * state).sum(axis=(1, 2, 3))
    direct = jnp.abs(blocks.boundary_by_free) / jnp.where(rows > 0, rows, jnp.inf)[:, None]
    floor = jnp.minimum(FLOOR / jnp.maximum(effect, direct.max(axis=0)), previous[size:])
    free = jnp.maximum(jnp.abs(blocks.free), floor)
    is_valid = (free > _VANISHED * previous[size:]) & jnp.isfinite(free)
    return jnp.concatenate([state, jnp.where(is_valid, free, previous[size:])]), own
