"""The steps of a branch so far, and the `Branch` that they make.

A step is added whole or not at all, so that a failure inside it loses nothing. Of the solutions
that were computed to find its events, the branch keeps only those that show them.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from smst_jax.bifurcations.event import Event
from smst_jax.bifurcations.kinds import KINDS
from smst_jax.branches.events import DECIDED, EventDetector, Zero
from smst_jax.branches.family import Ending, Neighbour, Point, Ranges, SolutionFamily, StepPoint
from smst_jax.branches.intervals import RATE, Interval
from smst_jax.branches.results import Branch
from smst_jax.branches.step import Step

#: A gap is cut into at most this many parts at a time, and at most this many times over.
_MAX_PARTS, _MAX_DEPTH = 12, 8
#: Points are set a little closer than the widest gap, since they are not evenly spaced in it.
_SPARE = 1.1


@dataclasses.dataclass
class TakenStep:
    step: Step
    #: All that was examined, which may go past the branch's end.
    intervals: list[Interval]
    #: The points that the branch keeps, from the origin on, and those at marked values.
    points: list[StepPoint]
    at_values: list[tuple[StepPoint, float]] = dataclasses.field(default_factory=list)


class _Placed(NamedTuple):
    """A point in the step of that number, and any event at it, with its change of dimension."""

    number: int
    at: StepPoint
    event: Event | None = None
    change: int = 0


class Record:
    def __init__(
        self, family: SolutionFamily, first: Point, ranges: Ranges, before: Neighbour | None
    ) -> None:
        self._family, self._first, self._ranges, self._before = family, first, ranges, before
        self._has_stability = family.has_spectrum and not family.spectrum_kinds
        self.steps: list[TakenStep] = []
        #: Events that are known, by their point's identity and their zero. A normal form is costly.
        self._events: dict[tuple[int, Zero], Event] = {}

    def points(self) -> list[Point]:
        return [self._first, *(at.point for taken in self.steps for at in taken.points[1:])]

    def events_with(self, taken: TakenStep) -> list[tuple[StepPoint, Event]]:
        """The events so far with a further step. Those before it are put at its origin."""
        signs = (np.sign(x.values.real) * x.has_sign for x in taken.intervals)
        if all((before * after > 0).all() for before, after in signs):
            return []
        placed = self._scan([*self.steps, taken])[0]
        return [
            (one.at if one.number == len(self.steps) else taken.step.origin, one.event)
            for one in placed
            if one.event is not None
        ]

    def fill(self) -> int | None:
        """Close the gaps that are too wide, up to the first step in which that fails."""
        widest, placed = self._family.widest_gap * self._ranges.variables, self._placed()[0]
        for number, taken in enumerate(self.steps):
            own = _merged(taken.points, [one.at for one in placed if one.number == number])
            taken.points, is_closed = fill_gaps(taken.step, own, widest)
            if not is_closed:
                return number
        return None

    def branch(self, ending: Ending) -> Branch:
        placed, unstable = self._placed()
        special = [_Placed(*one) for one in self._family.codim2(self.steps, ending)]
        # A curve of folds goes on through its Bogdanov-Takens points, which are events too.
        passed = [x for x in special if x.event and x.event.kind == "bogdanov_takens"]
        placed = sorted(placed + passed, key=lambda one: (one.number, one.at.s))
        points, indices = [self._first], {(0, 0.0): 0}
        for number, taken in enumerate(self.steps):
            indices[number, 0.0] = len(points) - 1
            own = [one.at for one in placed + special if one.number == number]
            for at in _merged(taken.points, own)[1:]:
                indices[number, at.s] = len(points)
                points.append(at.point)
        dimensions, events, last = np.full(len(points), unstable), [], len(points) - 1
        for number, at, event, change in placed:
            if event is not None:
                events.append(dataclasses.replace(event, index=indices[number, at.s]))
                dimensions[events[-1].index + 1 :] += change * self._has_stability
        if ending.event is not None:
            if ending.unstable not in (None, dimensions[-1]) and self._family.has_spectrum:
                gap = self._undecided(float(ending.event.value))
                hidden = Zero("unresolved", last, last, last, points[-1].value, 2 * gap)
                events.append(dataclasses.replace(self._event(points[-1], hidden), index=last))
            events.append(dataclasses.replace(ending.event, index=last))
        solutions = tuple(point.solution for point in points)
        end = ending.end and dataclasses.replace(ending.end, index=last)
        codim2 = [dataclasses.replace(x, index=indices[k, at.s]) for k, at, x, _ in special if x]
        if ending.kind in KINDS and KINDS[ending.kind].curves:
            codim2.append(end or events[-1])
        return Branch(
            *(solutions, tuple(events), dimensions, self._family.name, ending.kind, ending.reason),
            codim2=tuple(codim2),
            _end=end,
        )

    def _undecided(self, end: float) -> float:
        """How far from its `end` the parameter strays, once the spectrum's signs are in doubt."""
        gap = 0.0
        for interval in (x for taken in self.steps[::-1] for x in taken.intervals[::-1]):
            gap = max(gap, abs(interval.b.point.value - end) + interval.b.point.value_error)
            if (np.abs(interval.values.real) > DECIDED * interval.errors)[1, :RATE].all():
                break
        return gap

    def _placed(self) -> tuple[list[_Placed], int]:
        """The points that events need, in order, and the unstable dimension at the start."""
        if not self.steps:
            spectrum = self._first.spectrum if self._has_stability else None
            return [], -1 if spectrum is None else int((spectrum[0].real > spectrum[1]).sum())
        placed, unstable = self._scan(self.steps)
        for number, taken in enumerate(self.steps):
            for at, value in taken.at_values:
                error = np.float64(abs(at.point.value - value))
                event = Event(value, error, at.point.solution, "value", self._family.name)
                placed.append(_Placed(number, at, event))
        end = len(self.steps) - 1, self.steps[-1].points[-1].s
        kept = (one for one in placed if (one.number, one.at.s) <= end)
        return sorted(kept, key=lambda one: (one.number, one.at.s)), unstable

    def _scan(self, steps: list[TakenStep]) -> tuple[list[_Placed], int]:
        intervals = [interval for taken in steps for interval in taken.intervals]
        points = [_Placed(0, intervals[0].a)]
        points += [_Placed(k, x.b) for k, taken in enumerate(steps) for x in taken.intervals]
        counted = [one.number + one.at.s / steps[one.number].intervals[-1].b.s for one in points]
        signs = EventDetector(self._family, intervals, counted[1:], self._before)
        accurate = np.flatnonzero([one.at.point.accurate for one in points])
        placed, previous = [], None
        for zero in signs.zeros:
            at = int(accurate[np.argmin(np.abs(accurate - zero.place))])
            # Between two events there is a point, to show the stability there.
            if previous is not None and points[previous].number == points[at].number:
                inner = accurate[(accurate > previous) & (accurate < at)]
                middle = (points[previous].at.s + points[at].at.s) / 2
                kept = steps[points[at].number].points
                if len(inner) and not any(
                    points[previous].at.s < x.s < points[at].at.s for x in kept
                ):
                    placed.append(points[min(inner, key=lambda j: abs(points[j].at.s - middle))])
            event, previous = self._event(points[at].at.point, zero), at
            placed.append(points[at]._replace(event=event, change=zero.change))
        return placed, signs.unstable if self._has_stability else -1

    def _event(self, point: Point, zero: Zero) -> Event:
        if (key := (id(point), zero)) not in self._events:
            family, kind = self._family, zero.kind
            may_halve = (
                kind in ("branch_point", "fold_and_doubling", "unresolved") and not zero.angle
            )
            if may_halve and family.is_period_halving(point, self._ranges):
                kind = "period_halving"
            numbers = np.float64(zero.value), np.float64(zero.error)
            frequency = float(zero.angle) if kind == "hopf" else 0.0
            event = Event(*numbers, point.solution, kind, family.name, frequency)
            self._events[key] = family.annotated(event)
        return self._events[key]


def fill_gaps(
    step: Step, points: list[StepPoint], widest: np.ndarray, depth: int = 0
) -> tuple[list[StepPoint], bool]:
    """With more solutions wherever an extreme moves by more than `widest`, and whether that has
    closed every gap."""
    result, is_closed = points[:1], True
    for a, b in itertools.pairwise(points):
        gap, parts = (np.abs(b.point.extremes - a.point.extremes) / widest).max(), [a]
        if gap > 1 and depth <= _MAX_DEPTH:
            for s in np.linspace(a.s, b.s, 1 + min(int(np.ceil(_SPARE * gap)), _MAX_PARTS))[1:-1]:
                if (found := step.between(parts[-1], b, s)) and found.point.accurate:
                    parts.append(found)
        inner, closed = [a, b], gap <= 1
        if len(parts) > 1:
            inner, closed = fill_gaps(step, [*parts, b], widest, depth + 1)
        result, is_closed = result + inner[1:], is_closed and closed
    return result, is_closed


def _merged(*lists: list[StepPoint]) -> list[StepPoint]:
    """Points in order. Of several at one arclength, the first stays."""
    by_arclength = {at.s: at for at in reversed([*itertools.chain(*lists)])}
    return [by_arclength[s] for s in sorted(by_arclength)]
