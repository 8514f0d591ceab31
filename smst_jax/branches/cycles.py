"""Families of periodic orbits."""

import dataclasses
from typing import Any

import numpy as np

from smst_jax.bifurcations.event import Event
from smst_jax.branches import endings
from smst_jax.branches.family import Ending, Point, Predictor, Ranges, Spectrum
from smst_jax.branches.infinite_period import at_infinite_period, solved_end
from smst_jax.branches.trajectories import Chart, Trajectories
from smst_jax.collocation.curve import Curve
from smst_jax.collocation.options import Options
from smst_jax.core.failure import SolveError
from smst_jax.numerics.scales import NOISE
from smst_jax.orbits import floquet
from smst_jax.system import Model

#: About the most by which a step multiplies the period, and the steps that are checked for it.
_LENGTHENING, _LENGTHS = 2.0, np.geomspace(1e-3, 10, 60)
#: The most of its size that a cycle may lose in a step.
_SHRINKING = 0.8
#: The steps of `floquet` leave well below this error in a log multiplier, per unit of the largest.
#: Within the second factor of that from zero, the error is measured, with steps half as long.
_DISCRETISATION, _NEAR = 1e-8, 1e5
#: An orbit's error moves its log multipliers in proportion to the largest, up to this size. Larger
#: ones come from a stiff decay, which the others hardly feel.
_SENSITIVITY = 100.0
#: An orbit repeats if its two halves differ by less than this fraction of its size.
_REPEATS = 2e-2


class Cycles(Trajectories):
    is_cycle, test_kind = True, ""

    def __init__(self, name: str, options: Options, is_canard: bool, stability: bool) -> None:
        super().__init__(name, options)
        self.has_spectrum, self.spectrum_shows_folds = stability, stability and not is_canard
        self._is_canard = is_canard

    def spectrum(self, point: Point) -> Spectrum:
        orbit = point.solution
        model, curve = orbit.problem.model, orbit.problem.curve_of(orbit)
        logs, are_accurate = multipliers(model, curve, 1.0)
        if are_accurate:
            point.solution = dataclasses.replace(orbit, _log_multipliers=logs)
        is_known = are_accurate | (logs.real > floquet.DECAYED)
        size = 1 + np.abs(logs.real[is_known]).max(initial=0.0)
        rounding = np.where(is_known, 10 * NOISE * size, np.inf)
        errors = np.full(len(logs), _DISCRETISATION * size)
        fineness = 1.0
        if (np.abs(logs.real) < _NEAR * errors).any():
            coarse, logs, fineness = logs, multipliers(model, curve, 2.0)[0], 2.0
            errors = np.abs(_folded(logs)[:, None] - _folded(coarse)).min(axis=1) * is_known
        errors += 3 * float(orbit.error) * min(size, _SENSITIVITY) + 2 * NOISE * size
        return Spectrum(_folded(logs), errors, rounding, fineness)

    def displaced_spectrum(self, point: Point, step: float) -> np.ndarray:
        chart, x = point.details.chart, point.x + step * point.tangent
        values, stretches, free = chart.shape.split(x)
        times = free[0] * np.append(0.0, np.cumsum(np.diff(chart.mesh) * np.exp(stretches)))
        model = chart.problem.model.with_values((*chart.problem.free, self.name), free[1:])
        assert point.spectrum is not None
        return _folded(multipliers(model, Curve(times, values), point.spectrum.fineness)[0])

    def probes(self, chart: Chart, x: np.ndarray) -> tuple[Model, tuple[str, ...], np.ndarray]:
        values, _, free = chart.shape.split(x)
        state = values[:, 0].mean(axis=0)
        problem: Any = chart.problem
        return problem.model, (*problem.free, self.name), np.append(state, free[1:])

    def step_limit(self, predictor: Predictor) -> float:
        """An orbit that shrinks must not pass through an equilibrium and grow again. One that
        nears a saddle must not lengthen so fast that it comes nearer than rounding can tell."""
        chart, parts = predictor.chart, (predictor.x, predictor.tangent, predictor.weights)
        points, moves, weights = (chart.shape.split(x)[0][:, 0] for x in parts)
        shrinking = -endings.growth_rate(points, moves, weights)
        limit = _SHRINKING / shrinking if shrinking > 0 else np.inf
        stretches = chart.shape.split(predictor.tangent)[1]
        growths = np.exp(np.minimum(_LENGTHS[:, None] * stretches, 100.0))
        is_too_long = growths @ np.diff(chart.mesh) > _LENGTHENING * chart.mesh[-1]
        return min(limit, _LENGTHS[is_too_long].min(initial=np.inf))

    def ending(self, points: list[Point], ranges: Ranges, is_stuck: bool) -> Ending | None:
        if not points[-1].solution.problem.is_autonomous:
            return None
        at_hopf = None if self._is_canard else endings.at_hopf(self, points, ranges, is_stuck)
        return at_hopf or at_infinite_period(self.name, points, ranges, is_stuck)

    def end(self, ending: Ending, points: list[Point]) -> Event | None:
        return solved_end(ending, self.options)

    def is_period_halving(self, point: Point, ranges: Ranges) -> bool:
        """Whether the orbit goes twice round about the same cycle."""
        orbit = point.solution
        later = np.asarray(orbit(np.asarray(orbit.t) + float(orbit.period) / 2))
        gaps, extents = np.abs(later - np.asarray(orbit.z)), np.ptp(point.extremes, axis=0)
        return bool((gaps / ranges.variables).max() < _REPEATS * (extents / ranges.variables).max())

    def annotated(self, event: Event) -> Event:
        if not self.has_spectrum:
            return event
        orbit = event.solution
        chunks = floquet.fixed_chunks(orbit.problem.model, orbit.problem.curve_of(orbit), 2.0)
        return dataclasses.replace(event, _chunks=chunks)


def multipliers(model: Model, curve: Curve, fineness: float) -> tuple[np.ndarray, bool]:
    """The log multipliers, and whether even those that are surely tiny are accurate."""
    try:
        logs, are_accurate = floquet.plain_multipliers(model, curve, fineness, only_stability=True)
    except SolveError as error:
        raise SolveError(f"{error} Or do without them: stability=False.") from None
    if np.isnan(logs).any():
        raise SolveError("The multipliers are not finite. Do without them: stability=False.")
    return logs, are_accurate


def _folded(logs: np.ndarray) -> np.ndarray:
    return logs.real + 1j * np.abs(logs.imag)
