"""Periodic orbits."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smst_jax.collocation.guesses import Sketch
from smst_jax.collocation.options import Options
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.inputs import ArrayLike, check_flags
from smst_jax.core.pytree import frozen, is_staged
from smst_jax.orbits.cycles import PeriodicOrbit, Setting, solve_cycle
from smst_jax.orbits.search import recurrence
from smst_jax.orbits.search.paths import NotFound, Path, require_concrete
from smst_jax.orbits.search.poincare import is_neutral, with_zeros
from smst_jax.orbits.solving import ORBIT_TOL
from smst_jax.system import Model, SlowFast, as_state

#: Solves that a search may waste on near returns that lead to no stable orbit.
_MAX_TRIALS = 6


def periodic_orbit(
    system: SlowFast,
    params: Mapping[str, Any],
    guess: ArrayLike,
    *,
    tol: float = ORBIT_TOL,
    order: int | None = None,
    intervals: int | None = None,
    throw: bool = True,
) -> PeriodicOrbit:
    """A periodic orbit, with its least period, differentiable in `params`.

    Args:
        system: The slow-fast system.
        params: Its parameters, with the key `"eps"`.
        guess: A state in the orbit's basin; or, for unstable orbits too, a trajectory that goes
            round it about once or more, or an earlier orbit. Only the last works under `jit`.
        tol: The bound on the result's `error`.
        order: The even order of the Lobatto IIIA scheme.
        intervals: The number of mesh intervals. By default the guess's, or the solver chooses.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    model = Model.of(system, params)
    options = Options.of(tol, order, intervals, size=len(model.names))
    if isinstance(guess, Trajectory):
        sketch = Sketch.of_result(guess, model.names)
        if isinstance(guess, PeriodicOrbit):
            earlier = Setting(guess._setting.model)
            return solve_cycle(Setting(model), sketch, options, throw=throw, earlier=earlier)
        if is_staged(model, sketch):
            return solve_cycle(Setting(model), sketch, options, throw=throw)
        path = _as_path(frozen(sketch))
        if (period := recurrence.one_period(frozen(model), path)) is not None:
            return _once_round(model, period.sketch(options), options, throw)
        start = path.values[-1, -1]
    else:
        state = as_state(guess, model.names, "guess")
        require_concrete("periodic_orbit", model, state)
        start = np.asarray(frozen(state))

    try:
        sketch = _attractor(frozen(model), start, options)
    except NotFound as failure:
        refusal = failure.reason(throw)
        return solve_cycle(
            Setting(model), failure.path.sketch(options), options, throw=False, refusal=refusal
        )
    return _once_round(model, sketch, options, throw)


def _once_round(model: Model, sketch: Sketch, options: Options, throw: bool) -> PeriodicOrbit:
    """Solve, and again if the orbit turns out to be a shorter one gone round several times."""
    orbit = solve_cycle(Setting(model), sketch, options, throw=throw)
    if not orbit.success:
        return orbit
    shorter = recurrence.shortened(
        _as_path(frozen(Sketch.of_result(orbit))), float(frozen(orbit.error))
    )
    if shorter is None:
        return orbit
    return solve_cycle(Setting(model), shorter.sketch(options), options, throw=throw)


def _attractor(model: Model, start: np.ndarray, options: Options) -> Sketch:
    """A sketch of the cycle that attracts `start`. Where the simulation's own Poincaré map cannot
    tell, as on a canard, a solve and its multipliers do."""
    trials = 0
    for loop in recurrence.simulate(model, start):
        sketch = with_zeros(model, loop.path, loop.units).sketch(options)
        if loop.is_attractor:
            return sketch
        if (trials := trials + 1) > _MAX_TRIALS:
            continue
        orbit = solve_cycle(Setting(model), sketch, options, throw=False)
        if not orbit.success and loop.has_closed:
            if is_neutral(model, loop.path):
                raise NotFound(
                    "The problem is singular: the cycle is not isolated, since it has a second "
                    "multiplier 1. If the model conserves a quantity, eliminate a variable by it.",
                    loop.path,
                )
            return sketch  # The solve's message says what is wrong with it.
        is_reached = orbit.success and loop.is_close_to(np.asarray(orbit.z)[0])
        if is_reached and np.asarray(orbit.log_multipliers)[0].real < 0:
            return Sketch.of_result(orbit)
    raise AssertionError("A simulation ends by raising NotFound.")


def _as_path(sketch: Sketch) -> Path:
    t, values = np.asarray(sketch.t), np.asarray(sketch.values)
    if t[-1] < t[0]:
        t, values = t[::-1], values[::-1, ::-1]
    return Path.sample(Path(t, values), t)
