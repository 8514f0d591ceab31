"""The orbit of a forced system that attracts a state, by iterating the map over one period."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from smst_jax.core.failure import Named
from smst_jax.ivp import radau
from smst_jax.ivp.goal import Goal
from smst_jax.ivp.integrate import steps_of
from smst_jax.ivp.run import as_tolerance, diagnose
from smst_jax.ivp.step_control import InitialValueProblem
from smst_jax.numerics.polynomials import interpolation
from smst_jax.orbits.clock import ClockedModel
from smst_jax.orbits.search.arcs import NODES, Arc
from smst_jax.orbits.search.recurrence import MAX_STEPS
from smst_jax.orbits.solving import SearchError

_TOL, _SAMPLES = 1e-8, 512.0
#: Two states this close, relative to the orbit's extent, are the same; these may be.
_SAME, _NEAR = 1e-6, 0.05
_MAX_PERIODS, _MAX_SUBHARMONIC = 4096, 32


class Revolution(NamedTuple):
    """The latest period, and the states at the starts of all so far, in units of its extent."""

    arc: Arc
    history: np.ndarray
    units: np.ndarray
    is_last: bool

    @property
    def has_closed(self) -> bool:
        return bool(np.abs(self.history[-1] - self.history[-2]).max() < _SAME)

    def tends_to(self, state: np.ndarray) -> bool:
        """Whether the run is near a stable orbit's start, or at its end has drawn ever nearer."""
        distances = np.abs(self.history - state / self.units).max(axis=1)
        quarters = [part.max(initial=0.0) for part in np.array_split(distances, 4)]
        is_drawn = all(np.diff(quarters[1:]) < -_NEAR * quarters[-1])
        return is_drawn and (quarters[-1] < _NEAR or self.is_last)


def revolutions(model: ClockedModel, start: np.ndarray) -> Iterator[Revolution]:
    """Ever later periods that are worth a solve. It ends in `SearchError`."""
    goal = Goal.of(None, 1.0, model.names)
    ivp: Any = InitialValueProblem(model, goal, as_tolerance(_TOL))
    ivp = ivp._replace(samples=np.float64(_SAMPLES), least_time=np.float64(1))
    starts: list[Any] = [np.append(start, 0.0)]
    count, peak, due = 0, np.zeros(len(model.names)), 8
    while True:
        end, steps = steps_of(ivp, starts[-1], MAX_STEPS)
        number = max(int(steps.number), 1)
        arc = Arc(steps.t[: number + 1], interpolation(radau.NODES, NODES) @ steps.values[:number])
        if not end.arrived:
            cause = str(diagnose(ivp, end)).split(" at ")[0].split(":")[0]
            where = Named(arc.values[-1, -1, :-1], model.names[:-1])
            raise SearchError(
                f"The trajectory cannot be followed through period {len(starts)} of the forcing, "
                f"at {where}. {cause}. Start nearer to the orbit, or check the model.",
                arc,
            )
        starts.append(np.append(arc.values[-1, -1, :-1], 0.0))
        count, peak = count + number, np.maximum(peak, arc.peak)
        units, is_last = arc.units(peak), count > MAX_STEPS or len(starts) > _MAX_PERIODS
        gaps = np.abs((starts[-_MAX_SUBHARMONIC - 1 : -1] - starts[-1]) / units).max(axis=1)[::-1]
        repeats = gaps[0] > _NEAR / 10 and gaps.min() < _SAME
        if not repeats and (gaps[0] < _SAME or len(starts) > due or is_last):
            due *= 2
            yield Revolution(arc, starts / units, units, is_last)
        if repeats:
            turns = 1 + int(np.argmax(gaps < 10 * _SAME))
            raise SearchError(
                f"The trajectory repeats only after {turns} times the given period. Give that "
                "multiple as period. For an unstable orbit, give a trajectory as the guess.",
                arc,
            )
        if is_last:
            raise SearchError(
                f"The trajectory does not repeat in {len(starts) - 1} periods of the forcing. It "
                "may be quasi-periodic or chaotic. For an unstable orbit, give a trajectory over "
                "one period as the guess.",
                arc,
            )
