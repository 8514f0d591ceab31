"""Pieces of trajectory in numpy, which searches cut and join without compiling anything."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from smst_jax.collocation import scheme
from smst_jax.collocation.guesses import Sketch
from smst_jax.collocation.options import Options
from smst_jax.core.failure import Reason, literal
from smst_jax.core.pytree import is_staged

NODES = scheme.lobatto_nodes(8)
#: A mesh starts with this many intervals times a power of 2, so that few sizes are compiled.
_FEWEST_INTERVALS = 32
#: Shares of a variable's magnitude: the least extent that it is credited with, and the extent
#: below which a simulation cannot tell motion from its own error.
_STILL, _AT_REST = 1e-4, 1e-7
#: They locate a crossing to 1e-13 of a step.
_HALVINGS = 40


@dataclasses.dataclass(frozen=True)
class Path:
    """Increasing times from 0, and the states at `NODES` of each step between them."""

    t: np.ndarray
    values: np.ndarray

    @classmethod
    def sample(cls, function: Callable[[np.ndarray], np.ndarray], t: np.ndarray) -> Self:
        times = t[:-1, None] + np.diff(t)[:, None] * NODES
        return cls(t - t[0], function(times.ravel()).reshape(*times.shape, -1))

    @classmethod
    def at_rest(cls, z: np.ndarray) -> Self:
        return cls(np.array([0.0, 1.0]), np.broadcast_to(z, (1, len(NODES), len(z))))

    @property
    def states(self) -> np.ndarray:
        """The states at all nodes, in order, each once."""
        inner = self.values[:, :-1].reshape(-1, self.values.shape[-1])
        return np.concatenate([inner, self.values[-1:, -1]])

    @property
    def times(self) -> np.ndarray:
        """The times of `states`."""
        return np.append(self.t[:-1, None] + np.diff(self.t)[:, None] * NODES[:-1], self.t[-1])

    @property
    def peak(self) -> np.ndarray:
        return np.abs(self.values).max(axis=(0, 1))

    @property
    def extent(self) -> np.ndarray:
        return np.ptp(self.values, axis=(0, 1))

    def units(self, peak: np.ndarray) -> np.ndarray:
        """What to measure distances by, in a run whose variables have had these magnitudes: each
        one's extent, with a floor for one that stands still or tends to zero."""
        units = self.extent + _STILL * peak
        return np.where(units > 0, units, 1.0)

    def is_at_rest(self, peak: np.ndarray) -> bool:
        return bool((self.extent <= _AT_REST * peak).all())

    def crossings(self, point: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """The times at which it crosses the plane through `point` in the normal's direction."""
        times, heights = self.times, (self.states - point) @ normal
        before = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))
        low, high = times[before], times[before + 1]
        for _ in range(_HALVINGS if len(before) else 0):
            middle = (low + high) / 2
            is_before = (self(middle) - point) @ normal < 0
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        return high

    def __call__(self, t: np.ndarray) -> np.ndarray:
        step = np.clip(np.searchsorted(self.t, t, side="right") - 1, 0, len(self.values) - 1)
        fractions = (t - self.t[step]) / np.maximum(np.diff(self.t)[step], 1e-300)
        weights = scheme.interpolation(self.values.shape[1], fractions)
        return np.einsum("pj,pjd->pd", weights, self.values[step])

    def __add__(self, other: "Path") -> "Path":
        t = np.concatenate([self.t, self.t[-1] + other.t[1:]])
        return Path(t, np.concatenate([self.values, other.values]))

    def between(self, first: float, last: float) -> "Path":
        inner = self.t[(self.t > first) & (self.t < last)]
        return Path.sample(self, np.concatenate([[first], inner, [last]]))

    def sketch(self, options: Options) -> Sketch:
        """The path on a mesh like its steps. A step is about an interval of the default order."""
        wanted = len(self.values) * options.smooth_intervals / 16
        intervals = _FEWEST_INTERVALS
        while intervals < min(wanted, 16_384):
            intervals *= 2
        positions = np.linspace(0, len(self.values), (options.intervals or intervals) + 1)
        path: Any = Path.sample(self, np.interp(positions, np.arange(len(self.t)), self.t))
        return Sketch(path.t, path.values, is_result=True)


class NotFound(Exception):
    """A search has failed. With `throw=False`, its last path stands in for the orbit."""

    def __init__(self, message: str, path: Path) -> None:
        super().__init__(message)
        self.path = path

    def reason(self, throw: bool) -> Reason:
        """The failure as data, or raised as a `SolveError` if `throw` is true."""
        reason = Reason.of([(True, literal(self))])
        reason.raise_if_known(throw)
        return reason


def require_concrete(solver: str, *inputs: Any) -> None:
    if is_staged(inputs):
        raise ValueError(
            f"Under jit or vmap, {solver} cannot search for its orbit. Solve once outside, and "
            "pass that orbit as the guess."
        )
