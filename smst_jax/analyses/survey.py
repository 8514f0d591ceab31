"""What the searches for a diagram share: the problem, the branches so far, and what has failed."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from smst_jax.analyses.following import followed
from smst_jax.analyses.sameness import Sameness
from smst_jax.bifurcations.event import Event, parameters_in
from smst_jax.bifurcations.kinds import KINDS
from smst_jax.branches.results import Branch, origins_of
from smst_jax.branches.unfolding import NoSuchCurve
from smst_jax.core.failure import SolveError
from smst_jax.system import Model, System

MAX_BRANCHES = 300
#: Fractions of a range. None is a round number, at which a bifurcation is likely to lie.
_SAMPLES, _LEVELS, _BESIDE = (np.arange(8) + 0.4371) / 8, (np.arange(3) + 0.8871) / 3.8, 1.37e-4


class TooManyBranches(Exception):
    pass


@dataclasses.dataclass
class Survey:
    system: System
    model: Model
    start: np.ndarray
    over: dict[str, tuple[float, float]]
    bounds: dict[str, tuple[float, float]]
    doublings: int
    max_steps: int
    bar: Any
    #: The branches in one parameter, each with its number of doublings, and the curves in two.
    lines: list[tuple[Branch, int]] = dataclasses.field(default_factory=list)
    curves: list[Branch] = dataclasses.field(default_factory=list)
    failures: dict[str, None] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        self.same = Sameness(self.over, self.start)

    def model_at(self, values: dict[str, float]) -> Model:
        return self.model.with_values(tuple(values), np.array(list(values.values())))

    def params_at(self, values: dict[str, float]) -> dict[str, Any]:
        return self.model.params.unpack() | values

    def follow(self, start: Any, name: str, depth: int | None, **options: Any) -> Branch | None:
        """Add the branch from a start: a line with this number of doublings, or else a curve."""
        if len(self.lines) + len(self.curves) >= MAX_BRANCHES:
            raise TooManyBranches
        options |= {"within": self.over, "max_steps": self.max_steps}
        options["at"] = self.marks(name)
        self.bar.set_postfix_str(f"from {self.described(start)}")

        def keep(branch: Branch) -> None:
            self.keep(branch, depth)
            self.bar.update()

        try:
            return followed(start, name, keep, system=self.system, **options)
        except NoSuchCurve:
            return None
        except (SolveError, ValueError, np.linalg.LinAlgError) as error:
            # What the first branch refuses, such as a stimulus, is wrong with the whole call.
            if type(error) is ValueError and not self.lines:
                raise
            what = f"curve of the kind {options['curve']!r}" if "curve" in options else "branch"
            self.failures[f"No {what} was started from {self.described(start)}. {error}"] = None
            return None

    def keep(self, branch: Branch, depth: int | None) -> None:
        self.same.add(branch)
        if depth is None:
            self.curves.append(branch)
        else:
            self.lines.append((branch, depth))

    def samples(self, name: str) -> np.ndarray:
        """The values at which a line is simulated: beside the given one, then across the range."""
        low, high = self.over[name]
        given = self.beside(name, float(self.model.params.unpack()[name]))
        return np.append(given, low + _SAMPLES * (high - low))

    def levels(self) -> list[float]:
        """The values of a second parameter on the lines across the box: beside the given one and
        the limits, then between those."""
        name, (low, high) = list(self.over.items())[1]
        given = float(self.model.params.unpack()[name])
        values = [self.beside(name, x) for x in (given, low, high)]
        return [*values, *(low + _LEVELS * (high - low)).tolist()]

    def marks(self, name: str) -> Any:
        """The values that every branch in this parameter has points at, for comparison."""
        return self.samples(name) if name == next(iter(self.over)) else self.levels()

    def beside(self, name: str, value: float, side: int = 1) -> float:
        low, high = self.over[name]
        margin = _BESIDE * (high - low)
        return float(np.clip(value + side * margin, low + margin, high - margin))

    def holds(self, event: Event) -> bool:
        """Whether it lies in the box."""
        return all(low <= event.params[name] <= high for name, (low, high) in self.over.items())

    def is_junction(self, event: Event, branches: list[Branch]) -> bool:
        """Whether one of these branches starts, ends or has a point of codimension two there."""
        others = (other for branch in branches for other in junctions(branch))
        return any(self.same.events(event, other, in_any_order=False) for other in others)

    def described(self, start: Any) -> str:
        if isinstance(start, Branch):
            return self.described(start[-1])
        place = ", ".join(f"{name} = {float(start.params[name]):.8g}" for name in self.over)
        if isinstance(start, Event):
            two = " point" * (len(parameters_in(start)) > 1 or start.kind in ("hopf", "torus"))
            return f"the {KINDS[start.kind].label}{two} at {place}"
        return f"the {'orbit' if hasattr(start, 't') else 'equilibrium'} at {place}"

    def unfinished(self) -> Iterator[str]:
        for branch in [*(line for line, _ in self.lines), *self.curves]:
            if not branch.success:
                yield f"The {branch.kind} branch stops at {self.described(branch)}. {branch.reason}"
        yield from self.failures


def junctions(branch: Branch) -> list[Event]:
    return [*origins_of(branch), *branch.codim2, *filter(None, [branch.end])]
