"""Floquet multipliers as logarithms: on slow-fast orbits they reach exp(±3000) and beyond.

The collocation blocks cannot give them, because on a long interval the scheme's growth factor tends
to ±1. So the variational equation `u' = J(t) u` is integrated, by Magnus steps that are short on
the fast time scale. Projecting along the flow after each removes the trivial multiplier. A QR
factorisation after every few keeps the growth of the others as sums of logarithms: the discrete QR
method (Dieci, Russell and Van Vleck, SIAM J. Numer. Anal. 34, 1997).

On a very stiff orbit, long implicit steps are tried first. They understate a fast decay, so only
the multipliers that do not change with their length count.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import measures
from smst_jax.collocation.curve import Curve
from smst_jax.core.compiling import rounded_up
from smst_jax.core.failure import SolveError, mask_with_nan
from smst_jax.core.inputs import Array, known
from smst_jax.core.pytree import has_tracer, is_staged, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics import magnus
from smst_jax.numerics.dense import matvec, thin_qr
from smst_jax.numerics.radau import radau_nodes, radau_transition
from smst_jax.numerics.scales import fill_scales, own_rates
from smst_jax.system import Model

#: A variable whose extent on an orbit is below this fraction of its size counts as constant.
CONSTANT = 1e-6
#: A variable's scale is at least this fraction of what its inputs would make of it.
_DRIVEN = 1e-4
MAX_STEPS = 2**26
TOO_LONG = (
    f"The multipliers need more than {MAX_STEPS:.1e} steps: the period is too long beside the "
    "fastest rate. Make the fastest variable slower, or replace it by its steady state."
)
#: Magnus steps resolve the orbit's polynomial, and keep `h λ` within their exponential's range.
_STEPS_PER_NODE, _STEPS_PER_FAST_TIME = 1.0, 1.25
#: From this many steps on, implicit ones are tried, with as many stages as a Magnus step has nodes.
_STIFF, _IMPLICIT_STAGES = 100_000, 3
#: Steps that are multiplied without a factorisation, and steps that are taken side by side.
_GROUP, _CHUNK = 8, 256
#: The most numbers in the groups' products that are kept from one turn to the next.
_KEPT = 2**16
#: Multipliers are computed apart if their directions have separated to the first of these, which
#: is then their error. The second is enough if their logarithms differ by `_WIDE_GAP`.
_SEPARATED, _ROUGHLY_SEPARATED, _WIDE_GAP = 1e-13, 1e-9, 15.0
#: An angle within this of π is π.
_ANGLE_ERROR = 1e-9
#: Log multipliers from two lengths of implicit steps that agree to this are accurate.
_AGREEMENT = 1e-7
#: A log multiplier below this is stable, however much the implicit steps understate its decay.
DECAYED = -20.0
#: Implicit steps can damp a direction to exactly zero, which has no logarithm. It keeps this much.
_DAMPED = 1e-20
#: Couplings between directions are cut off here, so that their products do not overflow.
_LOG_HUGE, _HUGE = 300.0, 1e150


def log_multipliers(model: Model, t: Array, values: Array) -> Array:
    """The complex logarithms of an orbit's nontrivial multipliers, largest real part first."""
    curve = Curve(t, values)
    if is_staged() or has_tracer((model, curve)):
        return multipliers(model, curve, 1.0, fixed_chunks(*stop_gradient((model, curve))))
    return jnp.asarray(plain_multipliers(model, curve, 1.0, only_stability=False)[0])


def plain_multipliers(
    model: Model, curve: Curve, fineness: float, *, only_stability: bool
) -> tuple[np.ndarray, bool]:
    """The log multipliers for concrete values, and whether all are accurate. If `only_stability`
    is asked, those that are surely tiny need not be."""
    needed = (
        0 if curve.values.shape[-1] == 2 else float(np.asarray(step_counts(model, curve, 1.0))[-1])
    )
    if needed > _STIFF:
        coarse, fewest = np.full(1, np.nan), np.asarray(step_counts(model, curve, 1.0, True))[-1]
        for factor in fineness * 2.0 ** np.arange(min(7, np.log2(needed / fewest / 8))):
            fine = _completed(model, curve, np.array(multipliers(model, curve, factor, None, True)))
            if not np.isfinite(fine).all():
                break
            agrees = np.abs(fine - coarse) <= _AGREEMENT * np.maximum(np.abs(fine), 1.0)
            if (agrees | (only_stability & (fine.real < DECAYED))).all():
                return fine, bool(agrees.all())
            coarse = fine
    if fineness * needed > MAX_STEPS:
        raise SolveError(TOO_LONG)
    return np.asarray(multipliers(model, curve, fineness, None)), True


