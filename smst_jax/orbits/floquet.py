"""Floquet multipliers as logarithms: on slow-fast orbits they reach exp(±3000) and beyond.

The collocation blocks cannot give them, because on a long interval the scheme's growth factor tends
to ±1. So the variational equation is integrated again, by fourth-order Magnus steps that are short
on the fast time scale. A QR factorisation after each step, with the flow's direction as its first
column, removes the trivial multiplier and keeps the growth of the others as sums of logarithms.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from smst_jax.collocation import scheme
from smst_jax.collocation.curve import Curve, locate
from smst_jax.collocation.scaling import own_rates
from smst_jax.core.failure import SolveError, spoil
from smst_jax.core.inputs import Array, known
from smst_jax.core.pytree import frozen
from smst_jax.system import Model

MAX_STEPS = 2**23
_STEPS_PER_NODE, _STEPS_PER_FAST_TIME = 2.0, 1.5
#: Each turn round the orbit separates two multipliers by the ratio of their moduli.
_TURNS = 3
#: Multipliers whose directions have separated to this are computed apart.
_SEPARATED = 1e-9
_GAUSS = 0.5 + np.array([-1.0, 1.0]) * 3**0.5 / 6


def log_multipliers(model: Model, t: Array, values: Array) -> Array:
    """The complex logarithms of an orbit's nontrivial multipliers, largest real part first."""
    curve = Curve(t, values)
    if values.shape[-1] == 2:
        return _divergence(model, curve)
    effort = _effort(*frozen((model, curve)))
    needed = known(effort)
    if needed is None:
        return _multipliers(model, curve, effort, None)
    if needed[-1] > MAX_STEPS:
        raise SolveError(
            f"The multipliers need {needed[-1]:.1e} steps, past the limit of {MAX_STEPS:.1e}: the "
            "period is too long on the fast time scale. Use a larger eps."
        )
    # A number of steps that is known, and one of few, allows reverse mode and compiles rarely.
    steps = 4096
    while steps < needed[-1]:
        steps *= 4
    return _multipliers(model, curve, effort, steps)


@jax.jit
def _divergence(model: Model, curve: Curve) -> Array:
    """In the plane, Liouville's formula gives the one multiplier."""
    nodes, weights = legendre.leggauss(2 * curve.values.shape[1])
    states = scheme.interpolation(curve.values.shape[1], (nodes + 1) / 2) @ curve.values
    traces = jax.vmap(jax.vmap(lambda z: jnp.trace(model.field_and_jacobian(z)[1])))(states)
    return (jnp.diff(curve.mesh) @ traces @ weights / 2)[None] + 0j


@jax.jit
def _effort(model: Model, curve: Curve) -> Array:
    """The number of steps that the orbit needs up to each mesh point."""
    jacobians = jax.vmap(jax.vmap(model.field_and_jacobian))(curve.values)[1]
    fast_times = jnp.diff(curve.mesh) * own_rates(jacobians).max(axis=(1, 2))
    steps = _STEPS_PER_NODE * curve.values.shape[1] + _STEPS_PER_FAST_TIME * fast_times
    return jnp.pad(jnp.cumsum(steps), (1, 0))


class _Product(NamedTuple):
    """The transition so far: `frame @ diag(exp(logarithms)) @ upper`, normal to the flow."""

    frame: Array
    logarithms: Array
    upper: Array


