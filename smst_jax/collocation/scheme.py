"""Lobatto IIIA collocation schemes on the interval [0, 1].

With s nodes `c`, the equations on an interval of width h are `z_i - z_0 = h Σ_j a_ij F(z_j)`,
where `a_ij` is the integral from 0 to `c_i` of the j-th Lagrange polynomial. The order is 2s - 2
(Hairer and Wanner, *Solving Ordinary Differential Equations II*, section IV.5).
"""

import functools
from typing import NamedTuple

import numpy as np

from smst_jax.numerics.polynomials import differentiation, integration, lobatto_nodes


class Tableau(NamedTuple):
    """Nodes, and the matrix `a` without its first row, which is zero."""

    nodes: np.ndarray
    matrix: np.ndarray
    #: Weights on the values that give the slope at 0.
    slope: np.ndarray


def padded(weights: np.ndarray) -> np.ndarray:
    """Weights on a scheme's nodes, with a zero for the dummy node of `working`."""
    return np.insert(weights, 1, 0.0, axis=-1)


@functools.cache
def reference(stages: int) -> Tableau:
    """The scheme with one more stage, against which the error is estimated."""
    nodes = lobatto_nodes(stages + 1)
    return Tableau(nodes, integration(nodes)[1:], differentiation(nodes)[0])


@functools.cache
def working(stages: int) -> Tableau:
    """The scheme with `stages` nodes, and a dummy node that repeats the first.

    That gives it the shape of `reference`, so that one compiled Newton solver serves both.
    """
    nodes = lobatto_nodes(stages)
    return Tableau(padded(nodes), padded(integration(nodes)), padded(differentiation(nodes)[0]))
