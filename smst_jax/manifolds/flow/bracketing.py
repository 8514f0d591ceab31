"""Guckenheimer and Kuehn's test of a point's distance from a slow manifold. It uses nothing of the
solver that found the point."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core import display
from smst_jax.core.failure import Named, Reason, Result
from smst_jax.core.inputs import Array, ArrayLike, as_floats, as_scalar, check_flags
from smst_jax.core.pytree import frozen, is_staged, pytree, static
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.manifolds.flow.along import Along
from smst_jax.manifolds.flow.initial import flow_each
from smst_jax.manifolds.flow.progress import Task
from smst_jax.manifolds.goal import Goal
from smst_jax.manifolds.sheet import local
from smst_jax.system import Model, SlowFast, as_state

MAX_DISTANCES = 100
#: A trajectory has left when it is this share of the variables' size from the manifold.
_LEFT = 1e-2
#: The time allowed, in e-foldings at the point's own rate. From rounding it takes about 35.
_PATIENCE = 100.0
#: The ends of the steps are at rounding from here on.
_TOL = 1e-11


@pytree
class Bracketing(Result):
    """The outcome of a bracketing test. Distances are Euclidean, in the variables' units.

    Attributes:
        distance: The least distance down to which every pair of offsets leaves in opposite
            directions. The point is nearer than this to the slow manifold.
        unstable: The same for the unstable direction alone, in forward time; 0 if there is none.
        stable: The same for the stable direction, in backward time.
        z: The point.
        distances: The distances that were tried, largest first.
    """

    distance: Array
    unstable: Array
    stable: Array
    z: Array
    distances: Array
    names: tuple[str, ...] = static()

    def to_dict(self) -> Columns:
        """One row: each variable, `distance`, `unstable` and `stable`."""
        after = {name: getattr(self, name) for name in ("distance", "unstable", "stable")}
        return table((), {}, by_name(self.z, self.names), after)

    def _facts(self) -> dict[str, str]:
        passed = f"{self.distance:.3g} (unstable {self.unstable:.3g}, stable {self.stable:.3g})"
        return {"point": display.state(self.z, self.names), "passes down to": passed}

    def __repr__(self) -> str:
        if not self.success:
            return f"Bracketing(failed: {self.reason})"
        return (
            f"Bracketing(passes down to {self.distance:.3g}: unstable {self.unstable:.3g}, "
            f"stable {self.stable:.3g})"
        )


def bracketing_test(
    system: SlowFast,
    result: Any,
    t: ArrayLike = None,
    *,
    params: Mapping[str, Any] | None = None,
    distances: ArrayLike = None,
    throw: bool = True,
) -> Bracketing:
    """The least distance at which offsets on both sides of a point leave in opposite directions.

    Offsets along the most unstable fast direction are followed forward, and those along the most
    stable one backward. The answer is one of `distances`, and has no derivative.

    Args:
        system: The slow-fast system.
        result: A trajectory, another result with a state `z` and `params`, or a state.
        t: For a trajectory, the time of the point; by default the middle.
        params: The parameters, for a state alone.
        distances: The distances to try. By default the powers of ten from about 1e-3 of the
            variables' size down to rounding.
        throw: If false, a point that fails at every distance gives infinity, not `SolveError`.
    """
    check_flags(throw=throw)
    model, point, sizes_seen = frozen(_point(system, result, t, params))
    if is_staged(model, point):
        raise TypeError("bracketing_test is a search, which cannot run under jit or vmap.")
    distances = None if distances is None else _as_ladder(distances)
    z, peak = np.asarray(point), np.asarray(sizes_seen)
    count = model.fast_count
    jacobian, offset, floor = map(np.asarray, _linear(model, z))
    state = Named(point, model.names)
    reason = Reason.of([(not np.isfinite([*offset, *jacobian.flat]).all(), _SINGULAR)], z=state)
    reason.raise_if_known(throw)

    rates, vectors = np.linalg.eig(np.nan_to_num(jacobian))
    modes: dict[float, Any] = {}
    for sign in (1.0, -1.0):
        at = np.argmax(sign * rates.real)
        if sign * rates[at].real > 1e-9 * abs(rates[at]):
            vector = vectors[:, at] / vectors[np.argmax(np.abs(vectors[:, at])), at]
            vector = vector.real / np.linalg.norm(vector.real)
            size = np.abs(vector) @ (peak + np.nan_to_num(floor))[:count]
            # On a manifold such as x = 0 the variables have no size of their own.
            if size <= max(1e-10 * peak.max(), 100 * np.abs(offset).max()):
                size = max(size, peak.max()) or 1.0
            modes[sign] = np.pad(vector, (0, len(z) - count)), rates[at], size
    sizes = [size for *_, size in modes.values()] or [1.0]
    if distances is None:
        top, bottom = np.floor(np.log10([0.1 * _LEFT * min(sizes), 1e-15 * max(sizes)])).astype(int)
        distances = [float(f"1e{power}") for power in range(top, min(top, bottom) - 1, -1)]
    ladder = _as_ladder(distances)

    least = {1.0: 0.0, -1.0: 0.0}
    for sign, (vector, rate, size) in modes.items():
        duration = np.float64(_PATIENCE / rate.real)
        task = Task(model, Goal.of(None, duration, model.names), as_scalar(_TOL, "tol"))
        starts = z + np.concatenate([ladder, -ladder])[:, None] * vector
        # Enough steps to leave. What follows, often a blow-up, is of no interest.
        steps = int(min(256 * abs(rate / rate.real), 8192))
        batch = flow_each(task, starts, steps)[1]
        radius = max(_LEFT * size, 10 * np.linalg.norm(offset), 3 * ladder[0])
        opposite = _opposite(model, batch.t, batch._values, np.float64(sign), radius)
        passed = np.cumprod(np.asarray(opposite) & (np.linalg.norm(offset) < 0.05 * size)).sum()
        least[sign] = ladder[passed - 1] if passed else np.inf
    distance = max(least.values()) if modes else np.inf
    checks = [(not modes, _SINGULAR), (distance == np.inf, _OFF_MANIFOLD)]
    reason += Reason.of(checks, z=state, top=ladder[0])
    reason.raise_if_known(throw)
    numbers: Any = map(jnp.asarray, (distance, least[1.0], least[-1.0], z, ladder))
    return Bracketing(reason, *numbers, model.names)  # type: ignore[call-arg]


_SINGULAR = (
    "The fast subsystem is singular or has no hyperbolic direction at {z}. Test a point clear of "
    "folds and Hopf points."
)
_OFF_MANIFOLD = (
    "Offsets of {top:g} from {z} do not leave in opposite directions. The point is further than "
    "that from a slow manifold, or the sheet ends before they leave it. Test a point with more of "
    "the sheet on both sides, or give larger distances."
)


def _point(system: SlowFast, result: Any, t: ArrayLike, params: Any) -> tuple[Model, Array, Array]:
    """The model, the point and the variables' sizes."""
    if params is not None and hasattr(result, "params"):
        raise ValueError("A result has its own parameters. Give params only with a state.")
    if isinstance(result, Trajectory):
        if result.t.ndim > 1:
            raise ValueError("The trajectory is a batch. Test one member at a time.")
        result._reason.raise_if_known(True)
        z = result((result.t[0] + result.t[-1]) / 2 if t is None else as_scalar(t, "t"))
        model = Model.of(system, result.params)
        return model, as_state(z, model.names, "The point"), abs(result.z).max(axis=0)
    if t is not None:
        raise ValueError("t picks a point of a trajectory. Leave it out for a single state.")
    if (params := getattr(result, "params", params)) is None:
        raise ValueError("A state has no parameters of its own. Give params=.")
    model = Model.of(system, params)
    z = as_state(getattr(result, "z", result), model.names, "The point")
    return model, z, abs(z)


