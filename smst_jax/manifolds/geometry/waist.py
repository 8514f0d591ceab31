"""The section on which canards are compared, and their crossings of it."""

import jax
import jax.numpy as jnp

from smst_jax.collocation.curve import Curve
from smst_jax.collocation.queries import first_crossing
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import frozen
from smst_jax.manifolds.geometry.fields import Border
from smst_jax.system import Model, Plane


@jax.jit
def waist(model: Model, node: Array, strong: Trajectory) -> Plane:
    """The default section, whose normal has the largest entry 1.

    It holds constant the combination of the slow variables whose rate does not change across the
    fold: the normal form's z. It passes through the strong canard's crossing of the fold, not
    through the node, because for a small ratio the O(eps) between the two is many turns.
    """
    count = model.fast_count
    jacobian = jax.jacfwd(model.field)(node)
    border = Border.of(jacobian[:count, :count])

    def null_vector_and_test(z: Array) -> Array:
        return jnp.linalg.inv(border.around(jax.jacfwd(model.field)(z)[:count, :count]))[:, -1]

    first, second = jacobian[count:, :count] @ null_vector_and_test(node)[:-1]
    normal = jnp.pad(jnp.stack([second, -first]), (count, 0))
    normal /= normal[jnp.argmax(jnp.abs(normal))]
    across = jax.jacfwd(null_vector_and_test)(node)[-1]
    across /= jnp.abs(across).max()
    fold = Plane(across, across @ node, jnp.zeros(()))
    state = nearest_crossing(strong, fold, frozen(node), frozen(across))[1]
    return Plane(normal, normal @ state, jnp.zeros(()))


@jax.jit
def nearest_crossing(
    canard: Trajectory, plane: Plane, node: Array, across: Array
) -> tuple[Array, Array]:
    """Whether a canard crosses a plane, and its crossing nearest to the fold, whose normal is
    `across`: far from the node it may come back to the plane."""
    z = frozen(canard.z)
    offsets = frozen(plane).offset(z)
    crosses = offsets[:-1] * offsets[1:] <= 0
    at = jnp.argmin(jnp.where(crosses, jnp.abs((z[1:] - node) @ across), jnp.inf))
    count = min(3, len(crosses))
    first = jnp.clip(at - 1, 0, len(crosses) - count)
    mesh = jax.lax.dynamic_slice_in_dim(canard.t, first, count + 1)
    near = Curve(mesh, jax.lax.dynamic_slice_in_dim(canard._values, first, count))
    # Halved, because an entry 1 would mark an oblique plane as a section in that variable.
    found, _, state = first_crossing(near, Plane(plane.normal / 2, plane.value / 2, jnp.zeros(())))
    is_axis = (plane.normal != 0) & ((plane.normal != 0).sum() == 1)
    return found, state + frozen(jnp.where(is_axis, plane.value - state, 0.0))
