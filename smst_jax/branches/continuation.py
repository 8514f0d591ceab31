"""`continuation`: its arguments, the way it starts, and the way it ends."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from smst_jax.bifurcations.event import Event, exchanged
from smst_jax.bifurcations.kinds import DEFINED, KINDS
from smst_jax.branches.arguments import check_parameter, default_options, is_eps
from smst_jax.branches.departure import Departure, begin, departure_from
from smst_jax.branches.family import Ending, Stops
from smst_jax.branches.loop import ContinuationLoop, target_reached
from smst_jax.branches.results import (
    Branch,
    as_curve_of,
    both_ways,
    joined,
    last_event,
    started_from,
)
from smst_jax.branches.starts import BranchOptions
from smst_jax.collocation.problem import Problem
from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import (
    ArrayLike,
    as_count,
    as_floats,
    as_ranges,
    as_scalar,
    check_flags,
    require_float64,
)
from smst_jax.core.progress import progress_bar
from smst_jax.core.pytree import has_tracer, is_staged
from smst_jax.core.tracing import Absent
from smst_jax.orbits.cycles import PeriodicOrbit, PeriodicProblem
from smst_jax.orbits.solving import ORBIT_TOL

MAX_STEPS, MAX_AT_VALUES = 100_000, 10_000
#: A start this fraction of a range outside it lies on its limit.
_ON_LIMIT = 1e-8


def continuation(
    start: Any,
    name: str,
    *,
    until: ArrayLike = None,
    within: Mapping[str, Any] | None = None,
    direction: int | None = None,
    at: ArrayLike = (),
    free: str | tuple[()] | None = None,
    curve: str | None = None,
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
    or greatest value moves by more than a tenth of its range on the branch. The events do not
    depend on `until`. A failure or Ctrl-C keeps the points so far, and warns.

    Args:
        start: A result of `equilibrium`, of an orbit solver, of `slow_manifold`, `slow_flow`,
            `folded_singularity`, `smst_trajectory` or `solve_bvp`, or one of `maximal_canards`; a
            parameter that it was solved for stays free. Or an event: a Hopf point starts its
            cycles, a period doubling the doubled cycles, a branch point the other branch, and a
            branch's `end` or a point of codimension two a curve. Or a branch, which is resumed and
            returned whole.
        name: The parameter to vary.
        until: The value at which to stop, when the branch first reaches it.
        within: `(low, high)` for any parameters, by name. The branch stops where one leaves its
            range. With a range for `name`, `until` may be left out.
        direction: +1 or -1, for the way in which `name` starts; 0 for both ways, as one branch. By
            default it is toward `until`, or both ways without one.
        at: Values of `name`. Each time that the branch passes one is an event of kind `"value"`.
        free: With a fold, Hopf, period-doubling or torus event: the parameter to solve for, which
            gives the curve of such points. A fold does so unasked if `name` is not its own
            parameter. With a canard, `()` follows it as an ordinary cycle.
        curve: The one that leaves a point of codimension two: `"fold"`, `"hopf"`, `"homoclinic"`,
            `"fold_of_cycles"` or `"torus"`; at a double Hopf point also `"second_hopf"` and
            `"second_torus"`, for its other frequency.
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
    solution = _checked(solution, system, free, (until, within))
    if direction not in (None, -1, 0, 1):
        raise ValueError(f"direction must be +1, -1, 0 or None, not {direction!r}.")
    max_steps = as_count(max_steps, "max_steps", 1, MAX_STEPS)
    if event is None and curve is not None:
        raise ValueError("curve needs a point of codimension two as the start.")
    if event is None:
        departure = Departure(solution, None, free)
    elif earlier is not None:
        departure = Departure(solution, dataclasses.replace(event, solution=solution), event.name)
    else:
        departure = departure_from(dataclasses.replace(event, solution=solution), name, free, curve)
    check_parameter(departure.solution, name, "name")
    _check_free(departure, name)
    stops = _stops(departure.solution, name, until, within, at)

    value, limits = float(solution.params[name]), stops.within.get(name)
    target = stops.until if limits is None or stops.until is not None else limits[1]
    assert target is not None
    # With `direction`, `until` may be near the start, although the branch goes far before it turns.
    distance = max(abs(target - value), 0.1 * abs(value) * (direction is not None)) or 1.0
    is_orbit = departure.switch == "hopf" or departure.curve not in (None, "hopf")
    options = default_options(
        departure.solution, ORBIT_TOL if tol is None and is_orbit else tol, order, intervals
    )
    wanted = BranchOptions(
        *(name, options, distance if limits is None else limits[1] - limits[0]),
        *(direction or (1 if target > value else -1), bool(stability)),
        {key: high - low for key, (low, high) in stops.within.items()},
    )
    is_two_sided = direction == 0 or (direction is None and stops.until is None)
    halves: list[Branch] = []
    for side in (1, -1) if is_two_sided and not (departure.is_one_sided or earlier) else (None,):
        loop = begin(departure, earlier, wanted, stops, side)
        is_there = stops.until == value and direction is None and event is None
        halves.append(
            loop.branch(
                target_reached(name, value) if is_there else _run(loop, max_steps, progress)
            )
        )
        if halves[-1].ending in ("closed_loop", "interrupted") and len(halves) == 1:
            break
    branch = both_ways(halves, shares_point=not departure.switch) if halves[1:] else halves[0]
    if departure.event and (kind := departure.curve_kind):
        branch = as_curve_of(
            branch, dataclasses.replace(departure.event, kind=kind), departure.free
        )
    if not branch.success:
        warnings.warn(branch.reason, RuntimeWarning, stacklevel=2)
    if earlier is not None:
        return joined(earlier, branch)
    if event is None or not (departure.switch or KINDS[event.kind].curves):
        return branch
    return started_from(branch, exchanged(event) if "second" in (curve or "") else event)


def _event_of(start: Any, earlier: Branch | None) -> Event | None:
    if earlier is None:
        return start if isinstance(start, Event) else None
    if earlier.success and earlier.ending != "target":
        raise ValueError(f"This branch has come to its own end. {earlier.reason}")
    return last_event(earlier)


def _checked(solution: Any, system: Any, free: Any, stops: Any) -> Any:
    require_float64()
    if not isinstance(getattr(solution, "problem", None), Problem):
        raise TypeError(
            f"A {type(solution).__name__} like this cannot be continued. Start from an event, a "
            "branch, or a result of equilibrium, periodic_orbit, canard_orbit, homoclinic_orbit, "
            "heteroclinic_orbit, slow_manifold, slow_flow, folded_singularity, smst_trajectory "
            "or solve_bvp; or from one maximal canard, such as canards[1]."
        )
    if is_staged() or has_tracer((solution, stops)):
        raise TypeError(
            "continuation is a Python loop, and cannot run under jit, vmap or grad. Run it "
            "outside, and differentiate bifurcation_point, or a solver with a point as its guess."
        )
    if np.ndim(solution.success):
        raise ValueError("start is a batch of results. Pass one of them.")
    if not solution.success:
        raise ValueError(f"start is a failed result: {solution.reason}")
    if system is not None:
        solution = solution.problem.with_system(system, solution.params).carried_by(solution)
    parts = jax.tree.leaves(solution, is_leaf=lambda node: isinstance(node, Absent))
    if any(isinstance(part, Absent) for part in parts):
        raise ValueError("start was loaded from a file, which holds no code. Add system=.")
    if free == () and isinstance(solution, PeriodicOrbit) and solution.problem.free:
        return PeriodicProblem(solution.problem.model).carried_by(solution)
    return solution


def _stops(solution: Any, name: str, until: Any, within: Any, at: ArrayLike) -> Stops:
    limits = {} if within is None else as_ranges(within, "within")
    if until is None and name not in limits:
        raise TypeError(f"Say where to stop: give until, or within={{{name!r}: (low, high)}}.")
    until = None if until is None else float(as_scalar(until, "until"))
    if is_eps(solution, name) and until is not None and until <= 0:
        raise ValueError(f"eps must stay positive, but until is {until:g}.")
    for key, (low, high) in limits.items():
        if np.shape(solution.params.get(key, ())) != ():
            raise ValueError(f"within names {key!r}, but params has only {list(solution.params)}.")
        if is_eps(solution, key) and low <= 0:
            raise ValueError(f"eps must stay positive, but within starts at {low:g}.")
        value, slack = float(solution.params[key]), _ON_LIMIT * (high - low)
        if not low - slack <= value <= high + slack:
            raise ValueError(f"The start has {key} = {value:g}, outside within. Widen that.")
    at_values = np.unique(as_floats(at, "at"))
    if len(at_values) > MAX_AT_VALUES:
        raise ValueError(
            f"at has {len(at_values)} values, past the limit of {MAX_AT_VALUES}. Give fewer."
        )
    return Stops(until, limits, at_values)


def _check_free(departure: Departure, name: str) -> None:
    solution, event, free, curve = departure
    if not free:
        return
    if event is None or not (event.kind in DEFINED or curve):
        raise ValueError(f"free needs an event of the kind {', '.join(DEFINED)} as the start.")
    if free == name:
        raise ValueError(f"A curve needs two parameters, but name and free are both {name!r}.")
    check_parameter(solution, free, "free")


def _run(loop: ContinuationLoop, max_steps: int, progress: bool | None) -> Ending:
    try:
        with progress_bar(progress, "continuation", unit=" steps") as bar:
            return loop.run(max_steps, bar)
    except KeyboardInterrupt:
        reason = f"Interrupted at {loop.place()}. Pass this branch to continuation() to go on."
        return Ending("interrupted", reason)
    except Exception as error:
        # Whatever goes wrong, in a solver or in the user's field, the points so far are sound.
        cause = error if isinstance(error, SolveError) else f"{type(error).__name__}: {error}"
        return Ending("failure", f"Failure: no step could be taken from {loop.place()}. {cause}")
