"""The splitting search: where in a family of trajectories do neighbours separate?

Seen as a curve in its arclength, a trajectory changes continuously along a family, except where it
runs into a saddle or a sheet of saddle type and its neighbours leave on opposite sides. Bisection
finds those places without a signed splitting function, so it tells apart neighbours that escape
the same way after different numbers of humps. The earliest separation is always pursued first.
"""

import dataclasses
import heapq
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from smst_jax.orbits.search.arcs import NODES, Arc
from smst_jax.orbits.search.simulation import CHUNK, Simulation
from smst_jax.system import Model

#: Trajectories this far apart in the chart have separated. They are compared four times as finely.
APART = 0.4
_SPACING = APART / 4
#: A trajectory this far out in the chart, at 2e9 times its scale, has escaped.
_ESCAPED = 22.0
#: One that hardly moves for this many steps, as on a tiny cycle, has ended.
_STALLED = 300
#: Two arclengths may drift apart by this fraction, plus a few points, up to this many more.
_DRIFT, _FEW_POINTS, _MAX_DRIFT = 0.05, 3, 30
#: A bracket of this relative width has nearly reached rounding, and is not halved.
_NARROWEST = 1e-13
#: The arclength before a separation in which a run is searched for its nearest point to a saddle.
_APPROACH = 6 * APART
#: The steps of one simulation, and of a whole search, so that a hopeless one ends.
_MAX_STEPS_EACH, _MAX_STEPS = 6_000, 100_000


class LogChart(NamedTuple):
    """Coordinates that are linear within `scale` of `centre` and logarithmic beyond, so that
    neither the size of the orbit nor that of an escape need be known."""

    centre: np.ndarray
    scale: np.ndarray

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return np.arcsinh((states - self.centre) / self.scale)

    def scales_at(self, states: np.ndarray) -> np.ndarray:
        return self.scale + np.abs(states - self.centre)


class ChartedSimulation(Simulation):
    """With its `arclengths` in the chart at each node, and `points` at equal arclengths. The
    `context` is whatever the caller needs to build a guess from it."""

    def __init__(self, model: Model, start: Any, chart: LogChart, context: Any = None) -> None:
        self.chart, self.context = chart, context
        super().__init__(model, start)

    def extend(self) -> None:
        super().extend()
        self.states = self.arc.states
        nodes, count = self.chart(self.states), _STALLED * (len(NODES) - 1)
        is_out = np.abs(nodes).max(axis=1) > _ESCAPED
        has_stalled = len(nodes) > count + 1 and np.ptp(nodes[-count:], axis=0).max() < APART / 2
        self.has_ended |= bool(is_out.any() or has_stalled)
        nodes = nodes[: np.argmax(is_out) + 1] if is_out.any() else nodes
        self.arclengths = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(nodes, axis=0), axis=1)))
        grid = np.arange(0, self.arclengths[-1] + _SPACING, _SPACING)
        self.points = np.column_stack([np.interp(grid, self.arclengths, x) for x in nodes.T])

    def up_to(self, node: int) -> Arc:
        return self.arc.between(0.0, self.arc.times[node])


@dataclasses.dataclass
class ShootingFamily:
    """Trajectories along a parameter. `shoot` gives None where there is none."""

    shoot: Callable[[float], ChartedSimulation | None]
    #: The arclength of what comes before these trajectories.
    lead: float = 0.0
    members: dict[float, Any] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass
class Separation:
    """Two members of a family that separate at the arclength `at`, which is 0 until it is known."""

    family: ShootingFamily
    low: float
    high: float
    at: float = 0.0
    #: Separations up to this arclength have been dealt with.
    handled: float = 0.0

    def is_narrow(self, width: float = _NARROWEST) -> bool:
        return self.high - self.low < width * (abs(self.low) + abs(self.high)) + 1e-30

    def mark_handled(self) -> None:
        self.handled = self.at + 2 * APART

    def approach(self, after: float) -> tuple[ChartedSimulation, np.ndarray]:
        """The member at `low`, and its nodes beyond the arclength `after` that lead up to `at`."""
        run, first = self.family.members[self.low], max(self.at - _APPROACH, after)
        return run, np.flatnonzero((run.arclengths > first) & (run.arclengths < self.at + APART))


