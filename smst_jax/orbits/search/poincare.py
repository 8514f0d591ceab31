"""The Poincaré map, linearised about one simulated revolution of an oscillation."""

import contextlib

import numpy as np

from smst_jax.ivp import radau
from smst_jax.numerics.polynomials import interpolation
from smst_jax.numerics.radau import radau_transition
from smst_jax.orbits.search.arcs import NODES, Arc
from smst_jax.orbits.search.linearisation import linearise
from smst_jax.system import Model

_TO_RADAU = interpolation(NODES, radau.NODES[1:])
#: The steps whose stages fill one compiled call of `linearise`. More would only take memory.
_BATCH = 9
#: A variable tends to zero if Newton's method for the map leaves less than this fraction of it.
#: One that tends to a level of its own, as in logistic growth, keeps half or more.
_CANCELLED = 0.25
#: The error of a multiplier from a simulated revolution.
_MULTIPLIER_ERROR = 1e-8
#: This far below its peak, a variable may be the integrator's noise, and need not decay.
_NEGLIGIBLE = 1e-50


class PoincareMap:
    """The return to the plane with this `normal` n through the end of `arc`, where the field is F.

    Its `jacobian` is `(I - F nᵀ / nᵀF) Φ`, the monodromy matrix and then the `projection` along the
    flow (Kuznetsov, *Elements of Applied Bifurcation Theory*). Vectors are divided by `units`.
    """

    def __init__(self, model: Model, arc: Arc, peak: np.ndarray) -> None:
        self.arc, self.units = arc, arc.units(peak)
        flow = linearise(model, arc.values[-1, -1:])[0][0] / self.units
        with np.errstate(all="ignore"):
            self.change = (arc.values[-1, -1] - arc.values[0, 0]) / self.units
            monodromy, coupling = _monodromy(model, arc, self.units)
            #: For each variable, the number of its own time scales in the revolution, plus 1.
            self.damping = 1 + np.sqrt((coupling * coupling.T).sum(axis=1))
            self.normal = _influence(coupling / self.damping[:, None]) * flow
            self.projection = np.eye(len(flow)) - np.outer(flow, self.normal) / (self.normal @ flow)
            self.jacobian = self.projection @ monodromy

    def is_neutral(self) -> bool:
        """Whether it has a multiplier 1, as far as a simulation can tell."""
        multipliers = np.linalg.eigvals(np.nan_to_num(self.jacobian))
        return bool(np.abs(multipliers - 1).min() < _MULTIPLIER_ERROR)


def _monodromy(model: Model, arc: Arc, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The solution of `Φ' = J Φ` by the Radau method on the arc's own steps, and `∫ |J| dt`."""
    # The trajectory stays in an invariant plane that it lies in, stable or not.
    size, is_free = len(units), arc.peak > 0
    factors = np.where(is_free & is_free[:, None], units / units[:, None], 0.0)
    product, total = np.eye(size), np.zeros((size, size))
    states, widths = _TO_RADAU @ arc.values, np.diff(arc.t)[:, None, None, None]
    for at in range(0, len(states), _BATCH):
        jacobians = linearise(model, states[at : at + _BATCH].reshape(-1, size))[1] * factors
        stages = widths[at : at + _BATCH] * jacobians.reshape(-1, radau.STAGES, size, size)
        total += np.abs(stages).mean(axis=1).sum(axis=0)
        try:
            for transition in radau_transition(stages):
                product = transition @ product
        except np.linalg.LinAlgError:
            product *= np.nan
    return product * is_free, total


def _influence(coupling: np.ndarray) -> np.ndarray:
    """Each variable's part in the oscillation: the left Perron vector of the couplings. One that
    is only carried along must not tilt the plane, since the cycle may lie far off in it."""
    values, vectors = np.linalg.eig(np.nan_to_num(coupling.T * (1 - np.eye(len(coupling)))))
    leading = np.argmax(values.real)
    return np.abs(vectors[:, leading]) if values[leading].real > 0 else np.ones(len(values))


def with_zeros(model: Model, arc: Arc, sizes: np.ndarray) -> Arc:
    """One revolution, with exact zeros for the variables that tend to an invariant plane from
    these `sizes`. What is left of such a variable has a relative error of 1, however small it is,
    and Newton's method would slide the orbit's mesh to explain that."""
    is_noise = invariant_part(model, arc, arc.peak <= _NEGLIGIBLE * sizes)
    arc = Arc(arc.t, arc.values * ~is_noise)
    poincare, ends = PoincareMap(model, arc, arc.peak), arc.values[[0, -1], [0, -1]]
    is_zero, jacobian = arc.peak <= _NEGLIGIBLE * sizes, poincare.jacobian
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        move = np.linalg.solve(np.eye(len(sizes)) - jacobian, jacobian @ poincare.change)
        is_zero |= np.abs(ends[1] + move * poincare.units) <= _CANCELLED * np.abs(ends).max(axis=0)
    is_zero = invariant_part(model, arc, is_zero)
    if is_zero.all() or not arc.peak[is_zero].any():
        return arc
    # A population in its trough is near such a plane too, but the others depend on it.
    rates, without = (linearise(model, arc.states * kept)[0] for kept in (True, ~is_zero))
    effects = np.trapezoid(np.abs(rates - without), arc.times, axis=0) / poincare.damping
    is_negligible = (effects <= _CANCELLED * arc.peak)[~is_zero].all()
    return Arc(arc.t, arc.values * ~is_zero) if is_negligible else arc


def invariant_part(model: Model, arc: Arc, among: np.ndarray) -> np.ndarray:
    """The largest subset of these variables that stay at zero along an arc if all are there."""
    while among.any():
        is_driven = among & linearise(model, arc.states * ~among)[0].any(axis=0)
        if not is_driven.any():
            break
        among = among & ~is_driven
    return among
