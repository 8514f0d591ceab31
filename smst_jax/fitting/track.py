"""The way that one start has gone, the steps open to it, and when it has arrived."""

import enum
from collections.abc import Generator

import numpy as np

from smst_jax.fitting.objective import Point, Request
from smst_jax.fitting.space import Space
from smst_jax.fitting.steps import bounded_step

#: One step divides eps by at most this, which keeps it positive.
_MAX_SHRINKING = 10.0
#: A derivative this far above its rounding is surely real.
MARGIN = 1e3


class Stop(enum.Enum):
    CONVERGED = enum.auto()
    STALLED = enum.auto()
    BLOCKED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    NOT_STARTED = enum.auto()


#: An optimiser asks for one point after another, so that several can share a batch.
Run = Generator[Request, Point, Stop]


class Track:
    def __init__(self, first: Point, space: Space, tol: float, max_steps: int) -> None:
        self.space, self.tol, self.max_steps = space, tol, max_steps
        self.first = self.current = self.best = first
        self.losses: list[float] = []
        self.path: list[np.ndarray] = []
        #: Why the last step that failed did so.
        self.failure = first.failure
        self.stop = Stop.NOT_STARTED
        self._scalars = np.array(list(space.scalars.values()), dtype=int)
        self.typical = space.typical(space.outward(first.u))
        self._reach = self.typical
        if first.jacobian is not None:
            # A start at zero shows no size, but the change that would explain the residuals does.
            with np.errstate(all="ignore"):
                enough = np.sqrt(2 * first.loss) / np.linalg.norm(first.jacobian, axis=0)
            is_known = (first.u != 0) | ~(enough > 0)
            self._reach = np.where(is_known, self.typical, np.fmin(self.typical, enough))
        self.accept(first)

    @property
    def steps(self) -> int:
        return len(self.losses) - 1

    def accept(self, point: Point) -> None:
        self.current = point
        self.best = point if point.loss <= self.best.loss else self.best
        self.losses.append(point.loss)
        self.path.append(self.space.outward(point.u)[self._scalars])

    def sizes(self, point: Point, floor: np.ndarray | None = None) -> np.ndarray:
        """What a change of each coordinate is measured against."""
        floor = np.where(self.space.is_positive, 0.0, self._reach if floor is None else floor)
        return np.where(self.space.is_log, 1.0, np.maximum(np.abs(point.u), floor))

    def propose(self, point: Point, radius: float = np.inf, margin: float = 1.0) -> np.ndarray:
        """The best place within `radius`, by the linearised residuals."""
        space = self.space
        low = np.maximum(space.low, np.where(space.is_positive, point.u / _MAX_SHRINKING, -np.inf))
        return bounded_step(
            point, self.sizes(point), low, space.high, radius, margin * point.precision
        )

    def is_negligible(self, point: Point, target: np.ndarray) -> bool:
        sizes = self.sizes(point, 1e-6 * self.typical)
        return bool((np.abs(target - point.u) <= self.tol * sizes).all())

    def has_converged(self, point: Point, target: np.ndarray) -> bool:
        """Whether the Gauss-Newton step to `target` would change the parameters or the loss."""
        is_flat = gain(point, target) <= self.tol / 100 * point.loss
        return is_flat or self.is_negligible(point, target)

    def is_near_minimum(self, point: Point) -> bool:
        """A looser test, for where rounding in the residuals may hide further progress."""
        target, loose = self.propose(point, margin=MARGIN), np.sqrt(self.tol)
        is_close = (np.abs(target - point.u) <= loose * self.sizes(point, self.typical)).all()
        return bool(is_close or gain(point, target) <= loose * point.loss)


def gain(point: Point, target: np.ndarray) -> float:
    """By how much the linearised residuals say that the loss falls."""
    change = point.jacobian @ (target - point.u)
    return float(-change @ (point.residuals + change / 2))
