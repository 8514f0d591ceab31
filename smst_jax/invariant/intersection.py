"""The intersection of an unstable and a stable manifold, where their traces cross in a section."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.trajectory import Trajectory, masked
from smst_jax.core import display
from smst_jax.core.failure import Named, Reason, mask_with_nan
from smst_jax.core.inputs import Array, as_positive, check_flags, known, require_float64
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import is_staged, pytree, static, stop_gradient
from smst_jax.core.result import Result, checked, reason_of, with_reason
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.invariant.family import Family, GlobalManifold, manifold_of
from smst_jax.invariant.nearest import nearest_members, nearest_points
from smst_jax.invariant.shooting import TraceShooting, polish, shoot


@pytree
class Intersection(Result):
    """A point of a section that lies on both W^u and W^s.

    Attributes:
        z: The point.
        unstable: The trajectory from near the first slow manifold to the point.
        stable: The one from near the second slow manifold to the point, in backward time.
        error: An estimate of the scaled error of `z` and of the free parameters.
    """

    z: Array
    unstable: Trajectory
    stable: Trajectory
    error: Array
    #: Where both trajectories leave their slow manifolds, for a later `guess`.
    _t: Array
    _sides: tuple[Array, Array]
    _params: Parameters
    free: tuple[str, ...] = static()

    @property
    def params(self) -> Any:
        """The parameters, with the solved values of those that were free."""
        return self._params.unpack()

    def to_dict(self) -> Columns:
        """One row: each variable, and `error`."""
        states = by_name(self.z, self.stable.names)
        return table(self.z.shape[:-1], {}, states, {"error": self.error})

    def _facts(self) -> dict[str, str]:
        solved = {"solved for": ", ".join(self.free)} if self.free else {}
        return solved | {"point": display.state(self.z, self.stable.names)}

    def _summary(self) -> str:
        solved = "".join(f"; {name} = {np.round(self.params[name], 14)}" for name in self.free)
        return f"{Named(self.z, self.stable.names):.10g}{solved}; error {self.error:.1e}"


def intersection(
    unstable: Family,
    stable: Family,
    *,
    free: str | Sequence[str] = (),
    guess: Intersection | None = None,
    tol: float = 1e-9,
    throw: bool = True,
) -> Intersection:
    """The point where the traces of W^u and W^s meet, on the section where both families end.

    Newton's method starts where the traces are nearest, and moves two members' starts along the
    slow manifolds and round the fibres. A family of one time, or of one side, keeps it. If `free`
    makes one unknown too many, W^u keeps its departure: that where its trace is most contracted.
    The result is differentiable in everything that the families depend on.

    Args:
        unstable: A result of `unstable_manifold`.
        stable: A result of `stable_manifold`, with the same parameters and section.
        free: Names of parameters to solve for, starting from their values in the families.
        guess: An earlier result, to start from in place of the nearest points.
        tol: The bound on the result's `error`.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    require_float64()
    check_flags(throw=throw)
    _check(unstable, stable, guess)
    manifolds = [manifold_of(unstable), manifold_of(stable)]
    limit, params = stop_gradient(as_positive(tol, "tol")), manifolds[0].local.base.model.params
    free = params.check_free(free)
    values = stop_gradient(params).values_of(free)
    unknown, holds_departure = _unknowns(manifolds, free, len(values))
    reason = reason_of(unstable) + reason_of(stable)
    reason.raise_if_known(throw)

    staged = is_staged(unstable, stable, guess, limit)
    search = nearest_members if staged or guess is not None else nearest_points
    pairs = search(*stop_gradient((unstable, stable)), holds_departure)
    gap = pairs[0][2]
    if guess is not None:
        guess = stop_gradient(guess)
        pairs, values = [(guess._t, guess._sides, gap)], guess._params.values_of(free)
    for times, sides, _ in pairs:
        problem = TraceShooting(manifolds, sides, free, unknown, limit)
        own = [jnp.zeros(len(side)).at[0].set(t) for t, side in zip(times, sides, strict=True)]
        root, converged = shoot(problem, jnp.concatenate([*own, values]), staged)
        if staged or converged:
            break
    reason += Reason.of([(~converged, _NO_ROOT)], gap=Named(gap, unstable.names))
    reason.raise_if_known(throw)

    root, z, error, paths, sides = polish(problem, root)
    reason += Reason.of([(~(error <= limit), _INACCURATE)], error=error, tol=limit)
    z, root = mask_with_nan((z, root), reason.failed, values=throw)
    paths = [with_reason(path, reason + reason_of(path)) for path in paths]
    forward, backward = (masked(path, reason_of(path).failed, throw) for path in paths)
    times, params = root[problem.offsets[:2]], params.with_values(free, root[problem.offsets[2] :])
    result = Intersection(reason, z, forward, backward, error, times, sides, params, free)
    return checked(result, throw)


