"""The way that one start has gone."""

import enum
from collections.abc import Generator
from typing import TypeVar

import numpy as np

from smst_jax.fitting.point import Point, Request, norm
from smst_jax.fitting.space import Space


class Stop(enum.Enum):
    CONVERGED = enum.auto()
    #: As near to a minimum as noise in the residuals, or the optimiser, allows.
    CLOSE = enum.auto()
    PLATEAU = enum.auto()
    STALLED = enum.auto()
    BLOCKED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    NOT_STARTED = enum.auto()


T = TypeVar("T")
#: An optimiser asks for one point after another, so that several can share a batch.
Run = Generator[Request, Point, T]


class Track:
    def __init__(
        self, first: Point, space: Space, tol: float, max_steps: int, *, is_eager: bool
    ) -> None:
        self.space, self.tol, self.max_steps, self.is_eager = space, tol, max_steps, is_eager
        self.first = self.previous = self.current = self.best = first
        self.losses: list[float] = []
        self.path: list[np.ndarray] = []
        #: Why the last step that failed did so, and where.
        self.failure, self.failed_at = first.failure, first.u
        self.stop = Stop.NOT_STARTED
        #: The coordinates along which the loss was found to have a plateau.
        self.is_flat = np.zeros(len(first.u), bool)
        self.typical = space.typical(space.outward(first.u))
        self._scalars = np.array(list(space.scalars.values()), dtype=int)
        self._record(first)

    @property
    def steps(self) -> int:
        return len(self.losses) - 1

    def request(self, u: np.ndarray) -> Request:
        """For the point at `u`, from the last accepted state."""
        return Request(u, self.current.state, self.is_eager)

    def accept(self, point: Point) -> None:
        if (point.u != self.current.u).any():
            self.previous = self.current
        self.current = point
        if self.best.actual_gain(point) >= 0:
            self.best = point
        self._record(point)

    def note_failure(self, point: Point) -> None:
        if point.failure:
            self.failure, self.failed_at = point.failure, point.u

    def magnitudes(self, point: Point, floor: np.ndarray | float = 0.0) -> np.ndarray:
        """The change of each coordinate that would double its parameter, or add `floor` to it."""
        floor = np.where(self.space.is_positive, 0.0, floor)
        return np.where(self.space.is_log, 1.0, np.maximum(np.abs(point.u), floor))

    def at_bounds(self, point: Point) -> np.ndarray:
        """The coordinates that the gradient presses against a bound.

        A parameter that must be positive never reaches its bound, zero. It is there once the step
        that it asks for is `1 / tol` times its value.
        """
        space, lengths = self.space, norm(point.jacobian)
        slopes = point.residuals @ (point.jacobian / np.where(lengths > 0, lengths, 1.0))
        is_spent = lengths * self.magnitudes(point) < min(self.tol, 1e-10) * slopes
        is_low = (point.u <= space.low) | ((space.is_log | space.is_positive) & is_spent)
        return (is_low & (slopes > 0)) | ((point.u >= space.high) & (slopes < 0))

    def _record(self, point: Point) -> None:
        self.losses.append(point.loss)
        self.path.append(self.space.outward(point.u)[self._scalars])
