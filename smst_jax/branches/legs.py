"""One pseudo-arclength step, and the solutions inside it.

A leg starts at `x₀` with the unit tangent `t₀`. Its solution at the distance `s` is the one with
`t₀ · (x - x₀) = s`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smst_jax.branches.family import Family, Point, Station, Survey, last_axis, with_value
from smst_jax.collocation.queries import hermite

NEWTON_STEPS = 5
#: A step's correction should be this share of its length, and may be this much.
_WANTED_MISS, _WORST_MISS = 0.2, 0.5
#: Beyond this length, the wanted correction grows no more.
_LONG = 0.25
#: One over the cosine of the largest turn in a step.
_WORST_SPEED = 1.5
#: A root is taken as found when it is this share of its leg away.
_CLOSE = 1e-9


class Root(NamedTuple):
    #: The nearest accurate solution.
    station: Station
    #: The parameter at the root, its error, and its change per unit of the test function.
    value: float
    error: float
    sensitivity: float


class _Lost(Exception):
    """The corrector has failed inside a leg."""


class Leg:
    def __init__(self, family: Family, point: Point, survey: Survey) -> None:
        self.family, self.survey = family, survey
        outset = family.outset(point, survey)
        #: The length here of the point's own tangent.
        self.gain = float(np.linalg.norm(outset.weights * outset.tangent))
        self.outset = outset._replace(tangent=outset.tangent / self.gain)
        self.origin = Station(point, 0.0, outset.x, self.outset.tangent)
        self._row = outset.weights**2 * self.outset.tangent
        #: The last point that was not good enough, to say why.
        self.refused: Point | None = None

    def stride(self, length: float, value: float | None = None) -> tuple[Station | None, float]:
        """The end of a step, at the parameter `value` if given, and a factor for the next step."""
        guess = self.origin.x + length * self.origin.tangent
        found = self._correct(guess, value)
        if found is None:
            return None, 0.4
        miss = self._length(found.x - guess) / length if self.family.has_tangents else 0.0
        if length > _LONG:
            # A long step must not miss by more, or it could land on a branch nearby.
            miss = max(miss, (_WANTED_MISS * miss * length / _LONG) ** 0.5)
        if miss > _WORST_MISS or found.s <= 0 or not self._is_aligned(found):
            return None, float(np.clip(_WANTED_MISS / (miss + 1e-9), 0.25, 0.6))
        station = self._polished(found, value is not None)
        if station is None:
            return None, 0.4
        steps = found.point.newton_steps
        most = 10.0 if steps <= 2 and self.family.has_tangents else 2.0 ** (4 - max(steps, 3))
        return station, float(np.clip(_WANTED_MISS / (miss + 1e-9), 0.5, max(most, 0.8)))

    def between(self, a: Station, b: Station, s: float) -> Station | None:
        found = self._near(a, b, s, None)
        return found and self._polished(found, False)

    def at_value(self, a: Station, b: Station, value: float) -> Station | None:
        """The solution at a value of the parameter that lies between those of `a` and `b`."""
        grid = np.linspace(a.s, b.s, 65)
        offsets = _cubic(a, b, grid, -1) - value
        at = max(1, int(np.argmax(offsets * offsets[0] <= 0)))
        s = grid[at] - (grid[1] - grid[0]) * offsets[at] / (offsets[at] - offsets[at - 1])
        found = self._near(a, b, s, value) if a.heading and b.heading else None
        if found and a.s <= found.s <= b.s and (station := self._polished(found, True)):
            return station
        # On a canard the parameter does not determine the orbit well enough to hold it.
        station = self.root(a, b, lambda at: at.point.value - value, close=1e-13).station
        if abs(station.point.value - value) > self.family.tol * station.point.scale:
            return None
        return station._replace(point=snapped(station.point, self.family.name, value))

    def root(
        self, a: Station, b: Station, test: Callable[[Station], float], close: float = _CLOSE
    ) -> Root:
        """Where `test`, which has opposite signs at `a` and `b`, is zero."""
        from scipy.optimize import brentq

        known, width = {at.s: (at, test(at)) for at in (a, b)}, b.s - a.s

        def evaluate(s: float) -> float:
            if s in known:
                return known[s][1]
            left, right = max(x for x in known if x < s), min(x for x in known if x > s)
            found = self._near(known[left][0], known[right][0], s, None)
            found = found and (self._polished(found, False) or found)
            if found is None or not np.isfinite(value := test(found)):
                raise _Lost
            known[s] = found, value
            return 0.0 if abs(_secant(known)[1]) < close * width else value

        try:
            brentq(evaluate, a.s, b.s, xtol=1e-3 * close * width, maxiter=60, disp=False)
        except _Lost:
            _close_in(evaluate, known, width)
        else:
            if not _secant(known)[0].point.accurate:
                _close_in(evaluate, known, width)
        best, shift, slope, spread = _secant(known)
        rate = best.tangent[-1]
        solved = min(float(best.point.solution.error), 1.0) * best.point.scale
        error = abs(shift * rate) * min(1.0, 10 * spread / width) + solved
        accurate = [at for at, _ in known.values() if at.point.accurate]
        nearest = min(accurate, key=lambda at: abs(at.s - best.s - shift))
        return Root(nearest, best.point.value + shift * rate, error, abs(rate / slope))

    def _near(self, a: Station, b: Station, s: float, value: float | None) -> Station | None:
        guess = _cubic(a, b, s, slice(None))
        found = self._correct(guess, value)
        if found is None or not self.family.has_tangents:
            return found
        # Near a branch point, the corrector can land on the other branch.
        is_near = self._length(found.x - guess) < _WORST_MISS * (b.s - a.s) + 1e-4 * b.s
        return found if is_near and self._is_aligned(found, 1.2) else None

    def _correct(self, guess: np.ndarray, value: float | None) -> Station | None:
        row = self._row if value is None else last_axis(guess)
        guess = guess if value is None else np.append(guess[:-1], value)
        point = self.family.correct(self.outset.frame, guess, row, NEWTON_STEPS)
        if not point.converged:
            self.refused = point
            return None
        point.tangent = point.tangent / (self._row @ point.tangent)
        point = point if value is None else snapped(point, self.family.name, value)
        return Station(point, float(self._row @ (point.x - self.origin.x)), point.x, point.tangent)

    def _polished(self, station: Station, is_held: bool) -> Station | None:
        point = self.family.polish(station.point, self.survey, is_held)
        if not point.accurate:
            self.refused = point
            return None
        if is_held and point is not station.point:
            point = snapped(point, self.family.name, station.point.value)
        return station._replace(point=point)

    def _is_aligned(self, station: Station, slack: float = 1.0) -> bool:
        speed = self._length(station.tangent) if self.family.has_tangents else 1.0
        return speed < slack * _WORST_SPEED

    def _length(self, vector: np.ndarray) -> float:
        return float(np.linalg.norm(self.outset.weights * vector))


_Known = dict[float, tuple[Station, float]]


def _secant(known: _Known) -> tuple[Station, float, float, float]:
    """The best station, the root's distance from it, the slope, and the secant's length."""
    best, value = min(known.values(), key=lambda pair: abs(pair[1]))
    others = [pair for pair in known.values() if pair[1] != value]
    other, further = min(others, key=lambda pair: abs(pair[0].s - best.s))
    slope = (further - value) / (other.s - best.s)
    return best, -value / slope, slope, abs(other.s - best.s)


def _close_in(evaluate: Callable[[float], float], known: _Known, width: float) -> None:
    """Approach a root from both sides, where the equations are too singular to solve at it."""
    for gap in width * np.array([1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6]):
        best, shift, *_ = _secant(known)
        for s in best.s + shift + np.array([-gap, gap]):
            try:
                if min(known) < s < max(known):
                    evaluate(s)
                    if not known[s][0].point.accurate:
                        return
            except _Lost:
                return


def _cubic(a: Station, b: Station, s: float | np.ndarray, part: int | slice) -> np.ndarray:
    width = b.s - a.s
    ends = a.x[part], width * a.tangent[part], b.x[part], width * b.tangent[part]
    return np.asarray(hermite(*ends, (s - a.s) / width))  # type: ignore[arg-type]


def snapped(point: Point, name: str, value: float) -> Point:
    """The point with its parameter, which is right but for rounding, set exactly."""
    solution = with_value(point.solution, name, np.asarray(value))
    return dataclasses.replace(point, solution=solution, x=np.append(point.x[:-1], value))
