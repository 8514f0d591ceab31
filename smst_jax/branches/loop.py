"""The one pseudo-arclength loop: it chooses the steps' lengths, and sees where the branch ends."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from smst_jax.bifurcations.kinds import KINDS
from smst_jax.branches.arguments import is_eps
from smst_jax.branches.family import (
    Ending,
    Neighbour,
    Point,
    Ranges,
    SolutionFamily,
    StepPoint,
    Stops,
)
from smst_jax.branches.intervals import spectrum_of
from smst_jax.branches.record import Record, TakenStep, fill_gaps
from smst_jax.branches.results import Branch
from smst_jax.branches.step import Step
from smst_jax.branches.subdivision import subdivide
from smst_jax.core.failure import SolveError
from smst_jax.numerics.scales import TINY

_MAX_REJECTIONS, _MAX_JUMPS = 16, 3
#: After a rejection, steps stay below a ceiling that rises by this factor with each. It starts at
#: the next length, plus the second fraction of the rejected one.
_CEILING_GROWTH, _CEILING_MARGIN = 1.3, 0.23
#: A step that would end this near the target, relative to its length, ends on it.
_FINAL_STRETCH = 1.1
#: The next step is this factor shorter than an interval that could not be resolved. Without the
#: slopes of a spectrum, it is at most this factor longer than the widest that was.
_STEP_REDUCTION = 4.0
#: A parameter that has moved by this fraction of its size has left a canard.
_MOVED = 1e-5
#: Solutions whose extremes differ by less than this fraction of their ranges are the same.
_SAME = 1e-6
#: A branch that stops this fraction of its range from a limit has reached it.
_AT_LIMIT = 1e-5


class ContinuationLoop:
    def __init__(
        self,
        family: SolutionFamily,
        first: Point,
        ranges: Ranges,
        stops: Stops,
        before: Neighbour | None,
    ) -> None:
        self.family, self.ranges, self.stops = family, ranges, stops
        self._limits = stops.within.get(family.name, ())
        self._targets = [x for x in (*self._limits, stops.until) if x is not None]
        self._record = Record(family, first, ranges, before)
        self._points = [first]
        if family.has_spectrum:
            spectrum_of(family, first)
        #: The next step's length, in multiples of the last point's own tangent.
        self._length: float | None = None
        self._ceiling, self._jumps = np.inf, 0

    def run(self, max_steps: int, bar: Any) -> Ending:
        for _ in range(max_steps):
            if (ending := self._advance()) and (ending := self._fill_or_backtrack(ending)):
                return ending
            bar.set_postfix_str(self.place(), refresh=False)
            bar.update()
        return self._fill_or_backtrack(None) or Ending(
            "step_limit",
            f"Step limit: {max_steps} steps led to {self.place()}. Pass this branch to "
            "continuation() to go on, or check that it heads for until.",
        )

    def first_move(self, max_steps: int) -> float:
        """Step until the parameter has clearly moved, and give that move."""
        for _ in range(max_steps):
            ending, move = self._advance(), self._points[-1].value - self._points[0].value
            if ending or abs(move) > _MOVED * self._points[0].scale:
                break
        return move

    def place(self) -> str:
        return f"{self.family.name} = {self._points[-1].value:.12g}"

    def branch(self, ending: Ending) -> Branch:
        return self._record.branch(ending._replace(end=self.family.end(ending, self._points)))

    def _fill_or_backtrack(self, ending: Ending | None) -> Ending | None:
        """The ending, once the gaps that are too wide for the final ranges are filled. If one
        cannot be, its step has jumped, and the branch goes back to before that."""
        if (at := self._record.fill()) is None:
            return ending
        taken, self._jumps = self._record.steps[at], self._jumps + 1
        del self._record.steps[at:]
        self._points = self._record.points()
        self._ceiling = taken.points[-1].s / _STEP_REDUCTION**self._jumps
        self._length = self._ceiling / taken.step.origin.tangent_norm
        if self._jumps <= _MAX_JUMPS:
            return None
        reason = f"Failure: the solution jumps just after {self.place()}. Is the model smooth?"
        return Ending("failure", reason)

    def _advance(self) -> Ending | None:
        step = Step(self.family, self._points[-1], self.ranges)
        if (end := self._take(step)) is None:
            return self._family_ending(True) or self._failure(step)

        # A range that this step has extended will grow further, so its gaps can wait.
        covered = self.ranges.extremes
        is_inside = (end.point.extremes[0] >= covered[0]) & (end.point.extremes[1] <= covered[1])
        widest = SolutionFamily.widest_gap * np.where(is_inside, self.ranges.variables, np.inf)
        points = fill_gaps(step, [step.origin, end], widest)[0]
        intervals, failed_width = subdivide(step, points)
        if failed_width:
            while intervals and not self._is_regular(intervals[-1].b.point):
                intervals.pop()
            self._length = (
                failed_width / _STEP_REDUCTION / (1.0 if intervals else step.origin.tangent_norm)
            )
            if not intervals:
                is_stuck = end.s < step.shortest
                return (self._family_ending(True) or self._failure(step)) if is_stuck else None
            points = [at for at in points if at.s < intervals[-1].b.s] + [intervals[-1].b]
        elif self.family.test_kind == "branch_point" and self._length is not None:
            self._length = min(self._length, _STEP_REDUCTION * max(x.width for x in intervals))

        taken = TakenStep(step, intervals, points)
        ending = self._cut_at_ending(taken)
        self._record.steps.append(taken)
        for at in taken.points[1:]:
            self._points.append(at.point)
            self.ranges.add(at.point)
        return ending or self._family_ending(False)

    def _is_regular(self, point: Point) -> bool:
        """Whether a step can start there. Next to a branch point the tangent could be either's."""
        return point.accurate and self.family.rounding(point) < 10 * self.family.tol

    def _take(self, step: Step) -> StepPoint | None:
        family, origin = self.family, step.origin
        length = family.first_step if self._length is None else self._length * origin.tangent_norm
        rate, value = origin.rate, origin.point.value
        move = min(family.longest_move * self.ranges.span, self.ranges.max_move)
        if is_eps(origin.point.solution, family.name):
            move = min(move, value * (0.5 if rate < 0 else 1.0))
        length = min(length, family.step_limit(step.predictor), move / (abs(rate) + TINY))
        ahead = [
            ((x - value) / rate, x) for x in self._targets if (x - value) * origin.direction > 0
        ]
        to_target, target = min(ahead, default=(np.inf, None))
        length, self._ceiling = min(length, self._ceiling), _CEILING_GROWTH * self._ceiling
        for _ in range(_MAX_REJECTIONS):
            lands = 0 < to_target < _FINAL_STRETCH * length
            length = to_target if lands else length
            end, factor = step.take(length, target if lands else None)
            if end is not None:
                self._length = factor * length
                return end
            length, self._ceiling = factor * length, (factor + _CEILING_MARGIN) * length
            if length < step.shortest:
                break
        return None

    def _family_ending(self, is_stuck: bool) -> Ending | None:
        """The family's, unless the target lies before it."""
        last, ending = self._points[-1], self.family.ending(self._points, self.ranges, is_stuck)
        if ending is None or ending.value is None or is_stuck:
            return ending
        left = max((ending.value - x) * np.sign(x - last.value) for x in self._targets)
        return None if left > self.family.tol * last.scale else ending

    def _cut_at_ending(self, taken: TakenStep) -> Ending | None:
        """Add the step's marked values, and drop its points beyond any end of the branch."""
        name, step, ends = self.family.name, taken.step, []
        for end, event in self._record.events_with(taken):
            if reason := KINDS[event.kind].ending:
                place = f"{name} = {event.value:.12g}"
                ends.append((end, Ending(event.kind, reason.format(place=place))))
        accurate = [step.origin, *(x.b for x in taken.intervals if x.b.point.accurate)]
        for a, b in itertools.pairwise(accurate):
            taken.at_values += [(at, x) for x in self.stops.at if (at := _reaching(step, a, b, x))]
            ends += self._leaving(step, a, b)
            if (until := self.stops.until) is not None and (at := _reaching(step, a, b, until)):
                if at.point.value != until:
                    raise SolveError(f"The solution at {name} = {until:.12g} is singular.")
                ends.append((at, target_reached(name, until)))
            elif at := self._back_at_start(step, a, b):
                reason = "Closed loop: the branch has come back to its start."
                ends.append((at, Ending("closed_loop", reason)))
        if not ends:
            return None
        last, ending = min(ends, key=lambda pair: pair[0].s)
        taken.points = [*(at for at in taken.points if at.s < last.s), last]
        return ending

    def _leaving(self, step: Step, a: StepPoint, b: StepPoint) -> Iterator[tuple[Any, Ending]]:
        """Where a parameter leaves its range between two points."""
        for name, limits in self.stops.within.items():
            for limit, outward in zip(limits, (-1, 1), strict=True):

                def excess(at: StepPoint, name: str = name, limit: float = limit) -> float:
                    return float(at.point.solution.params[name]) - limit

                if outward * excess(b) < 0 or excess(a) == excess(b):
                    continue
                if outward * excess(a) >= 0:
                    at: Any = a
                elif name == self.family.name:
                    at = _reaching(step, a, b, limit)
                else:
                    at = step.root(a, b, excess)
                yield at, target_reached(name, limit)

    def _back_at_start(self, step: Step, a: StepPoint, b: StepPoint) -> StepPoint | None:
        """The branch's first point, if it lies between these two and is passed the same way."""
        if len(self._record.steps) < 3:
            return None
        first, covered = self._points[0], self.ranges.high - self.ranges.low
        units = np.append(np.tile(self.ranges.variables, 2), max(covered, _MOVED * first.scale))

        def rough(point: Point) -> np.ndarray:
            return np.append(point.extremes, point.value) / units

        def exact(point: Point) -> np.ndarray:
            curve = point.solution
            if not hasattr(curve, "t"):
                return rough(point)
            extremes = [[end(name) for name in curve.names] for end in (curve.min, curve.max)]
            return np.append(extremes, point.value) / units

        chord, offset = rough(b.point) - rough(a.point), rough(first) - rough(a.point)
        if np.linalg.norm(offset - chord / 2) > np.linalg.norm(chord):
            return None
        if chord @ (rough(self._points[1]) - rough(first)) <= 0:
            return None
        home = exact(first)

        def beyond(at: StepPoint) -> float:
            return float((exact(at.point) - home) @ chord)

        if not beyond(a) < 0 <= beyond(b):
            return None
        found = step.root(a, b, beyond)
        periods = [float(getattr(p.solution, "period", 1.0)) for p in (found.point, first)]
        gaps = np.append(exact(found.point) - home, periods[0] / periods[1] - 1)
        return found if np.abs(gaps).max() < _SAME else None

    def _failure(self, step: Step) -> Ending:
        # A range often ends where the model degenerates, as at a rate of zero.
        for limit in self._limits:
            gap = abs(self._points[-1].value - limit)
            if len(self._points) > 1 and gap < _AT_LIMIT * np.ptp(self._limits):
                reason = f"Target reached: {self.place()}, next to the singular limit {limit:.12g}."
                return Ending("target", reason)
        cause = self.family.why_inaccurate(step.rejected) if step.rejected else ""
        cause = cause or (
            "It has a corner there, ends in a degenerate point, or the model is not smooth. "
            "Smooth any kink, or start a new branch beyond."
        )
        return Ending("failure", f"Failure: no step could be taken from {self.place()}. {cause}")


def target_reached(name: str, value: float) -> Ending:
    return Ending("target", f"Target reached: {name} = {value:.12g}.")


def _reaching(step: Step, a: StepPoint, b: StepPoint, value: float) -> StepPoint | None:
    before, after = a.point.value - value, b.point.value - value
    if before == 0 or np.sign(before) == np.sign(after):
        return None
    return b if after == 0 else step.at_value(a, b, value)
