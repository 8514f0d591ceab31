"""Seeds for the pieces of the critical manifold that plain Newton steps do not reach.

From afar, a small isola is the lowest point of a valley of |fast|. Two things keep Newton's method
from it. Larger curves attract the steps, so it solves `fast(u) / distance(u, known curves) = 0`:
deflation (Farrell, Birkisson and Funke, SIAM J. Sci. Comput. 37, 2015). And the valley can be so
narrow that steps of least length only cross it. So each seed has its own metric, which stretches
the direction in which a step fails: space dilation (Shor, *Minimization Methods for
Non-Differentiable Functions*). That metric is why this iteration is not `numerics/newton`.
"""

from collections.abc import Sequence

import numpy as np

from smst_jax.critical.domain import SAME_POINT, SearchDomain
from smst_jax.numerics.dense import matvec
from smst_jax.numerics.scales import TINY, ULP

#: A step only halves the distance to a double root, and about as many again shape the metric.
_MAX_STEPS = 80
#: A seed whose step is rejected this often is at a face, or at a minimum that is no root.
_MAX_REJECTIONS = 16
#: A rejected step makes the direction in which it failed this many times longer.
_DILATION = 6.0
#: At first a seed's axes differ by up to this factor, as may those of a box around a round isola.
_ANISOTROPY = 1e4


class _DeflatedRates:
    """The fast rates over the distance from some curves in the unit cube."""

    def __init__(self, domain: SearchDomain, curves: Sequence[np.ndarray]) -> None:
        # Importing it is slow, and adds a filter to the process's warnings.
        from scipy.spatial import KDTree

        self.domain, self.tree = domain, None
        if curves:
            self.starts = np.vstack([u[:-1] for u in curves])
            self.chords = np.vstack([np.diff(u, axis=0) for u in curves])
            self.tree = KDTree(self.starts + self.chords / 2)

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and the Jacobians, which are NaN where the field is not finite."""
        points = self.domain.evaluate(u)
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
def deflated_newton(
    domain: SearchDomain, curves: Sequence[np.ndarray], seeds: np.ndarray
) -> np.ndarray:
    """Where damped Newton steps lead the seeds, if these curves are deflated."""
    deflated, u = _DeflatedRates(domain, curves), seeds.copy()
    values, jacobians = deflated(u)
    # The columns of a seed's basis have unit length in its metric.
    bases = np.eye(u.shape[1]) / _ANISOTROPY ** np.random.default_rng(0).random((*u.shape, 1))
    damping, rejections = np.ones((len(u), 1)), np.zeros(len(u), dtype=int)
    active = np.flatnonzero(np.isfinite(values).all(axis=1))
    for _ in range(_MAX_STEPS):
        if not len(active):
            break
        basis = bases[active]
        inverse = _pseudo_inverse(jacobians[active] @ basis)
        step = -matvec(inverse, values[active])
        move = np.nan_to_num(matvec(basis, step))
        length = np.abs(move).max(axis=1, keepdims=True)
        fraction = np.minimum(damping[active], 0.5 / length)
        trial = (u[active] + fraction * move).clip(0, 1)
        new_values, new_jacobians = deflated(trial)
        # The natural monotonicity test, as in `numerics/newton`.
        next_step = -matvec(inverse, new_values)
        accept = (_dot(next_step, next_step) <= (1 - fraction / 4) ** 2 * _dot(step, step))[:, 0]

        # The gradient of the residual's nonlinear part is the direction to dilate.
        nonlinear = (next_step - (1 - fraction) * step)[:, None]
        gradient = (nonlinear @ inverse @ (new_jacobians - jacobians[active]) @ basis)[:, 0]
        direction = np.nan_to_num(gradient / np.sqrt(_dot(gradient, gradient)), posinf=0, neginf=0)
        shrunk = (1 - 1 / _DILATION) * matvec(basis, direction)[..., None] * direction[:, None]
        bases[active[~accept]] -= shrunk[~accept]

        moved = active[accept]
        u[moved], values[moved] = trial[accept], new_values[accept]
        jacobians[moved] = new_jacobians[accept]
        damping[active] = np.where(accept[:, None], np.minimum(2 * fraction, 1), fraction / 2)
        rejections[active] += ~accept
        active = active[(length[:, 0] > SAME_POINT / 10) & (rejections[active] < _MAX_REJECTIONS)]
    return u


def _pseudo_inverse(matrices: np.ndarray) -> np.ndarray:
    """Pseudo-inverses that do not depend on the units of the rows."""
    sizes = np.abs(matrices).max(axis=2, keepdims=True) + TINY
    q, r = np.linalg.qr(np.nan_to_num(matrices / sizes).swapaxes(1, 2))
    # A pivot that is only rounding is raised, so that dependent rows stop no other seed.
    r += np.eye(r.shape[1]) * (np.abs(r) < ULP / 2) * ULP
    return q @ np.linalg.inv(r).swapaxes(1, 2) / sizes.swapaxes(1, 2)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(axis=1, keepdims=True)
