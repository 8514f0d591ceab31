"""The least-squares fits that lead from rough parameters to those of a recording.

The plain residual has a local minimum wherever one spike of the model meets another of the data.
So the model is first driven by the recording. Then its own orbit is fitted, stretched to a free
frequency f. The constraint `f T = 1` on its period T is met by the augmented Lagrangian method
(Nocedal and Wright, *Numerical Optimization*, 17.3): imposed at once, it would leave a narrow and
curved valley. Only the last fit, which gives the errors, has the plain residual.
"""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.compiling import rounded_up
from smst_jax.core.failure import SolveError
from smst_jax.core.pytree import stop_gradient
from smst_jax.fitting.driver import fit
from smst_jax.fitting.recording import PERIODS, Recording
from smst_jax.fitting.result import Fit
from smst_jax.fitting.synchronisation import NOT_DRIVEN, POINTS, DrivenCycle
from smst_jax.numerics.scales import or_one
from smst_jax.orbits.periodic import periodic_orbit
from smst_jax.system import Model, System

#: The names of the further parameters: the orbit's phase at the middle of the recording, as a
#: fraction plus 1, and the recording's frequency.
PHASE, _FREQUENCY = "the phase of the trace", "the frequency of the trace"
#: The tolerances of the driven fits and of the others, and the most steps of all but the last.
_ROUGH, _TOL, _EARLY_STEPS = 1e-3, 1e-6, 12
#: In a driven fit, doubling a parameter costs this fraction of the first residuals.
_PRIOR = 0.3
#: The gain falls by the first factor, or by a root of it down to the second, to the last value.
_LOWERING, _LEAST_LOWERING, _LAST_GAIN = 4.0, 1.2, 3.0
#: So many failures show that the gain has become too weak to hold the model.
_MAX_FAILURES = 6
#: The constraint weighs this many times what the shape says of it, in at most so many rounds. It is
#: met once it moves no sample by the last fraction of a period.
_PENALTY, _ROUNDS, _MET = 5.0, 6, 1e-4
#: Errors below this fraction of their numbers are taken as linear. Others are checked so far out.
_LINEAR, _PROFILED = 0.05, 2.5
#: Further starts, and the standard deviation of their logarithms about the first.
_RESTARTS, _SCATTER = 2, 0.15
#: Without a period from the recording, these multiples of the orbit's are tried.
_STRETCHES = np.geomspace(0.4, 2.5, 400)
#: A long recording is fitted in windows, each this much longer than the last.
_WIDENING = 6.0

#: From the free numbers and the last state: the residuals, their Jacobian and the new state.
_Evaluate = Callable[[np.ndarray, Any], tuple[np.ndarray, np.ndarray, Any]]


@dataclasses.dataclass(eq=False)
class _State:
    """It is no pytree, so that `fit` passes it on untouched."""

    orbit: Any
    centre: float = 0.0
    #: What the residuals of each variable were divided by.
    scales: Any = 1.0
    #: The derivatives of the period's logarithm.
    lengthening: Any = None


