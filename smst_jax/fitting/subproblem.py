"""The trust-region subproblem: minimise `|r + J p|` for `|p / scales| ≤ radius`, within bounds."""

import numpy as np

from smst_jax.fitting.iterates import AUTODIFF_ERROR, FitIterate, norm
from smst_jax.fitting.space import ParameterSpace

#: One step divides eps by at most this, which keeps it positive.
_MAX_SHRINKING = 10.0
#: A damped step may be this many times the radius. Newton's method needs far fewer iterations.
_OVERSHOOT, _MAX_ITERATIONS = 1.01, 50
#: On a plateau the undamped step overflows. Past this length only its direction counts.
_LONGEST = 1e100
#: A coordinate with more than this of its square in the null space is not determined.
_IN_NULL_SPACE = 1e-8


def solve_subproblem(
    iterate: FitIterate,
    space: ParameterSpace,
    scales: np.ndarray,
    radius: float,
    is_fixed: np.ndarray,
) -> np.ndarray:
    """The step's end, `u + p`. The radius does not limit a coordinate of infinite scale.

    As in an active-set method, it goes toward the minimiser until it meets a bound, fixes that
    coordinate, and solves again.
    """
    u, jacobian = iterate.u, iterate.jacobian
    low = np.maximum(space.low, np.where(space.is_positive, u / _MAX_SHRINKING, -np.inf))
    is_fixed, end = is_fixed.copy(), u.copy()
    while not is_fixed.all():
        moved = ((end - u) / scales)[is_fixed]
        if (room := radius**2 - moved @ moved) < 0:
            break
        residuals = iterate.residuals + jacobian[:, is_fixed] @ (end - u)[is_fixed]
        is_free, target = ~is_fixed, end.copy()
        target[is_free] = u[is_free] + _unbounded_step(
            jacobian[:, is_free], residuals, scales[is_free], np.sqrt(room), iterate.jacobian_error
        )
        if not np.isfinite(target).all():
            break
        clipped = np.clip(target, low, space.high)
        if not (is_outside := clipped != target).any():
            return target
        fractions = np.where(is_outside, (clipped - end) / (target - end), np.inf)
        first = np.argmin(fractions)
        end = np.clip(end + fractions[first] * (target - end), low, space.high)
        end[first], is_fixed[first] = clipped[first], True
    return end


def _unbounded_step(
    jacobian: np.ndarray, residuals: np.ndarray, scales: np.ndarray, radius: float, error: float
) -> np.ndarray:
    """The coordinates of infinite scale are projected out, and solved for after the others."""
    step, is_limited = np.zeros(len(scales)), np.isfinite(scales)
    limited = jacobian[:, is_limited] * scales[is_limited]
    linear = PseudoInverse(jacobian[:, ~is_limited], error)
    if radius > 0 and is_limited.any():
        left, values, right = np.linalg.svd(linear.remainder(limited), full_matrices=False)
        kept = values > AUTODIFF_ERROR * norm(limited).max()
        if error > AUTODIFF_ERROR:
            # Finite differences blur the rank, which only columns of equal length still show.
            kept &= np.arange(len(values)) < PseudoInverse(jacobian, error).rank - linear.rank
        if (components := (linear.remainder(residuals) @ left)[kept]).any():
            damped = _damped(values[kept], components, radius)
            step[is_limited] = scales[is_limited] * (-damped @ right[kept])
    step[~is_limited] = -linear.matrix @ (residuals + jacobian @ step)
    return step


def _damped(values: np.ndarray, components: np.ndarray, radius: float) -> np.ndarray:
    """`(JᵀJ + λ)⁻¹ Jᵀ r` in the singular vectors of J, for the least λ ≥ 0 that keeps it within
    `radius`. Newton's method finds λ from the reciprocal of the length, which is nearly linear in
    it (Nocedal and Wright, *Numerical Optimization*, 2006)."""
    reach = min(float(norm(components)), _LONGEST * float(values[0])) / values[0]
    values, components = values / values[0], components / norm(components) * reach
    damping = 0.0
    for _ in range(_MAX_ITERATIONS):
        step = values * components / (values**2 + damping)
        if (length := norm(step)) <= _OVERSHOOT * radius:
            break
        damping += (length / radius - 1) / ((step / length) ** 2 / (values**2 + damping)).sum()
    return step


class PseudoInverse:
    """Of a Jacobian whose columns are scaled to length 1, so that its rank depends on no unit."""

    def __init__(self, jacobian: np.ndarray, cutoff: float) -> None:
        self.norms = np.where(norm(jacobian) > np.finfo(float).tiny, norm(jacobian), np.inf)
        left, values, right = np.linalg.svd(jacobian / self.norms, full_matrices=False)
        kept = values > cutoff * values.max(initial=0.0)
        self._left, self.rank = left[:, kept], int(kept.sum())
        #: `V Σ⁻¹`, for the scaled Jacobian `U Σ Vᵀ`.
        self.factor = right[kept].T / values[kept]
        self.matrix = self.factor @ self._left.T / self.norms[:, None]
        #: The columns that are zero, or combinations of others.
        self.is_dependent = (right[kept] ** 2).sum(axis=0) <= 1 - _IN_NULL_SPACE

    def remainder(self, array: np.ndarray) -> np.ndarray:
        """The part that is orthogonal to the columns."""
        return array - self._left @ (self._left.T @ array)
