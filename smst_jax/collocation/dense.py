"""The inverse of a small matrix, where a call to `jnp.linalg` costs more than the arithmetic."""

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array


def inverse_and_determinant(matrix: Array) -> tuple[Array, Array, Array]:
    """The inverse of a small matrix, and the sign and the log modulus of its determinant.

    Gauss-Jordan elimination with partial pivoting. As a plain loop it compiles to one kernel: at
    2 by 2 it is ten times as fast as a call to LAPACK, and the search makes hundreds.
    """
    size = len(matrix)
    if size <= 2:
        return _by_cramer(matrix)
    rows = np.arange(size)

    def eliminate(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, sign, logarithm = state
        column = jax.lax.dynamic_index_in_dim(table, k, axis=1, keepdims=False)
        at = jnp.argmax(jnp.where(rows < k, -1.0, jnp.abs(column)))
        pivot_row = jax.lax.dynamic_index_in_dim(table, at)
        pivot = jax.lax.dynamic_index_in_dim(column, at, keepdims=False)
        table = jnp.where((rows == at)[:, None], jax.lax.dynamic_index_in_dim(table, k), table)
        cleared = table - jax.lax.dynamic_index_in_dim(table, k, axis=1) * (pivot_row / pivot)
        table = jnp.where((rows == k)[:, None], pivot_row / pivot, cleared)
        sign *= jnp.where((at == k) == (pivot > 0), 1.0, -1.0)
        return table, sign, logarithm + jnp.log(jnp.abs(pivot))

    start = jnp.concatenate([matrix, np.eye(size)], axis=1), jnp.ones(()), jnp.zeros(())
    table, sign, logarithm = jax.lax.fori_loop(0, size, eliminate, start)
    return table[:, size:], sign, logarithm


def _by_cramer(matrix: Array) -> tuple[Array, Array, Array]:
    """Up to 2 by 2 it is as accurate, and has no loop to keep XLA from fusing it."""
    if len(matrix) == 1:
        adjugate, determinant = jnp.ones((1, 1)), matrix[0, 0]
    else:
        adjugate = matrix[::-1, ::-1].T * np.array([[1.0, -1.0], [-1.0, 1.0]])
        determinant = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]
    sign = jnp.where(determinant > 0, 1.0, -1.0)
    return adjugate / determinant, sign, jnp.log(jnp.abs(determinant))


def inverse(matrix: Array) -> Array:
    return inverse_and_determinant(matrix)[0]
