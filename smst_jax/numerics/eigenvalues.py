"""The eigenvalues of many fast Jacobians, each with the size of its rounding error."""

import contextlib
from typing import NamedTuple, Self

import numpy as np

#: Rounding errors, as fractions of an eigenvalue and of the entries that it is computed from.
_OF_EIGENVALUE, _OF_ENTRIES = 1e-13, 1e-15
#: An eigenvalue below this fraction of the largest has under six digits by the normwise bound, so
#: it gets a componentwise one.
_STIFF = 1e-9


class Spectrum(NamedTuple):
    """A row for each matrix, in the order of the real parts."""

    values: np.ndarray
    rounding: np.ndarray

    @classmethod
    def of(cls, matrices: np.ndarray) -> Self:
        values = np.sort(np.linalg.eigvals(matrices).astype(complex), axis=1)
        sizes = np.abs(values)
        entries = np.repeat(sizes.max(axis=1, keepdims=True), sizes.shape[1], axis=1)
        for at in np.flatnonzero((sizes < _STIFF * entries).any(axis=1)):
            with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                values[at], bound = _componentwise(matrices[at])
                entries[at] = np.fmin(entries[at], bound)
        return cls(values, _OF_EIGENVALUE * np.abs(values) + _OF_ENTRIES * entries)

    @property
    def unstable(self) -> np.ndarray:
        return (self.values.real > self.rounding).sum(axis=1)

    @property
    def on_axis(self) -> np.ndarray:
        """Whether each real part is within a decade of its rounding error."""
        return np.abs(self.values.real) <= 10 * self.rounding


def _componentwise(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, and for each `|w| |A| |v|` with its left and right eigenvectors: how far
    relative errors in the entries move it. So one rate of 1e40 does not blur the others.

    The QR algorithm keeps small eigenvalues if the large rows come first, and the Rayleigh
    quotients `w A v` show whether it did.
    """
    order = np.argsort(-np.abs(np.diag(matrix)))
    matrix = matrix[np.ix_(order, order)]
    values, right = np.linalg.eig(matrix)
    left = np.linalg.inv(right)
    bound = (np.abs(left) @ np.abs(matrix) * np.abs(right).T).sum(axis=1)
    error = np.abs((left @ matrix * right.T).sum(axis=1) - values)
    order = np.argsort(values)
    return values[order], (bound + error / _OF_ENTRIES)[order]
