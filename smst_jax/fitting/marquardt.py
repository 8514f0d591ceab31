"""Levenberg-Marquardt, in the form of a trust region on relative changes of the parameters."""

import numpy as np

from smst_jax.fitting.objective import Request
from smst_jax.fitting.track import Run, Stop, Track, gain

_FIRST_RADIUS = 2.0
#: The edge of the region in which the solvers work is located only this well.
_EDGE = 1e-6


def marquardt(track: Track) -> Run:
    radius = _FIRST_RADIUS
    while True:
        point = track.current
        newton, sizes = track.propose(point), track.sizes(point)
        if track.has_converged(point, newton):
            return Stop.CONVERGED
        if track.steps == track.max_steps:
            return Stop.OUT_OF_STEPS
        while track.current is point:
            is_inside = np.linalg.norm((newton - point.u) / sizes) <= radius
            target = newton if is_inside else track.propose(point, radius)
            length, expected = (
                float(np.linalg.norm((target - point.u) / sizes)),
                gain(point, target),
            )
            trial = yield Request(target, point.state)
            achieved = point.loss - trial.loss
            if achieved <= expected / 4:
                radius = min(radius, length) / 3
            elif achieved > 3 * expected / 4:
                radius = max(radius, 2 * length)

            if achieved > max(1e-4 * expected, 0.0):
                track.accept(trial)
            elif trial.failure:
                track.failure = trial.failure
                if length < _EDGE:
                    return Stop.BLOCKED
            elif track.is_negligible(point, target) or expected <= track.tol * point.loss:
                return Stop.STALLED
