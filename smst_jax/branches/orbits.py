"""Families of periodic and of homoclinic orbits, and the ways in which they end."""

import dataclasses
from typing import Any

import numpy as np

from smst_jax.branches import hopf
from smst_jax.branches.corrector import join
from smst_jax.branches.curves import Curves
from smst_jax.branches.family import Ending, Outset, Point, Survey
from smst_jax.branches.rests import solve_critical
from smst_jax.branches.results import Event
from smst_jax.branches.subjects import Connection
from smst_jax.collocation.curve import Curve
from smst_jax.collocation.options import DEFAULT_TOL, Options
from smst_jax.core.failure import SolveError
from smst_jax.orbits import floquet

#: A period that grows by this factor while all else stands still grows without bound.
_GROWTH = 1.3
#: About the most by which a step multiplies the period, and the steps that are checked for it.
_LENGTHENING, _LENGTHS = 2.0, np.geomspace(1e-3, 10, 60)


class Cycles(Curves):
    is_map = True

    def __init__(self, name: str, options: Options, is_canard: bool, stability: bool) -> None:
        super().__init__(name, options)
        self.growth_shows_folds = stability and not is_canard
        self._is_canard, self._stability = is_canard, stability

    def growth(self, point: Point, fineness: float = 1.0) -> np.ndarray | None:
        if not self._stability:
            return None
        orbit = point.solution
        curve = Curve(orbit.t, orbit._values)
        try:
            logs, are_accurate = floquet.plain_multipliers(
                orbit._setting.model, curve, fineness, only_stability=True
            )
        except SolveError as error:
            raise SolveError(f"{error} Or do without them: stability=False.") from None
        if np.isnan(logs).any():
            raise SolveError("The multipliers are not finite. Do without them: stability=False.")
        if fineness == 1 and are_accurate:
            point.solution = dataclasses.replace(orbit, _log_multipliers=logs)
        return logs

    def neutral_growth(self, growth: np.ndarray) -> float:
        return 1e-6

    def step_limit(self, outset: Outset) -> float:
        """An orbit that shrinks must not pass through an equilibrium and grow again. One that
        nears a saddle must not lengthen so fast that it comes nearer than rounding can tell."""
        parts = (outset.x, outset.tangent, outset.weights)
        points, moves, weights = (outset.frame.shape.split(x)[0][:, 0] for x in parts)
        shape = (points - points.mean(axis=0)) * weights
        shrinking = -(shape * moves * weights).sum() / (shape**2).sum()
        limit = 0.8 / shrinking if shrinking > 0 else np.inf
        mesh, stretches = outset.frame.mesh, outset.frame.shape.split(outset.tangent)[1]
        growths = np.exp(np.minimum(_LENGTHS[:, None] * stretches, 100.0))
        is_too_long = growths @ np.diff(mesh) > _LENGTHENING * mesh[-1]
        return min(limit, _LENGTHS[is_too_long].min(initial=np.inf))

    def ending(self, points: list[Point], survey: Survey, is_stuck: bool) -> Ending | None:
        return self._at_hopf(points, survey, is_stuck) or self._unbounded(points, survey, is_stuck)

    def ends_at(self, event: Event) -> Ending | None:
        if event.kind != "period_halving":
            return None
        reason = (
            f"Period halving: at {self.name} = {event.value:.12g} the branch ends on the cycles "
            "of half its period."
        )
        return Ending("period_halving", reason)

    def annotated(self, event: Event, survey: Survey) -> Event:
        orbit = event.solution
        is_halving = event.kind == "branch_point" and _repeats(orbit, survey)
        kind, curve = "period_halving" if is_halving else event.kind, Curve(orbit.t, orbit._values)
        chunks = floquet.fixed_chunks(orbit._setting.model, curve, 2.0) if self._stability else None
        return dataclasses.replace(event, kind=kind, _chunks=chunks)

    def _at_hopf(self, points: list[Point], survey: Survey, is_stuck: bool) -> Ending | None:
        if len(points) < 2 or self._is_canard:
            return None
        before, last = points[-2:]
        sizes = [(np.ptp(point.extremes, axis=0) / survey.ranges).max() for point in points[-2:]]
        period = float(last.solution.period)
        change = abs(period / float(before.solution.period) - 1)
        change = max(change, abs(last.value - before.value) / max(last.scale, survey.span))
        if sizes[1] > (1.0 if is_stuck else 0.7) * sizes[0] or change > (
            1e-3 if is_stuck else 1e-6
        ):
            return None
        model, centre = last.solution._setting.model, last.extremes.mean(axis=0)
        frequency = 2 * np.pi / period
        event = solve_critical(
            "hopf", self.name, (model, model), centre, frequency, DEFAULT_TOL, False
        )
        if not event.success or abs(float(event.frequency) / frequency - 1) > 1e-2:
            return None
        place = f"{self.name} = {event.value:.12g}"
        reason = f"Hopf point: the cycles shrink to an equilibrium at {place}."
        return Ending("hopf", reason, hopf.described(event))

    def _unbounded(self, points: list[Point], survey: Survey, is_stuck: bool) -> Ending | None:
        last, slack = points[-1], 100.0 if is_stuck else 1.0
        t, z = np.asarray(last.solution.t), np.asarray(last.solution.z)
        speeds = (np.abs(np.diff(z, axis=0)) / survey.ranges).max(axis=1) / np.diff(t)
        # On a canard, too, the period grows while the parameter stands still, but nothing rests.
        if speeds.min() * t[-1] > 1e-2 * slack**0.5:
            return None
        for point in reversed(points):
            if abs(point.value - last.value) > 1e-6 * slack * max(last.scale, survey.span):
                return None
            if (np.abs(point.extremes - last.extremes) / survey.ranges).max() > 1e-2:
                return None
            if _GROWTH * float(point.solution.period) < t[-1]:
                reason = (
                    f"Period growing without bound: it has reached {t[-1]:.6g} at {self.name} = "
                    f"{last.value:.12g}, where the cycles end in a homoclinic or heteroclinic loop."
                )
                return Ending("infinite_period", reason)
        return None


