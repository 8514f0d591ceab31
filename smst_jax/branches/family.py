"""What the continuation loop needs of a family of solutions.

The loop runs in numpy. It sees a solution as a flat vector whose last entry is the parameter, and
leaves all else to a `SolutionFamily`.
"""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from smst_jax.bifurcations.event import Event
from smst_jax.collocation.trajectory import Trajectory, curve_of
from smst_jax.core.inputs import ArrayLike
from smst_jax.core.parameters import Parameters
from smst_jax.numerics.scales import NOISE
from smst_jax.system import Model

#: On a canard the tangent's parameter is noise, up to this fraction of the parameter's size.
_RATE_NOISE = 1e-7
#: A variable whose range is below this fraction of its size moves only by the points' errors.
_CONSTANT = 1e-7
#: The first step's fraction of the way to the target, from zero and from a start near it.
_FIRST_MOVE, _LEAST_MOVE = 1e-4, 1e-7
#: A coordinate's unit is this many of its recent steps, each of which fades by the second number.
RECENT_STEPS, FADING = 20.0, 0.8


class Spectrum(NamedTuple):
    """Eigenvalues or log multipliers. Both members of a pair have the positive imaginary part."""

    values: np.ndarray
    errors: np.ndarray
    #: The part of the errors that differs even between very close solutions.
    rounding: np.ndarray
    #: For multipliers, the factor on the number of steps with which they were integrated.
    fineness: float = 1.0


@dataclasses.dataclass(eq=False)
class Point:
    """What a corrector found."""

    solution: Any
    #: In the coordinates of the guess.
    x: np.ndarray
    tangent: np.ndarray
    #: Near a branch point, the direction of the other branch.
    kernel: np.ndarray
    #: Whether it is near the branch at all, and whether within `tol` of it.
    converged: bool
    accurate: bool
    newton_steps: int
    #: The parameter's size, and its absolute error.
    scale: float
    value_error: float
    #: The family's own record, from which it starts the next step.
    details: Any
    #: The absolute errors of `x` at its arclength, if the family knows them.
    errors: np.ndarray | None = None
    #: The parameter's error at its arclength, if the family has a bound of its own for that.
    bordered_error: float = np.inf
    #: For a trajectory, the change of each variable that may be no more than its error.
    noise: np.ndarray | float = 0.0
    #: Kept once they are known: the spectrum, and a step along `tangent` with the slopes over it.
    spectrum: Spectrum | None = dataclasses.field(default=None, init=False)
    slopes: tuple[float, np.ndarray] | None = dataclasses.field(default=None, init=False)

    @property
    def value(self) -> float:
        return float(self.x[-1])

    @functools.cached_property
    def extremes(self) -> np.ndarray:
        """Two rows: each variable's least and greatest value at the nodes."""
        is_curve = isinstance(self.solution, Trajectory)
        values = np.asarray(curve_of(self.solution).values if is_curve else self.solution.z)
        columns = np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T)
        return np.stack([columns.min(axis=1), columns.max(axis=1)])


class StepPoint(NamedTuple):
    """A point at the arclength `s` along a step, in that step's coordinates."""

    point: Point
    s: float
    x: np.ndarray
    #: The derivative of `x` by `s`, and the error of its parameter.
    tangent: np.ndarray
    rate_error: float
    #: The arclength of the point's own tangent.
    tangent_norm: float = 1.0

    @property
    def rate(self) -> float:
        """The parameter's derivative by `s`."""
        return float(self.point.tangent[-1]) / self.tangent_norm

    @property
    def direction(self) -> int:
        """The sign of `rate`, or 0 where that is noise."""
        return int(np.sign(self.rate)) * (abs(self.rate) > self.rate_error)


@dataclasses.dataclass
class Ranges:
    """What a branch has covered so far. Steps are measured against it, so that a far target does
    not make them longer."""

    #: The parameter's distance from the start to the target.
    distance: float
    #: Two rows: each variable's least and greatest value.
    extremes: np.ndarray
    #: The parameter's first, least, greatest and latest value, and its recent steps' size.
    first: float
    low: float
    high: float
    last: float
    motion: float = np.inf
    #: For each variable, a change that may be no more than its error.
    noise: np.ndarray | float = 0.0

    @classmethod
    def of(cls, point: Point, distance: float) -> Self:
        ranges = cls(distance, point.extremes, *[point.value] * 4)
        ranges.motion, ranges.noise = ranges.max_move, point.noise
        return ranges

    def add(self, point: Point) -> None:
        both = np.vstack([self.extremes, point.extremes])
        self.extremes = np.stack([both.min(axis=0), both.max(axis=0)])
        self.low, self.high = min(self.low, point.value), max(self.high, point.value)
        self.motion = max(abs(point.value - self.last), FADING * self.motion)
        self.last, self.noise = point.value, np.maximum(self.noise, point.noise)
        if point.errors is not None:
            self.noise = np.maximum(self.noise, point.errors[: both.shape[1]] / NOISE**0.5)

    @property
    def span(self) -> float:
        """The parameter's range, as far as it can be foreseen."""
        return max(self.distance, self.high - self.low)

    @property
    def max_move(self) -> float:
        """The parameter's longest step: it may double the range so far."""
        first = max(
            abs(self.first) / 2, (_LEAST_MOVE if self.first else _FIRST_MOVE) * self.distance
        )
        return min(self.span, max(self.high - self.low, first))

    @property
    def unit(self) -> float:
        """The change of the parameter that counts as an arclength of 1."""
        return min(self.span, RECENT_STEPS * self.motion + 100 * NOISE * self.max_move)

    @property
    def variables(self) -> np.ndarray:
        """Each variable's range; infinite for one that is constant but for errors."""
        ranges = self.extremes[1] - self.extremes[0]
        is_constant = ranges <= _CONSTANT * np.abs(self.extremes).max(axis=0)
        is_constant |= ranges <= np.maximum(self.noise, NOISE * ranges.max())
        return np.where(is_constant, np.inf, ranges)


