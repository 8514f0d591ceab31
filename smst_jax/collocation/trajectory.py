"""The result of a solve: a curve in time, with its parameters and its error."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import measures, queries
from smst_jax.collocation.curve import Curve
from smst_jax.core import display
from smst_jax.core.failure import Reason, SolveError, mask_with_nan
from smst_jax.core.inputs import (
    Array,
    ArrayLike,
    as_count,
    as_floats,
    as_positive,
    check_function,
    index_of,
    known,
    require_float64,
)
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import has_tracer, is_traced, pytree, static, stop_gradient
from smst_jax.core.result import Result
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.numerics.crossings import ON_PLANE
from smst_jax.numerics.polynomials import interpolation, lobatto_nodes
from smst_jax.numerics.scales import NOISE
from smst_jax.system import Plane, Section


@pytree
class Trajectory(Result):
    """A solution as a function of time. Solvers make it; it is a frozen pytree.

    `gamma(t)` is the state at any time, and `gamma["v"]` a column of `z`. States, times and
    parameters are differentiable. After `vmap`, everything has the batch's leading axes.

    Attributes:
        t: The mesh points, in order of travel.
        z: The states there, of shape `(len(t), d)`.
        error: An estimate of the largest error at any time, each variable divided by its scale.
        newton_steps: The Jacobians that Newton's method factorised on the last mesh.
        names: The variables' names.
        problem: What it solves, for `continuation`; None if it cannot be continued. Its own
            members are not public.
    """

    t: Array
    z: Array
    error: Array
    newton_steps: Array
    _values: Array
    _params: Parameters
    names: tuple[str, ...] = static()
    problem: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def params(self) -> Any:
        """The parameters, with the solved values of those that were free."""
        return self._params.unpack()

    def __getitem__(self, name: str | int) -> Array:
        return self.z[..., index_of(name, self.names)]

    def __call__(self, t: ArrayLike) -> Array:
        """The state at a time, or the states at an array of times.

        A time outside the trajectory is an error; under `jit` and `vmap` it gives NaN.
        """
        times = as_floats(t, "t")
        states, outside = self._each(_states_at, times)
        if self.t.ndim == 1 and np.any(known(outside)):
            first, last = np.asarray(stop_gradient(self.t))[[0, -1]]
            stray = np.asarray(stop_gradient(times))[np.asarray(stop_gradient(outside))].flat[0]
            raise ValueError(
                f"t = {stray:.10g} is outside the trajectory, which runs from {first:.10g} to "
                f"{last:.10g}. Solve over a longer time."
            )
        return states

    def crossing(self, section: Section) -> Array:
        """The state at the first crossing of a section. The start is no crossing; the end is one.

        Without one it raises `SolveError`; under `jit` and `vmap` it gives NaN.
        """
        return self._first_crossing(section)[1]

    def crossing_time(self, section: Section) -> Array:
        """The time of `crossing(section)`."""
        return self._first_crossing(section)[0]

    def min(self, name: str | int) -> Array:
        """The least value of a variable on the curve, between mesh points too."""
        return self._each(_extreme, index_of(name, self.names), -1.0)

    def max(self, name: str | int) -> Array:
        """The greatest value of a variable on the curve, between mesh points too."""
        return self._each(_extreme, index_of(name, self.names), 1.0)

    def crossings(self, section: Section) -> Array:
        """The states at all crossings of a section, one in each row. It works under `grad`, but not
        under `jit` or `vmap`, and so do the other measures whose number depends on the values."""
        return measures.crossings(self._one_curve()[0], Plane.of(section, self.names))[1]

    def crossing_times(self, section: Section) -> Array:
        """The times of `crossings(section)`."""
        curve, sign = self._one_curve()
        return sign * measures.crossings(curve, Plane.of(section, self.names))[0]

    def peaks(self, name: str | int, *, prominence: float | None = None) -> Array:
        """A variable's local maxima, in order. They stand out by `prominence` above the valleys
        on both sides; by default by ten times the error."""
        return self._peaks(name, prominence)[1]

    def peak_times(self, name: str | int, *, prominence: float | None = None) -> Array:
        """The times of `peaks(name)`."""
        return self._peaks(name, prominence)[0]

    def mean(self, function: Callable[[Array], ArrayLike] | str | int) -> Array:
        """The mean in time of a variable, or of a smooth function of the state."""
        if isinstance(function, str | int):
            return self._each(_mean)[..., index_of(function, self.names)]
        check_function(function, "function(z)")
        return self._each(
            lambda t, values: measures.mean(Curve(t, values), lambda z: jnp.asarray(function(z)))
        )

    def spikes(self, section: Section, *, gap: float | None = None) -> np.ndarray:
        """The number of spikes in each whole burst. A spike is a crossing, upward unless the
        section says otherwise. Bursts are more than `gap` apart; by default that lies at the
        largest ratio of the sorted intervals, and if none is 2, each spike stands alone."""
        return 1 + np.diff(self._bursts(section, gap)[1])[:, 0]

    def _bursts(self, section: Section, gap: float | None) -> tuple[Any, np.ndarray]:
        plane = Plane.of(section, self.names)
        upward = dataclasses.replace(section, direction=int(plane.direction) or 1)
        times, period = self.crossing_times(upward), stop_gradient(getattr(self, "period", 0.0))
        gap = None if gap is None else float(as_positive(gap, "gap"))
        own = self._one_curve()[1] * np.asarray(stop_gradient(times))
        return times, measures.bursts(own, float(period), gap)

    def _peaks(self, name: str | int, least: float | None) -> tuple[Any, Any, np.ndarray]:
        (curve, sign), column = self._one_curve(), index_of(name, self.names)
        size = np.abs(np.asarray(stop_gradient(self.z))[:, column]).max()
        noise = 10 * max(float(stop_gradient(self.error)), NOISE) * size
        least = noise if least is None else float(as_positive(least, "prominence"))
        own = Curve(curve.mesh, curve.values[..., column, None])
        times, values, heights = measures.peaks(own, least, hasattr(self, "period"))
        return sign * times, values, heights

    def _one_curve(self) -> tuple[Curve, float]:
        """As `ascending`, for measures that count."""
        require_float64()
        if (t := known(self.t)) is None or t.ndim > 1 or is_traced(self):
            raise TypeError(
                "The number of crossings or peaks depends on the values, so it needs one "
                "trajectory, outside jit and vmap."
            )
        if not np.isfinite(t).all():
            raise SolveError(f"The trajectory failed, and holds no curve: {self.reason}")
        sign = -1.0 if t[-1] < t[0] else 1.0
        mesh: Any = self.t if has_tracer(self.t) else t
        return Curve(sign * mesh, self._values), sign

    def to_dict(self, *, points: int | None = None) -> Columns:
        """The columns `t` and each variable, which `pandas.DataFrame` takes.

        There is one row for each mesh point. Those are too few for a smooth plot, so `points` cuts
        every interval into equal parts, enough for at least that many rows.
        """
        count = 1 if points is None else as_count(points, "points", 2, 10_000_000)
        if is_traced(self):
            raise TypeError("to_dict needs concrete values. Return the result from jit first.")
        t, z = sampled(self, count)
        return table(t.shape[:-1], {"t": t}, by_name(z, self.names))

    def _facts(self) -> dict[str, str]:
        t, z = np.asarray(self.t), np.asarray(self.z)
        return {
            "time": f"{t[0]:.6g} to {t[-1]:.6g}, in {len(t) - 1} intervals",
            "start": display.state(z[0], self.names),
            "end": display.state(z[-1], self.names),
        }

    def _first_crossing(self, section: Section) -> tuple[Array, Array]:
        plane = Plane.of(section, self.names)
        missed, t, state = self._each(_crossing, plane)
        if self.t.ndim == 1 and np.any(known(missed)):
            name = self.names[index_of(section.name, self.names)]
            column = np.asarray(stop_gradient(self.z))[:, self.names.index(name)]
            raise SolveError(
                "The trajectory never crosses the section "
                f"{stop_gradient(plane).label(self.names)}: "
                f"{name} starts at {column[0]:.6g} and stays between {column.min():.6g} and "
                f"{column.max():.6g}. Check the section's value and direction, or solve further."
            )
        if self.t.ndim == 1 and is_traced(missed):
            Reason.of([(missed, _NO_CROSSING)], section=plane.label(self.names)).report()
        return t, state

    def _each(self, query: Callable[..., Any], *args: Any) -> Any:
        """Ask a question of the curve, or of each curve in a batch."""
        require_float64()
        for _ in range(self.t.ndim - 1):
            query = jax.vmap(query, in_axes=(0, 0, *(None for _ in args)))
        return query(self.t, self._values, *args)

    def _summary(self) -> str:
        return f"{', '.join(self.names)}; {', '.join(self._details())}"

    def _details(self) -> list[str]:
        t = np.asarray(self.t)
        return [
            f"t from {t[0]:.6g} to {t[-1]:.6g}",
            f"{len(t) - 1} intervals",
            f"error {self.error:.1e}",
        ]


#: A time this fraction of the duration beyond an end is at the end, which after a run to a section
#: is known only to the solver's accuracy.
_END_SLACK = 1e-9
_NO_CROSSING = (
    "The trajectory never crosses the section {section}. Check the section's value and direction, "
    "or solve further."
)


T = TypeVar("T", bound=Trajectory)


def assemble(
    cls: type[T],
    curve: Curve,
    params: Parameters,
    names: tuple[str, ...],
    reason: Reason,
    throw: ArrayLike,
    **more: Any,
) -> T:
    """A result from its curve, whose mesh is in the order of travel, and its `more` fields."""
    result = cls(
        reason, curve.mesh, curve.points, _values=curve.values, _params=params, names=names, **more
    )
    return masked(result, reason.failed, throw)


def masked(trajectory: T, failed: Array, throw: ArrayLike) -> T:
    """Where `failed`, its derivatives are NaN, and so are its values if `throw` is true."""
    parts = {name: getattr(trajectory, name) for name in ("t", "z", "_values")}
    return dataclasses.replace(trajectory, **mask_with_nan(parts, failed, values=throw))


def recast(cls: type[T], other: Trajectory, **more: Any) -> T:
    """The same result in another class, with the `more` fields that `other` lacks."""
    shared = {field.name for field in dataclasses.fields(cls)} & vars(other).keys()
    return cls(**{name: getattr(other, name) for name in shared} | more)


def curve_of(trajectory: Trajectory) -> Curve:
    """Its polynomials. The mesh descends if it runs backward."""
    return Curve(trajectory.t, trajectory._values)


def parameters_of(trajectory: Trajectory) -> Parameters:
    return trajectory._params


def sampled(
    trajectory: Trajectory, points: int, least_parts: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Concrete times and states, with each interval cut into equal parts."""
    t, values = map(np.asarray, stop_gradient((trajectory.t, trajectory._values)))
    # A padded mesh has empty intervals, which must not count.
    used = max(1, (np.diff(t) != 0).sum(axis=-1).max())
    fractions = np.linspace(0, 1, 1 + max(least_parts, -(-points // used)))[:-1]
    states = interpolation(lobatto_nodes(values.shape[-2]), fractions) @ values
    states[..., 0, :] = values[..., 0, :]
    times = t[..., :-1, None] + np.diff(t)[..., None] * fractions
    states = states.reshape(*t.shape[:-1], -1, values.shape[-1])
    return (
        np.concatenate([times.reshape(states.shape[:-1]), t[..., -1:]], axis=-1),
        np.concatenate([states, values[..., -1:, -1, :]], axis=-2),
    )


def ascending(t: Array, values: Array) -> tuple[Curve, Array]:
    """A trajectory as a curve on an ascending mesh, and the sign that turns time into it."""
    sign = jnp.where(t[-1] < t[0], -1.0, 1.0)
    return Curve(sign * t, values), sign


@shared_jit
def _states_at(t: Array, values: Array, times: Array) -> tuple[Array, Array]:
    curve, sign = ascending(t, values)
    first, last = curve.mesh[0], curve.mesh[-1]
    slack = _END_SLACK * (last - first) + ON_PLANE * jnp.maximum(-first, last)
    outside = (sign * times < first - slack) | (sign * times > last + slack)
    states = jax.vmap(curve)(sign * times.ravel()).reshape(*times.shape, values.shape[-1])
    return mask_with_nan(states, outside[..., None]), outside


@shared_jit
def _crossing(t: Array, values: Array, plane: Plane) -> tuple[Array, Array, Array]:
    curve, sign = ascending(t, values)
    found, time, state = queries.first_crossing(curve, plane)
    return ~found & jnp.isfinite(values).all(), *mask_with_nan((sign * time, state), ~found)


@shared_jit
def _extreme(t: Array, values: Array, column: Array, sign: Array) -> Array:
    return sign * queries.maximum(Curve(t, sign * values[..., column, None]))


@shared_jit
def _mean(t: Array, values: Array) -> Array:
    return measures.mean(Curve(t, values), lambda z: z)
