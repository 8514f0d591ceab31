"""One least period of the cycle on which a trajectory settles."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smst_jax.core.failure import Named
from smst_jax.core.mistakes import NO_JACOBIAN
from smst_jax.manifolds.flow.progress import Status
from smst_jax.orbits.search.envelope import Envelope
from smst_jax.orbits.search.paths import NotFound, Path
from smst_jax.orbits.search.poincare import invariant_part, with_zeros
from smst_jax.orbits.search.shots import Shot
from smst_jax.system import Model

MAX_STEPS = 60_000
#: Returns this close, relative to the cycle's extent, are to the same point.
_SAME = 1e-6
#: Returns this close may be, and are worth a solve once the run has had this many steps.
_NEAR, _PATIENCE = 3e-3, 700
#: A fast oscillation whose slow variables still drift misses by one over its number of rounds, and
#: settles only after 1/eps of them. In a long run, a miss this wide is worth following too.
_DRIFTING, _LONG = 0.1, 5000


class Loop(NamedTuple):
    path: Path
    #: How far it is from closing, relative to `units`.
    gap: float
    units: np.ndarray
    #: Whether the Poincaré map shows that it is the stable cycle to which the run tends.
    is_attractor: bool = False

    @property
    def has_closed(self) -> bool:
        return self.gap < _SAME

    def improves_on(self, earlier: list["Loop"]) -> bool:
        """Whether it continues an earlier loop, more nearly closed. In chaos that is rare."""
        period = self.path.t[-1]
        return any(
            abs(old.path.t[-1] / period - 1) < _NEAR and old.gap > self.gap for old in earlier
        )

    def is_close_to(self, start: np.ndarray) -> bool:
        """Whether a few more rounds would bring it to a round that begins at `start`."""
        distance = np.abs((start - self.path.values[0, 0]) / self.units).max()
        return bool(distance <= 10 * max(self.gap, _SAME))


def simulate(model: Model, start: np.ndarray) -> Iterator[Loop]:
    """Ever later candidates for the attracting cycle, shortest first. It ends in `NotFound`."""
    shot, envelope, goal = Shot(model, start, least_time=0), Envelope(model), 150
    earlier_loops: list[Loop] = []
    while True:
        while shot.tried < goal and not shot.has_ended:
            shot.extend()
        path, peak = shot.path, shot.path.peak
        _check_moving(shot, is_last=False)

        found = list(itertools.islice(loops(path, _NEAR, peak), 8))
        if not found and goal > _LONG:
            found = list(itertools.islice(loops(path, _DRIFTING, peak), 1))
        # A closed loop after a near one may be a doubled cycle, or the same one twice.
        for loop in found if goal > _PATIENCE or (found and found[0].has_closed) else ():
            is_promising = loop.has_closed or (loop.improves_on(earlier_loops) and loop.gap < _NEAR)
            if not (is_promising or loop is found[0]):
                continue
            reached = envelope.follow(loop.path, peak)
            if reached.is_cycle:
                yield loop._replace(path=reached.path, is_attractor=True)
            elif reached.path.is_at_rest(peak):
                raise NotFound(_settles(reached.path, model), reached.path)
            elif is_promising and loop.is_close_to(reached.path.values[0, 0]):
                yield loop
        earlier_loops = found
        _check_moving(shot, is_last=goal >= MAX_STEPS)
        goal = min(int(1.5 * goal), MAX_STEPS)


def _check_moving(shot: Shot, *, is_last: bool) -> None:
    """Raise `NotFound` if the run cannot lead to a cycle, or `is_last` says that it is over."""
    path, model = shot.path, shot.model
    where = f"t = {path.t[-1]:.4g}, at {Named(path.values[-1, -1], model.names)}"
    if shot.status == Status.REFUSED:
        raise NotFound("The field is not finite at the start. Check it and the parameters.", path)
    if shot.status == Status.NO_JACOBIAN:
        raise NotFound(NO_JACOBIAN.format(place=f"just after {where}"), path)
    if shot.has_ended and not _has_stopped(path):
        raise NotFound(
            f"The trajectory diverges, or reaches a singularity of the field ({where}). "
            "Start nearer to the orbit, or check the model.",
            path,
        )
    recent = _part(path, 0.5, 1)
    is_shrinking = is_last and (recent.extent < 0.9 * _part(path, 0.25, 0.5).extent).all()
    # Steps that shrink towards an obstacle do not move either, but they take no time.
    has_settled = recent.is_at_rest(path.peak) and recent.t[-1] > _SAME * path.t[-1]
    if shot.has_ended or (has_settled and len(path.values) > 1) or is_shrinking:
        raise NotFound(_settles(path, model), path)
    if is_last:
        raise NotFound(
            f"The trajectory never repeats in {MAX_STEPS} steps (up to {where}). It may be "
            "chaotic or quasi-periodic, or its cycles may not be isolated, or attract too weakly. "
            "For such an orbit, or an unstable one, give a trajectory over about one period as "
            "the guess.",
            path,
        )


def _part(path: Path, first: float, last: float) -> Path:
    """The steps between two shares of their number."""
    begin = int(first * len(path.values))
    end = max(int(last * len(path.values)), begin + 1)
    return Path(path.t[begin : end + 1] - path.t[begin], path.values[begin:end])


def _has_stopped(path: Path) -> bool:
    return bool(
        path.t[-1] > 1e40 and np.allclose(path.values[-1, 0], path.values[-1, -1], 1e-6, 1e-30)
    )


def _settles(path: Path, model: Model) -> str:
    state = Named(path.values[-1, -1], model.names)
    return (
        f"The trajectory settles on an equilibrium near {state}, not on a periodic orbit. Start "
        "elsewhere, or check the parameters."
    )


def loops(path: Path, within: float, peak: np.ndarray, *, to_end: bool = False) -> Iterator[Loop]:
    """The stretches of a path that nearly close and end at its latest fast point, shortest first.
    With `to_end`, they end where the path does.

    Distances are relative to each variable's extent in the second half of the path, so that the
    spikes of a burst differ by their slow variables.
    """
    times, states, units = path.times, path.states, _part(path, 0.5, 1).units(peak)
    points = states / units
    velocities = np.diff(points, axis=0) / np.maximum(np.diff(times), 1e-300)[:, None]
    speeds = np.linalg.norm(velocities, axis=1)
    speeds[: len(speeds) // 2] = 0
    padded = np.pad(speeds, 1, constant_values=np.inf)
    is_peak = (speeds >= padded[:-2]) & (speeds >= padded[2:]) & (speeds > 0.5 * speeds.max())
    end = int(np.flatnonzero(is_peak)[-1] if is_peak.any() else np.argmax(speeds))
    end = len(speeds) - 1 if to_end else end
    returns = path.crossings(states[end], velocities[end] / units)
    returns = returns[returns < times[max(end - 2, 0)]][::-1]
    gaps = np.abs(path(returns) / units - points[end]).max(axis=1)
    for first, gap in zip(returns[gaps < within], gaps[gaps < within], strict=True):
        yield Loop(path.between(first, times[end]), gap, units)


def one_period(model: Model, path: Path) -> Path | None:
    """The least period in a path that a user gave, if it nearly closes but for variables that are
    on their way to zero."""
    is_tried = np.zeros(len(model.names), bool)
    for kept in np.eye(len(is_tried), dtype=bool):
        if (kept & is_tried).any():
            continue
        is_ignored = invariant_part(model, path, ~kept)
        is_tried |= ~is_ignored
        if not (path.peak[is_ignored].any() and path.extent[~is_ignored].any()):
            continue
        if (period := _one_period(path, np.where(is_ignored, np.inf, path.peak))) is not None:
            period = with_zeros(model, period, path.peak)
            if not period.peak[is_ignored].any():
                return period
    period = _one_period(path, path.peak)
    return None if period is None else with_zeros(model, period, path.peak)


def _one_period(path: Path, peak: np.ndarray) -> Path | None:
    # In less than two rounds, the fast point may come only once.
    found = list(loops(path, 0.1, peak)) or list(loops(path, 0.1, peak, to_end=True))
    whole = np.abs((path.values[-1, -1] - path.values[0, 0]) / path.units(peak)).max()
    best = min([whole, *(loop.gap for loop in found)])
    for loop in found:
        if loop.gap <= max(10 * best, 1e-4) and (whole > 3 * _NEAR or loop.gap < 3 * _NEAR):
            return loop.path
    return path if whole < 0.2 else None


def shortened(orbit: Path, error: float) -> Path | None:
    """The least period of a closed path, accurate to `error`, if it goes round more than once."""
    rounds = np.arange(len(orbit.values) // 2, 1, -1)
    size = np.abs(orbit.values).max(axis=(0, 1))
    gaps = np.abs(orbit(orbit.t[-1] / rounds) - orbit.values[0, 0])
    closes = (gaps <= _SAME * np.ptp(orbit.values, axis=(0, 1)) + 3 * error * size).all(axis=1)
    return orbit.between(0.0, orbit.t[-1] / rounds[np.argmax(closes)]) if closes.any() else None