def _completed(model: Model, curve: Curve, logs: np.ndarray) -> np.ndarray:
    """With the last one, which has decayed fastest, from Liouville's formula."""
    turn = -logs[:-1].imag.sum() % (2 * np.pi)
    real = np.asarray(_divergence(model, curve))[0].real - logs[:-1].real.sum()
    return np.append(logs[:-1], real + 1j * (turn - 2 * np.pi * (turn > np.pi + _ANGLE_ERROR)))


def fixed_chunks(model: Model, curve: Curve, room: float = 1.0) -> int | None:
    """For concrete values: one of a few numbers of chunks, which holds `room` times the steps."""
    needed = None if curve.values.shape[-1] == 2 else known(step_counts(model, curve, 1.0))
    if needed is None:
        return None
    if needed[-1] > MAX_STEPS:
        raise SolveError(TOO_LONG)
    return rounded_up(room * needed[-1] / _CHUNK, 16, 4)


@shared_jit(statics=["chunks", "implicit"])
def multipliers(
    model: Model, curve: Curve, fineness: Any, chunks: int | None, implicit: bool = False
) -> Array:
    """`log_multipliers` with `fineness` times the usual steps. A fixed number of `chunks` allows
    reverse mode; without one, only the steps that are needed are taken."""
    size = curve.values.shape[-1]
    if size == 2:
        return _divergence(model, curve)
    steps = step_counts(*stop_gradient((model, curve)), fineness, implicit)
    failed = ~(steps[-1] <= (MAX_STEPS if chunks is None else chunks * _CHUNK))
    count: Any = chunks or jnp.where(failed, 1, jnp.ceil(steps[-1] / _CHUNK)).astype(int)
    scale = orbit_scale(*stop_gradient((model, curve)))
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

    def turn_if_needed(number: Array, state: Any) -> Any:
        is_separated = jnp.abs(jnp.tril(state[0].T @ state[1].frame, -1)).max() < _SEPARATED
        return jax.lax.cond((number > 1) & is_separated, lambda _, kept: kept, turn, number, state)

    # Each turn round the orbit separates two multipliers by the ratio of their moduli.
    frame, product, _ = jax.lax.fori_loop(0, 3, turn_if_needed, state)
    return mask_with_nan(_log_eigenvalues(frame.T @ product.frame, product), failed)


def orbit_scale(model: Model, curve: Curve) -> Array:
    values = curve.values
    jacobians = jax.vmap(model.field_and_jacobian)(values[:, 0])[1]
    rates = own_rates(jacobians) + 1 / curve.mesh[-1]
    own = jnp.ptp(values, axis=(0, 1)) + CONSTANT * jnp.abs(values).max(axis=(0, 1))
    coupling = (jnp.abs(jacobians) / rates[..., None]).max(axis=0)
    # A variable whose inputs cancel holds only their rounding, which is no measure of it.
    return fill_scales(jnp.maximum(own, _DRIVEN * matvec(coupling, own)), coupling)


@shared_jit
def _divergence(model: Model, curve: Curve) -> Array:
    """In the plane, Liouville's formula gives the one multiplier."""
    trace = measures.mean(curve, lambda z: jnp.trace(model.field_and_jacobian(z)[1]))
    return trace[None] * (curve.mesh[-1] - curve.mesh[0]) + 0j


