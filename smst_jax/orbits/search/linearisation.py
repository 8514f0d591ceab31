"""The field's linearisation at many states, in numpy, and how far it holds."""

import jax
import numpy as np

from smst_jax.core.sharing import shared_jit
from smst_jax.critical.sheet import slow_manifold_offset
from smst_jax.system import Model

#: States in one compiled call.
_BATCH = 64
#: The flow counts as linear while its leading eigenvalue changes by less than this fraction.
_NONLINEAR = 0.15
#: The step of a finite difference, as a fraction of the displacement that it stands for.
_DIFFERENCE = 1e-3


@shared_jit
def _linearise(model: Model, states: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(model.field_and_jacobian)(states)


def linearise(model: Model, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The field and its Jacobian at any number of states. What is not finite becomes zero."""
    padded = states.take(np.arange(len(states) + -len(states) % _BATCH), axis=0, mode="clip")
    parts = [_linearise(model, padded[at : at + _BATCH]) for at in range(0, len(padded), _BATCH)]
    both = (np.concatenate(part)[: len(states)] for part in zip(*parts, strict=True))
    rates, jacobians = (np.where(np.isfinite(part), part, 0.0) for part in both)
    return rates, jacobians


def linear_range(model: Model, z: np.ndarray, direction: np.ndarray, size: int) -> float:
    """How far along `direction`, either way, the leading eigenvalue of the Jacobian's first `size`
    rows and columns stays about the same. It is the scale of the nonlinearity, in any units."""
    distances = 10 ** np.linspace(-12, 12, 96) * np.array([[1.0], [-1.0]])
    jacobians = linearise(model, z + np.append(0.0, distances)[:, None] * direction)[1]
    leading = np.linalg.eigvals(jacobians[:, :size, :size]).real.max(axis=1)
    differs = (np.abs(leading[1:] / leading[0] - 1) > _NONLINEAR).reshape(2, -1).any(axis=0)
    return float(distances[0, np.argmax(differs)]) if differs.any() else 1.0


class FastLinearisation:
    """That of the fast subsystem, with a row for each state. `eigenvalues` has the largest real
    part first, and `leading` is that one's vector. Vectors have zeros for the slow variables."""

    def __init__(self, model: Model, states: np.ndarray) -> None:
        count = model.fast_count
        self.rates, self.jacobians = linearise(model, states)
        fast = self.jacobians[:, :count, :count]
        is_singular = np.linalg.slogdet(fast)[0] == 0
        self.inverses = np.linalg.inv(np.where(is_singular[:, None, None], np.eye(count), fast))
        values, vectors = np.linalg.eig(fast)
        order = np.argsort(-values.real, axis=1)
        self.eigenvalues = np.take_along_axis(values, order, axis=1)
        self.unstable = (values.real > 0).sum(axis=1)
        self._slow_zeros = np.zeros_like(states[:, count:])
        leading = vectors[np.arange(len(fast)), :, order[:, 0]].real
        self.leading = np.hstack([leading, self._slow_zeros])

    def offsets(self) -> np.ndarray:
        """The displacements from the slow manifold."""
        fast = slow_manifold_offset(self.rates, self.jacobians, self.inverses)
        return np.hstack([fast, self._slow_zeros])


def sheet_distances(model: Model, states: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Small for a state that follows a sheet with one unstable direction, else 1 or more.

    It is the largest of the scaled distance from the slow manifold, the relative change of the fast
    Jacobian over that distance, and its change within one fast time. The last two rule out folds.
    """
    count, here = model.fast_count, FastLinearisation(model, states)
    offsets = here.offsets()
    fast_times = 1 / np.maximum(np.abs(here.eigenvalues).min(axis=1), 1e-100)
    result = np.abs(offsets / scales).max(axis=1)
    for move in (offsets, fast_times[:, None] * here.rates):
        change = linearise(model, states + _DIFFERENCE * move)[1] - here.jacobians
        relative = here.inverses @ change[:, :count, :count] / _DIFFERENCE
        size = np.sqrt(np.abs(relative * relative.swapaxes(1, 2)).sum(axis=2)).max(axis=1)
        result = np.maximum(result, size)
    return np.where(here.unstable == 1, np.nan_to_num(result, nan=np.inf), np.inf)
