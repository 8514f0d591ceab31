"""Whether a point is stationary, by tests that depend on no unit, no offset and no earlier loss.

The Gauss-Newton step `-J⁺ r` is a sum with one term for each residual. A parameter is settled if
its terms cancel, or, where the residuals themselves vanish, if its step is tiny. "Tiny" must hold
beside the parameter, beside the way that the fit has come, and beside the distance over which the
Jacobian changes: an offset inflates the first, and a bad start the second.
"""

import numpy as np

from smst_jax.fitting.point import Point, norm
from smst_jax.fitting.steps import PseudoInverse
from smst_jax.fitting.track import Run, Track

#: A derivative this far above its rounding is surely real.
MARGIN = 1e3
_EPS = np.finfo(float).eps
#: The rounding in a residual, in units of that of the parameters: a formula has several operations.
_ROUNDINGS = 4.0
#: At a multiple root, the rank is lost at about this relative distance.
_NEGLIGIBLE = 1e-9
#: A parameter near zero is measured against this fraction of the largest effect of any.
_NEAR_ZERO = 1e-4
#: Over a step that changes the Jacobian by less than this fraction, the residuals are linear.
_LINEAR = 1e-2
#: Distances are rough measures of size, so a step is compared with this multiple of them.
_LEEWAY = 100.0


class Stationarity:
    """The Gauss-Newton step at one point, in the coordinates that are not held."""

    def __init__(self, track: Track, point: Point, held: np.ndarray | None = None) -> None:
        self._track, self.point = track, point
        self.at_bounds = track.at_bounds(point)
        self.held = self.at_bounds if held is None else self.at_bounds | held
        self._lengths = norm(point.jacobian)
        self._solve()
        self.rank, self.is_dependent = self._inverse.rank, self._inverse.is_dependent & ~self.held
        # The others must make up for a parameter whose step is less than its last digit.
        if (is_stuck := (self.step != 0) & (point.u + self.step == point.u)).any():
            self.held = self.held | is_stuck
            self._solve()

    def _solve(self) -> None:
        point = self.point
        self._inverse = PseudoInverse(point.jacobian * ~self.held, MARGIN * point.precision)
        step = np.nan_to_num(-self._inverse.matrix @ point.residuals, nan=1e300)
        self._terms = np.nan_to_num(
            np.abs(self._inverse.matrix) @ np.abs(point.residuals), posinf=0.0
        )
        self.step = np.where(self.held, 0.0, step)

    @property
    def is_weak(self) -> np.ndarray:
        """The coordinates whose columns may be mere rounding, for all that one point can tell."""
        track, point = self._track, self.point
        effects = self._lengths * track.magnitudes(point, track.typical)
        largest = (self._lengths * track.magnitudes(point)).max()
        return (effects <= MARGIN * point.precision * largest) & ~self.at_bounds

    @property
    def is_settled(self) -> np.ndarray:
        """The coordinates in which the step is small, by the looser test."""
        loose = np.sqrt(self._track.tol)
        return (self._cancels(loose) | self._is_small(loose)) & ~self.is_dependent

    @property
    def is_exact(self) -> bool:
        """Whether each residual is zero, but for rounding or a negligible change of parameters."""
        track, point = self._track, self.point
        sizes = np.minimum(track.magnitudes(point), np.abs(point.u - track.first.u))
        negligible = _NEGLIGIBLE * np.abs(point.jacobian) @ sizes
        return bool((np.abs(point.residuals) <= self._rounding() + negligible).all())

    def has_converged(self) -> bool:
        track, point = self._track, self.point
        is_settled = self._cancels(track.tol / 100)
        if not is_settled.all():
            effects = self._lengths * track.magnitudes(point)
            floor = np.nan_to_num(_NEAR_ZERO * effects.max() / self._lengths)
            is_small = np.abs(self.step) <= track.tol * track.magnitudes(point, floor)
            if (is_settled | is_small).all():
                is_left, previous = ~is_settled, track.previous
                bend = self._bend(previous)
                is_linear = bend <= _LINEAR and (
                    self._length(self.step * is_left) * bend
                    <= _LEEWAY * track.tol * self._length(point.u - previous.u)
                )
                return is_linear and self._is_short(is_left, track.tol)
        return bool(is_settled.all())

    def is_close(self, trial: Point | None = None) -> Run[bool]:
        """A looser test, for where no further progress is made. `trial` is the step's end."""
        track, point, loose = self._track, self.point, np.sqrt(self._track.tol)
        is_left = ~(self._cancels(loose) | self._is_rounding())
        if not is_left.any():
            return True
        if (is_left & ~self._is_small(loose)).any():
            return False
        if trial is None:
            target = np.clip(point.u + self.step, track.space.low, track.space.high)
            trial = yield track.request(target)
        return self._bend(trial) <= _LINEAR and (
            self._is_short(is_left, loose) or self.is_noise(trial)
        )

    def is_noise(self, trial: Point) -> bool:
        """Whether the step is small and ends at `trial`, and the residuals depart from their
        derivatives along it though these stay the same. No shorter step would do better."""
        point, loose = self.point, np.sqrt(self._track.tol)
        if self._is_rounding().all():
            return True
        if self._bend(trial) > _LINEAR or not (self._is_small(loose) | self._is_rounding()).all():
            return False
        if self._length(trial.u - point.u - self.step) > self._length(self.step) / 2:
            return False
        expected = (point.jacobian + trial.jacobian) @ (trial.u - point.u) / 2
        return bool(norm(trial.residuals - point.residuals - expected) >= norm(expected) / 4)

    def _cancels(self, fraction: float) -> np.ndarray:
        """Where the step would remove about this fraction of the loss that it bears on, or less."""
        return np.abs(self.step) <= np.sqrt(fraction) * self._terms

    def _is_small(self, fraction: float) -> np.ndarray:
        """A parameter that cannot be told from zero is measured against its start."""
        track, point = self._track, self.point
        is_zero = np.abs(point.u) <= np.abs(self.step) / np.sqrt(fraction)
        sizes = track.magnitudes(point, np.where(is_zero, track.typical, 0.0))
        return np.abs(self.step) <= fraction * sizes

    def _is_short(self, which: np.ndarray, fraction: float) -> bool:
        way = self._length(self.point.u - self._track.first.u)
        allowed = min(_LEEWAY * fraction, max(fraction, 1 / MARGIN))
        return bool(self._length(self.step * which) <= allowed * way)

    def _rounding(self) -> np.ndarray:
        point = self.point
        sizes = np.maximum(np.abs(point.u), self._track.space.is_log)
        return _ROUNDINGS * _EPS * np.abs(point.jacobian) @ sizes

    def _is_rounding(self) -> np.ndarray:
        blur = np.nan_to_num(np.abs(self._inverse.matrix) @ self._rounding(), posinf=0.0)
        # Rounding excuses no step that is large beside the residuals' own terms.
        return (np.abs(self.step) <= blur) & (self.is_exact or self._is_small(1 / MARGIN))

    def _length(self, change: np.ndarray) -> float:
        """In the units of the residuals."""
        return float(norm(self._lengths * change))

    def _bend(self, other: Point) -> float:
        """By what fraction the Jacobian differs at another point."""
        if other.jacobian is None:
            return np.inf
        return float(self.point.column_changes(other)[~self.held].max(initial=0.0))
