"""The stable and the unstable manifold of a slow manifold, an equilibrium or a cycle."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.trajectory import Trajectory, masked
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import (
    Array,
    ArrayLike,
    as_count,
    as_positive,
    check_flags,
    in_order,
    known,
)
from smst_jax.core.pytree import is_staged, stop_gradient, take
from smst_jax.core.result import reason_of
from smst_jax.core.sharing import shared_jit
from smst_jax.critical.sheet import sheet_geometry
from smst_jax.invariant import bundle, saddles
from smst_jax.invariant.base import BaseTrajectory
from smst_jax.invariant.family import Family, LocalManifold
from smst_jax.invariant.fibres import SIGNS, fibre_dimensions
from smst_jax.ivp.goal import Goal
from smst_jax.ivp.integrate import as_max_steps, flow_each
from smst_jax.ivp.run import DEFAULT_TOL, as_tolerance
from smst_jax.ivp.step_control import InitialValueProblem
from smst_jax.numerics.scales import NOISE, TINY, ULP
from smst_jax.orbits.cycles import PeriodicOrbit
from smst_jax.orbits.equilibria import Equilibrium
from smst_jax.slow.manifold import SlowManifold
from smst_jax.system import Section, SlowFast, System

MAX_MEMBERS = 2000
#: The sides of a manifold with two directions.
_AROUND = 8
#: The default offset, relative to the variables that it moves. The fibre's curvature leaves its
#: square as an error, and rounding blurs the place of departure by 1e-16 over it.
_OFFSET = 1e-6


def unstable_manifold(
    system: System,
    gamma: Trajectory | Equilibrium,
    t: ArrayLike = None,
    *,
    until: Section | None = None,
    duration: ArrayLike = None,
    toward: ArrayLike = None,
    count: int = 20,
    distance: ArrayLike = None,
    unstable_dimension: int | None = None,
    floquet: bool | None = None,
    tol: float = DEFAULT_TOL,
    max_steps: int | None = None,
    throw: bool = True,
) -> Family:
    """W^u: the trajectories that leave a slow manifold along its unstable Fenichel fibres, or that
    leave an equilibrium or a cycle.

    Parts of a manifold often miss a section, so the call fails only if all members do.

    Args:
        system: The system, which for a slow manifold needs a split.
        gamma: A result of `slow_manifold`, `equilibrium` or `periodic_orbit`.
            The parameters are its own.
        t: The times on `gamma` at which members start; by default `count` evenly spread ones.
        until: The section on which the members end.
        duration: In place of `until`, the positive time for which they run.
        toward: A vector of the fast variables that picks the side at the start of `gamma`, or
            several as rows. By default both sides; with two directions eight, and with more, both
            sides of each. For an equilibrium or a cycle's own manifold it has all variables.
        count: The number of times, if `t` is not given; for an equilibrium with two directions,
            that of sides.
        distance: The offset from `gamma`. By default it is the power of ten nearest to 1e-6 of the
            size of the variables that it moves.
        unstable_dimension: Needed under `jit` and `vmap` if it is not 1, since it sets shapes.
        floquet: For a cycle: true asks for its own manifold, and false for its fast fibres. By
            default it is the fibres if the cycle lies on a sheet that has them.
        tol: The local tolerance, as in `integrate`.
        max_steps: The most steps for a member: by default 8,192, and 2,048 under `jit` and `vmap`.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    return _family("unstable", **locals())


def stable_manifold(
    system: System,
    gamma: Trajectory | Equilibrium,
    t: ArrayLike = None,
    *,
    until: Section | None = None,
    duration: ArrayLike = None,
    toward: ArrayLike = None,
    count: int = 20,
    distance: ArrayLike = None,
    unstable_dimension: int | None = None,
    floquet: bool | None = None,
    tol: float = DEFAULT_TOL,
    max_steps: int | None = None,
    throw: bool = True,
) -> Family:
    """W^s: the trajectories that arrive, followed backward.

    The arguments are those of `unstable_manifold`. `duration` is positive, and the direction of
    `until` is that of forward time, so that one section serves both manifolds.
    """
    return _family("stable", **locals())