@functools.partial(jax.jit, static_argnums=3)
def _multipliers(model: Model, curve: Curve, effort: Array, fixed_steps: int | None) -> Array:
    size = curve.values.shape[-1]
    scale = frozen(
        jnp.ptp(curve.values, axis=(0, 1)) + 1e-6 * jnp.abs(curve.values).max(axis=(0, 1))
    )
    scale = jnp.where(scale > 1e-20 * scale.max(), scale, 1.0)
    failed = ~(effort[-1] <= MAX_STEPS)
    steps: Any = fixed_steps or jnp.where(failed, 1, 2 * effort[-1]).astype(int)

    def time(k: Array) -> Array:
        interval, fraction = locate(effort, effort[-1] * k / steps)
        return (1 - fraction) * curve.mesh[interval] + fraction * curve.mesh[interval + 1]

    def heading(t: Array) -> Array:
        # The field itself would be noise on a slow manifold: the curve's error divided by eps.
        return jax.jvp(curve, (t,), (jnp.ones(()),))[1][:, None] / scale[:, None]

    def factorise(columns: Array, t: Array) -> tuple[Array, Array]:
        q, r = jnp.linalg.qr(jnp.hstack([heading(t), columns]))
        signs = jnp.where(jnp.diag(r) < 0, -1.0, 1.0)
        return (q * signs)[:, 1:], (signs[:, None] * r)[1:, 1:]

    def step(k: Array, product: _Product) -> _Product:
        begin, end = time(k), time(k + 1)
        states = jax.vmap(curve)(begin + (end - begin) * _GAUSS)
        a, b = (
            (end - begin) * jax.vmap(model.field_and_jacobian)(states)[1] * scale / scale[:, None]
        )
        moved = _exponential((a + b) / 2 + 3**0.5 / 12 * (b @ a - a @ b), product.frame)
        frame, r = factorise(moved, jnp.where(k + 1 == steps, curve.mesh[0], end))
        gaps = jnp.minimum(product.logarithms - product.logarithms[:, None], 300.0)
        upper = jnp.triu(r / jnp.diag(r)[:, None] * jnp.exp(gaps)) @ product.upper
        return _Product(
            frame, product.logarithms + jnp.log(jnp.diag(r)), jnp.clip(upper, -1e150, 1e150)
        )

    def turn(_: Array, state: tuple[Array, _Product]) -> tuple[Array, _Product]:
        start = _Product(state[1].frame, jnp.zeros(size - 1), jnp.eye(size - 1))
        return start.frame, jax.lax.fori_loop(0, steps, step, start)

    # Columns in general position, so that none lies in an invariant subspace.
    columns = np.random.default_rng(0).normal(size=(size, size - 1))
    first = _Product(factorise(columns, curve.mesh[0])[0], jnp.zeros(size - 1), jnp.eye(size - 1))  # type: ignore[arg-type]
    frame, product = jax.lax.fori_loop(0, _TURNS, turn, (first.frame, first))
    return spoil(_log_eigenvalues(frame.T @ product.frame, product), failed)


def _exponential(matrix: Array, columns: Array) -> Array:
    """`exp(matrix) @ columns`, by Taylor's series: the eigenvalues are at most about 1."""

    def term(k: Array, total: Array) -> Array:
        return columns + (matrix[..., None] * total).sum(axis=1) / (16 - k)

    return jax.lax.fori_loop(0, 16, term, columns)


def _log_eigenvalues(rotation: Array, product: _Product) -> Array:
    """Those of `rotation @ diag(exp(logarithms)) @ upper`, in which `rotation` is block diagonal.

    Within a block the moduli are close, so each block is scaled and solved by itself.
    """
    index = np.arange(len(rotation))
    corner = (index[:, None] >= index[:, None, None]) & (index < index[:, None, None])
    block = jnp.cumsum(jnp.abs(frozen(rotation) * corner).max(axis=(1, 2)) < _SEPARATED)

    def eigenvalue(k: Array) -> Array:
        inside = block == block[k]
        shift = frozen(jnp.where(inside, product.logarithms, -jnp.inf).max())
        growth = jnp.exp(jnp.where(inside, product.logarithms - shift, 0.0))
        both = inside & inside[:, None]
        matrix = jnp.where(both, rotation, 0.0) * growth @ jnp.where(both, product.upper, 0.0)
        values = jnp.linalg.eigvals(jnp.nan_to_num(matrix))
        value = values[jnp.argsort(-jnp.abs(frozen(values)))[k - jnp.argmax(inside)]]
        # A negative multiplier has the imaginary part +π, whatever the sign of its zero.
        return jnp.log(jnp.where(value.imag == 0, value.real + 0j, value)) + shift

    logs = jax.vmap(eigenvalue)(jnp.asarray(index))
    return logs[jnp.lexsort((-frozen(logs.imag), -frozen(logs.real)))]
