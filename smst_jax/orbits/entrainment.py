"""`periodic_orbit` for a forced system: from each kind of guess to the solve."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from smst_jax.collocation.guesses import InitialGuess
from smst_jax.collocation.options import Options
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import is_staged, library_for, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.orbits.clock import ClockedModel, misfit, unwarp, warp, with_pieces
from smst_jax.orbits.cycles import PeriodicOrbit
from smst_jax.orbits.forced import ForcedOrbit, ForcedProblem
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.stroboscopic import revolutions
from smst_jax.orbits.solving import SearchError, failed_orbit, require_concrete
from smst_jax.system import System, as_state
from smst_jax.system.conservation import holding_totals

#: A guess may fall short of a period by this fraction.
_SHORT = 0.05
#: The phase about which conservation laws are sought.
_PHASE = 0.37


def forced_orbit(
    system: System,
    params: Mapping[str, Any],
    guess: Any,
    period: Any,
    options: Options,
    throw: bool,
) -> PeriodicOrbit:
    bare = ClockedModel.forced(system, params, period)
    names = bare.names[:-1]
    earlier: Any = guess.problem.model if isinstance(guess, ForcedOrbit) else None
    initial = InitialGuess.of_result(guess, names) if isinstance(guess, Trajectory) else None
    state = as_state(guess, names, "guess") if initial is None else initial.values[0, 0]
    if earlier is not None and (earlier.names != bare.names or earlier.turns > 1):
        earlier = None
    if earlier is not None and is_staged(bare, guess):
        pieces = earlier.pieces
    else:
        require_concrete("periodic_orbit", bare, state)
        fixed, start = stop_gradient(bare), np.asarray(stop_gradient(state))
        pieces = (fixed := with_pieces(fixed, start)).pieces
        if text := str(misfit(fixed, start[None])):
            raise ValueError(text)

    def build(params: Mapping[str, Any]) -> ClockedModel:
        return dataclasses.replace(ClockedModel.forced(system, params, period), pieces=pieces)

    point = library_for(state).append(state, _PHASE)
    problem = ForcedProblem(holding_totals(build, params, point, earlier))
    if earlier is not None and (pieces is earlier.pieces or _are_alike(pieces, earlier.pieces)):
        own = guess.problem.curve_of(guess)
        initial = InitialGuess(own.mesh, own.values, is_result=True)
        return problem.solve(initial, options, throw=throw, earlier=ForcedProblem(earlier))
    model = stop_gradient(problem.model)
    # An autonomous cycle has no phase with respect to the forcing.
    if initial is not None and type(guess) is not PeriodicOrbit:
        return problem.solve(_in_phase(model, initial).as_guess(options), options, throw=throw)
    try:
        return problem.solve(_attractor(model, start, options), options, throw=throw)
    except SearchError as error:
        return failed_orbit(error, problem, options, throw=throw)


def _are_alike(new: Any, old: Any) -> bool:
    if new is None or old is None:
        return False
    return all(np.array_equal(getattr(new, x), getattr(old, x)) for x in ("switches", "modes"))


def _attractor(model: ClockedModel, start: np.ndarray, options: Options) -> InitialGuess:
    for found in revolutions(model, start):
        initial = found.arc.as_guess(options)
        if found.has_closed:
            return initial
        orbit = ForcedProblem(model).solve(initial, options, throw=False)
        is_near = orbit.success and found.tends_to(np.append(orbit.z[0], 0.0))
        if is_near and (np.asarray(orbit.log_multipliers).real < 0).all():
            own = orbit.problem.curve_of(orbit)
            return InitialGuess(own.mesh, own.values, is_result=True)
    raise AssertionError("The revolutions end in a SearchError.")


@shared_jit
def _boundaries(model: ClockedModel) -> Array:
    return model.boundaries()


def _in_phase(model: ClockedModel, initial: InitialGuess) -> Arc:
    """The last period of a trajectory, as a function of the forcing's phase."""
    arc, first = Arc.of_guess(initial), float(np.min(stop_gradient(initial.t)))
    count = 1 if model.pieces is None else int(model.pieces.count)
    ends, last = np.asarray(_boundaries(model))[: count + 1], arc.t[-1]
    if last < (1 - _SHORT) * (period := ends[-1]):
        raise ValueError(
            f"guess lasts for {last:.6g}, less than the period {period:.6g}. Give a trajectory "
            "over a whole period, or a state at t = 0."
        )
    phases = np.interp((first + arc.t[arc.t >= last - period]) % period, ends, range(count + 1))
    if model.pieces is not None:
        phases = np.floor(phases) + np.asarray(unwarp(phases % 1))
    mesh = np.unique(np.append(phases / count, np.linspace(0, 1, 4 * count + 1)).round(9))

    def state(phase: np.ndarray) -> np.ndarray:
        piece = np.minimum(phase * count, count - 0.5).astype(int)
        x = phase * count - piece
        t = ends[piece] + np.diff(ends)[piece] * (x if model.pieces is None else warp(x)) - first
        t += period * np.floor((last - t) / period + 1e-9)
        return np.column_stack([arc(np.clip(t, 0, last)), phase])

    return Arc.sample(state, mesh)
