"""The residuals and their derivatives at one place."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from smst_jax.core.mistakes import SAFE_FORMS

#: The relative rounding in a Jacobian that comes from differentiation.
EXACT = 1e-13
_NOT_FINITE = (
    "The residuals are NaN or infinite. Check the data for NaN, and call residuals(params) there."
)
_NO_DERIVATIVE = (
    "The residuals' derivatives are NaN or infinite, as after a failed solve with throw=False or "
    f"for a norm at zero. {SAFE_FORMS}"
)


class Request(NamedTuple):
    u: np.ndarray
    state: Any
    #: Whether to call the function with concrete values even if it has been compiled.
    is_eager: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """The residuals at `u`, with derivatives in `u`. After a failure the loss is infinite."""

    u: np.ndarray
    loss: float = np.inf
    residuals: Any = None
    gradient: Any = None
    jacobian: Any = None
    state: Any = None
    failure: str = ""
    precision: float = EXACT

    @classmethod
    def of(cls, u: np.ndarray, residuals: np.ndarray, derivative: np.ndarray, state: Any) -> Self:
        """`derivative` is the Jacobian, or the loss's gradient."""
        with np.errstate(over="ignore", invalid="ignore"):
            loss = float(residuals @ residuals) / 2
            gradient = derivative if derivative.ndim == 1 else residuals @ derivative
        if not np.isfinite(loss):
            return cls(u, failure=_NOT_FINITE)
        if not np.isfinite(derivative).all():
            return cls(u, failure=_NO_DERIVATIVE)
        return cls(u, loss, residuals, gradient, derivative if derivative.ndim > 1 else None, state)

    def gain(self, change: np.ndarray) -> float:
        """The fraction of the loss that this change of the residuals removes.

        Unlike a difference of two losses, it neither underflows in tiny units nor is lost beside
        large residuals that do not change.
        """
        size = norm(self.residuals) or 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            gain = -(change / size) @ ((2 * self.residuals + change) / size)
        return float(gain) if np.isfinite(gain) else -np.inf

    def predicted_gain(self, target: np.ndarray) -> float:
        return self.gain(self.jacobian @ (target - self.u))

    def actual_gain(self, other: "Point") -> float:
        return -np.inf if other.failure else self.gain(other.residuals - self.residuals)

    def column_changes(self, other: "Point") -> np.ndarray:
        """By what fraction each column of the Jacobian differs at `other`: from 0 to 2."""
        larger = np.maximum(norm(self.jacobian), norm(other.jacobian))
        return norm(other.jacobian - self.jacobian) / np.where(larger > 0, larger, 1.0)


def norm(array: np.ndarray) -> Any:
    """The length of a vector or of each column, without the overflow and underflow of squares."""
    largest = np.abs(array).max(axis=0, initial=0.0)
    return largest * np.linalg.norm(array / np.where(largest > 0, largest, 1.0), axis=0)
