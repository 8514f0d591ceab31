"""What the data say of each parameter, from the residuals' Jacobian at the solution."""

from typing import NamedTuple

import numpy as np

from smst_jax.fitting.point import norm
from smst_jax.fitting.stationarity import MARGIN

#: Columns of unit length that are dependent to this accuracy cannot be told apart.
_DEPENDENT = 1e-8
#: A standard error this many times a parameter's size says nothing about it.
_HOPELESS = 1e4


class Uncertainty(NamedTuple):
    stderr: np.ndarray
    correlation: np.ndarray
    undetermined: np.ndarray
    #: How many independent numbers were fitted.
    rank: int

    @classmethod
    def unknown(cls, count: int) -> "Uncertainty":
        return cls(np.full(count, np.nan), np.zeros((0, 0)), np.zeros(count, bool), count)


def assess(
    jacobian: np.ndarray,
    residuals: np.ndarray,
    x: np.ndarray,
    typical: np.ndarray,
    noise: float | None,
    precision: float,
    matters: np.ndarray,
) -> Uncertainty:
    """The covariance is `σ² (JᵀJ)⁺`, with `σ² = Σ r² / (residuals - rank)` unless it is given.

    A pseudo-inverse alone would give a small error to a parameter that has no effect, or that
    others can stand in for. Those get an infinite one. `matters` is false for the first kind.
    """
    norms, sizes = np.where(matters, norm(jacobian), np.inf), np.maximum(np.abs(x), typical)
    _, values, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    kept = values > max(_DEPENDENT, MARGIN * precision) * values[0]
    values, directions = values[kept], directions[kept]
    is_determined = (directions**2).sum(axis=0) > 1 - 1e-8

    covariance = (directions.T / values**2) @ directions
    spread = np.where(is_determined, np.sqrt(np.diag(covariance)), np.nan)
    spare = len(residuals) - len(values)
    if noise is None:
        noise = norm(residuals) / np.sqrt(spare) if spare else np.nan
    stderr = np.where(is_determined, noise * spread / norms, np.inf)
    correlation = covariance / np.outer(spread, spread)
    return Uncertainty(stderr, correlation, stderr > _HOPELESS * sizes, len(values))


def chi_square(residuals: np.ndarray, noise: float, rank: int) -> tuple[float, float]:
    """The reduced chi-square, and the chance that noise alone would give one so large."""
    from scipy.special import chdtrc

    if (freedom := residuals.size - rank) <= 0:
        return np.nan, np.nan
    total = (norm(residuals) / noise) ** 2
    return float(total / freedom), float(chdtrc(freedom, total))
