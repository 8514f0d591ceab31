"""Homoclinic orbits."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smst_jax.collocation.options import Options
from smst_jax.collocation.trajectory import curve_of
from smst_jax.core.inputs import ArrayLike, as_count, as_floats, check_flags
from smst_jax.core.pytree import stop_gradient
from smst_jax.core.result import checked
from smst_jax.orbits.connections import (
    HeteroclinicProblem,
    HomoclinicOrbit,
    HomoclinicProblem,
    from_guess,
    reversed_model,
)
from smst_jax.orbits.equilibria import Equilibrium
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.homoclinics import HomoclinicSearch, count_humps
from smst_jax.orbits.search.saddles import SaddleBranch, SaddlePoint
from smst_jax.orbits.solving import (
    ORBIT_TOL,
    SearchError,
    failed_orbit,
    require_concrete,
    should_give_up,
)
from smst_jax.system import Model, System, as_state

#: Each part of the bracket is searched from its ends, then from a grid of this many intervals.
GRIDS = (1, 12)
#: Candidates from one part on which Newton's method may fail.
MAX_TRIALS = 6


def homoclinic_orbit(
    system: System,
    params: Mapping[str, Any],
    *,
    equilibrium: ArrayLike = None,
    free: str | None = None,
    bracket: tuple[float, float] | None = None,
    humps: int | None = None,
    guess: HomoclinicOrbit | None = None,
    tol: float = ORBIT_TOL,
    order: int | None = None,
    intervals: int | None = None,
    throw: bool = True,
) -> HomoclinicOrbit:
    """The orbit that leaves an equilibrium and returns to it, for a value of one parameter.

    The equilibrium may be a saddle or a saddle-focus, with one unstable or one stable direction.
    Both halves of that manifold are tried. The orbit is differentiable in `params`.

    Args:
        system: The system.
        params: Its parameters.
        equilibrium: A state near the equilibrium.
        free: The name of the parameter to solve for.
        bracket: The `(low, high)` values between which to search. If the saddle ends or changes
            its type between them, the search covers the values at which it is one.
        humps: Chooses among several orbits in the bracket; by default it is one with the fewest. A
            hump is a peak of the first variable that reaches a tenth of its largest excursion
            from the equilibrium, on the same side.
        guess: An earlier orbit, in place of the search; needed under `jit` and `vmap`. It brings
            its own `free`, which may be given anew.
        tol: The bound on the result's `error`, which includes that of cutting the orbit off.
        order: The even order of the Lobatto IIIA scheme.
        intervals: The number of mesh intervals. By default the guess's, or the solver chooses.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    model = Model.of(system, params)
    options = Options.of(tol, order, intervals, size=len(model.names))
    if guess is not None:
        if not isinstance(guess, HomoclinicOrbit):
            raise TypeError("guess must be an earlier result of homoclinic_orbit.")
        return from_guess(model, guess, free, options, throw)
    if equilibrium is None or free is None or bracket is None:
        raise TypeError(
            "homoclinic_orbit needs equilibrium, free and bracket, or an earlier orbit as guess."
        )
    branch, (state,) = searched(
        "homoclinic_orbit", model, free, bracket, options, equilibrium=equilibrium
    )
    humps = None if humps is None else as_count(humps, "humps", 1, 1000)

    try:
        return checked(_search(model, branch, state, humps, options), throw)
    except SearchError as error:
        problem = HomoclinicProblem(model, state, state, branch.free, False)
        middle = [branch.bracket.mean()]
        return failed_orbit(error, problem, options, middle, state[None], throw=throw)


def searched(
    solver: str, model: Model, free: Any, bracket: Any, options: Options, **states: Any
) -> tuple[SaddleBranch, list[Any]]:
    """The checked arguments of a search for a connecting orbit."""
    names, ends = model.params.check_free_number(free), as_floats(bracket, "bracket")
    given = [
        as_state(x.z if isinstance(x, Equilibrium) else x, model.names, what)
        for what, x in states.items()
    ]
    require_concrete(solver, model, given, ends, options)
    limits, is_eps = np.asarray(stop_gradient(ends)), model.has_eps and free == "eps"
    if limits.shape != (2,) or not limits[0] < limits[1] or (is_eps and limits[0] <= 0):
        raise ValueError(
            f"bracket must be (low, high) with low < high, and eps positive, not {bracket}."
        )
    return SaddleBranch.of(model, names, limits), [np.asarray(stop_gradient(x)) for x in given]


