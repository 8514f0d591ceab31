"""The one pseudo-arclength loop."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from smst_jax.branches import events
from smst_jax.branches.family import Ending, Family, Point, Station, Survey
from smst_jax.branches.legs import Leg
from smst_jax.branches.results import Branch, Event

#: Between neighbours, an extreme moves by at most this share of its variable's range. It is below
#: a tenth because these extremes are those of the nodes.
_WIDEST_GAP = 0.095
_MAX_REFUSALS, _MAX_JUMPS = 16, 3
#: After a refusal, steps stay below a ceiling that rises by this factor with each.
_RECOVERY = 1.3


@dataclasses.dataclass
class _Stretch:
    """A leg with the solutions that the branch keeps, its origin included, and their events."""

    leg: Leg
    stations: list[Station]
    #: The change of the growth rates per length before the leg.
    slope: np.ndarray | None
    found: list[events.Found] = dataclasses.field(default_factory=list)
    ending: Ending | None = None


class March:
    def __init__(
        self, family: Family, first: Point, survey: Survey, until: float, marks: np.ndarray
    ) -> None:
        self.family, self.survey, self.until, self.marks = family, survey, until, marks
        self.first = first
        events.settle(family, first, None)
        self._stretches: list[_Stretch] = []
        self._points = [first]
        self._length: float | None = None
        self._ceiling, self._jumps = np.inf, 0

    def run(self, max_steps: int, bar: Any) -> Ending:
        for _ in range(max_steps):
            if (ending := self._advance()) and (ending := self._whole(ending)):
                return ending
            bar.set_postfix_str(self.place(), refresh=False)
            bar.update()
        return self._whole(None) or Ending(
            "step_limit",
            f"Step limit: {max_steps} steps led to {self.place()}. Pass this branch to "
            "continuation() to go on, or check that it heads for until.",
        )

    def scout(self, max_steps: int) -> float:
        """Step until the parameter has clearly moved, and give that move."""
        for _ in range(max_steps):
            ending, move = self._advance(), self._points[-1].value - self.first.value
            if ending or abs(move) > 1e-5 * self.first.scale:
                break
        return move

    def place(self) -> str:
        return f"{self.family.name} = {self._points[-1].value:.12g}"

    def _whole(self, ending: Ending | None) -> Ending | None:
        """The ending, if no step has jumped. Else the branch goes back to before that step."""
        if (at := self._fill()) is None:
            return ending
        length, self._jumps = self._stretches[at].stations[-1].s, self._jumps + 1
        del self._stretches[at:]
        self._points = [self.first, *(s.point for one in self._stretches for s in one.stations[1:])]
        self._length = self._ceiling = length / 4**self._jumps
        if self._jumps <= _MAX_JUMPS:
            return None
        reason = f"Failure: the solution jumps just after {self.place()}. Is the model smooth?"
        return Ending("failure", reason)

    def _fill(self) -> int | None:
        """Close the gaps that are too wide for the final ranges, up to any stretch that has one
        which cannot be closed."""
        for at, stretch in enumerate(self._stretches):
            for a, b in list(itertools.pairwise(stretch.stations)):
                inner, closed = self._filling(stretch.leg, a, b, self.survey.ranges)
                if not closed:
                    return at
                if not inner:
                    continue
                for before, station in itertools.pairwise([a, *inner]):
                    events.settle(self.family, station.point, before.point)
                # At an event, a growth rate has no sign to compare with.
                plain = [one for one in (a, *inner, b) if not _has_event(stretch, one)]
                found = [
                    one
                    for left, right in itertools.pairwise(plain)
                    for one in events.scan(stretch.leg, left, right, None)
                ]
                stretch.found = stretch.found + found
                stretch.stations = _merged(stretch.stations, inner, [f.station for f in found])
        return None

    def branch(self, ending: Ending) -> Branch:
        points, found = [self.first], []
        for stretch in self._stretches:
            for one in sorted(stretch.found, key=lambda one: one.station.s):
                at = [station.s for station in stretch.stations].index(one.station.s)
                found.append(dataclasses.replace(one.event, index=len(points) - 1 + at))
            points += [station.point for station in stretch.stations[1:]]
        if ending.event is not None:
            found.append(dataclasses.replace(ending.event, index=len(points) - 1))
        unstable = np.array([-1 if p.growth is None else (p.growth.real > 0).sum() for p in points])
        for event in found:
            if event.kind != "value":
                unstable[event.index] = unstable[max(event.index - 1, 0)]
        solutions = tuple(point.solution for point in points)
        return Branch(solutions, tuple(found), unstable, self.family.name, *ending[:2])

    def _advance(self) -> Ending | None:
        family, start = self.family, self._points[-1]
        leg = Leg(family, start, self.survey)
        end = self._step(leg)
        if end is None:
            return family.ending(self._points, self.survey, True) or self._failure(leg)

        # A range that this step has extended will grow further, so its gaps can wait.
        covered = self.survey.extremes
        is_inside = (end.point.extremes[0] >= covered[0]) & (end.point.extremes[1] <= covered[1])
        ranges = np.where(is_inside, self.survey.ranges, np.inf)
        stations = [leg.origin, *self._filling(leg, leg.origin, end, ranges)[0], end]
        stretch = _Stretch(leg, stations, self._slope(leg))
        self._examine(stretch)
        # A jump to another branch looks like a branch point, but does not survive shorter steps.
        is_long = end.s > 2 * family.first_step
        if is_long and any(one.event.kind == "branch_point" for one in stretch.found):
            self._length = self._ceiling = end.s / 3
            return None
        self._stretches.append(stretch)
        for station in stretch.stations[1:]:
            self._points.append(station.point)
            self.survey.add(station.point)
        return stretch.ending or family.ending(self._points, self.survey, False)

    def _step(self, leg: Leg) -> Station | None:
        family, origin = self.family, leg.origin
        length = family.first_step if self._length is None else self._length * leg.gain
        length = min(length, family.longest_step, family.step_limit(leg.outset))
        rate, value = origin.tangent[-1], origin.point.value
        most = family.longest_move * self.survey.span
        most = min(most, value * (0.5 if rate < 0 else 1.0)) if family.name == "eps" else most
        length = min(length, most / (abs(rate) + 1e-300))
        to_target = (self.until - value) / rate if origin.heading else np.inf
        length, self._ceiling = min(length, self._ceiling), _RECOVERY * self._ceiling
        for _ in range(_MAX_REFUSALS):
            lands = 0 < to_target < 1.1 * length
            length = to_target if lands else length
            end, factor = leg.stride(length, self.until if lands else None)
            if end is not None:
                self._length = factor * length
                return end
            length, self._ceiling = factor * length, (factor + 0.23) * length
            if length < family.least_step:
                break
        return None

    def _slope(self, leg: Leg) -> np.ndarray | None:
        if not self._stretches:
            return None
        a, b = self._stretches[-1].stations[-2:]
        if a.point.growth is None or b.point.growth is None:
            return None
        return (b.point.growth - a.point.growth) / ((b.s - a.s) * leg.gain)

    def _filling(
        self, leg: Leg, a: Station, b: Station, ranges: np.ndarray, depth: int = 0
    ) -> tuple[list[Station], bool]:
        """Solutions between two that are too far apart, and whether they close the gap."""
        gap = (np.abs(b.point.extremes - a.point.extremes) / ranges).max() / _WIDEST_GAP
        if gap <= 1 or depth > 8:
            return [], gap <= 1
        stations = [a]
        for s in np.linspace(a.s, b.s, 1 + min(int(np.ceil(1.1 * gap)), 12))[1:-1]:
            if station := leg.between(stations[-1], b, s):
                stations.append(station)
        if len(stations) == 1:
            return [], False
        inner: list[Station] = []
        is_closed = True
        for left, right in itertools.pairwise([*stations, b]):
            more, closed = self._filling(leg, left, right, ranges, depth + 1)
            inner, is_closed = [*inner, *more, right], is_closed and closed
        return inner[:-1], is_closed

    def _examine(self, stretch: _Stretch) -> None:
        """Add the stretch's events, and cut it off where the branch ends."""
        leg, slope, family = stretch.leg, stretch.slope, self.family
        for a, b in itertools.pairwise(stretch.stations):
            events.settle(family, b.point, a.point)
            if a.point is self.first:
                events.settle(family, a.point, b.point)
            stretch.found += events.scan(leg, a, b, slope)
            if a.point.growth is not None and b.point.growth is not None:
                slope = (b.point.growth - a.point.growth) / (b.s - a.s)

        stations = _merged(stretch.stations, [one.station for one in stretch.found])
        ends = [(f.station, end) for f in stretch.found if (end := family.ends_at(f.event))]
        for a, b in itertools.pairwise(stations):
            for mark in self.marks:
                if station := self._reaching(leg, a, b, mark):
                    error = np.float64(0.0)
                    event = Event(mark, error, station.point.solution, "value", family.name)
                    stretch.found.append(events.Found(station, event))
            if station := self._reaching(leg, a, b, self.until):
                reason = f"Target reached: {family.name} = {self.until:.12g}."
                ends.append((station, Ending("target", reason)))
            elif station := self._closing(leg, a, b):
                reason = "Closed loop: the branch has come back to its start."
                ends.append((station, Ending("closed_loop", reason)))
        last, stretch.ending = min(ends, key=lambda end: end[0].s, default=(stations[-1], None))
        stretch.found = [one for one in stretch.found if one.station.s <= last.s + 1e-9 * last.s]
        stretch.found = [f._replace(station=min(f.station, last, key=_s)) for f in stretch.found]
        stations = _merged(stations, [one.station for one in stretch.found])
        stretch.stations = [*(at for at in stations if at.s < last.s), last]
        for before, station in itertools.pairwise(stretch.stations):
            if station.point.growth is None:
                events.settle(family, station.point, before.point)

    def _reaching(self, leg: Leg, a: Station, b: Station, value: float) -> Station | None:
        before, after = a.point.value - value, b.point.value - value
        if before == 0 or before * after > 0:
            return None
        return b if after == 0 else leg.at_value(a, b, value)

    def _closing(self, leg: Leg, a: Station, b: Station) -> Station | None:
        """The branch's first point, if it lies between these two and is passed the same way."""
        if len(self._stretches) < 3:
            return None
        units = np.append(np.tile(self.survey.ranges, 2), self.survey.span)

        def rough(point: Point) -> np.ndarray:
            return np.append(point.extremes, point.value) / units

        def exact(point: Point) -> np.ndarray:
            curve = point.solution
            if not hasattr(curve, "t"):
                return rough(point)
            extremes = [[end(name) for name in curve.names] for end in (curve.min, curve.max)]
            return np.append(extremes, point.value) / units

        chord, offset = rough(b.point) - rough(a.point), rough(self.first) - rough(a.point)
        if np.linalg.norm(offset - chord / 2) > np.linalg.norm(chord):
            return None
        if chord @ (rough(self._points[1]) - rough(self.first)) <= 0:
            return None
        home = exact(self.first)

        def beyond(at: Station) -> float:
            return float((exact(at.point) - home) @ chord)

        if not beyond(a) < 0 <= beyond(b):
            return None
        station = leg.root(a, b, beyond).station
        periods = [float(getattr(p.solution, "period", 1.0)) for p in (station.point, self.first)]
        gaps = np.append(exact(station.point) - home, periods[0] / periods[1] - 1)
        return station if np.abs(gaps).max() < 1e-6 else None

    def _failure(self, leg: Leg) -> Ending:
        cause = self.family.excuse(leg.refused) if leg.refused else ""
        cause = cause or "It has a corner there, or the model is not smooth."
        return Ending("failure", f"Failure: no step could be taken from {self.place()}. {cause}")


def _s(station: Station) -> float:
    return station.s


def _merged(*lists: list[Station]) -> list[Station]:
    """Stations in order. Of several at one distance, the first stays."""
    by_distance = {station.s: station for station in reversed([*itertools.chain(*lists)])}
    return sorted(by_distance.values(), key=_s)


def _has_event(stretch: _Stretch, station: Station) -> bool:
    return any(f.station.s == station.s and f.event.kind != "value" for f in stretch.found)
