"""Seeds for the pieces of the critical manifold that plain Newton steps do not reach.

From afar, a small isola is the lowest point of a valley of |fast|. Two things keep Newton's method
from it. Larger curves attract the steps, so the rates are divided by the distance from those that
are known: deflation, after Farrell, Birkisson and Funke. And the box can make the valley so narrow
that steps of least length only cross it. So each seed has its own measure of length, in which a
direction that spoils a step becomes longer: space dilation, after Shor.
"""

from collections.abc import Sequence

import numpy as np

from smst_jax.manifolds.geometry.box import Terrain

#: A step only halves the distance to a double root, and about as many again shape the metric.
_MAX_STEPS = 80
#: A seed whose step is refused this often is at a wall, or at a minimum that is no root.
_MAX_REFUSALS = 16
#: A refused step makes the direction that spoiled it this many times longer.
_DILATION = 6.0
#: At first a seed's axes differ by up to this factor, as may those of a box around a round isola.
_ANISOTROPY = 1e4
#: A seed whose step is this short, as a share of the box, is near enough to settle.
_ARRIVED = 1e-8
#: A smaller pivot is rounding, and is raised so that dependent rows stop no other seed.
_SINGULAR = 1e-16


class _Deflated:
    """The fast rates over the distance from some curves in the unit cube."""

    def __init__(self, terrain: Terrain, curves: Sequence[np.ndarray]) -> None:
        self.terrain = terrain
        if curves:
            self.starts = np.vstack([u[:-1] for u in curves])
            self.chords = np.vstack([np.diff(u, axis=0) for u in curves])
        # Importing it is slow, and adds a filter to the process's warnings.
        from scipy.spatial import KDTree

        self.tree = KDTree(self.starts + self.chords / 2) if curves else None

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the Jacobians, which are NaN where the field is not finite."""
        points = self.terrain.settle(u, steps=0)
        rates = np.where(points.is_finite[:, None], points.rates, np.nan)
        if self.tree is None:
            return rates, points.jacobian
        nearest = self.tree.query(u)[1]
        away, chord = u - self.starts[nearest], self.chords[nearest]
        away -= chord * np.nan_to_num(_dot(away, chord) / _dot(chord, chord)).clip(0, 1)
        distance = np.sqrt(_dot(away, away))
        jacobian = points.jacobian - rates[..., None] * (away / distance**2)[:, None]
        return rates / distance, jacobian / distance[..., None]


@np.errstate(all="ignore")
def away_from(terrain: Terrain, curves: Sequence[np.ndarray], seeds: np.ndarray) -> np.ndarray:
    """Where damped Newton steps lead the seeds, if these curves are deflated."""
    deflated, u = _Deflated(terrain, curves), seeds.copy()
    values, jacobians = deflated(u)
    # A step of unit length in a seed's metric is a column of its basis.
    bases = np.eye(u.shape[1]) / _ANISOTROPY ** np.random.default_rng(0).random((*u.shape, 1))
    damping, refusals = np.ones((len(u), 1)), np.zeros(len(u), dtype=int)
    going = np.flatnonzero(np.isfinite(values).all(axis=1))
    for _ in range(_MAX_STEPS):
        if not len(going):
            break
        basis = bases[going]
        inverse = _inverse(jacobians[going] @ basis)
        step = -_times(inverse, values[going])
        move = np.nan_to_num(_times(basis, step))
        length = np.abs(move).max(axis=1, keepdims=True)
        share = np.minimum(damping[going], 0.5 / length)
        trial = (u[going] + share * move).clip(0, 1)
        new_values, new_jacobians = deflated(trial)
        left = -_times(inverse, new_values)
        good = (_dot(left, left) <= (1 - share / 4) ** 2 * _dot(step, step))[:, 0]

        # The gradient of the part of the residual that the linear model did not foresee.
        unforeseen = (left - (1 - share) * step)[:, None]
        spoiler = (unforeseen @ inverse @ (new_jacobians - jacobians[going]) @ basis)[:, 0]
        spoiler = np.nan_to_num(spoiler / np.sqrt(_dot(spoiler, spoiler)), posinf=0, neginf=0)
        shrunk = (1 - 1 / _DILATION) * _times(basis, spoiler)[..., None] * spoiler[:, None]
        bases[going[~good]] -= shrunk[~good]

        moved = going[good]
        u[moved], values[moved] = trial[good], new_values[good]
        jacobians[moved] = new_jacobians[good]
        damping[going] = np.where(good[:, None], np.minimum(2 * share, 1), share / 2)
        refusals[going] += ~good
        going = going[(length[:, 0] > _ARRIVED) & (refusals[going] < _MAX_REFUSALS)]
    return u


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Pseudo-inverses that do not depend on the units of the rows."""
    sizes = np.abs(matrices).max(axis=2, keepdims=True) + 1e-300
    q, r = np.linalg.qr(np.nan_to_num(matrices / sizes).swapaxes(1, 2))
    r += np.eye(r.shape[1]) * (np.abs(r) < _SINGULAR) * 2 * _SINGULAR
    return q @ np.linalg.inv(r).swapaxes(1, 2) / sizes.swapaxes(1, 2)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(axis=1, keepdims=True)
