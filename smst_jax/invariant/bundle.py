"""The tangents of the Fenichel fibres that are unstable in the direction of time `sign`.

The fast subsystem's eigenspace is off by O(eps). The true bundle is a graph X over it, which solves
the Riccati equation of the variational flow, `X' = J21 + J22 X - X J11 - X J12 X`. Of its solutions
the wanted one varies slowly, and that is the one a polynomial finds when it is collocated, with no
boundary condition, on a window of several fast times. Polynomials of rising degree are tried, and
the three neighbours that agree best give the answer and its error estimate.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular

from smst_jax.collocation.curve import locate
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import is_staged, stack, stop_gradient, take
from smst_jax.core.sharing import shared_jit
from smst_jax.invariant.base import BaseTrajectory
from smst_jax.numerics.dense import matmul
from smst_jax.numerics.newton import Linearisation, newton
from smst_jax.numerics.polynomials import barycentric_weights, differentiation, lobatto_nodes
from smst_jax.numerics.projectors import Splitting, spectral_splitting, time_scales
from smst_jax.numerics.roots import with_implicit_derivative

_NODE_COUNTS = (2, 3, 4, 6, 8, 10, 12, 14, 16)
#: Long windows tell a layer from the solution best. Short ones suit a bundle that turns quickly.
_FAST_TIMES_PER_NODE = (0.75, 1.5, 3.0)
#: A projector's column that is shorter than this, relative to the longest, is no basis vector.
_SHORT_COLUMN = 1e-3
#: A smaller component of a unit vector may be rounding, so its sign decides nothing.
NEGLIGIBLE = 1e-8


def _splitting(base: BaseTrajectory, z: Array, sign: Array | float) -> Splitting:
    count = base.model.fast_count
    return spectral_splitting(sign * base.model.field_and_jacobian(z)[1][:count, :count])


@shared_jit
def unstable_dimensions(base: BaseTrajectory) -> Array:
    """The number of unstable directions at each node, or -1 where that is not defined."""
    return jax.vmap(lambda z: _splitting(base, z, 1.0).unstable)(base.nodes[1])


@shared_jit(statics=["dimension"])
def eigenbases(base: BaseTrajectory, sign: Array, dimension: int) -> Array:
    """Bases of the fast subsystem's eigenspace at the nodes, each turned as little as possible from
    the last. They only orient the bundle, so `base` is given without its derivatives."""
    projectors = jax.vmap(lambda z: _splitting(base, z, sign).projector)(base.nodes[1])

    def pick(remaining: Array, _: None) -> tuple[Array, Array]:
        lengths = jnp.linalg.norm(remaining, axis=0)
        column = remaining[:, jnp.argmax(lengths > _SHORT_COLUMN * lengths.max())]
        column /= jnp.linalg.norm(column)
        column *= jnp.sign(column[jnp.argmax(jnp.abs(column) > NEGLIGIBLE)])
        return remaining - jnp.outer(column, column @ remaining), column

    def carry(frame: Array, projector: Array) -> tuple[Array, Array]:
        return (_orthonormal(projector @ frame),) * 2

    first = jax.lax.scan(pick, projectors[0], length=dimension)[1].T
    return jax.lax.scan(carry, first, projectors)[1]


def _orthonormal(columns: Array) -> Array:
    """Gram and Schmidt's basis, which keeps the orientation."""
    if columns.shape[1] == 1:
        return columns / jnp.linalg.norm(columns)
    return solve_triangular(jnp.linalg.cholesky(columns.T @ columns), columns.T, lower=True).T


def frames_at(base: BaseTrajectory, bases: Array, sign: Any, t: Array) -> tuple[Array, Array]:
    """At each time, orthonormal columns that span the bundle and are oriented like its
    `eigenbases`, and the error of their angle."""
    fixed, times = stop_gradient((base, t))
    if is_staged(fixed, bases, times):
        graphs = jax.lax.map(lambda time: _best_graph(fixed, bases, sign, time), times)
    else:
        # One program then serves any number of times, and their derivatives.
        graphs = stack([_best_graph(fixed, bases, sign, time) for time in np.asarray(times)])
    return _frames(base, graphs, t), graphs.error


class _Window(NamedTuple):
    """The Riccati equation, collocated on an interval of time."""

    #: Orthonormal coordinates, of which the first span the fast subsystem's eigenspace.
    basis: Array
    begin: Array
    length: Array
    #: The position in `_NODE_COUNTS`.
    degree: Array

    def jacobians(self, base: BaseTrajectory) -> Array:
        times = self.begin + self.length * _schemes()[0][self.degree]
        whole = jax.vmap(lambda time: base.model.field_and_jacobian(base(time))[1])(times)
        return self.length * self.basis.T @ whole @ self.basis

    def residual(self, graph: Array, jacobians: Array) -> Array:
        dimension = graph.shape[-1]
        images = jacobians[:, :, :dimension] + matmul(jacobians[:, :, dimension:], graph)
        rates = images[:, dimension:] - matmul(graph, images[:, :dimension])
        return jnp.tensordot(_schemes()[1][self.degree], graph, 1) - rates

    def columns(self, graph: Array, t: Array) -> Array:
        """The columns (I, X(t)), in the system's variables."""
        nodes, _, weights = take(_schemes(), self.degree)
        is_skipped = np.eye(len(nodes), dtype=bool) | (weights == 0)
        factors = jnp.where(is_skipped, 1.0, (t - self.begin) / self.length - nodes)
        here = jnp.tensordot(weights * factors.prod(axis=1), graph, 1)
        return self.basis @ jnp.vstack([np.eye(graph.shape[-1]), here])


