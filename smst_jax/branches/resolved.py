"""Families whose every point is a call to a solver, with one parameter held.

A slow manifold is unique, so it has no folds, and its ends' conditions come from a search at each
value. A bifurcation of orbits holds whichever of its two parameters moves faster.
"""

from typing import Any

import numpy as np

from smst_jax.branches.bifurcations import relocate
from smst_jax.branches.family import Family, Outset, Point, Survey, with_value
from smst_jax.branches.results import Event
from smst_jax.collocation.options import Options
from smst_jax.manifolds.slow import SlowFlow, follow_sheet


class _Resolved(Family):
    has_tangents, least_step = False, 1e-4

    def __init__(self, name: str, options: Options) -> None:
        super().__init__(name, float(options.tol))
        self.options = options

    def _point(self, solution: Any, x: np.ndarray, tangent: np.ndarray, notes: Any) -> Point:
        success = bool(solution.success)
        return Point(solution, x, tangent, tangent, success, success, 3, abs(x[-1]), notes)


class Sheets(_Resolved):
    """A frame is the last solution."""

    def correct(self, frame: Any, guess: np.ndarray, row: np.ndarray, steps: int) -> Point:
        run = with_value(frame._problem, self.name, guess[-1])
        is_singular = isinstance(frame, SlowFlow)
        found: Any = follow_sheet(
            run.model, run.start, run.goal, self.options, frame, throw=False, singular=is_singular
        )
        return self._point(SlowFlow._like(found) if is_singular else found, guess, np.ones(1), None)

    def outset(self, point: Point, survey: Survey) -> Outset:
        return Outset(point.solution, point.x, point.tangent, np.array([1 / survey.span]))


class CriticalCurves(_Resolved):
    """A vector is the free parameter and the branch's. A frame is the last event, and the weights
    of both."""

    def __init__(self, name: str, options: Options, free: str) -> None:
        super().__init__(name, options)
        self._names, self._first = (free, name), None

    def correct(self, frame: Any, guess: np.ndarray, row: np.ndarray, steps: int) -> Point:
        event, weights = frame
        moves = np.abs(row / weights)
        held = 0 if moves[0] > 3 * moves[1] else 1
        posed = with_value(event.solution, self._names[held], guess[held])
        found = relocate(event, posed, self._names[1 - held], self.options, False)
        x, before = (self._values(one) for one in (found, event))
        chord = x - before if x[held] != before[held] else np.array([0.0, 1.0])
        return self._point(found.solution, x, chord, found)

    def outset(self, point: Point, survey: Survey) -> Outset:
        first = self._first = point.x[0] if self._first is None else self._first
        unit = max(abs(point.x[0] - first), 0.1 * abs(point.x[0]), 1e-3 * survey.span)
        weights = 1 / np.array([unit, survey.span])
        return Outset((point.notes, weights), point.x, point.tangent, weights)

    def _values(self, event: Event) -> np.ndarray:
        return np.array([event.params[name] for name in self._names])
