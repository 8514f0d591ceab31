"""What continuation returns: a branch and its events. Both are plain data."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from smst_jax.core import display
from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import index_of
from smst_jax.core.pytree import frozen, is_traced, pytree, static
from smst_jax.core.tables import Columns, Tabular, table

#: The endings after which a branch lacks points that it could have had.
CUT_SHORT = ("step_limit", "interrupted", "failure")
CRITICALITIES = (None, "supercritical", "subcritical", "degenerate")


@pytree
class Event(Tabular):
    """A special point on a branch.

    Attributes:
        value: The parameter's value there.
        error: An estimate of the absolute error of `value`.
        solution: The equilibrium or the orbit there. At a branch point, which is singular, it is
            the nearest one that meets `tol`.
        kind: `"fold"`, `"hopf"`, `"branch_point"`, `"period_doubling"`, `"torus"`,
            `"fold_and_doubling"`, `"period_halving"`, `"bogdanov_takens"` or `"value"`.
        name: The parameter of the branch.
        index: The position of the event's point in the branch.
        frequency: At a Hopf point the angular frequency, else 0.
    """

    value: Any
    error: Any
    solution: Any
    kind: str = static()
    name: str = static()
    frequency: Any = 0.0
    index: int = static(default=0)
    #: A position in `CRITICALITIES`.
    _criticality: Any = 0
    #: The chunks of steps that suffice for the multipliers near this orbit.
    _chunks: int | None = static(default=None)

    @property
    def criticality(self) -> str | None:
        """At a Hopf point `"supercritical"`, `"subcritical"` or `"degenerate"`; else None, as it is
        for a point that was solved under `jit` or `vmap`."""
        return None if is_traced(self) else CRITICALITIES[np.max(self._criticality)]

    @property
    def success(self) -> Any:
        return self.solution.success

    @property
    def reason(self) -> Any:
        return self.solution.reason

    def check(self) -> "Event":
        """Raise `SolveError` if `bifurcation_point` failed."""
        self.solution.check()
        return self

    @property
    def params(self) -> dict[str, Any]:
        """All parameters at the event."""
        return {**self.solution.params, self.name: self.value}

    def to_dict(self) -> Columns:
        """One row: the parameter's value, its `error` and the `kind`."""
        after = {"error": self.error, "kind": np.array(self.kind)}
        return table(np.shape(self.value), {}, {self.name: self.value}, after)

    @property
    def _title(self) -> str:
        return self.kind + (f" ({self.criticality})" if self.criticality else "")

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(frozen(self.value)):
            return f"Event({self.kind} in {self.name}; traced or batched)"
        if not self.success:
            return f"Event({self.kind} in {self.name}; failed: {self.reason})"
        value, error = frozen((self.value, self.error))
        return f"Event({self._title} at {self.name} = {value:.13g} ± {error:.0e})"

    def _repr_html_(self) -> str | None:
        if is_traced(self) or np.ndim(self.value) or not self.success:
            return None
        facts = {
            "kind": self._title,
            self.name: f"{self.value:.13g} ± {self.error:.0e}",
            "parameters": display.assignments(self.params),
        }
        return display.card("Event", facts)


