"""What a branch starts from, and the loop that sets out from there."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from smst_jax.bifurcations.equilibria import solve_bifurcation
from smst_jax.bifurcations.event import Event, exchanged, parameters_in
from smst_jax.bifurcations.kinds import KINDS
from smst_jax.branches import starts, switching
from smst_jax.branches.family import Neighbour, Point, Ranges, Stops
from smst_jax.branches.loop import ContinuationLoop
from smst_jax.branches.results import Branch
from smst_jax.branches.starts import BranchOptions, Start
from smst_jax.branches.step import Step
from smst_jax.branches.unfolding import from_codim2
from smst_jax.orbits.solving import ORBIT_TOL

#: Steps that may be spent on finding out which way a canard leads.
_TRIAL_STEPS = 200
_SWITCHES = {"hopf": switching.from_hopf, "period_doubling": switching.from_doubling}


class Departure(NamedTuple):
    solution: Any
    #: The bifurcation there, if the branch leaves it or is a curve of its like.
    event: Event | None = None
    #: The parameter that is solved for on such a curve.
    free: Any = None
    #: A curve that leaves a point of codimension two on one side only.
    curve: str | None = None

    @property
    def switch(self) -> str | None:
        """The kind of the event, if the branch is of other solutions than the event's own."""
        is_left = self.event and not self.free and self.event.kind in (*_SWITCHES, "branch_point")
        return self.event.kind if self.event and is_left else None

    @property
    def is_one_sided(self) -> bool:
        return self.curve is not None or self.switch in _SWITCHES

    @property
    def curve_kind(self) -> str | None:
        """That of the bifurcations that are followed by their test function."""
        if self.curve is None:
            return self.event.kind if self.event and self.free else None
        return {"homoclinic": None, "fold_of_cycles": "fold"}.get(self.curve, self.curve)


def departure_from(event: Event, name: str, free: Any, curve: Any) -> Departure:
    """With the defaults of `free` and `curve` filled in."""
    choices, solution = KINDS[event.kind].curves, event.solution
    if curve is not None and not (isinstance(curve, str) and choices):
        raise ValueError("curve is a name, and needs a point of codimension two as the start.")
    other = next((x for x in parameters_in(event) if x != name), None)
    if event.kind in ("homoclinic", "heteroclinic"):
        if hasattr(solution, "period"):
            raise ValueError(
                f"The {event.kind} orbit at this end could not be solved for: that needs saddles "
                "with one unstable or one stable direction. Continue a cycle near it instead."
            )
        if free == name or (free or other) is None:
            raise ValueError(f"A curve needs two parameters. Give free, other than {name!r}.")
        return Departure(
            dataclasses.replace(solution.problem, free=(free or other,)).carried_by(solution)
        )
    if event.kind in ("fold", "snic"):
        return Departure(
            solution, dataclasses.replace(event, kind="fold"), other if free is None else free
        )
    if not choices or (event.kind == "bogdanov_takens" and not (free or curve)):
        return Departure(solution, event, free)

    curve = "fold_of_cycles" if (event.kind, curve) == ("bautin", "fold") else curve or choices[0]
    if curve not in choices:
        label = KINDS[event.kind].label
        raise ValueError(
            f"From a {label} point, curve is one of {', '.join(choices)}, not {curve!r}."
        )
    if (free := free or other) is None:
        raise ValueError(f"A curve needs two parameters. Give free, other than {name!r}.")
    if curve.startswith("second_"):
        event, curve = exchanged(event), curve.removeprefix("second_")
    if event.kind == "saddle_node_loop":
        models, z = (solution.problem.forward_model(),) * 2, solution.equilibrium
        event = solve_bifurcation(
            "fold", parameters_in(event)[1], models, z, 0.0, ORBIT_TOL, True
        ).check()
    if curve == "fold" or (curve == "hopf" and event.kind != "bogdanov_takens"):
        plain = dataclasses.replace(
            event, kind=curve, frequency=event.frequency * (curve == "hopf")
        )
        return Departure(plain.solution, plain, free)
    return Departure(solution, event, free, curve)


def begin(
    departure: Departure,
    earlier: Branch | None,
    wanted: BranchOptions,
    stops: Stops,
    side: int | None,
) -> ContinuationLoop:
    """A `side` of ±1 picks one of the two ways, whatever the parameter does on it."""
    solution, event, free, curve = departure

    def loop(start: Start, sign: float = 1.0) -> ContinuationLoop:
        point = dataclasses.replace(start.point, tangent=sign * start.point.tangent)
        ranges = Ranges.of(point, wanted.distance)
        for old in earlier or ():
            value = np.array([old.params[wanted.name]])
            ranges.add(dataclasses.replace(point, solution=old, x=value))
        before = start.before
        if earlier is not None and earlier.unstable_dimension[-1] >= 0:
            before = Neighbour(point.value, int(earlier.unstable_dimension[-1]))
        return ContinuationLoop(start.family, point, ranges, stops, before)

    if event is not None and curve is not None:
        return loop(from_codim2(event, curve, free, wanted))
    if event is not None and departure.switch == "branch_point":
        return loop(switching.from_branch_point(event, wanted, side))
    if event is not None and departure.switch:
        return loop(_SWITCHES[event.kind](event, wanted))
    if event is not None and free:
        start = starts.from_bifurcation(event, free, wanted)
    else:
        start = starts.from_solution(solution, wanted)
    sign = wanted.direction * (np.sign(start.point.tangent[-1]) or 1.0)
    if side is not None:
        return loop(start, side * sign)
    trial = loop(start, sign)
    point = dataclasses.replace(start.point, tangent=sign * start.point.tangent)
    step = Step(start.family, point, trial.ranges)
    if earlier is not None and len(earlier) > 1:
        keeps_sign = _leads_away(step, dataclasses.replace(point, solution=earlier[-2]))
    elif step.origin.direction:
        return trial
    else:
        keeps_sign = trial.first_move(_TRIAL_STEPS) * wanted.direction >= 0
    return loop(start, sign if keeps_sign else -sign)


def _leads_away(step: Step, before: Point) -> bool:
    """Whether a step leads away from the point that came before its start."""
    ends = (step.take(length)[0] for length in (1e-2, 1e-3, 1e-4))
    end = next(filter(None, ends), None)

    def place(point: Point) -> np.ndarray:
        extremes = point.extremes / step.ranges.variables
        value = point.solution.params[step.family.name] / step.ranges.unit
        return np.append(extremes, [value, np.log(getattr(point.solution, "period", 1.0))])

    here = place(step.origin.point)
    if end is None:
        return bool((here - place(before))[-2] * step.origin.rate >= 0)
    return bool((place(end.point) - here) @ (here - place(before)) > 0)
