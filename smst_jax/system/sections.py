"""Sections, and the checked form in which solvers take them."""

import dataclasses
from typing import Self

import jax
import numpy as np

from smst_jax.core.inputs import Array, ArrayLike, as_scalar, index_of
from smst_jax.core.pytree import pytree, static


@dataclasses.dataclass(frozen=True)
class Section:
    """The plane where the variable `name` has the value `value`.

    `direction` is +1 to count only upward crossings, -1 for downward ones and 0 for both.
    """

    name: str | int
    value: ArrayLike
    direction: int = 0

    def __post_init__(self) -> None:
        if np.ndim(self.direction) or self.direction not in (-1, 0, 1):
            raise ValueError(f"A section's direction is -1, 0 or +1, not {self.direction!r}.")


jax.tree_util.register_dataclass(Section, ["value"], ["name", "direction"])


@pytree
class Plane:
    """A checked section. All its fields are arrays, so another needs no new compilation."""

    normal: Array
    value: Array
    direction: Array

    @classmethod
    def of(cls, section: Section, names: tuple[str, ...]) -> Self:
        if not isinstance(section, Section):
            raise TypeError(
                f'Expected a section such as Section("{names[-1]}", 0.5), not {section!r}.'
            )
        normal = np.eye(len(names))[index_of(section.name, names)]
        value = as_scalar(section.value, "The section's value")
        return cls(normal, value, np.float64(section.direction))  # type: ignore[arg-type]

    def offset(self, z: Array) -> Array:
        return (z * self.normal).sum(axis=-1) - self.value

    def crossed(self, before: Array, after: Array) -> Array:
        """Whether going from one offset to the next is a crossing. Leaving the plane is none."""
        upward, downward = (before < 0) & (after >= 0), (before > 0) & (after <= 0)
        return (upward & (self.direction >= 0)) | (downward & (self.direction <= 0))

    def label(self, names: tuple[str, ...]) -> "PlaneLabel":
        return PlaneLabel(self, names)


@pytree
class PlaneLabel:
    """A plane that a message prints as `I = 0.5 (upward)`."""

    plane: Plane
    names: tuple[str, ...] = static()

    def __format__(self, spec: str) -> str:
        name = self.names[int(np.argmax(self.plane.normal))]
        way = ("", " (upward)", " (downward)")[int(self.plane.direction)]
        return f"{name} = {self.plane.value:.10g}{way}"