def solve_loop(
    model: Model,
    free: tuple[str, ...],
    loop: Arc,
    saddles: Sequence[SaddlePoint],
    scale: np.ndarray,
    options: Options,
    intervals: int | None = None,
) -> Any:
    """The connecting orbit near an arc, which runs from the first of one or two saddles to the last
    in their own time. It may have failed. If it does on so many `intervals`, no others are tried,
    since each number is compiled anew."""
    head, is_reversed = loop.values[0, 0] - saddles[0].z, saddles[0].is_reversed
    gauge, own_model = head / scale**2, reversed_model(model) if is_reversed else model
    kind = HomoclinicProblem if len(saddles) == 1 else HeteroclinicProblem
    problem = kind(own_model, head, gauge / (np.abs(gauge).max() or 1.0), free, is_reversed)
    values, states = [saddles[0].value], np.array([saddle.z for saddle in saddles])
    first = dataclasses.replace(options, intervals=options.intervals or intervals)
    orbit = problem.solve(loop.as_guess(first), first, values, states, throw=False)
    if orbit.success or not np.isfinite(float(stop_gradient(orbit.error))):
        return orbit
    # The eigenvectors are refined from the guess's, whose parameter may have been too far off.
    return from_guess(model, stop_gradient(orbit), None, options, False)


def _search(
    model: Model, branch: SaddleBranch, state: np.ndarray, humps: int | None, options: Options
) -> HomoclinicOrbit:
    """The orbit with `humps`, or with the fewest; else the failed solve that came nearest."""
    first, free, bracket = branch.nearest(state), branch.free, branch.bracket
    ranges = branch.ranges(first)
    parts = [part for saddles in ranges for part in branch.parts(saddles)]
    parts.sort(key=lambda part: max(part.low - first.value, first.value - part.high))
    searches = [HomoclinicSearch(part, float(options.tol)) for part in parts]
    failures: dict[HomoclinicSearch, list[HomoclinicOrbit]] = {search: [] for search in searches}

    best: HomoclinicOrbit | None = None
    counts: set[int] = set()
    for intervals, search in itertools.product(GRIDS, searches):
        if should_give_up(failures[search], MAX_TRIALS):
            continue
        for loop, saddles in search.candidates(intervals):
            count, scale = count_humps(loop.states, saddles[0].z), search.part.middle.scale
            is_wanted = count == humps if humps else best is None or count < min(counts)
            if not is_wanted:
                counts.add(count)
            elif not (orbit := solve_loop(model, free, loop, saddles, scale, options)).success:
                failures[search].append(orbit)
            elif bracket[0] <= stop_gradient(orbit.params[free[0]]) <= bracket[1]:
                z, end = map(np.asarray, stop_gradient((curve_of(orbit).values, orbit.equilibrium)))
                count = count_humps(z.reshape(-1, len(end)), end)
                if count == (humps or 1):
                    return orbit
                if humps is None and count < min(counts, default=count + 1):
                    best = orbit
                counts.add(count)
            # Loops come shortest first: only a finer grid can show one with fewer humps.
            if best is not None or should_give_up(failures[search], MAX_TRIALS):
                search.clear()
                break
    if best is not None:
        return best
    if last_tries := [orbits[-1] for orbits in failures.values() if orbits]:
        return min(last_tries, key=lambda orbit: float(stop_gradient(orbit.error)))
    why = "the unstable manifold does not come back"
    if counts:
        why = f"those that were seen have {sorted(counts)} humps"
    elif any(search.is_exhausted for search in searches):
        why = "the search ran out of steps"
    raise SearchError(_not_found(branch, ranges, humps, why), Arc.constant(first.z))


def _not_found(branch: SaddleBranch, ranges: list[Any], humps: int | None, why: str) -> str:
    name, bracket = branch.free[0], branch.bracket
    what = "homoclinic orbit" + (f" with {humps} humps" if humps else "")
    ends = [(saddles[0].value, saddles[-1].value) for saddles in ranges]
    if ends != [tuple(bracket)]:
        searched = " and ".join(f"from {low:.8g} to {high:.8g}" for low, high in ends)
        why = (
            "the saddle ends at a fold or changes its type inside the bracket, which was cut "
            f"there. It was searched {searched}, where {why}"
        )
    return (
        f"No {what} was found for {name} between {bracket[0]:.10g} and {bracket[1]:.10g}: {why}. "
        "Try another bracket; a narrower one is searched more closely."
    )
