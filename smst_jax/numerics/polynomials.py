"""Polynomials on [0, 1]: nodes, interpolation, differentiation and evaluation."""

import functools
from typing import Any, Self

import numpy as np
from numpy.polynomial import legendre

from smst_jax.core.pytree import library_for, pytree
from smst_jax.numerics.dense import matvec


@functools.cache
def lobatto_nodes(count: int) -> np.ndarray:
    """Both ends, and the extrema of the Legendre polynomial of degree `count - 1`."""
    slope = legendre.Legendre.basis(count - 1).deriv()
    inner = np.sort(slope.roots().real)
    inner -= slope(inner) / slope.deriv()(inner)
    return np.concatenate([[0.0], 0.5 + (inner - inner[::-1]) / 4, [1.0]])


def barycentric_weights(nodes: np.ndarray) -> np.ndarray:
    """`wᵢ = 1 / Πⱼ (cᵢ - cⱼ)`, over j ≠ i (Berrut and Trefethen, SIAM Review 46, 2004)."""
    return 1 / _gaps(nodes).prod(axis=1)


def interpolation(nodes: np.ndarray, points: Any) -> Any:
    """The matrix from values at `nodes` to values at `points`, by Lagrange's formula."""
    is_own = np.eye(len(nodes), dtype=bool)
    factors = library_for(points).where(is_own, 1.0, points[..., None, None] - nodes)
    return factors.prod(axis=-1) / _gaps(nodes).prod(axis=1)


def differentiation(nodes: np.ndarray) -> np.ndarray:
    """The matrix from values at `nodes` to slopes there."""
    weights = barycentric_weights(nodes)
    slopes = (1 - np.eye(len(nodes))) * weights / weights[:, None] / _gaps(nodes)
    return slopes - np.diag(slopes.sum(axis=1))


def integration(nodes: np.ndarray) -> np.ndarray:
    """The matrix from values at `nodes` to the integrals from 0 to each: the Runge-Kutta matrix of
    collocation at these nodes."""
    integrals = legendre.legint(to_legendre(nodes), lbnd=-1) / 2
    return (nodes > 0)[:, None] * (legendre.legvander(2 * nodes - 1, len(nodes)) @ integrals)


def to_legendre(nodes: np.ndarray) -> np.ndarray:
    """The matrix from values at `nodes` to coefficients of `Pₖ(2x - 1)`."""
    return np.linalg.inv(legendre.legvander(2 * nodes - 1, len(nodes) - 1))


def _gaps(nodes: np.ndarray) -> np.ndarray:
    return nodes[:, None] - nodes + np.eye(len(nodes))


@pytree
class Polynomial:
    """`base + Σₖ terms[k] Pₖ(2x - 1)`. With `base` kept apart, a small change keeps its digits."""

    base: Any
    terms: Any

    @classmethod
    def through(cls, nodes: np.ndarray, values: Any) -> Self:
        """The interpolant of one number at each node."""
        return cls(values[0], matvec(to_legendre(nodes), values - values[0]))

    def __call__(self, x: Any) -> Any:
        """By Clenshaw's recurrence."""
        u, this, later = 2 * x - 1, self.terms[-1], 0.0
        for k in reversed(range(len(self.terms) - 1)):
            rising, falling = (2 * k + 1) / (k + 1), (k + 1) / (k + 2)
            this, later = self.terms[k] + rising * u * this - falling * later, this
        return self.base + this

    def derivative(self) -> "Polynomial":
        """That of a polynomial with scalar values."""
        return Polynomial(0.0, matvec(legendre.legder(np.eye(len(self.terms)), scl=2), self.terms))


def hermite(a: Any, slope_a: Any, b: Any, slope_b: Any, x: Any) -> Any:
    """The cubic on [0, 1] with these values and slopes at its ends."""
    bulge = (1 - x) * (slope_a - b + a) - x * (slope_b - b + a)
    return (1 - x) * a + x * b + x * (1 - x) * bulge
