"""The equations that make a matrix J singular, or give it the eigenvalues ±iω.

They join the equations of an equilibrium in one of two forms (Govaerts, *Numerical Methods for
Bifurcations of Dynamical Equilibria*, 2000).

The *minimally augmented* form, `Bordering`, adds a number that vanishes with `det(J - iωI)`. It
has no unknown eigenvector, so Newton's method converges from far rougher guesses.

The *fully extended* form, `mode_equations`, is for branches, where guesses are close. It does not
depend on the variables' units, and stays regular where a curve of Hopf points ends with κ = ω² = 0:

    fold:  J v = 0,              g · v = 1,
    Hopf:  J v = w,  J w = -κ v, g · v = 0,  g · w = 1.

The *gauge* g picks the variable that takes the largest part in the mode. A Hopf point's eigenvector
is `w + iωv`, and at κ = 0, w and v are a Jordan chain.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.pytree import stop_gradient
from smst_jax.core.sharing import shared_jit

#: Inverse iteration is shifted off the eigenvalue by this fraction of the largest rate, and by the
#: second number if all are zero, so that its matrix has an inverse.
_SHIFT, _LEAST_SHIFT = 1e-11, 1e-100


def mode_equations(kind: str, matrix: Array, mode: Array, gauge: ArrayLike) -> Array:
    """For the `kind` "fold" the unknowns `mode` are v; for "hopf" they are v, w and κ."""
    size = len(matrix)
    v, w = mode[:size], mode[size : 2 * size]
    if kind == "fold":
        return jnp.append(matrix @ v, gauge @ v - 1)
    return jnp.hstack([matrix @ v - w, matrix @ w + mode[2 * size] * v, gauge @ v, gauge @ w - 1])


@shared_jit(statics=["kind"])
def mode_guess(kind: str, matrix: Array, eigenvalue: ArrayLike) -> tuple[Array, Array]:
    """A gauge and the unknowns of `mode_equations`, by a step of inverse iteration."""
    shift = eigenvalue + _SHIFT * jnp.sqrt(jnp.abs(matrix * matrix.T).max()) + _LEAST_SHIFT
    resolvent = jnp.linalg.inv(matrix - shift * np.eye(len(matrix)))
    parts = jnp.abs(jnp.diag(resolvent))
    vector, frequency = resolvent[:, jnp.argmax(parts)], jnp.imag(eigenvalue)
    # In x' = y both take equal parts, but y drops out of the mode as its frequency falls.
    chosen = jnp.argmax(jnp.abs(vector) * (parts >= parts.max() / 2))
    gauge, vector = 1.0 * (np.arange(len(matrix)) == chosen), vector / vector[chosen]
    if kind == "fold":
        return gauge, vector.real
    bordered = Bordering(resolvent[chosen].real / jnp.abs(resolvent[chosen]).max(), gauge)
    chain = jnp.linalg.solve(bordered.around(matrix), jnp.append(vector.real, 0.0))[:-1]
    v = jnp.where(frequency > 0, vector.imag / frequency, chain)
    return gauge, jnp.hstack([v, vector.real, frequency**2])


class Bordering(NamedTuple):
    """A column and a row that make a matrix regular, even where it has one null vector.

    If the bordered matrix has the inverse `[[P, v], [w, s]]`, then s vanishes with the matrix's
    determinant, v and w are its null vectors there, and all of them are smooth.
    """

    column: Array
    row: Array

    @classmethod
    def of(cls, matrix: Array) -> Self:
        left, _, right = jnp.linalg.svd(jnp.nan_to_num(stop_gradient(matrix)))
        return cls(left[:, -1], right[-1])

    def around(self, matrix: Array) -> Array:
        return jnp.vstack([jnp.column_stack([matrix, self.column]), jnp.append(self.row, 0.0)])

    def last_row(self, matrix: Array) -> Array:
        """w, then s."""
        return jnp.linalg.inv(self.around(matrix))[-1]
