"""What the solvers need to know of the fast subsystem's eigenvalues, without computing them.

The matrix sign iteration `X ← (X + X⁻¹) / 2` gives the projector onto the unstable subspace
(Higham, *Functions of Matrices*, chapter 5). It handles complex and repeated eigenvalues, and runs
on any device. Traces of powers give the time scales. None of it depends on the variables' units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.compiling import targets_gpu
from smst_jax.core.inputs import Array
from smst_jax.numerics.dense import inverse_and_determinant, matmul

#: The iteration takes about log2 |λ / Re λ| steps, so this many mean Re λ = 0 to 1e-12.
_MAX_ITERATIONS = 45
#: The iteration converges quadratically, so its error is about a step's squared change: this.
_CONVERGED = 1e-4
#: For `‖Mⁿ‖^(1/n)`. With n = 512, a condition number of 1e6 adds 3% to a spectral radius.
_SQUARINGS = 10


class Splitting(NamedTuple):
    inverse: Array
    determinant_sign: Array
    #: The projector onto the unstable subspace, along the stable one.
    projector: Array
    #: The number of unstable directions, or -1 if an eigenvalue lies on the imaginary axis.
    unstable: Array


def spectral_splitting(matrix: Array) -> Splitting:
    size = len(matrix)

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, current, first_inverse, first_sign = state
        inverse, sign, logarithm = inverse_and_determinant(current)
        factor = jnp.exp(logarithm / size)
        change = current / factor - inverse * factor
        return (
            count + 1,
            jnp.abs(change * change.T).sum(),
            (current / factor + inverse * factor) / 2,
            jnp.where(count == 0, inverse, first_inverse),
            jnp.where(count == 0, sign, first_sign),
        )

    def unconverged(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MAX_ITERATIONS) & (state[1] > _CONVERGED)

    start: tuple[Array, ...] = jnp.zeros((), int), jnp.ones(()), matrix, matrix, jnp.ones(())
    _, change, signs, inverse, sign = jax.lax.while_loop(unconverged, iterate, start)
    projector = (signs + np.eye(size)) / 2
    count = jnp.where(change <= _CONVERGED, jnp.round(jnp.trace(projector)), -1).astype(int)
    return Splitting(inverse, sign, projector, count)


def time_scales(splitting: Splitting) -> tuple[Array, Array, Array]:
    """Roughly `1/|λ|` for the smallest eigenvalue, the same for the smallest unstable one, and
    that one's `Re λ / |λ|`."""
    parts = jnp.stack([splitting.inverse, matmul(splitting.projector, splitting.inverse)])
    squares = matmul(parts, parts)
    second = jnp.abs(jnp.trace(squares, axis1=1, axis2=2))
    fourth = jnp.abs((squares * jnp.swapaxes(squares, 1, 2)).sum(axis=(1, 2)))
    # A complex pair can cancel in one of the two traces, but not in both.
    slowest, unstable = jnp.sqrt(jnp.maximum(second, jnp.sqrt(fourth)))
    return slowest, unstable, jnp.trace(parts[1]) / unstable


def unstable_radius(matrix: Array, shift: float) -> Array:
    """The largest modulus of an eigenvalue whose real part is above `shift`, or 0.

    A GPU has no eigenvalue routine that stays on the device. There it is Gelfand's formula,
    `‖Mⁿ‖^(1/n)`, for the matrix M projected onto those eigenvalues: a close upper bound.
    """
    if not targets_gpu():
        modes = jnp.linalg.eigvals(matrix)
        return jnp.where(modes.real > shift, jnp.abs(modes), 0.0).max()
    splitting = spectral_splitting(matrix - shift * np.eye(len(matrix)))

    def square(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, radius = state
        norm = jnp.abs(power).sum(axis=1).max()
        return matmul(power / norm, power / norm), radius * norm ** (0.5**k)

    part = matmul(splitting.projector, matmul(matrix, splitting.projector))
    radius = jax.lax.fori_loop(0, _SQUARINGS, square, (part, jnp.ones(())))[1]
    return jnp.where((splitting.unstable != 0) & jnp.isfinite(radius), radius, 0.0)


def row_space_basis(projectors: Array, scale: Array) -> Array:
    """For a projector of rank k, a matrix whose last k rows span its rows: coordinates on its
    range. They are orthonormal in variables divided by `scale`. It takes a batch."""
    scaled = projectors * scale[..., None, :] / scale[..., :, None]
    _, vectors = jnp.linalg.eigh(matmul(jnp.swapaxes(scaled, -1, -2), scaled))
    return jnp.swapaxes(vectors, -1, -2) / scale[..., None, :]
