"""Floquet multipliers as logarithms: on slow-fast orbits they reach exp(±3000) and beyond.

The collocation blocks cannot give them, because on a long interval the scheme's growth factor tends
to ±1. So the variational equation is integrated again, by Magnus steps that are short on the fast
time scale. Projecting along the flow after each removes the trivial multiplier. A QR factorisation
after every few keeps the growth of the others as sums of logarithms.

On a very stiff orbit, long implicit steps are tried first. They understate a fast decay, so only
the multipliers that do not change with their length count.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from smst_jax.collocation import magnus, scheme
from smst_jax.collocation.curve import Curve
from smst_jax.collocation.scaling import fill_scales, own_rates
from smst_jax.core.compiling import tuned_jit
from smst_jax.core.failure import SolveError, spoil
from smst_jax.core.inputs import Array, known
from smst_jax.core.pytree import frozen, has_tracer, is_staged
from smst_jax.system import Model

MAX_STEPS = 2**26
TOO_LONG = (
    f"The multipliers need more than {MAX_STEPS:.1e} steps: the period is too long beside the "
    "fastest rate. Make the fastest variable slower, or replace it by its steady state."
)
_STEPS_PER_NODE, _STEPS_PER_FAST_TIME = 1.0, 1.25
#: From this many steps on, implicit ones are tried.
_STIFF = 100_000
#: Steps that are multiplied without a factorisation, and steps that are taken side by side.
_GROUP, _CHUNK = 8, 256
#: The most numbers in the groups' products that are kept from one turn to the next.
_KEPT = 2**16
#: Multipliers whose directions have separated to this are computed apart.
_SEPARATED = 1e-9


def log_multipliers(model: Model, t: Array, values: Array) -> Array:
    """The complex logarithms of an orbit's nontrivial multipliers, largest real part first."""
    curve = Curve(t, values)
    if is_staged() or has_tracer((model, curve)):
        return multipliers(model, curve, 1.0, fixed_chunks(*frozen((model, curve))))
    return jnp.asarray(plain_multipliers(model, curve, 1.0, only_stability=False)[0])


def plain_multipliers(
    model: Model, curve: Curve, fineness: float, *, only_stability: bool
) -> tuple[np.ndarray, bool]:
    """The log multipliers for concrete values, and whether all are accurate. If `only_stability`
    is asked, those that are surely tiny need not be."""
    needed = 0 if curve.values.shape[-1] == 2 else float(np.asarray(_steps(model, curve, 1.0))[-1])
    if needed > _STIFF:
        coarse, fewest = np.full(1, np.nan), np.asarray(_steps(model, curve, 1.0, True))[-1]
        for factor in fineness * 2.0 ** np.arange(min(7, np.log2(needed / fewest / 8))):
            fine = _completed(model, curve, np.array(multipliers(model, curve, factor, None, True)))
            if not np.isfinite(fine).all():
                break
            agrees = np.abs(fine - coarse) <= 1e-7 * np.maximum(np.abs(fine), 1.0)
            if (agrees | (only_stability & (fine.real < -20))).all():
                return fine, bool(agrees.all())
            coarse = fine
    if fineness * needed > MAX_STEPS:
        raise SolveError(TOO_LONG)
    return np.asarray(multipliers(model, curve, fineness, None)), True


def _completed(model: Model, curve: Curve, logs: np.ndarray) -> np.ndarray:
    """With the last one, which has decayed fastest, from Liouville's formula."""
    turn = -logs[:-1].imag.sum() % (2 * np.pi)
    real = np.asarray(_divergence(model, curve))[0].real - logs[:-1].real.sum()
    return np.append(logs[:-1], real + 1j * (turn - 2 * np.pi * (turn > np.pi + 1e-9)))


def fixed_chunks(model: Model, curve: Curve, room: float = 1.0) -> int | None:
    """For concrete values: one of a few numbers of chunks, which holds `room` times the steps."""
    needed = None if curve.values.shape[-1] == 2 else known(_steps(model, curve, 1.0))
    if needed is None:
        return None
    if needed[-1] > MAX_STEPS:
        raise SolveError(TOO_LONG)
    chunks = 16
    while chunks * _CHUNK < room * needed[-1]:
        chunks *= 4
    return chunks


