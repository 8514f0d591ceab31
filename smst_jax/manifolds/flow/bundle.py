"""One bundle of strong directions along a trajectory: the fast modes that grow in one direction of
time.

The fast subsystem's eigenspace is off by O(eps). The true one is a graph X over it, which solves
the Riccati equation of the variational flow, `X' = J21 + J22 X - X J11 - X J12 X`. Of its solutions
the wanted one varies slowly, and that is the one a polynomial finds when it is collocated, with no
boundary condition, on a window of several fast times. Polynomials of rising degree are tried, and
the three neighbours that agree best give the answer and its doubt.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve, solve_triangular

from smst_jax.collocation.curve import locate
from smst_jax.collocation.newton import Linearisation, newton
from smst_jax.collocation.scheme import lobatto_nodes
from smst_jax.core.compiling import tuned_jit
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import frozen, is_staged
from smst_jax.manifolds.flow.along import Along
from smst_jax.manifolds.flow.radau import apply
from smst_jax.manifolds.spectrum import Spectrum, spectrum, time_scales

_COUNTS = (2, 3, 4, 6, 8, 10, 12, 14, 16)
#: Long windows tell a layer from the solution best. Short ones suit a bundle that turns quickly.
_FAST_TIMES_PER_NODE = (0.75, 1.5, 3.0)


class Directions(NamedTuple):
    #: Orthonormal columns, of shape (d, dimension).
    frame: Array
    doubt: Array


def fast_spectrum(along: Along, z: Array, sign: Array | float) -> Spectrum:
    count = along.model.fast_count
    return spectrum(sign * along.model.field_and_jacobian(z)[1][:count, :count])


@tuned_jit
def dimensions(along: Along) -> Array:
    """The number of unstable directions at each node, or -1 where that is not defined."""
    return jax.vmap(lambda z: fast_spectrum(along, z, 1.0).unstable)(along.nodes[1])


@functools.partial(tuned_jit, static_argnums=2)
def guides(along: Along, sign: Array, dimension: int) -> Array:
    """Bases of the fast subsystem's eigenspace at the nodes, each turned as little as
    possible from the last. At the start, the first variable that a column moves increases.

    They only choose a basis of the bundle, and carry no derivative.
    """
    along = frozen(along)
    projectors = jax.vmap(lambda z: fast_spectrum(along, z, sign).projector)(along.nodes[1])

    def pick(remaining: Array, _: None) -> tuple[Array, Array]:
        lengths = jnp.linalg.norm(remaining, axis=0)
        column = remaining[:, jnp.argmax(lengths > 1e-3 * lengths.max())]
        column /= jnp.linalg.norm(column)
        column *= jnp.sign(column[jnp.argmax(jnp.abs(column) > 1e-8)])
        return remaining - jnp.outer(column, column @ remaining), column

    def carry(frame: Array, projector: Array) -> tuple[Array, Array]:
        return (orthonormal(projector @ frame),) * 2

    first = jax.lax.scan(pick, projectors[0], length=dimension)[1].T
    return jax.lax.scan(carry, first, projectors)[1]


def orthonormal(columns: Array) -> Array:
    """Gram and Schmidt's basis, which keeps the orientation."""
    if columns.shape[1] == 1:
        return columns / jnp.linalg.norm(columns)
    return solve_triangular(jnp.linalg.cholesky(columns.T @ columns), columns.T, lower=True).T


def directions(along: Along, guide: Array, sign: Any, t: Array) -> Directions:
    """The bundle at a vector of times, given its `guides`."""
    fixed, times = frozen((along, t))
    if is_staged(fixed, guide, times):
        found = jax.lax.map(lambda time: _search(fixed, guide, sign, time), times)
    else:
        # One program then serves any number of times, and their derivatives.
        each = [_search(fixed, guide, sign, time) for time in np.asarray(times)]
        found = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    return Directions(_frames(along, found, t), found.doubt)


class _Window(NamedTuple):
    #: Orthonormal coordinates, of which the first span the fast subsystem's eigenspace.
    basis: Array
    begin: Array
    length: Array
    #: The position in `_COUNTS`.
    degree: Array

    def jacobians(self, along: Along) -> Array:
        times = self.begin + self.length * _windows()[0][self.degree]
        whole = jax.vmap(lambda time: along.model.field_and_jacobian(along(time))[1])(times)
        return self.length * self.basis.T @ whole @ self.basis

    def residual(self, graph: Array, jacobians: Array) -> Array:
        dimension = graph.shape[-1]
        images = jacobians[:, :, :dimension] + apply(jacobians[:, :, dimension:], graph)
        rates = images[:, dimension:] - apply(graph, images[:, :dimension])
        return jnp.tensordot(_windows()[1][self.degree], graph, 1) - rates

    def columns(self, graph: Array, t: Array) -> Array:
        nodes, _, barycentric = (table[self.degree] for table in _windows())
        is_skipped = np.eye(len(nodes), dtype=bool) | (barycentric == 0)
        factors = jnp.where(is_skipped, 1.0, (t - self.begin) / self.length - nodes)
        here = jnp.tensordot(barycentric * factors.prod(axis=1), graph, 1)
        return self.basis @ jnp.vstack([np.eye(graph.shape[-1]), here])


