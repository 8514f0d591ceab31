"""Further unknowns and equations that choose Newton's corrections, and leave its roots alone.

With one more unknown than equations, the roots form a curve. A `Border` keeps corrections normal
to a given row, as in pseudo-arclength continuation (Keller, 1977). The product with that row is
carried along the mesh as a running sum, which keeps the Jacobian's band. A boundary condition would
not do: on a canard, the direction of the curve is exponentially small at both ends.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.equations import Blocks
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree

#: A linear equation: the coefficients of scaled unknowns, by their names. Those are `left` and
#: `right` for the states, `free`, and `left_NAME` and `NAME` for an extra on either side.
Row = dict[str, Any]


class Extra(NamedTuple):
    """One further unknown at each mesh point."""

    name: str
    #: On an interval, the field's derivative by the extra at its right is this times the field.
    rate: float
    #: One equation on each interval.
    row: Row
    #: Boundary conditions, for which left and right are the ends of the mesh.
    end_rows: list[Row]


@pytree
class Border:
    """A row: weights on the mesh points' states, on the log widths and on the free numbers."""

    points: Array
    stretches: Array
    free: Array
    #: Jacobians that Newton's method may factorise. With 0, the guess is only examined.
    max_steps: Array

    def running_sum(self, scale: Array) -> Extra:
        size = self.points.shape[-1]
        parts = self.points * scale[:size], self.stretches[:, None], self.free * scale[size:]
        largest = jnp.abs(jnp.concatenate([part.ravel() for part in parts])).max()
        points, stretches, free = (part / largest for part in parts)
        row = {"left_sum": 1.0, "left": points[:-1], "stretch": stretches, "sum": -1.0}
        ends: list[Row] = [{"left_sum": 1.0}, {"free": free, "sum": 1.0, "right": points[-1]}]
        return Extra("sum", 0.0, row, ends)


class Extension(NamedTuple):
    """Extras as arrays, with the columns: left extras, left state, free, right extras, right
    state."""

    #: The field's derivative at every node by the extras at its interval's right.
    rates_by_extra: Array
    rows: Array
    end_rows: Array

    @classmethod
    def of(cls, extras: list[Extra], blocks: Blocks) -> Self:
        intervals, _, size = blocks.stages.shape
        own = {extra.name: 1 for extra in extras}
        widths = {f"left_{name}": 1 for name in own}
        widths |= {"left": size, "free": len(blocks.free), **own, "right": size}

        def filled(row: Row, *shape: int) -> Array:
            parts = [jnp.broadcast_to(row.get(k, 0.0), (*shape, n)) for k, n in widths.items() if n]
            return jnp.concatenate(parts, axis=-1)

        return cls(
            blocks.rates[..., None] * np.array([extra.rate for extra in extras]),
            jnp.stack([filled(extra.row, intervals) for extra in extras], axis=1),
            jnp.stack([filled(row) for extra in extras for row in extra.end_rows]),
        )
