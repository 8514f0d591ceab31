"""The trust region's scale for each parameter: the change over which its column of the Jacobian
changes, `|Jᵢ| / |∂Jᵢ/∂uᵢ|`, by a finite difference.

Unlike Moré's column norms, it is infinite for parameters on which the residuals depend linearly,
such as amplitudes and baselines. It depends on neither units nor offsets.
"""

import numpy as np

from smst_jax.fitting.iterates import SIGNIFICANT, FitIterate, FitRun, Task, norm

#: Each scale costs a solve or two, so that with more parameters they are only guessed.
_MAX_MEASURED = 64
#: The first change that is tried, as a fraction of the scale that was assumed so far.
_FIRST_CHANGE = 1e-2
#: A column that changes by more than this fraction may have changed all that it can.
_SATURATED = 0.3
#: A column is unchanged to within this multiple of the Jacobian's usual error.
_UNCHANGED = 1e6
#: Smaller changes are tried at this ratio, and so many: enough for all digits of a float.
_RATIO, _MAX_TRIES = 30.0, 10


def measure_scales(run: FitRun, iterate: FitIterate, assumed: np.ndarray) -> Task[np.ndarray]:
    space, sizes = run.space, np.abs(iterate.u)
    magnitudes = space.magnitudes(iterate.u, run.typical)
    # The change of each parameter that could explain the residuals.
    needed = norm(iterate.residuals) / iterate.column_norms
    if len(assumed) > _MAX_MEASURED:
        return np.fmin(magnitudes, np.fmax(needed, SIGNIFICANT * np.spacing(magnitudes)))

    scales = np.where(np.isfinite(assumed), assumed, magnitudes)
    rounding, is_linear = _UNCHANGED * iterate.jacobian_error, np.zeros(len(scales), bool)
    for at in np.flatnonzero(np.isfinite(needed)).tolist():
        least = min(SIGNIFICANT * rounding, _FIRST_CHANGE) * min(scales[at], sizes[at])
        change = max(min(_FIRST_CHANGE * scales[at], needed[at]), least)
        if np.isinf(assumed[at]):
            change = max(needed[at], sizes[at])
        change = max(change, SIGNIFICANT * np.spacing(sizes[at]))
        probe = yield from _probe(run, iterate, at, change)
        if probe is None:
            continue
        is_near = abs(probe.u - iterate.u)[at] < _FIRST_CHANGE * needed[at]
        if is_near and iterate.column_changes(probe)[at] <= rounding:
            # Over so small a change, any parameter seems linear.
            probe = (yield from _probe(run, iterate, at, needed[at])) or probe
        changes, distance = iterate.column_changes(probe), abs(probe.u - iterate.u)[at]
        if changes[at] > rounding:
            scales[at] = distance / changes[at]
        # Of a and b in a·b, only one can be solved for as linear.
        elif (changes[is_linear] <= rounding).all() and not space.is_positive[at]:
            scales[at], is_linear[at] = np.inf, True
        else:
            scales[at] = max(space.magnitudes(iterate.u)[at], distance)
    return scales


def _probe(run: FitRun, iterate: FitIterate, at: int, change: float) -> Task[FitIterate | None]:
    """An iterate at most `change` away along one coordinate, whose column has not changed much."""
    space, value = run.space, iterate.u[at]
    for _ in range(_MAX_TRIES):
        # Away from zero, unless a bound leaves twice the room the other way.
        ends = value + np.copysign(change, value) * np.array([1, -1])
        away, toward = np.clip(ends, space.low[at], space.high[at])
        u = iterate.u.copy()
        u[at] = toward if abs(away - value) < abs(toward - value) / 2 else away
        if space.is_positive[at]:
            u[at] = max(u[at], value / 2)
        if u[at] == value:
            break
        probe = yield run.query(u)
        if not probe.failure and iterate.column_changes(probe)[at] <= _SATURATED:
            return probe
        change = abs(u[at] - value) / _RATIO
    return None
