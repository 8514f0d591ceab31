"""The strong stable and unstable directions along a slow manifold."""

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core import display
from smst_jax.core.failure import Named, Reason, Result, spoil
from smst_jax.core.inputs import Array, ArrayLike, as_count, as_positive, check_flags, known
from smst_jax.core.pytree import frozen, is_traced, pytree, static
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.manifolds.flow import bundle
from smst_jax.manifolds.flow.along import Along
from smst_jax.system import SlowFast

#: The most entries of the graph that describes a bundle: its dimension times its codimension.
MAX_GRAPH = 100


@pytree
class Fibres(Result):
    """The tangents of the strong stable and unstable fibres at points of a slow manifold.

    Attributes:
        t: The times on the trajectory. The other attributes have its shape in front.
        z: The states there.
        stable: Orthonormal columns that span the strong stable directions, of shape `(d, s)`.
        unstable: The same for the strong unstable directions, of shape `(d, u)`.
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

    def __repr__(self) -> str:
        if not hasattr(self.t, "shape") or is_traced(self):
            return "Fibres(traced)"
        state = f"error {np.max(frozen(self.error)):.1e}" if np.all(self.success) else "failed"
        return (
            f"Fibres({', '.join(self.names)}; {self.stable.shape[-1]} stable and "
            f"{self.unstable.shape[-1]} unstable at {self.t.size} times, {state})"
        )


def fibres(
    system: SlowFast,
    gamma: Trajectory,
    t: ArrayLike = None,
    *,
    unstable_dimension: int | None = None,
    tol: float = 1e-2,
    throw: bool = True,
) -> Fibres:
    """The strong stable and unstable directions along a trajectory on a slow manifold.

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
    along, reason = Along.of(system, gamma)
    reason.raise_if_known(throw)
    times, limit = gamma.t if t is None else along.as_times(t), frozen(as_positive(tol, "tol"))
    unstable, hyperbolic = split(along, unstable_dimension)
    reason += hyperbolic
    reason.raise_if_known(throw)

    flat, size = times.reshape(-1), len(gamma.names)
    frames, errors = [], []
    for sign, dimension in (
        (np.float64(-1), along.model.fast_count - unstable),
        (np.float64(1), unstable),
    ):
        if dimension == 0:
            frames.append(jnp.zeros((*times.shape, size, 0)))
            continue
        found = bundle.directions(along, bundle.guides(frozen(along), sign, dimension), sign, flat)
        frames.append(found.frame.reshape(*times.shape, size, dimension))
        errors.append(found.doubt)
    result = _result(along, times, frames, errors, limit, reason, throw)
    result._reason.raise_if_known(throw)
    return result


def split(along: Along, unstable: int | None) -> tuple[int, Reason]:
    """The number of unstable directions, and whether the sheet has that many throughout."""
    count, size = along.model.fast_count, len(along.model.names)
    unstable = None if unstable is None else as_count(unstable, "unstable_dimension", 0, count)
    found = bundle.dimensions(frozen(along))
    if unstable is None:
        unstable = 1 if (seen := known(found)) is None else max(int(seen[0]), 0)
    if max(k * (size - k) for k in (unstable, count - unstable)) > MAX_GRAPH:
        raise ValueError(
            f"Fibres with {unstable} unstable and {count - unstable} stable directions among "
            f"{size} variables are past the limit: dimension times codimension at most {MAX_GRAPH}."
        )
    return unstable, _hyperbolic(frozen(along), found, unstable)


@jax.jit
def _hyperbolic(along: Along, found: Array, expected: Array) -> Reason:
    changed = (found != found[0]) | (found < 0)
    checks = [
        (
            changed.any(),
            "The trajectory leaves a normally hyperbolic sheet near {state}, so it has no fibres "
            "there. Give one from slow_manifold(), clear of folds and Hopf points.",
        ),
        (
            found[0] != expected,
            "The sheet has {found} unstable directions, not {expected}. "
            "Pass unstable_dimension={found}.",
        ),
    ]
    state = Named(along.nodes[1][jnp.argmax(changed)], along.model.names)
    return Reason.of(checks, state=state, found=found[0], expected=expected)


@jax.jit
def _result(
    along: Along,
    t: Array,
    frames: list[Array],
    errors: list[Array],
    tol: Array,
    reason: Reason,
    throw: Array,
) -> Fibres:
    error = jnp.stack(errors).max(axis=0)
    message = (
        "The fibres at t = {t:.6g} are defined only to {error:.1e}, above tol = {tol:g}: the time "
        "scales are hardly apart there, or the trajectory is only a few fast times long. Ask for "
        "times further from its ends and from folds, or raise tol."
    )
    figures = {"t": t.ravel()[jnp.argmax(error)], "error": error.max(), "tol": tol}
    reason += Reason.of([(~(error <= tol).all(), message)], **figures)
    z = jax.vmap(along)(t.ravel()).reshape(*t.shape, -1)
    z, stable, unstable = spoil((z, *frames), reason.failed, values=throw)
    return Fibres(reason, t, z, stable, unstable, error.reshape(t.shape), along.model.names)
