"""Accumulated expansion and contraction along a trajectory.

The discrete QR method (Benettin, Galgani, Giorgilli and Strelcyn, Meccanica 15, 1980): each Magnus
step M of the variational equation carries a frame Q, `M Qₖ = Qₖ₊₁ R`, and the logarithms of R's
diagonal add up without overflow. The frame is kept normal to the flow: along a canard, rounding in
the flow's own direction would outgrow everything else.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core import display
from smst_jax.core.failure import Reason, mask_with_nan
from smst_jax.core.inputs import Array, as_positive, check_flags
from smst_jax.core.pytree import is_staged, pytree, static, stop_gradient
from smst_jax.core.result import Result, checked
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.invariant.base import BaseTrajectory
from smst_jax.numerics import magnus
from smst_jax.numerics.dense import matmul
from smst_jax.system import System

MAX_STEPS = 8_000_000
#: Steps in one compiled call, and the calls for the finer pass under `jit` and `vmap`.
_CHUNK, _STAGED_CHUNKS = 2048, 32
#: A step of the coarsest pass spans at most this many time scales of the fastest mode.
_SPAN = 2.0
#: If halving the steps divides the error by less than this, they are not its cause.
_LEAST_GAIN = 1.5
#: Steps of the power method that turns the first frame onto the modes.
_POWER_STEPS = 400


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

    def _summary(self) -> str:
        return "logs " + ", ".join(f"{log:.6g}" for log in np.asarray(self.logs)[-1])


def expansion(
    system: System, gamma: Trajectory, *, tol: float = 1e-6, throw: bool = True
) -> Expansion:
    """The accumulated expansion and contraction across any trajectory, as logarithms.

    Lengths are Euclidean, in the variables' own units. The frame starts along the modes of the
    first state, most unstable first. For a trajectory in backward time, so is the stretching.

    Args:
        system: An autonomous system.
        gamma: Any trajectory of it. The parameters are its own.
        tol: The bound on the result's `error`.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    base, reason = BaseTrajectory.of(system, gamma, needs_split=False)
    reason.raise_if_known(throw)
    limit, staged = stop_gradient(as_positive(tol, "tol")), is_staged(base, tol)
    most = _CHUNK * _STAGED_CHUNKS if staged else MAX_STEPS
    counts, frame, too_long = _prepare(base, most)
    reason += too_long
    reason.raise_if_known(throw)

    if staged:
        counts *= jnp.maximum(most // (2 * counts.sum()), 1)
        logs = jax.lax.map(lambda n: _sweep(base, n, frame, None), jnp.stack([counts, 2 * counts]))
        return _result(base, logs[0], logs[1], limit, reason, throw)
    counts = np.asarray(counts) if not reason.failed else np.ones(len(counts), int)
    fine = _sweep(base, counts, frame, counts.sum())
    last_error = np.inf
    while True:
        counts = 2 * counts
        coarse, fine = fine, _sweep(base, counts, frame, counts.sum())
        result = _result(base, coarse, fine, limit, reason, throw)
        error = float(stop_gradient(result.error))
        is_hopeless = reason.failed or not error < last_error / _LEAST_GAIN
        if result.success or is_hopeless or 2 * counts.sum() > most:
            return checked(result, throw)
        last_error = error


def _sweep(base: BaseTrajectory, counts: Any, frame: Array, total: int | None) -> Array:
    """The logarithms gained on each interval, then the integral of the divergence there. `counts`
    are the intervals' steps, and `total` their sum if it is known."""
    state = frame, jnp.zeros(base.values.shape[::2])
    advance = functools.partial(_chunk, base, counts)
    if total is None:
        return jax.lax.fori_loop(0, _STAGED_CHUNKS, advance, state)[1]
    for chunk in range(-(-total // _CHUNK)):
        state = advance(chunk, state)
    return state[1]


@shared_jit
def _prepare(base: BaseTrajectory, most: Array) -> tuple[Array, Array, Reason]:
    """The steps that each interval needs, the first frame, and whether the steps are too many."""
    fixed = stop_gradient(base)
    jacobians = jax.vmap(fixed.model.field_and_jacobian)(fixed.points)[1]
    rates = jnp.abs(jnp.linalg.eigvals(jacobians)).max(axis=1)
    spans = jnp.abs(jnp.diff(fixed.t)) * jnp.maximum(rates[:-1], rates[1:])
    counts = jnp.clip(jnp.nan_to_num(spans / _SPAN), 0, 1e12).astype(int) + 2  # Fits an int.
    needed = 2.0 * counts.sum()

    # Any frame settles onto the modes when it is carried by the first state's Jacobian for long.
    size = len(base.model.names)
    jacobian = base.model.field_and_jacobian(base.values[0, 0])[1]
    duration = base.t[-1] - base.t[0]
    rate = jnp.abs(jnp.linalg.eigvals(jacobian)).max() + 1 / jnp.abs(duration)
    exponent = jnp.sign(duration) * _SPAN / rate * jacobian
    step = magnus.transition(jnp.stack([exponent[..., None]] * len(magnus.NODES)))[..., 0]
    tangent = _tangent(base, 0, 0.0)
    generic = np.cos(np.outer(np.arange(1, size + 1), np.sqrt(np.arange(2, size + 1))))
    frame = jax.lax.fori_loop(0, _POWER_STEPS, lambda _, q: _normal(tangent, step @ q)[0], generic)
    return counts, frame, Reason.of([(needed > most, _TOO_LONG)], needed=needed, most=most)


@shared_jit
def _chunk(base: BaseTrajectory, counts: Array, chunk: Array, state: tuple[Array, Array]) -> Any:
    ends = jnp.cumsum(counts)
    index = chunk * _CHUNK + np.arange(_CHUNK)
    is_used, index = index < ends[-1], jnp.minimum(index, ends[-1] - 1)
    intervals = jnp.searchsorted(ends, index, side="right")

    def sample(index: Array, at: Array, is_used: Array) -> tuple[Array, Array]:
        before = index - ends[at] + counts[at]
        h = is_used * (base.t[at + 1] - base.t[at]) / counts[at]
        states = jax.vmap(base.piece(at))((before + magnus.NODES) / counts[at])
        tangent = _tangent(base, at, (before + 1) / counts[at])
        return h * jax.vmap(base.model.field_and_jacobian)(states)[1], tangent

    def advance(frame: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        return _normal(step[1], matmul(step[0], frame))

    samples, tangents = jax.vmap(sample, out_axes=(-1, 0))(index, intervals, is_used)
    matrices = jnp.moveaxis(magnus.transition(samples), -1, 0)
    divergences = magnus.WEIGHTS @ jnp.trace(samples, axis1=1, axis2=2)
    frame, logs = jax.lax.scan(advance, state[0], (matrices, tangents))
    return frame, state[1].at[intervals].add(jnp.column_stack([logs, divergences]))


def _tangent(base: BaseTrajectory, interval: Any, fraction: Any) -> Array:
    """The curve's own velocity. The field's would be the curve's error divided by eps."""
    slope = jax.jacfwd(base.piece(interval))(fraction)
    return slope / (base.t[interval + 1] - base.t[interval])


def _normal(tangent: Array, columns: Array) -> tuple[Array, Array]:
    """Orthonormal columns normal to `tangent`, and the logarithms of the lengths divided out."""
    q, r = jnp.linalg.qr(jnp.column_stack([tangent, columns]))
    return q[:, 1:], jnp.log(jnp.abs(jnp.diag(r)[1:]))


@shared_jit
def _result(
    base: BaseTrajectory, coarse: Array, fine: Array, tol: Array, reason: Reason, throw: Array
) -> Expansion:
    coarse, fine = (jnp.cumulative_sum(x, axis=0, include_initial=True) for x in (coarse, fine))
    logs = fine[:, :-1]
    # Liouville's formula is a check of the tangents, which finer steps cannot give.
    first = _tangent(base, 0, 0.0)
    later = jax.vmap(_tangent, in_axes=(None, 0, None))(base, np.arange(len(logs) - 1), 1.0)
    speeds = jnp.log(jnp.linalg.norm(later, axis=1) / jnp.linalg.norm(first))
    imbalance = jnp.abs(logs[1:].sum(axis=1) + speeds - fine[1:, -1]).max()
    change = jnp.abs(fine - coarse).max() / 3  # Richardson's estimate, as if the order were 2.
    error = stop_gradient(jnp.maximum(imbalance, change) / jnp.maximum(jnp.abs(logs).max(), 1.0))
    reason += Reason.of([(~(error <= tol), _INACCURATE)], error=error, tol=tol)
    logs = mask_with_nan(logs, reason.failed, values=throw)
    return Expansion(reason, base.t, logs, error, base.model.names)


_TOO_LONG = (
    "The trajectory is so many fast times long that its expansion needs {needed:.2g} steps, past "
    "the limit of {most}. Take a shorter piece or a larger eps; outside jit and vmap the limit is "
    f"{MAX_STEPS}."
)
_INACCURATE = (
    "The expansion is known only to {error:.1e}, above tol = {tol:g}. The trajectory's direction "
    "is too uncertain, as it is near an equilibrium. End it earlier, solve it with a smaller tol, "
    "or raise tol here."
)
