"""Periodic orbits."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from smst_jax.collocation.guesses import InitialGuess
from smst_jax.collocation.options import Options
from smst_jax.collocation.trajectory import Trajectory, recast
from smst_jax.core.inputs import ArrayLike, check_flags
from smst_jax.core.pytree import is_staged, stop_gradient
from smst_jax.orbits.cycles import PeriodicOrbit, PeriodicProblem
from smst_jax.orbits.entrainment import forced_orbit
from smst_jax.orbits.forced import ForcedOrbit
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.poincare import PoincareMap, with_zeros
from smst_jax.orbits.search.recurrence import cycle_candidates, one_period, shortened
from smst_jax.orbits.solving import ORBIT_TOL, SearchError, failed_orbit, require_concrete
from smst_jax.system import Model, System, as_state
from smst_jax.system.conservation import holding_totals
from smst_jax.system.systems import check_system

#: Solves that a search may waste on close returns that lead to no stable orbit.
_MAX_TRIALS = 6


def periodic_orbit(
    system: System,
    params: Mapping[str, Any],
    guess: ArrayLike,
    *,
    period: ArrayLike | Callable[[Any], ArrayLike] = None,
    tol: float = ORBIT_TOL,
    order: int | None = None,
    intervals: int | None = None,
    throw: bool = True,
) -> PeriodicOrbit:
    """A periodic orbit, with its least period, differentiable in `params`.

    Any linear conserved totals are held at the guess's values: see `conservation_laws`.

    Args:
        system: The system.
        params: Its parameters.
        guess: A state in the orbit's basin; or, for unstable orbits too, a trajectory that goes
            round it about once or more, or an earlier orbit. Only the last works under `jit`.
        period: For a field that depends on `t`: a period of the forcing, as a number or a function
            of `params`. The orbit then has this period, and a state is that at t = 0.
        tol: The bound on the result's `error`.
        order: The even order of the Lobatto IIIA scheme.
        intervals: The number of mesh intervals. By default the guess's, or the solver chooses.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    check_system(system)
    options = Options.of(tol, order, intervals, size=len(system.names) + (period is not None))
    if period is not None:
        return forced_orbit(system, params, guess, period, options, throw)
    if isinstance(guess, ForcedOrbit):
        guess = recast(Trajectory, guess, problem=None)
    if isinstance(guess, Trajectory):
        initial = InitialGuess.of_result(guess, system.names)
        state = initial.values[0, 0]
    else:
        state = as_state(guess, system.names, "guess")
    known = guess.problem.model if isinstance(guess, PeriodicOrbit) else None
    model = holding_totals(functools.partial(Model.of, system), params, state, known)
    problem = PeriodicProblem(model)
    if isinstance(guess, Trajectory):
        if isinstance(guess, PeriodicOrbit):
            earlier = PeriodicProblem(guess.problem.model)
            return problem.solve(initial, options, throw=throw, earlier=earlier)
        if is_staged(model, initial):
            return problem.solve(initial, options, throw=throw)
        arc = Arc.of_guess(initial)
        if (turn := one_period(stop_gradient(model), arc)) is not None:
            return _with_least_period(problem, turn.as_guess(options), options, throw)
        start = arc.values[-1, -1]
    else:
        require_concrete("periodic_orbit", model, state)
        start = np.asarray(stop_gradient(state))

    try:
        initial = _attractor(stop_gradient(model), start, options)
    except SearchError as error:
        return failed_orbit(error, problem, options, throw=throw)
    return _with_least_period(problem, initial, options, throw)


def _with_least_period(
    problem: PeriodicProblem, initial: InitialGuess, options: Options, throw: bool
) -> PeriodicOrbit:
    """Solve, and again if the orbit turns out to be a shorter one gone round several times."""
    orbit = problem.solve(initial, options, throw=throw)
    if orbit.success:
        arc = Arc.of_guess(InitialGuess.of_result(orbit))
        if (shorter := shortened(arc, float(stop_gradient(orbit.error)))) is not None:
            return problem.solve(shorter.as_guess(options), options, throw=throw)
    return orbit


def _attractor(model: Model, start: np.ndarray, options: Options) -> InitialGuess:
    """A guess for the cycle that attracts `start`. Where the simulation's own Poincaré map cannot
    tell, as on a canard, a solve and its multipliers do."""
    for trials, found in enumerate(cycle_candidates(model, start)):
        if trials >= _MAX_TRIALS and not found.is_attractor:
            continue
        initial = with_zeros(model, found.arc, found.units).as_guess(options)
        if found.is_attractor:
            return initial
        orbit = PeriodicProblem(model).solve(initial, options, throw=False)
        if not orbit.success and found.has_closed:
            if PoincareMap(model, found.arc, found.arc.peak).is_neutral():
                raise SearchError(
                    "The problem is singular: the cycle is not isolated, since it has a second "
                    "multiplier 1. If the model conserves a quantity that is not linear, "
                    "eliminate a variable by it.",
                    found.arc,
                )
            return initial  # The solve's message says what is wrong with it.
        is_reached = orbit.success and found.is_close_to(np.asarray(orbit.z)[0])
        if is_reached and np.asarray(orbit.log_multipliers)[0].real < 0:
            return InitialGuess.of_result(orbit)
    raise AssertionError("The candidates end in a SearchError.")
