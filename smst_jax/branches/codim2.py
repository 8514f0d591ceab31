"""The points of codimension two on a curve of folds or of Hopf points of equilibria.

Each is a zero of a test function. On both curves the real parts of the other eigenvalues, in
order, show zero-Hopf and double Hopf points. On a curve of folds, a second zero eigenvalue shows
in the characteristic polynomial's slope at zero. The normal form's first coefficient, which shows
a cusp or a Bautin point, has a pole where a further eigenvalue is zero, and is multiplied by it.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from smst_jax.bifurcations.centre_manifold import Mode
from smst_jax.bifurcations.codim2 import solve_codim2
from smst_jax.bifurcations.event import Event, with_coefficients
from smst_jax.bifurcations.normal_forms import manifold_at
from smst_jax.branches.family import StepPoint
from smst_jax.branches.step import Step
from smst_jax.numerics.scales import NOISE, TINY
from smst_jax.orbits.equilibria import held_jacobian

#: The columns: the normal form's coefficient, a second zero eigenvalue, then the real parts.
_COEFFICIENT, _SECOND_ZERO = 0, 1
#: An interval is halved while a test function bends by this fraction of its distance from zero, or
#: of its change if it crosses. A step gets at most so many further points and halvings.
_BEND, _MAX_POINTS, _MAX_HALVINGS = 0.25, 200, 14
#: A zero is checked at this fraction of its interval to either side.
_BESIDE = 1e-3
#: A value has a sign if it is this many times its rounding.
_DECIDED = 1e3
#: A curve of Hopf points is examined up to this fraction of its last interval before its frequency
#: vanishes.
_BEFORE_END = 1e-3


class _Tested(NamedTuple):
    at: StepPoint
    values: np.ndarray
    rounding: np.ndarray
    #: The values without the factor that removes a pole, and the eigenvalues' imaginary parts.
    plain: np.ndarray
    frequencies: np.ndarray


def codim2_points(
    steps: list[Any], loses_frequency: bool
) -> Iterator[tuple[int, StepPoint, Event]]:
    """From the `TakenStep`s of a curve."""
    size, sign, earlier = len(steps[0].points[0].point.solution.names), 1.0, None
    for number, taken in enumerate(steps):
        points = list(taken.points)
        if loses_frequency and number == len(steps) - 1 and len(points) > 1:
            a, b = points[-2], points.pop()
            points += filter(None, [taken.step.between(a, b, b.s - _BEFORE_END * (b.s - a.s))])
        # The coefficient of a fold changes sign with its eigenvector, as a new gauge may make it.
        if earlier is not None:
            sign *= np.sign(earlier.x[size : 2 * size] @ points[0].x[size : 2 * size])
        found, earlier = _Search(taken.step, sign).events(points), points[-1]
        yield from ((number, at, event) for at, event in sorted(found, key=lambda x: x[0].s))


def polished(event: Event, free: str) -> Event | None:
    """A Bogdanov-Takens point by its defining system, if that is regular there."""
    model, point = event.solution.problem.model, event.solution
    solved = solve_codim2(event.kind, (event.name, free), model, point, (0, 0), 1e-8)
    return with_coefficients(solved) if solved.success else None


class _Search:
    def __init__(self, step: Step, sign: float) -> None:
        self._step, self._sign, self._system = step, sign, step.predictor.chart[0]
        self._spare = _MAX_POINTS

    def events(self, points: list[StepPoint]) -> list[tuple[StepPoint, Event]]:
        found: list[Any] = []
        for pair in itertools.pairwise(map(self._tested, points)):
            for a, b in self._resolved(*pair) if pair[0].at.s < pair[1].at.s else ():
                crosses = (a.values < 0) != (b.values < 0)
                crosses &= np.isfinite(a.values + b.values) & (_has_sign(a) | _has_sign(b))
                crosses[3:] &= (np.diff(a.values[2:]) != 0) | (np.diff(b.values[2:]) != 0)
                if self._system.kind == "fold":
                    crosses[2:] &= (a.frequencies + b.frequencies)[2:] > 0
                found += filter(None, (self._zero(a, b, int(x)) for x in np.flatnonzero(crosses)))
        return found

    def _resolved(
        self, a: _Tested, b: _Tested, depth: int = 0
    ) -> Iterator[tuple[_Tested, _Tested]]:
        self._spare -= 1
        middle = self._between(a, b, 0.5) if self._spare > 0 and depth < _MAX_HALVINGS else None
        if middle is None:
            yield a, b
            return
        values = np.array([x.values for x in (a, middle, b)])
        bend = np.abs(values[1] - (values[0] + values[2]) / 2)
        room = np.where(
            values[0] * values[2] < 0, np.ptp(values, axis=0), np.abs(values).min(axis=0)
        )
        is_bent = (bend > _BEND * room) & _has_sign(a) & _has_sign(middle) & _has_sign(b)
        for half in ((a, middle), (middle, b)):
            yield from self._resolved(*half, depth + 1) if is_bent.any() else [half]

    def _between(self, a: _Tested, b: _Tested, fraction: float) -> _Tested | None:
        at = self._step.between(a.at, b.at, a.at.s + fraction * (b.at.s - a.at.s))
        return self._tested(at) if at and at.point.accurate else None

    @np.errstate(all="ignore")
    def _tested(self, at: StepPoint) -> _Tested:
        point, size = at.point.solution, len(at.point.solution.names)
        rates = np.linalg.eigvals(np.asarray(held_jacobian(point))) + 0j
        rounding = NOISE * np.abs(rates).max()
        if self._system.kind == "fold":
            rates = rates[np.argsort(np.abs(rates))]
            rest, mode = rates[1:], Mode("fold", 0.0, self._sign * at.x[size : 2 * size])
            # Rounding can split a double zero into a conjugate pair, which is no oscillation.
            rest = np.where(rest == rates[0].conjugate(), rest.real, rest)
            power: tuple[int, ...] = (2,)
            slope = rates[:2].sum() + rates[:2].prod() * (1 / rates[2:]).sum() if size > 1 else 1.0
            factor = second = (np.sign(rates[2:]).prod() * slope).real
        else:
            mode, power, second = Mode("hopf", np.sqrt(at.x[3 * size])), (2, 1), 1.0
            rest = rates
            for own in (1j * mode.frequency, -1j * mode.frequency):
                rest = np.delete(rest, np.argmin(np.abs(rest - own)))
            factor = (rest / (np.abs(rest) + mode.frequency)).prod().real
        try:
            manifold = manifold_at(point, [mode])
            terms = manifold.p[0] * manifold.terms(*power)
        except np.linalg.LinAlgError:
            terms = np.full(1, np.nan)
        rest = rest[np.argsort(rest.real)]
        plain = np.hstack([terms.sum().real, second, rest.real])
        noise = np.append(NOISE * np.abs(terms * factor).sum(), np.full(len(plain) - 1, rounding))
        values = np.append(plain[0] * factor, plain[1:])
        return _Tested(at, values, noise, plain, np.hstack([0, 0, np.abs(rest.imag)]))

    def _zero(self, a: _Tested, b: _Tested, column: int) -> tuple[StepPoint, Event] | None:
        """None at a pole or a jump, or if it is noise."""
        at = self._step.root(a.at, b.at, lambda x: np.nan_to_num(self._tested(x).values[column]))
        zero, width = self._tested(at), b.at.s - a.at.s
        sides = [self._between(a, b, (at.s - a.at.s) / width + x) for x in (-_BESIDE, _BESIDE)]
        before, after = (side or end for side, end in zip(sides, (a, b), strict=True))
        change = abs(after.plain[column] - before.plain[column])
        is_even = not all(sides) or abs(after.plain[column] + before.plain[column]) < change / 2
        if not (abs(zero.plain[column]) < _BESIDE * change and is_even):
            return None
        shift = abs(zero.values[column]) + 10 * zero.rounding[column]
        shift /= abs(after.values[column] - before.values[column]) + TINY
        moves = [abs(x.at.point.value - at.point.value) for x in (before, after)]
        error = np.float64(shift * sum(moves) + at.point.value_error)
        kind, frequencies = self._kind(zero, column)
        (free, name), solution = self._system.varied, at.point.solution
        event = Event(
            *(np.float64(at.point.value), error, solution, kind, name, frequencies[0]),
            _second=free,
            _second_frequency=frequencies[1],
        )
        if kind != "bogdanov_takens":
            return at, with_coefficients(event)
        # Without a Jordan block, as in two uncoupled systems, the second zero is another fold.
        unresolved = Event(event.value, error, solution, "unresolved", name, _second=free)
        return at, polished(event, free) or unresolved

    def _kind(self, zero: _Tested, column: int) -> tuple[str, tuple[float, float]]:
        other = float(zero.frequencies[column])
        if self._system.kind == "fold":
            kinds = {_COEFFICIENT: "cusp", _SECOND_ZERO: "bogdanov_takens"}
            return kinds.get(column, "zero_hopf" if other else "unresolved"), (other, 0.0)
        own = float(np.sqrt(zero.at.x[-3]))
        kind = "bautin" if column == _COEFFICIENT else "double_hopf" if other else "zero_hopf"
        return kind, (own, other)


def _has_sign(tested: _Tested) -> np.ndarray:
    return np.abs(tested.values) > _DECIDED * tested.rounding
