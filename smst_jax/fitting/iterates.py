"""The iterates of a fit, and the record of those that one start has accepted."""

import dataclasses
import enum
import functools
from collections.abc import Generator
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from smst_jax.core.mistakes import SAFE_FORMS
from smst_jax.fitting.space import ParameterSpace
from smst_jax.numerics.scales import or_one

#: The relative error of a Jacobian from automatic differentiation.
AUTODIFF_ERROR = 1e-13
#: A quantity that is this many times its error is surely not zero.
SIGNIFICANT = 1e3
_NOT_FINITE = (
    "The residuals are NaN or infinite. Check the data for NaN, and call residuals(params) there."
)
_NO_DERIVATIVE = (
    "The residuals' derivatives are NaN or infinite, as after a failed solve with throw=False or "
    f"for a norm at zero. {SAFE_FORMS}"
)


@dataclasses.dataclass(frozen=True, eq=False)
class FitIterate:
    """The residuals r at `u`, with derivatives in `u`. After a failure the loss is infinite."""

    u: np.ndarray
    loss: float = np.inf
    residuals: Any = None
    gradient: Any = None
    jacobian: Any = None
    state: Any = None
    failure: str = ""
    jacobian_error: float = AUTODIFF_ERROR

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, u: np.ndarray, residuals: np.ndarray, derivative: np.ndarray, state: Any) -> Self:
        """`derivative` is the Jacobian, or the loss's gradient."""
        if not np.isfinite(loss := float(residuals @ residuals) / 2):
            return cls(u, failure=_NOT_FINITE)
        if not np.isfinite(derivative).all():
            return cls(u, failure=_NO_DERIVATIVE)
        if derivative.ndim == 1:
            return cls(u, loss, residuals, derivative, None, state)
        return cls(u, loss, residuals, residuals @ derivative, derivative, state)

    @functools.cached_property
    def column_norms(self) -> np.ndarray:
        return norm(self.jacobian)

    def predicted_reduction(self, u: np.ndarray) -> float:
        """The fraction of the loss that a step to `u` would remove if r were linear."""
        return self._reduction(self.jacobian @ (u - self.u))

    def actual_reduction(self, other: "FitIterate") -> float:
        return -np.inf if other.failure else self._reduction(other.residuals - self.residuals)

    @np.errstate(over="ignore", invalid="ignore")
    def _reduction(self, change: np.ndarray) -> float:
        """`1 - |r + change|² / |r|²`, in a form that neither underflows in tiny units nor is lost
        beside large residuals that do not change."""
        size = norm(self.residuals) or 1.0
        reduction = -(change / size) @ ((2 * self.residuals + change) / size)
        return float(reduction) if np.isfinite(reduction) else -np.inf

    def column_changes(self, other: "FitIterate") -> np.ndarray:
        """By what fraction each column of the Jacobian differs at `other`: from 0 to 2."""
        larger = np.maximum(self.column_norms, other.column_norms)
        return norm(other.jacobian - self.jacobian) / or_one(larger)


def norm(array: np.ndarray) -> Any:
    """The length of a vector or of each column, without the overflow and underflow of squares."""
    largest = np.abs(array).max(axis=0, initial=0.0)
    return largest * np.linalg.norm(array / np.where(largest > 0, largest, 1.0), axis=0)


class Query(NamedTuple):
    u: np.ndarray
    state: Any
    #: Whether to call the user's function with concrete values, rather than its compiled form.
    is_eager: bool = True


T = TypeVar("T")
#: An optimiser yields a query and is sent its iterate, so that several starts can share a `vmap`.
Task = Generator[Query, FitIterate, T]


class Termination(enum.Enum):
    """How a run has ended. Each value is the format of the result's `reason`."""

    CONVERGED = "Converged: a further step would change neither the parameters nor the loss."
    #: Stationary to `√tol`, where noise in the residuals or the optimiser allows no better.
    ACCEPTABLE = "Converged, though only to within {run.loose_tol:.0e}."
    PLATEAU = (
        "Stopped on a plateau: the loss hardly changes with {flat} here, though it does elsewhere. "
        "Start elsewhere, or give bounds."
    )
    STALLED = (
        "Stopped, since no step lowers the loss, though this is not shown to be a minimum. The "
        "residuals may be flat, jump or be noisy here: start elsewhere, or smooth them."
    )
    BLOCKED = "Stopped, since every step toward a lower loss fails. {failure}"
    MAX_STEPS = "Stopped at max_steps = {run.max_steps}. To go on, fit again from the result."
    NOT_STARTED = "The fit cannot start. {failure}"


SUCCESSES = Termination.CONVERGED, Termination.ACCEPTABLE


class FitRun:
    """The minimisation from one start. `typical` is each parameter's size there."""

    def __init__(
        self, first: FitIterate, space: ParameterSpace, tol: float, max_steps: int, is_eager: bool
    ) -> None:
        self.space, self.max_steps, self.is_eager = space, max_steps, is_eager
        self.tol, self.loose_tol = tol, np.sqrt(tol)
        self.first = self.previous = self.current = self.best = self.last_failed = first
        self.status = Termination.NOT_STARTED
        #: The coordinates along which the loss was found to have a plateau.
        self.is_flat = np.zeros(len(first.u), bool)
        self.typical = space.typical(space.to_x(first.u))
        self.losses, self.path = [first.loss], [space.scalars_at(first.u)]

    @property
    def steps(self) -> int:
        return len(self.losses) - 1

    def query(self, u: np.ndarray) -> Query:
        """For the iterate at `u`, from the last accepted state."""
        return Query(u, self.current.state, self.is_eager)

    def accept(self, iterate: FitIterate) -> None:
        if (iterate.u != self.current.u).any():
            self.previous = self.current
        self.current = iterate
        if self.best.actual_reduction(iterate) >= 0:
            self.best = iterate
        self.losses.append(iterate.loss)
        self.path.append(self.space.scalars_at(iterate.u))

    def ties_best(self, iterate: FitIterate) -> bool:
        return self.best.actual_reduction(iterate) >= -self.tol

    def effects(self, iterate: FitIterate, floor: np.ndarray | float = 0.0) -> np.ndarray:
        """How far the residuals move if each parameter is doubled, or `floor` is added to it."""
        return iterate.column_norms * self.space.magnitudes(iterate.u, floor)