@dataclasses.dataclass
class TraceSearch:
    system: System
    model: Model
    free: tuple[str, ...]
    start: np.ndarray
    data: Recording
    sigma: np.ndarray | None
    options: dict[str, Any]
    last_failure: str = ""

    def attempts(self) -> Iterator[Callable[[], Fit]]:
        """Each gives a fit, or raises `SolveError`."""
        x, period = np.asarray(self.model.params.values_of(self.free)), self.data.period()
        factors = np.exp(_SCATTER * np.random.default_rng(0).normal(size=(_RESTARTS, len(x))))
        for first in (x, *(x * factors)):
            for way in (self._driven, self._direct)[period is None :]:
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

    def profiled_errors(self, found: Fit, errors: np.ndarray) -> np.ndarray:
        """Standard errors that allow for a curved valley (Bates and Watts, *Nonlinear Regression
        Analysis*, chapter 6). The least certain number is held some errors away, on each side, and
        the others are fitted again. Each error is at least its number's move over `√Δχ²`."""
        x = np.hstack([np.ravel(found.params[name]) for name in self.free])
        shares = np.where(np.isfinite(errors), errors / or_one(np.abs(x)), 0.0)
        if shares[at := shares.argmax()] < _LINEAR:
            return errors
        state, count = found.state, len(found.residuals)
        variance = 2 * found.loss / (count - len(x) - 1) if self.sigma is None else 1.0
        along = np.nan_to_num(_PROFILED * found.correlation[at, :-1] * errors, posinf=0, neginf=0)
        more = {PHASE: found.params[PHASE], _FREQUENCY: 1 / float(state.orbit.period)}
        pin = (np.arange(len(x)) == at) * _PENALTY * np.sqrt(variance) / errors[at]
        for first in (x + along, x - along):
            with contextlib.suppress(SolveError, ValueError):
                u, other = self._stretched(
                    self.data, state.centre, state.scales, first, more, state, pin
                )
                rise = (np.sum(other.residuals[:count] ** 2) - 2 * found.loss) / variance
                errors = np.maximum(errors, np.abs(u[:-2] - x) / np.sqrt(max(rise, 1.0)))
        return errors

    def _noting(self, way: Callable[..., Fit], *arguments: Any) -> Fit:
        try:
            return way(*arguments)
        except (SolveError, ValueError) as error:  # A scattered start may be outside the bounds.
            self.last_failure = self.last_failure or str(error)
            raise SolveError(str(error)) from None

    def _params(self, x: Any) -> dict[str, Any]:
        return self.model.with_values(self.free, x).params.unpack()

    def _minimise(
        self, evaluate: _Evaluate, x: np.ndarray, more: dict[str, float], state: Any, **own: Any
    ) -> tuple[np.ndarray, Fit]:
        """`fit` for residuals that come with their Jacobian. `more` are further parameters."""
        names, last = (*self.free, *more), dict[bytes, Any]()

        def vector(params: Any) -> Any:
            return jnp.concatenate([jnp.ravel(params[name]) for name in names])

        def residuals(params: Any, state: Any) -> tuple[Any, Any]:
            known = np.asarray(stop_gradient(u := vector(params)))
            if known.tobytes() not in last:
                last.clear()
                last[known.tobytes()] = evaluate(known, state)
            values, jacobian, state = last[known.tobytes()]
            return values + jacobian @ (u - known), state

        options = self.options | own | {"free": names, "jit": False, "progress": False}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The model does not fit", RuntimeWarning)
            found = fit(residuals, self._params(x) | more, state=state, **options)
        return np.asarray(vector(found.params)), found

    def _early(self, tol: float) -> dict[str, Any]:
        return {"tol": tol, "max_steps": min(_EARLY_STEPS, self.options["max_steps"])}

    def _driven(self, x: np.ndarray, period: float) -> Fit:
        data = self.data.window(PERIODS * period)
        waveform, first = data.waveform(period, POINTS), x
        cycle = DrivenCycle(self.model, self.free, waveform, data.columns, period)
        z, ranges = cycle.first_states(self.start), np.ptp(waveform, axis=0)

        def evaluate(gain: float, weight: float, x: np.ndarray, state: _State) -> Any:
            if cycle.failures >= _MAX_FAILURES:
                raise SolveError(NOT_DRIVEN)
            z, slopes = cycle.solve(x, state.orbit, gain)
            misses = ((z[:, data.columns] - waveform) / ranges).ravel()
            jacobian = (slopes[:, data.columns] / ranges[:, None]).reshape(len(misses), -1)
            prior = weight * np.divide(1, first, out=np.zeros(len(x)), where=first != 0)
            rows = np.append(misses, prior * (x - first)), np.vstack([jacobian, np.diag(prior)])
            return *rows, _State(z)

        gain, lowering = _LOWERING * cycle.first_gain(x, z), _LOWERING
        while gain / lowering >= _LAST_GAIN and lowering >= _LEAST_LOWERING:
            try:
                misses, _, state = evaluate(gain / lowering, 0.0, x, _State(z))
            except SolveError:
                lowering **= 0.5
                continue
            gain /= lowering
            stage = functools.partial(evaluate, gain, _PRIOR * np.linalg.norm(misses))
            x, found = self._minimise(stage, x, {}, state, **self._early(_ROUGH))
            z = found.state.orbit
        if x is first:
            raise SolveError(NOT_DRIVEN)
        return self._from_orbit(x, periodic_orbit(self.system, self._params(x), z[0]), period)

    def _direct(self, x: np.ndarray, period: float | None) -> Fit:
        return self._from_orbit(x, periodic_orbit(self.system, self._params(x), self.start), period)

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
        # Several variables are weighed by their noise, which the residuals show ever better.
        is_weighed = self.sigma is None and len(data.columns) > 1
        for _ in range(1 + is_weighed):
            spreads = np.sqrt(np.nanmean(self.table(found.residuals, found) ** 2, axis=0))
            weights = np.maximum(spreads, _TOL * scales) if is_weighed else self.sigma
            evaluate = functools.partial(
                self._residuals, data, centre, 1.0 if weights is None else weights
            )
            own = {"tol": _TOL, "noise": None if self.sigma is None else 1.0}
            u, found = self._minimise(evaluate, u[: len(x)], {PHASE: u[len(x)]}, found.state, **own)
        return found

    def _stretched(
        self,
        data: Recording,
        centre: float,
        scales: Any,
        x: Any,
        more: Any,
        state: _State,
        pin: Any = None,
    ) -> tuple[np.ndarray, Fit]:
        """The constraint is one more residual, `weight * (log(f T) + shift)`. So is the product of
        any `pin` with the change of the free numbers."""
        first, pin = x, np.zeros(len(x) + 2) if pin is None else np.append(pin, [0, 0])

        def evaluate(weight: float, shift: float, u: np.ndarray, state: _State) -> Any:
            residuals, jacobian, state = self._residuals(data, centre, scales, u, state)
            miss = np.log(u[-1] * float(state.orbit.period))
            row = weight * np.append(state.lengthening, 1 / u[-1])
            more = pin[:-2] @ (u[:-2] - first), weight * (miss + shift)
            return np.append(residuals, more), np.vstack([jacobian, pin, row]), state

        _, jacobian, state = evaluate(1.0, 0.0, np.append(x, list(more.values())), state)
        jacobian /= or_one(np.linalg.norm(jacobian[:-1], axis=0))
        spread = np.linalg.norm(jacobian[-1] @ np.linalg.pinv(jacobian[:-1], _ROUGH))
        weight, shift = _PENALTY / spread, 0.0
        for _ in range(_ROUNDS):
            stage = functools.partial(evaluate, weight, shift)
            u, found = self._minimise(stage, x, more, state, **self._early(_TOL))
            x, more, state = u[:-2], dict(zip(more, u[-2:], strict=True)), found.state
            miss = np.log(u[-1] * float(state.orbit.period))
            if abs(miss) * np.ptp(data.t) * u[-1] < _MET:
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
            moved = periodic_orbit(self.system, self._params(u[:count] + change[:-1]), state.orbit)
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
