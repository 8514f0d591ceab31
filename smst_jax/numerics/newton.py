"""Damped Newton's method, which reuses each factorisation while it converges fast.

A step `u + λΔ`, with `Δ = -J⁻¹ F(u)`, is accepted if `|J⁻¹ F(u + λΔ)| ≤ (1 - λ/4) |Δ|`: the natural
monotonicity test (Deuflhard, *Newton Methods for Nonlinear Problems*, 2004). The residual would not
do: in a fast equation it is rounding noise divided by eps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smst_jax.core.inputs import Array

MAX_STEPS = 50
#: If λ must be smaller than this, the iterates are nearing a singular Jacobian.
_MIN_DAMPING = 1e-6
#: Old factors are kept while each correction shrinks by this ratio.
_FAST_CONTRACTION = 0.12
#: A full step below about `√ULP` would converge to rounding at once. If the next correction is
#: still above this fraction of it, both are rounding noise.
_QUADRATIC_RANGE, _STALLED = 1e-7, 0.25

_RUNNING, _REFACTORISE, _CONVERGED, _FAILED = range(4)


class Linearisation(NamedTuple):
    solve: Callable[[Array], Array]
    #: A correction's size is `max |weights * correction|`.
    weights: Array
    #: Any pytree. It is passed to the next call of `linearise`, and the last one is returned.
    diagnostics: Any


class NewtonResult(NamedTuple):
    value: Array
    converged: Array
    #: An estimate of the scaled distance to the root; the last correction if not converged.
    remainder: Array
    #: Jacobians factorised.
    steps: Array
    diagnostics: Any


class _Iterate(NamedTuple):
    point: Array
    correction: Array
    size: Array
    damping: Array
    accepted: Array
    remainder: Array
    status: Array


def newton(
    residual: Callable[[Array], Array],
    linearise: Callable[[Array, Any], Linearisation],
    guess: Array,
    diagnostics: Any,
    *,
    tolerance: Array | float,
    max_steps: Array | int = MAX_STEPS,
) -> NewtonResult:
    """Solve `residual(u) = 0` for a vector u. It is not differentiable."""

    def unfinished(state: tuple[NewtonResult, Array, Array]) -> Array:
        root, _, status = state
        return (status == _REFACTORISE) & (root.steps < max_steps)

    def step(state: tuple[NewtonResult, Array, Array]) -> tuple[NewtonResult, Array, Array]:
        root, damping, _ = state
        linear = linearise(root.value, root.diagnostics)
        end = _correct(residual, linear, root.value, jnp.minimum(1.0, 4 * damping), tolerance)
        converged = end.status == _CONVERGED
        value = jnp.where(converged, end.point + end.correction, end.point)
        root = NewtonResult(value, converged, end.remainder, root.steps + 1, linear.diagnostics)
        return root, end.damping, end.status

    start = NewtonResult(
        guess, jnp.zeros((), bool), jnp.full((), jnp.inf, float), jnp.zeros((), int), diagnostics
    )
    return jax.lax.while_loop(unfinished, step, (start, jnp.ones(()), jnp.int64(_REFACTORISE)))[0]


def _correct(
    residual: Callable[[Array], Array],
    linear: Linearisation,
    point: Array,
    damping: Array,
    tolerance: Array | float,
) -> _Iterate:
    """All that one factorisation gives: a damped Newton step, then simplified Newton steps."""

    def trial_step(state: _Iterate) -> _Iterate:
        trial = state.point + state.damping * state.correction
        correction = -linear.solve(residual(trial))
        sizes = jnp.abs(linear.weights * correction)
        size = jnp.where(jnp.isnan(sizes), jnp.inf, sizes).max()
        contraction = size / state.size
        is_first, is_full = state.accepted == 0, state.damping == 1

        accept = jnp.isfinite(size) & (contraction <= 1 - state.damping / 4)
        fast = is_first | (is_full & (contraction < _FAST_CONTRACTION))
        # The correction after this one, with a safety factor, estimates the error that is left.
        remainder = jnp.where(fast & ~is_first, 10 * contraction * size, size)
        is_noise = (state.accepted == 1) & is_full & (contraction > _STALLED)
        is_noise &= jnp.maximum(size, state.size) < _QUADRATIC_RANGE
        damping = jnp.where(accept, state.damping, state.damping / 2)

        if_rejected = jnp.where(is_first | (damping < _MIN_DAMPING), _FAILED, _RUNNING)
        if_rejected = jnp.where(state.accepted > 1, _REFACTORISE, if_rejected)
        status = jnp.where(accept, jnp.where(fast, _RUNNING, _REFACTORISE), if_rejected)
        done = is_noise | (jnp.isfinite(size) & (remainder <= tolerance))
        return _Iterate(
            point=jnp.where(accept | done, trial, state.point),
            correction=jnp.where(accept | done, correction, state.correction),
            size=jnp.where(accept, size, state.size),
            damping=damping,
            accepted=state.accepted + accept,
            remainder=jnp.where(accept | done, remainder, state.size),
            status=jnp.where(done, _CONVERGED, status).astype(int),
        )

    unknown, zero = jnp.full((), jnp.inf, float), jnp.zeros((), int)
    start = _Iterate(point, jnp.zeros_like(point), unknown, damping, zero, unknown, zero + _RUNNING)
    return jax.lax.while_loop(lambda state: state.status == _RUNNING, trial_step, start)
