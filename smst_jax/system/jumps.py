"""The places along a curve at which a switch makes the field jump."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.failure import NO_FAILURE, Named, Reason
from smst_jax.core.inputs import Array
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import stop_gradient
from smst_jax.system.model import Model
from smst_jax.system.piecewise import Piecewise, switches_in_state

_HALVINGS = 56
#: A smaller jump, relative to the rate, is taken to be a kink: the two sides of a guard against
#: 0/0 seldom agree better.
NEGLIGIBLE = 1e-6


class Brackets(NamedTuple):
    """Pairs of points, with the modes at each. Only modes that are not NaN are compared."""

    z: Array
    t: Array
    modes: Array
    #: The modes that are held between the two, with NaN for the others.
    held: Array


class Jumps(NamedTuple):
    """One row for each switch that changes within a bracket. Unused rows have no jump."""

    bracket: Array
    switch: Array
    is_used: Array
    #: The last point before the change, and the modes after it.
    z: Array
    t: Array
    modes: Array
    #: The rates before and after, and before all the changes in its bracket.
    before: Array
    after: Array
    incoming: Array
    #: Whether there were more changes than rows.
    overflows: Array


def locate(field: Piecewise, params: Parameters, brackets: Brackets, rows: int) -> Jumps:
    """By bisection. Switches that change together do so in the order in which the field computes
    them, and each jump includes what follows from it, as when `mod` wraps round."""
    first, last = brackets.modes[:, 0], brackets.modes[:, 1]
    changes, index = (first < last) | (first > last), np.arange(first.shape[-1])

    def one(bracket: Array, switch: Array) -> tuple[Array, ...]:
        z, t, modes, held = (part[bracket] for part in brackets)

        def point(fraction: Array) -> tuple[Array, Array]:
            return z[0] + fraction * (z[1] - z[0]), t[0] + fraction * (t[1] - t[0])

        def halve(_: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
            low, width, kept = state
            there = point(low + width)
            is_before = field.with_modes(there[0], params, there[1], held).modes == modes[0]
            is_before = (is_before & (index == switch)).any()
            kept = jax.tree.map(lambda new, old: jnp.where(is_before, new, old), there, kept)
            return low + is_before * width, width / 2, kept

        start = jnp.zeros(()), jnp.full((), 0.5), (z[0], t[0])
        z, t = jax.lax.fori_loop(0, _HALVINGS * changes.any(), halve, start)[2]
        following = jnp.where(changes[bracket] & (index > switch), index, len(index)).min()
        incoming = field.with_modes(z, params, t, jnp.where(jnp.isnan(modes[0]), held, modes[0]))
        before, after = (
            field.with_modes(z, params, t, jnp.where(is_set & ~jnp.isnan(modes[1]), modes[1], held))
            for is_set in (index < switch, index < following)
        )
        return z, t, after.modes, before.rates, after.rates, incoming.rates

    bracket, switch = jnp.nonzero(changes, size=rows)
    is_used = jnp.arange(rows) < changes.sum()
    z, t, modes, before, after, incoming = jax.vmap(one)(bracket, switch)
    before, after = (jnp.where(is_used[:, None], x, 0.0) for x in (before, after))
    rates = before, after, incoming
    return Jumps(bracket, switch, is_used, z, t, modes, *rates, changes.sum() > rows)


def between_states(field: Piecewise, params: Parameters, z: Array, t: Array, held: Any) -> Brackets:
    """For the switches in the state, given pairs of states and of times."""

    def modes(z: Array, t: Array, held: Array) -> Array:
        return jnp.where(field.of_time, np.nan, field.with_modes(z, params, t, held).modes)

    held = jnp.broadcast_to(held, (len(z), len(field.of_time)))
    return Brackets(z, t, jax.vmap(jax.vmap(modes, (0, 0, None)))(z, t, held), held)


def crossed_jump(model: Model, values: Array) -> Reason:
    """A failure if a curve, by its values at the nodes, passes a jump of an autonomous field. No
    polynomial follows it there, and its linearisation lacks the jump's part."""
    if not switches_in_state(model.rates):
        return NO_FAILURE
    model, states = stop_gradient((model, values.reshape(-1, values.shape[-1])))
    field: Any = model.rates
    pairs, times, held = model.arguments(jnp.stack([states[:-1], states[1:]], axis=1))
    brackets = between_states(field, model.params, pairs, times, held)
    jumps = locate(field, model.params, brackets, len(values))
    at_nodes = jax.vmap(field.with_modes, (0, None, 0))(pairs[:, 0], model.params, times[:, 0])
    scale = jnp.abs(at_nodes.rates)
    is_jump = (jnp.abs(jumps.after - jumps.before) > NEGLIGIBLE * scale.max(axis=0)).any(axis=1)
    place = Named(jumps.z[is_jump.argmax()], model.names[: field.size])
    return Reason.of([(is_jump.any(), _JUMPS)], place=place)


_JUMPS = (
    "The field jumps at {place}, which this solution crosses, and collocation cannot follow that. "
    "Replace the step by a steep smooth function such as jax.nn.sigmoid, or use integrate."
)
