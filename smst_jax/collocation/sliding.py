"""Newton steps in which the mesh slides with the solution.

When a parameter changes, the spikes of an orbit move in time. On a fixed mesh that is a huge
change, and Newton's method fails once it exceeds a spike's width. Here the intervals' widths are
unknowns too. Of the many corrections that then solve the linearised equations, we take the one that
moves the mesh points by the shifts `a` which minimise

    Σ |correction at a point|² + STIFFNESS Σ (relative change of a width)².

The root is still an exact collocation solution, on a mesh that has moved.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.equations import Blocks, Equations
from smst_jax.collocation.linear import Factors
from smst_jax.core.inputs import Array

STIFFNESS = 0.01
#: The shifts are fitted with an approximate velocity, so a second pass mends the first.
_PASSES = 2


def stretched(equations: Equations, logarithms: Array) -> Equations:
    return dataclasses.replace(equations, widths=equations.widths * jnp.exp(logarithms))


def solver(equations: Equations, blocks: Blocks, factors: Factors) -> Callable[[Array], Array]:
    """From a residual to the changes of the unknowns, then of the widths' logarithms. The two
    ends of the mesh stay."""
    layout, size, widths = equations.layout, equations.dimension, equations.widths
    scale = factors.scale[:size]
    changes = blocks.stages - blocks.stages[:, :1]
    velocity = (equations.slopes[..., None] * changes).sum(axis=1) / (widths[:, None] * scale)
    by_width = -widths[:, None, None] * (equations.matrices @ blocks.rates)

    moves = np.arange(layout.total) > 0
    springs = STIFFNESS / widths**2
    before = jnp.roll(springs, 1)
    diagonal = jnp.where(moves, (velocity**2).sum(axis=1) + before + springs, 1.0)
    below, above = -before * moves, -springs * (moves & moves[::-1])

    def solve(residual: Array) -> Array:
        def refit(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            shifts = state[0]
            stretch = jnp.diff(shifts, append=0.0) / widths
            push = (stretch[:, None, None] * by_width).ravel()
            change = factors.solve(residual - jnp.pad(push, (0, len(residual) - len(push))))
            at_points = layout.unpack(change, size)[0][:, 0] / scale
            pull = ((shifts[:, None] * velocity - at_points) * velocity).sum(axis=1) * moves
            shifts = jax.lax.linalg.tridiagonal_solve(below, diagonal, above, pull[:, None])[:, 0]
            return shifts, change, stretch

        start: tuple[Array, ...] = jnp.zeros_like(widths), residual, widths
        return jnp.concatenate(jax.lax.fori_loop(0, _PASSES + 1, refit, start)[1:])

    return solve
