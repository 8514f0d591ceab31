"""The mesh of an orbit, which moves with it during Newton's method.

When a parameter changes, the spikes of an orbit move in time. On a fixed mesh that is a huge
change, and Newton's method fails once it exceeds a spike's width. So the logarithms of the
intervals' widths are unknowns too. Of the many corrections that then solve the linearised
equations, we take the one that minimises

    Σ |correction at a mesh point|² + STIFFNESS Σ (change of a log width)².

The root is still an exact collocation solution, on a mesh that has moved.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.equations import Blocks, Equations
from smst_jax.collocation.extension import Extra, Row
from smst_jax.collocation.fixed_mesh import FixedMesh
from smst_jax.collocation.layout import Layout
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import library_for, select
from smst_jax.numerics.newton import Linearisation, NewtonResult, newton
from smst_jax.numerics.scales import LEAST_SCALE, NOISE, ULP

#: A mesh that is a hundred times as pliant as the orbit takes up nearly all of a shift in time.
STIFFNESS = 0.01
#: The fraction of an orbit's duration to which rounding lets its times be known.
TIME_ROUNDING = 256 * ULP
#: A variable's unit is at least this fraction of the widest relative extent. One that only ripples
#: would otherwise move the mesh as much as the spikes do.
_RIPPLE = 0.02
#: Units count squared, so this leaves a variable a thousandth of the others' weight.
_NEGLECTED = 30.0
#: Below this fraction of its scale, a variable that grows in proportion to itself is in a trough.
_TROUGH = 1e-3
#: It does so if the other terms of its rate are below this fraction.
_PROPORTIONAL = 1e-2


@dataclasses.dataclass
class MovingMesh(FixedMesh):
    """For an orbit of no fixed duration, whose last interval keeps its width."""

    #: The shift in time that rounding can cause, and that so does not count as error.
    time_rounding: Array

    #: An orbit's guess is close or useless, and a shorter homotopy step is the cheaper remedy.
    max_steps = 16
    #: Sooner than on a fixed mesh, before what is left of the variable moves the mesh.
    vanishing = 0.2

    def weights(self, layout: Layout) -> np.ndarray:
        return np.full(layout.total, STIFFNESS**0.5)

    def newton(
        self,
        equations: Equations,
        origin: Any,
        linearise: Callable[[Equations, Array, Any], Linearisation],
        start: Array,
        diagnostics: Any,
        **settings: Any,
    ) -> tuple[NewtonResult, Array]:
        """The first linearisation is that of `origin`, which makes its step a tangent predictor."""
        count = len(start)

        def stretched(x: Array, problem: Any = equations.problem) -> Equations:
            widths = equations.widths * jnp.exp(x[count:])
            return dataclasses.replace(equations, problem=problem, widths=widths)

        def linearised(x: Array, previous: Any) -> Linearisation:
            problem = select(previous.is_initial, origin, equations.problem)
            return linearise(stretched(x, problem), x[:count], previous)

        first = jnp.pad(start, (0, equations.layout.total))
        root = newton(
            lambda x: stretched(x).residual(x[:count]), linearised, first, diagnostics, **settings
        )
        growth = jnp.where(root.converged, equations.widths * jnp.expm1(root.value[count:]), 0.0)
        return root._replace(value=root.value[:count]), growth

    def extras(
        self, equations: Equations, blocks: Blocks, scale: Array, is_vanishing: Array
    ) -> list[Extra]:
        """The change of the log width before each mesh point, with the minimum's condition."""
        units = jnp.where(is_vanishing, _NEGLECTED * scale, orbit_units(blocks.stages[:, 0], scale))
        changes = blocks.stages - blocks.stages[:, :1]
        slopes = (equations.slopes[..., None] * changes).sum(axis=1)
        pull = slopes * scale / self._units(units, blocks.stages) ** 2
        before = STIFFNESS * (equations.widths / jnp.roll(equations.widths, 1))[:, None]
        largest = jnp.abs(jnp.hstack([before, pull])).max(axis=1, keepdims=True, initial=STIFFNESS)
        row: Row = {"left_stretch": before, "left": pull, "stretch": -STIFFNESS}
        row = {name: part / largest for name, part in row.items()}
        return [Extra("stretch", 1.0, row, self._end_rows(len(blocks.free)))]

    def moved(
        self, mesh: Array, growths: Array, speeds: Array, boundary_noise: Array
    ) -> tuple[Array, Array, float]:
        """The reference's mesh moves too, and how far is the error in time."""
        shifts = jnp.pad(jnp.cumsum(growths, axis=1), ((0, 0), (1, 0)))
        mesh += shifts[0]
        delays = jnp.maximum(jnp.abs(shifts[1]) - self.time_rounding, 0.0)
        return mesh, jnp.maximum(delays[:-1], delays[1:]) * (speeds / jnp.diff(mesh)), 0.0

    def _units(self, units: Array, values: Array) -> Array:
        return units

    def _end_rows(self, free_count: int) -> list[Row]:
        return [{"stretch": 1.0}]


@dataclasses.dataclass
class PeriodicMesh(MovingMesh):
    """For a cycle. Its first free number scales the period, and is held while the widths move."""

    #: 1 without a phase condition. The first mesh point then moves like the others.
    missing_conditions: int

    def local_scales(self, blocks: Blocks, scale: Array) -> Array:
        """1, except in a trough, from which a variable grows back in proportion to itself, as a
        population does. When it comes back depends on its relative error there."""
        own = jnp.diagonal(blocks.rates_by_state, axis1=-2, axis2=-1)
        others = jnp.abs(blocks.rates - own * blocks.stages)
        fractions = jnp.clip(jnp.abs(blocks.stages) / (_TROUGH * scale), LEAST_SCALE, 1.0)
        grows = (others < _PROPORTIONAL * jnp.abs(blocks.rates)) & (own > 0) & (fractions < 1)
        has_trough = grows.any(axis=(0, 1)) & (fractions == 1).any(axis=(0, 1))
        return jnp.where(has_trough, fractions, 1.0)

    def relative_errors(self, equations: Equations, blocks: Blocks, local_scales: Any) -> Array:
        """The relative error of interpolating `exp(λt)` in a trough, `(λh / 6)ⁿ / n!`."""
        own = jnp.abs(jnp.diagonal(blocks.rates_by_state, axis1=-2, axis2=-1))
        rates, nodes = jnp.where(local_scales < 1, own, 0.0).max(axis=(1, 2)), own.shape[1]
        return (rates * jnp.diff(equations.mesh) / 6) ** nodes / math.factorial(nodes)

    def _units(self, units: Array, values: Array) -> Array:
        return jnp.maximum(units, drift_units(values))

    def _end_rows(self, free_count: int) -> list[Row]:
        periodic: Row = {"left_stretch": 1.0, "stretch": -1.0}
        return [{"free": np.eye(free_count)[0]}, *[periodic] * self.missing_conditions]


def orbit_units(points: Any, scale: Any) -> Any:
    """Each variable's extent on an orbit, raised for one that only ripples."""
    library = library_for(points)
    extents = library.ptp(points, axis=0) / scale
    return scale * library.maximum(extents, _RIPPLE * extents.max() + NOISE)


def drift_units(values: Array) -> Array:
    """For the guess of a closed orbit: units in which a variable that drifts and does not come back
    hardly counts, and 0 for the others. The orbit may lie far off in such a variable."""
    gap = jnp.abs(values[-1, -1] - values[0, 0])
    return jnp.where(2 * gap > jnp.ptp(values, axis=(0, 1)), _NEGLECTED * gap, 0.0)
