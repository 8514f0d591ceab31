"""What `dissect` returns."""

import dataclasses
from typing import Any

import numpy as np

from smst_jax.analyses.diagram_result import event_rows, event_table
from smst_jax.bifurcations.event import Event
from smst_jax.branches.results import Branch
from smst_jax.core import display
from smst_jax.core.tables import Columns, Tabular
from smst_jax.critical.points import FoldedSingularity


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dissection(Tabular):
    """An attractor, over the bifurcation diagram of the fast subsystem.

    Attributes:
        orbit: A periodic orbit; a trajectory if it never repeats; or an equilibrium.
        kind: `"rest"`, `"tonic"`, Izhikevich's pair such as `"fold/homoclinic"`, or None.
        reason: What the name rests on, or why none fits.
        spikes: The median number in a burst; 1 if it is tonic, and 0 if no bursts were told apart.
        onset: The bifurcation that ends the silent phase, if the burster has a name.
        offset: That which ends the active phase.
        delay: If the onset is a Hopf point, how far the slow variables go past it before the
            trajectory is 5% of its range from the equilibrium. Else None.
        saddle_pieces: A row with the first and the last time of each piece of `orbit` that follows
            a slow manifold of saddle type.
        branches: The fast subsystem's equilibria and cycles; with two slow variables, the curves of
            their bifurcations.
        events: Their bifurcations, and the zeros of the averaged slow flow.
        folded_singularities: Those near the orbit, with one fast variable and two slow.
        slow_names: The slow variables, which are parameters of `branches` and `events`.
        unfinished: What could not be followed or was cut short, each in a sentence.
    """

    orbit: Any
    kind: str | None
    reason: str
    spikes: int | float
    onset: Event | None
    offset: Event | None
    delay: float | None
    saddle_pieces: np.ndarray
    branches: tuple[Branch, ...]
    events: tuple[Event, ...]
    folded_singularities: tuple[FoldedSingularity, ...]
    slow_names: tuple[str, ...]
    unfinished: tuple[str, ...]

    @property
    def success(self) -> bool:
        """Whether nothing is `unfinished`. A dissection without a name may be a success."""
        return not self.unfinished

    def to_dict(self) -> Columns:
        """One row for each event, as in a `Diagram`."""
        return event_table(self.events, self.orbit.names[: -len(self.slow_names)], self.slow_names)

    def _facts(self) -> dict[str, str]:
        facts = {"kind": self.kind or "no name", "why": self.reason}
        facts["slow"] = ", ".join(self.slow_names)
        if self.kind not in ("rest", "tonic") and self.spikes:
            facts["spikes in a burst"] = f"{self.spikes:g}"
        if hasattr(self.orbit, "period"):
            facts["period"] = f"{self.orbit.period:.10g}"
        elif hasattr(self.orbit, "t"):
            facts["period"] = "none found"
        if self.delay is not None:
            facts["delay past the Hopf point"] = f"{self.delay:.3g}"
        if count := len(self.saddle_pieces):
            share = np.diff(self.saddle_pieces).sum() / np.ptp(self.orbit.t)
            facts["along saddle slow manifolds"] = f"{share:.1%} of the time, in {count} piece(s)"
        for at, point in enumerate(self.folded_singularities):
            place = display.state(point.z, point.names)
            facts[f"folded singularity {at + 1}"] = f"{point.kind}, at {place}"
        return facts | {f"unfinished {at + 1}": text for at, text in enumerate(self.unfinished)}

    def __repr__(self) -> str:
        lines = ["Dissection", *(f"  {name}: {text}" for name, text in self._facts().items())]
        rows = event_rows(self.events, self.slow_names)
        return "\n".join(lines + [f"  {title} at {', '.join(values)}" for title, *values in rows])

    def _repr_html_(self) -> str:
        rows = event_rows(self.events, self.slow_names)
        events = display.grid(["event", *self.slow_names], rows) if rows else ""
        return display.card("Dissection", self._facts()) + events
