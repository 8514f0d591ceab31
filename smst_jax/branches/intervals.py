"""The test functions across an interval of a step, each as the cubic with its values and slopes.

With `x` from 0 to 1, a test function is `(1 - x) p + x q + x (1 - x) ((1 - x) u + x v)`. Its
*bends* u and v are what the slopes at the two ends add to the chord.

The logarithm of a real multiplier that passes through zero is far from any cubic. Where the
multiplier itself is nearly linear, its modulus less 1 takes that place. Another then has a pole, by
Liouville's formula, and is treated so through its reciprocal.

Eigenvalues come in no order, so each at one end is matched with the one at the other that its slope
leads to. Two that cross the axis in opposite directions then show, although the count is the same.
"""

from typing import NamedTuple, Self

import numpy as np

from smst_jax.branches.family import Point, SolutionFamily, Spectrum, StepPoint
from smst_jax.numerics.scales import TINY

#: The columns after the spectrum's: the parameter's rate, and the family's own test function.
RATE, OWN = -2, -1
#: The step of a finite difference, as a fraction of its interval. It lengthens between these bounds
#: until rounding moves the cubic by only a hundredth of its distance from zero.
_DIFFERENCE_STEPS, _ROUNDING_MARGIN = (1e-6, 1 / 16), 100.0
#: A longer step gets a central difference: the tangent leaves the branch, and off it a weak test
#: function can be far larger.
_ONE_SIDED = 1e-5
#: A test function may differ from its cubic by the cubic term, and by this much of the quadratic.
_CUBIC_ERROR = 0.25
#: A multiplier whose bends are below this fraction of its change is nearly linear.
_NEARLY_LINEAR = 0.3


class Interval(NamedTuple):
    """Arrays have a row for each end, and a column for each test function in the order of `a`."""

    a: StepPoint
    b: StepPoint
    #: The real parts are the test functions.
    values: np.ndarray
    errors: np.ndarray
    #: The cubics' p and q, and their u and v.
    ends: np.ndarray
    bends: np.ndarray
    #: Whether each is a real multiplier that is nearly linear.
    is_linear: np.ndarray
    #: Each column's place in the order of `b`.
    order: np.ndarray
    #: What only its subdivision could show to lie in it: "branch_point" or "fold_and_doubling".
    holds: str = ""

    @classmethod
    def of(cls, family: SolutionFamily, a: StepPoint, b: StepPoint) -> Self:
        width, rates = b.s - a.s, np.array([a.rate, b.rate])
        # The rate's bend is that of the parabola whose integral is the parameter's change.
        bend = 6 * ((b.point.value - a.point.value) / width - rates.mean())
        noise = 6 * (a.point.value_error + b.point.value_error) / width + 6 * b.rate_error
        values = np.column_stack([rates, family.test_function(a.point, b.point)]) + 0j
        errors = np.array([[a.rate_error, 0.0], [b.rate_error, 0.0]])
        bends, order = np.array([[_zero_if_noise(bend, noise), 0.0]] * 2), np.zeros(0, int)
        if family.has_spectrum:
            *own, order = _matched(family, a, b)
            values, errors, bends = map(np.hstack, zip(own, (values, errors, bends), strict=True))
        ends, is_linear = values.real.copy(), np.zeros(len(order) + 2, bool)
        if family.is_cycle and family.has_spectrum:
            logs, given = values[:, :RATE], bends[:, :RATE].copy()
            for sign in (-1, 1):
                *better, is_better, is_linear[:RATE] = _of_multipliers(sign * logs, sign * given)
                for old, new in zip((ends, bends), better, strict=True):
                    old[:, :RATE] = np.where(is_better, sign * new, old[:, :RATE])
        order = np.append(order, len(order) + np.arange(2))
        return cls(a, b, values, errors, ends, bends, is_linear, order)

    @property
    def width(self) -> float:
        return self.b.s - self.a.s

    @property
    def has_sign(self) -> np.ndarray:
        """Whether each value is beyond its error, so that it has a sign."""
        return np.abs(self.values.real) > self.errors

    @property
    def nonlinearity(self) -> np.ndarray:
        """The larger bend over the change. Below 1, the cubic is monotone."""
        change = np.abs(self.ends[1] - self.ends[0])
        return np.abs(self.bends).max(axis=0) / np.maximum(change, np.sqrt(TINY))

    @property
    def may_vanish(self) -> np.ndarray:
        """Whether each could reach zero inside, although it has one sign at the ends.

        The chord less `B x (1 - x)` stays positive if `B < (√p + √q)²`.
        """
        toward_zero = -np.sign(self.ends.sum(axis=0)) * self.bends
        bound = toward_zero.max(axis=0, initial=0.0) + np.abs(self.bends[0] - self.bends[1])
        bound += _CUBIC_ERROR * np.abs(self.bends).max(axis=0)
        room = np.sqrt(np.abs(self.ends)).sum(axis=0) ** 2
        return (bound > room) & self.has_sign.any(axis=0)

    def cubic(self, column: int, x: np.ndarray | float) -> np.ndarray:
        (p, q), (u, v) = self.ends[:, column], self.bends[:, column]
        return np.asarray((1 - x) * p + x * q + x * (1 - x) * ((1 - x) * u + x * v))

    def zero(self, column: int) -> float:
        """The fraction at which a cubic that changes its sign vanishes."""
        from scipy.optimize import brentq

        return brentq(lambda x: self.cubic(column, x), 0.0, 1.0, xtol=TINY, disp=False)


