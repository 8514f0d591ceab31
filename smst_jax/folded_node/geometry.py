"""A folded node's own coordinates and time scale, and the section that compares its canards.

Along the strong canard the *critical* eigenvalue, the fast one that vanishes at the fold, goes like
`t / τ²`, with τ of order √eps. Everything of interest happens within a few τ, or `τ / ratio`, of
the node, so in these units the problem hardly depends on eps (Szmolyan and Wechselberger,
J. Differential Equations 177, 2001).
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.curve import Curve
from smst_jax.collocation.queries import first_crossing
from smst_jax.collocation.trajectory import Trajectory, curve_of
from smst_jax.core.failure import Named, Reason
from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.pytree import stop_gradient
from smst_jax.core.result import reason_of
from smst_jax.core.sharing import shared_jit
from smst_jax.critical.fields import desingularised
from smst_jax.critical.points import FoldedSingularity
from smst_jax.folded_node.problem import ACCELERATION, STATE, Condition, row
from smst_jax.numerics.defining_systems import Bordering
from smst_jax.system import Model, Plane

#: The two sheets, as the sign of the time at which the strong canard is on them.
ATTRACTING, REPELLING = -1, 1


@shared_jit
def rates_and_jacobians(model: Model, states: Array) -> tuple[Array, Array]:
    return jax.vmap(model.field_and_jacobian)(states)


@shared_jit
def _second_order(model: Model, node: Array) -> tuple[Array, ...]:
    count = model.fast_count
    hessian = jax.jacfwd(lambda z: jax.jacfwd(model.field)(z)[:count, :count])(node)
    return *model.field_and_jacobian(node), hessian, jax.jacfwd(desingularised, 1)(model, node)


class NodeGeometry(NamedTuple):
    """A folded node to second order, and the boundary conditions on its sheets."""

    z: np.ndarray
    ratio: float
    #: The velocity of the reduced flow's strong canard.
    velocity: np.ndarray
    #: The direction of its weak one.
    weak: np.ndarray
    #: The gradient of the critical eigenvalue, and its rate `1 / τ²` on the strong canard.
    gradient: np.ndarray
    growth: float
    #: The coordinate along the critical eigenvector, in units of the eigenvalue.
    critical: np.ndarray
    #: Coordinates on the other fast directions, by the sign of their eigenvalues' real parts.
    others: dict[int, np.ndarray]
    #: The size of the terms that cancel in the critical coordinate's rate.
    cancelling: float

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, model: Model, point: FoldedSingularity) -> Self | None:
        """None if the node is degenerate."""
        z, count = np.asarray(point.z), model.fast_count
        parts = [np.asarray(part) for part in _second_order(model, z)]
        if not all(np.isfinite(part).all() for part in parts):
            return None
        rates, jacobian, hessian, reduced_jacobian = parts
        values, left = np.linalg.eig(jacobian[:count, :count].T)
        is_critical = np.arange(count) == np.abs(values).argmin()
        w, v = left[:, is_critical][:, 0].real, _eigenvector(jacobian[:count, :count], 0.0)
        gradient = np.einsum("i,ijk,j->k", w, hessian, v) / (w @ v)
        eigenvalues = np.asarray(point.eigenvalues).real
        weak, strong = (_eigenvector(reduced_jacobian, x) for x in eigenvalues)
        velocity = strong * (rates[count:] @ rates[count:]) / (strong[count:] @ rates[count:])
        if not 0 < abs(growth := gradient @ velocity) < np.inf:
            return None
        critical = np.pad(w * (gradient[:count] @ v) / (w @ v), (0, 2))
        real_rows = np.pad(np.where(values.imag < 0, left.imag, left.real).T, ((0, 0), (0, 2)))
        others = {
            side: real_rows[~is_critical & ((values.real > 0) == (side > 0))]
            for side in (ATTRACTING, REPELLING)
        }
        cancelling = np.abs(critical) @ np.abs(jacobian) @ np.abs(z)
        ratio = float(point.ratio)
        return cls(z, ratio, velocity, weak, gradient, growth, critical, others, cancelling)

    @property
    def tau(self) -> float:
        return self.growth**-0.5

    def on_line(self, side: int, distance: float, end: int) -> list[Condition]:
        """An end is on a *boundary line* of a sheet: parallel to the fold, where the strong canard
        is `distance` τ from the node."""
        return [
            *self.without_layers(side, end),
            (row(end, ACCELERATION, self.critical), 0.0),
            (row(end, STATE, self.gradient), side * distance / self.tau),
        ]

    def without_layers(self, side: int, end: int) -> list[Condition]:
        """No layer in the other directions that decay toward the node from this side."""
        return [(row(end, ACCELERATION, vector), 0.0) for vector in self.others[side]]


def geometry_of(model: Model, point: FoldedSingularity) -> NodeGeometry | Reason:
    """Or why the point has no funnel."""
    place = Named(point.z, model.names)
    if point.kind != "node":
        no_node = Reason.of([(True, _NO_NODE.replace("KIND", point.kind))], place=place)
        return reason_of(point) + no_node
    if (node := NodeGeometry.of(model, point)) is None or node.growth < 0:
        return Reason.of([(node is None, _DEGENERATE), (True, _FAUX)], place=place)
    return node


_NO_NODE = (
    "The folded singularity at {place} is a KIND, not a node, so it has no funnel. "
    "critical_manifold() lists the others."
)
_FAUX = (
    "The slow flow passes the folded node at {place} from the repelling sheet to the attracting "
    "one, so no trajectories are funnelled through it, and it has only faux canards."
)
_DEGENERATE = (
    "The folded node at {place} is degenerate: its strong canard does not cross the fold, or the "
    "field has no second derivatives there. Change a parameter a little."
)


def _eigenvector(matrix: np.ndarray, near: float) -> np.ndarray:
    values, vectors = np.linalg.eig(matrix)
    return vectors[:, np.abs(values - near).argmin()].real


def predicted_count(ratio: ArrayLike) -> ArrayLike:
    """The k with `2k + 1 < 1 / ratio ≤ 2k + 3` (Wechselberger, SIAM J. Appl. Dyn. Syst. 4, 2005).
    A ratio within its own error of a resonance counts as at it."""
    return -((3 + 1e-9 - 1 / ratio) // 2)


@shared_jit
def default_section(model: Model, node: Array, strong: Trajectory) -> Plane:
    """The default section, whose normal has the largest entry 1.

    It holds constant the combination of the slow variables whose rate does not change across the
    fold: the normal form's z. It passes through the strong canard's crossing of the fold, not
    through the node, because for a small ratio the O(eps) between the two is many turns.
    """
    count = model.fast_count
    jacobian = jax.jacfwd(model.field)(node)
    border = Bordering.of(jacobian[:count, :count])

    def null_vector_and_test(z: Array) -> Array:
        return jnp.linalg.inv(border.around(jax.jacfwd(model.field)(z)[:count, :count]))[:, -1]

    first, second = jacobian[count:, :count] @ null_vector_and_test(node)[:-1]
    normal = jnp.pad(jnp.stack([second, -first]), (count, 0))
    normal /= normal[jnp.argmax(jnp.abs(normal))]
    across = jax.jacfwd(null_vector_and_test)(node)[-1]
    across /= jnp.abs(across).max()
    fold = Plane(across, across @ node, jnp.zeros(()))
    state = nearest_crossing(strong, fold, stop_gradient(node), stop_gradient(across))[1]
    return Plane(normal, normal @ state, jnp.zeros(()))


@shared_jit
def nearest_crossing(
    canard: Trajectory, plane: Plane, node: Array, across: Array
) -> tuple[Array, Array]:
    """Whether a canard crosses a plane, and its crossing nearest to the fold, whose normal is
    `across`: far from the node it may come back to the plane."""
    z = stop_gradient(canard.z)
    offsets = stop_gradient(plane).offset(z)
    crosses = offsets[:-1] * offsets[1:] <= 0
    at = jnp.argmin(jnp.where(crosses, jnp.abs((z[1:] - node) @ across), jnp.inf))
    count = min(3, len(crosses))
    first = jnp.clip(at - 1, 0, len(crosses) - count)
    mesh = jax.lax.dynamic_slice_in_dim(canard.t, first, count + 1)
    near = Curve(mesh, jax.lax.dynamic_slice_in_dim(curve_of(canard).values, first, count))
    found, _, state = first_crossing(near, Plane(plane.normal, plane.value, jnp.zeros(())))
    return found, state
