"""What continuation returns: a branch and its events. Both are plain data."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from smst_jax.bifurcations.event import Event, chunks_of, title_of
from smst_jax.core import display
from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import index_of
from smst_jax.core.pytree import pytree, static
from smst_jax.core.tables import Columns, Tabular, table

#: A measure whose range is below this fraction of its size changes only by the points' errors.
_CONSTANT = 1e-8
#: The endings after which a branch lacks points that it could have had.
CUT_SHORT = ("step_limit", "interrupted", "failure")


@pytree
class Branch(Tabular):
    """A curve of solutions. `branch[i]` is a whole solution, as its solver returns it.

    Attributes:
        events: The special points, in order along the branch.
        unstable_dimension: For each point, the number of unstable eigenvalues or multipliers;
            -1 for solutions that have none, such as homoclinic orbits.
        name: The parameter that was varied.
        ending: Why the branch ended: `"target"`, `"closed_loop"`, `"hopf"`, `"infinite_period"`,
            `"period_halving"`, `"unbounded"`, the kind of a point of codimension two,
            `"step_limit"`, `"interrupted"` or `"failure"`.
        reason: The same in a sentence, with the place and any remedy.
        codim2: On a curve in two parameters, its points of codimension two, in order.
    """

    _points: tuple[Any, ...]
    events: tuple[Event, ...]
    unstable_dimension: np.ndarray
    name: str = static()
    ending: str = static()
    reason: str = static()
    #: On a curve of bifurcations: their kind, their free parameter and their `_chunks`.
    _curve_of: tuple[str, str, int | None] | None = static(default=None)
    codim2: tuple[Event, ...] = ()
    _end: Event | None = None
    #: The bifurcation that it was started from, and that at its first point if it runs both ways.
    _origins: tuple[Event, ...] = ()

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
    def end(self) -> Event | None:
        """The bifurcation at which it ends: None at a target, in a closed loop, or if it was cut
        short. For an infinite period its kind is `"homoclinic"`, `"heteroclinic"` or `"snic"`."""
        ends_in_event = self.events and self.events[-1].kind == self.ending
        return self._end or (self.events[-1] if ends_in_event else None)

    @property
    def kind(self) -> str:
        """What its points are: `"equilibrium"`, `"cycle"`, `"homoclinic"`, `"heteroclinic"`,
        `"trajectory"` or `"folded_singularity"`; on a curve `"fold"`, `"hopf"`, `"fold_of_cycles"`,
        `"period_doubling"` or `"torus"`."""
        marks = {"period": "cycle", "equilibrium": "homoclinic", "source": "heteroclinic"}
        marks |= {"t": "trajectory", "ratio": "folded_singularity", "z": "equilibrium"}
        own = next(kind for member, kind in marks.items() if hasattr(self[0], member))
        if self._curve_of is None:
            return own
        return (
            "fold_of_cycles" if (own, self._curve_of[0]) == ("cycle", "fold") else self._curve_of[0]
        )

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
        columns = np.array([*measures(self).values(), self.params[self.name]], float)
        ranges = np.ptp(columns, axis=1)
        moves = ranges > _CONSTANT * np.abs(columns).max(axis=1)
        steps = np.diff(columns[moves]) / ranges[moves, None]
        return np.append(0.0, np.cumsum(np.linalg.norm(steps, axis=0)))

    def to_dict(self) -> Columns:
        """One row for each point: the parameters that vary, the state or each variable's extremes,
        any period, `unstable_dimension`, `error` and `event`."""
        special = special_points(self)
        kinds = [[e.kind for e in special if e.index == at] for at in range(len(self))]
        after = {
            "unstable_dimension": self.unstable_dimension,
            "error": np.array([point.error for point in self]),
            "event": np.array([", ".join(found) for found in kinds]),
        }
        return table((), varied_parameters(self), measures(self), after)

    def _extremes(self, which: str, name: str | int) -> np.ndarray:
        if not hasattr(self[0], "t"):
            return np.array([point.z for point in self])[:, index_of(name, self.names)]
        return np.array([getattr(point, which)(name) for point in self])

    def __repr__(self) -> str:
        kinds = ", ".join(event.kind for event in special_points(self)) or "no events"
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
        rows = [
            [str(e.index), title_of(e), f"{e.value:.13g}", f"{e.error:.0e}"]
            for e in special_points(self)
        ]
        events = display.grid(["point", "event", self.name, "error"], rows) if rows else ""
        return display.card("Branch", facts) + events


def varied_parameters(branch: Branch) -> Columns:
    return {
        name: values
        for name, values in branch.params.items()
        if name == branch.name or (_is_number(branch[0].params[name]) and np.ptp(values) > 0)
    }


def measures(branch: Branch) -> Columns:
    if not hasattr(branch[0], "t"):
        state = {name: branch.max(name) for name in branch.names}
        if branch.kind == "folded_singularity":
            state.setdefault("ratio", np.array([point.ratio for point in branch]))
        return state
    ends = {f"{end} {x}": getattr(branch, end)(x) for x in branch.names for end in ("min", "max")}
    return ends | ({"period": branch.period} if hasattr(branch[0], "period") else {})


def _is_number(value: Any) -> bool:
    return getattr(value, "shape", None) == ()


def special_points(branch: Branch) -> list[Event]:
    """Its events, its points of codimension two and its end, in order. A cusp is also a fold of
    the curve, and is listed as the cusp alone."""
    others = [*branch.codim2, *filter(None, [branch.end])]
    once = list({(event.kind, event.index): event for event in others}.values())

    def is_listed(event: Event) -> bool:
        alike = (x for x in once if x.kind in (event.kind, "cusp" * (event.kind == "fold")))
        return any(abs(x.index - event.index) <= 1 for x in alike)

    own = [event for event in branch.events if not is_listed(event)]
    return sorted(own + once, key=lambda event: event.index)


def origins_of(branch: Branch) -> tuple[Event, ...]:
    return branch._origins


def _moved(events: tuple[Event, ...], first: int, step: int = 1) -> tuple[Event, ...]:
    return tuple(dataclasses.replace(x, index=first + step * x.index) for x in events)[::step]


def joined(first: Branch, second: Branch, *, shares_point: bool = True) -> Branch:
    """One branch from two, of which the second starts at the last point of the first, or beside."""
    offset = len(first) - shares_point
    return dataclasses.replace(
        second,
        _points=first._points + second._points[shares_point:],
        events=first.events + _moved(second.events, offset),
        unstable_dimension=np.append(
            first.unstable_dimension, second.unstable_dimension[int(shares_point) :]
        ),
        codim2=first.codim2 + _moved(second.codim2, offset),
        _end=second._end and _moved((second._end,), offset)[0],
        _origins=first._origins + second._origins,
    )


def both_ways(halves: list[Branch], *, shares_point: bool) -> Branch:
    """One branch from two that lead away from each other. The end that says more comes last."""
    ahead, back = sorted(halves, key=lambda half: (half.success, half.end is None))
    dimensions, last = back.unstable_dimension, len(back) - 1
    turned = dataclasses.replace(
        back,
        _points=back._points[::-1],
        events=_moved(back.events, last, -1),
        # An event's point has the dimension of the stretch that it ends.
        unstable_dimension=np.append(dimensions[1:], dimensions[-1])[::-1],
        codim2=_moved(back.codim2, last, -1),
        _origins=_moved(tuple(filter(None, [back.end])), last, -1),
    )
    whole = joined(turned, ahead, shares_point=shares_point)
    reason = ahead.reason + f" At its other end: {back.reason}" * (back.ending != "target")
    return dataclasses.replace(whole, reason=reason)


def started_from(branch: Branch, event: Event) -> Branch:
    return dataclasses.replace(branch, _origins=(*branch._origins, event))


def without_values(branch: Branch) -> Branch:
    """It keeps the points of its events of the kind "value", but not those events."""
    return dataclasses.replace(branch, events=tuple(x for x in branch.events if x.kind != "value"))


def as_curve_of(branch: Branch, event: Event, free: str) -> Branch:
    """The branch, marked as a curve of such events on which `free` is solved for."""
    return dataclasses.replace(branch, _curve_of=(event.kind, free, chunks_of(event)))


def last_event(branch: Branch) -> Event | None:
    """On a curve of bifurcations, its last point as an event in the free parameter."""
    if not branch._curve_of:
        return None
    (kind, free, chunks), last = branch._curve_of, branch[-1]
    rates = np.asarray(last.eigenvalues) if kind == "hopf" else np.zeros(1)
    frequency = abs(rates[np.argmin(np.abs(rates.real))].imag)
    return Event(last.params[free], last.error, last, kind, free, frequency, _chunks=chunks)
