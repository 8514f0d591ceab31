"""Lobatto IIIA collocation schemes on the interval [0, 1].

With s nodes `c`, the equations on an interval of width h are `z_i - z_0 = h Σ_j a_ij F(z_j)`,
where `a_ij` is the integral from 0 to `c_i` of the j-th Lagrange polynomial. The order is 2s - 2.
"""

import dataclasses
import functools

import numpy as np
from numpy.polynomial import legendre


@functools.cache
def lobatto_nodes(count: int) -> np.ndarray:
    slope = legendre.Legendre.basis(count - 1).deriv()
    inner = np.sort(slope.roots().real)
    inner -= slope(inner) / slope.deriv()(inner)
    return np.concatenate([[0.0], 0.5 + (inner - inner[::-1]) / 4, [1.0]])


@functools.cache
def to_legendre(count: int) -> np.ndarray:
    """The matrix from values at `count` Lobatto nodes to coefficients of `P_k(2x - 1)`."""
    return np.linalg.inv(legendre.legvander(2 * lobatto_nodes(count) - 1, count - 1))


def interpolation(count: int, points: np.ndarray) -> np.ndarray:
    """The matrix from values at `count` Lobatto nodes to values at `points`."""
    nodes = lobatto_nodes(count)
    gaps = nodes[:, None] - nodes + np.eye(count)
    factors = (points[:, None, None] - nodes) / gaps
    return np.where(np.eye(count, dtype=bool), 1.0, factors).prod(axis=-1)


def _integration(count: int) -> np.ndarray:
    integrals = legendre.legint(to_legendre(count), lbnd=-1) / 2
    matrix = legendre.legvander(2 * lobatto_nodes(count) - 1, count) @ integrals
    matrix[0] = 0.0
    return matrix


def _first_slope(count: int) -> np.ndarray:
    return np.asarray(legendre.legval(-1.0, legendre.legder(to_legendre(count), scl=2)))


@dataclasses.dataclass(frozen=True)
class Tableau:
    """Nodes, and the matrix `a` without its first row, which is zero."""

    nodes: np.ndarray
    matrix: np.ndarray
    #: Weights on the values that give the slope at 0.
    slope: np.ndarray


def padded(weights: np.ndarray) -> np.ndarray:
    """Weights on a scheme's nodes, with a zero for the spare slot of `working`."""
    return np.insert(weights, 1, 0.0, axis=-1)


@functools.cache
def reference(stages: int) -> Tableau:
    """The scheme with one more stage, against which the error is estimated."""
    return Tableau(
        lobatto_nodes(stages + 1), _integration(stages + 1)[1:], _first_slope(stages + 1)
    )


@functools.cache
def working(stages: int) -> Tableau:
    """The scheme with `stages` nodes, and a spare slot that repeats the first node.

    That gives it the shape of `reference`, so that one compiled Newton solver serves both.
    """
    return Tableau(
        padded(lobatto_nodes(stages)), padded(_integration(stages)), padded(_first_slope(stages))
    )