class _RiccatiGraph(NamedTuple):
    window: _Window
    values: Array
    #: The nearest of the `eigenbases`, in the window's first coordinates.
    orientation: Array
    error: Array


@shared_jit
def _best_graph(base: BaseTrajectory, bases: Array, sign: Array, t: Array) -> _RiccatiGraph:
    size, (count, dimension) = len(base.model.names), bases.shape[1:]
    travel = jnp.sign(base.t[-1] - base.t[0])
    nearby = bases[locate(travel * base.nodes[0], travel * t)[0]]
    splitting = _splitting(base, base(t), sign)
    eigenspace = jnp.pad(splitting.projector @ nearby, ((0, size - count), (0, 0)))
    basis, orientation = jnp.linalg.qr(eigenspace, mode="complete")
    first, last, fast_time = base.t.min(), base.t.max(), time_scales(splitting)[1]
    shape = _NODE_COUNTS[-1], size - dimension, dimension
    spans = np.outer(_FAST_TIMES_PER_NODE, _NODE_COUNTS)

    def solve(trial: Array) -> tuple[_Window, Array, Array]:
        length = jnp.minimum(jnp.asarray(spans.ravel())[trial] * fast_time, last - first)
        # The solution is best where it has had time to settle, so the window lies mostly behind.
        begin = jnp.clip(t - length * (0.5 + 0.25 * sign), first, last - length)
        window = _Window(basis, begin, length, trial % len(_NODE_COUNTS))
        jacobians = window.jacobians(base)

        def equations(flat: Array) -> Array:
            return window.residual(flat.reshape(shape), jacobians).ravel()

        def linearise(flat: Array, _: None) -> Linearisation:
            factors = lu_factor(jax.jacfwd(equations)(flat))
            return Linearisation(lambda r: lu_solve(factors, r), 1 / (1 + jnp.abs(flat)), None)

        # X holds tangents of angles, so its scale is 1. It is O(eps), so zero is a close guess.
        zero = jnp.zeros(np.prod(shape))
        root = newton(equations, linearise, zero, None, tolerance=1e-13, max_steps=8)
        graph = root.value.reshape(shape)
        return window, graph, jnp.where(root.converged, window.columns(graph, t), jnp.nan)

    trials = np.arange(spans.size).reshape(spans.shape)
    windows, graphs, columns = jax.lax.map(solve, trials.ravel())
    # Each is compared with two lower degrees, since one may agree by accident.
    later = trials[:, 2:].ravel()
    changes = jnp.abs(columns[later] - columns[np.stack([later - 1, later - 2])])
    errors = changes.max(axis=(0, 2, 3)) / jnp.abs(columns[later]).max(axis=(1, 2))
    errors = jnp.nan_to_num(errors, nan=1.0)
    best = jnp.asarray(later)[jnp.argmin(errors)]
    return _RiccatiGraph(take(windows, best), graphs[best], orientation[:dimension], errors.min())


@shared_jit
def _frames(base: BaseTrajectory, graphs: _RiccatiGraph, t: Array) -> Array:
    def frame(graph: _RiccatiGraph, t: Array) -> Array:
        residual = functools.partial(graph.window.residual, jacobians=graph.window.jacobians(base))
        values = with_implicit_derivative(residual, graph.values)
        return _orthonormal(graph.window.columns(values, t) @ graph.orientation)

    return jax.vmap(frame)(graphs, t)


def _schemes() -> tuple[Array, Array, Array]:
    """For each degree: nodes, the matrix of slopes and the barycentric weights, padded to one size
    so that the degree can be traced. A spare node solves `X' = 0`, and has no weight."""
    shape = len(_NODE_COUNTS), _NODE_COUNTS[-1]
    nodes, slopes, weights = np.full(shape, 0.5), np.zeros((*shape, shape[1])), np.zeros(shape)
    for degree, count in enumerate(_NODE_COUNTS):
        nodes[degree, :count] = lobatto_nodes(count)
        slopes[degree, :count, :count] = differentiation(lobatto_nodes(count))
        weights[degree, :count] = barycentric_weights(lobatto_nodes(count))
    return jnp.asarray(nodes), jnp.asarray(slopes), jnp.asarray(weights)