@pytree
class Branch(Tabular):
    """A curve of solutions. `branch[i]` is a whole solution, as its solver returns it.

    Attributes:
        events: The special points, in order along the branch.
        unstable_dimension: For each point, the number of unstable eigenvalues or multipliers;
            -1 for solutions that have none, such as homoclinic orbits.
        name: The parameter that was varied.
        ending: Why the branch ended: `"target"`, `"closed_loop"`, `"hopf"`, `"infinite_period"`,
            `"period_halving"`, `"bogdanov_takens"`, `"step_limit"`, `"interrupted"` or `"failure"`.
        reason: The same in a sentence, with the place and any remedy.
    """

    _points: tuple[Any, ...]
    events: tuple[Event, ...]
    unstable_dimension: np.ndarray
    name: str = static()
    ending: str = static()
    reason: str = static()
    #: On a curve of bifurcations: their kind, their free parameter and their `_chunks`.
    _curve_of: tuple[str, str, int | None] | None = static(default=None)

    def __len__(self) -> int:
        return len(self._points)

    def __getitem__(self, index: Any) -> Any:
        return self._points[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._points)

    @property
    def success(self) -> bool:
        """Whether the branch was followed to `until` or to its own end."""
        return self.ending not in CUT_SHORT

    def check(self) -> "Branch":
        """Raise `SolveError` if the branch was cut short."""
        if not self.success:
            raise SolveError(self.reason)
        return self

    @property
    def names(self) -> tuple[str, ...]:
        """The variables' names."""
        return self[0].names

    @property
    def params(self) -> dict[str, Any]:
        """For each parameter that is a number, the array of its values along the branch."""
        each = [point.params for point in self]
        return {
            name: np.array([params[name] for params in each]) if _is_number(first) else first
            for name, first in each[0].items()
        }

    @property
    def stable(self) -> np.ndarray:
        return self.unstable_dimension == 0

    @property
    def period(self) -> np.ndarray:
        """The periods of a branch of cycles."""
        if not hasattr(self[0], "period"):
            raise AttributeError(f"A branch of {type(self[0]).__name__} results has no period.")
        return np.array([point.period for point in self])

    def min(self, name: str | int) -> np.ndarray:
        """The least value of a variable on each solution."""
        return self._extremes("min", name)

    def max(self, name: str | int) -> np.ndarray:
        """The greatest value of a variable on each solution."""
        return self._extremes("max", name)

    @property
    def arclength(self) -> np.ndarray:
        """The distance along the branch, in the parameter, the variables' extremes and any period,
        each divided by its range. It grows where the parameter stands still, as on canards."""
        columns = np.array([*self._measures().values(), self.params[self.name]], float)
        ranges = np.ptp(columns, axis=1)
        moves = ranges > 1e-8 * np.abs(columns).max(axis=1)
        steps = np.diff(columns[moves]) / ranges[moves, None]
        return np.append(0.0, np.cumsum(np.linalg.norm(steps, axis=0)))

    def to_dict(self) -> Columns:
        """One row for each point: the parameters that vary, the state or each variable's extremes,
        any period, `unstable_dimension`, `error` and `event`."""
        kinds = [[e.kind for e in self.events if e.index == at] for at in range(len(self))]
        after = {
            "unstable_dimension": self.unstable_dimension,
            "error": np.array([point.error for point in self]),
            "event": np.array([", ".join(found) for found in kinds]),
        }
        return table((), self._varied(), self._measures(), after)

    def _varied(self) -> Columns:
        return {
            name: values
            for name, values in self.params.items()
            if name == self.name or (_is_number(self[0].params[name]) and np.ptp(values) > 0)
        }

    def _measures(self) -> Columns:
        if not hasattr(self[0], "t"):
            return {name: self.max(name) for name in self.names}
        ends = {f"{end} {x}": self._extremes(end, x) for x in self.names for end in ("min", "max")}
        return ends | ({"period": self.period} if hasattr(self[0], "period") else {})

    def _extremes(self, which: str, name: str | int) -> np.ndarray:
        if not hasattr(self[0], "t"):
            return np.array([point.z for point in self])[:, index_of(name, self.names)]
        return np.array([getattr(point, which)(name) for point in self])

    def __repr__(self) -> str:
        kinds = ", ".join(event.kind for event in self.events) or "no events"
        return f"Branch({len(self)} points in {self.name}; {kinds}; {self.reason})"

    def _repr_html_(self) -> str:
        facts = {
            "points": f"{len(self)} of {type(self[0]).__name__}",
            "start": display.assignments(self[0].params),
            "end": self.reason,
            "error": f"{max(float(point.error) for point in self):.1e}",
        }
        if self.unstable_dimension.min() >= 0:
            facts["stability"] = f"{self.stable.sum()} points are stable"
        rows = [[str(e.index), e._title, f"{e.value:.13g}", f"{e.error:.0e}"] for e in self.events]
        events = display.grid(["point", "event", self.name, "error"], rows) if rows else ""
        return display.card("Branch", facts) + events


def _is_number(value: Any) -> bool:
    return getattr(value, "shape", None) == ()
