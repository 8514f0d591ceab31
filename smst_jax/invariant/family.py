"""A stable or an unstable manifold as a family of trajectories."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core import display
from smst_jax.core.failure import mask_with_nan
from smst_jax.core.inputs import (
    Array,
)
from smst_jax.core.pytree import pytree, static, stop_gradient, take
from smst_jax.core.result import Result
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tables import Columns
from smst_jax.invariant import bundle
from smst_jax.invariant.base import BaseTrajectory
from smst_jax.ivp.goal import Goal
from smst_jax.system import Plane, Section


@pytree
class LocalManifold:
    """W^u or W^s to first order: the points `base(t) + distance * frame(t) @ side`."""

    base: BaseTrajectory
    eigenbases: Array
    sign: Array
    distance: Array
    #: The size of the variables that the fibres move.
    size: Array

    def points(self, t: Any, sides: Any) -> tuple[Array, Array, Array]:
        """The base points and the displaced ones, by side and time, and the latter's errors."""
        frames, angles = bundle.frames_at(self.base, self.eigenbases, self.sign, t)
        return _displaced(self, t, frames, angles, sides)


class GlobalManifold(NamedTuple):
    """The local manifold, carried by the flow to a goal. A `Family` is a sample of it."""

    local: Any
    goal: Goal
    #: The sample's numbers of sides and of times.
    shape: tuple[int, int]
    max_steps: int | None
    has_section: bool
    #: Whether `slow_manifold` made the base, and so can make it for other parameters.
    is_slow_manifold: bool


@pytree
class Family(Result):
    """Trajectories that sweep out W^u or W^s. Members are ordered by side, then by time.

    Attributes:
        trajectories: The members, as one batch. Those of W^s run backward. One that missed the
            goal holds its run so far, and `trajectories.reason` says why.
        t: For each member, the time on the slow manifold or the cycle at which it starts.
        z: The points there, or the equilibrium.
        side: Each member's direction of offset, as coefficients of the columns of `fibres`, or of
            a like basis.
        kind: "unstable" or "stable".
    """

    trajectories: Trajectory
    t: Array
    z: Array
    side: Array
    # The private fields are those of `GlobalManifold`. Files hold them unnested. The manifold of an
    # equilibrium or of a cycle has no `_local`.
    _local: LocalManifold | None
    _goal: Goal
    kind: str = static()
    _shape: tuple[int, int] = static()
    _max_steps: int | None = static()
    _has_section: bool = static()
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
            return mask_with_nan(self.trajectories.z[..., -1, :], ~self.reached[..., None])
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
        params = display.assignments(take(self.trajectories, 0).params)
        return {"parameters": params, "manifold": self.kind, "trajectories": members}

    def _summary(self) -> str:
        reached = f"{np.sum(self.reached)} of {len(self)} trajectories reach the goal"
        return f"{', '.join(self.names)}; {self.kind} manifold, {reached}"


def manifold_of(family: Family) -> GlobalManifold:
    return GlobalManifold(*(getattr(family, f"_{name}") for name in GlobalManifold._fields))


@shared_jit
def _displaced(local: LocalManifold, t: Array, frames: Array, angles: Array, sides: Array) -> Any:
    z = jnp.tile(jax.vmap(local.base)(t), (len(sides), 1))
    starts = z + local.distance * jnp.einsum("tdk,sk->std", frames, sides).reshape(z.shape)
    # The slow manifold's error, that of the fibre's angle, and the fibre's curvature.
    fraction = stop_gradient(local.distance / local.size)
    errors = local.base.error + fraction * (jnp.tile(angles, len(sides)) + fraction)
    return z, starts, errors[:, None] * local.base.peak