_NO_ROOT = (
    "The traces do not meet near their nearest points, which differ by {gap:.2g}. Draw them with "
    "plot.trace. Give the families more members or longer slow manifolds, or set a parameter free."
)
_INACCURATE = (
    "The intersection is known only to {error:.1e}, above tol = {tol:g}. The traces are nearly "
    "tangent, or the starts are not accurate enough: set a parameter free, give the families a "
    "smaller distance and the slow manifolds a smaller tol, or raise tol here."
)


def _unknowns(manifolds: list[GlobalManifold], free: Any, count: int) -> tuple[np.ndarray, bool]:
    """The positions of the unknown coordinates, and whether W^u keeps its time of departure. They
    are those that vary among a family's members, and the `count` free values."""
    if free and not all(manifold.is_slow_manifold for manifold in manifolds):
        raise ValueError("A free parameter needs families around results of slow_manifold().")
    varies = []
    for manifold in manifolds:
        sides, times = manifold.shape
        varies += [times > 1] + [sides > 1] * (manifold.local.eigenbases.shape[-1] - 1)
    unknown = np.flatnonzero(varies + [True] * count)
    needed = len(manifolds[0].local.base.model.names) - 1
    holds_departure = bool(free and varies[0] and len(unknown) == needed + 1)
    unknown = unknown[1:] if holds_departure else unknown
    if (have := len(unknown)) != needed:
        remedy = (
            f"Name {needed - have} more parameters in free, or give the families more members."
            if have < needed
            else "Give a family one time t or one side toward, or free fewer parameters."
        )
        raise ValueError(
            f"The section has {needed} dimensions, but the traces have {have - count} and {count} "
            f"parameters are free, so they do not meet in a point. {remedy}"
        )
    return unknown, holds_departure


def _check(unstable: Any, stable: Any, guess: Any) -> None:
    for family, kind in ((unstable, "unstable"), (stable, "stable")):
        if not isinstance(family, Family) or family.kind != kind:
            raise TypeError("Give a result of unstable_manifold(), then one of stable_manifold().")
        if family.t.ndim > 1:
            raise ValueError("The families are batches. Map over them with jax.vmap.")
        if manifold_of(family).local is None:
            raise ValueError(
                "intersection takes the manifolds of slow manifolds. For those of equilibria, use "
                "homoclinic_orbit or heteroclinic_orbit."
            )
        if not manifold_of(family).has_section:
            raise ValueError("Both families must end on a section. Make them with until=.")
    if guess is not None and not isinstance(guess, Intersection):
        raise TypeError(f"guess must be an earlier intersection, not {type(guess).__name__}.")
    manifolds = manifold_of(unstable), manifold_of(stable)
    shared = [(x.local.base.model, x.goal.plane.normal, x.goal.plane.value) for x in manifolds]
    (ours, form), (theirs, other_form) = map(jax.tree.flatten, shared)
    pairs = zip(map(known, ours), map(known, theirs), strict=False)
    differ = any(a is not None and b is not None and not np.array_equal(a, b) for a, b in pairs)
    if differ or form != other_form:  # type: ignore[operator]
        raise ValueError("The two families must have the same system, parameters and section.")
