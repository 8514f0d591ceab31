"""The eigenvalues of many fast Jacobians, each with the size of its rounding error."""

import contextlib
from typing import NamedTuple, Self

import numpy as np

#: Rounding errors, as shares of an eigenvalue and of the entries that it is computed from.
_OF_EIGENVALUE, _OF_ENTRIES = 1e-13, 1e-15
#: Below this share of the largest, an eigenvalue is judged by the entries that act on it alone.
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
                values[at], acting = _graded(matrices[at])
                entries[at] = np.fmin(entries[at], acting)
        return cls(values, _OF_EIGENVALUE * np.abs(values) + _OF_ENTRIES * entries)

    @property
    def unstable(self) -> np.ndarray:
        return (self.values.real > self.rounding).sum(axis=1)

    @property
    def on_axis(self) -> np.ndarray:
        return np.abs(self.values.real) <= 10 * self.rounding

    @property
    def margin(self) -> np.ndarray:
        """The distance from the imaginary axis."""
        return np.abs(self.values.real).min(axis=1)


def _graded(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, and for each `|w| |A| |v|` with its left and right eigenvectors.

    A gate whose rate is 1e40 far from rest does not blur the other eigenvalues. The QR algorithm
    keeps them if the large rows come first, and the Rayleigh quotients show whether it did.
    """
    order = np.argsort(-np.abs(np.diag(matrix)))
    matrix = matrix[np.ix_(order, order)]
    values, right = np.linalg.eig(matrix)
    left = np.linalg.inv(right)
    acting = (np.abs(left) @ np.abs(matrix) * np.abs(right).T).sum(axis=1)
    lost = np.abs((left @ matrix * right.T).sum(axis=1) - values)
    order = np.argsort(values)
    return values[order], (acting + lost / _OF_ENTRIES)[order]
