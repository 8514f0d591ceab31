"""The record of a special point on a branch."""

import dataclasses
from typing import Any

import jax
import numpy as np

from smst_jax.bifurcations.normal_forms import WITH_NORMAL_FORM, coefficients
from smst_jax.core import display
from smst_jax.core.pytree import has_tracer, is_traced, pytree, static, stop_gradient
from smst_jax.core.tables import Columns, Tabular, table
from smst_jax.core.tracing import Absent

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
            `"fold_and_doubling"`, `"period_halving"`, `"bogdanov_takens"`, `"value"`, or
            `"unresolved"` where rounding hides what happens within `error` of `value`. At a
            branch's end also `"homoclinic"`, `"heteroclinic"` or `"snic"`. In codimension two also
            `"cusp"`, `"bautin"`, `"zero_hopf"`, `"double_hopf"` or `"saddle_node_loop"`. In a
            dissection also `"averaged_equilibrium"`. A folded singularity changes its type at a
            `"folded_saddle_node"` or a `"degenerate_folded_node"`.
        name: The parameter of the branch.
        index: The position of the event's point in the branch.
        frequency: At a Hopf point of any kind the angular frequency, else 0.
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
    #: At a point of codimension two, the other parameter; at a double Hopf, the other frequency.
    _second: str | None = static(default=None)
    _second_frequency: Any = 0.0
    _coefficients: dict[str, Any] | None = None

    @property
    def coefficients(self) -> dict[str, Any]:
        """Those of the normal form, in Kuznetsov's notation and with eigenvectors of length 1.

        Hopf: `l1`. Bautin: `l1`, `l2`. Cusp: `c`. Bogdanov-Takens: `a`, `b`. Zero-Hopf: `s`,
        `theta`, `e`. Double Hopf: `p11`, `p12`, `p21`, `p22`, `theta`, `delta`. Others have none.
        """
        if self.kind not in WITH_NORMAL_FORM:
            return {}
        if self._coefficients is not None and not has_tracer(self):
            return dict(self._coefficients)
        if np.ndim(self.value):
            return jax.vmap(lambda event: event.coefficients)(self)
        if isinstance(self.solution.problem.model.rates, Absent):
            raise AttributeError(
                "This event was saved without its coefficients. Solve it again with "
                "bifurcation_point, which takes the system."
            )
        return coefficients(self.kind, self.solution, frequencies_of(self))

    @property
    def lyapunov(self) -> Any:
        """At a Hopf or Bautin point the first Lyapunov coefficient, `Re c₁ / ω`; else None."""
        return self.coefficients["l1"] if self.kind in ("hopf", "bautin") else None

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

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(stop_gradient(self.value)):
            return f"Event({self.kind} in {self.name}; traced or batched)"
        if not self.success:
            return f"Event({self.kind} in {self.name}; failed: {self.reason})"
        value, error = stop_gradient((self.value, self.error))
        place = f"{self.name} = {value:.13g} ± {error:.0e}"
        if self._second is not None:
            place += f", {self._second} = {stop_gradient(self.params[self._second]):.13g}"
        return f"Event({title_of(self)} at {place})"

    def _repr_html_(self) -> str | None:
        if is_traced(self) or np.ndim(self.value) or not self.success:
            return None
        facts = {
            "kind": title_of(self),
            self.name: f"{self.value:.13g} ± {self.error:.0e}",
            "parameters": display.assignments(self.params),
        }
        if self._coefficients:
            facts["normal form"] = display.assignments(self._coefficients, 6)
        return display.card("Event", facts)


def title_of(event: Event) -> str:
    return event.kind + (f" ({event.criticality})" if event.criticality else "")


def chunks_of(event: Event) -> int | None:
    return event._chunks


def parameters_in(event: Event) -> tuple[str, ...]:
    """The one or two that place it."""
    return (event.name,) if event._second is None else (event.name, event._second)


def frequencies_of(event: Event) -> tuple[Any, Any]:
    return event.frequency, event._second_frequency


def exchanged(event: Event) -> Event:
    """A double Hopf point with its two modes in the other order."""
    other, first = frequencies_of(event)
    event = dataclasses.replace(event, frequency=first, _second_frequency=other)
    return dataclasses.replace(event, _coefficients=None)


def with_coefficients(event: Event) -> Event:
    """For concrete values, so that a saved event has them."""
    known = stop_gradient(dataclasses.replace(event, _coefficients=None)).coefficients
    return dataclasses.replace(event, _coefficients={k: np.float64(x) for k, x in known.items()})
