"""Levenberg-Marquardt, in the form of a trust region.

The region first limits relative changes, which suits most fits and costs no solve. A fit that goes
badly has its parameters' scales measured. From then on the linear ones are not limited, and are
solved for anew after a step in the others, as in variable projection.
"""

import numpy as np

from smst_jax.fitting.plateaus import verdict
from smst_jax.fitting.point import Point, norm
from smst_jax.fitting.scales import measure_scales
from smst_jax.fitting.stationarity import Stationarity
from smst_jax.fitting.steps import Region, bounded_step
from smst_jax.fitting.track import Run, Stop, Track

#: The first radius for relative changes, and for measured scales.
_FIRST_RADIUS, _MEASURED_RADIUS = 2.0, 1.0
#: The edge of the region in which the solvers work is located only this well.
_EDGE = 1e-6
#: One step divides eps by at most this, which keeps it positive.
_MAX_SHRINKING = 10.0
#: The scales are measured after this many poor or shortened steps, plus one for each parameter.
#: So measuring takes a minor part of the solves.
_PATIENCE = 4
#: A first step that is longer than this, relative to the parameters, shows a bad start.
_FAR = 4.0
#: Steps that still fail within this radius cast doubt on the parameters that seemed linear.
_DOUBTFUL = 1e-3
#: Toward a simple root, a fit takes fewer steps than this.
_MANY_STEPS = 30
#: A parameter that has then fallen to this fraction of its start may be bound for zero.
_LOST = 1e-8
#: How often a fit may go on from a place off a plateau.
_MAX_RESTARTS = 3


def marquardt(track: Track) -> Run[Stop]:
    best = None
    for restarts_left in range(_MAX_RESTARTS, -1, -1):
        stop, here = yield from _TrustRegion(track).run()
        if stop in (Stop.BLOCKED, Stop.OUT_OF_STEPS):
            way_out = None
        else:
            stop, way_out = yield from verdict(track, here, stop)
        if best is not None and best.actual_gain(track.current) <= np.sqrt(track.tol):
            # Nothing lower was found off the plateau.
            is_settled = stop in (Stop.CONVERGED, Stop.CLOSE)
            return stop if is_settled and track.best is track.current else Stop.PLATEAU
        if way_out is None or not restarts_left or track.steps == track.max_steps:
            break
        best = track.current
        track.accept(way_out)
    return stop


