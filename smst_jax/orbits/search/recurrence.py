"""One least period of the cycle on which a trajectory settles."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smst_jax.core.failure import Named
from smst_jax.manifolds.flow.progress import Status
from smst_jax.orbits.search.paths import NotFound, Path
from smst_jax.orbits.search.shots import Shot
from smst_jax.system import Model

MAX_STEPS = 60_000
#: Returns this close, relative to the cycle's extent, are to the same point.
_SAME = 1e-6
#: Returns this close may be, and are worth a solve once the run has had this many steps.
_NEAR, _PATIENCE = 3e-3, 700
#: A fast oscillation whose slow variables still drift misses by one over its number of rounds, and
#: settles only after 1/eps of them. In a long run, a miss this wide is worth a solve too.
_DRIFTING, _LONG = 0.1, 5000


class Loop(NamedTuple):
    path: Path
    #: How far it is from closing, relative to its extent.
    gap: float

    @property
    def has_closed(self) -> bool:
        return self.gap < _SAME

    def improves_on(self, earlier: list["Loop"]) -> bool:
        """Whether it continues an earlier loop, more nearly closed. In chaos that is rare."""
        period = self.path.t[-1]
        return any(
            abs(old.path.t[-1] / period - 1) < _NEAR and old.gap > self.gap for old in earlier
        )


def simulate(model: Model, start: np.ndarray) -> Iterator[Loop]:
    """Ever later candidates for the attracting cycle, shortest first. It ends in `NotFound`."""
    shot, goal = Shot(model, start), 150
    earlier_loops: list[Loop] = []
    while True:
        while shot.tried < goal and not shot.has_ended:
            shot.extend()
        path = shot.path
        recent = path.values[len(path.values) // 2 :]
        extent, size = np.ptp(recent, axis=(0, 1)), np.abs(path.values).max(axis=(0, 1))
        where = f"t = {path.t[-1]:.4g}, at {Named(path.values[-1, -1], model.names)}"
        at_rest = (extent <= 1e-7 * size).all()
        if shot.status == Status.REFUSED:
            raise NotFound(
                "The field is not finite at the start. Check it and the parameters.", path
            )
        if shot.has_ended and not _has_stopped(path):
            raise NotFound(
                f"The trajectory diverges, or reaches a singularity of the field ({where}). "
                "Start nearer to the orbit, or check the model.",
                path,
            )
        if shot.has_ended or at_rest:
            raise NotFound(_settles(path, model), path)

        found = list(itertools.islice(loops(path, _NEAR), 8))
        if not found and goal > _LONG:
            found = list(itertools.islice(loops(path, _DRIFTING), 1))
        # A closed loop after a near one may be a doubled cycle, or the same one twice.
        if goal > _PATIENCE or (found and found[0].has_closed):
            yield from (
                loop for loop in found if loop.has_closed or loop.improves_on(earlier_loops)
            )
        earlier_loops = found
        if goal >= MAX_STEPS:
            earlier = np.ptp(
                path.values[len(path.values) // 4 : len(path.values) // 2], axis=(0, 1)
            )
            if (extent < 0.9 * earlier).all():
                raise NotFound(_settles(path, model), path)
            raise NotFound(
                f"The trajectory never repeats in {MAX_STEPS} steps (up to {where}). It may be "
                "chaotic or quasi-periodic, or its cycles may not be isolated. For an unstable "
                "orbit, give a trajectory over about one period as the guess.",
                path,
            )
        goal = min(int(1.5 * goal), MAX_STEPS)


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


def loops(path: Path, within: float, *, to_end: bool = False) -> Iterator[Loop]:
    """The stretches of a path that nearly close and end at its latest fast point, shortest first.
    With `to_end`, they end where the path does.

    Distances are relative to each variable's extent in the second half of the path, so that the
    spikes of a burst differ by their slow variables.
    """
    times, states = path.times, path.states
    recent = states[len(states) // 2 :]
    extent = np.ptp(recent, axis=0) + 1e-4 * np.abs(states).max(axis=0)
    points = states / np.where(extent > 0, extent, 1.0)
    velocities = np.diff(points, axis=0) / np.maximum(np.diff(times), 1e-300)[:, None]
    speeds = np.linalg.norm(velocities, axis=1)
    speeds[: len(speeds) // 2] = 0
    padded = np.pad(speeds, 1, constant_values=np.inf)
    is_peak = (speeds >= padded[:-2]) & (speeds >= padded[2:]) & (speeds > 0.5 * speeds.max())
    end = int(np.flatnonzero(is_peak)[-1] if is_peak.any() else np.argmax(speeds))
    end = len(speeds) - 1 if to_end else end

    def height(points: np.ndarray) -> np.ndarray:
        return (points - target) @ velocities[end]

    target = points[end]
    heights = height(points[: max(end - 1, 0)])
    before = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))[::-1]
    before = before[np.abs(points[before] - target).max(axis=1) < within + 0.3]
    low, high = times[before], times[before + 1]
    for _ in range(40 if len(before) else 0):
        middle = (low + high) / 2
        is_before = height(path(middle) / np.where(extent > 0, extent, 1.0)) < 0
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    for first in high:
        gap = np.abs(path(np.array([first]))[0] / np.where(extent > 0, extent, 1.0) - target).max()
        if gap < within:
            yield Loop(path.between(first, times[end]), gap)


def one_period(path: Path) -> Path | None:
    """The least period in a path that a user gave, if it nearly closes."""
    # In less than two rounds, the fast point may come only once.
    found = list(loops(path, 0.1)) or list(loops(path, 0.1, to_end=True))
    extent = np.ptp(path.values, axis=(0, 1)) + 1e-4 * np.abs(path.values).max(axis=(0, 1))
    whole = (np.abs(path.values[-1, -1] - path.values[0, 0]) / np.maximum(extent, 1e-300)).max()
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
