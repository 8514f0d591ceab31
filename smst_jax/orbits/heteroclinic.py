"""Heteroclinic orbits."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from smst_jax.collocation.options import Options
from smst_jax.core.failure import Named
from smst_jax.core.inputs import ArrayLike, check_flags
from smst_jax.core.pytree import stop_gradient
from smst_jax.core.result import checked
from smst_jax.orbits.connections import HeteroclinicOrbit, HeteroclinicProblem, from_guess
from smst_jax.orbits.homoclinic import GRIDS, MAX_TRIALS, searched, solve_loop
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.homoclinics import HomoclinicSearch
from smst_jax.orbits.search.saddles import SaddleBranch, Subinterval
from smst_jax.orbits.solving import ORBIT_TOL, SearchError, failed_orbit, should_give_up
from smst_jax.system import Model, System

#: Equilibria that are closer than this fraction of their scale are the same.
_SAME = 1e-2


def heteroclinic_orbit(
    system: System,
    params: Mapping[str, Any],
    *,
    source: ArrayLike = None,
    target: ArrayLike = None,
    free: str | None = None,
    bracket: tuple[float, float] | None = None,
    guess: HeteroclinicOrbit | None = None,
    tol: float = ORBIT_TOL,
    order: int | None = None,
    intervals: int | None = None,
    throw: bool = True,
) -> HeteroclinicOrbit:
    """The orbit from one saddle to another, such as a front, for a value of one parameter.

    Both have one unstable direction, or both one stable direction. Of several orbits it is the
    shortest. It is differentiable in `params`. The other arguments are as in `homoclinic_orbit`.

    Args:
        system: The system.
        params: Its parameters.
        source: A state near the equilibrium that the orbit leaves.
        target: A state near the one that it approaches.
        free: The name of the parameter to solve for.
        bracket: The `(low, high)` values between which to search.
    """
    check_flags(throw=throw)
    model = Model.of(system, params)
    options = Options.of(tol, order, intervals, size=len(model.names))
    if guess is not None:
        if not isinstance(guess, HeteroclinicOrbit):
            raise TypeError("guess must be an earlier result of heteroclinic_orbit.")
        return from_guess(model, guess, free, options, throw)
    if source is None or target is None or free is None or bracket is None:
        raise TypeError(
            "heteroclinic_orbit needs source, target, free and bracket, or an orbit as guess."
        )
    ends = {"source": source, "target": target}
    branch, states = searched("heteroclinic_orbit", model, free, bracket, options, **ends)
    try:
        return checked(_search(model, branch, states, options), throw)
    except SearchError as error:
        problem = HeteroclinicProblem(model, states[0], states[0], branch.free, False)
        middle = [branch.bracket.mean()]
        return failed_orbit(error, problem, options, middle, np.array(states), throw=throw)


def _search(model: Model, branch: SaddleBranch, states: list[Any], options: Options) -> Any:
    first, last = map(branch.nearest, states)
    there, (low, high) = branch.at(first.value, last.z), branch.bracket
    if there is not None and (np.abs(there.z - first.z) < _SAME * first.scale).all():
        raise SearchError(
            f"source and target both lead to the equilibrium at {Named(first.z, model.names)}. "
            "Give closer states, or use homoclinic_orbit.",
            Arc.constant(first.z),
        )
    if first.is_reversed != last.is_reversed:
        raise SearchError(
            "The two equilibria have different numbers of unstable directions, so one parameter "
            "does not single out a connection. If they come in a family, use unstable_manifold.",
            Arc.constant(first.z),
        )
    first, last = (last, first) if first.is_reversed else (first, last)
    searches = []
    for sources, targets in itertools.product(branch.ranges(first), branch.ranges(last)):
        for part, target in itertools.product(
            branch.parts(sources), [Subinterval(branch, targets)]
        ):
            part.low, part.high = max(part.low, target.low), min(part.high, target.high)
            if part.low < part.high:
                searches.append(HomoclinicSearch(part, float(options.tol), target))
    failures: list[Any] = []
    for intervals, search in itertools.product(GRIDS, searches):
        for arc, saddles in search.candidates(intervals):
            orbit = solve_loop(model, branch.free, arc, saddles, search.part.middle.scale, options)
            if orbit.success and low <= stop_gradient(orbit.params[branch.free[0]]) <= high:
                return orbit
            failures += [orbit] * (not orbit.success)
            if should_give_up(failures, MAX_TRIALS):
                return failures[-1]
    if failures:
        return failures[-1]
    raise SearchError(
        f"No heteroclinic orbit was found for {branch.free[0]} between {low:.10g} and {high:.10g}. "
        "Check which is the source. Try another bracket; a narrower one is searched more closely.",
        Arc.constant(first.z),
    )
