"""The result of `maximal_canards`."""

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core import display
from smst_jax.core.failure import Reason, Result, spoil
from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.pytree import frozen, is_traced, pytree
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.manifolds.geometry.passage import (
    STATE,
)
from smst_jax.manifolds.geometry.points import FoldedSingularity
from smst_jax.manifolds.geometry.surface import SlowSurface
from smst_jax.manifolds.geometry.waist import nearest_crossing
from smst_jax.system import Plane


@pytree
class Canards(Result):
    """The maximal canards of a folded node. `canards[0]` is the strong one, as a trajectory, and
    `canards[k]` the k-th secondary one, counted from it.

    Attributes:
        points: The states at which they cross the section, of shape `(len(canards), d)`.
        normal: The section's normal.
        node: The folded node.
        predicted: The number of secondary canards as eps tends to zero.
        error: The largest `error` of the trajectories.
        ambiguity: The factor by which the choice of slow manifolds has decayed at the node.
        attracting: The attracting slow manifold, as trajectories that end on the section.
        repelling: The repelling one, likewise, in backward time. Both are None after `guess=`.
    """

    points: Array
    normal: Array
    node: FoldedSingularity
    predicted: Array
    error: Array
    ambiguity: Array
    attracting: SlowSurface | None
    repelling: SlowSurface | None
    _trajectories: tuple[Trajectory, ...]
    #: The boundary conditions that they share: see `Passage`.
    _gates: tuple[Array, Array]

    def __len__(self) -> int:
        return len(self._trajectories)

    def __getitem__(self, index: int) -> Trajectory:
        if not self._trajectories:
            raise IndexError(f"No canard was found. {self.reason}")
        return self._trajectories[index]

    def to_dict(self) -> Columns:
        """A row for each canard: its number, and the point where it crosses the section."""
        states = by_name(self.points, self.node.names)
        return table(self.points.shape[:-2], {"canard": np.arange(len(self))}, states)

    def _facts(self) -> dict[str, str]:
        return {
            "parameters": display.assignments(self[0].params),
            "folded singularity": self.node._summary(),
            "secondary canards": f"{len(self) - 1} found, {int(self.predicted)} predicted",
            "ambiguity": f"{self.ambiguity:.1e}",
        }

    def __repr__(self) -> str:
        if not hasattr(self.points, "shape") or is_traced(self):
            return "Canards(traced)"
        if self.points.ndim > 2:
            return (
                f"Canards(batch of shape {self.points.shape[:-2]}, {np.sum(~self.success)} failed)"
            )
        if not self.success:
            return f"Canards(failed: {self.reason})"
        ratio, error, ambiguity = map(float, frozen((self.node.ratio, self.error, self.ambiguity)))
        return (
            f"Canards(the strong one and {len(self) - 1} secondary, of {int(self.predicted)} "
            f"predicted for the ratio {ratio:.4g}; error {error:.1e}, ambiguity {ambiguity:.1e})"
        )


def predicted_count(ratio: ArrayLike) -> ArrayLike:
    """The k with `2k + 1 < 1 / ratio ≤ 2k + 3`."""
    return -((3 + 1e-9 - 1 / ratio) // 2)


def no_canards(reason: Reason, point: FoldedSingularity) -> Canards:
    """The result of a search that could not begin."""
    size, unknown = len(point.names), jnp.full((), jnp.inf)
    return Canards(
        *(reason, jnp.zeros((0, size)), jnp.zeros(size), point),
        predicted=jnp.zeros((), int),
        error=unknown,
        ambiguity=unknown,
        attracting=None,
        repelling=None,
        _trajectories=(),
        _gates=(jnp.zeros((0, 2, 3, size)), jnp.zeros(0)),
    )


def assemble(
    reason: Reason,
    trajectories: tuple[Trajectory, ...],
    point: FoldedSingularity,
    plane: Plane,
    ambiguity: Array,
    gates: tuple[Array, Array],
    surfaces: Sequence[SlowSurface | None],
    throw: bool,
) -> Canards:
    fold = frozen(point.z), gates[0][-1, 1, STATE]
    crossed, points = zip(
        *(nearest_crossing(one, plane, *fold) for one in trajectories), strict=True
    )
    for canard in trajectories:
        reason += canard._reason
    reason += Reason.of([(~jnp.stack(crossed).all(), _MISSED)])
    failed = reason.failed
    if is_traced(reason) or failed:
        points = spoil(points, failed, values=throw)
        trajectories = tuple(_spoiled(canard, failed, throw) for canard in trajectories)
    return Canards(
        *(reason, jnp.stack(points), plane.normal, point),
        predicted=jnp.maximum(predicted_count(frozen(point.ratio)), 0).astype(int),
        error=jnp.stack([canard.error for canard in trajectories]).max(),
        ambiguity=ambiguity,
        attracting=surfaces[0],
        repelling=surfaces[1],
        _trajectories=trajectories,
        _gates=gates,
    )


def _spoiled(canard: Trajectory, failed: Array, throw: bool) -> Trajectory:
    t, z, values = spoil((canard.t, canard.z, canard._values), failed, values=throw)
    return dataclasses.replace(canard, t=t, z=z, _values=values)


_MISSED = "A canard does not cross the section. Choose one nearer to the node, or leave it out."
