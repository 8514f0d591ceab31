"""The Fenichel fibres of a slow manifold (Fenichel, J. Differential Equations 31, 1979)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core import display
from smst_jax.core.failure import Named, Reason, mask_with_nan
from smst_jax.core.inputs import Array, ArrayLike, as_count, as_positive, check_flags, known
from smst_jax.core.pytree import pytree, static, stop_gradient
from smst_jax.core.result import Result, checked
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.invariant import bundle
from smst_jax.invariant.base import BaseTrajectory
from smst_jax.system import SlowFast

#: The most entries of the graph that describes a bundle: its dimension times its codimension.
MAX_GRAPH = 100
#: The direction of time in which each kind of fibre expands.
SIGNS: dict[str, Any] = {"stable": np.float64(-1), "unstable": np.float64(1)}


@pytree
class Fibres(Result):
    """The tangents of the stable and unstable Fenichel fibres at points of a slow manifold.

    Attributes:
        t: The times on the trajectory. The other attributes have its shape in front.
        z: The states there.
        stable: Orthonormal columns that span the stable directions, of shape `(d, s)`.
        unstable: The same for the unstable directions, of shape `(d, u)`.
        error: An estimate of the angle to the true directions. It is larger near a fold and at the
            trajectory's ends, where the directions are less sharply defined.
    """

    t: Array
    z: Array
    stable: Array
    unstable: Array
    error: Array
    names: tuple[str, ...] = static()

    def to_dict(self) -> Columns:
        """A row for each time: `t`, the state, and columns such as `unstable0 v`."""
        vectors: Columns = {}
        for kind, frames in (("stable", self.stable), ("unstable", self.unstable)):
            for k in range(frames.shape[-1]):
                vectors |= by_name(frames[..., k], self.names, f"{kind}{k} {{}}")
        return table(np.shape(self.success), {"t": self.t}, by_name(self.z, self.names), vectors)

    def _facts(self) -> dict[str, str]:
        counts = f"{self.stable.shape[-1]} stable, {self.unstable.shape[-1]} unstable"
        return {"directions": counts, "times": display.numbers(self.t)}

    def _summary(self) -> str:
        counts = f"{self.stable.shape[-1]} stable and {self.unstable.shape[-1]} unstable"
        error = np.max(self.error)
        return f"{', '.join(self.names)}; {counts} at {self.t.size} times, error {error:.1e}"


def fibres(
    system: SlowFast,
    gamma: Trajectory,
    t: ArrayLike = None,
    *,
    unstable_dimension: int | None = None,
    tol: float = 1e-2,
    throw: bool = True,
) -> Fibres:
    """The directions of the stable and unstable Fenichel fibres of a trajectory on a slow manifold.

    They are invariant under the variational equation for the true eps, so they differ from the
    fast subsystem's eigenvectors by O(eps), and have slow components. Their orientation is
    continuous along `gamma`; at its start, the first variable that a column moves increases.

    Args:
        system: The slow-fast system.
        gamma: A result of `slow_manifold`. The parameters are its own.
        t: A time or a vector of times; by default the mesh of `gamma`.
        unstable_dimension: Needed under `jit` and `vmap` if it is not 1, since it sets shapes.
        tol: The bound on the result's `error`. The accuracy is the best there is, whatever `tol`.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    base, reason = BaseTrajectory.of(system, gamma)
    reason.raise_if_known(throw)
    times = gamma.t if t is None else base.as_times(t)
    limit = stop_gradient(as_positive(tol, "tol"))
    dimensions, reason = fibre_dimensions(base, unstable_dimension, reason, throw)

    frames, errors = [], []
    for kind, dimension in dimensions.items():
        shape = *times.shape, len(gamma.names), dimension
        if dimension == 0:
            frames.append(jnp.zeros(shape))
            continue
        bases = bundle.eigenbases(stop_gradient(base), SIGNS[kind], dimension)
        frame, error = bundle.frames_at(base, bases, SIGNS[kind], times.reshape(-1))
        frames.append(frame.reshape(shape))
        errors.append(error)
    return checked(_result(base, times, frames, errors, limit, reason, throw), throw)


def fibre_dimensions(
    base: BaseTrajectory, unstable: int | None, reason: Reason, throw: bool
) -> tuple[dict[str, int], Reason]:
    """The dimension of each kind of fibre, and `reason` with the check of normal hyperbolicity."""
    base, count, size = stop_gradient(base), base.model.fast_count, len(base.model.names)
    unstable = None if unstable is None else as_count(unstable, "unstable_dimension", 0, count)
    found = bundle.unstable_dimensions(base)
    if unstable is None:
        unstable = 1 if (seen := known(found)) is None else max(int(seen[0]), 0)
    if max(k * (size - k) for k in (unstable, count - unstable)) > MAX_GRAPH:
        raise ValueError(
            f"Fibres with {unstable} unstable and {count - unstable} stable directions among "
            f"{size} variables are past the limit: dimension times codimension at most {MAX_GRAPH}."
        )
    reason += _hyperbolicity(base, found, unstable)
    reason.raise_if_known(throw)
    return {"stable": count - unstable, "unstable": unstable}, reason


@shared_jit
def _hyperbolicity(base: BaseTrajectory, found: Array, expected: Array) -> Reason:
    changed = (found != found[0]) | (found < 0)
    checks = [(changed.any(), _NOT_HYPERBOLIC), (found[0] != expected, _OTHER_DIMENSION)]
    state = Named(base.nodes[1][jnp.argmax(changed)], base.model.names)
    return Reason.of(checks, state=state, found=found[0], expected=expected)


@shared_jit
def _result(
    base: BaseTrajectory, t: Array, frames: Any, errors: Any, tol: Array, reason: Reason, throw: Any
) -> Fibres:
    error = jnp.stack(errors).max(axis=0)
    figures = {"t": t.ravel()[jnp.argmax(error)], "error": error.max(), "tol": tol}
    reason += Reason.of([(~(error <= tol).all(), _INACCURATE)], **figures)
    z = jax.vmap(base)(t.ravel()).reshape(*t.shape, -1)
    z, stable, unstable = mask_with_nan((z, *frames), reason.failed, values=throw)
    return Fibres(reason, t, z, stable, unstable, error.reshape(t.shape), base.model.names)


_NOT_HYPERBOLIC = (
    "The trajectory leaves a normally hyperbolic sheet near {state}, so it has no fibres there. "
    "Give one from slow_manifold(), clear of folds and Hopf points."
)
_OTHER_DIMENSION = (
    "The sheet has {found} unstable directions, not {expected}. Pass unstable_dimension={found}."
)
_INACCURATE = (
    "The fibres at t = {t:.6g} are defined only to {error:.1e}, above tol = {tol:g}: the time "
    "scales are hardly apart there, or the trajectory is only a few fast times long. Ask for "
    "times further from its ends and from folds, or raise tol."
)
