"""The first step of the linear solve: each interval eliminates its inner nodes, with pivoting."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from smst_jax.collocation.equations import Equations
from smst_jax.core.compiling import targets_gpu
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree

#: LAPACK is faster for blocks with more rows than this.
_FEW_ROWS = 48
#: A CPU eliminates this many entries at a time, so that they stay in its cache.
_CACHED_ENTRIES = 2**15
#: A mask for the low bits of a pivot's sort key, which hold its row's number.
_ROW_BITS = 255
_IN_BOUNDS: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@pytree
class RowOperations:
    """The row operations of every interval, as a linear function of its defects."""

    weights: Array
    eliminate: Partial
    #: The norms of the rows after elimination.
    sizes: Array

    def __call__(self, defects: Array) -> Array:
        return self.eliminate(defects * self.weights) / self.sizes


def condense(
    equations: Equations, by_state: Array, by_free: Array, scale: Array
) -> tuple[RowOperations, Array]:
    """The row operations, and what they make of the columns of (left point, free numbers, right
    point). The last d rows of each interval are the equations that remain. `scale` has a row for
    each interval, or one for all."""
    _, nodes, size, count = by_free.shape
    rows = (nodes - 1) * size
    table, weights = _local_jacobians(equations, by_state, by_free, scale)
    others = np.r_[:size, rows + size : rows + size + count, rows : rows + size]
    method = _by_lapack if rows > _FEW_ROWS else _by_gauss_jordan
    eliminate, outer = method(table, size, others)
    sizes = jnp.abs(outer[:, -size:]).max(axis=-1)
    sizes = jnp.pad(sizes, ((0, 0), (rows - size, 0)), constant_values=1.0)
    return RowOperations(weights, eliminate, sizes), outer / sizes[..., None]


def _local_jacobians(
    equations: Equations, by_state: Array, by_free: Array, scale: Array
) -> tuple[Array, Array]:
    """Each interval's Jacobian, with entries of about 1 at most, and the factors of its rows.

    The columns are the nodes', the free numbers', then zeros up to a multiple of 4 for SIMD.
    """
    _, nodes, size, count = by_free.shape
    per_row = equations.widths[:, None, None, None] / scale[:, None, :, None]
    by_state, by_free = per_row * by_state * scale[:, None, None], per_row * by_free
    weights = 1 / (1 + jnp.abs(by_state).max(axis=(1, 3)))

    def as_columns(per_node: Any, library: Any = jnp) -> Array:
        flat = per_node.reshape(*per_node.shape[:2], nodes * size)
        return library.pad(flat, ((0, 0), (0, 0), (0, count + -(nodes * size + count) % 4)))

    # Axes: the interval, the equation's node and variable, the column.
    differences = np.eye(nodes)[1:] - np.eye(nodes)[:1]
    identity = as_columns(differences[:, None, :, None] * np.eye(size)[:, None], np)
    matrices = as_columns(jnp.repeat(equations.matrices[..., None], size, axis=-1))
    rates = as_columns(jnp.swapaxes(by_state, 1, 2))
    table = weights[:, None, :, None] * (identity - matrices[:, :, None] * rates[:, None])
    on_free = -weights[:, None, :, None] * jnp.einsum("nij,njdf->nidf", equations.matrices, by_free)
    table = jax.lax.dynamic_update_slice_in_dim(table, on_free, nodes * size, axis=3)
    return jax.lax.collapse(table, 1, 3), jnp.tile(weights / scale, nodes - 1)


def _by_lapack(table: Array, size: int, others: np.ndarray) -> tuple[Partial, Array]:
    """Elimination carries the other columns, and an identity, along. Its last d pivots, which may
    be zero, only mix the remaining equations."""
    intervals, rows, _ = table.shape
    inner, identity = rows - size, jnp.broadcast_to(jnp.eye(rows), (intervals, rows, rows))
    columns = [table[..., size:rows], table[..., others], identity]
    upper = jax.lax.linalg.lu(jnp.concatenate(columns, axis=-1))[0]
    solved = jax.lax.linalg.triangular_solve(
        upper[:, :inner, :inner], upper[:, :inner, inner:], left_side=True
    )
    both = jnp.concatenate([solved, jnp.triu(upper[:, inner:, inner:])], axis=1)
    return Partial(_product, both[..., -rows:]), both[..., :-rows]


def _product(matrices: Array, vectors: Array) -> Array:
    return jnp.einsum("nij,nj->ni", matrices, vectors)


def _by_gauss_jordan(table: Array, size: int, others: np.ndarray) -> tuple[Partial, Array]:
    """The same for small blocks, with half the arithmetic and no call for each interval."""
    count = 1 if targets_gpu() else -(-table.size // _CACHED_ENTRIES)
    if count == 1:
        table, order = _eliminate(table, size)
    else:
        padded = jnp.pad(table, ((0, -len(table) % count), (0, 0), (0, 0)))
        batches = padded.reshape(count, -1, *table.shape[1:])
        results = jax.lax.map(lambda batch: _eliminate(batch, size), batches)
        table, order = (jax.lax.collapse(result, 0, 2)[: len(table)] for result in results)
    eliminate = Partial(functools.partial(_apply_elimination, size), table, order)
    return eliminate, _rows(table[..., others], order)


@functools.partial(jax.vmap, in_axes=(0, None))
def _eliminate(table: Array, size: int) -> tuple[Array, Array]:
    """Gauss-Jordan elimination of the inner nodes' columns, in place and with no row swaps.

    Each such column ends up as the row operations' column for its pivot's row. The order that is
    returned has the pivots' rows in turn, then those that remain.
    """
    rows, columns = map(np.arange, table.shape)
    unused = len(rows)

    def step(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, pivot_steps, column = state
        # With the row in its lowest bits, a plain maximum does for argmax at a tenth of the cost.
        keys = (jax.lax.bitcast_convert_type(jnp.abs(column), jnp.int64) & ~_ROW_BITS) | rows
        at = jnp.where(pivot_steps == unused, keys, -1).max() & _ROW_BITS
        multipliers = (column - (rows == at)) / column.at[at].get(**_IN_BOUNDS)
        row = table.at[at].get(**_IN_BOUNDS) + (columns == k)
        # Kept apart, these let XLA update the table in place.
        multipliers, row = jax.lax.optimization_barrier((multipliers, row))
        table -= multipliers[:, None] * row
        following = jax.lax.dynamic_index_in_dim(
            table, k + 1, axis=1, keepdims=False, allow_negative_indices=False
        )
        return table, jnp.where(rows == at, k, pivot_steps), following

    start = table, jnp.full(len(rows), unused), table[:, size]
    table, pivot_steps, _ = jax.lax.fori_loop(size, len(rows), step, start)
    return table, jnp.sort(pivot_steps * (_ROW_BITS + 1) + rows, stable=False) & _ROW_BITS


def _apply_elimination(size: int, table: Array, order: Array, defects: Array) -> Array:
    _, rows, columns = table.shape
    defects = _rows(defects, order)
    mixed = _product(table, jnp.pad(defects[:, :-size], ((0, 0), (size, columns - rows))))
    return _rows(mixed, order) + defects * (np.arange(rows) >= rows - size)


@jax.vmap
def _rows(values: Array, order: Array) -> Array:
    return values.at[order].get(unique_indices=True, **_IN_BOUNDS)
