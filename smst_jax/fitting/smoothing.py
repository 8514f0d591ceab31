"""A first estimate of parameters, from a closed curve that need only nearly solve the equations.

The curve minimises `Σ (z(φᵢ) - yᵢ)² + ∫ |z' - T F(z)|² dφ / k²` (Ramsay, Hooker, Campbell and Cao,
J. R. Stat. Soc. B 69, 2007). With a large *slack* k it has the recording's period, phase and number
of spikes whatever the parameters, so that the minimum is a mild function of them. As k falls, it
becomes an orbit.

It is only a guess, and no root of a boundary value problem. So it is not collocated, but held on an
even grid, with a symmetric multistep formula of order 6. One that damped the spikes a little would
bias their conductances a lot.
"""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.compiling import rounded_up
from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import Array
from smst_jax.core.sharing import shared_jit
from smst_jax.fitting.recording import PERIODS, Recording
from smst_jax.fitting.trace_problem import TraceProblem
from smst_jax.numerics.dense import value_and_jacobian
from smst_jax.numerics.polynomials import interpolation
from smst_jax.numerics.scales import or_one
from smst_jax.system import Model

#: The grid has at least and at most so many points, and between two a variable should move by less
#: than this fraction of its range.
POINTS, _MAX_POINTS, _MOVE = 2048, 16384, 0.08
#: The mean of a function between the middle two of six even points.
_MEAN = np.array([11, -93, 802, 802, -93, 11]) / 1440
#: Gauss-Newton steps end when they promise less than this fraction of the loss.
_MAX_STEPS, _CONVERGED, _HALVINGS = 12, 1e-5, 8
#: An unseen variable's equation weighs at least this much, against the size of its terms. With the
#: slack of the seen ones, a slow variable could draw the spikes by itself.
_UNSEEN = 1.0
#: The slacks, and the tolerance at each. At the first, doubling a parameter costs the fraction
#: `_PRIOR` of the residuals. That falls with the root of the slack.
_SLACKS, _TOL, _PRIOR = np.geomspace(300, 0.1, 7), 1e-4, 0.1
#: Errors below this fraction of their numbers are taken as linear. Others are checked so far out,
#: by a residual that grows by the last number of deviations for each.
_LINEAR, _PROFILED, _HOLD = 0.05, 2.5, 10.0
#: A variable's range counts as at least this fraction of its size.
_CONSTANT = 1e-4


@shared_jit(statics=["free"])
def _linearised(
    model: Model, free: tuple[str, ...], x: Array, states: Array
) -> tuple[Array, Array]:
    """The rates, and their derivatives by the state and then by the free numbers."""

    def field(both: Array) -> Array:
        return model.with_values(free, both[-len(x) :]).field(both[: -len(x)])

    return jax.vmap(lambda z: value_and_jacobian(field, jnp.append(z, x)))(states)


def _rows(entries: np.ndarray, columns: np.ndarray, width: int) -> Any:
    """A sparse matrix with these entries in each row."""
    from scipy import sparse

    starts = np.arange(0, entries.size + 1, entries.shape[1])
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (len(entries), width))


