"""A test of a point's distance from a slow manifold, which uses nothing of the solver that found it
(Guckenheimer and Kuehn, SIAM J. Appl. Dyn. Syst. 8, 2009)."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.options import DEFAULT_TOL
from smst_jax.collocation.trajectory import Trajectory, curve_of
from smst_jax.core import display
from smst_jax.core.failure import Named, Reason
from smst_jax.core.inputs import Array, ArrayLike, as_floats, as_scalar, check_flags
from smst_jax.core.pytree import is_staged, pytree, static, stop_gradient
from smst_jax.core.result import Result, checked, reason_of
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.critical.sheet import sheet_geometry
from smst_jax.invariant.base import BaseTrajectory
from smst_jax.ivp.goal import Goal
from smst_jax.ivp.integrate import BATCH_STEPS, flow_each
from smst_jax.ivp.step_control import InitialValueProblem
from smst_jax.system import Model, SlowFast, as_state

MAX_DISTANCES = 100
#: A trajectory has left when it is this fraction of the variables' size from the manifold.
_LEFT = 1e-2
#: A point that is this fraction away fails, whatever its offsets do.
_FAR = 0.05
#: The time allowed, in e-foldings at the point's own rate. From rounding it takes about 35.
_E_FOLDINGS = 100.0
#: Enough steps to leave a node; a focus gets more. What follows, often a blow-up, is of no use.
_STEPS = 256
#: With this tolerance the ends of the steps are accurate to rounding.
_TOL = 1e-11
#: An eigenvalue with a smaller `Re λ / |λ|` lies on the imaginary axis.
_NEUTRAL = 1e-9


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

    def _summary(self) -> str:
        each = f"unstable {self.unstable:.3g}, stable {self.stable:.3g}"
        return f"passes down to {self.distance:.3g}: {each}"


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
    model, point, peak = stop_gradient(_point(system, result, t, params))
    if is_staged(model, point):
        raise TypeError("bracketing_test is a search, which cannot run under jit or vmap.")
    distances = None if distances is None else _as_distances(distances)
    z, state = np.asarray(point), Named(point, model.names)
    jacobian, offset, floor = map(np.asarray, _linear(model, z))
    reason = Reason.of([(not np.isfinite([*offset, *jacobian.flat]).all(), _SINGULAR)], z=state)
    reason.raise_if_known(throw)

    modes = _fastest_modes(jacobian, offset, np.asarray(peak), floor)
    if distances is None:
        sizes = [size for *_, size in modes.values()] or [1.0]
        top, bottom = np.floor(np.log10([0.1 * _LEFT * min(sizes), 1e-15 * max(sizes)])).astype(int)
        distances = _as_distances([float(f"1e{k}") for k in range(top, min(top, bottom) - 1, -1)])

    least, away = {1.0: 0.0, -1.0: 0.0}, np.linalg.norm(offset)
    for sign, (vector, rate, size) in modes.items():
        goal = Goal.of(None, np.float64(_E_FOLDINGS / rate.real), model.names)
        problem = InitialValueProblem(model, goal, as_scalar(_TOL, "tol"))
        starts = z + np.concatenate([distances, -distances])[:, None] * vector
        runs = flow_each(problem, starts, int(min(_STEPS * abs(rate / rate.real), BATCH_STEPS)))[1]
        # To have left, a run must also be well beyond the point and beyond every start.
        radius = max(_LEFT * size, 10 * away, 3 * distances[0])
        opposite = _opposite(model, runs.t, curve_of(runs).values, np.float64(sign), radius)
        passed = np.cumprod(np.asarray(opposite) & (away < _FAR * size)).sum()
        least[sign] = distances[passed - 1] if passed else np.inf
    distance = max(least.values()) if modes else np.inf
    checks = [(not modes, _SINGULAR), (distance == np.inf, _OFF_MANIFOLD)]
    reason += Reason.of(checks, z=state, top=distances[0])
    numbers: Any = map(jnp.asarray, (distance, least[1.0], least[-1.0], z, distances))
    return checked(Bracketing(reason, *numbers, model.names), throw)  # type: ignore[call-arg]


def _fastest_modes(jacobian: Any, offset: Any, peak: Any, floor: Any) -> dict[float, Any]:
    """By direction of time: the most unstable eigenvector, its eigenvalue, and the size of the
    variables that it moves."""
    rates, vectors = np.linalg.eig(np.nan_to_num(jacobian))
    modes = {}
    for sign in (1.0, -1.0):
        at = np.argmax(sign * rates.real)
        if sign * rates[at].real > _NEUTRAL * abs(rates[at]):
            vector = vectors[:, at] / vectors[np.argmax(np.abs(vectors[:, at])), at]
            vector = vector.real / np.linalg.norm(vector.real)
            size = np.abs(vector) @ (peak + np.nan_to_num(floor))[: len(vector)]
            # On a manifold such as x = 0, their size is only the solver's error or the offset.
            if size <= max(DEFAULT_TOL * peak.max(), 100 * np.abs(offset).max()):
                size = max(size, peak.max()) or 1.0
            modes[sign] = np.pad(vector, (0, len(peak) - len(vector))), rates[at], size
    return modes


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
        reason_of(result).raise_if_known(True)
        z = result((result.t[0] + result.t[-1]) / 2 if t is None else as_scalar(t, "t"))
        model = Model.of_split(system, result.params)
        return model, as_state(z, model.names, "The point"), abs(result.z).max(axis=0)
    if t is not None:
        raise ValueError("t picks a point of a trajectory. Leave it out for a single state.")
    if (params := getattr(result, "params", params)) is None:
        raise ValueError("A state has no parameters of its own. Give params=.")
    model = Model.of_split(system, params)
    z = as_state(getattr(result, "z", result), model.names, "The point")
    return model, z, abs(z)


def _as_distances(distances: ArrayLike) -> np.ndarray:
    descending = np.unique(np.asarray(stop_gradient(as_floats(distances, "distances"))))[::-1]
    if not 1 <= len(descending) <= MAX_DISTANCES or descending[-1] <= 0:
        raise ValueError(f"distances must be 1 to {MAX_DISTANCES} positive numbers.")
    return descending


def _offset(model: Model, z: Array, sign: Any) -> tuple[Array, Array]:
    """The fast offset from the slow manifold, to O(eps²), and its unstable part. It is
    `slow_manifold_offset` with the slow rates taken on the sheet, from which z may be far."""
    count, near = model.fast_count, sheet_geometry(model, z, sign)
    offset = -near.correction[:count] - near.splitting.inverse @ near.velocity[:count]
    return offset, near.splitting.projector @ offset


@shared_jit
def _linear(model: Model, z: Array) -> tuple[Array, Array, Array]:
    count = model.fast_count
    jacobian = model.field_and_jacobian(z)[1][:count, :count]
    return jacobian, _offset(model, z, 1.0)[0], sheet_geometry(model, z, jnp.ones(())).floor


@shared_jit
def _opposite(model: Model, t: Array, values: Array, sign: Array, radius: Array) -> Array:
    """For each pair, whether they lie on opposite sides when the first has left."""
    unstable = jax.vmap(jax.vmap(lambda z: _offset(model, z, sign)[1]))(values[:, :, 0])
    is_out = ~(jnp.linalg.norm(unstable, axis=-1) < radius)
    left = jnp.where(is_out.any(axis=1), jnp.argmax(is_out, axis=1), is_out.shape[1])
    times = jnp.abs(jnp.take_along_axis(t, left[:, None], axis=1)).reshape(2, -1)
    # Both are compared at one time, because offsets from a focus turn as they grow.
    when = sign * jnp.tile(times.min(axis=0), 2)

    def side(t: Array, values: Array, when: Array) -> Array:
        return _offset(model, BaseTrajectory(model, t, values, radius)(when), sign)[1]

    plus, minus = jax.vmap(side)(t, values, when).reshape(2, len(t) // 2, -1)
    has_left = is_out.any(axis=1).reshape(2, -1).any(axis=0)
    return has_left & ((plus * minus).sum(axis=1) < 0)
