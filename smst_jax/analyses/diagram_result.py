"""What `diagram` returns."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from smst_jax.bifurcations.event import Event, title_of
from smst_jax.branches.results import Branch
from smst_jax.core import display
from smst_jax.core.failure import SolveError
from smst_jax.core.tables import Columns, Tabular, table


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagram(Tabular):
    """A bifurcation diagram in one parameter or two.

    Attributes:
        branches: In one parameter those of equilibria and of cycles; in two, the curves of their
            bifurcations. `branch.kind` tells which.
        events: The bifurcations, each once, in order of the first parameter. In two parameters
            they are the points of codimension two, and the curves' other ends.
        unfinished: What could not be followed or was cut short, each in a sentence.
        over: Each parameter's range.
    """

    branches: tuple[Branch, ...]
    events: tuple[Event, ...]
    unfinished: tuple[str, ...]
    over: dict[str, tuple[float, float]]
    #: All parameters as they were given.
    _params: dict[str, Any]
    #: Each branch in one parameter, with the number of doublings that led to it. In two
    #: parameters, these are the branches whose events started the curves.
    _lines: tuple[tuple[Branch, int], ...]

    @property
    def success(self) -> bool:
        """Whether nothing is `unfinished`."""
        return not self.unfinished

    def check(self) -> "Diagram":
        """Raise `SolveError` if anything is `unfinished`."""
        if self.unfinished:
            raise SolveError("\n".join(self.unfinished))
        return self

    def to_dict(self) -> Columns:
        """One row for each event: `kind`, the parameters, the `error` of the one that it was
        located in, the state if it is an equilibrium, `period`, `criticality` and `lyapunov`."""
        return event_table(self.events, self.branches[0].names if self.branches else (), self.over)

    def _counts(self) -> str:
        kinds = [branch.kind for branch in self.branches]
        return ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds)) or "none"

    def __repr__(self) -> str:
        lines = [f"Diagram in {', '.join(self.over)}; branches: {self._counts()}"]
        for title, *values in event_rows(self.events, self.over):
            place = ", ".join(f"{name} = {x}" for name, x in zip(self.over, values, strict=True))
            lines.append(f"  {title} at {place}")
        return "\n".join(lines + [f"  Unfinished: {text}" for text in self.unfinished])

    def _repr_html_(self) -> str:
        facts = {"branches": self._counts()}
        facts |= {f"unfinished {at + 1}": text for at, text in enumerate(self.unfinished)}
        return display.card("Diagram", facts) + display.grid(
            ["event", *self.over], event_rows(self.events, self.over)
        )


def event_table(events: Sequence[Event], names: Sequence[str], over: Collection[str]) -> Columns:
    places = {name: np.array([x.params[name] for x in events], float) for name in over}
    blank = np.full(len(names), np.nan)
    z = np.array([blank if hasattr(x.solution, "t") else x.solution.z for x in events])
    states = {name: z.reshape(len(events), len(names))[:, at] for at, name in enumerate(names)}
    after = {
        "error": np.array([x.error for x in events], float),
        "period": np.array([_period(x) for x in events], float),
        "criticality": np.array([x.criticality or "" for x in events], str),
        "lyapunov": np.array([x.lyapunov for x in events], float),
    }
    return table((), {"kind": np.array([x.kind for x in events], str)}, states | places, after)


def event_rows(events: Sequence[Event], over: Collection[str]) -> list[list[str]]:
    def title(event: Event) -> str:
        is_cycle = event.kind == "fold" and hasattr(event.solution, "period")
        return title_of(event).replace("averaged_", "averaged ") + " of cycles" * is_cycle

    return [[title(x), *(f"{x.params[name]:.12g}" for name in over)] for x in events]


def _period(event: Event) -> float:
    own = 2 * np.pi / event.frequency if event.frequency else np.nan
    return getattr(event.solution, "period", own)


def state_of(diagram: Diagram) -> tuple[dict[str, Any], tuple[tuple[Branch, int], ...]]:
    return diagram._params, diagram._lines
