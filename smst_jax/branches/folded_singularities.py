"""Families of folded singularities.

With the trace T and the determinant D of the desingularised flow, a saddle becomes a node where D
vanishes, and a node a focus where `T² - 4D` does. These two take the place of a spectrum.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.bifurcations.equilibria import DefiningSystem
from smst_jax.branches.equilibria import WORST_CASE, Equilibria, fixed_random
from smst_jax.branches.family import Point, Spectrum
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree
from smst_jax.core.sharing import shared_jit
from smst_jax.critical.fields import Parts, folded_equations, trace_and_determinant
from smst_jax.critical.points import FoldedSingularity, as_singularity
from smst_jax.numerics.defining_systems import Bordering
from smst_jax.numerics.roots import DenseRoot
from smst_jax.numerics.scales import NOISE
from smst_jax.system import Model

#: The points, each off by its errors, at which the test functions show theirs.
_TRIALS = 3


@pytree
class FoldedSystem(DefiningSystem):
    """A vector holds the state and the parameter. The `gauge` is a `Bordering`, as two rows."""

    @classmethod
    def of(cls, point: FoldedSingularity, name: str) -> "FoldedSystem":
        assert point.problem is not None
        model = point.problem.model
        return cls(model, np.asarray(_bordering(model, point.z)), "folded_singularity", (name,))

    def __call__(self, x: Array) -> Array:
        return folded_equations(self.model_at(x), Bordering(*self.gauge), x[:-1])

    def result(
        self, root: DenseRoot, least: Array, tol: Array, throw: Any = False, ends: bool = False
    ) -> FoldedSingularity:
        x = root.value
        error = root.error * (root.scale / jnp.maximum(jnp.abs(x), least)).max()
        own = DenseRoot(x[:-1], error, root.scale[:-1])
        return as_singularity(self.model_at(x), x[:-1], own, tol, throw)


@shared_jit
def _bordering(model: Model, z: Array) -> Array:
    return jnp.stack(Bordering.of(Parts.of(model, z).matrix))


@shared_jit
def _invariants(system: FoldedSystem, rows: Array) -> Array:
    return jax.vmap(lambda x: trace_and_determinant(system.model_at(x), x[:-1]))(rows)


def _test_functions(system: FoldedSystem, x: np.ndarray, errors: Any) -> tuple[np.ndarray, ...]:
    """Their values and errors."""
    shifts = np.vstack([0 * x, errors * fixed_random(_TRIALS, len(x))])
    total, product = np.asarray(_invariants(system, x + shifts)).T
    values = np.column_stack([product, total**2 - 4 * product])
    rounding = NOISE * (total[0] ** 2 + 4 * abs(product[0]))
    return values[0] + 0j, WORST_CASE * np.abs(values - values[0]).max(axis=0) + rounding


class FoldedSingularities(Equilibria):
    spectrum_kinds = ("folded_saddle_node", "degenerate_folded_node")

    def __init__(self, system: FoldedSystem, tol: float) -> None:
        super().__init__(system, tol)
        self.has_spectrum = self.spectrum_shows_folds = True

    def regauged(self, point: Point) -> tuple[DefiningSystem, np.ndarray, np.ndarray]:
        gauge = FoldedSystem.of(point.solution, self.name).gauge
        return dataclasses.replace(point.details.system, gauge=gauge), point.x, point.tangent

    def spectrum(self, point: Point) -> Spectrum:
        values, errors = _test_functions(point.details.system, point.x, point.errors)
        return Spectrum(values, errors, errors / 4)

    def displaced_spectrum(self, point: Point, step: float) -> np.ndarray:
        return _test_functions(point.details.system, point.x + step * point.tangent, 0.0)[0]

    def codim2(self, steps: list[Any], ending: Any) -> list[Any]:
        return []
