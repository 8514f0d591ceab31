"""Crossings of a plane within one step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.manifolds.flow.radau import NODES, TO_POWERS, horner
from smst_jax.system import Plane

#: A step is taken to turn at most once between two of these points.
_GRID = np.linspace(-1.0, 1.0, 9)


class Crossings(NamedTuple):
    number: Array
    #: The polynomial in `2 * fraction - 1`, and a bracket of its first crossing.
    powers: Array
    low: Array
    high: Array
    #: Whether the step never left the plane on which the run began.
    still_on: Array

    def first(self) -> Array:
        """The fraction of the step at which the first crossing lies."""
        sign = jnp.sign(horner(self.powers, self.low))

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            before = horner(self.powers, middle) * sign > 0
            return jnp.where(before, middle, ends[0]), jnp.where(before, ends[1], middle)

        halvings = jnp.where(self.number > 0, 52, 0)
        return (jax.lax.fori_loop(0, halvings, halve, (self.low, self.high))[1] + 1) / 2


def crossings(plane: Plane, values: Array, rounding: Array) -> Crossings:
    """The crossings by a step's polynomial, those that graze between its nodes included.

    Offsets up to `rounding`, from the step's start onward, count as lying on the plane.
    """
    offsets = plane.offset(values)
    powers: Any = (TO_POWERS * (offsets - offsets[0])).sum(axis=1)
    powers += offsets[0] * (np.arange(len(NODES)) == len(NODES) - 1)
    slope = powers[:-1] * np.arange(len(NODES) - 1, 0, -1)
    bend = slope[:-1] * np.arange(len(NODES) - 2, 0, -1)

    def towards_turn(_: Array, x: Array) -> Array:
        change = horner(slope, x) / horner(bend, x)
        return jnp.clip(x - jnp.where(jnp.isnan(change), 0.0, change), _GRID[:-1], _GRID[1:])

    turns = jax.lax.fori_loop(0, 3, towards_turn, jnp.asarray(_GRID[:-1] + _GRID[1:]) / 2)
    points = jnp.append(jnp.stack([_GRID[:-1], turns], axis=1), 1.0)
    # Both ends are exact, so that neighbouring steps agree on the side.
    samples = jnp.where(points == 1, offsets[-1], horner(powers, points))
    samples = jnp.where(points == -1, offsets[0], samples)
    off = jnp.abs(samples) > rounding
    samples = jnp.where((np.arange(len(points)) >= jnp.argmax(off)) & off.any(), samples, 0.0)
    crossed = plane.crossed(samples[:-1], samples[1:])
    low, high = jnp.where(crossed, jnp.stack([points[:-1], points[1:]]), 1.0).min(axis=1)
    return Crossings(crossed.sum(), powers, low, high, ~off.any())