def _as_ladder(distances: ArrayLike) -> np.ndarray:
    ladder = np.unique(np.asarray(frozen(as_floats(distances, "distances"))))[::-1]
    if not 1 <= len(ladder) <= MAX_DISTANCES or ladder[-1] <= 0:
        raise ValueError(f"distances must be 1 to {MAX_DISTANCES} positive numbers.")
    return ladder


def _offset(model: Model, z: Array, sign: Any) -> tuple[Array, Array]:
    """The fast offset from the slow manifold, to O(eps²), and its part that grows."""
    count, near = model.fast_count, local(model, z, sign)
    offset = -near.correction[:count] - near.spectrum.inverse @ near.velocity[:count]
    return offset, near.spectrum.projector @ offset


@jax.jit
def _linear(model: Model, z: Array) -> tuple[Array, Array, Array]:
    count = model.fast_count
    jacobian = model.field_and_jacobian(z)[1][:count, :count]
    return jacobian, _offset(model, z, 1.0)[0], local(model, z, jnp.ones(())).floor


@jax.jit
def _opposite(model: Model, t: Array, values: Array, sign: Array, radius: Array) -> Array:
    """For each pair, whether they lie on opposite sides when the first has left."""
    growing = jax.vmap(jax.vmap(lambda z: _offset(model, z, sign)[1]))(values[:, :, 0])
    is_out = ~(jnp.linalg.norm(growing, axis=-1) < radius)
    left = jnp.where(is_out.any(axis=1), jnp.argmax(is_out, axis=1), is_out.shape[1])
    times = jnp.abs(jnp.take_along_axis(t, left[:, None], axis=1)).reshape(2, -1)
    # Both are looked at at one time, because offsets from a focus turn as they grow.
    when = sign * jnp.tile(times.min(axis=0), 2)

    def side(t: Array, values: Array, when: Array) -> Array:
        return _offset(model, Along(model, t, values, radius)(when), sign)[1]

    plus, minus = jax.vmap(side)(t, values, when).reshape(2, len(t) // 2, -1)
    has_left = is_out.any(axis=1).reshape(2, -1).any(axis=0)
    return has_left & ((plus * minus).sum(axis=1) < 0)
