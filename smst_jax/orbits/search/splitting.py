"""The splitting search: where in a family of trajectories do neighbours part ways?

Seen as a curve in its arclength, a trajectory changes continuously along a family, except where it
runs into a saddle or a sheet of saddle type and its neighbours leave on opposite sides. Bisection
finds those places with no notion of "side", so it tells apart neighbours that escape the same way
after different numbers of humps. The earliest parting is always pursued first.
"""

import dataclasses
import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from smst_jax.orbits.search.paths import NODES, Path
from smst_jax.orbits.search.shots import CHUNK, Shot

#: Trajectories this far apart in the chart have parted.
APART = 0.4
_SPACING = APART / 4
#: A trajectory this far out in the chart has escaped.
_ESCAPED = 22.0
#: One that hardly moves for this many steps, as on a tiny cycle, has ended.
_DWELL = 300
MAX_STEPS_PER_SHOT, MAX_STEPS = 6_000, 100_000


class Chart(NamedTuple):
    """Coordinates that are linear within `scale` of `centre` and logarithmic beyond, so that
    neither the size of the orbit nor that of an escape need be known."""

    centre: np.ndarray
    scale: np.ndarray

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return np.arcsinh((states - self.centre) / self.scale)

    def scales_at(self, states: np.ndarray) -> np.ndarray:
        return self.scale + np.abs(states - self.centre)


class Track:
    """A shot in the chart, with its arclength at each node and points at equal arclengths."""

    def __init__(self, shot: Shot, chart: Chart) -> None:
        self.shot, self.chart = shot, chart
        self.extend()

    def extend(self) -> None:
        self.shot.extend()
        self.path: Path = self.shot.path
        self.states, self.times = self.path.states, self.path.times
        nodes = self.chart(self.states)
        is_out = np.abs(nodes).max(axis=1) > _ESCAPED
        recent = nodes[-_DWELL * (len(NODES) - 1) :]
        dwells = len(self.path.values) > _DWELL and np.ptp(recent, axis=0).max() < APART / 2
        self.has_ended = self.shot.has_ended or bool(is_out.any() or dwells)
        nodes = nodes[: np.argmax(is_out) + 1] if is_out.any() else nodes
        self.arclengths = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(nodes, axis=0), axis=1)))
        grid = np.arange(0, self.arclengths[-1] + _SPACING, _SPACING)
        self.points = np.column_stack([np.interp(grid, self.arclengths, x) for x in nodes.T])


@dataclasses.dataclass
class Family:
    """Trajectories along a parameter. `shoot` gives None where there is none."""

    shoot: Callable[[float], Shot | None]
    chart: Chart
    #: Whatever the caller needs to build its guess.
    context: Any = None
    #: The arclength of what comes before these trajectories.
    lead: float = 0.0
    #: Where each member's chart is centred, if that moves with the parameter.
    centre: Callable[[float], np.ndarray] | None = None
    tracks: dict[float, Track | None] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass
class Split:
    """Two members of a family that part ways at the arclength `at`."""

    family: Family
    low: float
    high: float
    at: float = 0.0
    #: Partings up to this arclength have been dealt with; the caller raises it.
    handled: float = 0.0

    @property
    def tracks(self) -> list[Track]:
        return [track for end in (self.low, self.high) if (track := self.family.tracks[end])]

    @property
    def is_narrowest(self) -> bool:
        return self.high - self.low < 1e-13 * (abs(self.low) + abs(self.high)) + 1e-30

    def mark_handled(self) -> None:
        self.handled = self.at + 2 * APART

    def nodes_before(self, track: Track) -> np.ndarray:
        """The nodes of a track that lead up to the parting."""
        lengths = track.arclengths
        return np.flatnonzero((lengths > self.at - 6 * APART) & (lengths < self.at + APART))


class Search:
    """Yields each split before it is halved. The caller may add families on the way."""

    def __init__(self) -> None:
        self._queue: list[tuple[float, int, Split]] = []
        self._count = itertools.count()
        self.steps = 0

    @property
    def is_spent(self) -> bool:
        return self.steps > MAX_STEPS

    def add(self, family: Family, grid: np.ndarray) -> None:
        for low, high in itertools.pairwise(grid):
            self._push(Split(family, float(low), float(high)), 0.0)

    def clear(self) -> None:
        self._queue.clear()

    def __iter__(self) -> Iterator[Split]:
        while self._queue and not self.is_spent:
            key, _, split = heapq.heappop(self._queue)
            a, b = (self._track(split.family, end) for end in (split.low, split.high))
            self.steps += 1
            if a is None or b is None:
                continue
            if split.at == 0:
                length, have_parted = _compare(a, b, key - split.family.lead)
                split.at = length * have_parted
            else:
                length, have_parted = split.at, True
            if split.family.lead + length > key + 1e-9:
                self._push(split, length)
            elif have_parted:
                if length > split.handled:
                    yield split
                self._halve(split)
            elif going := [track for track in (a, b) if not track.has_ended]:
                shorter = min(going, key=lambda track: len(track.points))
                if shorter.shot.tried < MAX_STEPS_PER_SHOT:
                    self.steps += CHUNK
                    shorter.extend()
                    self._push(split, length)

    def _push(self, split: Split, length: float) -> None:
        heapq.heappush(self._queue, (split.family.lead + length, next(self._count), split))

    def _halve(self, split: Split) -> None:
        if not split.is_narrowest:
            middle = (split.low + split.high) / 2
            for low, high in ((split.low, middle), (middle, split.high)):
                self._push(dataclasses.replace(split, low=low, high=high, at=0.0), 0.0)

    def _track(self, family: Family, value: float) -> Track | None:
        if value not in family.tracks:
            self.steps += CHUNK
            shot, chart = family.shoot(value), family.chart
            if shot is not None and family.centre is not None:
                chart = Chart(family.centre(value), chart.scale)
            family.tracks[value] = None if shot is None else Track(shot, chart)
        return family.tracks[value]


def _compare(a: Track, b: Track, known: float) -> tuple[float, bool]:
    """The arclength up to which two tracks are known to stay together, and whether they part there.

    They are together up to `known`. A point is compared with a stretch of the other track,
    since their arclengths drift apart.
    """
    lengths = [len(track.points) for track in (a, b)]
    going = [
        int(0.95 * n) - 3 for n, track in zip(lengths, (a, b), strict=True) if not track.has_ended
    ]
    count = max(min(going, default=max(lengths)), 0)
    index = np.arange(round(known / _SPACING), count)

    def at(track: Track, index: np.ndarray) -> np.ndarray:
        return track.points.take(index, axis=0, mode="clip")

    suspects = index[np.abs(at(a, index) - at(b, index)).max(axis=1) > APART]
    for first in range(0, len(suspects), 32):
        some = suspects[first : first + 32]
        reach = 3 + min(int(0.05 * some[0]), 30)
        window = some[:, None] + np.arange(-reach, reach + 1)
        gaps = [
            np.abs(at(x, some)[:, None] - at(y, window)).max(axis=2).min(axis=1)
            for x, y in ((a, b), (b, a))
        ]
        if (parted := np.maximum(*gaps) > APART).any():
            return float(some[np.argmax(parted)] * _SPACING), True
    return count * _SPACING, False
