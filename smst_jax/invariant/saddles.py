"""Where the stable and the unstable manifold of an equilibrium or of a cycle start.

Both are the unstable subspace of a product of matrices: for a cycle, the steps of its variational
equation. The product is never formed, since it overflows on a slow-fast cycle. It is kept as a
pencil `B x' = A x`, whose squaring splits the spectrum at the unit circle (Benner and Byers,
2001). For an equilibrium the pencil is the Jacobian's Cayley transform.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.curve import Curve, locate
from smst_jax.collocation.trajectory import curve_of
from smst_jax.core.compiling import rounded_up
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array, known
from smst_jax.core.pytree import stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.dense import matmul, thin_qr
from smst_jax.numerics.scales import TINY, fill_scales, own_rates
from smst_jax.orbits import floquet
from smst_jax.system import Model

#: They part two eigenvalues whose moduli differ by 1e-11.
_SQUARINGS = 42
#: Steps that are multiplied without a factorisation; the least, under `jit`, and the most of all.
_GROUP, _FEWEST_STEPS, _STAGED_STEPS, MAX_STEPS = 8, 2048, 32_768, 2**21
#: The offset, as a fraction of the cycle's extent or of the range in which the flow is linear.
OFFSET = 1e-6
#: The flow is linear while its Jacobian changes by less than this fraction.
_NONLINEAR, _DECADES = 0.1, 10.0 ** np.arange(-15, 13)
_OTHER_DIMENSION = (
    "The manifold has {found:.3g} directions here, not {expected}. It is not hyperbolic, or, under "
    "jit or vmap, needs unstable_dimension."
)
_TOO_LONG = "The cycle is too many fast times long for its manifold. Call it outside jit and vmap."


class Frames(NamedTuple):
    """For each time: the state, and columns that span the manifold, in multiples of `units`."""

    z: Array
    frames: Array
    #: Powers of ten, which do not move with the parameters. `OFFSET` of them is a safe distance.
    units: Array
    #: The columns at time 0.
    first: Array
    reason: Reason


def _generic(rows: int, columns: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(rows, columns))


def _then(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """The pencil of one map after another, with orthonormal rows."""
    (a, b), (c, d), size = first, second, len(first[0])
    # The bases are arbitrary. Held fixed, their derivatives cannot grow from map to map.
    inner = jnp.vstack([b, -c])
    along, normal = jnp.split(jnp.linalg.qr(stop_gradient(inner), mode="complete")[0].T, 2)
    left = normal - normal @ inner @ jnp.linalg.solve(along @ inner, along)
    rows = jnp.hstack([left[:, :size] @ a, left[:, size:] @ d])
    rows = jnp.linalg.solve(jnp.linalg.qr(stop_gradient(rows).T, mode="r").T, rows)
    return rows[:, :size], rows[:, size:]


def _unstable_frame(pencil: tuple[Any, Any], dimension: int) -> tuple[Array, Reason]:
    a, b = jax.lax.fori_loop(0, _SQUARINGS, lambda _, x: _then(x, x), pencil)
    projector = jnp.linalg.solve(a + b, a)
    found = jnp.trace(projector)
    checks = [(~(jnp.abs(found - dimension) < 1e-6), _OTHER_DIMENSION)]
    frame = _orthonormal(projector @ _generic(len(a), dimension))
    # The sign must not depend on the generic columns.
    signs = jnp.sign(jnp.take_along_axis(frame, jnp.abs(frame).argmax(axis=0)[None], axis=0))
    return frame * signs, Reason.of(checks, found=found, expected=np.int64(dimension))


def _orthonormal(columns: Array) -> Array:
    q, r = thin_qr(columns)
    return q * jnp.where(jnp.diag(r) < 0, -1.0, 1.0)


def _decade(size: Array) -> Array:
    return stop_gradient(10 ** jnp.round(jnp.log10(size)))


@shared_jit(statics=["dimension"])
def at_equilibrium(model: Model, z: Array, sign: Array, dimension: int) -> Frames:
    jacobian, identity = model.field_and_jacobian(z)[1], np.eye(len(z))
    fixed, state, still = stop_gradient((jacobian, z, model))
    rate = jnp.exp(jnp.linalg.slogdet(fixed)[1] / len(z))
    coupling = jnp.abs(fixed) / (own_rates(fixed) + rate)[:, None]
    units = _decade(
        fill_scales(
            jnp.where(jnp.abs(state) > 1e-13 * jnp.abs(state).max(), jnp.abs(state), 0.0), coupling
        )
    )
    scaled = sign * jacobian * units / units[:, None] / (1.3 * _decade(rate))
    frame, reason = _unstable_frame((identity + scaled, identity - scaled), dimension)

    def nonlinearity(distance: Any, direction: Array) -> Array:
        there = still.field_and_jacobian(state + distance * direction)[1]
        change, own = (jnp.linalg.norm(x @ direction / units) for x in (there - fixed, fixed))
        return change / (own + TINY)

    directions = stop_gradient(frame).T * units
    each = jax.vmap(jax.vmap(nonlinearity, (None, 0)), (0, None))
    is_far = ~(each(_DECADES, jnp.vstack([directions, -directions])) < _NONLINEAR).all(axis=1)
    reach = jnp.where(is_far.any(), jnp.asarray(_DECADES)[is_far.argmax()], 1.0)
    return Frames(z[None], frame[None], jnp.minimum(reach, 1e3) * units, frame, reason)


def on_cycle(model: Model, orbit: Any, times: Array, sign: float, dimension: int) -> Frames:
    curve = curve_of(orbit)
    needed = known(floquet.step_counts(*stop_gradient((model, curve)), 1.0))
    if needed is not None and needed[-1] > MAX_STEPS:
        raise ValueError(
            f"The cycle needs {needed[-1]:.1e} steps, past the limit of {MAX_STEPS:.1e}: it is too "
            "many fast times long. Use a larger eps, or the manifolds of its slow pieces."
        )
    count = _STAGED_STEPS if needed is None else rounded_up(needed[-1], _FEWEST_STEPS, 4)
    return _on_cycle(model, curve, times, sign < 0, dimension, count)


@shared_jit(statics=["is_stable", "dimension", "count"])
def _on_cycle(
    model: Model, curve: Curve, times: Array, is_stable: bool, dimension: int, count: int
) -> Frames:
    """The stable manifold is the unstable one of the cycle run backward."""
    z, period, size = jax.vmap(curve)(times), curve.mesh[-1], curve.values.shape[-1]
    own = curve
    if is_stable:
        own = Curve(curve.mesh[::-1], curve.values[::-1, ::-1])
        curve, times = Curve(period - own.mesh, own.values), period - times
    steps = floquet.step_counts(*stop_gradient((model, curve)), 1.0)
    units = _decade(floquet.orbit_scale(*stop_gradient((model, curve))))
    across = functools.partial(floquet.transitions, model, own, units)
    moves = jnp.moveaxis(across(*floquet.step_places(steps, np.arange(count))), -1, 0)
    groups = moves
    while len(groups) > count // _GROUP:
        groups = matmul(groups[1::2], groups[::2])
    identity = jnp.eye(size)
    pencil = jax.lax.scan(
        lambda x, g: (_then(x, (g, identity)), None), (identity, identity), groups
    )[0]
    first, reason = _unstable_frame(pencil, dimension)
    frames = jax.lax.scan(lambda x, move: (_orthonormal(matmul(move, x)), x), first, moves)[1]

    interval, fraction = locate(curve.mesh, times)
    parts = steps[interval + 1] - steps[interval]
    whole = stop_gradient(jnp.clip(jnp.floor(fraction * parts), 0, parts - 1))
    rest = jnp.moveaxis(across(interval, whole / parts, fraction - whole / parts), -1, 0)
    found = jax.vmap(_orthonormal)(matmul(rest, frames[(steps[interval] + whole).astype(int)]))
    return Frames(z, found, units, first, Reason.of([(steps[-1] > count, _TOO_LONG)]) + reason)
