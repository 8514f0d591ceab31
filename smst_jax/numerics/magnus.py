"""Sixth-order Magnus steps for `u' = A(t) u` (Blanes, Casas and Ros, BIT 40, 2000).

Many steps are taken side by side. They are the last axis, along which the compiler vectorises.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array

#: Where in a step `A` is wanted, and the weights that integrate over it from there.
NODES = 0.5 + np.array([-1.0, 0.0, 1.0]) * 15**0.5 / 10
WEIGHTS = np.array([5, 8, 5]) / 18
#: Up to this size, a product that is written out beats a call to a library.
_SMALL = 4


def transition(samples: Array) -> Array:
    """The steps' matrices, from `h A` at `NODES`, whose eigenvalues must be at most about 2."""
    early, middle, late = samples
    slope, bend = 15**0.5 / 3 * (late - early), 10 / 3 * (late - 2 * middle + early)
    first = _commutator(middle, slope)
    second = _commutator(middle, 2 * bend + first) / -60
    third = _commutator(first - 20 * middle - bend, slope + second)
    return _exponential(middle + bend / 12 + third / 240)


def times(left: Array, right: Array) -> Array:
    if len(right) > _SMALL:
        return jnp.einsum("ik...,kj...->ij...", left, right)
    return sum((left[:, k, None] * right[k] for k in range(len(right))), jnp.zeros(()))


def _commutator(a: Array, b: Array) -> Array:
    return times(a, b) - times(b, a)


def _exponential(matrix: Array) -> Array:
    """Taylor's series to degree 15, as a cubic in the fourth power."""
    square = times(matrix, matrix)
    powers: list[Any] = [np.eye(len(matrix))[..., None], matrix, square, times(square, matrix)]
    fourth = times(square, square)

    def part(k: int) -> Array:
        return sum((p / math.factorial(4 * k + j) for j, p in enumerate(powers)), jnp.zeros(()))

    total = part(3)
    for k in (2, 1, 0):
        total = part(k) + times(fourth, total)
    return total