def _of_multipliers(logs: np.ndarray, bends: np.ndarray) -> tuple[np.ndarray, ...]:
    """From the logarithms' values and bends: those of the moduli less 1, where these are the better
    cubics, and where the multipliers are nearly linear."""
    ways, largest = np.array([[1.0], [-1.0]]), logs.real.max(axis=0)
    change = logs[1].real - logs[0].real
    signs = np.where(logs.imag == logs.imag[0], 1.0, -1.0)
    own = signs * np.exp(logs.real - largest)
    chord = own[1] - own[0]
    own_bends = ways * (own * (change + ways * bends) - chord)
    size = np.abs(own_bends).max(axis=0)
    is_linear = (logs.imag % np.pi == 0).all(axis=0) & (size < _NEARLY_LINEAR * np.abs(chord))
    is_better = is_linear & (signs[1] > 0)
    is_better &= size * np.abs(change) < np.abs(bends).max(axis=0) * np.abs(chord)
    # Outside the unit circle they are divided by the larger modulus, which may overflow.
    ends = np.where(logs.real > 0, -np.expm1(-np.abs(logs.real)) * own, 0.0)
    ends += np.expm1(np.minimum(logs.real, 0.0)) * np.exp(-np.maximum(largest, 0.0))
    own_bends *= np.exp(np.minimum(largest, 0.0))
    return ends, own_bends, is_better, is_linear


def spectrum_of(family: SolutionFamily, point: Point) -> Spectrum:
    if point.spectrum is None:
        point.spectrum = family.spectrum(point)
    return point.spectrum


def _matched(family: SolutionFamily, a: StepPoint, b: StepPoint) -> tuple[np.ndarray, ...]:
    """The spectrum's columns of an `Interval`: values, errors, bends and order."""
    first, last = (spectrum_of(family, at.point) for at in (a, b))
    start, start_noise = _slopes(family, a, b.s - a.s)
    end, end_noise = _slopes(family, b, a.s - b.s)
    changes = last.values - first.values[:, None]
    bends = np.stack([start[:, None] - changes, changes + end])
    # By logarithms, a small eigenvalue is matched as well as a large one.
    order = _assignment(family, np.log(np.abs(bends).sum(axis=0) + first.errors[:, None] + TINY))
    noise = np.stack([start_noise, end_noise[order]]) + first.rounding + last.rounding[order]
    return (
        np.stack([first.values, last.values[order]]),
        np.stack([first.errors, last.errors[order]]),
        _zero_if_noise(bends[:, np.arange(len(order)), order].real, noise),
        order,
    )


def _slopes(family: SolutionFamily, at: StepPoint, distance: float) -> tuple[np.ndarray, ...]:
    """The spectrum's changes over a signed arclength at its slopes here, and their rounding."""
    point, distance = at.point, distance / at.tangent_norm
    values, errors, rounding, _ = spectrum_of(family, point)
    is_known, (least, most) = np.isfinite(rounding), _DIFFERENCE_STEPS
    sizes = np.maximum(np.abs(values.real), errors) + TINY
    needed = min(_ROUNDING_MARGIN * (rounding / sizes)[is_known].max(initial=0.0), most)
    if point.slopes is None or not needed / 4 <= abs(point.slopes[0] / distance) <= 2 * most:
        step = distance * np.clip(2 * needed, least, most)
        change = _change(family, point, values, step)
        if needed > _ONE_SIDED:
            change = (change - _change(family, point, values, -step)) / 2
        point.slopes = step, is_known * change / step
    step, slopes = point.slopes
    return distance * slopes, rounding * abs(distance / step)


def _change(family: SolutionFamily, point: Point, values: np.ndarray, step: float) -> np.ndarray:
    moved = family.displaced_spectrum(point, step)
    moved = np.where(np.isfinite(moved), moved, values)
    return moved[_assignment(family, np.abs(moved - values[:, None]))] - values


def _assignment(family: SolutionFamily, costs: np.ndarray) -> np.ndarray:
    from scipy.optimize import linear_sum_assignment

    return np.arange(len(costs)) if family.spectrum_kinds else linear_sum_assignment(costs)[1]


def _zero_if_noise(value: np.ndarray | float, noise: np.ndarray | float) -> np.ndarray:
    """The value, or 0 where noise could explain it."""
    return np.where(np.abs(value) > noise, value, 0.0)