class Stops(NamedTuple):
    """Where a branch ends, and the values of its parameter that are marked on the way."""

    until: float | None
    within: dict[str, tuple[float, float]]
    at: np.ndarray


class Neighbour(NamedTuple):
    """What is known of the solutions just before a branch's first point."""

    value: float
    unstable: int


class Ending(NamedTuple):
    kind: str
    reason: str
    #: The parameter at the end, if that lies beyond the last point, and any event there.
    value: float | None = None
    event: Event | None = None
    #: The unstable dimension that theory gives the solutions next to the end.
    unstable: int | None = None
    #: The bifurcation at the end, if it is none of the branch's events.
    end: Event | None = None


class Predictor(NamedTuple):
    """Where a step starts. `chart` is what the family needs to make sense of a vector."""

    chart: Any
    x: np.ndarray
    tangent: np.ndarray
    #: Arclengths are `|weights * x|`.
    weights: np.ndarray


class SolutionFamily(abc.ABC):
    """Solutions of one kind, as the parameter `name` varies."""

    #: Steps, in arclength.
    first_step, least_step = 0.05, 1e-7
    #: The parameter's longest step, as a fraction of `Ranges.span`. It is not a round number, which
    #: would land on branch points at round values, where the problem is singular.
    longest_move = 0.0973
    #: A step's correction should be this fraction of its length.
    wanted_correction = 0.2
    #: Between neighbours, an extreme moves by at most this fraction of its variable's range. It is
    #: below a tenth because these extremes are those of the nodes.
    widest_gap = 0.095
    #: Whether there are tangents, and whether corrections are normal to their row, as locating an
    #: event needs.
    has_tangents = has_arclength_condition = True
    is_cycle = False
    #: Whether there is a spectrum, and whether every fold shows in it.
    has_spectrum = spectrum_shows_folds = False
    #: If the spectrum is other test functions, in a fixed order: the event of each.
    spectrum_kinds: tuple[str, ...] = ()
    #: The event at which `test_function` changes its sign.
    test_kind = ""

    def __init__(self, name: str, tol: float) -> None:
        self.name, self.tol = name, tol

    @abc.abstractmethod
    def correct(self, chart: Any, guess: np.ndarray, row: np.ndarray, steps: int) -> Point:
        """The solution whose difference from `guess` is normal to `row`, from at most `steps`
        Jacobians. With 0 steps, only its tangent and its kernel count."""

    @abc.abstractmethod
    def predictor(self, point: Point, ranges: Ranges) -> Predictor:
        """Fresh coordinates for a step from a point."""

    def refine(self, point: Point, ranges: Ranges, is_held: bool) -> Point:
        """A converged point made accurate, if that can be done; at the same value if `is_held`."""
        return point

    def rounding(self, point: Point) -> float:
        """The part of a point's error that no mesh removes."""
        return float(point.solution.error)

    def rate_error(self, point: Point, rate: float) -> float:
        """The error of the parameter's derivative by arclength."""
        return _RATE_NOISE * point.scale

    def why_inaccurate(self, point: Point) -> str:
        return point.solution.reason

    def spectrum(self, point: Point) -> Spectrum:
        """This and the next two are called only if the family `has_spectrum`."""
        raise NotImplementedError

    def displaced_spectrum(self, point: Point, step: float) -> np.ndarray:
        """The spectrum's values at `x + step * tangent`, which is not corrected."""
        raise NotImplementedError

    def probes(self, chart: Any, x: np.ndarray) -> tuple[Model, tuple[str, ...], np.ndarray]:
        """A model, the parameters that vary, and the mean state of the solution `x` followed by
        those parameters."""
        raise NotImplementedError

    def test_function(self, a: Point, b: Point) -> tuple[float, float]:
        """Its values at two points, up to a common factor; NaN if they are too far apart."""
        return 1.0, 1.0

    def step_limit(self, predictor: Predictor) -> float:
        return np.inf

    def ending(self, points: list[Point], ranges: Ranges, is_stuck: bool) -> Ending | None:
        """Whether the last points show that the branch has come to its own end."""
        return None

    def end(self, ending: Ending, points: list[Point]) -> Event | None:
        """The bifurcation at the end that the branch has taken."""
        return ending.end

    def codim2(self, steps: list[Any], ending: Ending) -> list[tuple[int, StepPoint, Event]]:
        """The points of codimension two in the steps of a `Record`, each with its step's number."""
        return []

    def is_period_halving(self, point: Point, ranges: Ranges) -> bool:
        return False

    def annotated(self, event: Event) -> Event:
        """The event with what only the family can tell about it."""
        return event


def with_value(tree: Any, name: str, value: ArrayLike) -> Any:
    """Any pytree, with this value of one parameter wherever it holds the parameters."""

    def is_parameters(node: Any) -> bool:
        return isinstance(node, Parameters)

    def change(node: Any) -> Any:
        return node.with_values((name,), value[None]) if is_parameters(node) else node

    return jax.tree.map(change, tree, is_leaf=is_parameters)


def snapped(point: Point, name: str, value: float) -> Point:
    """The point with its parameter, which is right but for rounding, set exactly."""
    solution = with_value(point.solution, name, np.asarray(value))
    return dataclasses.replace(point, solution=solution, x=np.append(point.x[:-1], value))


def last_axis(x: np.ndarray) -> np.ndarray:
    """The row that holds the parameter."""
    return 1.0 * (np.arange(len(x)) == len(x) - 1)
