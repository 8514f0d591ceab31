"""Where the trace of an unstable manifold meets that of a stable one."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.newton import Linearisation, Root, newton
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core import display
from smst_jax.core.failure import Named, Reason, Result, spoil
from smst_jax.core.inputs import Array, as_names, as_positive, check_flags, known, require_float64
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import frozen, is_staged, is_traced, pytree, static
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.manifolds.flow.families import Family
from smst_jax.manifolds.flow.initial import flow
from smst_jax.manifolds.flow.legs import Leg, Shot, movable
from smst_jax.manifolds.flow.nearest import nearest_members, nearest_points
from smst_jax.manifolds.flow.run import MIN_TOL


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
    #: The legs' coordinates, for `guess`.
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

    def __repr__(self) -> str:
        if not hasattr(self.z, "shape") or is_traced(self) or self.z.ndim > 1:
            return "Intersection(traced or a batch)"
        if not self.success:
            return f"Intersection(failed: {self.reason})"
        this = frozen(self)
        solved = "".join(f"; {name} = {np.round(this.params[name], 14)}" for name in self.free)
        point = Named(this.z, self.stable.names)
        return f"Intersection({point:.10g}{solved}; error {this.error:.1e})"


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
    families, limit = (unstable, stable), frozen(as_positive(tol, "tol"))
    free = unstable._launch.along.model.params.check_free(as_names(free, "free"))
    moving, holds = _unknowns(unstable, stable, free)
    reason = unstable._reason + stable._reason
    reason.raise_if_known(throw)

    staged = is_staged(families, guess, limit)
    values = frozen(unstable._launch.along.model.params).values_of(free)
    pairs = (nearest_members if staged or guess is not None else nearest_points)(
        *frozen(families), holds
    )
    starts = [(pair.t, pair.sides, values) for pair in pairs]
    if guess is not None:
        starts = [frozen((guess._t, guess._sides, guess._params.values_of(free)))]
    for times, sides, values in starts:
        legs = [Leg.of(family, side) for family, side in zip(frozen(families), sides, strict=True)]
        places = [jnp.zeros(len(side)).at[0].set(t) for t, side in zip(times, sides, strict=True)]
        first = jnp.concatenate([*places, values])
        root = _solve(_Problem(legs, free, limit), first, moving, staged)
        if staged or root.converged:
            break

    legs = [Leg(family, leg.side, leg.turns) for family, leg in zip(families, legs, strict=True)]
    reason += Reason.of([(~root.converged, _NO_ROOT)], gap=Named(pairs[0].gap, unstable.names))
    reason.raise_if_known(throw)
    result = _finish(
        _Problem(legs, free, limit), first.at[moving].set(root.value), moving, reason, throw
    )
    result._reason.raise_if_known(throw)
    return result


_NO_ROOT = (
    "The traces do not meet near their nearest points, which differ by {gap:.2g}. Draw them with "
    "plot.trace. Give the families more members or longer slow manifolds, or set a parameter free."
)


class _Problem:
    """The coordinates are those of both legs, then the free values."""

    def __init__(self, legs: list[Leg], free: tuple[str, ...], tol: Array) -> None:
        self.legs, self.free, self.tol = legs, free, tol
        self.model = legs[0].family._launch.along.model
        self.cuts = np.cumsum([len(leg.side) for leg in legs])
        self.no_nudges: Any = np.zeros((2, len(self.model.names)))

    def shots(self, coordinates: Array, nudges: Array, *, fine: bool = False) -> list[Shot]:
        *places, values = jnp.split(coordinates, self.cuts)
        model = self.model.with_values(self.free, values) if self.free else None
        tol = (self.tol * (1e-4 if fine else 1e-2)).clip(MIN_TOL * (1 if fine else 10), 1e-6)
        return [leg.shoot(model, places[k], nudges[k], tol) for k, leg in enumerate(self.legs)]

    def ends(self, coordinates: Array, nudges: Array) -> Array:
        return jnp.stack([shot.end for shot in self.shots(coordinates, nudges)])

    def slopes(self, coordinates: Array) -> tuple[Array, Array]:
        """The derivatives of both ends in the coordinates, and in nudges of the starts."""
        return jax.jacfwd(self.ends, argnums=(0, 1))(coordinates, self.no_nudges)

    def solver(self, slopes: Array, moving: np.ndarray) -> Array:
        """The matrix from a gap between the ends to the change of the unknowns that closes it."""
        return _solver(slopes[..., moving], self.legs[0].family._goal.plane.normal)

    def scales(self, coordinates: Array) -> Array:
        scales = jnp.where(coordinates == 0, 1.0, jnp.abs(coordinates)).at[: self.cuts[1]].set(1.0)
        lengths = [jnp.ptp(frozen(leg.family._launch.along.t)) for leg in self.legs]
        return scales.at[np.array([0, self.cuts[0]])].set(jnp.stack(lengths))


@jax.jit
def _solver(slopes: Array, normal: Array) -> Array:
    return -jnp.linalg.inv(jnp.column_stack([slopes[0] - slopes[1], normal]))[:-1]


def _solve(problem: _Problem, first: Array, moving: np.ndarray, staged: bool) -> Root:
    weights = 1 / problem.scales(first)[moving]

    def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            with jax.disable_jit(False):
                return function(*args)

        return call

    def gap(unknowns: Array) -> Array:
        ends = problem.ends(first.at[moving].set(unknowns), problem.no_nudges)
        return ends[1] - ends[0]

    def linearise(unknowns: Array, _: None) -> Linearisation:
        solver = problem.solver(problem.slopes(first.at[moving].set(unknowns))[0], moving)
        return Linearisation(lambda residual: solver @ residual, weights, None)

    # With concrete values Newton's loops run in Python, round programs that are compiled already.
    with contextlib.nullcontext() if staged else jax.disable_jit():
        return newton(
            compiled(gap), compiled(linearise), first[moving], None, tolerance=1e-9, max_steps=15
        )


def _finish(
    problem: _Problem, root: Array, moving: np.ndarray, reason: Reason, throw: bool
) -> Intersection:
    """Two more Newton steps with frozen slopes. They give the root its first and second
    derivatives by the implicit function theorem, and remove the noise along the traces."""
    legs = [Leg(frozen(leg.family), leg.side, leg.turns) for leg in problem.legs]
    fixed = _Problem(legs, problem.free, problem.tol)
    slopes, by_nudge = fixed.slopes(root)
    solver, coarse = fixed.solver(slopes, moving), fixed.ends(root, fixed.no_nudges)

    shots = problem.shots(root, problem.no_nudges, fine=True)
    slips = frozen(jnp.stack([shot.end for shot in shots])) - coarse
    root = root.at[moving].add(solver @ (shots[0].end - shots[1].end))
    shots = problem.shots(root, problem.no_nudges, fine=True)
    change = solver @ (shots[0].end - shots[1].end)
    root, z = root.at[moving].add(change), shots[0].end + slopes[0][:, moving] @ change
    plane = legs[0].family._goal.plane
    z = jnp.where(plane.normal != 0, problem.legs[0].family._goal.plane.value, z)

    paths = [
        flow(shot.task, shot.start, max_steps=leg.family._max_steps, throw=False)
        for shot, leg in zip(shots, legs, strict=True)
    ]
    doubts = jnp.stack([shot.doubt for shot in shots])
    peak = jnp.maximum(*(jnp.abs(frozen(path.z)).max(axis=0) for path in paths))
    scales = peak, fixed.scales(frozen(root))
    errors = slips, by_nudge, doubts, frozen(change)
    error = _error(
        slopes, solver, errors, scales, tuple(moving.tolist()), tuple(problem.cuts.tolist())
    )
    message = (
        "The intersection is known only to {error:.1e}, above tol = {tol:g}. The traces are nearly "
        "tangent, or the starts are not accurate enough: set a parameter free, give the families a "
        "smaller distance and the slow manifolds a smaller tol, or raise tol here."
    )
    reason += Reason.of([(~(error <= problem.tol), message)], error=error, tol=problem.tol)
    z, root = spoil((z, root), reason.failed, values=throw)
    for k, path in enumerate(paths):
        figures: dict[str, Any] = {"error": path.error, "newton_steps": path.newton_steps}
        parts = path.t, path._values, path._params, path.names
        paths[k] = Trajectory._of(*parts, reason + path._reason, throw, **figures)
    params = problem.model.params.with_values(problem.free, root[problem.cuts[1] :])
    times, sides = root[np.array([0, problem.cuts[0]])], frozen((shots[0].side, shots[1].side))
    return Intersection(reason, z, paths[0], paths[1], error, times, sides, params, problem.free)


@jax.jit(static_argnums=(4, 5))
def _error(
    slopes: Array, solver: Array, errors: Any, scales: Any, moving: Any, cuts: tuple[int, int]
) -> Array:
    """The effect on the point and the free values of the integration's and the starts' errors."""
    slips, by_nudge, doubts, change = errors
    at = np.array(moving)
    peak = jnp.where(scales[0] > 0, scales[0], 1.0)
    on_values = (at >= cuts[1])[:, None] * solver / scales[1][at, None]
    total = jnp.zeros(())
    for k, column in enumerate((0, cuts[0])):
        shifts = jnp.column_stack([slips[k], by_nudge[k, :, k] * doubts[k]])
        # A shift along the leg's own trace leaves it on its manifold.
        tangent = slopes[k, :, column] / peak
        along = tangent @ (shifts / peak[:, None]) / (tangent @ tangent + 1e-300)
        shifts -= jnp.outer(slopes[k, :, column], along)
        moves = slopes[1 - k][:, at] @ solver @ shifts / peak[:, None]
        total += jnp.abs(jnp.vstack([moves, on_values @ shifts])).sum(axis=1)
    return jnp.max(total) + jnp.abs(change / scales[1][at]).max() ** 2


def _unknowns(unstable: Family, stable: Family, free: tuple[str, ...]) -> tuple[np.ndarray, bool]:
    """The positions of the coordinates that move, and whether the departure is held."""
    if free and not (unstable._is_slow_manifold and stable._is_slow_manifold):
        raise ValueError("A free parameter needs families around results of slow_manifold().")
    params = unstable._launch.along.model.params.unpack()
    count, needed = sum(np.size(params[name]) for name in free), len(unstable.names) - 1
    moving = np.concatenate([movable(unstable), movable(stable), np.ones(count, bool)])
    holds = bool(free and moving[0] and moving.sum() == needed + 1)
    moving[0] &= not holds
    if (have := moving.sum()) != needed:
        remedy = (
            f"Name {needed - have} more parameters in free, or give the families more members."
            if have < needed
            else "Give a family one time t or one side toward, or free fewer parameters."
        )
        raise ValueError(
            f"The section has {needed} dimensions, but the traces have {have - count} and {count} "
            f"parameters are free, so they do not meet in a point. {remedy}"
        )
    return np.flatnonzero(moving), holds


def _check(unstable: Any, stable: Any, guess: Any) -> None:
    for family, kind in ((unstable, "unstable"), (stable, "stable")):
        if not isinstance(family, Family) or family.kind != kind:
            raise TypeError("Give a result of unstable_manifold(), then one of stable_manifold().")
        if family.t.ndim > 1:
            raise ValueError("The families are batches. Map over them with jax.vmap.")
        if not family._has_section:
            raise ValueError("Both families must end on a section. Make them with until=.")
    if guess is not None and not isinstance(guess, Intersection):
        raise TypeError(f"guess must be an earlier intersection, not {type(guess).__name__}.")
    shared = [
        (f._launch.along.model, f._goal.plane.normal, f._goal.plane.value)
        for f in (unstable, stable)
    ]
    (ours, form), (theirs, other_form) = map(jax.tree.flatten, shared)
    pairs = zip(map(known, ours), map(known, theirs), strict=False)
    differ = any(a is not None and b is not None and not np.array_equal(a, b) for a, b in pairs)
    if differ or form != other_form:  # type: ignore[operator]
        raise ValueError("The two families must have the same system, parameters and section.")
