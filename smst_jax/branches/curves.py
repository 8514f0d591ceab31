"""Curves in two parameters of the folds, period doublings and torus points of trajectories.

The solutions form a surface. Its coordinates are the arclength σ along a branch in the free
parameter, and the curve's own parameter p. The curve is where that branch's test function g(σ, p)
vanishes. The corrector holds the coordinate that moves more, and finds the other by secant steps,
each a call to the branch's own corrector. So nothing more is compiled.

Where a curve of folds turns back in p, the branch at fixed p shrinks to a point or crosses itself.
Near there the two parameters exchange their roles.
"""

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from smst_jax.bifurcations.event import Event
from smst_jax.bifurcations.kinds import KINDS, critical_of
from smst_jax.branches import endings
from smst_jax.branches.cycles import multipliers
from smst_jax.branches.family import Ending, Point, Predictor, Ranges, SolutionFamily, with_value
from smst_jax.branches.infinite_period import at_infinite_period, solved_end
from smst_jax.branches.step import NEWTON_STEPS
from smst_jax.branches.trajectories import Trajectories
from smst_jax.numerics.scales import NOISE, TINY
from smst_jax.orbits.solving import ORBIT_TOL

_MAX_SECANT_STEPS = 10
#: The arclength of a finite difference, and that of a secant step which has lost the curve.
_DIFFERENCE, _TOO_FAR = 1e-4, 0.5
#: σ is held where the curve is within this cosine of the branch.
_ALONG_BRANCH = 0.7
#: The free parameter's unit of arclength is at least this fraction of its size.
_FREE_UNIT = 0.1
#: A parameter that stays at zero is measured by this fraction of its way.
_LEAST_SIZE = 1e-3
#: A curve of folds takes the other parameter for p if that moves so many times as fast.
_EXCHANGE = 4.0
_LOST = "The {kind} cannot be located there within tol. Its curve may end: try a larger tol."


class _Chart(NamedTuple):
    #: The branch in the free parameter, with a unit tangent.
    branch: Predictor
    #: The derivatives of g by σ and by p, if known, and the change of p in a unit of arclength.
    gradient: np.ndarray | None
    unit: float
    #: Whether the branch is in the curve's own parameter, and p is the free one.
    is_exchanged: bool = False

    def ordered(self, vector: np.ndarray) -> np.ndarray:
        """A vector of the curve with p last, or back."""
        return np.append(vector[:-2], vector[:-3:-1]) if self.is_exchanged else vector


class _Details(NamedTuple):
    #: The same solution as a point of the branch, with its tangent by σ.
    point: Point
    chart: _Chart
    #: The curve's tangent in σ and p, and which of the two was solved for.
    direction: np.ndarray
    solved: int


