"""Families of homoclinic and heteroclinic orbits."""

import dataclasses

import numpy as np

from smst_jax.branches.corrector import join
from smst_jax.branches.endings import growth_rate
from smst_jax.branches.family import Ending, Point, Predictor, Ranges
from smst_jax.branches.loop_ends import LoopEnds
from smst_jax.branches.trajectories import Chart, Trajectories
from smst_jax.collocation.options import Options
from smst_jax.numerics.scales import NOISE
from smst_jax.orbits.connections import HomoclinicOrbit

#: The ends of a homoclinic orbit, as fractions of its size: within the first the flow is linear,
#: and within the second its rates are rounding noise.
_LINEAR, _NEAREST = 1e-3, 1e-9
#: The most of its size that a loop may lose in a step.
_SHRINKING = 0.6


class HomoclinicOrbits(Trajectories):
    """Homoclinic orbits. Their ends are kept at a distance from the equilibrium at which cutting
    them off costs less than `tol`."""

    test_kind = ""

    def __init__(self, name: str, options: Options) -> None:
        super().__init__(name, options)
        #: Cutting off costs the square of the distance, and this leaves a hundredth of `tol`.
        self._farthest = 0.1 * self.tol**0.5
        self._ends = LoopEnds(name, options)

    def step_limit(self, predictor: Predictor) -> float:
        """A loop that shrinks must not pass through its equilibrium."""
        parts = predictor.x, predictor.tangent, predictor.weights
        shrinking = -growth_rate(*(predictor.chart.shape.split(x)[0][:, 0] for x in parts))
        return _SHRINKING / shrinking if shrinking > 0 else np.inf

    def ending(self, points: list[Point], ranges: Ranges, is_stuck: bool) -> Ending | None:
        is_loop = len(points) > 1 and isinstance(points[-1].solution, HomoclinicOrbit)
        return self._ends.ending(points, ranges, is_stuck) if is_loop else None

    def needs_new_ends(self, point: Point) -> bool:
        ends = _distances(point.details.chart, point.x)[[0, 1], [0, -1]]
        return bool(ends.max() > self._farthest or ends.min() < 1e-3 * self._farthest)

    def refine(self, point: Point, ranges: Ranges, is_held: bool) -> Point:
        is_cut_short = float(point.solution.error) > max(
            float(point.details.last.error), self.tol / 3
        )
        if is_cut_short and not self.needs_new_ends(point):
            self._farthest = max(self._farthest / 4, _NEAREST)
        return super().refine(point, ranges, is_held)

    def with_new_ends(self, predictor: Predictor) -> Predictor:
        """Stretch the time near both ends, where the flow is linear, to bring them where wanted."""
        problem, shape, mesh = predictor.chart
        values, stretches, free = shape.split(predictor.x)
        distances, factors = _distances(predictor.chart, predictor.x), np.ones(len(stretches))
        ends = distances[[0, 1], [0, -1]]
        wanted = np.clip(self._farthest / 20, ends / 30, ends * 30)
        for order, aim, own in zip((1, -1), wanted, distances, strict=True):
            away = own[::order]
            count = max(1, int(np.argmax(away > max(_LINEAR, 30 * away[0]))))
            ratio = np.log(away[count] / aim) / np.log(away[count] / away[0])
            factors[::order][:count] = np.clip(np.nan_to_num(ratio, nan=1.0), 0.5, 2.0)
        head = values[0, 0] * wanted[0] / ends[0]
        gauge = head / _units(values) ** 2
        problem = dataclasses.replace(problem, head=head, gauge=gauge / np.abs(gauge).max())
        mesh = np.append(0.0, np.cumsum(np.diff(mesh) * factors))
        chart = predictor.chart._replace(problem=problem, mesh=mesh)
        return predictor._replace(chart=chart, x=join(values, stretches, free))


def _units(values: np.ndarray) -> np.ndarray:
    sizes = np.abs(values).max(axis=(0, 1))
    return np.where(sizes > 10 * NOISE * sizes.max(), sizes, np.inf)


def _distances(chart: Chart, x: np.ndarray) -> np.ndarray:
    """Two rows: each mesh point's scaled distance from the first equilibrium, and from the last."""
    values, _, free = chart.shape.split(x)
    states = free[1:-1].reshape(-1, values.shape[-1])
    points = np.vstack([values[:, 0], values[-1, -1]])
    return np.abs(np.stack([points, points - (states[-1] - states[0])]) / _units(values)).max(
        axis=2
    )
