"""Rinzel's dissection: an attractor, laid over the fast subsystem's diagram in the slow variables
(Rinzel, *A formal classification of bursting mechanisms in excitable systems*, 1987)."""

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from smst_jax.analyses.averaging import averaged_equilibria
from smst_jax.analyses.diagram import diagram
from smst_jax.analyses.dissection import Dissection
from smst_jax.analyses.following import followed
from smst_jax.analyses.naming import Name, Naming
from smst_jax.analyses.phases import Phases
from smst_jax.analyses.sameness import extremes
from smst_jax.analyses.time_scales import time_scales
from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import ArrayLike, check_flags
from smst_jax.core.pytree import has_tracer, is_staged
from smst_jax.critical.manifold import critical_manifold
from smst_jax.ivp.integrate import integrate
from smst_jax.numerics.scales import or_one
from smst_jax.orbits.equilibria import equilibrium
from smst_jax.orbits.periodic import periodic_orbit
from smst_jax.orbits.search.attractor import attractor
from smst_jax.system import Model, SlowFast, System, as_state

#: A trajectory that never repeats is kept for so many steps of its simulation.
_KEPT_STEPS = 8000
#: Folds and Hopf points are looked for within the larger of these multiples of the slow variable's
#: range and of its size, in so many steps.
_RANGES, _SIZES, _SCOUTING_STEPS = 12.0, 2.0, 200
#: Beyond zero they are taken within so many ranges, unless there is no other.
_MIRROR = 3.0
#: The diagram's margin as a fraction of its range, in one slow variable and in two; and the least
#: range, as a fraction of the variable's size.
_MARGINS, _LEAST_RANGE = (0.1, 0.3), 0.05
#: Where the equilibria cannot be followed further, the margin goes this fraction of the way.
_TO_BARRIER = 0.9


def dissect(
    system: System, params: Mapping[str, Any], start: ArrayLike, *, progress: bool | None = None
) -> Dissection:
    """Find the attractor of `start`, draw the fast subsystem's diagram round it, and name it.

    Args:
        system: An autonomous system. Without a split, `time_scales` chooses the slow variables.
        params: Its parameters.
        start: A rough state, or a mapping by name.
        progress: Whether to show a progress bar; by default after a few seconds.
    """
    check_flags(progress=progress)
    model = Model.of(system, params)
    state = as_state(start, system.names, "start")
    if is_staged() or has_tracer((model, state)):
        raise TypeError("dissect is a search, and cannot run under jit, vmap or grad.")
    by_name = dict(zip(system.names, np.asarray(state), strict=True))
    split = system if isinstance(system, SlowFast) else _split(system, params, by_name)
    for name in (name for name in split.slow_names if name in params):
        raise ValueError(f"{name!r} is both a slow variable and a parameter. Rename one.")
    model, notes = Model.of(split, params), list[str]()
    orbit = _attractor(split, params, np.array([by_name[name] for name in split.names]), notes)
    found, pieces = Name("rest", "The trajectory settles on an equilibrium."), np.zeros((0, 2))
    states = np.atleast_2d(orbit.z)[:1]
    if hasattr(orbit, "t"):
        phases = Phases(model, orbit)
        found, pieces = Naming(split, params, phases).name(), phases.saddle_pieces()
        states = np.vstack([states, phases.equilibria[phases.is_resting][:1]])
    states = states if found.active is None else np.vstack([found.active, states])

    branches, events = _diagram(split, params, orbit, states, progress, notes)
    if len(split.slow_names) == 1:
        cycles = [branch for branch in branches if branch.kind == "cycle"]
        events += [event for branch in cycles for event in averaged_equilibria(model, branch)]
    else:
        events += filter(None, [found.onset, found.offset])
    events.sort(key=lambda event: [float(event.params[name]) for name in split.slow_names])
    singularities = _folded_singularities(split, params, orbit, notes)
    if notes:
        message = f"The dissection has {len(notes)} entries in .unfinished. The first: {notes[0]}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Dissection(
        *(orbit, found.kind, found.reason, found.spikes, found.onset, found.offset, found.delay),
        *(pieces, branches, tuple(events), singularities, tuple(split.slow_names), tuple(notes)),
    )


