"""The result of a solve: a curve in time, with its parameters and its error."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import queries, scheme
from smst_jax.collocation.curve import Curve
from smst_jax.core import display
from smst_jax.core.failure import Reason, Result, SolveError, spoil
from smst_jax.core.inputs import (
    Array,
    ArrayLike,
    as_count,
    as_floats,
    index_of,
    known,
    require_float64,
)
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import frozen, is_traced, pytree, static
from smst_jax.core.tables import Columns, by_name, table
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
    """

    t: Array
    z: Array
    error: Array
    newton_steps: Array
    _values: Array
    _params: Parameters
    names: tuple[str, ...] = static()
    #: What a two-point problem or a slow manifold was solved from, for continuation.
    _problem: Any = dataclasses.field(default=None, kw_only=True)

    @classmethod
    def _of(
        cls,
        t: Array,
        values: Array,
        params: Parameters,
        names: tuple[str, ...],
        reason: Reason,
        throw: ArrayLike,
        **figures: Any,
    ) -> Self:
        """Assemble a result from the values at each interval's Lobatto nodes.

        After a failure its derivatives are NaN, and so are its values if `throw` is true.
        """
        t, values = spoil((t, values), reason.failed, values=throw)
        z = Curve(t, values).points
        return cls(reason, t, z, _values=values, _params=params, names=names, **figures)

    @classmethod
    def _like(cls, other: "Trajectory") -> Self:
        """The same curve as a result of this class, which has no fields of its own."""
        return cls(**{f.name: getattr(other, f.name) for f in dataclasses.fields(Trajectory)})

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
            first, last = np.asarray(frozen(self.t))[[0, -1]]
            stray = np.asarray(frozen(times))[np.asarray(frozen(outside))].flat[0]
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

    def to_dict(self, *, points: int | None = None) -> Columns:
        """The columns `t` and each variable, which `pandas.DataFrame` takes.

        There is one row for each mesh point. Those are too few for a smooth plot, so `points` cuts
        every interval into equal parts, enough for at least that many rows.
        """
        count = 1 if points is None else as_count(points, "points", 2, 10_000_000)
        if is_traced(self):
            raise TypeError("to_dict needs concrete values. Return the result from jit first.")
        t, z = self._sampled(count)
        return table(t.shape[:-1], {"t": t}, by_name(z, self.names))

    def _sampled(self, points: int, least_parts: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Concrete times and states, with each interval cut into equal parts."""
        t, values = np.asarray(frozen(self.t)), np.asarray(frozen(self._values))
        # A padded mesh has empty intervals, which must not count.
        used = max(1, (np.diff(t) != 0).sum(axis=-1).max())
        fractions = np.linspace(0, 1, 1 + max(least_parts, -(-points // used)))[:-1]
        states = scheme.interpolation(values.shape[-2], fractions) @ values
        states[..., 0, :] = values[..., 0, :]
        times = t[..., :-1, None] + np.diff(t)[..., None] * fractions
        states = states.reshape(*t.shape[:-1], -1, values.shape[-1])
        return (
            np.concatenate([times.reshape(states.shape[:-1]), t[..., -1:]], axis=-1),
            np.concatenate([states, values[..., -1:, -1, :]], axis=-2),
        )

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
            column = np.asarray(frozen(self.z))[:, self.names.index(name)]
            raise SolveError(
                f"The trajectory never crosses the section {frozen(plane).label(self.names)}: "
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

    def _summary(self) -> list[str]:
        t = np.asarray(frozen(self.t))
        return [
            f"t from {t[0]:.6g} to {t[-1]:.6g}",
            f"{len(t) - 1} intervals",
            f"error {float(frozen(self.error)):.1e}",
        ]

    def __repr__(self) -> str:
        if not hasattr(self.t, "shape") or is_traced(self):
            parts = ["traced"]
        elif self.t.ndim > 1:
            parts = [f"batch of shape {self.t.shape[:-1]}", f"{np.sum(~self.success)} failed"]
        else:
            parts = self._summary() if self.success else [f"failed: {self.reason}"]
        return f"{type(self).__name__}({', '.join(self.names)}; {', '.join(parts)})"


_NO_CROSSING = (
    "The trajectory never crosses the section {section}. Check the section's value and direction, "
    "or solve further."
)


def ascending(t: Array, values: Array) -> tuple[Curve, Array]:
    """A trajectory as a curve on an ascending mesh, and the sign that turns time into it."""
    sign = jnp.where(t[-1] < t[0], -1.0, 1.0)
    return Curve(sign * t, values), sign


@jax.jit
def _states_at(t: Array, values: Array, times: Array) -> tuple[Array, Array]:
    curve, sign = ascending(t, values)
    first, last = curve.mesh[0], curve.mesh[-1]
    # The end of a run to a section is known only to the solver's accuracy.
    slack = 1e-9 * (last - first) + queries.ON_PLANE * jnp.maximum(-first, last)
    outside = (sign * times < first - slack) | (sign * times > last + slack)
    states = jax.vmap(curve)(sign * times.ravel()).reshape(*times.shape, values.shape[-1])
    return spoil(states, outside[..., None]), outside


@jax.jit
def _crossing(t: Array, values: Array, plane: Plane) -> tuple[Array, Array, Array]:
    curve, sign = ascending(t, values)
    found, time, state = queries.first_crossing(curve, plane)
    return ~found & jnp.isfinite(values).all(), *spoil((sign * time, state), ~found)


@jax.jit
def _extreme(t: Array, values: Array, column: Array, sign: Array) -> Array:
    return sign * queries.maximum(Curve(t, sign * values[..., column, None]))
