"""First guesses for homoclinic orbits.

The unstable manifold is shot out for values of the free parameter, and the splitting search finds
where it runs into a saddle. If that is the equilibrium, the loop is closed. If it is a sheet of
saddle type, the slow manifold takes over: either as far as the equilibrium, or as the source of a
new family of trajectories, which leave it at all points and on both sides.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smst_jax.manifolds.goal import Goal
from smst_jax.orbits.search.passages import Fibres, Ride, remoteness
from smst_jax.orbits.search.paths import Path
from smst_jax.orbits.search.saddles import LAUNCH, Branch, Part, Saddle
from smst_jax.orbits.search.shots import FOREVER, Shot
from smst_jax.orbits.search.splitting import APART, Chart, Family, Search, Split, Track

#: How near a return must come to a sheet, and to the equilibrium in the chart. The second of each
#: pair must do when bisection can do no better.
_NEAR_SHEET, _NEAR_SADDLE = (0.02, 0.5), (0.2, 1.5)
#: The most slow pieces in one orbit, the last aside.
_MAX_RIDES = 3


class Candidate(NamedTuple):
    path: Path
    saddle: Saddle


class _Prefix(NamedTuple):
    """What leads up to a family that leaves a slow piece."""

    saddle: Saddle
    path: Path
    ride: Ride
    duration: float
    rides: int

    def time_at(self, position: float) -> float:
        return max(min(position, 3 - position, 1.0), 1e-6) * self.duration


class Hunt:
    """The search in one part of a bracket. `tol` sets where the orbit is cut off."""

    def __init__(self, branch: Branch, part: Part, tol: float) -> None:
        self._branch, self.part, self._cut = branch, part, min(0.03 * tol**0.5, 1e-4)
        self._saddles: dict[float, Saddle | None] = {}
        self._families = [self._family(side) for side in (1.0, -1.0)]
        self.search = Search()

    def add_grid(self, intervals: int) -> None:
        for family in self._families:
            self.search.add(family, np.linspace(self.part.low, self.part.high, intervals + 1))

    def _family(self, side: float) -> Family:
        """One half of the unstable manifold, along the free parameter."""
        middle, centres = self.part.middle, {}

        def shoot(value: float) -> Shot | None:
            saddle = self._saddles[value] = self._branch.on(self.part, value)
            if saddle is None:
                return None
            centres[value] = saddle.z
            step = saddle.modes(saddle.z + middle.step)[:, 0].real
            return Shot(saddle.model, saddle.z + side * LAUNCH * step)

        return Family(shoot, Chart(middle.z, middle.scale), centre=centres.__getitem__)

    def __iter__(self) -> Iterator[Candidate]:
        for split in self.search:
            if (candidate := self._examine(split)) is not None:
                split.mark_handled()
                yield candidate

    def _examine(self, split: Split) -> Candidate | None:
        track, prefix = split.tracks[0], split.family.context
        saddle, chart = prefix.saddle if prefix else self._saddles[split.low], track.chart
        nodes = split.nodes_before(track)
        nodes = nodes[track.arclengths[nodes] > 2 * APART]
        if saddle is None or len(nodes) == 0:
            return None
        states, last_resort = track.states[nodes], int(split.is_narrowest)

        offsets = np.abs((states - saddle.z) / chart.scale).max(axis=1)
        is_returning = np.minimum.accumulate(offsets[::-1])[::-1] < offsets
        nearest = int(np.argmin(offsets))
        if offsets[nearest] < _NEAR_SADDLE[last_resort] and is_returning.any():
            # Cut before the nearest point, where the stable modes still outweigh the unstable one.
            cut = max(int(np.argmax(offsets < 2 * offsets[nearest])), 0)
            return self._closed(self._up_to(split, track, nodes[cut], saddle), saddle)

        distances = remoteness(saddle.model, states, chart.scales_at(states))
        if distances.min() > _NEAR_SHEET[last_resort]:
            return None
        arrival = states[np.argmin(distances)]
        ride = Ride.start(saddle.model, arrival, Goal.of(None, FOREVER, saddle.model.names))
        if ride is None:
            return None
        path = self._up_to(split, track, nodes[np.argmin(distances)], saddle)
        extent = np.ptp(path.values, axis=(0, 1)) + chart.scale
        is_home = np.abs((ride.states - saddle.z) / extent).max(axis=1) < 2e-3
        if is_home[1:].any():
            last = ride.piece(arrival, ride.t[1 + np.argmax(is_home[1:])], None)
            return self._closed(path + last, saddle)
        split.mark_handled()
        rides = prefix.rides + 1 if prefix else 1
        if rides <= _MAX_RIDES:
            self._leave(saddle, path, ride, extent, rides, split)
        return None

    def _up_to(self, split: Split, track: Track, node: int, saddle: Saddle) -> Path:
        """The whole way from the equilibrium to a node of a split's first track."""
        own, start, prefix = (
            track.path.between(0.0, track.times[node]),
            track.shot.start,
            split.family.context,
        )
        if prefix is None:
            return saddle.head(start, min(3 * self._cut / LAUNCH, 0.5)) + own
        arrival = prefix.path.values[-1, -1]
        return prefix.path + prefix.ride.piece(arrival, prefix.time_at(split.low), start) + own

    def _closed(self, path: Path, saddle: Saddle) -> Candidate:
        goal = 0.3 * self._cut * (np.ptp(path.values, axis=(0, 1)) + self.part.middle.scale)
        return Candidate(path + saddle.tail(path.values[-1, -1], goal), saddle)

    def _leave(
        self, saddle: Saddle, path: Path, ride: Ride, extent: np.ndarray, rides: int, split: Split
    ) -> None:
        """Add the family that leaves a ride. Its starts go up one side, across the end and down the
        other side, so that no trajectory can leave without crossing them."""
        is_far = np.abs(
            (ride.states - ride.states[0]) / (extent + np.abs(ride.states[0] - saddle.z))
        ).max(axis=1)
        fast = saddle.model.fast_count
        gone = np.abs((ride.states - ride.states[0]) / extent)[:, :fast].max(axis=1) > 4
        at_rest = np.abs(is_far - is_far[-1]) < 1e-6
        rows = max(int(np.argmax(gone | at_rest)), 1) + 1
        prefix = _Prefix(saddle, path, ride, float(ride.t[rows - 1]), rides)
        directions = Fibres.at(saddle.model, ride.states[:rows]).leading / extent
        directions /= np.abs(directions).max(axis=1, keepdims=True)
        directions[1:] *= np.cumprod(np.sign((directions[1:] * directions[:-1]).sum(axis=1)))[
            :, None
        ]

        def shoot(position: float) -> Shot:
            t = prefix.time_at(position)
            direction = np.array([np.interp(t, ride.t[:rows], x) for x in directions.T])
            side = np.clip(2 * position - 3, -1.0, 1.0)
            return Shot(saddle.model, ride(np.array([t]))[0] + 0.02 * side * direction * extent)

        family = Family(shoot, split.tracks[0].chart, prefix, split.family.lead + split.at)
        self.search.add(family, np.array([0, 0.5, 1, 2, 2.5, 3]))


def count_humps(states: np.ndarray, rest: np.ndarray) -> int:
    """The peaks of the first variable that reach a tenth of its largest excursion, on that side."""
    heights = states[:, 0] - rest[0]
    heights = heights / heights[np.argmax(np.abs(heights))]
    humps, low, high, rising = 0, 0.0, 0.0, True
    for height in heights:
        low, high = min(low, height), max(high, height)
        # A turn counts once it is clear of the noise of a slow piece.
        if rising and height < high - 0.01:
            humps, low, rising = humps + (high > 0.1), height, False
        elif not rising and height > low + 0.01:
            high, rising = height, True
    return int(humps)