@shared_jit(statics=["implicit"])
def step_counts(model: Model, curve: Curve, fineness: Any, implicit: bool = False) -> Array:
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
    """The transition across each group of steps in a chunk."""
    number = chunk * _CHUNK + np.arange(_CHUNK).reshape(-1, _GROUP).T.ravel()
    moves = transitions(model, curve, scale, *step_places(steps, number), implicit)
    while moves.shape[-1] > _CHUNK // _GROUP:
        pairs = moves.reshape(*moves.shape[:2], -1, 2, _CHUNK // _GROUP)
        moves = magnus.times(pairs[:, :, :, 1], pairs[:, :, :, 0]).reshape(*moves.shape[:2], -1)
    return jnp.moveaxis(moves, -1, 0)


def step_places(steps: Array, number: Any) -> tuple[Array, Array, Array]:
    """Each step's interval, and its start and width as fractions. Those past the end are empty."""
    interval = jnp.searchsorted(steps, 1.0 * number, side="right", method="scan_unrolled") - 1
    interval = jnp.minimum(interval, len(steps) - 2)
    count = steps[interval + 1] - steps[interval]
    begin = jnp.minimum((number - steps[interval]) / count, 1.0)
    return interval, begin, jnp.where(number < steps[-1], 1 / count, 0.0)


def transitions(
    model: Model,
    curve: Curve,
    scale: Array,
    interval: Array,
    begin: Array,
    width: Array,
    implicit: bool = False,
) -> Array:
    """Each step's scaled matrix, projected along the flow, with the steps in the last axis."""
    nodes = radau_nodes(_IMPLICIT_STAGES) if implicit else magnus.NODES

    def sample(interval: Array, begin: Array, width: Array) -> tuple[Array, Array]:
        polynomial = curve.polynomial(interval)
        states = jax.vmap(polynomial)(begin + width * nodes)
        # The field itself would be noise on a slow manifold: the curve's error divided by eps.
        heading = jax.jvp(polynomial, (begin + width,), (jnp.ones(()),))[1] / scale
        jacobians = jax.vmap(model.field_and_jacobian)(states)[1] * scale / scale[:, None]
        return jacobians, heading / jnp.linalg.norm(heading)

    jacobians, heading = jax.vmap(sample, out_axes=-1)(interval, begin, width)
    jacobians *= jnp.diff(curve.mesh)[interval] * width
    if implicit:
        moves = jnp.moveaxis(radau_transition(jnp.moveaxis(jacobians, -1, 0)), 0, -1)
    else:
        moves = magnus.transition(jacobians)
    return moves - heading[:, None] * magnus.times(heading[None], moves)


class _Product(NamedTuple):
    """The transition so far: `frame @ diag(exp(logarithms)) @ upper`, normal to the flow."""

    frame: Array
    logarithms: Array
    upper: Array


def _advance(product: _Product, group: Array) -> tuple[_Product, None]:
    q, r = thin_qr((group[..., None] * product.frame).sum(axis=1))
    signs = jnp.where(jnp.diag(r) < 0, -1.0, 1.0)
    growth = signs * jnp.maximum(jnp.abs(jnp.diag(r)), _DAMPED * stop_gradient(jnp.abs(r).max()))
    gaps = jnp.minimum(product.logarithms - product.logarithms[:, None], _LOG_HUGE)
    factor = jnp.triu(r / growth[:, None] * jnp.exp(gaps), 1) + np.eye(len(r))
    upper = (factor[..., None] * product.upper).sum(axis=1)
    logarithms = product.logarithms + jnp.log(signs * growth)
    return _Product(q * signs, logarithms, jnp.clip(upper, -_HUGE, _HUGE)), None


def _log_eigenvalues(rotation: Array, product: _Product) -> Array:
    """Those of `rotation @ diag(exp(logarithms)) @ upper`, in which `rotation` is block diagonal.

    Within a block the moduli are close, so each block is scaled and solved by itself.
    """
    index = np.arange(len(rotation))
    corner = (index[:, None] >= index[:, None, None]) & (index < index[:, None, None])
    is_wide = jnp.roll(product.logarithms, 1) - product.logarithms > _WIDE_GAP
    limits = jnp.where(is_wide, _ROUGHLY_SEPARATED, _SEPARATED)
    block = jnp.cumsum(jnp.abs(stop_gradient(rotation) * corner).max(axis=(1, 2)) < limits)

    def eigenvalue(k: Array) -> Array:
        inside = block == block[k]
        shift = stop_gradient(jnp.where(inside, product.logarithms, -jnp.inf).max())
        growth = jnp.exp(jnp.where(inside, product.logarithms - shift, 0.0))
        both = inside & inside[:, None]
        matrix = jnp.where(both, rotation, 0.0) * growth @ jnp.where(both, product.upper, 0.0)
        values = jnp.linalg.eigvals(jnp.nan_to_num(matrix))
        value = values[jnp.argsort(-jnp.abs(stop_gradient(values)))[k - jnp.argmax(inside)]]
        # A negative multiplier has the imaginary part +π, whatever the sign of its zero.
        return jnp.log(jnp.where(value.imag == 0, value.real + 0j, value)) + shift

    logs = jax.vmap(eigenvalue)(jnp.asarray(index))
    return logs[jnp.lexsort((-stop_gradient(logs.imag), -stop_gradient(logs.real)))]
