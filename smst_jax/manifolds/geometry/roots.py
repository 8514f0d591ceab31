"""Roots of a few equations, by the one Newton solver, with implicit derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from smst_jax.collocation.attempt import ULP
from smst_jax.collocation.newton import Linearisation, newton
from smst_jax.collocation.scaling import FLOOR
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import select

#: The scale of an unknown that is exactly zero, with nothing to drive it. Other unknowns may be
#: measured by less, or the error of one in small units would be hidden.
_SCALE_OF_ZERO = 1e-8
#: A smaller scale counts as zero, so that its square does not underflow.
_TINY = 1e-150
#: An unknown within this many of its last corrections from zero is zero but for rounding.
_VANISHED = 1e3
#: Its scale is then this many corrections, if the equations are still nearly linear that far away.
_LINEAR_RANGE = 1e13


class Root(NamedTuple):
    value: Array
    #: The scaled distance to the root; infinite if Newton's method failed.
    error: Array
    #: At least that of zero, so that it does not follow an unknown's rounding noise from one root
    #: to the next. `error * scale` bounds the absolute error.
    scale: Array


def find_root(equations: Callable[[Array], Array], guess: Array) -> Root:
    """Solve `equations(u) = 0`. The value is differentiable in what `equations` closes over."""

    def solve(function: Callable[[Array], Array], start: Array) -> tuple[Array, tuple[Array, ...]]:
        def linearise(u: Array, notes: tuple[Array, ...]) -> Linearisation:
            jacobian, values = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(u)
            rows = jnp.abs(jacobian * notes[0]).max(axis=1)
            solver = jnp.linalg.inv(jacobian / rows[:, None]) / rows
            terms = jnp.abs(solver) @ (jnp.abs(jacobian) @ jnp.abs(u))
            own = jnp.maximum(jnp.abs(u), jnp.abs(solver @ values))
            scale = jnp.maximum(jnp.maximum(own, FLOOR * terms), FLOOR * notes[0] * notes[1])
            has_size = ~(scale < _TINY)
            scale = jnp.where(has_size, scale, _SCALE_OF_ZERO)
            return Linearisation(lambda r: solver @ r, 1 / scale, (scale, has_size, solver))

        guessed = jnp.where(start == 0, 1.0, jnp.abs(start))
        first = guessed, jnp.zeros(len(start), bool), jnp.zeros((len(start), len(start)))
        root = newton(function, linearise, start, first, tolerance=1e-14)
        scale, _, solver = root.notes
        error = jnp.where(root.converged, root.remainder, jnp.inf)
        at_zero, wider = _error_at_zero(function, root.value, solver, scale)
        is_better = (error > 1 / _LINEAR_RANGE) & (at_zero < jnp.minimum(error, 10 / _LINEAR_RANGE))
        error, scale = select(is_better, (at_zero, wider), (error, scale))
        return root.value, (error + 2 * ULP / FLOOR, jnp.maximum(scale, _SCALE_OF_ZERO))

    def tangent_solve(linear: Callable[[Array], Array], rhs: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(rhs)), rhs)

    value, notes = jax.lax.custom_root(
        equations, jax.lax.stop_gradient(guess), solve, tangent_solve, has_aux=True
    )
    return Root(value, *jax.lax.stop_gradient(notes))


def _error_at_zero(
    function: Callable[[Array], Array], u: Array, solver: Array, scale: Array
) -> tuple[Array, Array]:
    """The error and the scales, with unknowns at zero measured by their range of linearity.

    Constants that cancel, as in exp(u) - 1, leave rounding errors that no Jacobian shows.
    """

    def probe(correction: Array, shift: Array) -> tuple[Array, Array]:
        # The first shift is zero, and gives the correction that sizes the others.
        step = solver @ function(u + shift * _LINEAR_RANGE * correction)
        return jnp.where(shift.any(), correction, step), step

    shifts = jnp.eye(len(u) + 1, len(u), -1)
    steps = jax.lax.scan(probe, jnp.zeros_like(u), shifts)[1]
    left, reach = jnp.abs(steps[0]), _LINEAR_RANGE * steps[0]
    is_linear = jnp.abs(jnp.diagonal(steps[1:]) - reach) < jnp.abs(reach) / 2
    is_zero = is_linear & (jnp.abs(u) <= _VANISHED * left)
    wider = jnp.where(is_zero, jnp.maximum(scale, jnp.abs(reach)), scale)
    return (left / wider).max(), wider
