"""Accumulated expansion and contraction along a trajectory.

A frame normal to the flow is carried by Magnus steps of the variational equation, and made
orthonormal after each. The logarithms of its stretches add up, and never overflow. Leaving out
the flow's own direction matters: along a canard, rounding in it would outgrow everything else.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import magnus
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core import display
from smst_jax.core.failure import Reason, Result, spoil
from smst_jax.core.inputs import Array, as_positive, check_flags
from smst_jax.core.pytree import frozen, is_staged, is_traced, pytree, static
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.manifolds.flow.along import Along
from smst_jax.manifolds.flow.radau import apply
from smst_jax.system import SlowFast

MAX_STEPS = 8_000_000
#: Steps in one compiled call, and the calls for the finer pass under `jit` and `vmap`.
_CHUNK, _STAGED_CHUNKS = 2048, 32
#: A step of the coarsest pass spans at most this many time scales of the fastest mode.
_SPAN = 2.0


@pytree
class Expansion(Result):
    """How much the flow has stretched the directions normal to a trajectory since its start.

    Attributes:
        t: The trajectory's mesh.
        logs: Logarithms of the stretches, of shape `(len(t), d - 1)`. The first column is that of
            the most expanded length, the first two add up to that of an area, and so on.
        error: An estimate of their largest error, divided by their largest magnitude or by 1.
    """

    t: Array
    logs: Array
    error: Array
    names: tuple[str, ...] = static()

    def to_dict(self) -> Columns:
        """A row for each time: `t`, `log0`, `log1`, ..."""
        names = [f"log{k}" for k in range(self.logs.shape[-1])]
        return table(self.t.shape[:-1], {"t": self.t}, by_name(self.logs, names))

    def _facts(self) -> dict[str, str]:
        return {"logarithms of the stretches": display.numbers(np.asarray(self.logs)[-1])}

    def __repr__(self) -> str:
        if not hasattr(self.t, "shape") or is_traced(self) or self.t.ndim > 1:
            return "Expansion(traced or a batch)"
        totals = ", ".join(f"{log:.6g}" for log in np.asarray(frozen(self.logs))[-1])
        return f"Expansion({f'logs {totals}' if self.success else f'failed: {self.reason}'})"


def expansion(
    system: SlowFast, gamma: Trajectory, *, tol: float = 1e-6, throw: bool = True
) -> Expansion:
    """The accumulated expansion and contraction across any trajectory, as logarithms.

    Lengths are Euclidean, in the variables' own units. The frame starts along the modes of the
    first state, most unstable first. For a trajectory in backward time, so is the stretching.

    Args:
        system: The slow-fast system.
        gamma: Any trajectory of it. The parameters are its own.
        tol: The bound on the result's `error`.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    along, reason = Along.of(system, gamma)
    reason.raise_if_known(throw)
    limit, staged = frozen(as_positive(tol, "tol")), is_staged(along, tol)
    counts, frame = _prepare(along)
    most = _CHUNK * _STAGED_CHUNKS if staged else MAX_STEPS
    reason += _affordable(counts, most)
    reason.raise_if_known(throw)

    if staged:
        counts *= jnp.maximum(most // (2 * counts.sum()), 1)
        logs = jax.lax.map(lambda n: _sweep(along, n, frame, None), jnp.stack([counts, 2 * counts]))
        return _result(along, logs[0], logs[1], limit, reason, throw)
    counts = np.asarray(counts) if not reason.failed else np.ones(len(counts), int)
    fine = _sweep(along, counts, frame, counts.sum())
    last_error = np.inf
    while True:
        counts = 2 * counts
        coarse, fine = fine, _sweep(along, counts, frame, counts.sum())
        result = _result(along, coarse, fine, limit, reason, throw)
        error = float(frozen(result.error))
        if (
            result.success
            or reason.failed
            or 2 * counts.sum() > most
            or not error < last_error / 1.5
        ):
            result._reason.raise_if_known(throw)
            return result
        last_error = error


def _sweep(along: Along, counts: Any, frame: Array, total: int | None) -> Array:
    """The logarithms gained on each interval, then the integral of the divergence there."""
    state = frame, jnp.zeros(along.values.shape[::2])
    if total is None:
        return jax.lax.fori_loop(
            0, _STAGED_CHUNKS, lambda k, s: _chunk(along, counts, k, s), state
        )[1]
    for chunk in range(-(-total // _CHUNK)):
        state = _chunk(along, counts, chunk, state)
    return state[1]


@jax.jit
def _prepare(along: Along) -> tuple[Array, Array]:
    """The steps that each interval needs, and the first frame."""
    fixed = frozen(along)
    jacobians = jax.vmap(fixed.model.field_and_jacobian)(fixed.points)[1]
    rates = jnp.abs(jnp.linalg.eigvals(jacobians)).max(axis=1)
    spans = jnp.abs(jnp.diff(fixed.t)) * jnp.maximum(rates[:-1], rates[1:])
    counts = jnp.clip(jnp.nan_to_num(spans / _SPAN), 0, 1e12).astype(int) + 2

    # Any frame settles onto the modes when it is carried by the first state's Jacobian for long.
    size = len(along.model.names)
    jacobian = along.model.field_and_jacobian(along.values[0, 0])[1]
    duration = along.t[-1] - along.t[0]
    rate = jnp.abs(jnp.linalg.eigvals(jacobian)).max() + 1 / jnp.abs(duration)
    exponent = jnp.sign(duration) * _SPAN / rate * jacobian
    step = magnus.transition(jnp.stack([exponent[..., None]] * len(magnus.NODES)))[..., 0]
    tangent = _tangent(along, 0, 0.0)
    generic = np.cos(np.outer(np.arange(1, size + 1), np.sqrt(np.arange(2, size + 1))))
    settled = jax.lax.fori_loop(0, 400, lambda _, q: _normal(tangent, step @ q)[0], generic)
    return counts, settled


@jax.jit
def _chunk(along: Along, counts: Array, chunk: Array, state: tuple[Array, Array]) -> Any:
    ends = jnp.cumsum(counts)
    index = chunk * _CHUNK + np.arange(_CHUNK)
    is_used, index = index < ends[-1], jnp.minimum(index, ends[-1] - 1)
    intervals = jnp.searchsorted(ends, index, side="right")

    def sample(index: Array, at: Array, is_used: Array) -> tuple[Array, Array]:
        before = index - ends[at] + counts[at]
        h = is_used * (along.t[at + 1] - along.t[at]) / counts[at]
        states = jax.vmap(along.piece(at))((before + magnus.NODES) / counts[at])
        tangent = _tangent(along, at, (before + 1) / counts[at])
        return h * jax.vmap(along.model.field_and_jacobian)(states)[1], tangent

    def advance(frame: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return _normal(step[1], apply(step[0], frame))

    samples, tangents = jax.vmap(sample, out_axes=(-1, 0))(index, intervals, is_used)
    matrices = jnp.moveaxis(magnus.transition(samples), -1, 0)
    divergences = magnus.WEIGHTS @ jnp.trace(samples, axis1=1, axis2=2)
    frame, logs = jax.lax.scan(advance, state[0], (matrices, tangents))
    return frame, state[1].at[intervals].add(jnp.column_stack([logs, divergences]))


def _tangent(along: Along, interval: Any, fraction: Any) -> Array:
    """The curve's own velocity. The field's would be the curve's error divided by eps."""
    slope = jax.jacfwd(along.piece(interval))(fraction)
    return slope / (along.t[interval + 1] - along.t[interval])


def _normal(tangent: Array, columns: Array) -> tuple[Array, Array]:
    """Orthonormal columns normal to `tangent`, and the logarithms of the lengths divided out."""
    q, r = jnp.linalg.qr(jnp.column_stack([tangent, columns]))
    return q[:, 1:], jnp.log(jnp.abs(jnp.diag(r)[1:]))


@jax.jit
def _affordable(counts: Array, most: Array) -> Reason:
    message = (
        "The trajectory is so many fast times long that its expansion needs {needed:.2g} steps, "
        "past the limit of {most}. Take a shorter piece or a larger eps; outside jit and vmap "
        f"the limit is {MAX_STEPS}."
    )
    needed = 2.0 * counts.sum()
    return Reason.of([(needed > most, message)], needed=needed, most=most)


@jax.jit
def _result(
    along: Along, coarse: Array, fine: Array, tol: Array, reason: Reason, throw: Array
) -> Expansion:
    coarse, fine = (
        jnp.pad(jnp.cumsum(gains, axis=0), ((1, 0), (0, 0))) for gains in (coarse, fine)
    )
    logs = fine[:, :-1]
    # Liouville's formula is a check of the tangents, which finer steps cannot give.
    first = _tangent(along, 0, 0.0)
    later = jax.vmap(_tangent, in_axes=(None, 0, None))(along, np.arange(len(logs) - 1), 1.0)
    speeds = jnp.log(jnp.linalg.norm(later, axis=1) / jnp.linalg.norm(first))
    imbalance = jnp.abs(logs[1:].sum(axis=1) + speeds - fine[1:, -1]).max()
    change = jnp.abs(fine - coarse).max() / 3
    error = frozen(jnp.maximum(imbalance, change) / jnp.maximum(jnp.abs(logs).max(), 1.0))
    message = (
        "The expansion is known only to {error:.1e}, above tol = {tol:g}. The trajectory's "
        "direction is too uncertain, as it is near an equilibrium. End it earlier, solve it with "
        "a smaller tol, or raise tol here."
    )
    reason += Reason.of([(~(error <= tol), message)], error=error, tol=tol)
    logs = spoil(logs, reason.failed, values=throw)
    return Expansion(reason, along.t, logs, error, along.model.names)