class SplittingSearch:
    """Yields each separation before it is halved. The caller may add families on the way."""

    def __init__(self) -> None:
        self._queue: list[tuple[float, int, Separation]] = []
        self._count = itertools.count()
        self.steps = 0

    @property
    def is_exhausted(self) -> bool:
        return self.steps > _MAX_STEPS

    def add(self, family: ShootingFamily, grid: np.ndarray) -> None:
        for low, high in itertools.pairwise(grid):
            self._push(Separation(family, float(low), float(high)), 0.0)

    def clear(self) -> None:
        self._queue.clear()

    def __iter__(self) -> Iterator[Separation]:
        while self._queue and not self.is_exhausted:
            key, _, pair = heapq.heappop(self._queue)
            a, b = (self._member(pair.family, end) for end in (pair.low, pair.high))
            self.steps += 1
            if a is None or b is None:
                continue
            length, separate = (
                (pair.at, True) if pair.at else _compare(a, b, key - pair.family.lead)
            )
            pair.at = length if separate else 0.0
            if pair.family.lead + length > key + 1e-9:  # Another pair may separate earlier.
                self._push(pair, length)
            elif separate:
                if length > pair.handled:
                    yield pair
                self._halve(pair)
            elif going := [run for run in (a, b) if not run.has_ended]:
                shorter = min(going, key=lambda run: len(run.points))
                if shorter.steps_tried < _MAX_STEPS_EACH:
                    self.steps += CHUNK
                    shorter.extend()
                    self._push(pair, length)

    def _push(self, pair: Separation, length: float) -> None:
        heapq.heappush(self._queue, (pair.family.lead + length, next(self._count), pair))

    def _halve(self, pair: Separation) -> None:
        if not pair.is_narrow():
            middle = (pair.low + pair.high) / 2
            for low, high in ((pair.low, middle), (middle, pair.high)):
                self._push(dataclasses.replace(pair, low=low, high=high, at=0.0), 0.0)

    def _member(self, family: ShootingFamily, value: float) -> ChartedSimulation | None:
        if value not in family.members:
            self.steps += CHUNK
            family.members[value] = family.shoot(value)
        return family.members[value]


def _compare(a: ChartedSimulation, b: ChartedSimulation, known: float) -> tuple[float, bool]:
    """The arclength, from `known` on, up to which two runs stay together, and whether they separate
    there. A point is compared with a stretch of the other run, since their arclengths drift."""
    going = [int((1 - _DRIFT) * len(x.points)) - _FEW_POINTS for x in (a, b) if not x.has_ended]
    count = max(min(going, default=max(len(a.points), len(b.points))), 0)
    index = np.arange(round(known / _SPACING), count)

    def at(run: ChartedSimulation, index: np.ndarray) -> np.ndarray:
        return run.points.take(index, axis=0, mode="clip")

    suspects = index[np.abs(at(a, index) - at(b, index)).max(axis=1) > APART]
    # In batches, since only the first separation is wanted.
    for first in range(0, len(suspects), 32):
        some = suspects[first : first + 32]
        reach = _FEW_POINTS + min(int(_DRIFT * some[0]), _MAX_DRIFT)
        window = some[:, None] + np.arange(-reach, reach + 1)
        gaps = [
            np.abs(at(x, some)[:, None] - at(y, window)).max(axis=2).min(axis=1)
            for x, y in ((a, b), (b, a))
        ]
        if (is_apart := np.maximum(*gaps) > APART).any():
            return float(some[np.argmax(is_apart)] * _SPACING), True
    return count * _SPACING, False
