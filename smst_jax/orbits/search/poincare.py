"""The Poincaré map, linearised about one simulated round of an oscillation."""

from typing import NamedTuple, Self

import numpy as np

from smst_jax.collocation import scheme
from smst_jax.manifolds.flow import radau
from smst_jax.orbits.search.passages import survey
from smst_jax.orbits.search.paths import NODES, Path
from smst_jax.system import Model

_TO_RADAU = scheme.interpolation(len(NODES), radau.NODES[1:])
#: The most entries of Jacobians that are held at once.
_ENTRIES = 2**23
#: A variable tends to zero if Newton's method for the map leaves less than this share of it. One
#: that tends to a level of its own, as in logistic growth, keeps half or more.
_CANCELLED = 0.25
#: The error of a multiplier from a simulated round.
_NEUTRAL = 1e-8
#: This far below its peak in the run, a variable may be the integrator's noise, and need not decay.
_NOISE = 1e-50


class Round(NamedTuple):
    """One round of a trajectory, from a plane back to it. Vectors are divided by `units`."""

    path: Path
    units: np.ndarray
    normal: np.ndarray
    #: The projection onto the plane along the flow.
    projection: np.ndarray
    #: The map's Jacobian.
    jacobian: np.ndarray
    #: For each variable, the number of its own time scales in the round, plus 1.
    damping: np.ndarray

    @classmethod
    def of(cls, model: Model, path: Path, peak: np.ndarray) -> Self:
        """`peak` has the variables' largest magnitudes in the whole run."""
        units = path.units(peak)
        flow = survey(model, path.values[-1, -1:])[0][0] / units
        with np.errstate(all="ignore"):
            monodromy, coupling = _linearised(model, path, units)
            damping = 1 + np.sqrt((coupling * coupling.T).sum(axis=1))
            normal = _influence(coupling / damping[:, None]) * flow
            projection = np.eye(len(flow)) - np.outer(flow, normal) / (normal @ flow)
            return cls(path, units, normal, projection, projection @ monodromy, damping)

    @property
    def change(self) -> np.ndarray:
        """How far the round has moved the state."""
        return (self.path.values[-1, -1] - self.path.values[0, 0]) / self.units


def _linearised(model: Model, path: Path, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variational equation over a path, by the Radau method on the path's own steps, and the
    integral of the Jacobian's moduli."""
    # The trajectory stays in an invariant plane that it lies in, stable or not.
    size, is_free = len(units), path.peak > 0
    factors = np.where(is_free & is_free[:, None], units / units[:, None], 0.0)
    product, total = np.eye(size), np.zeros((size, size))
    states, starts = _TO_RADAU @ path.values, np.tile(product, (radau.STAGES, 1))
    for part in np.array_split(np.arange(len(states)), 1 + states.size * size // _ENTRIES):
        jacobians = survey(model, states[part].reshape(-1, size))[1] * factors
        stages = jacobians.reshape(len(part), radau.STAGES, size, size)
        stages = np.diff(path.t)[part, None, None, None] * stages
        total += np.abs(stages).mean(axis=1).sum(axis=0)
        for step in stages:
            product = _solve(radau.stage_matrix(step), starts)[-size:] @ product
    return product * is_free, total


def _solve(matrix: np.ndarray, sides: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, sides)
    except np.linalg.LinAlgError:
        return sides * np.nan


def _influence(coupling: np.ndarray) -> np.ndarray:
    """Each variable's part in the oscillation: the left Perron vector of the couplings.

    One that is only carried along must not tilt the plane, since the cycle may lie far off in it.
    """
    values, vectors = np.linalg.eig(np.nan_to_num(coupling.T * (1 - np.eye(len(coupling)))))
    leading = np.argmax(values.real)
    return np.abs(vectors[:, leading]) if values[leading].real > 0 else np.ones(len(values))


def with_zeros(model: Model, path: Path, sizes: np.ndarray) -> Path:
    """One round of a run whose variables had these sizes, with exact zeros for those that
    tend to an invariant plane.

    What is left of such a variable is wrong by all of itself, however small it is. Newton's method
    would slide the orbit's mesh to explain that.
    """
    is_noise = invariant_part(model, path, path.peak <= _NOISE * sizes)
    path = Path(path.t, path.values * ~is_noise)
    found, ends = Round.of(model, path, path.peak), path.values[[0, -1], [0, -1]]
    with np.errstate(all="ignore"):
        move = _solve(np.eye(len(found.units)) - found.jacobian, found.jacobian @ found.change)
        is_zero = np.abs(ends[1] + move * found.units) <= _CANCELLED * np.abs(ends).max(axis=0)
    is_zero = invariant_part(model, path, is_zero | (path.peak <= _NOISE * sizes))
    if is_zero.all() or not path.peak[is_zero].any():
        return path
    # A population in its trough is near such a plane too, but the others depend on it.
    rates, without = (survey(model, path.states * kept)[0] for kept in (True, ~is_zero))
    effects = np.trapezoid(np.abs(rates - without), path.times, axis=0) / found.damping
    is_negligible = (effects <= _CANCELLED * path.peak)[~is_zero].all()
    return Path(path.t, path.values * ~is_zero) if is_negligible else path


def is_neutral(model: Model, path: Path) -> bool:
    """Whether a closed round has a second multiplier 1, as far as a simulation can tell."""
    jacobian = np.nan_to_num(Round.of(model, path, path.peak).jacobian)
    return bool(np.abs(np.linalg.eigvals(jacobian) - 1).min() < _NEUTRAL)


def invariant_part(model: Model, path: Path, among: np.ndarray) -> np.ndarray:
    """The most of these variables that stay at zero along a path if all of them are there."""
    while among.any():
        is_driven = among & survey(model, path.states * ~among)[0].any(axis=0)
        if not is_driven.any():
            break
        among = among & ~is_driven
    return among
