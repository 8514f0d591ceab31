"""Levenberg-Marquardt as a trust-region method (Moré, *The Levenberg-Marquardt algorithm:
implementation and theory*, 1978). Each step p minimises `|r + J p|` for `|p / scales| ≤ radius`.

The scales are at first the parameters' magnitudes, which suits most fits and costs no solve. A fit
that goes badly has them measured. From then on the linear parameters are not limited, and are
solved for after a step in the others, as in variable projection (Golub and Pereyra, 1973).
"""

import numpy as np

from smst_jax.fitting.iterates import SUCCESSES, FitIterate, FitRun, Task, Termination, norm
from smst_jax.fitting.plateaus import check_for_plateau
from smst_jax.fitting.scaling import measure_scales
from smst_jax.fitting.stationarity import Stationarity
from smst_jax.fitting.subproblem import solve_subproblem

#: The first radius for relative changes, and for measured scales.
_FIRST_RADIUS, _MEASURED_RADIUS = 2.0, 1.0
#: Moré's ratios of actual to predicted reduction: a step is accepted above the first, and the
#: radius shrinks below the second and grows above the third, by these factors.
_ACCEPTED, _POOR, _GOOD = 1e-4, 0.25, 0.75
_SHRINKING, _GROWTH = 3.0, 2.0
#: The boundary of the region in which the solvers succeed is located to this scaled distance.
_TO_BOUNDARY = 1e-6
#: The scales are measured after this many steps, plus one for each parameter, that are damped,
#: poor, or above this ratio. So measuring takes a minor part of the solves.
_SETBACKS, _UNDERESTIMATED = 4, 1.25
#: A first Gauss-Newton step that is longer than this, relative to the parameters, is a bad start.
_BAD_START = 4.0
#: If a step this short is rejected, the parameters that seemed linear may not be.
_SHORT_STEP = 1e-3
#: A simple root takes fewer steps. A parameter that has then fallen to this fraction of its start
#: may be converging linearly to zero.
_MANY_STEPS, _VANISHING = 30, 1e-8
#: How often a fit that ends on a plateau may restart from a point beyond it.
_MAX_RESTARTS = 3


def levenberg_marquardt(run: FitRun) -> Task[Termination]:
    on_plateau = None
    for restarts in range(_MAX_RESTARTS + 1):
        status, tests = yield from _TrustRegion(run).minimise()
        restart = None
        if status not in (Termination.BLOCKED, Termination.MAX_STEPS):
            status, restart = yield from check_for_plateau(tests, status)
        if on_plateau and on_plateau.actual_reduction(run.current) <= run.loose_tol:
            # The restart has found nothing lower.
            is_minimum = status in SUCCESSES and run.best is run.current
            return status if is_minimum else Termination.PLATEAU
        if restart is None or restarts == _MAX_RESTARTS or run.steps == run.max_steps:
            break
        on_plateau = run.current
        run.accept(restart)
    return status


