"""One pseudo-arclength step, and the solutions inside it (Keller, 1977).

A step starts at `x₀` with the unit tangent `t₀`. Its solution at the arclength `s` is the one with
`t₀ · (x - x₀) = s`.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from smst_jax.branches.family import Point, Ranges, SolutionFamily, StepPoint, last_axis, snapped
from smst_jax.numerics.polynomials import hermite
from smst_jax.numerics.scales import TINY, ULP

NEWTON_STEPS = 5
#: A correction above this fraction of its step may have reached another branch.
_MAX_CORRECTION = 0.5
#: Beyond this arclength, the wanted correction grows no more.
_LONG_STEP = 0.25
#: One over the cosine of the largest turn in a step, and inside one that was accepted.
_MAX_SECANT, _MAX_INNER_SECANT = 1.5, 1.8
#: A moving mesh is not unique, so solutions scatter by this fraction of their step.
_MESH_SCATTER = 1e-4
#: The factor on a step's length after its corrector has failed.
_AFTER_FAILURE = 0.4
#: A step of fewer roundings than this only creeps toward an end.
_LEAST_RESOLUTIONS = 1e5
#: A root is sought to this fraction of its bracket, which is about the rounding of `s`.
_CLOSE = 1e-13


class Step:
    def __init__(self, family: SolutionFamily, point: Point, ranges: Ranges) -> None:
        self.family, self.ranges = family, ranges
        predictor = family.predictor(point, ranges)
        tangent_norm = float(np.linalg.norm(predictor.weights * predictor.tangent))
        self.predictor = predictor._replace(tangent=predictor.tangent / tangent_norm)
        rate_error = family.rate_error(point, point.tangent[-1] / tangent_norm)
        self.origin = StepPoint(
            point, 0.0, predictor.x, self.predictor.tangent, rate_error, tangent_norm
        )
        self._row = predictor.weights**2 * self.predictor.tangent
        #: The arclength that rounding swallows, and the shortest step that is worth taking.
        self.resolution = ULP * self._length(predictor.x)
        self.shortest = max(family.least_step, _LEAST_RESOLUTIONS * self.resolution)
        #: The last point that was not good enough, to say why.
        self.rejected: Point | None = None

    def take(self, length: float, value: float | None = None) -> tuple[StepPoint | None, float]:
        """The step's end, at the parameter `value` if given, and a factor for the next length."""
        guess, wanted = self.origin.x + length * self.origin.tangent, self.family.wanted_correction
        found = self._correct(guess, length, value)
        if found is None:
            return None, _AFTER_FAILURE
        correction = self._length(found.x - guess) / length if self.family.has_tangents else 0.0
        if length > _LONG_STEP:
            correction = max(correction, (wanted * correction * length / _LONG_STEP) ** 0.5)
        factor = wanted / (correction + TINY)
        if (
            correction > _MAX_CORRECTION
            or found.s <= 0
            or self._secant_of_turn(found) > _MAX_SECANT
        ):
            return None, float(np.clip(factor, 0.25, 0.6))
        end = self._refined(found, value is not None)
        if not end.point.accurate:
            return None, _AFTER_FAILURE
        steps = found.point.newton_steps
        most = 10.0 if steps <= 2 and self.family.has_tangents else 2.0 ** (4 - max(steps, 3))
        return end, float(np.clip(factor, 0.5, max(most, 0.8)))

    def between(self, a: StepPoint, b: StepPoint, s: float) -> StepPoint | None:
        """The solution at `s`, if it converges. Near a branch point it may not be accurate."""
        found = self._near(a, b, s, None)
        return found and self._refined(found, False)

    def at_value(self, a: StepPoint, b: StepPoint, value: float) -> StepPoint:
        """The solution at a value of the parameter between those of `a` and `b`, or the nearest."""
        grid = np.linspace(a.s, b.s, 65)
        offsets = interpolate(a, b, grid, -1) - value
        at = max(1, int(np.argmax(offsets * offsets[0] <= 0)))
        s = grid[at] - (grid[1] - grid[0]) * offsets[at] / (offsets[at] - offsets[at - 1] or 1.0)
        found = self._near(a, b, s, value) if a.direction and b.direction else None
        if found and a.s <= found.s <= b.s and (found := self._refined(found, True)).point.accurate:
            return found
        # On a canard the parameter does not determine the orbit well enough to hold it.
        found = self.root(a, b, lambda at: at.point.value - value)
        if abs(found.point.value - value) > self.family.tol * found.point.scale:
            return found
        return found._replace(point=snapped(found.point, self.family.name, value))

    def root(self, a: StepPoint, b: StepPoint, test: Callable[[StepPoint], float]) -> StepPoint:
        """The accurate solution nearest to a zero of `test`, which changes sign from `a` to `b`."""
        from scipy.optimize import brentq

        known = {at.s: (at, test(at)) for at in (a, b)}

        def evaluate(s: float) -> float:
            if s not in known:
                left, right = max(x for x in known if x < s), min(x for x in known if x > s)
                found = self.between(known[left][0], known[right][0], s)
                if found is None or not found.point.accurate:
                    raise StopIteration
                known[s] = found, test(found)
            return known[s][1]

        with contextlib.suppress(StopIteration):
            brentq(evaluate, a.s, b.s, xtol=_CLOSE * (b.s - a.s), maxiter=60, disp=False)
        return min(known.values(), key=lambda pair: abs(pair[1]))[0]

    def _near(self, a: StepPoint, b: StepPoint, s: float, value: float | None) -> StepPoint | None:
        guess = interpolate(a, b, s, slice(None))
        found = self._correct(guess, s, value)
        if found is None or not self.family.has_tangents:
            return found
        errors = [at.point.errors for at in (a, b, found) if at.point.errors is not None]
        scatter = self._length(10 * sum(errors)) if errors else _MESH_SCATTER * b.s
        is_near = self._length(found.x - guess) < _MAX_CORRECTION * (b.s - a.s) + scatter
        return found if is_near and self._secant_of_turn(found) < _MAX_INNER_SECANT else None

    def _correct(self, guess: np.ndarray, s: float, value: float | None) -> StepPoint | None:
        """From a guess at the arclength `s`, which is kept unless the parameter is."""
        row = self._row if value is None else last_axis(guess)
        start = guess if value is None else np.append(guess[:-1], value)
        point = self.family.correct(self.predictor.chart, start, row, NEWTON_STEPS)
        if not point.converged:
            self.rejected = point
            return None
        if not np.isfinite(point.tangent).all():  # It lies exactly on a branch point.
            point.tangent = self.origin.tangent
        point.tangent = point.tangent / (self._row @ point.tangent)
        if value is not None or not self.family.has_arclength_condition:
            s += float(self._row @ (point.x - guess))
        point = point if value is None else snapped(point, self.family.name, value)
        rate_error = self.family.rate_error(point, point.tangent[-1])
        return StepPoint(point, s, point.x, point.tangent, rate_error)

    def _refined(self, found: StepPoint, is_held: bool) -> StepPoint:
        point = self.family.refine(found.point, self.ranges, is_held)
        if not point.accurate:
            self.rejected = point
        if is_held and point is not found.point:
            point = snapped(point, self.family.name, found.point.value)
        return found._replace(point=point)

    def _secant_of_turn(self, found: StepPoint) -> float:
        return self._length(found.tangent) if self.family.has_tangents else 1.0

    def _length(self, vector: np.ndarray | float) -> float:
        return float(np.linalg.norm(self.predictor.weights * vector))


def interpolate(a: StepPoint, b: StepPoint, s: float | np.ndarray, part: int | slice) -> np.ndarray:
    """Some entries of `x`, by the cubic with the values and tangents of both points."""
    width = b.s - a.s
    ends = a.x[part], width * a.tangent[part], b.x[part], width * b.tangent[part]
    return np.asarray(hermite(*ends, (s - a.s) / width))
