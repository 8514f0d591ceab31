"""The stable and the unstable manifold of a slow manifold, as families of trajectories."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core import display
from smst_jax.core.failure import Reason, Result, spoil
from smst_jax.core.inputs import (
    Array,
    ArrayLike,
    as_count,
    as_positive,
    check_flags,
    in_order,
    known,
)
from smst_jax.core.pytree import frozen, is_traced, pytree, static
from smst_jax.core.tables import Columns
from smst_jax.manifolds.flow import bundle
from smst_jax.manifolds.flow.along import Along
from smst_jax.manifolds.flow.initial import as_max_steps, flow_each
from smst_jax.manifolds.flow.progress import Task
from smst_jax.manifolds.flow.run import DEFAULT_TOL, as_tolerance
from smst_jax.manifolds.flow.strong import split
from smst_jax.manifolds.goal import Goal
from smst_jax.manifolds.sheet import local
from smst_jax.manifolds.slow import SlowManifold
from smst_jax.system import Plane, Section, SlowFast

MAX_MEMBERS = 2000
#: The default offset, relative to the variables that it moves. The fibre's curvature leaves its
#: square as an error, and rounding blurs the place of departure by 1e-16 over it.
_OFFSET = 1e-6


@pytree
class Launch:
    """How the members of a family start: `distance` along a fibre from the slow manifold."""

    along: Along
    guide: Array
    sign: Array
    distance: Array
    #: The size of the variables that the fibres move.
    size: Array

    def starts(self, t: Array, sides: Array) -> tuple[Array, Array, Array]:
        """The base points, the starts and the fibres' doubt, for each time and side."""
        found = bundle.directions(self.along, self.guide, self.sign, t)
        bases, starts = _offset(self, t, found.frame, sides)
        return bases, starts, found.doubt


@pytree
class Family(Result):
    """Trajectories that sweep out W^u or W^s. Members are ordered by side, then by time.

    Attributes:
        trajectories: The members, as one batch. Those of W^s run backward. One that missed the
            goal holds its run so far, and `trajectories.reason` says why.
        t: For each member, the time on the slow manifold at which it starts.
        z: The points of the slow manifold there.
        side: Each member's direction of offset, as coefficients of the columns of `fibres`.
        kind: "unstable" or "stable".
    """

    trajectories: Trajectory
    t: Array
    z: Array
    side: Array
    _launch: Launch
    _goal: Goal
    kind: str = static()
    #: The numbers of sides and of times.
    _shape: tuple[int, int] = static()
    _max_steps: int | None = static()
    _has_section: bool = static()
    #: Whether `slow_manifold` made the trajectory, and so can make it for other parameters.
    _is_slow_manifold: bool = static()

    @property
    def names(self) -> tuple[str, ...]:
        return self.trajectories.names

    @property
    def reached(self) -> Array:
        """Which members reached the goal."""
        return self.trajectories.success

    def trace(self, section: Section | None = None) -> Array:
        """The members' ends, or their first crossings of another section. Misses are NaN.

        A section's direction is that of forward time, also on W^s.
        """
        if section is None:
            return spoil(self.trajectories.z[..., -1, :], ~self.reached[..., None])
        Plane.of(section, self.names)
        if self.kind == "stable":
            section = dataclasses.replace(section, direction=-section.direction)
        return self.trajectories.crossing(section)

    def __len__(self) -> int:
        return self._shape[0] * self._shape[1]

    def to_dict(self, *, points: int | None = None) -> Columns:
        """The members' trajectories, one below the other, as in `Trajectory.to_dict`."""
        return self.trajectories.to_dict(points=points)

    def _facts(self) -> dict[str, str]:
        members = f"{np.sum(self.reached)} of {len(self)} reach the goal"
        params = display.assignments(self._launch.along.model.params.unpack())
        return {"parameters": params, "manifold": self.kind, "trajectories": members}

    def __repr__(self) -> str:
        if not hasattr(self.t, "shape") or is_traced(self):
            return f"Family({self.kind}; traced)"
        reached = np.asarray(self.reached)
        return (
            f"Family({', '.join(self.names)}; {self.kind} manifold, "
            f"{reached.sum()} of {reached.size} trajectories reach the goal)"
        )


