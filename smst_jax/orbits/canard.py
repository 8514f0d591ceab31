"""Canard orbits: periodic orbits that follow a saddle or repelling sheet."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from smst_jax.collocation.guesses import Sketch
from smst_jax.collocation.options import Options
from smst_jax.core.inputs import ArrayLike, check_flags, in_order, index_of, known
from smst_jax.core.pytree import frozen
from smst_jax.orbits.cycles import Departure, PeriodicOrbit, Setting, solve_cycle
from smst_jax.orbits.search import canards
from smst_jax.orbits.search.paths import NotFound, require_concrete
from smst_jax.orbits.solving import ORBIT_TOL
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
    model = Model.of(system, params)
    options = Options.of(tol, order, intervals, size=len(model.names))
    if guess is not None:
        return _from_guess(model, guess, free, depart, toward, along, options, throw)
    if free is None or depart is None or toward is None:
        raise TypeError(
            "canard_orbit needs free, depart and toward, or an earlier canard as guess."
        )
    names, wish = model.params.check_free_number(free), _wish(model, depart, toward, along)
    require_concrete("canard_orbit", model, wish)

    def solve(model: Model, found: canards.Candidate, **settings: Any) -> PeriodicOrbit:
        departure = dataclasses.replace(wish, distance=found.departure.distance)
        setting, sketch = Setting(model, departure, names), found.path.sketch(options)
        return solve_cycle(setting, sketch, options, first_values=[found.value], **settings)

    failures: list[PeriodicOrbit] = []
    try:
        for found in canards.candidates(frozen(model), names, frozen(wish)):
            orbit = solve(model, found, throw=False)
            if orbit.success:
                return orbit
            failures.append(orbit)
            if len(failures) == _MAX_TRIALS or np.isfinite(frozen(orbit.error)):
                break
    except NotFound as failure:
        if not failures:
            stand_in = canards.Candidate(failure.path, float(frozen(params[names[0]])), wish)
            return solve(model, stand_in, throw=False, refusal=failure.reason(throw))
    return failures[-1].check() if throw else failures[-1]


def _wish(model: Model, depart: ArrayLike, toward: ArrayLike, along: str | None) -> Departure:
    """The departure condition, but for its distance."""
    count = model.fast_count
    side = in_order(toward, model.names[:count], "toward").reshape(-1)
    if len(side) != count or ((values := known(side)) is not None and not values.any()):
        raise ValueError(
            "toward must be a nonzero vector of the fast variables "
            f"{', '.join(model.names[:count])}."
        )
    axis: Any = np.eye(len(model.names))[
        count + index_of(0 if along is None else along, model.names[count:])
    ]
    return Departure(as_state(depart, model.names, "depart"), axis, frozen(side), axis[0])


def _from_guess(
    model: Model,
    guess: PeriodicOrbit,
    free: str | None,
    depart: ArrayLike,
    toward: ArrayLike,
    along: str | None,
    options: Options,
    throw: bool,
) -> PeriodicOrbit:
    if not isinstance(guess, PeriodicOrbit) or guess._setting.departure is None:
        raise TypeError("guess must be an earlier result of canard_orbit.")
    sketch, departure = Sketch.of_result(guess, model.names), frozen(guess._setting.departure)
    if toward is not None or along is not None:
        wish = _wish(model, departure.state, departure.toward if toward is None else toward, along)
        changes = [] if along is None else [(wish.axis, departure.axis)]
        for new, old in [(wish.toward, departure.toward), *changes]:
            if known(new) is not None and known(old) is not None and not np.dot(new, old) > 0:
                raise ValueError(
                    "A guess keeps its toward and along. To change them, give no guess."
                )
    if depart is not None:
        departure = dataclasses.replace(departure, state=as_state(depart, model.names, "depart"))
    names = model.params.check_free_number(guess._setting.free if free is None else free)
    source = guess.params if names[0] in guess.params else model.params.unpack()
    earlier = dataclasses.replace(guess._setting, free=names)
    setting, values = Setting(model, departure, names), [source[names[0]]]
    return solve_cycle(setting, sketch, options, throw=throw, first_values=values, earlier=earlier)