@functools.partial(tuned_jit, static_argnums=(3, 4))
def multipliers(
    model: Model, curve: Curve, fineness: Any, chunks: int | None, implicit: bool = False
) -> Array:
    """`log_multipliers` with `fineness` times the usual steps. A fixed number of `chunks` allows
    reverse mode; without one, only the steps that are needed are taken."""
    size = curve.values.shape[-1]
    if size == 2:
        return _divergence(model, curve)
    steps = _steps(*frozen((model, curve)), fineness, implicit)
    failed = ~(steps[-1] <= (MAX_STEPS if chunks is None else chunks * _CHUNK))
    count: Any = chunks or jnp.where(failed, 1, jnp.ceil(steps[-1] / _CHUNK)).astype(int)
    scale = _scale(*frozen((model, curve)))
    groups = functools.partial(_groups, model, curve, scale, steps, implicit)
    room = chunks or max(1, _KEPT * _GROUP // (_CHUNK * size**2))

    def turn(number: Array, state: tuple[Array, _Product, Array]) -> tuple[Array, _Product, Array]:
        def across(k: Array, inner: tuple[_Product, Array]) -> tuple[_Product, Array]:
            product, kept = inner
            block = jax.lax.cond((number == 0) | (count > room), groups, lambda k: kept[k], k)
            return jax.lax.scan(_advance, product, block)[0], kept.at[k % room].set(block)

        start = _Product(state[1].frame, jnp.zeros(size - 1), jnp.eye(size - 1))
        product, kept = jax.lax.fori_loop(0, count, across, (start, state[2]))
        return start.frame, product, kept

    # Columns in general position, so that none lies in an invariant subspace.
    columns: Any = np.random.default_rng(0).normal(size=(size, size - 1))
    first = _Product(columns, jnp.zeros(size - 1), jnp.eye(size - 1))
    state = columns, first, jnp.zeros((room, _CHUNK // _GROUP, size, size))
    # Each turn round the orbit separates two multipliers by the ratio of their moduli.
    frame, product, _ = jax.lax.fori_loop(0, min(size - 1, 3), turn, state)
    return spoil(_log_eigenvalues(frame.T @ product.frame, product), failed)


def _scale(model: Model, curve: Curve) -> Array:
    values = curve.values
    jacobians = jax.vmap(model.field_and_jacobian)(values[:, 0])[1]
    rates = own_rates(jacobians) + 1 / curve.mesh[-1]
    own = jnp.ptp(values, axis=(0, 1)) + 1e-6 * jnp.abs(values).max(axis=(0, 1))
    return fill_scales(own, (jnp.abs(jacobians) / rates[..., None]).max(axis=0))


@jax.jit
def _divergence(model: Model, curve: Curve) -> Array:
    """In the plane, Liouville's formula gives the one multiplier."""
    nodes, weights = legendre.leggauss(2 * curve.values.shape[1])
    states = scheme.interpolation(curve.values.shape[1], (nodes + 1) / 2) @ curve.values
    traces = jax.vmap(jax.vmap(lambda z: jnp.trace(model.field_and_jacobian(z)[1])))(states)
    return (jnp.diff(curve.mesh) @ traces @ weights / 2)[None] + 0j


@functools.partial(jax.jit, static_argnums=3)
def _steps(model: Model, curve: Curve, fineness: Any, implicit: bool = False) -> Array:
    """The number of steps that the orbit needs up to each mesh point."""
    jacobians = jax.vmap(jax.vmap(model.field_and_jacobian))(curve.values)[1]
    if implicit:
        modes = jnp.linalg.eigvals(jnp.nan_to_num(jacobians))
        rates = jnp.where(modes.real > -3 * jnp.abs(modes.imag), jnp.abs(modes), 0.0)
    else:
        rates = own_rates(jacobians)
    fast_times = jnp.diff(curve.mesh) * rates.max(axis=(1, 2))
    steps = _STEPS_PER_NODE * curve.values.shape[1] + _STEPS_PER_FAST_TIME * fast_times
    return jnp.pad(jnp.cumsum(jnp.ceil(fineness * steps)), (1, 0))


def _groups(
    model: Model, curve: Curve, scale: Array, steps: Array, implicit: bool, chunk: Array
) -> Array:
    """The transition across each group of steps in a chunk. Steps past the end are empty."""
    number = chunk * _CHUNK + np.arange(_CHUNK).reshape(-1, _GROUP).T.ravel()
    interval = jnp.searchsorted(steps, 1.0 * number, side="right", method="scan_unrolled") - 1
    interval = jnp.minimum(interval, len(curve.values) - 1)
    count = steps[interval + 1] - steps[interval]
    begin = jnp.minimum((number - steps[interval]) / count, 1.0)
    share = jnp.where(number < steps[-1], 1 / count, 0.0)

    nodes = magnus.IMPLICIT_NODES if implicit else magnus.NODES
    transition = magnus.implicit_transition if implicit else magnus.transition

    def sample(interval: Array, begin: Array, share: Array) -> tuple[Array, Array]:
        polynomial = curve.polynomial(interval)
        states = jax.vmap(polynomial)(begin + share * nodes)
        # The field itself would be noise on a slow manifold: the curve's error divided by eps.
        heading = jax.jvp(polynomial, (begin + share,), (jnp.ones(()),))[1] / scale
        jacobians = jax.vmap(model.field_and_jacobian)(states)[1] * scale / scale[:, None]
        return jacobians, heading / jnp.linalg.norm(heading)

    jacobians, heading = jax.vmap(sample, out_axes=-1)(interval, begin, share)
    moves = transition(jacobians * (jnp.diff(curve.mesh)[interval] * share))
    moves -= heading[:, None] * magnus.times(heading[None], moves)
    while moves.shape[-1] > _CHUNK // _GROUP:
        pairs = moves.reshape(*moves.shape[:2], -1, 2, _CHUNK // _GROUP)
        moves = magnus.times(pairs[:, :, :, 1], pairs[:, :, :, 0]).reshape(*moves.shape[:2], -1)
    return jnp.moveaxis(moves, -1, 0)


class _Product(NamedTuple):
    """The transition so far: `frame @ diag(exp(logarithms)) @ upper`, normal to the flow."""

    frame: Array
    logarithms: Array
    upper: Array


def _advance(product: _Product, group: Array) -> tuple[_Product, None]:
    q, r = jnp.linalg.qr((group[..., None] * product.frame).sum(axis=1))
    signs = jnp.where(jnp.diag(r) < 0, -1.0, 1.0)
    # Implicit steps can damp a direction to exactly zero.
    growth = signs * jnp.maximum(jnp.abs(jnp.diag(r)), 1e-20 * frozen(jnp.abs(r).max()))
    gaps = jnp.minimum(product.logarithms - product.logarithms[:, None], 300.0)
    factor = jnp.triu(r / growth[:, None] * jnp.exp(gaps), 1) + np.eye(len(r))
    upper = (factor[..., None] * product.upper).sum(axis=1)
    logarithms = product.logarithms + jnp.log(signs * growth)
    return _Product(q * signs, logarithms, jnp.clip(upper, -1e150, 1e150)), None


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