def unstable_manifold(
    system: SlowFast,
    gamma: Trajectory,
    t: ArrayLike = None,
    *,
    until: Section | None = None,
    duration: ArrayLike = None,
    toward: ArrayLike = None,
    count: int = 20,
    distance: ArrayLike = None,
    unstable_dimension: int | None = None,
    tol: float = DEFAULT_TOL,
    max_steps: int | None = None,
    throw: bool = True,
) -> Family:
    """W^u: the trajectories that leave a slow manifold along its strong unstable fibres.

    Parts of a manifold often miss a section, so the call fails only if all members do.

    Args:
        system: The slow-fast system.
        gamma: A result of `slow_manifold`. The parameters are its own.
        t: The times on `gamma` at which members start; by default `count` evenly spread ones.
        until: The section on which the members end.
        duration: In place of `until`, the positive time for which they run.
        toward: A vector of the fast variables that picks the side at the start of `gamma`, or
            several as rows. By default both sides; with two directions eight, and with more, both
            sides of each.
        count: The number of times, if `t` is not given.
        distance: The offset from `gamma`. By default it is the power of ten nearest to 1e-6 of the
            size of the variables that it moves.
        unstable_dimension: Needed under `jit` and `vmap` if it is not 1, since it sets shapes.
        tol: The local tolerance, as in `integrate`.
        max_steps: The most steps for a member: by default 8,192, and 2,048 under `jit` and `vmap`.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    options = count, distance, unstable_dimension, tol, max_steps, throw
    return _family("unstable", system, gamma, t, until, duration, toward, *options)


def stable_manifold(
    system: SlowFast,
    gamma: Trajectory,
    t: ArrayLike = None,
    *,
    until: Section | None = None,
    duration: ArrayLike = None,
    toward: ArrayLike = None,
    count: int = 20,
    distance: ArrayLike = None,
    unstable_dimension: int | None = None,
    tol: float = DEFAULT_TOL,
    max_steps: int | None = None,
    throw: bool = True,
) -> Family:
    """W^s: the trajectories that arrive along the strong stable fibres, followed backward.

    The arguments are those of `unstable_manifold`. `duration` is positive, and the direction of
    `until` is that of forward time, so that one section serves both manifolds.
    """
    check_flags(throw=throw)
    options = count, distance, unstable_dimension, tol, max_steps, throw
    return _family("stable", system, gamma, t, until, duration, toward, *options)


def _family(
    kind: str,
    system: SlowFast,
    gamma: Trajectory,
    t: ArrayLike,
    until: Section | None,
    duration: ArrayLike,
    toward: ArrayLike,
    count: int,
    distance: ArrayLike,
    unstable: int | None,
    tol: float,
    max_steps: int | None,
    throw: bool,
) -> Family:
    along, reason = Along.of(system, gamma)
    sign, model = np.float64(1.0 if kind == "unstable" else -1.0), along.model
    duration = None if duration is None else as_positive(duration, "duration")
    goal = Goal.of(until, duration, model.names)
    plane = dataclasses.replace(goal.plane, direction=sign * goal.plane.direction)
    task = Task(model, Goal(plane, sign * goal.duration), as_tolerance(tol))
    max_steps = as_max_steps(max_steps)
    reason.raise_if_known(throw)
    if t is None:
        shares = (np.arange(as_count(count, "count", 1, MAX_MEMBERS)) + 0.5) / count
        t = gamma.t[0] + shares * (gamma.t[-1] - gamma.t[0])
    times = along.as_times(t).reshape(-1)

    unstable, hyperbolic = split(along, unstable)
    reason += hyperbolic
    reason.raise_if_known(throw)
    dimension = unstable if kind == "unstable" else model.fast_count - unstable
    if dimension == 0:
        raise ValueError(
            f"The slow manifold has no {kind} fast direction, so it has no {kind} manifold. "
            "Choose another sheet; under jit or vmap, give unstable_dimension."
        )
    guide = bundle.guides(frozen(along), sign, dimension)
    sides = _sides(toward, guide, model.names)
    if len(sides) * len(times) > MAX_MEMBERS:
        raise ValueError(
            f"{len(times)} times on {len(sides)} sides are past the limit of {MAX_MEMBERS} members."
        )
    size = _size(frozen(along), guide)
    offset = _default_offset(size) if distance is None else as_positive(distance, "distance")
    launch = Launch(along, guide, sign, offset, size)  # type: ignore[arg-type]
    bases, starts, _ = launch.starts(times, sides)
    _, members = flow_each(task, starts, max_steps)
    reason += _reason(frozen(launch), frozen(members))
    reason.raise_if_known(throw)
    members = _spoilt(members, reason, throw)
    return Family(
        *(reason, members, jnp.tile(times, len(sides)), bases, jnp.repeat(sides, len(times), 0)),
        _launch=launch,
        _goal=task.goal,
        kind=kind,
        _shape=(len(sides), len(times)),
        _max_steps=max_steps,
        _has_section=until is not None,
        _is_slow_manifold=isinstance(gamma, SlowManifold),
    )


def _sides(toward: ArrayLike, guide: Array, names: tuple[str, ...]) -> Any:
    """Unit coefficients of the fibres' columns, one row for each side."""
    count, dimension = guide.shape[1:]
    if toward is None and dimension == 2:
        angles = np.arange(8) * np.pi / 4
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    if toward is None:
        return np.vstack([np.eye(dimension), -np.eye(dimension)])
    vectors = frozen(in_order(toward, names[:count], "toward"))
    vectors = vectors.reshape(1, -1) if vectors.ndim < 2 else vectors
    if vectors.shape[1:] != (count,) or not len(vectors):
        raise ValueError(
            f"toward must have one number for each of the {count} fast variables, but has shape "
            f"{np.shape(toward)}."
        )
    sides = vectors @ guide[0]
    lengths = (sides**2).sum(axis=1, keepdims=True) ** 0.5
    if np.any(known(lengths <= 1e-8 * abs(vectors).max(axis=1, keepdims=True))):
        raise ValueError(
            "toward is normal to the fibres, so it picks no side. Give a vector nearer to "
            f"{np.round(np.asarray(known(guide[0, :, 0])), 3)}, or to its negative."
        )
    return sides / lengths


