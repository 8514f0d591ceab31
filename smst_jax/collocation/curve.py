"""Piecewise polynomials: the form of every guess and every solution."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import scheme
from smst_jax.collocation.layout import Layout
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, stop_gradient
from smst_jax.numerics.polynomials import (
    Polynomial,
    barycentric_weights,
    interpolation,
    lobatto_nodes,
    to_legendre,
)
from smst_jax.numerics.scales import TINY

#: Bounds on a neighbour's relative width, which keep products of distances finite and nonzero.
_WIDTH_RATIOS = 1e-30, 1e6
#: A neighbour's node counts half if the node polynomial there is this fraction of its size inside.
#: A nearer node would only amplify rounding.
_MIN_NODE_POLYNOMIAL = 0.3
#: A binary search is a loop, which takes longer to compile than this many points take to scan.
_SHORT_MESH = 100


@pytree
class Curve:
    """A continuous curve by its values, of shape (intervals, nodes, d), at the Lobatto nodes of
    each interval of an ascending mesh. Intervals may be empty."""

    mesh: Array
    values: Array

    @classmethod
    def sample(cls, function: Callable[[Array], Array], mesh: Array, count: int) -> Self:
        """The interpolant of a function of one time, with `count` nodes on each interval."""
        times = node_times(mesh, lobatto_nodes(count))
        return cls(mesh, jax.vmap(jax.vmap(function))(times))

    @property
    def points(self) -> Array:
        """The values at the mesh points."""
        return jnp.concatenate([self.values[:, 0], self.values[-1:, -1]])

    def __call__(self, t: Array) -> Array:
        interval, fraction = locate(self.mesh, t)
        return self.polynomial(interval)(fraction)

    def polynomial(self, interval: Array) -> Polynomial:
        """One interval's values, as a function of the fraction of the way through it."""
        first = self.values[:, :1]
        terms = at_nodes(to_legendre(lobatto_nodes(self.values.shape[1])), self.values - first)
        return Polynomial(first[interval, 0], terms[interval])


@pytree
class Guess:
    """What Newton's method starts from: a curve on its mesh, and the free numbers."""

    curve: Curve
    free: Array


def at_nodes(weights: np.ndarray, values: Array) -> Array:
    """Apply a matrix to the nodes of every interval."""
    return jnp.einsum("ij,njd->nid", weights, values)


def node_times(mesh: Array, nodes: Array | np.ndarray) -> Array:
    return mesh[:-1, None] + (mesh[1:] - mesh[:-1])[:, None] * nodes


def locate(mesh: Array, t: Array) -> tuple[Array, Array]:
    """The interval that holds `t`, and how far through it `t` lies."""
    method = "compare_all" if len(mesh) <= _SHORT_MESH else "scan"
    after = jnp.searchsorted(stop_gradient(mesh), stop_gradient(t), side="right", method=method)
    interval = jnp.clip(after - 1, 0, len(mesh) - 2)
    width = mesh[interval + 1] - mesh[interval]
    return interval, (t - mesh[interval]) / jnp.where(width > 0, width, 1.0)


def dense_values(layout: Layout, widths: Array, stages: Array) -> Array:
    """The values of the curve of degree s through a solution at the scheme's s nodes.

    The collocation polynomial takes its last coefficient from the field, whose rounding error
    grows like 1/eps. Here it comes from the nearest node of each neighbour in the same segment.
    """
    count = stages.shape[1] - 1
    nodes, targets = lobatto_nodes(count), lobatto_nodes(count + 1)
    node_polynomial = (targets[:, None] - nodes).prod(axis=-1)
    changes = stages - stages[:, :1]
    through_nodes = at_nodes(scheme.padded(interpolation(nodes, targets)), changes)
    top = _top_coefficient(layout, widths, stages, np.abs(node_polynomial).max())
    values = stages[:, :1] + through_nodes + node_polynomial[:, None] * top[:, None]
    is_last = (np.arange(count + 1) == count)[:, None]
    return jnp.where(is_last, stages, values)


def _top_coefficient(layout: Layout, widths: Array, stages: Array, size: float) -> Array:
    """The divided difference over an interval's nodes and one more, averaged over both sides."""
    count = stages.shape[1] - 1
    nodes = lobatto_nodes(count)
    widths = jnp.pad(widths, 1)
    neighbours = jnp.where(layout.at_segment_end, 0.0, jnp.stack([widths[:-2], widths[2:]]))
    ratios = neighbours / jnp.maximum(widths[1:-1], TINY)
    gaps = nodes[1] * jnp.clip(ratios, *_WIDTH_RATIOS)[..., None]
    own = scheme.working(count).nodes
    distances = np.array([-1.0, 1.0])[:, None, None] * (gaps + np.stack([own, 1 - own])[:, None])
    before = jnp.concatenate([stages[:1, 0], stages[:-1, -2]])
    after = jnp.concatenate([stages[1:, 2], stages[-1:, -1]])
    differences = jnp.stack([before, after])[:, :, None] - stages
    squared = jnp.where(np.arange(count + 1) == 1, 1.0, distances).prod(axis=-1) ** 2
    shares = squared / (squared + (_MIN_NODE_POLYNOMIAL * size) ** 2)
    shares /= jnp.maximum(shares[0] + shares[1], 1.0)
    weights = shares[..., None] * scheme.padded(barycentric_weights(nodes)) / distances
    return (weights[..., None] * differences).sum(axis=(0, 2))
