"""Arcs of trajectories in numpy, which searches cut and join without compiling anything."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from smst_jax.collocation.guesses import InitialGuess
from smst_jax.collocation.options import Options
from smst_jax.core.compiling import rounded_up
from smst_jax.core.pytree import stop_gradient
from smst_jax.numerics.crossings import bisect
from smst_jax.numerics.polynomials import interpolation, lobatto_nodes
from smst_jax.numerics.scales import TINY, or_one

NODES = lobatto_nodes(8)
#: A first mesh has a power of 2 of intervals in this range, so that few sizes are compiled.
_FEWEST_INTERVALS, _MOST_INTERVALS = 32, 16_384
#: Fractions of a variable's magnitude: the least unit in which it is measured, and the extent
#: below which a simulation cannot tell motion from its own error.
_LEAST_UNIT, _STATIONARY = 1e-4, 1e-7
#: They locate a crossing to 1e-13 of a step.
_HALVINGS = 40


@dataclasses.dataclass(frozen=True)
class Arc:
    """Increasing times from 0, and the states at `NODES` of each step between them. Its methods'
    `peak` is each variable's largest magnitude in the whole simulation."""

    t: np.ndarray
    values: np.ndarray

    @classmethod
    def sample(cls, function: Callable[[np.ndarray], np.ndarray], t: np.ndarray) -> Self:
        times = t[:-1, None] + np.diff(t)[:, None] * NODES
        return cls(t - t[0], function(times.ravel()).reshape(*times.shape, -1))

    @classmethod
    def constant(cls, z: np.ndarray) -> Self:
        return cls(np.array([0.0, 1.0]), np.broadcast_to(z, (1, len(NODES), len(z))))

    @classmethod
    def of_guess(cls, guess: InitialGuess) -> Self:
        t, values = map(np.asarray, stop_gradient((guess.t, guess.values)))
        if t[-1] < t[0]:
            t, values = t[::-1], values[::-1, ::-1]
        return cls.sample(cls(t, values), t)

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
        """Each variable's extent, with a floor for one that stands still or tends to zero."""
        return or_one(self.extent + _LEAST_UNIT * peak)

    def is_stationary(self, peak: np.ndarray) -> bool:
        return bool((self.extent <= _STATIONARY * peak).all())

    def crossings(self, point: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """The times at which it crosses the plane through `point` in the normal's direction."""
        times, heights = self.times, (self.states - point) @ normal
        before = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))
        low, high = times[before], times[before + 1]
        return bisect(lambda t: (self(t) - point) @ normal, low, high, -1.0, _HALVINGS)

    def __call__(self, t: np.ndarray) -> np.ndarray:
        step = np.clip(np.searchsorted(self.t, t, side="right") - 1, 0, len(self.values) - 1)
        fractions = (t - self.t[step]) / np.maximum(self.t[step + 1] - self.t[step], TINY)
        weights = interpolation(lobatto_nodes(self.values.shape[1]), fractions)
        return np.einsum("pj,pjd->pd", weights, self.values[step])

    def __add__(self, other: "Arc") -> "Arc":
        t = np.concatenate([self.t, self.t[-1] + other.t[1:]])
        return Arc(t, np.concatenate([self.values, other.values]))

    def reversed(self) -> "Arc":
        return Arc(self.t[-1] - self.t[::-1], self.values[::-1, ::-1])

    def between(self, first: float, last: float) -> "Arc":
        inner = self.t[(self.t > first) & (self.t < last)]
        return Arc.sample(self, np.concatenate([[first], inner, [last]]))

    def as_guess(self, options: Options) -> InitialGuess:
        """The arc on a mesh like its steps. A step is about an interval of the default order, at
        which `smooth_intervals` is 16."""
        wanted = min(len(self.values) * options.smooth_intervals / 16, _MOST_INTERVALS)
        intervals = options.intervals or rounded_up(wanted, _FEWEST_INTERVALS, 2)
        positions = np.linspace(0, len(self.values), intervals + 1)
        arc: Any = Arc.sample(self, np.interp(positions, np.arange(len(self.t)), self.t))
        return InitialGuess(arc.t, arc.values, is_result=True)
