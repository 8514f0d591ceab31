"""Whether an iterate is stationary, by tests that depend on no unit, offset or earlier loss.

The Gauss-Newton step `-J⁺ r` is a sum with one term for each residual. A parameter has converged if
its terms cancel, or, where the residuals themselves vanish, if its step is tiny. "Tiny" must hold
beside the parameter, beside the distance from the start, and beside the distance over which the
Jacobian changes: an offset inflates the first, and a bad start the second.
"""

import numpy as np

from smst_jax.fitting.iterates import SIGNIFICANT, FitIterate, FitRun, Task, norm
from smst_jax.fitting.subproblem import PseudoInverse
from smst_jax.numerics.scales import TINY, ULP, or_one

#: The rounding in a residual, beside its terms: a formula has several operations.
_ROUNDING = 4 * ULP
#: At a multiple root, the rank is lost at about this relative distance.
_RANK_LOSS = 1e-9
#: A parameter near zero is measured against this fraction of the largest effect of any.
_NEAR_ZERO = 1e-4
#: Over a step that changes the Jacobian by less than this fraction, the residuals are linear.
_LINEAR = 1e-2
#: The measures of size are rough, so `tol` is widened or narrowed by this factor.
_SAFETY = 100.0
#: A positive parameter never reaches its bound, zero. It counts as there once it is below `tol`,
#: and this fraction, of the step that it asks for.
_AT_ZERO = 1e-10


