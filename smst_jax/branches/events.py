"""The events on a branch, from the signs of its test functions along all its intervals.

Each eigenvalue or multiplier is followed from the first point to the last, and every change of its
side is an event. So the events account for each change of the unstable dimension. One that comes
within its error of zero and goes back may have crossed twice or not at all: that is "unresolved".

The spectrum decides, and the parameter's turns only tell a fold from a branch point. On canards
nothing else could, because the parameter is constant to rounding and its rate is noise.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from smst_jax.bifurcations.kinds import KINDS, critical_of, generic_kind
from smst_jax.branches.family import Neighbour, Point, SolutionFamily
from smst_jax.branches.intervals import OWN, RATE, Interval
from smst_jax.numerics.polynomials import hermite
from smst_jax.numerics.scales import TINY

#: A value is on one side if it is this many errors from zero. The gap keeps one that hovers about
#: its error from seeming to come and go.
DECIDED = 10.0
#: A zero is known no better than this fraction of its distance from the nearer point.
_INTERPOLATION = 0.02
#: A test function whose error is this fraction of its change is too flat to interpolate.
_FLAT = 0.25
#: The further points on each side by which a zero's bracket may be widened.
_WIDENINGS = range(6)


class Zero(NamedTuple):
    """A zero of a test function. Points are numbered along the intervals, from 0."""

    kind: str
    #: It lies between these points, at this place in their numbering.
    first: int
    last: int
    place: float
    value: float
    error: float
    #: The imaginary part of the eigenvalue or log multiplier.
    angle: float = 0.0
    #: The change of the unstable dimension.
    change: int = 0

    def overlaps(self, other: "Zero") -> bool:
        return self.first < other.last and other.first < self.last

    @property
    def is_real(self) -> bool:
        return KINDS[self.kind].critical == "real" or self.kind == "fold_and_doubling"


class EventDetector:
    """`steps` has each interval's end, counted in steps."""

    def __init__(
        self,
        family: SolutionFamily,
        intervals: Sequence[Interval],
        steps: Sequence[float],
        before: Neighbour | None,
    ) -> None:
        self._family, self._intervals, self._steps = family, intervals, np.append(0.0, steps)
        self._points = [intervals[0].a.point, *(interval.b.point for interval in intervals)]
        #: For each interval and test function, the interval's own column.
        self._columns = [np.arange(len(intervals[0].order))]
        values, errors = [intervals[0].values[0]], [intervals[0].errors[0]]
        for interval in intervals:
            columns = self._columns[-1]
            values.append(interval.values[1, columns])
            values[-1][OWN] *= np.sign(values[-2][OWN].real * interval.values[0, OWN].real) or 1
            errors.append(interval.errors[1, columns])
            self._columns.append(interval.order[columns])
        self._values, self._errors = np.array(values), np.array(errors)
        self._is_neutral = np.abs(self._values.real) <= self._errors
        is_decided = np.abs(self._values.real) > DECIDED * self._errors
        self._sides = np.sign(self._values.real).astype(int) * is_decided
        self._spectrum = range(self._values.shape[1] + RATE)

        zeros = [zero for column in self._spectrum for zero in self._crossings(column)]
        first = [self._first_side(column) for column in self._spectrum]
        #: The unstable dimension at the first point.
        self.unstable = sum(side > 0 for side in first)
        if before is not None and family.has_spectrum:
            zeros += self._at_start(first, self.unstable - before.unstable, before.value)
            self.unstable = before.unstable
        zeros += self._non_spectral_zeros()
        self.zeros = sorted(_merged_pairs(self._classified(zeros)), key=lambda zero: zero.place)

    def _decided(self, column: int) -> Iterator[tuple[int, int]]:
        """Pairs of successive points with a side, unless they are neighbours on the same."""
        at = np.flatnonzero(self._sides[:, column])
        is_quiet = (np.diff(at) == 1) & (np.diff(self._sides[at, column]) == 0)
        return zip(at[:-1][~is_quiet], at[1:][~is_quiet], strict=True)

    def _stays_neutral(self, column: int, first: int, last: int) -> bool:
        """Whether it oscillates on the axis for a whole step, as in a conservative system. It then
        counts as stable."""
        at = first + np.flatnonzero(self._is_neutral[first : last + 1, column])
        is_complex = (self._values[at, column].imag > self._errors[at, column]).any()
        return bool(is_complex and np.ptp(self._steps[at]) >= 1)

    def _first_side(self, column: int) -> int:
        at = int(np.argmax(self._sides[:, column] != 0))
        return 0 if self._stays_neutral(column, 0, at) else self._sides[at, column]

    def _crossings(self, column: int) -> Iterator[Zero]:
        sides, end = self._sides[:, column], len(self._intervals)
        at: list[int] = np.flatnonzero(sides).tolist()
        for first, last in [(0, at[0]), *self._decided(column), (at[-1], end)] if at else ():
            before, after = sides[first], sides[last]
            neutral = (first + np.flatnonzero(self._is_neutral[first : last + 1, column])).tolist()
            if before * after < 0:
                yield self._zero(column, first, last)._replace(change=after)
            elif self._stays_neutral(column, first, last):
                if before > 0:
                    yield self._zero(column, first, neutral[0])._replace(change=-1)
                if after > 0:
                    yield self._zero(column, neutral[-1], last)._replace(change=1)
            elif before * after > 0 and any(self._points[j].accurate for j in neutral):
                yield self._zero(column, first, last)._replace(kind="unresolved")

    def _at_start(self, sides: list[int], change: int, origin: float) -> Iterator[Zero]:
        """The crossings that explain a `change` before the first point's sides are decided."""
        for column in self._spectrum:
            if change * sides[column] > 0 and not self._sides[0, column]:
                last = int(np.argmax(self._sides[:, column] != 0))
                zero = self._zero(column, 0, last)
                error = max(zero.error, abs(zero.value - origin))
                yield zero._replace(change=sides[column], error=error)
                change -= sides[column]
        if change:
            value = self._points[0].value
            yield Zero("unresolved", 0, 0, 0.0, value, 2 * abs(value - origin), change=change)

    def _non_spectral_zeros(self) -> Iterator[Zero]:
        for first, last in self._decided(OWN):
            if self._sides[first, OWN] != self._sides[last, OWN]:
                yield self._zero(OWN, first, last)._replace(kind=self._family.test_kind)
        for at, interval in enumerate(self._intervals):
            if interval.holds == "fold_and_doubling":
                value = interval.b.point.value
                yield Zero(
                    interval.holds, at, at + 1, at + 1, value, self._extent(at, at + 1, value)
                )

    def _classified(self, zeros: list[Zero]) -> Iterator[Zero]:
        """Real crossings as folds or branch points, and the turns that none of them explains."""
        real = [zero for zero in zeros if zero.is_real]
        touches = [zero for zero in zeros if zero.kind == "unresolved" and not zero.angle]
        pairs = self._decided(RATE) if self._family.has_arclength_condition else ()
        rates = self._sides[:, RATE]
        turns = [self._zero(RATE, *pair) for pair in pairs if rates[pair[0]] != rates[pair[1]]]
        turns = [turn for turn in turns if not any(map(turn.overlaps, real))]
        for zero in zeros:
            if zero.kind == "fold" and self._family.spectrum_shows_folds:
                yield (
                    zero._replace(kind="branch_point")
                    if self._parameter_is_monotone(zero, real)
                    else zero
                )
            elif zero not in touches or not any(map(zero.overlaps, turns)):
                yield zero
        for turn in turns:
            held = {interval.holds for interval in self._intervals[turn.first : turn.last]}
            near = slice(turn.first, turn.last + 1), slice(RATE)
            is_critical = self._is_neutral[near] & (self._values[near].imag <= self._errors[near])
            if "branch_point" in held or any(map(turn.overlaps, touches)):
                yield turn._replace(kind="branch_point")
            elif self._family.spectrum_shows_folds and not is_critical.any():
                yield turn._replace(kind="unresolved")
            else:
                yield turn

    def _parameter_is_monotone(self, zero: Zero, real: list[Zero]) -> bool:
        """Whether the parameter is seen to move the same way on both sides of a real crossing."""
        low = max((other.last for other in real if other.last <= zero.first), default=0)
        high = min((other.first for other in real if other.first >= zero.last), default=None)
        rates = self._sides[: None if high is None else high + 1, RATE]
        before, after = (x[x != 0] for x in (rates[low : zero.first + 1], rates[zero.last :]))
        return bool(len(before) and len(after) and before[-1] == after[0])

    def _zero(self, column: int, first: int, last: int) -> Zero:
        """Where a test function vanishes between two points, as the generic bifurcation."""
        values = self._values[first : last + 1, column].real
        changes = (first + np.flatnonzero(np.sign(values[1:]) != np.sign(values[:-1]))).tolist()
        at = first + int(np.argmin(np.abs(values)))
        place, value = float(at), self._points[at].value
        error = self._extent(first, last, value)
        if changes and self._sides[first, column] * self._sides[last, column] < 0:
            fraction, value, _ = self._interpolated(changes[0], column)
            place, at = changes[0] + fraction, changes[0] + round(fraction)
            # Inside, the values may be noise. So the error is that of coming from either side.
            error = 0.0
            for outer, low, high in ((first, first, at), (last - 1, at, last)):
                _, other, more = self._interpolated(outer, column)
                bound = self._extent(low, high, value) if low < high else np.inf
                error = max(error, min(abs(other - value) + more, bound))
            # Next to a branch point the parameter is less certain than a little further out.
            wider = ((max(first - k, 0), min(last + k, len(self._intervals))) for k in _WIDENINGS)
            error = min(error, *(self._extent(low, high, value) for low, high in wider))
        elif not (first or self._sides[0, column] or self._stays_neutral(column, 0, last)):
            _, other, more = self._interpolated(last - 1, column)
            error = min(error, abs(other - value) + more)
        if 0 <= column < len(self._family.spectrum_kinds):
            return Zero(self._family.spectrum_kinds[column], first, last, place, value, error)
        angles, noise = self._values[:, column].imag, DECIDED * self._errors[:, column]
        if not self._sides[[first, last], column].all():
            # One that leaves the axis is of the kind that it has off it.
            at = first if self._sides[first, column] else last
        angle = angles[at]
        critical = critical_of(angle, noise[at], is_cycle=self._family.is_cycle)
        if critical == "real" and (angles > noise)[[first, last]].all():
            return Zero("unresolved", first, last, place, value, error)  # A frequency vanishes too.
        angle *= critical != "real"
        return Zero(generic_kind(critical), first, last, place, value, error, angle)

    def _interpolated(self, at: int, column: int) -> tuple[float, float, float]:
        """The fraction of an interval at which a cubic vanishes, the parameter, and its error."""
        interval, column = self._intervals[at], int(self._columns[at][column])
        a, b, (p, q) = interval.a, interval.b, interval.values[:, column].real
        x: Any = interval.zero(column) if np.sign(p) != np.sign(q) else p / (p - q + TINY)
        shift = np.interp(x, [0, 1], interval.errors[:, column]) / (abs(p - q) + TINY)
        if not shift < _FLAT:
            return x, a.point.value + np.clip(x, 0, 1) * (b.point.value - a.point.value), np.inf
        shift += abs(x * (1 - x)) * (interval.nonlinearity[column] + _INTERPOLATION)
        slopes = interval.width * a.rate, interval.width * b.rate
        fractions = x + shift * np.array([0.0, -1.0, 1.0])
        move = b.point.value - a.point.value
        values = a.point.value + hermite(0.0, slopes[0], move, slopes[1], fractions)
        error = np.abs(values - values[0]).max() + _value_error(a.point, b.point)
        return float(x), float(values[0]), float(error)

    def _extent(self, first: int, last: int, value: float) -> float:
        """How far the parameter strays from a value between two points."""
        points, intervals = self._points[first : last + 1], self._intervals[first:last]
        moves = [abs(point.value - value) for point in points]
        noise = _value_error(points[0], points[-1])
        # At a fold it goes beyond the points.
        turns = [x.width * abs(x.a.rate) for x in intervals if x.a.direction * x.b.direction < 0]
        return max(moves) + noise + max(turns, default=0.0)


def _value_error(*points: Point) -> float:
    return max(min(point.value_error, point.bordered_error) for point in points)


def _merged_pairs(zeros: Iterator[Zero]) -> Iterator[Zero]:
    """One event for both members of a complex pair, and for all that is unresolved at a place."""
    ordered = sorted(zeros, key=lambda zero: (zero.kind, round(zero.place), zero.angle))
    for (kind, _), group in itertools.groupby(ordered, lambda x: (x.kind, round(x.place))):
        alike = list(group)
        size = len(alike) if kind == "unresolved" else 2 if kind in ("hopf", "torus") else 1
        for at in range(0, len(alike), size):
            yield alike[at]._replace(change=sum(zero.change for zero in alike[at : at + size]))