class BifurcationCurve(SolutionFamily):
    """A vector is that of `branch`, and then the curve's parameter."""

    has_arclength_condition = False

    def __init__(self, name: str, kind: str, branch: Trajectories, distance: float) -> None:
        super().__init__(name, branch.tol)
        self._least_size = _LEAST_SIZE * distance
        self._kind, self._branch, self._exchanged = kind, branch, copy.copy(branch)
        self._exchanged.name = name
        #: Two rows: the least and the greatest value so far, of the free parameter and its own.
        self._covered: Any = None

    def first_chart(self, point: Point, unit: float) -> _Chart:
        """At a point of the branch."""
        return _Chart(_along(self._branch, point)[0], None, unit)

    def correct(self, chart: _Chart, guess: np.ndarray, row: np.ndarray, steps: int) -> Point:
        if chart.is_exchanged and not row[:-1].any():
            chart = self._with_exchange(chart, guess)
        cosine = abs(chart.ordered(row)[:-1] @ chart.branch.tangent)
        return self._solve(chart, chart.ordered(guess), int(cosine > _ALONG_BRANCH))

    def predictor(self, point: Point, ranges: Ranges) -> Predictor:
        own, chart = point.details[:2]
        family, moves = self._family(chart), chart.ordered(point.tangent)
        branch, tangent_norm = _along(family, own)
        moving = dataclasses.replace(own, tangent=moves[:-1])
        tangent = chart.ordered(
            np.append(family.predictor(moving, _ranges(own)).tangent, moves[-1])
        )
        x = np.append(branch.x[:-1], point.x[-2:])
        seen = np.vstack([x[-2:], *[self._covered] * (self._covered is not None)])
        self._covered = np.stack([seen.min(axis=0), seen.max(axis=0)])
        unit = max(ranges.unit, min(_FREE_UNIT * point.scale, ranges.span))
        gradient, longest = (
            chart.gradient / [tangent_norm, 1.0],
            self._unit(x) if chart.is_exchanged else unit,
        )
        chart = _Chart(branch, gradient, min(chart.unit * 2, longest), chart.is_exchanged)
        weights = np.append(branch.weights, 1 / longest)
        varied, held = chart.ordered(np.abs(tangent[-2:]) * np.ptp(self._covered, axis=0)[::-1])
        weights = chart.ordered(weights)
        if self._kind == "fold" and varied > _EXCHANGE * held:
            chart = self._with_exchange(chart, x, abs(moves[-2] / (moves[-1] + TINY)))
        return Predictor(chart, x, tangent, weights)

    def _family(self, chart: _Chart) -> Trajectories:
        return self._exchanged if chart.is_exchanged else self._branch

    def _unit(self, x: np.ndarray, at: int = -2) -> float:
        return max(_FREE_UNIT * abs(x[at]), np.ptp(self._covered, axis=0)[at])

    def _with_exchange(self, chart: _Chart, x: np.ndarray, ratio: float = np.inf) -> _Chart:
        """At a fold, the branches in both parameters have the same tangent. `ratio` is that of the
        new p's speed to the old."""
        varied, held = (-2, -1) if chart.is_exchanged else (-1, -2)
        own, vector, tangent, weights = chart.branch
        last = (x[varied], 0.0, _FREE_UNIT / self._unit(x, varied))
        parts = (
            np.append(part[:-1], end)
            for part, end in zip((vector, tangent, weights), last, strict=True)
        )
        return _Chart(
            Predictor(own, *parts),
            None,
            min(ratio * chart.unit, _FREE_UNIT * self._unit(x, held)),
            not chart.is_exchanged,
        )

    def refine(self, point: Point, ranges: Ranges, is_held: bool) -> Point:
        own, chart, direction, solved = point.details
        finer = self._family(chart).refine(own, _ranges(own), False)
        if finer is own:
            return point
        branch, tangent_norm = _along(self._family(chart), finer)
        chart = chart._replace(branch=branch, gradient=chart.gradient / [tangent_norm, 1.0])
        better = self._solve(chart, np.append(branch.x, chart.ordered(point.x)[-1]), solved)
        if not better.converged:
            return point
        # The same speed along the curve as before, by the coordinate that was held.
        rates = (
            np.array([tangent_norm * direction[0] / (direction[1] + TINY), 1.0])
            * chart.ordered(point.tangent)[-1]
        )
        better.tangent = better.tangent * (rates / better.details.direction)[1 - solved]
        return better

    def why_inaccurate(self, point: Point) -> str:
        own = point.details.point
        if own.converged and own.accurate:
            return _LOST.format(kind=KINDS[self._kind].label)
        return self._branch.why_inaccurate(own)

    def step_limit(self, predictor: Predictor) -> float:
        along = predictor.chart.branch._replace(tangent=predictor.tangent[:-1])
        return self._branch.step_limit(along)

    def ending(self, points: list[Point], ranges: Ranges, is_stuck: bool) -> Ending | None:
        if not (self._branch.is_cycle and points[-1].solution.problem.is_autonomous):
            return None
        last, names = points[-1], (self.name, self._branch.name)
        cycle = dataclasses.replace(last.details.point, tangent=last.tangent[:-1])
        if self._kind != "period_doubling" and (
            shrunk := endings.at_degenerate_hopf(self._kind, names, last, cycle, ranges, is_stuck)
        ):
            return shrunk
        return at_infinite_period(self.name, points, ranges, is_stuck, self._branch.name)

    def end(self, ending: Ending, points: list[Point]) -> Event | None:
        return solved_end(ending, self._branch.options)

    def _on_surface(self, chart: _Chart, x: np.ndarray, value: float) -> tuple[Point, float]:
        """The solution at the σ of `x` and this p, and its test function; NaN if there is none."""
        own, _, tangent, weights = chart.branch
        held = self._branch.name if chart.is_exchanged else self.name
        own = own._replace(problem=with_value(own.problem, held, np.asarray(value)))
        point = self._family(chart).correct(own, x, weights**2 * tangent, NEWTON_STEPS)
        # A small cycle may collapse onto its equilibrium, which solves the same equations.
        if not point.converged or (self._branch.is_cycle and not np.ptp(point.extremes, 0).any()):
            return point, np.nan
        point.tangent = point.tangent / (weights**2 * tangent @ point.tangent)
        if not self._branch.is_cycle:
            return point, point.tangent[-1] / point.scale
        orbit, wanted = point.solution, KINDS[self._kind].critical
        logs = multipliers(orbit.problem.model, orbit.problem.curve_of(orbit), 2.0)[0]
        alike = (x.real for x in logs if critical_of(x.imag, NOISE, is_cycle=True) == wanted)
        return point, min(alike, key=abs, default=np.nan)

    def _gradient(self, chart: _Chart, point: Point, test: float, value: float) -> tuple[Any, ...]:
        """That of g, and the solution's derivative by p."""
        steps = _DIFFERENCE * np.array([1.0, chart.unit])
        ahead = self._on_surface(chart, point.x + steps[0] * point.tangent, value)[1]
        # The step in p is cut until the solution moves about as far as in σ.
        for factor in (1, 0.01, 0.01):
            steps[1] *= factor
            moved, beside = self._on_surface(chart, point.x, value + steps[1])
            if (
                np.linalg.norm(chart.branch.weights * (moved.x - point.x)) < 30 * _DIFFERENCE
                and beside == beside
            ):
                break
        return (np.array([ahead, beside]) - test) / steps, (moved.x - point.x) / steps[1]

    def _solve(self, chart: _Chart, guess: np.ndarray, solved: int) -> Point:
        """The root of g in σ if `solved` is 0, else in p."""
        value, size = (
            float(guess[-1]),
            max(abs(guess[-1]), chart.unit, self._least_size * (not chart.is_exchanged)),
        )
        point, test = self._on_surface(chart, guess[:-1], value)
        gradient, unit, error = chart.gradient, (1.0, chart.unit)[solved], np.inf
        if gradient is None:
            gradient = self._gradient(chart, point, test, value)[0]
        slope, count = gradient[solved], 0
        while abs(step := -test / slope) < _TOO_FAR * unit:
            previous, error = error, abs(step) / (1.0, size)[solved]
            # A looser tol saves little here, and would spoil the tangent of a small cycle.
            if (
                error < min(self.tol, ORBIT_TOL) / 10
                or (error > previous / 2 and (count > 1 or error < self.tol))
                or count == _MAX_SECANT_STEPS
            ):
                break
            value, count, before = value + solved * step, count + 1, test
            guess = point.x + (1 - solved) * step * point.tangent
            point, test = self._on_surface(chart, guess, value)
            # Over a shorter step than a finite difference's square, the change is noise.
            slope = (test - before) / step if abs(step) > _DIFFERENCE**2 * unit else slope
        else:
            error = np.inf

        direction, tangent = np.full(2, np.nan), np.full(len(point.x) + 1, np.nan)
        if error < self.tol**0.5:
            gradient, by_value = self._gradient(chart, point, test, value)
            direction = np.array([-gradient[1], gradient[0]])
            tangent = np.append(
                direction[0] * point.tangent + direction[1] * by_value, direction[1]
            )
            speed = np.linalg.norm(chart.branch.weights * by_value)
            chart = chart._replace(
                gradient=gradient, unit=min(chart.unit, 1 / (speed + NOISE / size))
            )
        solution = point.solution
        solution = dataclasses.replace(solution, error=np.maximum(solution.error, error))
        tangent = chart.ordered(tangent)
        return Point(
            *(solution, chart.ordered(np.append(point.x, value)), tangent, tangent),
            converged=bool(np.isfinite(tangent).all()),
            accurate=point.accurate and error <= self.tol,
            newton_steps=3,
            scale=point.scale if chart.is_exchanged else size,
            value_error=error * (point.scale if chart.is_exchanged else size),
            noise=point.noise,
            details=_Details(point, chart, direction, solved),
        )


def _along(family: Trajectories, point: Point) -> tuple[Predictor, float]:
    """Fresh coordinates with a unit tangent, and the length of the point's own."""
    predictor = family.predictor(point, _ranges(point))
    tangent_norm = float(np.linalg.norm(predictor.weights * predictor.tangent))
    return predictor._replace(tangent=predictor.tangent / tangent_norm), tangent_norm


def _ranges(point: Point) -> Ranges:
    """For the branch through a point, which is never followed."""
    return Ranges.of(point, _FREE_UNIT * point.scale)
