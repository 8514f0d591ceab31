"""Products and inverses of small matrices, where a library call costs more than the arithmetic."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array

#: Beyond this many columns, a QR factorisation that is written out compiles too slowly.
_FEW_COLUMNS = 3


def matmul(a: Any, b: Any) -> Any:
    """A matrix product that XLA fuses with its neighbours."""
    return (a[..., :, :, None] * b[..., None, :, :]).sum(axis=-2)


def matvec(matrix: Any, vector: Any) -> Any:
    """The same for a matrix and a vector."""
    return (matrix * vector[..., None, :]).sum(axis=-1)


def value_and_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Both from one trace of the function."""
    return jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)[::-1]


def inverse_and_determinant(matrix: Array) -> tuple[Array, Array, Array]:
    """The inverse of a small matrix, and the sign and the log modulus of its determinant.

    Gauss-Jordan elimination with partial pivoting. As a plain loop it compiles to one kernel: at
    2 by 2 it is ten times as fast as a call to LAPACK, and the reduced flow needs hundreds.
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


def thin_qr(matrix: Array) -> tuple[Array, Array]:
    """The reduced QR factors of a tall matrix. For a few columns Householder's reflections are
    written out: a loop of them then compiles to one kernel, which is over ten times as fast."""
    rows, count = np.arange(len(matrix)), matrix.shape[1]
    if count > _FEW_COLUMNS:
        return jnp.linalg.qr(matrix)
    table = jnp.hstack([matrix, np.eye(len(matrix))])
    for k in range(count):
        column = jnp.where(rows >= k, table[:, k], 0.0)
        # Scaled, so that no square overflows or underflows.
        size = jax.lax.stop_gradient(jnp.abs(column).max())
        column = jnp.where(size == 0, 1.0 * (rows == k), column / jnp.where(size == 0, 1.0, size))
        length = jnp.sqrt((column * column).sum())
        normal = column + jnp.where(column[k] < 0, -length, length) * (rows == k)
        along = (normal[:, None] * table).sum(axis=0)
        table -= (2 * normal / (normal * normal).sum())[:, None] * along
    return table[:count, count:].T, jnp.triu(table[:count, :count])


def undriven(is_zero: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Of the marked unknowns of a linear system, those that no other enters, even indirectly. With
    no right-hand side they are exactly zero, but pivoting leaves rounding errors in them."""
    while (is_driven := is_zero & (matrix[:, ~is_zero] != 0).any(axis=1)).any():
        is_zero = is_zero & ~is_driven
    return is_zero


def solve_keeping_zeros(matrix: np.ndarray, side: np.ndarray) -> np.ndarray:
    """A variable at zero must stay exactly there, or a solver would measure it by its noise."""
    return np.where(undriven(side == 0, matrix), 0.0, np.linalg.solve(matrix, side))
