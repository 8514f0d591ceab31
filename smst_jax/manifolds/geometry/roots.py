"""Roots of a few equations, by the one Newton solver, with implicit derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from smst_jax.collocation.attempt import ULP
from smst_jax.collocation.newton import Linearisation, newton
from smst_jax.collocation.scaling import FLOOR
from smst_jax.core.inputs import Array

#: A root at the origin has no size of its own, and is found to this scale times `tol`.
_LEAST_SCALE = 1e-8


class Root(NamedTuple):
    value: Array
    #: The scaled distance to the root; infinite if Newton's method failed.
    error: Array
    scale: Array


def find_root(equations: Callable[[Array], Array], guess: Array) -> Root:
    """Solve `equations(u) = 0`. The value is differentiable in what `equations` closes over."""

    def solve(function: Callable[[Array], Array], start: Array) -> tuple[Array, tuple[Array, ...]]:
        def linearise(u: Array, notes: tuple[Array, Array]) -> Linearisation:
            jacobian, values = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(u)
            rows = jnp.abs(jacobian * notes[0]).max(axis=1)
            solver = jnp.linalg.inv(jacobian / rows[:, None]) / rows
            terms = jnp.abs(solver) @ (jnp.abs(jacobian) @ jnp.abs(u))
            own = jnp.maximum(jnp.abs(u), jnp.abs(solver @ values))
            scale = jnp.maximum(jnp.maximum(own, FLOOR * terms), FLOOR * notes[0] * notes[1])
            scale = jnp.maximum(scale, _LEAST_SCALE)
            return Linearisation(lambda r: solver @ r, 1 / scale, (scale, jnp.ones(())))

        first = jnp.where(start == 0, 1.0, jnp.abs(start)), jnp.zeros(())
        root = newton(function, linearise, start, first, tolerance=1e-14)
        error = jnp.where(root.converged, root.remainder + 2 * ULP / FLOOR, jnp.inf)
        return root.value, (error, root.notes[0])

    def tangent_solve(linear: Callable[[Array], Array], rhs: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(rhs)), rhs)

    value, notes = jax.lax.custom_root(
        equations, jax.lax.stop_gradient(guess), solve, tangent_solve, has_aux=True
    )
    return Root(value, *jax.lax.stop_gradient(notes))
