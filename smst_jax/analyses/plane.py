"""The curves of bifurcations in two parameters.

They are started from the events on a few lines across the box, and then from each other's points
of codimension two. Every curve has a point on each line that it crosses, so a known one is
recognised exactly.
"""

import collections
from typing import Any

import numpy as np

from smst_jax.analyses.line import Line
from smst_jax.analyses.survey import Survey, junctions
from smst_jax.bifurcations.event import Event, exchanged
from smst_jax.bifurcations.kinds import DEFINED, GLOBAL, KINDS
from smst_jax.branches.results import Branch

#: Only the first so many lines have their cycles followed.
_WITH_CYCLES = 3
#: A curve of cycles that ends within this fraction of the box of a homoclinic curve ends on it.
_NEAR = 1e-2


class Plane:
    def __init__(self, survey: Survey) -> None:
        self._survey, (self._across, self._upward) = survey, survey.over
        self._waiting: collections.deque[Event] = collections.deque()
        for curve in survey.curves:
            self._waiting += junctions(curve)

    def explore(self) -> None:
        survey, across, upward = self._survey, self._across, self._upward
        levels = survey.levels()
        first = Line(survey, across, {upward: levels[0]}, cycles=True)
        self._along(first, [])
        sides = [Line(survey, upward, {across: x}, cycles=False) for x in survey.over[across]]
        for side in sides:
            self._along(side, [(levels[0], z) for z in first.crossings(side.fixed[across])])
        for value in list(dict.fromkeys(levels))[1:]:
            guesses = [(side.fixed[across], z) for side in sides for z in side.crossings(value)]
            self._along(
                Line(survey, across, {upward: value}, cycles=value in levels[:_WITH_CYCLES]),
                guesses,
            )

    def _along(self, line: Line, guesses: list[tuple[float, Any]]) -> None:
        line.explore(guesses)
        for branch in line.branches:
            for event in filter(self._survey.holds, [*branch.events, *junctions(branch)]):
                self._from_codim1(event)
                while self._waiting:
                    self._from_junction(self._waiting.popleft())

    def _of_kind(self, kind: str) -> list[Branch]:
        return [curve for curve in self._survey.curves if curve.kind == kind]

    def _follow(self, event: Event, **options: Any) -> None:
        options |= {"free": self._across}
        if (curve := self._survey.follow(event, self._upward, None, **options)) is not None:
            self._waiting += junctions(curve)

    def _from_codim1(self, event: Event) -> None:
        survey, kind = self._survey, "fold" if event.kind == "snic" else event.kind
        if kind == "branch_point":
            survey.failures["Curves of branch points, which this model has, are not followed."] = (
                None
            )
        if kind not in (*DEFINED, *GLOBAL):
            return
        kind = "fold_of_cycles" if kind == "fold" and hasattr(event.solution, "t") else kind
        if not any(survey.same.is_point_of(event.solution, x) for x in self._of_kind(kind)):
            self._follow(event)

    def _from_junction(self, event: Event) -> None:
        survey = self._survey
        if not survey.holds(event):
            return
        if event.kind in GLOBAL and not self._is_beside_a_curve(event):
            self._follow(event)
        for curve in KINDS[event.kind].curves[::-1]:
            own = exchanged(event) if curve.startswith("second_") else event
            kind = curve.removeprefix("second_")
            # A curve of folds passes a saddle-node loop without a sign of it.
            is_passed = event.kind == "saddle_node_loop" and self._is_beside_a_curve(event, kind)
            if not (is_passed or survey.is_junction(own, self._of_kind(kind))):
                self._follow(own, curve=kind)

    def _is_beside_a_curve(self, event: Event, kind: str | None = None) -> bool:
        """In the plane of the parameters, for an event that lies on none of the lines."""
        over = self._survey.over
        widths = np.ptp(list(over.values()), axis=1)
        for curve in self._of_kind(kind or ("fold" if event.kind == "snic" else event.kind)):
            points = np.column_stack([curve.params[x] - event.params[x] for x in over]) / widths
            chords = np.diff(points, axis=0, append=points[-1:])
            along = -(points * chords).sum(axis=1) / np.maximum((chords**2).sum(axis=1), 1e-30)
            if np.abs(points + along.clip(0, 1)[:, None] * chords).max(axis=1).min() < _NEAR:
                return True
        return False
