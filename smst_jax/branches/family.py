"""What the continuation loop needs of a kind of solution.

The loop runs in numpy. It sees a solution as a flat vector whose last entry is the parameter, and
leaves all else to a `Family`.
"""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from smst_jax.branches.results import Event
from smst_jax.core.inputs import ArrayLike
from smst_jax.core.parameters import Parameters

#: A tangent whose parameter moves less than this, relative to its size, may have either sign.
_STILL = 1e-7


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
    #: The parameter's size.
    scale: float
    #: The family's own record, from which it starts the next leg.
    notes: Any
    #: Eigenvalues or log multipliers, largest real part first, once they are known.
    growth: np.ndarray | None = None
    #: For each variable, a change that may be no more than its error.
    noise: np.ndarray | float = 0.0

    @property
    def value(self) -> float:
        return float(self.x[-1])

    @functools.cached_property
    def extremes(self) -> np.ndarray:
        """Two rows: each variable's least and greatest value at the nodes."""
        values = np.asarray(getattr(self.solution, "_values", self.solution.z))
        columns = np.ascontiguousarray(values.reshape(-1, values.shape[-1]).T)
        return np.stack([columns.min(axis=1), columns.max(axis=1)])


class Station(NamedTuple):
    """A point at the distance `s` along a leg, in that leg's coordinates."""

    point: Point
    s: float
    x: np.ndarray
    #: By `s`.
    tangent: np.ndarray

    @property
    def heading(self) -> int:
        """The sign of the parameter's change, or 0 where that is noise."""
        return int(np.sign(self.tangent[-1])) * (abs(self.tangent[-1]) > _STILL * self.point.scale)


@dataclasses.dataclass
class Survey:
    """The ranges that a branch has covered so far."""

    #: The length against which steps in the parameter are measured.
    span: float
    extremes: np.ndarray
    values: tuple[float, float]
    noise: np.ndarray | float = 0.0

    def add(self, point: Point) -> None:
        both = np.vstack([self.extremes, point.extremes])
        self.extremes = np.stack([both.min(axis=0), both.max(axis=0)])
        self.values = min(self.values[0], point.value), max(self.values[1], point.value)
        self.noise = np.maximum(self.noise, point.noise)
        self.span = max(self.span, self.values[1] - self.values[0])

    @property
    def ranges(self) -> np.ndarray:
        """For each variable; infinite for one that is constant but for errors."""
        ranges = self.extremes[1] - self.extremes[0]
        is_constant = ranges <= 1e-7 * np.abs(self.extremes).max(axis=0) + 1e-14 * ranges.max()
        return np.where(is_constant | (ranges <= self.noise), np.inf, ranges)


class Ending(NamedTuple):
    kind: str
    reason: str
    event: Event | None = None


class Outset(NamedTuple):
    """Where a leg starts. `frame` is what the family needs to make sense of a vector."""

    frame: Any
    x: np.ndarray
    tangent: np.ndarray
    #: Lengths are `|weights * x|`.
    weights: np.ndarray


class Family(abc.ABC):
    """Solutions of one kind, as the parameter `name` varies."""

    #: Steps, in the lengths of `Outset.weights`.
    first_step, least_step, longest_step = 0.05, 1e-7, np.inf
    #: The parameter's longest step, as a share of `Survey.span`. It is not a round number, which
    #: would land on branch points at round values, where the problem is singular.
    longest_move = 0.0973
    #: Whether tangents are exact, and whether every fold shows in `growth`.
    has_tangents, growth_shows_folds = True, False
    #: Whether `growth` holds logarithms of multipliers.
    is_map = False

    def __init__(self, name: str, tol: float) -> None:
        self.name, self.tol = name, tol

    @abc.abstractmethod
    def correct(self, frame: Any, guess: np.ndarray, row: np.ndarray, steps: int) -> Point:
        """The solution whose difference from `guess` is normal to `row`, from at most `steps`
        Jacobians. With 0 steps, only its tangent and its kernel count."""

    @abc.abstractmethod
    def outset(self, point: Point, survey: Survey) -> Outset:
        """Fresh coordinates for a leg from a point."""

    def polish(self, point: Point, survey: Survey, is_held: bool) -> Point:
        """A converged point made accurate, if that can be done; at the same value if `is_held`."""
        return point

    def rounding(self, point: Point) -> float:
        """The part of a point's error that no mesh removes."""
        return float(point.solution.error)

    def excuse(self, point: Point) -> str:
        """Why a point is not accurate."""
        return point.solution.reason

    def growth(self, point: Point, fineness: float = 1.0) -> np.ndarray | None:
        """The eigenvalues or log multipliers, if such solutions have any."""
        return None

    def neutral_growth(self, growth: np.ndarray) -> float:
        """Real parts below this may have either sign."""
        return 0.0

    def singularity(self, point: Point, reference: Point) -> float | None:
        """Without `growth`: a number that is 1 at `reference` and changes sign at a branch point,
        or NaN if the two points are too far apart to tell."""
        return None

    def vitality(self, point: Point) -> tuple[float, str] | None:
        """A number that turns negative where such solutions end, and that event's kind."""
        return None

    def step_limit(self, outset: Outset) -> float:
        return np.inf

    def ending(self, points: list[Point], survey: Survey, is_stuck: bool) -> Ending | None:
        """Whether the last points show that the branch has come to its own end."""
        return None

    def annotated(self, event: Event, survey: Survey) -> Event:
        """The event with what only the family can tell about it."""
        return event

    def ends_at(self, event: Event) -> Ending | None:
        return None


def with_value(tree: Any, name: str, value: ArrayLike) -> Any:
    """Any pytree, with this value of one parameter wherever it holds the parameters."""

    def is_parameters(node: Any) -> bool:
        return isinstance(node, Parameters)

    def change(node: Any) -> Any:
        return node.with_values((name,), value[None]) if is_parameters(node) else node

    return jax.tree.map(change, tree, is_leaf=is_parameters)


def last_axis(x: np.ndarray) -> np.ndarray:
    """The row that holds the parameter."""
    return 1.0 * (np.arange(len(x)) == len(x) - 1)