class _Found(NamedTuple):
    window: _Window
    graph: Array
    #: The guide, in the window's first coordinates. It orients the frame.
    turn: Array
    doubt: Array


@tuned_jit
def _search(along: Along, guide: Array, sign: Array, t: Array) -> _Found:
    size, (count, dimension) = len(along.model.names), guide.shape[1:]
    order = jnp.sign(along.t[-1] - along.t[0])
    nearby = guide[locate(order * along.nodes[0], order * t)[0]]
    found = fast_spectrum(along, along(t), sign)
    eigenspace = jnp.pad(found.projector @ nearby, ((0, size - count), (0, 0)))
    basis, turn = jnp.linalg.qr(eigenspace, mode="complete")
    first, last, fast_time = along.t.min(), along.t.max(), time_scales(found)[1]
    shape = _COUNTS[-1], size - dimension, dimension

    def solve(trial: Array) -> tuple[_Window, Array, Array]:
        spacing, degree = jnp.divmod(trial, len(_COUNTS))
        length = jnp.asarray(np.outer(_FAST_TIMES_PER_NODE, _COUNTS))[spacing, degree] * fast_time
        length = jnp.minimum(length, last - first)
        # The solution is best where it has had time to settle, so the window lies mostly behind.
        begin = jnp.clip(t - length * (0.5 + 0.25 * sign), first, last - length)
        window = _Window(basis, begin, length, degree)
        jacobians = window.jacobians(along)

        def equations(flat: Array) -> Array:
            return window.residual(flat.reshape(shape), jacobians).ravel()

        def linearise(flat: Array, _: None) -> Linearisation:
            factors = lu_factor(jax.jacfwd(equations)(flat))
            return Linearisation(lambda r: lu_solve(factors, r), 1 / (1 + jnp.abs(flat)), None)

        zero = jnp.zeros(np.prod(shape))
        root = newton(equations, linearise, zero, None, tolerance=1e-13, max_steps=8)
        graph = root.value.reshape(shape)
        return window, graph, jnp.where(root.converged, window.columns(graph, t), jnp.nan)

    trials = np.arange(len(_FAST_TIMES_PER_NODE) * len(_COUNTS)).reshape(-1, len(_COUNTS))
    windows, graphs, columns = jax.lax.map(solve, trials.ravel())
    # Two may agree by accident.
    later = trials[:, 2:].ravel()
    changes = jnp.abs(columns[later] - columns[np.stack([later - 1, later - 2])]).max(
        axis=(0, 2, 3)
    )
    changes = jnp.nan_to_num(changes / jnp.abs(columns[later]).max(axis=(1, 2)), nan=1.0)
    best = jnp.asarray(later)[jnp.argmin(changes)]
    window, graph = jax.tree.map(lambda leaf: leaf[best], (windows, graphs))
    return _Found(window, graph, turn[:dimension], changes.min())


@tuned_jit
def _frames(along: Along, found: _Found, t: Array) -> Array:
    def tangent_solve(linear: Callable[[Array], Array], y: Array) -> Array:
        matrix = jax.jacfwd(linear)(y).reshape(y.size, y.size)
        return jnp.linalg.solve(matrix, y.ravel()).reshape(y.shape)

    def frame(found: _Found, t: Array) -> Array:
        residual = functools.partial(found.window.residual, jacobians=found.window.jacobians(along))
        graph = jax.lax.custom_root(residual, found.graph, lambda _, root: root, tangent_solve)
        return orthonormal(found.window.columns(graph, t) @ found.turn)

    return jax.vmap(frame)(found, t)


def _windows() -> tuple[Array, Array, Array]:
    """For each degree: nodes, the matrix of slopes and the barycentric weights, filled with zeros
    to one size. A spare node solves the frozen equation, and is not used."""
    tables = np.zeros((len(_COUNTS), _COUNTS[-1] + 2, _COUNTS[-1]))
    for table, count in zip(tables, _COUNTS, strict=True):
        nodes = lobatto_nodes(count)
        gaps = nodes[:, None] - nodes + np.eye(count)
        weights = 1 / gaps.prod(axis=1)
        slopes = (1 - np.eye(count)) * weights / weights[:, None] / gaps
        table[0] = 0.5
        table[0, :count], table[1, :count] = nodes, weights
        table[2 : count + 2, :count] = slopes - np.diag(slopes.sum(axis=1))
    return jnp.asarray(tables[:, 0]), jnp.asarray(tables[:, 2:]), jnp.asarray(tables[:, 1])