def _family(
    kind: str,
    system: System,
    gamma: Any,
    t: ArrayLike,
    until: Section | None,
    duration: ArrayLike,
    toward: ArrayLike,
    count: int,
    distance: ArrayLike,
    unstable_dimension: int | None,
    floquet: bool | None,
    tol: float,
    max_steps: int | None,
    throw: bool,
) -> Family:
    check_flags(throw=throw, floquet=floquet)
    if floquet and not isinstance(gamma, PeriodicOrbit):
        raise ValueError("floquet=True needs a result of periodic_orbit. Leave it out.")
    is_own = isinstance(gamma, Equilibrium) or floquet
    if isinstance(gamma, PeriodicOrbit) and floquet is None:
        is_own = not _has_fibres(system, gamma, kind)
    if is_own:
        model, reason = gamma.problem.with_system(system, gamma.params).model, reason_of(gamma)
        if np.ndim(gamma.error) or model.names != gamma.names:
            raise ValueError("gamma must be one result, of an autonomous system.")
    else:
        base, reason = BaseTrajectory.of(system, gamma)
        model = base.model
    sign, names = SIGNS[kind], model.names
    duration = None if duration is None else as_positive(duration, "duration")
    goal = Goal.of(until, duration, names)
    plane = dataclasses.replace(goal.plane, direction=sign * goal.plane.direction)
    problem = InitialValueProblem(model, Goal(plane, sign * goal.duration), as_tolerance(tol))
    max_steps, count = as_max_steps(max_steps), as_count(count, "count", 1, MAX_MEMBERS)
    distance = None if distance is None else as_positive(distance, "distance")
    reason.raise_if_known(throw)
    if isinstance(gamma, Equilibrium):
        if t is not None:
            raise ValueError("An equilibrium has no times. Leave out t.")
        times: Any = np.zeros(1)
    else:
        if t is None:
            t = gamma.t[0] + (np.arange(count) + 0.5) / count * (gamma.t[-1] - gamma.t[0])
        times = BaseTrajectory(model, gamma.t, gamma.z, gamma.error).as_times(t).reshape(-1)

    def family(sides: Any, z: Array, starts: Array, local: Any, reason: Reason) -> Family:
        members = flow_each(problem, starts, max_steps)[1]
        members, reason = _check_members(members, reason, throw)
        reason.raise_if_known(throw)
        return Family(
            reason,
            members,
            t=jnp.tile(times, len(sides)),
            z=z,
            side=jnp.repeat(sides, len(times), 0),
            _local=local,
            _goal=problem.goal,
            kind=kind,
            _shape=(len(sides), len(times)),
            _max_steps=max_steps,
            _has_section=until is not None,
            _is_slow_manifold=isinstance(gamma, SlowManifold),
        )

    if is_own:
        dimension = _own_dimension(gamma, kind, unstable_dimension)
        if isinstance(gamma, Equilibrium):
            found = saddles.at_equilibrium(model, gamma.z, np.float64(sign), dimension)
        else:
            found = saddles.on_cycle(model, gamma, times, sign, dimension)
        (reason := reason + found.reason).raise_if_known(throw)
        around = count if isinstance(gamma, Equilibrium) else _AROUND
        sides = _sides(
            toward, (found.first / found.units[:, None])[None], names, len(times), around
        )
        z, starts = _offset(found, sides, distance)
        return family(sides, z, starts, None, reason)

    dimensions, reason = fibre_dimensions(base, unstable_dimension, reason, throw)
    if dimensions[kind] == 0:
        raise ValueError(
            f"The slow manifold has no {kind} fast direction, so it has no {kind} manifold. "
            "Choose another sheet; under jit or vmap, give unstable_dimension."
        )
    bases = bundle.eigenbases(stop_gradient(base), sign, dimensions[kind])
    sides = _sides(toward, bases, names, len(times), _AROUND)
    size, default = _size_and_distance(stop_gradient(base), bases)
    local = LocalManifold(base, bases, sign, default if distance is None else distance, size)
    return family(
        sides, *local.points(times, sides)[:2], local, reason + _has_side(stop_gradient(local))
    )


def _has_fibres(system: System, orbit: PeriodicOrbit, kind: str) -> bool:
    """Whether a cycle lies on one normally hyperbolic sheet, with fast directions of this kind."""
    if not isinstance(system, SlowFast):
        return False
    base = stop_gradient(BaseTrajectory.of(system, orbit)[0])
    if (found := known(bundle.unstable_dimensions(base))) is None:
        return True
    own = found[0] if kind == "unstable" else base.model.fast_count - found[0]
    return bool(found[0] >= 0 and (found == found[0]).all() and own > 0)


