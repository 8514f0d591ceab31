"""Linear least squares within a trust region and a box."""

import numpy as np

from smst_jax.fitting.objective import Point


def bounded_step(
    point: Point, sizes: np.ndarray, low: np.ndarray, high: np.ndarray, radius: float, cutoff: float
) -> np.ndarray:
    """The `v` in the box that lowers `|r + J (v - u)|`, with `|(v - u) / sizes| <= radius`.

    It goes toward the best place until it meets a bound, holds that coordinate, and aims anew.
    """
    u, jacobian = point.u, point.jacobian * sizes
    held = ((u <= low) & (point.gradient > 0)) | ((u >= high) & (point.gradient < 0))
    here = u.copy()
    while not held.all():
        moved = ((here - u) / sizes)[held]
        if (room := radius**2 - moved @ moved) <= 0:
            break
        residuals = point.residuals + jacobian[:, held] @ moved
        step = _damped(jacobian[:, ~held], residuals, np.sqrt(room), cutoff)
        goal = here.copy()
        goal[~held] = u[~held] + sizes[~held] * step
        edge = np.clip(goal, low, high)
        if not (outside := edge != goal).any():
            return goal
        shares = np.divide(edge - here, goal - here, out=np.full(len(u), np.inf), where=outside)
        first = np.argmin(shares)
        here = np.clip(here + shares[first] * (goal - here), low, high)
        here[first], held[first] = edge[first], True
    return here


def _damped(
    jacobian: np.ndarray, residuals: np.ndarray, radius: float, cutoff: float
) -> np.ndarray:
    """`-(JᵀJ + λ)⁻¹ Jᵀ r` for the least λ >= 0 that keeps it within `radius`.

    The reciprocal of its length is nearly linear in λ, so Newton's method takes few steps.
    Directions whose singular value is below `cutoff` times the largest are left alone.
    """
    left, values, right = np.linalg.svd(jacobian, full_matrices=False)
    if values[0] == 0:
        return np.zeros(jacobian.shape[1])
    kept = values > cutoff * values[0]
    values, pull = values[kept] / values[0], (residuals @ left)[kept] / values[0]
    damping = 0.0
    for _ in range(50):
        step = values * pull / (values**2 + damping)
        if (length := np.linalg.norm(step)) <= 1.01 * radius:
            break
        damping += (length / radius - 1) / ((step / length) ** 2 / (values**2 + damping)).sum()
    return -step @ right[kept]
