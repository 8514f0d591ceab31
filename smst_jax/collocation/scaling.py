"""The scale of each unknown. It makes errors, steps and pivots independent of the user's units."""

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.equations import Blocks, Equations
from smst_jax.core.inputs import Array

#: A variable's scale is at least this share of the terms that drive it. Where they cancel,
#: rounding leaves 1e-16 of them, so `tol=1e-13` stays within reach.
FLOOR = 1e-2
#: A variable that falls this far below its last scale is zero but for the linear solver's noise.
VANISHED = 1e-22
_TROUGH = 1e-3


def own_rates(jacobian: Array) -> Array:
    """How fast each variable responds, alone or in a loop with one other. Units cancel."""
    return jnp.sqrt(jnp.abs(jacobian * jnp.swapaxes(jacobian, -1, -2)).sum(axis=-1))


def scales(equations: Equations, blocks: Blocks, previous: Array) -> Array:
    """The scales of the variables, then of the free numbers.

    A variable's scale is its largest magnitude in the core, with a floor where it stays near zero:
    a share of the size that its inputs would give it if they did not cancel.
    """
    core, size = equations.layout.core, equations.dimension
    stages, jacobian = blocks.stages[core], blocks.rates_by_state[core]
    weights = equations.widths[core, None, None] / equations.layout.slots

    terms, is_own = jacobian * stages[:, :, None], np.eye(size, dtype=bool)
    drive = jnp.abs(jnp.where(is_own, blocks.rates[core, ..., None] - terms, terms)).sum(axis=-1)
    driven, damping = (weights * jnp.stack([drive, own_rates(jacobian)])).sum(axis=(1, 2))
    state = jnp.maximum(jnp.abs(stages).max(axis=(0, 1)), FLOOR * driven / (1 + damping))
    state = _or_previous(state, previous[:size])

    # A free number near zero is measured by the change that would move the solution.
    pushes = (weights[..., None] * jnp.abs(blocks.rates_by_free[core])).sum(axis=(0, 1))
    effect = (pushes / (state * (1 + damping))[:, None]).max(axis=0)
    rows = (jnp.abs(blocks.boundary_by_state) * state).sum(axis=(1, 2, 3))
    direct = jnp.abs(blocks.boundary_by_free) / jnp.where(rows > 0, rows, jnp.inf)[:, None]
    floor = jnp.minimum(FLOOR / jnp.maximum(effect, direct.max(axis=0)), previous[size:])
    free = _or_previous(jnp.maximum(jnp.abs(blocks.free), floor), previous[size:])
    return jnp.concatenate([state, free])


def trough_shares(blocks: Blocks, scale: Array) -> Array:
    """For each slot and variable, the share of its scale by which it is measured there.

    That is 1, except for a variable that grows back from far below its scale in proportion to
    itself, as a population does. When it comes back depends on its relative error in the trough.
    """
    own = jnp.diagonal(blocks.rates_by_state, axis1=-2, axis2=-1)
    is_proportional = jnp.abs(blocks.rates - own * blocks.stages) < 1e-2 * jnp.abs(blocks.rates)
    shares = jnp.clip(jnp.abs(blocks.stages) / (_TROUGH * scale), 1e-280, 1.0)
    return jnp.where((is_proportional & (own > 0) & (shares < 1)).any(axis=(0, 1)), shares, 1.0)


def _or_previous(scale: Array, previous: Array) -> Array:
    return jnp.where((scale > VANISHED * previous) & jnp.isfinite(scale), scale, previous)