@jax.jit
def _offset(launch: Launch, t: Array, frames: Array, sides: Array) -> tuple[Array, Array]:
    bases = jnp.tile(jax.vmap(launch.along)(t), (len(sides), 1))
    steps = jnp.einsum("tdk,sk->std", frames, sides).reshape(bases.shape)
    return bases, bases + launch.distance * steps


@jax.jit
def _size(along: Along, guide: Array) -> Array:
    """The size of the variables that the fibres move."""
    count = along.model.fast_count
    floor = local(along.model, along.values[0, 0], jnp.ones(())).floor
    size = ((along.peak + floor)[:count, None] * jnp.abs(guide)).sum(axis=1).max()
    # On a manifold such as x = 0 they have none of their own.
    return jnp.where(size > 1e-14 * along.peak.max(), size, jnp.maximum(along.peak.max(), 1e-300))


@jax.jit
def _default_offset(size: Array) -> Array:
    """A power of ten does not move with the parameters, so derivatives need not follow it."""
    return 10 ** jnp.round(jnp.log10(_OFFSET * size))


@jax.jit
def _reason(launch: Launch, members: Trajectory) -> Reason:
    noise = launch.size * jnp.maximum(launch.along.error, 1e-16)
    message = (
        "distance = {distance:g} is within the slow manifold's own error of {noise:.1e}, so the "
        "side is not defined. Raise distance, or solve the manifold with a smaller tol."
    )
    blurred = Reason.of(
        [(launch.distance < 2 * noise, message)], distance=launch.distance, noise=noise
    )
    # The first member speaks for a family in which none arrives.
    first = jax.tree.map(lambda leaf: leaf[0], members._reason)
    none = ~members.success.any()
    groups = (dataclasses.replace(group, happened=group.happened & none) for group in first.groups)
    return blurred + Reason(tuple(groups))


@jax.jit
def _spoilt(members: Trajectory, reason: Reason, throw: Array) -> Trajectory:
    t, z, values = spoil((members.t, members.z, members._values), reason.failed, values=throw)
    return dataclasses.replace(members, t=t, z=z, _values=values)
