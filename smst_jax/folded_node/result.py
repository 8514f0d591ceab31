"""The result of `maximal_canards`."""

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.trajectory import Trajectory, masked, recast
from smst_jax.core import display
from smst_jax.core.failure import Reason, mask_with_nan
from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.pytree import is_traced, pytree, stop_gradient
from smst_jax.core.result import Result, reason_of, summary_of
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.critical.points import FoldedSingularity
from smst_jax.folded_node.geometry import nearest_crossing, predicted_count
from smst_jax.folded_node.problem import STATE, CanardProblem, MaximalCanard
from smst_jax.folded_node.sectors import Heights, sectors
from smst_jax.slow.surface import SlowSurface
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
        attracting: The attracting slow manifold, as trajectories that end on the section; on the
            default one, if they cannot be followed to yours.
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
    #: The `rows` and `targets` of the `Passage` that they all solve.
    _conditions: tuple[Array, Array]
    #: The section on which the manifolds end, if it is another than that of `points`.
    _other_section: Plane | None = None

    def __len__(self) -> int:
        return len(self._trajectories)

    def __getitem__(self, index: int) -> Trajectory:
        if not self._trajectories:
            raise IndexError(f"No canard was found. {self.reason}")
        return self._trajectories[index]

    def sectors(self, orbit: Trajectory) -> tuple[int, ...]:
        """The rotation sector of each of an orbit's approaches to the node: k between the canards
        k - 1 and k, where it makes k small oscillations, and 0 outside the funnel."""
        if not isinstance(orbit, Trajectory) or is_traced((orbit, self)) or orbit.t.ndim > 1:
            raise TypeError("sectors takes one trajectory or periodic orbit, outside jit and vmap.")
        known, is_whole = stop_gradient(self.check()), len(self) > int(self.predicted)
        parts = heights_of(known), known._trajectories, np.asarray(known.normal), is_whole
        return sectors(stop_gradient(orbit).check(), *parts)

    def to_dict(self) -> Columns:
        """A row for each canard: its number, and the point where it crosses the section."""
        states = by_name(self.points, self.node.names)
        return table(self.points.shape[:-2], {"canard": np.arange(len(self))}, states)

    def _facts(self) -> dict[str, str]:
        return {
            "parameters": display.assignments(self[0].params),
            "folded singularity": summary_of(self.node),
            "secondary canards": f"{len(self) - 1} found, {int(self.predicted)} predicted",
            "ambiguity": f"{self.ambiguity:.1e}",
        }

    def _summary(self) -> str:
        return (
            f"the strong one and {len(self) - 1} secondary, of {int(self.predicted)} predicted for "
            f"the ratio {self.node.ratio:.4g}; error {self.error:.1e}, "
            f"ambiguity {self.ambiguity:.1e}"
        )


def conditions_of(canards: Canards) -> tuple[Array, Array]:
    return canards._conditions


def _across(conditions: tuple[Array, Array]) -> Array:
    """The last condition puts the end on its boundary line, so its row is normal to the fold."""
    return conditions[0][-1, 1, STATE]


def heights_of(canards: Canards) -> Heights:
    return Heights.of(canards[0], canards.node.z, _across(canards._conditions))


def on_traces(canards: Canards) -> tuple[np.ndarray, Plane | None]:
    """The canards' points on the section of the manifolds, and that section if it is another."""
    if (plane := canards._other_section) is None:
        return np.asarray(canards.points), None
    near = plane, canards.node.z, _across(canards._conditions)
    return np.array([nearest_crossing(x, *near)[1] for x in canards._trajectories]), plane


def no_canards(reason: Reason, point: FoldedSingularity) -> Canards:
    """The result of a search that could not begin."""
    size, unknown = len(point.names), jnp.full((), jnp.inf)
    return Canards(
        reason,
        points=jnp.zeros((0, size)),
        normal=jnp.zeros(size),
        node=point,
        predicted=jnp.zeros((), int),
        error=unknown,
        ambiguity=unknown,
        attracting=None,
        repelling=None,
        _trajectories=(),
        _conditions=(jnp.zeros((0, 2, 3, size)), jnp.zeros(0)),
    )


def as_canards(
    reason: Reason,
    trajectories: tuple[Trajectory, ...],
    point: FoldedSingularity,
    plane: Plane,
    ambiguity: ArrayLike,
    conditions: tuple[Array, Array],
    throw: bool,
) -> Canards:
    node, across = stop_gradient(point.z), _across(conditions)
    crossings = (nearest_crossing(canard, plane, node, across) for canard in trajectories)
    crossed, points = zip(*crossings, strict=True)
    for canard in trajectories:
        reason += reason_of(canard)
    reason += Reason.of([(~jnp.stack(crossed).all(), _MISSED)])
    assert point.problem is not None
    posed = point.problem.model, point.z, *conditions
    trajectories = tuple(
        recast(MaximalCanard, x, ambiguity=ambiguity, problem=CanardProblem.of(x, *posed))
        for x in trajectories
    )
    failed = reason.failed
    if is_traced(reason) or failed:
        points = mask_with_nan(points, failed, values=throw)
        trajectories = tuple(masked(canard, failed, throw) for canard in trajectories)
    return Canards(
        reason,
        points=jnp.stack(points),
        normal=plane.normal,
        node=point,
        predicted=jnp.maximum(predicted_count(stop_gradient(point.ratio)), 0).astype(int),
        error=jnp.stack([canard.error for canard in trajectories]).max(),
        ambiguity=ambiguity,
        attracting=None,
        repelling=None,
        _trajectories=trajectories,
        _conditions=conditions,
    )


_MISSED = "A canard does not cross the section. Choose one nearer to the node, or leave it out."