class Stationarity:
    """The Gauss-Newton step at one iterate, with the active bounds and `is_fixed` held."""

    def __init__(
        self, run: FitRun, iterate: FitIterate, is_fixed: np.ndarray | bool = False
    ) -> None:
        self.run, self.iterate = run, iterate
        self.is_active = _active_bounds(run, iterate)
        self._solve(self.is_active | is_fixed)
        self.is_dependent = self._inverse.is_dependent & ~self.is_fixed
        # The others must make up for a parameter whose step is less than its last digit.
        if (is_stuck := (self.step != 0) & (iterate.u + self.step == iterate.u)).any():
            self._solve(self.is_fixed | is_stuck)

    def _solve(self, is_fixed: np.ndarray) -> None:
        jacobian, residuals = self.iterate.jacobian * ~is_fixed, self.iterate.residuals
        self._inverse = PseudoInverse(jacobian, SIGNIFICANT * self.iterate.jacobian_error)
        step = np.nan_to_num(-self._inverse.matrix @ residuals, nan=1 / TINY)
        self.is_fixed, self.step = is_fixed, np.where(is_fixed, 0.0, step)

    @property
    def is_negligible(self) -> np.ndarray:
        """The columns that may be mere rounding, for all that one iterate can tell."""
        run, iterate = self.run, self.iterate
        rounding = SIGNIFICANT * iterate.jacobian_error * run.effects(iterate).max()
        return (run.effects(iterate, run.typical) <= rounding) & ~self.is_active

    @property
    def is_nearly_converged(self) -> np.ndarray:
        loose_tol = self.run.loose_tol
        return (self._cancels(loose_tol) | self._is_small(loose_tol)) & ~self.is_dependent

    @property
    def is_root(self) -> bool:
        """Whether each residual is zero, but for rounding or a negligible change of parameters."""
        run, u = self.run, self.iterate.u
        sizes = np.minimum(run.space.magnitudes(u), np.abs(u - run.first.u))
        negligible = _RANK_LOSS * np.abs(self.iterate.jacobian) @ sizes
        return bool((np.abs(self.iterate.residuals) <= self._rounding() + negligible).all())

    def has_converged(self) -> bool:
        run, iterate = self.run, self.iterate
        if not (is_unmet := ~self._cancels(run.tol / _SAFETY)).any():
            return True
        floor = np.nan_to_num(_NEAR_ZERO * run.effects(iterate).max() / iterate.column_norms)
        is_small = np.abs(self.step) <= run.tol * run.space.magnitudes(iterate.u, floor)
        if not is_small[is_unmet].all():
            return False
        if (change := self._jacobian_change(run.previous)) > _LINEAR:
            return False
        allowed = _SAFETY * run.tol * self._length(iterate.u - run.previous.u)
        is_linear = self._length(self.step * is_unmet) * change <= allowed
        return is_linear and self._is_short(is_unmet, run.tol)

    def is_acceptable(self) -> Task[bool]:
        """The same with `√tol` for `tol`, for where no further progress is made."""
        run = self.run
        if not (is_unmet := ~(self._cancels(run.loose_tol) | self._is_rounding())).any():
            return True
        if not self._is_small(run.loose_tol)[is_unmet].all():
            return False
        trial = yield run.query(run.space.clip(self.iterate.u + self.step))
        is_linear = self._jacobian_change(trial) <= _LINEAR
        return is_linear and (self._is_short(is_unmet, run.loose_tol) or self.is_noise(trial))

    def is_noise(self, trial: FitIterate) -> bool:
        """Whether the step is small and ends near `trial`, and the residuals miss their predicted
        change by a quarter though the Jacobian stays the same. No shorter step would do better."""
        iterate, taken = self.iterate, trial.u - self.iterate.u
        if (is_rounding := self._is_rounding()).all():
            return True
        is_small = (self._is_small(self.run.loose_tol) | is_rounding).all()
        is_elsewhere = self._length(taken - self.step) > self._length(self.step) / 2
        if not is_small or is_elsewhere or self._jacobian_change(trial) > _LINEAR:
            return False
        predicted = (iterate.jacobian + trial.jacobian) @ taken / 2
        return bool(norm(trial.residuals - iterate.residuals - predicted) >= norm(predicted) / 4)

    def _cancels(self, tol: float) -> np.ndarray:
        """Where the step would remove at most about `tol` of the loss that it bears on."""
        return np.abs(self.step) <= np.sqrt(tol) * self._step_bound(np.abs(self.iterate.residuals))

    def _is_small(self, tol: float) -> np.ndarray:
        """Beside the parameter; or beside its start, if it cannot be told from zero."""
        is_zero = np.abs(self.iterate.u) <= np.abs(self.step) / np.sqrt(tol)
        sizes = self.run.space.magnitudes(self.iterate.u, np.where(is_zero, self.run.typical, 0.0))
        return np.abs(self.step) <= tol * sizes

    def _is_short(self, chosen: np.ndarray, tol: float) -> bool:
        """Beside the distance from the start."""
        distance = self._length(self.iterate.u - self.run.first.u)
        allowed = min(_SAFETY * tol, max(tol, 1 / SIGNIFICANT))
        return bool(self._length(self.step * chosen) <= allowed * distance)

    def _is_rounding(self) -> np.ndarray:
        # Away from a root, a step that is large beside its parameter never counts as rounding.
        may_be_rounding = self.is_root or self._is_small(1 / SIGNIFICANT)
        return (np.abs(self.step) <= self._step_bound(self._rounding())) & may_be_rounding

    def _rounding(self) -> np.ndarray:
        sizes = np.maximum(np.abs(self.iterate.u), self.run.space.is_log)
        return _ROUNDING * np.abs(self.iterate.jacobian) @ sizes

    def _step_bound(self, sizes: np.ndarray) -> np.ndarray:
        """The step for residuals of these sizes, if nothing cancels."""
        return np.nan_to_num(np.abs(self._inverse.matrix) @ sizes, posinf=0.0)

    def _length(self, change: np.ndarray) -> float:
        """In the units of the residuals."""
        return float(norm(self.iterate.column_norms * change))

    def _jacobian_change(self, other: FitIterate) -> float:
        if other.jacobian is None:
            return np.inf
        return float(self.iterate.column_changes(other)[~self.is_fixed].max(initial=0.0))


def _active_bounds(run: FitRun, iterate: FitIterate) -> np.ndarray:
    """The coordinates that the gradient presses against a bound."""
    space = run.space
    slopes = iterate.residuals @ (iterate.jacobian / or_one(iterate.column_norms))
    is_zero = run.effects(iterate) < min(run.tol, _AT_ZERO) * slopes
    is_low = (iterate.u <= space.low) | ((space.is_log | space.is_positive) & is_zero)
    return (is_low & (slopes > 0)) | ((iterate.u >= space.high) & (slopes < 0))
