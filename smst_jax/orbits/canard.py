"""Canard orbits: periodic orbits that follow a saddle or repelling sheet."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from smst_jax.collocation.guesses import InitialGuess
from smst_jax.collocation.options import Options
from smst_jax.core.inputs import ArrayLike, check_flags, in_order, index_of, known
from smst_jax.core.pytree import stop_gradient
from smst_jax.core.result import checked
from smst_jax.orbits.cycles import Departure, PeriodicOrbit, PeriodicProblem
from smst_jax.orbits.search.canards import canard_candidates
from smst_jax.orbits.solving import (
    ORBIT_TOL,
    SearchError,
    failed_orbit,
    require_concrete,
    should_give_up,
)
from smst_jax.system import Model, SlowFast, as_state

#: Candidates from the search on which Newton's method may fail.
_MAX_TRIALS = 4


def canard_orbit(
    system: SlowFast,
    params: Mapping[str, Any],
    *,
    free: str | None = None,
    depart: ArrayLike = None,
    toward: ArrayLike = None,
    along: str | None = None,
    guess: PeriodicOrbit | None = None,
    tol: float = ORBIT_TOL,
    order: int | None = None,
    intervals: int | None = None,
    throw: bool = True,
) -> PeriodicOrbit:
    """The periodic orbit that follows a sheet with one unstable direction as far as `depart`.

    Such orbits exist in an exponentially thin range of parameters, so one parameter is solved for.
    The orbit starts at its departure: where the slow variable `along` has its value in `depart`,
    it is a small fixed distance from the slow manifold. It is differentiable in `params` and
    `depart`.

    Args:
        system: The slow-fast system.
        params: Its parameters. The free one need only be right within a few percent.
        free: The name of the parameter to solve for.
        depart: A state near the sheet. Its fast coordinates only choose the sheet.
        toward: A vector of the fast variables: the side on which the orbit leaves.
        along: The slow variable that fixes the departure; by default the first.
        guess: An earlier canard, in place of the search; needed under `jit` and `vmap`. It brings
            its own `free`, `depart` and `toward`. The first two may be given anew.
        tol: The bound on the result's `error`.
        order: The even order of the Lobatto IIIA scheme.
        intervals: The number of mesh intervals. By default the guess's, or the solver chooses.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    model = Model.of_split(system, params)
    options = Options.of(tol, order, intervals, size=len(model.names))
    if guess is not None:
        if not isinstance(guess, PeriodicOrbit) or guess.problem.departure is None:
            raise TypeError("guess must be an earlier result of canard_orbit.")
        initial = InitialGuess.of_result(guess, model.names)
        departure = _moved(model, stop_gradient(guess.problem.departure), depart, toward, along)
        names = model.params.check_free_number(guess.problem.free if free is None else free)
        source = guess.params if names[0] in guess.params else model.params.unpack()
        earlier = dataclasses.replace(guess.problem, free=names)
        problem = PeriodicProblem(model, departure, names)
        return problem.solve(initial, options, [source[names[0]]], throw=throw, earlier=earlier)
    if free is None or depart is None or toward is None:
        raise TypeError(
            "canard_orbit needs free, depart and toward, or an earlier canard as guess."
        )
    names, wanted = model.params.check_free_number(free), _departure(model, depart, toward, along)
    require_concrete("canard_orbit", model, wanted)

    candidates = canard_candidates(stop_gradient(model), names, stop_gradient(wanted))
    failures: list[PeriodicOrbit] = []
    try:
        while not should_give_up(failures, _MAX_TRIALS):
            loop, value, distance = next(candidates)
            problem = PeriodicProblem(model, dataclasses.replace(wanted, distance=distance), names)
            orbit = problem.solve(loop.as_guess(options), options, [value], throw=False)
            if orbit.success:
                return orbit
            failures.append(orbit)
    except SearchError as error:
        if not failures:
            problem, value = PeriodicProblem(model, wanted, names), stop_gradient(params[names[0]])
            return failed_orbit(error, problem, options, [float(value)], throw=throw)
    return checked(failures[-1], throw)


def _departure(model: Model, depart: ArrayLike, toward: ArrayLike, along: str | None) -> Departure:
    """The departure condition, but for its distance."""
    count = model.fast_count
    side = in_order(toward, model.names[:count], "toward").reshape(-1)
    if len(side) != count or ((values := known(side)) is not None and not values.any()):
        raise ValueError(
            "toward must be a nonzero vector of the fast variables "
            f"{', '.join(model.names[:count])}."
        )
    column = count + index_of(0 if along is None else along, model.names[count:])
    axis: Any = np.eye(len(model.names))[column]
    return Departure(as_state(depart, model.names, "depart"), axis, stop_gradient(side), axis[0])


def _moved(
    model: Model, old: Departure, depart: ArrayLike, toward: ArrayLike, along: str | None
) -> Departure:
    """The departure of a guess, moved to `depart`. Its side and its axis cannot change."""
    if toward is not None or along is not None:
        wanted = _departure(model, old.state, old.toward if toward is None else toward, along)
        axes = [] if along is None else [(wanted.axis, old.axis)]
        for asked, kept in [(wanted.toward, old.toward), *axes]:
            if known(asked) is not None and known(kept) is not None and not np.dot(asked, kept) > 0:
                raise ValueError(
                    "A guess keeps its toward and along. To change them, give no guess."
                )
    if depart is None:
        return old
    return dataclasses.replace(old, state=as_state(depart, model.names, "depart"))
