"""The one Newton solver: damped, and reusing each factorisation while it converges fast.

Progress is judged by the scaled size of the next correction, never by the residual: in a fast
equation the residual is rounding noise divided by eps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from smst_jax.core.inputs import Array

MAX_STEPS = 50
_MIN_DAMPING = 1e-6
#: Old factors are kept while each correction shrinks by this ratio.
_FAST_CONTRACTION = 0.12
#: A full Newton step this small that brings no progress is rounding noise.
_NOISE = 1e-7

_GOING, _REFACTORISE, _CONVERGED, _STUCK = range(4)


class Linearisation(NamedTuple):
    solve: Callable[[Array], Array]
    #: A correction's size is `max |weights * correction|`.
    weights: Array
    #: Any pytree. The last is handed to the next linearisation, and returned.
    notes: Any


class Root(NamedTuple):
    value: Array
    converged: Array
    #: An estimate of the scaled distance to the root; the last correction if not converged.
    remainder: Array
    #: Jacobians factorised.
    steps: Array
    notes: Any


class _Search(NamedTuple):
    point: Array
    correction: Array
    size: Array
    damping: Array
    accepted: Array
    remainder: Array
    verdict: Array


def newton(
    residual: Callable[[Array], Array],
    linearise: Callable[[Array, Any], Linearisation],
    guess: Array,
    notes: Any,
    *,
    tolerance: Array | float,
    max_steps: Array | int = MAX_STEPS,
) -> Root:
    """Solve `residual(u) = 0` for a vector u. It is not differentiable: see `derivative`."""

    def unfinished(state: tuple[Root, Array, Array]) -> Array:
        root, _, verdict = state
        return (verdict == _REFACTORISE) & (root.steps < max_steps)

    def step(state: tuple[Root, Array, Array]) -> tuple[Root, Array, Array]:
        root, damping, _ = state
        linear = linearise(root.value, root.notes)
        end = _correct(residual, linear, root.value, jnp.minimum(1.0, 4 * damping), tolerance)
        converged = end.verdict == _CONVERGED
        value = jnp.where(converged, end.point + end.correction, end.point)
        root = Root(value, converged, end.remainder, root.steps + 1, linear.notes)
        return root, end.damping, end.verdict

    start = Root(
        guess, jnp.zeros((), bool), jnp.full((), jnp.inf, float), jnp.zeros((), int), notes
    )
    return jax.lax.while_loop(unfinished, step, (start, jnp.ones(()), jnp.int64(_REFACTORISE)))[0]


def _correct(
    residual: Callable[[Array], Array],
    linear: Linearisation,
    point: Array,
    damping: Array,
    tolerance: Array | float,
) -> _Search:
    """All that one factorisation gives: a damped Newton step, then simplified steps."""

    def attempt(state: _Search) -> _Search:
        trial = state.point + state.damping * state.correction
        correction = -linear.solve(residual(trial))
        sizes = jnp.abs(linear.weights * correction)
        size = jnp.where(jnp.isnan(sizes), jnp.inf, sizes).max()
        contraction = size / state.size
        is_first, is_full = state.accepted == 0, state.damping == 1

        accept = jnp.isfinite(size) & (contraction <= 1 - state.damping / 4)
        fast = is_first | (is_full & (contraction < _FAST_CONTRACTION))
        remainder = jnp.where(fast & ~is_first, 10 * contraction * size, size)
        is_noise = (state.accepted == 1) & is_full & (contraction > 0.25)
        is_noise &= jnp.maximum(size, state.size) < _NOISE
        damping = jnp.where(accept, state.damping, state.damping / 2)

        if_rejected = jnp.where(is_first | (damping < _MIN_DAMPING), _STUCK, _GOING)
        if_rejected = jnp.where(state.accepted > 1, _REFACTORISE, if_rejected)
        verdict = jnp.where(accept, jnp.where(fast, _GOING, _REFACTORISE), if_rejected)
        done = is_noise | (jnp.isfinite(size) & (remainder <= tolerance))
        return _Search(
            point=jnp.where(accept | done, trial, state.point),
            correction=jnp.where(accept | done, correction, state.correction),
            size=jnp.where(accept, size, state.size),
            damping=damping,
            accepted=state.accepted + accept,
            remainder=jnp.where(accept | done, remainder, state.size),
            verdict=jnp.where(done, _CONVERGED, verdict).astype(int),
        )

    unknown, zero = jnp.full((), jnp.inf, float), jnp.zeros((), int)
    start = _Search(point, jnp.zeros_like(point), unknown, damping, zero, unknown, zero + _GOING)
    return jax.lax.while_loop(lambda state: state.verdict == _GOING, attempt, start)
