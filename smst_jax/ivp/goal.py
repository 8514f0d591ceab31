"""Where a run ends: on a section, or after a time."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array, ArrayLike, as_scalar, known
from smst_jax.core.pytree import pytree
from smst_jax.system import Plane, PlaneLabel, Section


@pytree
class Goal:
    """Both kinds of end in one shape, so that they share compiled programs. For a time the plane
    has a zero normal; for a section the duration is 1, which gives only the direction."""

    plane: Plane
    duration: Array

    @classmethod
    def of(cls, until: Section | None, duration: ArrayLike, names: tuple[str, ...]) -> Self:
        if (until is None) == (duration is None):
            raise ValueError(
                f'Say where to stop with one of until=Section("{names[-1]}", value) and '
                f"duration=time{'' if until is None else ', not both'}."
            )
        if until is not None:
            return cls(Plane.of(until, names), as_scalar(1, "duration"))
        time, zero = as_scalar(duration, "duration"), as_scalar(0, "zero")
        if known(time) == 0:
            raise ValueError(
                "duration must not be zero. Give a time; a negative one runs backward."
            )
        return cls(Plane(np.zeros(len(names)), zero, zero), time)  # type: ignore[arg-type]

    @property
    def is_timed(self) -> Array:
        return ~jnp.any(self.plane.normal != 0)

    @property
    def direction(self) -> Array:
        return jnp.where(self.duration < 0, -1.0, 1.0)

    def label(self, names: tuple[str, ...]) -> "GoalLabel":
        return GoalLabel(self.plane.label(names), self.duration)


@pytree
class GoalLabel:
    """A goal that a message prints as `the section I = 0.5` or `the end time t = 2`."""

    section: PlaneLabel
    duration: Array

    def __format__(self, spec: str) -> str:
        if self.section.plane.normal.any():
            return f"the section {self.section}"
        return f"the end time t = {self.duration:.10g}"