def _split(system: System, params: Mapping[str, Any], start: dict[str, float]) -> SlowFast:
    if len(system.names) == 1:
        raise ValueError("A system of one variable has no fast subsystem. Use diagram.")
    if not (scales := time_scales(system, params, start)).is_clear:
        raise ValueError(
            f"The time scales are too close to choose the slow variables: {scales}. Name them "
            f"with system.split(slow={list(scales.slow)})."
        )
    return system.split(scales.slow)


def _attractor(system: SlowFast, params: Any, start: np.ndarray, notes: list[str]) -> Any:
    kind, arc = attractor(Model.of(system, params), start)
    state, duration = arc.values[0, 0], arc.t[min(_KEPT_STEPS, len(arc.values))]
    if kind == "equilibrium":
        return equilibrium(system, params, state)
    if kind == "cycle":
        try:
            return periodic_orbit(system, params, state)
        except SolveError as error:
            notes.append(f"The orbit is simulated, since it could not be solved for. {error}")
            duration = 4 * arc.t[-1]
    return integrate(system, params, state, duration=duration)


def _around(limits: np.ndarray, margin: float) -> np.ndarray:
    """Two rows of limits, widened."""
    widths = or_one(np.maximum(limits[1] - limits[0], _LEAST_RANGE * np.abs(limits).max(axis=0)))
    return limits + margin * np.outer([-1, 1], widths)


def _diagram(
    system: SlowFast, params: Any, orbit: Any, states: np.ndarray, progress: Any, notes: list[str]
) -> tuple[Any, list[Any]]:
    """It starts from the first of some whole states."""
    fast, slow, count = system.fast_subsystem(), system.slow_names, len(system.fast_names)
    if len(slow) > 2:
        notes.append(f"No diagram is drawn in {len(slow)} slow variables. Choose one or two.")
        return (), []
    limits = extremes(orbit)[:, count:]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The diagram", RuntimeWarning)
        over = dict(zip(slow, _around(limits, _MARGINS[1]).T, strict=True))
        if len(slow) == 1:
            over = {slow[0]: _with_neighbours(fast, params, slow[0], limits[:, 0], states)}
        given = {**params, **dict(zip(slow, states[0, count:], strict=True))}
        found = diagram(fast, given, states[0, :count], over=over, doublings=0, progress=progress)
    notes += [text.split(" Pass this diagram")[0] for text in found.unfinished]
    return found.branches, list(found.events)


def _with_neighbours(
    fast: System, params: Any, name: str, limits: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """The range that also holds the nearest fold and the nearest Hopf point on each side, with a
    margin that stays clear of where the model is singular, as at a concentration of zero."""
    low, high = limits
    reach = max(_RANGES * (high - low), _SIZES * np.abs(limits).max()) or 1.0
    within, events, kept = {name: (low - reach, high + reach)}, list[Any](), [low, high]
    ends = list[float]()
    for z in states:
        with contextlib.suppress(SolveError):
            point = equilibrium(fast, {**params, name: z[-1]}, z[:-1])
            branch = followed(point, name, within=within, max_steps=_SCOUTING_STEPS)
            events += branch.events
            ends += list(branch.params[name][[0, -1]]) * (not branch.success)
    for kind in ("fold", "hopf"):
        values = [float(event.value) for event in events if event.kind == kind]
        # A far point beyond zero is, for a concentration, only the mirror image of a real one.
        if any(x * low > 0 for x in values):
            values = [x for x in values if x * low > 0 or abs(x - low) < _MIRROR * (high - low)]
        kept.append(max((x for x in values if x < low), default=low))
        kept.append(min((x for x in values if x > high), default=high))
    # A state of rest with no bifurcation near it shows a good part of its branch.
    needed = np.array([min(kept), max(kept)])
    wide = _around(needed[:, None], _MARGINS[0] if np.ptp(needed) else 0.5 / _LEAST_RANGE)[:, 0]
    for end in ends:
        side = int(end > needed[1])
        if wide[0] < end < wide[1] and not needed[0] <= end <= needed[1]:
            wide[side] = needed[side] + _TO_BARRIER * (end - needed[side])
    return wide


def _folded_singularities(system: SlowFast, params: Any, orbit: Any, notes: list[str]) -> Any:
    if (len(system.fast_names), len(system.slow_names)) != (1, 2):
        return ()
    try:
        box = _around(extremes(orbit), _MARGINS[1]).T
        return critical_manifold(system, params, box).folded_singularities
    except SolveError as error:
        notes.append(f"The search for folded singularities failed. {error}")
        return ()