def _repeats(orbit: Any, survey: Survey) -> bool:
    """Whether an orbit goes twice round about the same cycle."""
    z = np.asarray(orbit.z)
    later = np.asarray(orbit(np.asarray(orbit.t) + float(orbit.period) / 2))
    return bool((np.abs(later - z) <= 2e-2 * survey.ranges).all())


class Connections(Curves):
    """Homoclinic orbits. Their ends are kept at a distance from the equilibrium at which cutting
    them off costs less than `tol`."""

    def __init__(self, name: str, options: Options) -> None:
        super().__init__(name, options)
        self._farthest = 0.1 * self.tol**0.5

    def is_strained(self, point: Point) -> bool:
        values = point.notes.frame.shape.split(point.x)[0]
        ends = _distances(values)[[0, -1]]
        return bool(ends.max() > self._farthest or ends.min() < 1e-3 * self._farthest)

    def polish(self, point: Point, survey: Survey, is_held: bool) -> Point:
        is_cut_short = float(point.solution.error) > max(
            float(point.notes.last.error), self.tol / 3
        )
        if is_cut_short and not self.is_strained(point):
            self._farthest = max(self._farthest / 4, 1e-9)
        return super().polish(point, survey, is_held)

    def relieved(self, outset: Outset) -> Outset:
        """Stretch the time near both ends, where the flow is linear, to bring them where wanted."""
        subject, shape, mesh = outset.frame
        values, stretches, free = shape.split(outset.x)
        distances, factors = _distances(values), np.ones(len(stretches))
        wanted = np.clip(self._farthest / 20, distances / 30, distances * 30)[[0, -1]]
        for order, aim in zip((1, -1), wanted, strict=True):
            away = distances[::order]
            count = max(1, int(np.argmax(away > max(1e-3, 30 * away[0]))))
            ratio = np.log(away[count] / aim) / np.log(away[count] / away[0])
            factors[::order][:count] = np.clip(np.nan_to_num(ratio, nan=1.0), 0.5, 2.0)
        head = values[0, 0] * wanted[0] / distances[0]
        gauge = head / _units(values) ** 2
        setting = dataclasses.replace(subject.setting, head=head, gauge=gauge / np.abs(gauge).max())
        mesh = np.append(0.0, np.cumsum(np.diff(mesh) * factors))
        frame = outset.frame._replace(subject=Connection(setting), mesh=mesh)
        return outset._replace(frame=frame, x=join(values, stretches, free))


def _units(values: np.ndarray) -> np.ndarray:
    sizes = np.abs(values).max(axis=(0, 1))
    return np.where(sizes > 1e-13 * sizes.max(), sizes, np.inf)


def _distances(values: np.ndarray) -> np.ndarray:
    """Each mesh point's scaled distance from the equilibrium."""
    return np.abs(np.vstack([values[:, 0], values[-1, -1]]) / _units(values)).max(axis=1)