class _TrustRegion:
    def __init__(self, run: FitRun) -> None:
        self._run, self._radius, self._setbacks, self._zeros_tried = run, _FIRST_RADIUS, 0, 0
        self._measured: np.ndarray | None = None
        self._measured_at: FitIterate | None = None
        self._start = start = run.current
        typical = run.space.typical(run.space.to_x(start.u))
        # A start at zero shows no size, but the change that would explain the residuals does.
        needed = norm(start.residuals) / start.column_norms
        self._floor = np.where((start.u == 0) & (needed > 0), np.fmin(typical, needed), typical)

    def minimise(self) -> Task[tuple[Termination, Stationarity]]:
        run = self._run
        while not (tests := Stationarity(run, run.current)).has_converged():
            if run.steps >= run.max_steps:
                status: Termination | None = Termination.MAX_STEPS
            else:
                status = yield from self._step(tests)
            if status is None:
                continue
            if status is Termination.ACCEPTABLE or (yield from tests.is_acceptable()):
                return Termination.ACCEPTABLE, tests
            # Other scales may help. Against a failing solver, they are measured only once.
            is_blocked = status is Termination.BLOCKED and self._measured_at is not None
            if status is Termination.MAX_STEPS or is_blocked or self._measured_at is run.current:
                return status, tests
            yield from self._measure(run.current)
        return Termination.CONVERGED, tests

    def _needs_scales(self, tests: Stationarity) -> bool:
        iterate = tests.iterate
        is_first = self._measured is None and iterate is self._start
        if is_first and norm(tests.step / self._scales(iterate)) > _BAD_START:
            return True
        return self._measured_at is not iterate and self._setbacks >= _SETBACKS + len(iterate.u)

    def _measure(self, iterate: FitIterate) -> Task[None]:
        self._measured = yield from measure_scales(self._run, iterate, self._scales(iterate))
        self._measured_at, self._radius, self._setbacks = iterate, _MEASURED_RADIUS, 0

    def _step(self, tests: Stationarity) -> Task[Termination | None]:
        """Why no step can be taken; None if one was, or if the scales must first be measured."""
        run, iterate = self._run, tests.iterate
        if (yield from self._try_zero(iterate)):
            return None
        if self._needs_scales(tests):
            yield from self._measure(iterate)
        scales = self._scales(iterate)
        newton = solve_subproblem(iterate, run.space, scales, np.inf, tests.is_fixed)
        # With a wrong amplitude, the other columns may even have the wrong sign. So the linear
        # parameters are solved for first, if that gains half of what a full step promises.
        if self._measured_at is iterate and (solved := (yield from self._solve_linear(iterate))):
            half = iterate.predicted_reduction(newton) / 2
            if iterate.actual_reduction(solved) > half > 0:
                run.accept(solved)
                return None
        while True:
            u, is_damped = newton, not norm((newton - iterate.u) / scales) <= self._radius
            if is_damped:
                u = solve_subproblem(iterate, run.space, scales, self._radius, tests.is_fixed)
            length = float(norm((u - iterate.u) / scales))
            if (predicted := iterate.predicted_reduction(u)) <= 0:
                return Termination.STALLED
            trial = uncorrected = yield run.query(u)
            if length and not trial.failure and iterate.actual_reduction(trial) < _GOOD * predicted:
                solved = yield from self._solve_linear(trial)
                trial = solved if solved and trial.actual_reduction(solved) > 0 else trial
            ratio = iterate.actual_reduction(trial) / predicted
            self._setbacks += is_damped or not _POOR < ratio <= _UNDERESTIMATED
            if ratio <= _POOR:
                self._radius = min(self._radius, length) / _SHRINKING
            elif ratio > _GOOD:
                self._radius = max(self._radius, _GROWTH * length)

            if ratio > _ACCEPTED:
                run.accept(trial)
                return None
            if trial.failure:
                run.last_failed = trial
            elif not is_damped and tests.is_noise(uncorrected):
                return Termination.ACCEPTABLE
            if length < _SHORT_STEP and np.isinf(scales).any():
                # The parameters of infinite scale may be linear only up to a kink, jump or failure.
                limits = run.space.magnitudes(iterate.u, self._floor).clip(np.abs(u - iterate.u))
                self._measured = scales = np.where(np.isinf(scales), limits, scales)
                self._radius = float(norm((u - iterate.u) / scales)) / _SHRINKING
            elif trial.failure:
                if length < _TO_BOUNDARY:
                    return Termination.BLOCKED
            elif length <= run.tol or predicted <= run.tol * _affected_fraction(iterate, trial):
                return Termination.STALLED
            if self._needs_scales(tests):
                return None

    def _try_zero(self, iterate: FitIterate) -> Task[bool]:
        """At a multiple root, such as that of x², each step is a fixed fraction of what is left.
        If the root is zero, no relative test is ever met, so zero itself is tried."""
        run = self._run
        is_vanishing = np.abs(iterate.u) < _VANISHING * run.typical
        u = run.space.clip(np.where(is_vanishing & ~run.space.is_positive, 0.0, iterate.u))
        is_new = is_vanishing.sum() > self._zeros_tried and (u != iterate.u).any()
        if run.steps < _MANY_STEPS or not is_new:
            return False
        self._zeros_tried = is_vanishing.sum()
        trial = yield run.query(u)
        if is_root := not (trial.failure or trial.residuals.any()):
            run.accept(trial)
        return is_root

    def _solve_linear(self, iterate: FitIterate) -> Task[FitIterate | None]:
        """The iterate with the best linear parameters for the others, if that is a new one."""
        scales = self._scales(iterate)
        u = solve_subproblem(iterate, self._run.space, scales, 0.0, ~np.isinf(scales))
        return (yield self._run.query(u)) if (u != iterate.u).any() else None

    def _scales(self, iterate: FitIterate) -> np.ndarray:
        if self._measured is None:
            return self._run.space.magnitudes(iterate.u, self._floor)
        return self._measured


def _affected_fraction(iterate: FitIterate, trial: FitIterate) -> float:
    """The fraction of the loss that lies in the residuals that differ at `trial`, if any do."""
    changed = iterate.residuals[trial.residuals != iterate.residuals]
    return float(norm(changed) / norm(iterate.residuals)) ** 2 if changed.size else np.inf