class _TrustRegion:
    def __init__(self, track: Track) -> None:
        self._track, self._radius, self._setbacks = track, _FIRST_RADIUS, 0
        self._scales: np.ndarray | None = None
        self._measured_at: Point | None = None
        self._zeros_tried = 0
        self._start = first = track.current
        typical = track.space.typical(track.space.outward(first.u))
        # A start at zero shows no size, but the change that would explain the residuals does.
        enough = norm(first.residuals) / norm(first.jacobian)
        self._floor = np.where((first.u != 0) | ~(enough > 0), typical, np.fmin(typical, enough))

    def run(self) -> Run[tuple[Stop, Stationarity]]:
        track = self._track
        while True:
            here = Stationarity(track, track.current)
            if here.has_converged():
                return Stop.CONVERGED, here
            stop = Stop.OUT_OF_STEPS
            if track.steps < track.max_steps:
                if (yield from self._reach_zero(here.point)):
                    continue
                if self._needs_scales(here):
                    yield from self._measure(here.point)
                if (ended := (yield from self._step(here))) is None:
                    continue
                stop = ended
            if stop is Stop.CLOSE or (yield from here.is_close()):
                return Stop.CLOSE, here
            if stop is Stop.OUT_OF_STEPS or self._measured_at is here.point:
                return stop, here
            # At an edge, the scales that were measured once will do.
            if stop is Stop.BLOCKED and self._measured_at is not None:
                return stop, here
            yield from self._measure(here.point)

    def _needs_scales(self, here: Stationarity) -> bool:
        if (
            self._scales is None
            and here.point is self._start
            and norm(here.step / self._sizes(here.point)) > _FAR
        ):
            return True
        return self._measured_at is not here.point and self._setbacks >= _PATIENCE + len(here.step)

    def _measure(self, point: Point) -> Run[None]:
        self._scales = yield from measure_scales(self._track, point, self._sizes(point))
        self._measured_at, self._radius, self._setbacks = point, _MEASURED_RADIUS, 0

    def _step(self, here: Stationarity) -> Run[Stop | None]:
        """Accept one step, or say why there is none."""
        track, point = self._track, here.point
        newton, sizes = self._propose(point, np.inf, here.held), self._sizes(point)
        # With a wrong amplitude, the other columns may even have the wrong sign. So it goes first.
        solved = (yield from self._solve_linear(point)) if self._measured_at is point else None
        if solved and point.actual_gain(solved) > point.predicted_gain(newton) / 2 > 0:
            track.accept(solved)
            return None
        while True:
            is_inside = norm((newton - point.u) / sizes) <= self._radius
            target = newton if is_inside else self._propose(point, self._radius, here.held)
            length, expected = float(norm((target - point.u) / sizes)), point.predicted_gain(target)
            if expected <= 0:
                return Stop.STALLED
            trial = plain = yield track.request(target)
            if length and not trial.failure and point.actual_gain(trial) < 3 * expected / 4:
                solved = yield from self._solve_linear(trial)
                trial = solved if solved and trial.actual_gain(solved) > 0 else trial
            achieved = point.actual_gain(trial)
            self._setbacks += (
                achieved <= expected / 4 or not is_inside or achieved > 1.25 * expected
            )
            if achieved <= expected / 4:
                self._radius = min(self._radius, length) / 3
            elif achieved > 3 * expected / 4:
                self._radius = max(self._radius, 2 * length)

            if achieved > 1e-4 * expected:
                track.accept(trial)
                return None
            track.note_failure(trial)
            if is_inside and not trial.failure and here.is_noise(plain):
                return Stop.CLOSE
            if length < _DOUBTFUL and np.isinf(sizes).any():
                # They may be linear only up to a kink, a jump or an edge.
                limits = np.maximum(np.abs(target - point.u), track.magnitudes(point, self._floor))
                self._scales = sizes = np.where(np.isinf(sizes), limits, sizes)
                self._radius = float(norm((target - point.u) / sizes)) / 3
            elif trial.failure:
                if length < _EDGE:
                    return Stop.BLOCKED
            elif length <= track.tol or expected <= track.tol * _affected(point, trial):
                return Stop.STALLED
            if self._needs_scales(here):
                return None

    def _reach_zero(self, point: Point) -> Run[bool]:
        """At a multiple root, such as that of x², each step is a fixed fraction of what is left.
        If the root is zero, that never ends, so zero is tried."""
        track = self._track
        is_lost = np.abs(point.u) < _LOST * track.typical
        u = np.where(is_lost & ~track.space.is_positive, 0.0, point.u)
        u = np.clip(u, track.space.low, track.space.high)
        if is_lost.sum() <= self._zeros_tried or track.steps < _MANY_STEPS or (u == point.u).all():
            return False
        self._zeros_tried = is_lost.sum()
        trial = yield track.request(u)
        if is_root := not (trial.failure or trial.residuals.any()):
            track.accept(trial)
        return is_root

    def _solve_linear(self, point: Point) -> Run[Point | None]:
        """The point at which the linear parameters are the best for the others, if there is one."""
        is_linear = np.isinf(self._sizes(point))
        target = self._propose(point, 0.0, ~is_linear)
        if (target == point.u).all():
            return None
        solved = yield self._track.request(target)
        return None if solved.failure else solved

    def _sizes(self, point: Point) -> np.ndarray:
        if self._scales is None:
            return self._track.magnitudes(point, self._floor)
        return self._scales

    def _propose(self, point: Point, radius: float, held: np.ndarray) -> np.ndarray:
        space = self._track.space
        low = np.maximum(space.low, np.where(space.is_positive, point.u / _MAX_SHRINKING, -np.inf))
        return bounded_step(point, Region(low, space.high, self._sizes(point), radius), held)


def _affected(point: Point, trial: Point) -> float:
    """The fraction of the loss that lies in the residuals that differ at `trial`, if any do."""
    changed = point.residuals[trial.residuals != point.residuals]
    return float(norm(changed) / norm(point.residuals)) ** 2 if changed.size else np.inf
