"""The mesh's part in Newton's method, for a problem whose times are given.

An orbit's mesh moves instead, and `orbits.moving_mesh` overrides all of this.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.layout import Layout
from smst_jax.core.inputs import Array
from smst_jax.numerics.newton import MAX_STEPS, Linearisation, NewtonResult, newton

if TYPE_CHECKING:
    from smst_jax.collocation.equations import Blocks, Equations
    from smst_jax.collocation.extension import Extra


class FixedMesh:
    max_steps = MAX_STEPS
    #: A variable that one Newton step takes below this fraction of its scale may be going to zero,
    #: as in an invariant plane.
    vanishing = 1e-8
    #: How many boundary conditions come from `extras`, and not from the problem.
    missing_conditions = 0

    def weights(self, layout: Layout) -> np.ndarray:
        """For each of the mesh's own unknowns, its weight in the size of a correction."""
        return np.zeros(0)

    def newton(
        self,
        equations: "Equations",
        origin: Any,
        linearise: Callable[["Equations", Array, Any], Linearisation],
        start: Array,
        diagnostics: Any,
        **settings: Any,
    ) -> tuple[NewtonResult, Array]:
        """The root, and how much each interval has widened. `start` solves the problem `origin`."""
        linearised = functools.partial(linearise, equations)
        root = newton(equations.residual, linearised, start, diagnostics, **settings)
        return root, 0 * equations.widths

    def extras(
        self, equations: "Equations", blocks: "Blocks", scale: Array, is_vanishing: Array
    ) -> list["Extra"]:
        """The mesh's own unknowns, with their equations."""
        return []

    def local_scales(self, blocks: "Blocks", scale: Array) -> Array | None:
        """For each node and variable, the fraction of its scale by which it is measured there."""
        return None

    def relative_errors(self, equations: "Equations", blocks: "Blocks", local_scales: Any) -> Array:
        """For each interval, the error in variables that are measured by `local_scales`."""
        return jnp.zeros(equations.layout.total)

    def moved(
        self, mesh: Array, growths: Array, speeds: Array, boundary_noise: Array
    ) -> tuple[Array, Array, Array | float]:
        """The solution's mesh, the errors due to its times, and the rounding that counts.

        `growths` are the changes of the widths, by the solution's scheme and by the one of higher
        order. `speeds` are the state's scaled changes across the intervals, and `boundary_noise`
        is the effect of rounding the boundary values.
        """
        return mesh, jnp.zeros(0), boundary_noise
