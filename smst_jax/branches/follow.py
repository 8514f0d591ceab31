"""`continuation`: its arguments, the way it starts, and the way it ends."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from smst_jax.branches import starts
from smst_jax.branches.bifurcations import KINDS
from smst_jax.branches.family import Ending, Point
from smst_jax.branches.legs import Leg
from smst_jax.branches.march import March
from smst_jax.branches.origins import can_be_followed, check_parameter, default_options, with_system
from smst_jax.branches.results import Branch, Event
from smst_jax.branches.starts import Start, Wish
from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import (
    ArrayLike,
    as_count,
    as_floats,
    as_scalar,
    check_flags,
    require_float64,
)
from smst_jax.core.progress import progress_bar
from smst_jax.core.pytree import has_tracer, is_staged
from smst_jax.core.tracing import Absent
from smst_jax.orbits.cycles import PeriodicOrbit, Setting
from smst_jax.orbits.solving import ORBIT_TOL

MAX_STEPS, MAX_MARKS = 100_000, 10_000
#: Steps that may be spent on finding out which way a canard leads.
_SCOUTING = 200


def continuation(
    start: Any,
    name: str,
    *,
    until: ArrayLike,
    direction: int | None = None,
    at: ArrayLike = (),
    free: str | tuple[()] | None = None,
    system: Any = None,
    stability: bool = True,
    max_steps: int = 2000,
    tol: float | None = None,
    order: int | None = None,
    intervals: int | None = None,
    progress: bool | None = None,
) -> Branch:
    """Follow a solution as the parameter `name` changes, round folds and through canards.

    Steps and meshes adapt. Every point is within `tol`, and between neighbours no variable's least
    or greatest value moves by more than a tenth of its range on the branch. A failure or Ctrl-C
    keeps the points so far, and warns.

    Args:
        start: A result of `equilibrium`, of an orbit solver, of `slow_manifold`, `slow_flow`,
            `smst_trajectory` or `solve_bvp`; a parameter that it was solved for stays free. Or an
            event: a Hopf point starts its cycles, a period doubling the doubled cycles, a branch
            point the other branch. Or a branch, which is resumed and returned whole.
        name: The parameter to vary.
        until: The value at which to stop, when the branch first reaches it.
        direction: +1 or -1, for the way in which `name` starts; by default toward `until`.
        at: Values of `name`. Each time that the branch passes one is an event of kind `"value"`.
        free: With a fold, Hopf, period-doubling or torus event: the parameter to solve for, which
            gives the curve of such points. A fold does so unasked if `name` is not its own
            parameter. With a canard, `()` follows it as an ordinary cycle.
        system: The system of a result that was loaded; `(field, boundary)` for `solve_bvp`.
        stability: If false, cycles get no multipliers, and so no events but plain folds.
        max_steps: The most steps to take.
        tol: The bound on each point's `error`; by default that of its solver.
        order: The even order of the Lobatto IIIA scheme; by default the start's.
        intervals: A fixed number of mesh intervals. By default the mesh grows as it must.
        progress: Whether to show a progress bar; by default after a few seconds.
    """
    check_flags(stability=stability, progress=progress)
    earlier = start if isinstance(start, Branch) and start.name == name else None
    event = _event_of(start, earlier)
    solution = start[-1] if isinstance(start, Branch) else getattr(event, "solution", start)
    solution = _checked(solution, system, free, until)
    check_parameter(solution, name, "name")
    until, marks = float(as_scalar(until, "until")), _marks(at)
    if name == "eps" and until <= 0 and solution.params["eps"] > 0:
        raise ValueError(f"eps must stay positive, but until is {until:g}.")
    if direction not in (None, -1, 1):
        raise ValueError(f"direction must be +1, -1 or None, not {direction!r}.")
    max_steps = as_count(max_steps, "max_steps", 1, MAX_STEPS)
    if earlier is not None:
        free = earlier._curve_of[1] if earlier._curve_of else None
    elif event is not None and event.kind == "fold" and free is None and name != event.name:
        free = event.name
    _check_free(free, event, solution, name)

    value = float(solution.params[name])
    # A branch that starts away from its target needs room to turn in.
    span = max(abs(until - value), 0.1 * abs(value) * (direction is not None)) or 1.0
    if tol is None and event is not None and event.kind == "hopf" and not free:
        tol = ORBIT_TOL
    options = default_options(solution, tol, order, intervals)
    wish = Wish(name, options, span, direction or (1 if until > value else -1), bool(stability))
    event = event and dataclasses.replace(event, solution=solution)
    march = _begin(solution, event, free, earlier, wish, until, marks)
    if until == value and direction is None and event is None:
        ending = Ending("target", f"Target reached: {name} = {until:.12g}.")
    else:
        ending = _run(march, max_steps, progress)
    branch = march.branch(ending)
    if free and event:
        branch = dataclasses.replace(branch, _curve_of=(event.kind, free, event._chunks))
    if not branch.success:
        warnings.warn(branch.reason, RuntimeWarning, stacklevel=2)
    return branch if earlier is None else _joined(earlier, branch)


def _event_of(start: Any, earlier: Branch | None) -> Event | None:
    if earlier is None:
        return start if isinstance(start, Event) else None
    if earlier.success and earlier.ending != "target":
        raise ValueError(f"This branch has come to its own end. {earlier.reason}")
    if not earlier._curve_of:
        return None
    (kind, free, chunks), last = earlier._curve_of, earlier[-1]
    rates = np.asarray(last.eigenvalues) if kind == "hopf" else np.zeros(1)
    frequency = abs(rates[np.argmin(np.abs(rates.real))].imag)
    return Event(last.params[free], last.error, last, kind, free, frequency, _chunks=chunks)


def _checked(solution: Any, system: Any, free: Any, until: Any) -> Any:
    require_float64()
    if not can_be_followed(solution):
        raise TypeError(
            f"A {type(solution).__name__} like this cannot be continued. Start from an event, a "
            "branch, or a result of equilibrium, periodic_orbit, canard_orbit, homoclinic_orbit, "
            "slow_manifold, slow_flow, smst_trajectory or solve_bvp."
        )
    if is_staged() or has_tracer((solution, until)):
        raise TypeError(
            "continuation is a Python loop, and cannot run under jit, vmap or grad. Run it "
            "outside, and differentiate bifurcation_point, or a solver with a point as its guess."
        )
    if np.ndim(solution.success):
        raise ValueError("start is a batch of results. Pass one of them.")
    if not solution.success:
        raise ValueError(f"start is a failed result: {solution.reason}")
    if system is not None:
        solution = with_system(solution, system, solution.params)
    parts = jax.tree.leaves(solution, is_leaf=lambda node: isinstance(node, Absent))
    if any(isinstance(part, Absent) for part in parts):
        raise ValueError("start was loaded from a file, which holds no code. Add system=.")
    if free == () and isinstance(solution, PeriodicOrbit):
        return dataclasses.replace(solution, _setting=Setting(solution._setting.model))
    return solution


def _marks(at: ArrayLike) -> np.ndarray:
    marks = np.unique(as_floats(at, "at"))
    if len(marks) > MAX_MARKS:
        raise ValueError(f"at has {len(marks)} values, past the limit of {MAX_MARKS}. Give fewer.")
    return marks


def _check_free(free: Any, event: Event | None, solution: Any, name: str) -> None:
    if not free:
        return
    if event is None or event.kind not in KINDS:
        raise ValueError(f"free needs an event of the kind {', '.join(KINDS)} as the start.")
    if free == name:
        raise ValueError(f"A curve needs two parameters, but name and free are both {name!r}.")
    check_parameter(solution, free, "free")


def _begin(
    solution: Any,
    event: Event | None,
    free: Any,
    earlier: Branch | None,
    wish: Wish,
    until: float,
    marks: np.ndarray,
) -> March:
    def march(start: Start, sign: float = 1.0) -> March:
        point = dataclasses.replace(start.point, tangent=sign * start.point.tangent)
        survey = starts.survey_from(point, wish.span)
        for old in earlier or ():
            survey.add(
                dataclasses.replace(point, solution=old, x=np.array([old.params[wish.name]]))
            )
        return March(start.family, point, survey, until, marks)

    births = {
        "hopf": starts.from_hopf,
        "period_doubling": starts.from_doubling,
        "branch_point": starts.from_branch_point,
    }
    if event is not None and not free and event.kind in births:
        return march(births[event.kind](event, wish))
    if event is not None and free:
        start = starts.from_bifurcation(event, free, wish)
    else:
        start = starts.from_solution(solution, wish)
    scout = march(start, wish.direction * (np.sign(start.point.tangent[-1]) or 1.0))
    leg = Leg(start.family, scout.first, scout.survey)
    if earlier is not None and len(earlier) > 1:
        is_right = _goes_on(leg, dataclasses.replace(scout.first, solution=earlier[-2]))
    elif leg.origin.heading:
        return scout
    else:
        is_right = scout.scout(_SCOUTING) * wish.direction >= 0
    sign = np.sign(scout.first.tangent @ start.point.tangent)
    return march(start, sign if is_right else -sign)


def _goes_on(leg: Leg, before: Point) -> bool:
    """Whether a leg leads away from the point that came before its start."""
    ends = (leg.stride(length)[0] for length in (1e-2, 1e-3, 1e-4))
    end = next(filter(None, ends), None)

    def place(point: Point) -> np.ndarray:
        extremes = point.extremes / leg.survey.ranges
        value = point.solution.params[leg.family.name] / leg.survey.span
        return np.append(extremes, [value, np.log(getattr(point.solution, "period", 1.0))])

    here = place(leg.origin.point)
    if end is None:
        return bool((here - place(before))[-2] * leg.origin.tangent[-1] >= 0)
    return bool((place(end.point) - here) @ (here - place(before)) > 0)


def _run(march: March, max_steps: int, progress: bool | None) -> Ending:
    try:
        with progress_bar(progress, "continuation", unit=" steps") as bar:
            return march.run(max_steps, bar)
    except KeyboardInterrupt:
        reason = f"Interrupted at {march.place()}. Pass this branch to continuation() to go on."
        return Ending("interrupted", reason)
    except SolveError as error:
        return Ending("failure", f"Failure: no step could be taken from {march.place()}. {error}")


def _joined(first: Branch, second: Branch) -> Branch:
    later = (dataclasses.replace(e, index=e.index + len(first) - 1) for e in second.events)
    return dataclasses.replace(
        second,
        _points=first._points + second._points[1:],
        events=(*first.events, *later),
        unstable_dimension=np.append(first.unstable_dimension, second.unstable_dimension[1:]),
    )
