"""Roots of a few equations, by the one Newton solver, with implicit derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.pytree import select
from smst_jax.numerics.dense import inverse, matvec, value_and_jacobian
from smst_jax.numerics.newton import Linearisation, NewtonResult, newton
from smst_jax.numerics.scales import FLOOR, NOISE, TINY, ULP, or_one

#: The scale of an unknown that is exactly zero, with nothing to drive it. Other unknowns may be
#: measured by less, or the error of one in small units would be hidden.
_SCALE_OF_ZERO = 1e-8
#: A smaller scale counts as zero, so that its square does not underflow.
_UNDERFLOW = TINY**0.5
#: An unknown within this many of its last corrections from zero is zero but for rounding.
_NEAR_ZERO = 1e3
#: Its scale is then this many corrections, if the equations are still nearly linear that far away.
_LINEAR_RANGE = 1e13
#: They must be so with all such unknowns moved at once. Each probe leaves out those that passed,
#: whose squares may drive the others.
_JOINT_PROBES = 3
#: From this many unknowns on, LAPACK inverts faster than a compiled loop.
_MANY = 8


class Conditioning(NamedTuple):
    """What the last Jacobian showed of each unknown."""

    scale: Array
    #: Whether the scale is the unknown's own, and not that of zero.
    has_size: Array
    #: `|u|`, and the Newton step `|J⁻¹ F|`.
    size: Array
    step: Array
    #: What both would be if no terms cancelled: `|J⁻¹| |J| |u|` and `|J⁻¹| |F|`.
    terms: Array
    unmet: Array
    inverse: Array


class DenseRoot(NamedTuple):
    value: Array
    #: The scaled distance to the root; infinite if Newton's method failed.
    error: Array
    #: At least that of zero, so that it does not follow an unknown's rounding noise from one root
    #: to the next. `error * scale` bounds the absolute error.
    scale: Array


def solve_dense(
    function: Callable[[Array], Array],
    guess: Array,
    scale_rule: Callable[[Conditioning, Conditioning], Array],
    tolerance: float,
    held: ArrayLike = (),
) -> NewtonResult:
    """Newton's method for `function(concatenate([u, held])) = 0`, without derivatives.

    `scale_rule(now, previous)` gives the scales in which steps are damped and judged. They decide
    which root a far guess leads to. The diagnostics are the last `Conditioning`.
    """
    size, held = len(guess), jnp.asarray(held, float)

    def linearise(u: Array, previous: Conditioning) -> Linearisation:
        values, jacobian = value_and_jacobian(function, jnp.append(u, held))
        rows = jnp.abs(jacobian[:, :size] * previous.scale).max(axis=1)
        invert = inverse if size < _MANY else jnp.linalg.inv
        solver = invert(jacobian[:, :size] / rows[:, None]) / rows
        now = previous._replace(
            size=jnp.abs(u),
            step=jnp.abs(matvec(solver, values)),
            terms=matvec(jnp.abs(solver), jnp.abs(jacobian * jnp.append(u, held)).sum(axis=1)),
            unmet=matvec(jnp.abs(solver), jnp.abs(values)),
            inverse=solver,
        )
        scale = scale_rule(now, previous)
        has_size = ~(scale < _UNDERFLOW)
        now = now._replace(scale=jnp.where(has_size, scale, _SCALE_OF_ZERO), has_size=has_size)
        return Linearisation(lambda residual: matvec(solver, residual), 1 / now.scale, now)

    ones = or_one(jnp.abs(guess))
    first = Conditioning(ones, jnp.zeros(size, bool), ones, ones, ones, ones, jnp.eye(size))
    return newton(
        lambda u: function(jnp.append(u, held)), linearise, guess, first, tolerance=tolerance
    )


def _own_scales(now: Conditioning, previous: Conditioning) -> Array:
    """An unknown's size. It falls only gradually, so that a root at zero converges too."""
    floor = FLOOR * jnp.maximum(now.terms, previous.scale * previous.has_size)
    return jnp.maximum(jnp.maximum(now.size, now.step), floor)


def find_root(equations: Callable[[Array], Array], guess: Array) -> DenseRoot:
    """`solve_dense` with a bound on its error. The value is differentiable in what `equations`
    closes over."""

    def solve(function: Callable[[Array], Array], start: Array) -> tuple[Array, tuple[Array, ...]]:
        root = solve_dense(function, start, _own_scales, NOISE)
        error, scale = root_error(function, root)
        return root.value, (error + 2 * ULP / FLOOR, jnp.maximum(scale, _SCALE_OF_ZERO))

    value, bounds = jax.lax.custom_root(
        equations, jax.lax.stop_gradient(guess), solve, _solve_tangent, has_aux=True
    )
    return DenseRoot(value, *jax.lax.stop_gradient(bounds))


def with_implicit_derivative(equations: Callable[[Array], Array], root: Array) -> Array:
    """A known root u of `G(u, θ) = 0`, with the derivative `du = -(∂G/∂u)⁻¹ (∂G/∂θ) dθ` in the
    values θ that `equations` closes over. It may have any shape."""
    return jax.lax.custom_root(equations, root, lambda _, root: root, _solve_tangent)


def _solve_tangent(linear: Callable[[Array], Array], side: Array) -> Array:
    if side.ndim == 0:
        return side / linear(jnp.ones(()))
    matrix = jax.jacfwd(linear)(jnp.zeros_like(side)).reshape(side.size, side.size)
    return jnp.linalg.solve(matrix, side.ravel()).reshape(side.shape)


def root_error(function: Callable[[Array], Array], root: NewtonResult) -> tuple[Array, Array]:
    """The scaled error of a result of `solve_dense`, infinite if it failed, and the scales.

    Constants that cancel, as in exp(u) - 1, leave rounding errors that no Jacobian shows. So an
    unknown at zero is measured by the range in which the equations are linear, if that is better.
    """
    u, scale, solver = root.value, root.diagnostics.scale, root.diagnostics.inverse

    def probe(correction: Array, shift: Array) -> tuple[Array, Array]:
        # The first shift is zero, and gives the correction that sizes the others.
        step = solver @ function(u + shift * _LINEAR_RANGE * correction)
        return jnp.where(shift.any(), correction, step), step

    steps = jax.lax.scan(probe, jnp.zeros_like(u), jnp.eye(len(u) + 1, len(u), -1))[1]
    left, reach = jnp.abs(steps[0]), _LINEAR_RANGE * steps[0]
    is_linear = jnp.abs(jnp.diagonal(steps[1:]) - reach) < jnp.abs(reach) / 2
    candidates = is_linear & (jnp.abs(u) <= _NEAR_ZERO * left)

    def without_linear(_: Array, pending: Array) -> Array:
        # Mass action is linear in each unknown alone, however far from a root.
        step = solver @ function(u + pending * reach)
        return pending & ~(jnp.abs(step - reach) < jnp.abs(reach) / 2)

    is_zero = candidates & ~jax.lax.fori_loop(0, _JOINT_PROBES, without_linear, candidates)
    wider = jnp.where(is_zero, jnp.maximum(scale, jnp.abs(reach)), scale)
    error, at_zero = jnp.where(root.converged, root.remainder, jnp.inf), (left / wider).max()
    is_better = (error > 1 / _LINEAR_RANGE) & (at_zero < jnp.minimum(error, 10 / _LINEAR_RANGE))
    return select(is_better, (at_zero, wider), (error, scale))
