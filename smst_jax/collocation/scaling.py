"""The scale of each unknown. It makes errors, steps and pivots independent of the user's units."""

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.equations import Blocks, Equations
from smst_jax.core.inputs import Array

#: A variable's scale is at least this share of the terms that drive it. Where they cancel,
#: rounding leaves 1e-16 of them, so `tol=1e-13` stays within reach.
FLOOR = 1e-2
#: A free number that falls this far below its last scale is zero but for the linear solver's noise.
_VANISHED = 1e-22
#: The least size that still has all its digits after a few products.
_TINY = 1e-280
_TROUGH = 1e-3


def own_rates(jacobian: Array) -> Array:
    """How fast each variable responds, alone or in a loop with one other. Units cancel."""
    return jnp.sqrt(jnp.abs(jacobian * jnp.swapaxes(jacobian, -1, -2)).sum(axis=-1))


def fill_scales(scale: Array, coupling: Array) -> Array:
    """Scales for the variables that are zero, and so have none of their own.

    `coupling[i, j]` is how far a unit of variable j moves variable i. Each gets the largest scale,
    up to 1, at which it moves no variable by more than that one's scale.
    """
    is_zero = ~(scale > _TINY)
    is_coupled = jnp.isfinite(coupling) & (coupling > 0) & ~np.eye(len(scale), dtype=bool)

    def lower(_: Array, current: Array) -> Array:
        limits = jnp.where(is_coupled, current[:, None] / coupling, jnp.inf).min(axis=0)
        return jnp.where(is_zero, jnp.clip(limits, _TINY, current), current)

    return jax.lax.fori_loop(0, is_zero.sum(), lower, jnp.where(is_zero, 1.0, scale))


def scales(
    equations: Equations, blocks: Blocks, previous: Array, fall: Array
) -> tuple[Array, Array]:
    """The scales of the variables, then of the free numbers; and the variables' own scales.

    A variable's scale is its largest magnitude in the core, with a floor where it stays near zero:
    a share of the size that its inputs would give it if they did not cancel. One that is below
    `fall` times its `previous` scale keeps that: it may be on its way to zero, and would then never
    converge relative to itself.
    """
    core, size = equations.layout.core, equations.dimension
    stages, jacobian = blocks.stages[core], blocks.rates_by_state[core]
    weights = equations.widths[core, None, None] / equations.layout.slots

    terms, is_own = jacobian * stages[:, :, None], np.eye(size, dtype=bool)
    drive = jnp.abs(jnp.where(is_own, blocks.rates[core, ..., None] - terms, terms)).sum(axis=-1)
    driven, damping = (weights * jnp.stack([drive, own_rates(jacobian)])).sum(axis=(1, 2))
    own = jnp.maximum(jnp.abs(stages).max(axis=(0, 1)), FLOOR * driven / (1 + damping))
    state = jnp.where((own >= fall * previous[:size]) & jnp.isfinite(own), own, previous[:size])
    coupling = (weights[..., None] * jnp.abs(jacobian)).sum(axis=(0, 1)) / (1 + damping)[:, None]
    state = fill_scales(state, coupling)

    # A free number near zero is measured by the change that would move the solution.
    pushes = (weights[..., None] * jnp.abs(blocks.rates_by_free[core])).sum(axis=(0, 1))
    effect = (pushes / (state * (1 + damping))[:, None]).max(axis=0)
    rows = (jnp.abs(blocks.boundary_by_state) * state).sum(axis=(1, 2, 3))
    direct = jnp.abs(blocks.boundary_by_free) / jnp.where(rows > 0, rows, jnp.inf)[:, None]
    floor = jnp.minimum(FLOOR / jnp.maximum(effect, direct.max(axis=0)), previous[size:])
    free = jnp.maximum(jnp.abs(blocks.free), floor)
    is_sound = (free > _VANISHED * previous[size:]) & jnp.isfinite(free)
    return jnp.concatenate([state, jnp.where(is_sound, free, previous[size:])]), own


def trough_shares(blocks: Blocks, scale: Array) -> Array:
    """For each slot and variable, the share of its scale by which it is measured there.

    That is 1, except for a variable that grows back from far below its scale in proportion to
    itself, as a population does. When it comes back depends on its relative error in the trough.
    """
    own = jnp.diagonal(blocks.rates_by_state, axis1=-2, axis2=-1)
    is_proportional = jnp.abs(blocks.rates - own * blocks.stages) < 1e-2 * jnp.abs(blocks.rates)
    shares = jnp.clip(jnp.abs(blocks.stages) / (_TROUGH * scale), _TINY, 1.0)
    grows = (is_proportional & (own > 0) & (shares < 1)).any(axis=(0, 1))
    return jnp.where(grows & (shares == 1).any(axis=(0, 1)), shares, 1.0)
