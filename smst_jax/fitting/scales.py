"""The natural scale of each parameter: the change over which its column of the Jacobian changes.

It depends on neither units nor offsets. It is infinite for parameters on which the residuals depend
linearly, such as amplitudes and baselines.
"""

import numpy as np

from smst_jax.fitting.point import Point, norm
from smst_jax.fitting.stationarity import MARGIN
from smst_jax.fitting.track import Run, Track

#: Each scale costs a solve or two, so that with more parameters they are only guessed.
_MOST_MEASURED = 64
#: The first change that is tried, as a fraction of the scale that was assumed so far.
_FIRST = 1e-2
#: A column that changes by more than this fraction may have changed all that it can.
_SATURATED = 0.3
#: A column is unchanged to within this multiple of the Jacobian's usual rounding.
_SAME = 1e6
#: Other changes are tried at this ratio, and so many: enough for all digits of a float.
_RATIO, _MOST_TRIES = 30.0, 10


def measure_scales(track: Track, point: Point, assumed: np.ndarray) -> Run[np.ndarray]:
    lengths, magnitudes = norm(point.jacobian), track.magnitudes(point, track.typical)
    enough = norm(point.residuals) / lengths
    scales = np.where(np.isfinite(assumed), assumed, magnitudes)
    if len(scales) > _MOST_MEASURED:
        return np.fmin(magnitudes, np.fmax(enough, MARGIN * np.spacing(magnitudes)))

    space, rounding = track.space, _SAME * point.precision
    is_linear = np.zeros(len(scales), bool)
    for at in np.flatnonzero(np.isfinite(enough)).tolist():
        least = min(MARGIN * rounding, _FIRST) * min(scales[at], abs(point.u[at]))
        change = max(min(_FIRST * scales[at], enough[at]), least)
        if np.isinf(assumed[at]):
            change = max(enough[at], abs(point.u[at]))
        probe = yield from _probe(
            track, point, at, max(change, MARGIN * np.spacing(abs(point.u[at])))
        )
        if (
            probe
            and _is_same(point, probe, at)
            and abs(probe.u - point.u)[at] < _FIRST * enough[at]
        ):
            # So near zero, any parameter seems linear.
            probe = (yield from _probe(track, point, at, enough[at])) or probe
        if probe is None:
            continue
        changes, distance = point.column_changes(probe), abs(probe.u - point.u)[at]
        if not _is_same(point, probe, at):
            scales[at] = distance / changes[at]
        # Of a and b in a·b, only one can be solved for as linear.
        elif (changes[is_linear] <= rounding).all() and not space.is_positive[at]:
            scales[at], is_linear[at] = np.inf, True
        else:
            scales[at] = max(track.magnitudes(point)[at], distance)
    return scales


def _is_same(point: Point, probe: Point, at: int) -> bool:
    return bool(point.column_changes(probe)[at] <= _SAME * point.precision)


def _probe(track: Track, point: Point, at: int, change: float) -> Run[Point | None]:
    """A point at most `change` away along one coordinate, whose column has not changed much."""
    for _ in range(_MOST_TRIES):
        u = _moved(track, point.u, at, change)
        if not (distance := abs(u[at] - point.u[at])):
            break
        probe = yield track.request(u)
        if not probe.failure and point.column_changes(probe)[at] <= _SATURATED:
            return probe
        change = distance / _RATIO
    return None


def _moved(track: Track, u: np.ndarray, at: int, change: float) -> np.ndarray:
    """Away from zero, unless a bound leaves more room the other way."""
    low, high = track.space.low[at], track.space.high[at]
    ends = np.clip(u[at] + np.copysign(change, u[at]) * np.array([1, -1]), low, high)
    moved = u.copy()
    is_cramped = abs(ends[0] - u[at]) < abs(ends[1] - u[at]) / 2
    moved[at] = ends[int(is_cramped)]
    if track.space.is_positive[at]:
        moved[at] = max(moved[at], u[at] / 2)
    return moved
