"""The ends of a curve of homoclinic orbits: a Bogdanov-Takens point, where the loop shrinks to its
saddle, and a saddle-node loop, where the saddle meets a fold. Each is solved for."""

import dataclasses
from typing import Any

import numpy as np

from smst_jax.bifurcations.codim2 import solve_codim2
from smst_jax.bifurcations.event import Event
from smst_jax.branches.endings import ending_at
from smst_jax.branches.family import Ending, Point, Ranges
from smst_jax.collocation.guesses import InitialGuess
from smst_jax.collocation.options import Options
from smst_jax.orbits.connections import from_guess
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.linearisation import linearise
from smst_jax.orbits.solving import ORBIT_TOL

#: A loop below this fraction of the variables' ranges may be about to vanish. Once rounding stops
#: the steps, any may.
_SMALL = 0.02
#: A saddle is near a fold if one eigenvalue is below this fraction of the gap between the two
#: leading ones, and would vanish within so many steps.
_WEAK, _STEPS_AHEAD = 1 / 200, 30.0
#: A saddle-node loop is cut off where it needs so many fast times to cover its distance: a third of
#: the weak eigenvalue's time, within these bounds.
_PASSAGE, _LONGEST_PASSAGE = 60.0, 300.0
#: Mesh points in the layer at that end, in fast times.
_LAYER = np.array([2, 4, 7, 10, 14, 19, 25, 32, 45])


class LoopEnds:
    def __init__(self, name: str, options: Options) -> None:
        self._name, self._options = name, options
        #: The weak eigenvalue at the last try for a saddle-node loop.
        self._tried = np.inf

    def ending(self, points: list[Point], ranges: Ranges, is_stuck: bool) -> Ending | None:
        before, last = points[-2:]
        return self._at_bogdanov_takens(before, last, ranges, is_stuck) or self._at_fold(
            before, last, is_stuck
        )

    def _at_bogdanov_takens(
        self, before: Point, last: Point, ranges: Ranges, is_stuck: bool
    ) -> Ending | None:
        earlier, size = (
            (np.ptp(x.extremes, axis=0) / ranges.variables).max() for x in (before, last)
        )
        if not (size < earlier and (size < _SMALL or is_stuck)):
            return None
        problem, z = last.solution.problem, last.solution.equilibrium
        names, model = (self._name, *problem.free), problem.forward_model()
        event = solve_codim2("bogdanov_takens", names, model, z, (0, 0), ORBIT_TOL)
        distance = (np.abs(event.solution.z - z) / ranges.variables).max()
        # The parameters' distances from the end go like the size.
        left = abs(last.value - before.value) * size / (earlier - size)
        is_near = abs(event.value - last.value) < 3 * left + _SMALL**2 * ranges.span
        if not (event.success and distance < 5 * size and is_near):
            return None
        return ending_at(event, "the loops shrink to their saddle")

    def _at_fold(self, before: Point, last: Point, is_stuck: bool) -> Ending | None:
        earlier, rates = (_leading_rates(x.solution) for x in (before, last))
        at = int(np.argmin(np.abs(rates)))
        weak, gap, fall = abs(rates[at]), np.ptp(rates.real), abs(earlier[at]) - abs(rates[at])
        is_due = weak < min(_WEAK * gap, _STEPS_AHEAD * fall, self._tried / 2)
        if rates[at].imag or not (is_due or (is_stuck and weak < gap / _PASSAGE)):
            return None
        self._tried, orbit = weak, self._saddle_node_loop(last.solution, rates.real, at)
        if orbit is None or not orbit.success:
            return None
        value = np.float64(orbit.params[self._name])
        left = abs(last.value - before.value) * weak / abs(fall)
        if not abs(value - last.value) < 5 * left + _WEAK**2 * last.scale:
            return None
        error, free = np.float64(orbit.error * last.scale), last.solution.problem.free[0]
        event = Event(value, error, orbit, "saddle_node_loop", self._name, _second=free)
        return ending_at(event, "the saddle of the loops meets a fold")

    def _saddle_node_loop(self, orbit: Any, rates: np.ndarray, weak: int) -> Any:
        """The orbit leaves along the centre manifold if the `weak` eigenvalue is the first."""
        problem, z = orbit.problem, np.asarray(orbit.equilibrium)
        arc = Arc.of_guess(InitialGuess.of_result(orbit))
        arc = arc.reversed() if problem.is_reversed else arc
        units = arc.units(arc.peak)
        speeds = np.abs(linearise(problem.model, arc.states)[0] / units).max(axis=1)
        passage = np.clip(np.ptp(rates) / abs(rates[weak]) / 3, _PASSAGE, _LONGEST_PASSAGE)
        is_fast = np.abs((arc.states - z) / units).max(axis=1) * np.ptp(rates) < passage * speeds
        if is_fast[-weak] or not is_fast.any():
            return None
        first, last = arc.times[np.flatnonzero(is_fast)[[0, -1]]]
        arc = arc.between(0.0, last) if weak else arc.between(first, arc.t[-1])
        # An end off the centre manifold has a layer, which long intervals would not damp.
        layer = _LAYER / np.ptp(rates)
        arc = Arc.sample(
            arc, np.union1d(arc.t, (arc.t[-1] - layer if weak else layer).clip(0, arc.t[-1]))
        )
        head, names = arc.values[0, 0] - z, (self._name, *problem.free)
        gauge = head / units**2
        changes = {"gauge": gauge / np.abs(gauge).max(), "divide": rates.mean(), "free": names}
        problem = dataclasses.replace(problem, head=head, **changes)
        values = [orbit.params[name] for name in names]
        options = dataclasses.replace(self._options, intervals=len(orbit.t) - 1)
        loop = problem.solve(arc.as_guess(options), options, values, z[None], throw=False)
        if loop.success or not np.isfinite(loop.error):
            return loop
        return from_guess(orbit.problem.forward_model(), loop, None, self._options, False)


def _leading_rates(orbit: Any) -> np.ndarray:
    """The unstable eigenvalue and the next, in the time of its problem."""
    rates = np.linalg.eigvals(
        linearise(orbit.problem.model, np.asarray(orbit.equilibrium)[None])[1][0]
    )
    return rates[np.argsort(-rates.real)][:2]
