"""A first estimate of parameters, from a model that the recording drives.

The observed variables get the further rate `k (y(t) - z)`, where y is the recorded waveform
(Abarbanel, Creveling, Farsian and Kostuk, SIAM J. Appl. Dyn. Syst. 8, 2009). For a large gain k the
model then has the recording's period, phase and number of spikes whatever its parameters, so that
`y - z` is a mild function of them. The gain is lowered as the fit goes on.

The driven cycle is only a guess, and y has a kink at each sample. So it is not collocated, but
solved for on an even grid, with the backward differences of order 4, which damp stiff modes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import Array
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.dense import value_and_jacobian
from smst_jax.numerics.scales import or_one
from smst_jax.system import Model

POINTS = 2048
_DIFFERENCES = np.array([25, -48, 36, -16, 3]) / 12
_NEWTON_STEPS, _CONVERGED, _LEAST_DAMPING = 15, 1e-7, 1e-2
#: The least first gain, times the period, and the factor by which it outweighs a growth.
_FIRST_GAIN, _OUTWEIGHING = 1000.0, 4.0
NOT_DRIVEN = "The model has no periodic response to the recording at these parameters."


@shared_jit(statics=["free"])
def _linearised(
    model: Model, free: tuple[str, ...], x: Array, states: Array
) -> tuple[Array, Array]:
    """The rates, and their derivatives by the state and then by the free numbers."""

    def field(both: Array) -> Array:
        return model.with_values(free, both[-len(x) :]).field(both[: -len(x)])

    return jax.vmap(lambda z: value_and_jacobian(field, jnp.append(z, x)))(states)


class DrivenCycle:
    """`waveform` has the observed `columns` at `POINTS` even phases."""

    def __init__(
        self,
        model: Model,
        free: tuple[str, ...],
        waveform: np.ndarray,
        columns: np.ndarray,
        period: float,
    ) -> None:
        from scipy import sparse

        self._model, self._free, self._period = model, free, period
        self._waveform, self._columns, size = waveform, columns, len(model.names)
        shifts = (sparse.eye(POINTS, k=-k) + sparse.eye(POINTS, k=POINTS - k) for k in range(5))
        slope = POINTS * sum(c * shift for c, shift in zip(_DIFFERENCES, shifts, strict=True))
        self._slope = sparse.kron(slope, sparse.eye(size), "csr")
        self.failures = 0
        self._is_seen = np.tile(np.isin(np.arange(size), columns), POINTS)
        self._target = self.first_states(np.zeros(size)).ravel()

    def first_states(self, start: np.ndarray) -> np.ndarray:
        states = np.tile(start, (POINTS, 1))
        states[:, self._columns] = self._waveform
        return states

    def first_gain(self, x: np.ndarray, states: np.ndarray) -> float:
        """It outweighs the observed variables' own growth."""
        jacobians = np.nan_to_num(np.asarray(_linearised(self._model, self._free, x, states)[1]))
        growth = self._period * jacobians[:, self._columns, self._columns].max()
        return float(max(_FIRST_GAIN, _OUTWEIGHING * growth))

    def _equations(self, x: np.ndarray, z: np.ndarray, gain: float) -> tuple[np.ndarray, Any]:
        rates, jacobians = map(np.asarray, _linearised(self._model, self._free, x, z))
        drive = gain * self._is_seen * (self._target - z.ravel())
        return self._slope @ z.ravel() - self._period * rates.ravel() - drive, jacobians

    @np.errstate(all="ignore")
    def solve(self, x: np.ndarray, z: np.ndarray, gain: float) -> tuple[np.ndarray, np.ndarray]:
        """The states, from a guess for them, and their derivatives by x."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        size, places = z.shape[1], np.arange(POINTS + 1)
        misses, jacobians = self._equations(x, z, gain)
        for _ in range(_NEWTON_STEPS):
            own = sparse.bsr_array((self._period * jacobians[..., :size], places[:-1], places))
            matrix = self._slope - own + sparse.diags(gain * self._is_seen)
            try:
                solve = splu(sparse.csc_array(matrix), permc_spec="NATURAL").solve
            except RuntimeError:
                break
            step, damping = solve(misses).reshape(z.shape), 1.0
            units = or_one(np.abs(z).max(axis=0) + np.abs(z - step).max(axis=0))
            if (length := np.abs(step / units).max()) < _CONVERGED:
                slopes = solve(self._period * jacobians[..., size:].reshape(z.size, -1))
                return z - step, slopes.reshape(*z.shape, -1)
            # Deuflhard's test: the next step, by the same matrix, must be shorter.
            while damping > _LEAST_DAMPING:
                misses, jacobians = self._equations(x, z - damping * step, gain)
                if np.abs(solve(misses).reshape(z.shape) / units).max() < length:
                    break
                damping /= 3
            else:
                break
            z = z - damping * step
        self.failures += 1
        raise SolveError(NOT_DRIVEN)