class _Smoother:
    """A curve is the states at even phases, from the time `data.t[0]`."""

    def __init__(
        self, model: Model, free: tuple[str, ...], data: Recording, period: float, points: int
    ) -> None:
        from scipy import sparse

        self._model, self._free, self._period, size = model, free, period, len(model.names)

        def stencil(weights: Any, first: int) -> Any:
            places = (np.arange(points)[:, None] + first + np.arange(len(weights))) % points
            return sparse.kron(
                _rows(np.tile(weights, (points, 1)), places, points), sparse.eye(size), "csr"
            )

        self._slope, self._mean = stencil([-points, points], 0), stencil(_MEAN, -2)
        self._is_seen, blocks, targets = np.isin(np.arange(size), data.columns), [], []
        for column, (t, y) in zip(data.columns, data.series(), strict=True):
            whole, part = np.divmod((t - data.t[0]) / period * points, 1)
            weight = 1 / (np.ptp(y) * np.sqrt(len(t)))
            places = (whole.astype(int)[:, None] + np.arange(-1, 3)) % points * size + column
            cubic = interpolation(np.arange(-1.0, 3), part)
            blocks.append(_rows(weight * cubic, places, points * size))
            targets.append(weight * y)
        self._samples, self._targets = sparse.vstack(blocks), np.concatenate(targets)

    def _terms(self, x: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates, jacobians = _linearised(self._model, self._free, x, z)
        return self._period * np.asarray(rates), self._period * np.asarray(jacobians)

    def points_for(self, x: np.ndarray, z: np.ndarray) -> int:
        """The size of grid that a curve needs."""
        speeds = np.abs(np.nan_to_num(self._terms(x, z)[0])).max(axis=0) / _ranges(z)
        return min(rounded_up(speeds[self._is_seen].max() / _MOVE, len(z), 2), _MAX_POINTS)

    def weights(self, x: np.ndarray, z: np.ndarray, slack: float) -> np.ndarray:
        """Those of each variable's equation, by the sizes on a curve."""
        rates, jacobians = map(np.nan_to_num, self._terms(x, z))
        ranges = _ranges(z)
        own = np.abs(np.einsum("nii->ni", jacobians[..., : z.shape[1]])).mean(axis=0)
        terms = np.sqrt(np.mean(rates**2, axis=0)) + (1 + own) * ranges
        return np.maximum(1 / (slack * ranges), _UNSEEN * ~self._is_seen / terms) / np.sqrt(len(z))

    @np.errstate(all="ignore")
    def solve(self, x: np.ndarray, z: np.ndarray, weights: np.ndarray) -> tuple[Any, ...]:
        """From a guess: the curve, its residuals, and the derivatives of both by x."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        size, places, rows = z.shape[1], np.arange(len(z) + 1), np.tile(weights, len(z))

        def residuals_of(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rates, jacobians = self._terms(x, z)
            misses = rows * (self._slope @ z.ravel() - self._mean @ rates.ravel())
            return np.append(self._samples @ z.ravel() - self._targets, misses), jacobians

        residuals, jacobians = residuals_of(z)
        for _ in range(_MAX_STEPS):
            own = sparse.bsr_array((jacobians[..., :size], places[:-1], places))
            matrix = sparse.vstack(
                [self._samples, sparse.diags(rows) @ (self._slope - self._mean @ own)], "csr"
            )
            try:
                solve = splu((matrix.T @ matrix).tocsc(), "NATURAL", diag_pivot_thresh=0).solve
            except RuntimeError:
                raise SolveError("The recording does not determine the unseen variables.") from None
            step, loss = solve(matrix.T @ residuals), residuals @ residuals
            if np.sum((matrix @ step) ** 2) < _CONVERGED * loss:
                break
            for trial in (z - step.reshape(z.shape) / 2**k for k in range(_HALVINGS)):
                if np.sum((found := residuals_of(trial))[0] ** 2) < loss:
                    z, (residuals, jacobians) = trial, found
                    break
            else:
                break
        by_x = -rows[:, None] * (self._mean @ jacobians[..., size:].reshape(z.size, -1))
        by_x = np.pad(by_x, ((len(self._targets), 0), (0, 0)))
        slopes = -solve(matrix.T @ by_x)
        return z, residuals, slopes.reshape(*z.shape, -1), by_x + matrix @ slopes


def _ranges(z: np.ndarray) -> np.ndarray:
    sizes, ranges = or_one(np.abs(z).max(axis=0)), np.ptp(z, axis=0)
    return np.where(ranges > 0, ranges + _CONSTANT * sizes, sizes)


def _resampled(z: np.ndarray, points: int) -> np.ndarray:
    old, new = (np.arange(count) / count for count in (len(z), points))
    return np.column_stack([np.interp(new, old, column, period=1) for column in z.T])


@dataclasses.dataclass(eq=False)
class _Curve:
    x: np.ndarray
    z: np.ndarray
    #: The derivatives of z by x.
    slopes: np.ndarray


def _tightened(
    problem: TraceProblem, on_grid: Any, x: np.ndarray, z: np.ndarray, slacks: Any, pull: Any
) -> tuple[np.ndarray, np.ndarray, float]:
    """The numbers and their curve after a fit at each slack, and the sum of squares. `pull` gives,
    from the slack and the norm of the residuals, the weights that hold the numbers near x."""
    smoother, first = on_grid(len(z)), x

    def evaluate(weights: Any, hold: Any, x: np.ndarray, last: _Curve) -> Any:
        z, misses, slopes, jacobian = smoother.solve(
            x, last.z + last.slopes @ (x - last.x), weights
        )
        rows = np.append(misses, hold * (x - first)), np.vstack([jacobian, np.diag(hold)])
        return *rows, _Curve(x, z, slopes)

    for slack in slacks:
        if (points := smoother.points_for(x, z)) > len(z):
            smoother, z = on_grid(points), _resampled(z, points)
        weights = smoother.weights(x, z, slack)
        misses, _, curve = evaluate(weights, 0 * x, x, _Curve(x, z, np.zeros((*z.shape, len(x)))))
        stage = functools.partial(evaluate, weights, pull(slack, np.linalg.norm(misses)))
        x, found = problem.minimise(stage, x, {}, curve, **problem.early(_TOL))
        z = found.state.z
    return x, z, float(np.sum(found.residuals[: -len(x)] ** 2))


def first_estimate(problem: TraceProblem, x: np.ndarray, period: float) -> tuple[Any, np.ndarray]:
    """The free numbers, and a state near their orbit."""
    data, z = problem.data.window(PERIODS * period), np.tile(problem.start, (POINTS, 1))
    on_grid = functools.partial(_Smoother, problem.model, problem.free, data, period)
    z[:, data.columns], smoother = data.waveform(period, POINTS), on_grid(POINTS)
    z = smoother.solve(x, z, smoother.weights(x, z, _SLACKS[0]))[0]

    def prior(slack: float, size: float) -> np.ndarray:
        return _PRIOR * np.sqrt(slack / _SLACKS[0]) * size * (x != 0) / or_one(np.abs(x))

    found, z, _ = _tightened(problem, on_grid, x, z, _SLACKS, prior)
    return found, z[0]


def profiled_errors(
    problem: TraceProblem, fit: Any, x: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """A `TraceFit`'s standard errors, widened for a curved valley (Bates and Watts, *Nonlinear
    Regression Analysis*, chapter 6). The least certain number is held some errors away, on each
    side, and the others are fitted again. Each error is at least its number's move over `√Δχ²`."""
    shares = np.where(np.isfinite(errors), errors / or_one(np.abs(x)), 0.0)
    if shares[at := shares.argmax()] < _LINEAR:
        return errors
    data, period = problem.data, float(fit.state.period)
    on_grid = functools.partial(_Smoother, problem.model, problem.free, data, period)
    z = np.asarray(fit(data.t[0] + period * np.arange(POINTS) / POINTS))
    along = np.nan_to_num(_PROFILED * fit.correlation[at] * errors, posinf=0, neginf=0)
    count, totals, ends = data.is_known.sum(), list[float](), list[np.ndarray]()

    def hold(slack: float, size: float) -> np.ndarray:
        return (np.arange(len(x)) == at) * _HOLD * size / np.sqrt(count) / errors[at]

    with contextlib.suppress(SolveError, ValueError):  # A bound may lie in the way.
        for first in (x, x + along, x - along):
            end, _, total = _tightened(problem, on_grid, first, z, _SLACKS[2::2], hold)
            totals, ends = [*totals, total], [*ends, end]
    rises = (count * (total / totals[0] - 1) for total in totals)
    moves = (
        np.abs(end - x) / np.sqrt(max(rise, 1.0)) for end, rise in zip(ends, rises, strict=True)
    )
    return np.max([errors, *moves], axis=0)
