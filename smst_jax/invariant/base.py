"""The base trajectory of fibres, manifolds and expansion, with the model that it solves."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.curve import Curve, node_times
from smst_jax.collocation.trajectory import Trajectory, ascending, curve_of
from smst_jax.core.failure import Reason, mask_with_nan
from smst_jax.core.inputs import Array, ArrayLike, as_floats, known
from smst_jax.core.pytree import pytree, stop_gradient
from smst_jax.core.result import reason_of
from smst_jax.numerics.polynomials import lobatto_nodes
from smst_jax.slow.manifold import SlowFlow
from smst_jax.system import Model

MAX_TIMES = 10_000
#: The end of a run to a section is known only to about this fraction of its duration.
_SLACK = 1e-9


@pytree
class BaseTrajectory:
    """It holds only what compiled programs need, so all kinds of trajectory share them."""

    model: Model
    t: Array
    values: Array
    error: Array

    @classmethod
    def of(cls, system: Any, gamma: Any, *, needs_split: bool = True) -> tuple[Self, Reason]:
        """The checked trajectory, and whether its own solve failed."""
        if not isinstance(gamma, Trajectory):
            raise TypeError(
                f"The second argument must be a trajectory, not {type(gamma).__name__}. "
                "The parameters are taken from it."
            )
        if isinstance(gamma, SlowFlow):
            raise TypeError(
                "The slow flow lies on the critical manifold, and is no trajectory of the system. "
                "Use slow_manifold()."
            )
        if gamma.t.ndim > 1:
            raise ValueError("The trajectory is a batch. Map over it with jax.vmap.")
        model = (Model.of_split if needs_split else Model.of)(system, gamma.params)
        if model.names != gamma.names:
            raise ValueError(
                f"The trajectory has the variables {', '.join(gamma.names)}, but the system has "
                f"{', '.join(model.names)}. Give the system that it solves."
            )
        base = cls(model, gamma.t, curve_of(gamma).values, stop_gradient(gamma.error))
        return base, reason_of(gamma)

    def as_times(self, t: ArrayLike) -> Array:
        """A time or a vector of times that lie on the trajectory."""
        times = as_floats(t, "t")
        if times.ndim > 1 or not 1 <= times.size <= MAX_TIMES:
            raise ValueError(
                f"t must be one time or a vector of 1 to {MAX_TIMES}, not of shape {times.shape}."
            )
        asked, mesh = known(times), known(self.t)
        if asked is not None and mesh is not None and _outside(mesh, asked).any():
            raise ValueError(
                f"t = {asked[_outside(mesh, asked)].flat[0]:.10g} is outside the trajectory, "
                f"which runs from {mesh[0]:.10g} to {mesh[-1]:.10g}. Solve over a longer time."
            )
        return times

    def __call__(self, t: Array) -> Array:
        """The state at one time; NaN outside the trajectory."""
        curve, sign = ascending(self.t, self.values)
        return mask_with_nan(curve(sign * t), _outside(self.t, t))

    def piece(self, interval: Any) -> Callable[[Array], Array]:
        """One interval's states, as a function of the fraction of the way through it."""
        return Curve(self.t[:2], self.values[interval][None]).polynomial(jnp.zeros((), int))

    @property
    def points(self) -> Array:
        return Curve(self.t, self.values).points

    @property
    def nodes(self) -> tuple[Array, Array]:
        """The times and the states of all nodes, in order. They are much denser than the mesh."""
        times = node_times(self.t, lobatto_nodes(self.values.shape[1])[:-1])
        states = self.values[:, :-1].reshape(times.size, -1)
        return jnp.append(times, self.t[-1]), jnp.concatenate([states, self.values[-1:, -1]])

    @property
    def peak(self) -> Array:
        return jnp.abs(stop_gradient(self.values)).max(axis=(0, 1))


def _outside(mesh: Any, t: Any) -> Any:
    """Written so that it works on numpy arrays without compiling anything."""
    return np.float64(0.5 + _SLACK) * abs(mesh[-1] - mesh[0]) < abs(t - (mesh[0] + mesh[-1]) / 2)
