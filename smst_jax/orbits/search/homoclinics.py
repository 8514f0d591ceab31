"""First guesses for homoclinic and heteroclinic orbits.

The unstable manifold is simulated for values of the free parameter, and the splitting search finds
where it runs into a saddle. If that is the equilibrium, the loop is closed. If it is a sheet of
saddle type, the slow manifold takes over: either as far as the equilibrium, or as the source of a
new family of trajectories, which leave it at all points and on both sides.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from smst_jax.ivp.goal import Goal
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.linearisation import FastLinearisation, sheet_distances
from smst_jax.orbits.search.saddles import START_DISTANCE, SaddlePoint, Subinterval, cut_for
from smst_jax.orbits.search.simulation import FOREVER
from smst_jax.orbits.search.slow_segments import SlowSegment
from smst_jax.orbits.search.splitting import (
    APART,
    ChartedSimulation,
    LogChart,
    Separation,
    ShootingFamily,
    SplittingSearch,
)

#: How near a return must come to a sheet, and to the equilibrium in the chart. The second of each
#: pair must do when bisection can do no better.
_NEAR_SHEET, _NEAR_SADDLE = (0.02, 0.5), (0.2, 1.5)
#: The most slow segments in one orbit, the last aside.
_MAX_SEGMENTS = 3
#: Relative to the orbit's extent: a slow segment this near to the equilibrium has reached it, one
#: that has gone this far has escaped, and one that has only this far to go has stopped.
_REACHED, _ESCAPED, _STOPPED = 2e-3, 4, 1e-6
#: Trajectories leave a slow segment from this fraction of that extent beside it.
_BESIDE = 0.02
#: Fractions of the largest excursion: a hump's least height, and the ripple of a slow segment.
_LEAST_HUMP, _RIPPLE = 0.1, 0.01


class _History(NamedTuple):
    """What comes before a simulation: an arc from the saddle, made only when it is needed."""

    saddles: tuple[SaddlePoint, ...]
    arc: Callable[[], Arc]
    slow_segments: int


class HomoclinicSearch(SplittingSearch):
    """The search in one part of a bracket. `tol` sets where the orbit is cut off. With a `target`,
    it ends at that saddle."""

    def __init__(self, part: Subinterval, tol: float, target: Subinterval | None = None) -> None:
        super().__init__()
        self.part, self._cut, self._target = part, cut_for(tol), target
        self._last_scale = (target or part).middle.scale
        self._halves = [ShootingFamily(functools.partial(self._shoot, side)) for side in (1, -1)]

    def candidates(self, intervals: int) -> Iterator[tuple[Arc, tuple[SaddlePoint, ...]]]:
        """Arcs with their one or two saddles, shortest first, from a grid of so many intervals."""
        for family in self._halves:
            self.add(family, np.linspace(self.part.low, self.part.high, intervals + 1))
        for pair in self:
            run, nodes = pair.approach(after=2 * APART)
            if len(nodes) and (arc := self._return_to_saddle(pair, run, nodes)) is not None:
                pair.mark_handled()
                saddles, near = (
                    run.context.saddles,
                    0.3 * self._cut * (arc.extent + self._last_scale),
                )
                yield arc + saddles[-1].stable_arc(arc.values[-1, -1], near), saddles

    def _shoot(self, side: int, value: float) -> ChartedSimulation | None:
        """One half of the unstable manifold, at a value of the free parameter."""
        saddles: Any = tuple(x.at(value) for x in (self.part, self._target) if x is not None)
        if any(x is None for x in saddles):
            return None
        saddle = saddles[0]
        step = saddle.modes(saddle.z + self.part.middle.step)[:, 0].real
        start = saddle.z + side * START_DISTANCE * step
        fraction = min(3 * self._cut / START_DISTANCE, 0.5)
        history = _History(saddles, lambda: saddle.unstable_arc(start, fraction), 0)
        chart = LogChart(saddle.z, self.part.middle.scale)
        return ChartedSimulation(saddle.model, start, chart, history)

    def _return_to_saddle(
        self, pair: Separation, run: ChartedSimulation, nodes: np.ndarray
    ) -> Arc | None:
        """The arc from the saddle back to near it, if `run` leads there from one of `nodes`."""
        history, states, last_resort = run.context, run.states[nodes], int(pair.is_narrow())
        offsets = np.abs((states - (end := history.saddles[-1].z)) / self._last_scale).max(axis=1)
        if offsets.min() < _NEAR_SADDLE[last_resort] and (np.diff(offsets) < 0).any():
            # Cut before the nearest point, where the stable modes still outweigh the unstable one.
            return history.arc() + run.up_to(nodes[np.argmax(offsets < 2 * offsets.min())])

        distances = sheet_distances(run.model, states, run.chart.scales_at(states))
        if distances.min() > _NEAR_SHEET[last_resort]:
            return None
        node = nodes[np.argmin(distances)]
        goal = Goal.of(None, FOREVER, run.model.names)
        if (slow := SlowSegment.start(run.model, run.states[node], goal)) is None:
            return None
        arc = history.arc() + run.up_to(node)
        extent = arc.extent + run.chart.scale
        has_reached = np.abs((slow.states[1:] - end) / extent).max(axis=1) < _REACHED
        if has_reached.any():
            return arc + slow.with_layers(run.states[node], slow.t[1:][has_reached][0], None)
        pair.mark_handled()
        if history.slow_segments < _MAX_SEGMENTS:
            family = ShootingFamily(_leaving(slow, arc, run), pair.family.lead + pair.at)
            self.add(family, np.array([0, 0.5, 1, 2, 2.5, 3]))
        return None


def _leaving(slow: SlowSegment, arc: Arc, run: ChartedSimulation) -> Callable:
    """The trajectories that leave a slow segment, which `run` has reached at the end of `arc`.

    Their starts go up one side for positions from 0 to 1, across the end from 1 to 2, and down the
    other side from 2 to 3, so that no trajectory can leave without crossing them.
    """
    saddles, extent = run.context.saddles, arc.extent + run.chart.scale
    moves = np.abs(slow.states - slow.states[0])
    progress = (moves / (extent + np.abs(slow.states[0] - saddles[0].z))).max(axis=1)
    has_escaped = (moves / extent)[:, : run.model.fast_count].max(axis=1) > _ESCAPED
    rows = max(int(np.argmax(has_escaped | (np.abs(progress - progress[-1]) < _STOPPED))), 1) + 1
    directions = FastLinearisation(run.model, slow.states[:rows]).leading / extent
    directions /= np.abs(directions).max(axis=1, keepdims=True)
    flips = np.sign((directions[1:] * directions[:-1]).sum(axis=1))
    directions[1:] *= np.cumprod(flips)[:, None]

    def shoot(position: float) -> ChartedSimulation:
        t = max(min(position, 3 - position, 1.0), 1e-6) * slow.t[rows - 1]  # Never an empty arc.
        direction = np.array([np.interp(t, slow.t[:rows], x) for x in directions.T])
        side = np.clip(2 * position - 3, -1.0, 1.0)
        start = slow(np.array([t]))[0] + _BESIDE * side * direction * extent
        end, count = arc.values[-1, -1], run.context.slow_segments + 1
        history = _History(saddles, lambda: arc + slow.with_layers(end, t, start), count)
        return ChartedSimulation(run.model, start, run.chart, history)

    return shoot


def count_humps(states: np.ndarray, equilibrium: np.ndarray) -> int:
    """The peaks of the first variable on the side of its largest excursion."""
    heights = states[:, 0] - equilibrium[0]
    heights = heights / heights[np.argmax(np.abs(heights))]
    humps, low, high, rising = 0, 0.0, 0.0, True
    for height in heights:
        low, high = min(low, height), max(high, height)
        if rising and height < high - _RIPPLE:
            humps, low, rising = humps + (high > _LEAST_HUMP), height, False
        elif not rising and height > low + _RIPPLE:
            high, rising = height, True
    return int(humps)
