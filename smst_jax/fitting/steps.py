"""Linear least squares within a trust region and a box."""

from typing import NamedTuple

import numpy as np

from smst_jax.fitting.point import EXACT, Point, norm


class Region(NamedTuple):
    """The places `v` in a box with `|(v - u) / sizes| <= radius`."""

    low: np.ndarray
    high: np.ndarray
    #: Infinite for a parameter that the radius does not limit.
    sizes: np.ndarray
    radius: float


def bounded_step(point: Point, region: Region, held: np.ndarray) -> np.ndarray:
    """The `v` in the region that lowers `|r + J (v - u)|`, with the `held` coordinates fixed.

    It goes toward the best place until it meets a bound, holds that coordinate, and aims anew.
    """
    (low, high, sizes, radius), u = region, point.u
    held, here = held.copy(), u.copy()
    while not held.all():
        moved = ((here - u) / sizes)[held]
        if (room := radius**2 - moved @ moved) < 0:
            break
        residuals = point.residuals + point.jacobian[:, held] @ (here - u)[held]
        goal = here.copy()
        goal[~held] = u[~held] + _projected(
            point.jacobian[:, ~held], residuals, sizes[~held], np.sqrt(room), point.precision
        )
        edge = np.clip(goal, low, high)
        if not np.isfinite(goal).all():
            break
        if not (outside := edge != goal).any():
            return goal
        shares = np.divide(edge - here, goal - here, out=np.full(len(u), np.inf), where=outside)
        first = np.argmin(shares)
        here = np.clip(here + shares[first] * (goal - here), low, high)
        here[first], held[first] = edge[first], True
    return here


def _projected(
    jacobian: np.ndarray, residuals: np.ndarray, sizes: np.ndarray, radius: float, cutoff: float
) -> np.ndarray:
    """A damped step in the parameters of finite size, and the best step in the others."""
    step, is_limited = np.zeros(len(sizes)), np.isfinite(sizes)
    limited, others = jacobian[:, is_limited] * sizes[is_limited], jacobian[:, ~is_limited]
    solver, floor = PseudoInverse(others, cutoff), EXACT * norm(limited).max(initial=0.0)
    if radius > 0 and is_limited.any():
        # Differences blur the rank, and unequal sizes would hide it.
        rank = PseudoInverse(jacobian, cutoff).rank - solver.rank if cutoff > EXACT else len(sizes)
        reduced = solver.remainder(limited), solver.remainder(residuals)
        damped = _damped(*reduced, radius, floor, rank)
        step[is_limited] = sizes[is_limited] * damped
    step[~is_limited] = -solver.matrix @ (residuals + jacobian @ step)
    return step


def _damped(
    jacobian: np.ndarray, residuals: np.ndarray, radius: float, floor: float, rank: int
) -> np.ndarray:
    """`-(JᵀJ + λ)⁻¹ Jᵀ r` for the least λ >= 0 that keeps it within `radius`.

    The reciprocal of its length is nearly linear in λ, so Newton's method takes few steps.
    Directions whose singular value is below `floor`, or that are past `rank`, are left alone.
    """
    left, values, right = np.linalg.svd(jacobian, full_matrices=False)
    kept = (values > floor) & (np.arange(len(values)) < rank)
    pull = (residuals @ left)[kept]
    if not pull.any():
        return np.zeros(jacobian.shape[1])
    # On a plateau the undamped step overflows. Past 1e100 only its direction counts.
    reach = min(float(norm(pull)), 1e100 * float(values[0])) / values[0]
    values, pull = values[kept] / values[0], pull / norm(pull) * reach
    damping = 0.0
    for _ in range(50):
        step = values * pull / (values**2 + damping)
        if (length := norm(step)) <= 1.01 * radius:
            break
        damping += (length / radius - 1) / ((step / length) ** 2 / (values**2 + damping)).sum()
    return -step @ right[kept]


class PseudoInverse:
    """Of a Jacobian whose columns are scaled to length 1, so that its rank depends on no unit."""

    def __init__(self, jacobian: np.ndarray, cutoff: float) -> None:
        norms = np.where(norm(jacobian) > np.finfo(float).tiny, norm(jacobian), np.inf)
        left, values, right = np.linalg.svd(jacobian / norms, full_matrices=False)
        kept = values > cutoff * values.max(initial=0.0)
        self._left, self.rank = left[:, kept], int(kept.sum())
        self.matrix = (right[kept].T / values[kept]) @ self._left.T / norms[:, None]
        #: The columns that are zero, or that others can stand in for.
        self.is_dependent = (right[kept] ** 2).sum(axis=0) <= 1 - 1e-8

    def remainder(self, array: np.ndarray) -> np.ndarray:
        """What the columns cannot explain."""
        return array - self._left @ (self._left.T @ array)
