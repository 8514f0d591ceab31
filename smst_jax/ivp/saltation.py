"""The part of a run's derivative that comes from the jumps of its field.

If the field jumps from F₋ to F₊ where an argument g reaches its level, a change that brings that
moment forward moves the state: `dz₊ = dz₋ + (F₊ - F₋) (g_z dz₋ + g_p dp) / (g_z F₋ + g_t)`
(di Bernardo, Budd, Champneys and Kowalczyk, *Piecewise-smooth Dynamical Systems*, section 2.5).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.failure import mask_with_nan
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import stop_gradient
from smst_jax.ivp.goal import Goal
from smst_jax.ivp.run import Steps
from smst_jax.system import Model, jumps
from smst_jax.system.piecewise import switches_in_state


def saltation(
    model: Model, d_model: Model, goal: Goal, steps: Steps, references: Array
) -> tuple[Array, Array] | None:
    """For each step, the matrix and the vector of `dz₊ - dz₋` at its start. A step in which the
    state meets a jump is too short for the place to matter. `references` are from `step_times`."""
    if model.time is None and not switches_in_state(model.rates):
        return None
    rows, fixed = len(steps.values), stop_gradient(model)
    brackets = _brackets(fixed, *stop_gradient((goal, steps, references)))
    field: Any = fixed.rates
    found = jumps.locate(field, fixed.params, brackets, rows)

    def argument(model: Any, z: Array, t: Array, modes: Array, switch: Array) -> Array:
        t = t if model.time is None else t + (model.time - fixed.time)
        arguments = model.rates.with_modes(z, model.params, t, modes).arguments
        return jnp.where(np.arange(len(modes)) == switch, arguments, 0.0).sum()

    places = found.z, found.t, found.modes, found.switch
    each = (None, 0, 0, 0, 0)
    by_state, by_time = jax.vmap(jax.jacfwd(argument, (1, 2)), each)(fixed, *places)
    change = jax.jvp(lambda m: jax.vmap(argument, each)(m, *places), (fixed,), (d_model,))[1]
    size = found.after - found.before
    speed = (by_state * found.incoming).sum(axis=1) + by_time
    factors = jnp.where(size != 0, size / speed[:, None], 0.0)
    factors = jnp.where(found.overflows, np.nan, factors)

    # The rule holds the jump's moment still, so its own derivative would be wrong.
    row, sizes = found.bracket % rows, jnp.abs(found.after) + jnp.abs(found.before)
    is_jump = (jnp.abs(size) > jumps.NEGLIGIBLE * sizes).any(axis=1, keepdims=True)
    moved = steps.values[row, -1]
    factors += mask_with_nan(moved, is_jump, values=False) - moved

    def by_row(terms: Array) -> Array:
        return jnp.zeros((rows, *terms.shape[1:])).at[row].add(terms)

    by_state = jnp.where(found.is_used[:, None], by_state, 0.0)
    change = jnp.where(found.is_used, change, 0.0)
    return by_row(factors[..., None] * by_state[:, None]), by_row(factors * change[:, None])


def _brackets(model: Any, goal: Goal, steps: Steps, references: Array) -> jumps.Brackets:
    """Each step's ends, for the switches in the state. Then, for those in time, the times at which
    that step and the one before it read them."""
    field, params, row = model.rates, model.params, np.arange(len(steps.values))
    ends, times = steps.values[:, np.array([0, -1])], jnp.zeros((len(row), 2))
    held = jnp.full((len(row), len(field.of_time)), np.nan)
    if model.time is not None:
        times = model.time + goal.direction * jnp.stack([steps.t[:-1], steps.t[1:]], axis=1)
        held = jax.vmap(field.time_modes, (None, 0))(params, model.time + references)

    def only(brackets: jumps.Brackets, counts: Array) -> jumps.Brackets:
        return brackets._replace(modes=jnp.where(counts[:, None, None], brackets.modes, np.nan))

    # A run to a section that is also a switch ends before the jump.
    counts = row < steps.number - ~goal.is_timed * 1
    in_state = only(jumps.between_states(field, params, ends, times, held), counts)
    if model.time is None:
        return in_state
    pairs = np.stack([np.maximum(row - 1, 0), row], axis=1)
    starts = ends[:, np.array([0, 0])]
    in_time = jumps.Brackets(starts, model.time + references[pairs], held[pairs], held * np.nan)
    both = in_state, only(in_time, row < steps.number)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *both)
