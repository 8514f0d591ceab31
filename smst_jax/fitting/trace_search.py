"""The least-squares fits that lead from rough parameters to those of a recording.

The plain residual has a local minimum wherever one spike of the model meets another of the data.
So the first curve need only nearly solve the model. Then its own orbit is fitted, stretched to a
free frequency f. The constraint `f T = 1` on its period T is met by the augmented Lagrangian method
(Nocedal and Wright, *Numerical Optimization*, 17.3): imposed at once, it would leave a narrow and
curved valley. Only the last fit, which gives the errors, has the plain residual.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from smst_jax.core.compiling import rounded_up
from smst_jax.core.failure import SolveError
from smst_jax.core.pytree import stop_gradient
from smst_jax.fitting.recording import PERIODS, Recording, roughness
from smst_jax.fitting.result import Fit
from smst_jax.fitting.smoothing import POINTS, first_estimate
from smst_jax.fitting.trace_problem import TraceProblem
from smst_jax.numerics.scales import or_one
from smst_jax.orbits.periodic import periodic_orbit

#: The names of the further parameters: the orbit's phase at the middle of the recording, as a
#: fraction plus 1, and the recording's frequency.
PHASE, _FREQUENCY = "the phase of the trace", "the frequency of the trace"
_TOL = 1e-6
#: Directions in which the shape changes by less than this fraction do not set the penalty.
_SLOPPY = 1e-3
#: A fit whose residuals have this many times the noise's variance, and exceed the second fraction
#: of the data's spread, is in a wrong minimum. It is not refined.
_HOPELESS, _LARGE = 3.0, 0.05
#: The constraint weighs this many times what the shape says of it, in at most so many rounds. It is
#: met once it moves no sample by the last fraction of a period.
_PENALTY, _ROUNDS, _MET = 5.0, 6, 1e-4
#: Further starts, and the standard deviation of their logarithms about the first.
_RESTARTS, _SCATTER = 2, 0.15
#: Without a period from the recording, these multiples of the orbit's are tried.
_STRETCHES = np.geomspace(0.4, 2.5, 400)
#: A long recording is fitted in windows, each this much longer than the last.
_WIDENING = 6.0


@dataclasses.dataclass(eq=False)
class _State:
    orbit: Any
    centre: float = 0.0
    #: What the residuals of each variable were divided by.
    scales: Any = 1.0
    #: The derivatives of the period's logarithm.
    lengthening: Any = None


class TraceSearch(TraceProblem):
    last_failure = ""

    def attempts(self) -> Iterator[Callable[[], Fit]]:
        """Each gives a fit, or raises `SolveError`."""
        x, period = np.asarray(self.model.params.values_of(self.free)), self.data.period()
        if period is None and self.data.is_noise:
            raise SolveError(
                "The recording shows no oscillation: its samples look like noise. Check that they "
                "belong to the times t, and that they are dense enough to follow the curve."
            )
        factors = np.exp(_SCATTER * np.random.default_rng(0).normal(size=(_RESTARTS, len(x))))
        for first in (x, *(x * factors)):
            for way in (self._smoothed, self._direct)[period is None :]:
                yield functools.partial(self._noting, way, first, period)

    def table(self, residuals: np.ndarray, found: Fit) -> np.ndarray:
        """The model less the data, with NaN in the gaps."""
        table = np.full(self.data.values.shape, np.nan)
        table[self.data.is_known] = residuals[: self.data.is_known.sum()]
        return table * found.state.scales

    def size(self, found: Fit) -> float:
        """A measure of the residuals that does not depend on their weights."""
        squares = np.nanmean(self.table(found.residuals, found) ** 2, axis=0)
        return float(np.log(squares + np.finfo(float).tiny).sum())

    def _noting(self, way: Callable[..., Fit], *arguments: Any) -> Fit:
        try:
            return way(*arguments)
        except (SolveError, ValueError) as error:  # A scattered start may be outside the bounds.
            self.last_failure = self.last_failure or str(error)
            raise SolveError(str(error)) from None

    def _smoothed(self, x: np.ndarray, period: float) -> Fit:
        x, state = first_estimate(self, x, period)
        return self._from_orbit(x, periodic_orbit(self.system, self.params(x), state), period)

    def _direct(self, x: np.ndarray, period: float | None) -> Fit:
        return self._from_orbit(x, periodic_orbit(self.system, self.params(x), self.start), period)

    def _from_orbit(self, x: np.ndarray, orbit: Any, period: float | None) -> Fit:
        data = self.data.window(PERIODS * (period or float(orbit.period)))
        period, phase = _aligned(
            data, orbit, [period] if period else _STRETCHES * float(orbit.period)
        )
        state, scales = _State(orbit, data.t[0]), np.nanstd(self.data.values, axis=0)
        u = np.append(x, [phase, 1 / period])
        while True:
            centre = float(data.t[data.is_known.any(axis=1)].mean())
            more = {PHASE: 1 + (u[-2] + (centre - state.centre) * u[-1]) % 1, _FREQUENCY: u[-1]}
            u, found = self._stretched(data, centre, scales, u[:-2], more, state)
            state = found.state
            if len(data.t) == len(self.data.t):
                break
            wider = self.data.window(_WIDENING * np.ptp(data.t))
            data = wider if len(wider.t) > len(data.t) else self.data
        limit = {"max_steps": 0} if _is_hopeless(data, found) else {}
        # Several variables are weighed by their noise, which the residuals show ever better.
        is_weighed = self.sigma is None and len(data.columns) > 1
        for _ in range(1 + is_weighed):
            spreads = np.sqrt(np.nanmean(self.table(found.residuals, found) ** 2, axis=0))
            weights = np.maximum(spreads, _TOL * scales) if is_weighed else self.sigma
            evaluate = functools.partial(
                self._residuals, data, centre, 1.0 if weights is None else weights
            )
            own = {"tol": _TOL, "noise": None if self.sigma is None else 1.0} | limit
            u, found = self.minimise(evaluate, u[: len(x)], {PHASE: u[len(x)]}, found.state, **own)
        return found

    def _stretched(
        self, data: Recording, centre: float, scales: Any, x: Any, more: Any, state: _State
    ) -> tuple[np.ndarray, Fit]:
        """The constraint is one more residual, `weight * (log(f T) + shift)`."""

        def evaluate(weight: float, shift: float, u: np.ndarray, state: _State) -> Any:
            residuals, jacobian, state = self._residuals(data, centre, scales, u, state)
            miss = np.log(u[-1] * float(state.orbit.period))
            row = weight * np.append(state.lengthening, 1 / u[-1])
            return np.append(residuals, weight * (miss + shift)), np.vstack([jacobian, row]), state

        _, jacobian, state = evaluate(1.0, 0.0, np.append(x, list(more.values())), state)
        jacobian /= or_one(np.linalg.norm(jacobian[:-1], axis=0))
        spread = np.linalg.norm(jacobian[-1] @ np.linalg.pinv(jacobian[:-1], _SLOPPY))
        weight, shift = _PENALTY / spread, 0.0
        for _ in range(_ROUNDS):
            stage = functools.partial(evaluate, weight, shift)
            u, found = self.minimise(stage, x, more, state, **self.early(_TOL))
            x, more, state = u[:-2], dict(zip(more, u[-2:], strict=True)), found.state
            miss = np.log(u[-1] * float(state.orbit.period))
            if abs(miss) * np.ptp(data.t) * u[-1] < _MET or _is_hopeless(data, found):
                break
            weight, shift = 2 * weight, (shift + miss) / 4
        return u, found

    def _residuals(
        self, data: Recording, centre: float, scales: Any, u: np.ndarray, state: _State
    ) -> tuple[np.ndarray, np.ndarray, _State]:
        """`u` holds the free numbers, the phase, and any frequency that is not the orbit's."""
        count = self.model.params.values_of(self.free).size
        times, is_free, solved = data.t - centre, len(u) > count + 1, []

        def curve(change: Any) -> tuple[Any, Any]:
            moved = periodic_orbit(self.system, self.params(u[:count] + change[:-1]), state.orbit)
            solved.append(stop_gradient(moved))
            phases = (u[count] + times * (u[-1] if is_free else 1 / float(solved[0].period))) % 1
            # Few lengths are compiled.
            padded = np.resize(phases, rounded_up(len(phases), 1024, 4))
            states = moved((padded + change[-1]) * moved.period)
            return (states, moved.period), states

        (slopes, lengthening), states = jax.jacfwd(curve, has_aux=True)(np.zeros(count + 1))
        orbit, period = solved[0], float(solved[0].period)
        slopes, states = (np.array(x)[: len(times), data.columns] for x in (slopes, states))
        lengthening = np.asarray(lengthening) / period
        by_frequency = slopes[..., -1:] * times[:, None, None]
        if is_free:
            slopes = np.concatenate([slopes, by_frequency], axis=-1)
        else:
            slopes -= by_frequency * lengthening / period
        residuals, slopes = (states - data.values) / scales, slopes / np.reshape(scales, (-1, 1))
        state = _State(orbit, centre, scales, lengthening)
        return residuals[data.is_known], slopes[data.is_known], state


def _is_hopeless(data: Recording, stretched: Fit) -> bool:
    residuals = stretched.residuals[:-1]
    own = residuals[np.nonzero(data.is_known)[1] == 0]
    return bool(np.mean(own**2) > _HOPELESS * roughness(own) + _LARGE**2)


def _aligned(data: Recording, orbit: Any, periods: Any) -> tuple[float, float]:
    """The best of some periods, and the orbit's phase at the time `data.t[0]`."""
    shape = np.asarray(orbit(np.arange(POINTS) / POINTS * float(orbit.period)))[:, data.columns]
    spectra, found = np.fft.rfft([shape.T, shape.T**2]), []
    for period in periods:
        losses = np.zeros(POINTS)
        for (t, y), own, squares in zip(data.series(), *spectra, strict=True):
            slots = ((t - data.t[0]) / period * POINTS).round().astype(int) % POINTS
            counts, sums = (np.fft.rfft(np.bincount(slots, x, POINTS)).conj() for x in (None, y))
            losses += np.fft.irfft(squares * counts - 2 * own * sums) / y.var()
        found.append((losses.min(), float(period), losses.argmin() / POINTS))
    return min(found)[1:]