def _own_dimension(gamma: Any, kind: str, unstable: int | None) -> int:
    is_cycle = isinstance(gamma, PeriodicOrbit)
    size = len(gamma.names) - is_cycle
    if unstable is None and not is_staged(gamma):
        fixed = stop_gradient(gamma)
        unstable = int(((fixed.log_multipliers if is_cycle else fixed.eigenvalues).real > 0).sum())
    unstable = as_count(1 if unstable is None else unstable, "unstable_dimension", 0, size)
    if not (dimension := unstable if kind == "unstable" else size - unstable):
        raise ValueError(
            f"This {'cycle' if is_cycle else 'equilibrium'} has no {kind} direction, so it has no "
            f"{kind} manifold. Choose another; under jit or vmap, give unstable_dimension."
        )
    return dimension


@shared_jit
def _offset(found: saddles.Frames, sides: Array, distance: Array | None) -> tuple[Array, Array]:
    """The base points and the displaced ones, by side and time."""
    z = jnp.tile(found.z, (len(sides), 1))
    steps = found.units * jnp.einsum("tdk,sk->std", found.frames, sides).reshape(z.shape)
    if distance is None:
        return z, z + saddles.OFFSET * steps
    return z, z + distance * steps / jnp.linalg.norm(steps, axis=1, keepdims=True)


def _sides(toward: ArrayLike, bases: Array, names: tuple[str, ...], times: int, around: int) -> Any:
    """Unit coefficients of the columns, one row for each side. A plane has so many `around`."""
    if toward is not None:
        sides = _toward(toward, bases, names)
    elif (dimension := bases.shape[2]) == 2:
        angles = np.arange(around) * 2 * np.pi / around
        sides = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    else:
        sides = np.vstack([np.eye(dimension), -np.eye(dimension)])
    if len(sides) * times > MAX_MEMBERS:
        raise ValueError(
            f"{times} times on {len(sides)} sides are past the limit of {MAX_MEMBERS} members."
        )
    return sides


def _toward(toward: ArrayLike, bases: Array, names: tuple[str, ...]) -> Any:
    count = bases.shape[1]
    vectors = stop_gradient(in_order(toward, names[:count], "toward"))
    vectors = vectors.reshape(1, -1) if vectors.ndim < 2 else vectors
    if vectors.shape[1:] != (count,) or not len(vectors):
        raise ValueError(
            f"toward must have one number for each of the {count} {'fast ' * (count < len(names))}"
            f"variables, but has shape {np.shape(toward)}."
        )
    sides = vectors @ bases[0] / stop_gradient(abs(bases[0]).max())
    lengths = (sides**2).sum(axis=1, keepdims=True) ** 0.5
    if np.any(known(lengths <= bundle.NEGLIGIBLE * abs(vectors).max(axis=1, keepdims=True))):
        raise ValueError(
            "toward is normal to the fibres, so it picks no side. Give a vector nearer to "
            f"{np.round(np.asarray(known(bases[0, :, 0])), 3)}, or to its negative."
        )
    return sides / lengths


@shared_jit
def _size_and_distance(base: BaseTrajectory, bases: Array) -> tuple[Array, Array]:
    """The size of the variables that the fibres move, and the default distance. That is a power of
    ten, which does not move with the parameters, so derivatives need not follow it."""
    floor = sheet_geometry(base.model, base.values[0, 0], jnp.ones(())).floor
    size = ((base.peak + floor)[: base.model.fast_count, None] * jnp.abs(bases)).sum(axis=1).max()
    # On a manifold such as x = 0 they have none of their own.
    size = jnp.where(size > NOISE * base.peak.max(), size, jnp.maximum(base.peak.max(), TINY))
    return size, 10 ** jnp.round(jnp.log10(_OFFSET * size))


@shared_jit
def _has_side(local: LocalManifold) -> Reason:
    noise = local.size * jnp.maximum(local.base.error, ULP / 2)
    return Reason.of([(local.distance < 2 * noise, _NO_SIDE)], distance=local.distance, noise=noise)


@shared_jit
def _check_members(members: Trajectory, reason: Reason, throw: Any) -> Any:
    """The members, masked if the family fails, and its reason: the first's, if none arrives."""
    reason += take(stop_gradient(reason_of(members)), 0).only_if(~members.success.any())
    return masked(members, reason.failed, throw), reason


_NO_SIDE = (
    "distance = {distance:g} is within the slow manifold's own error of {noise:.1e}, so the side "
    "is not defined. Raise distance, or solve the manifold with a smaller tol."
)
