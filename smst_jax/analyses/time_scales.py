"""Which variables are slow: their rates of relaxation along the attractor."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from smst_jax.core import display
from smst_jax.core.inputs import ArrayLike
from smst_jax.core.pytree import has_tracer, is_staged
from smst_jax.core.tables import Columns, Tabular
from smst_jax.numerics.polynomials import interpolation, to_legendre
from smst_jax.orbits.search.arcs import NODES, Arc
from smst_jax.orbits.search.attractor import attractor
from smst_jax.orbits.search.linearisation import linearise
from smst_jax.system import Model, System, as_state

#: A smaller ratio of neighbouring rates is no separation of time scales.
CLEAR_GAP = 5.0
#: The steps whose Jacobians are held at once.
_BATCH = 64
#: A variable's effect on itself that is below this fraction of its other measure is rounding.
_NO_EFFECT = 1e-12
#: A modulus has kinks within a step, so the step's own nodes would give its mean only to 1%.
_TO_MIDPOINTS = interpolation(NODES, (np.arange(128) + 0.5) / 128)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TimeScales(Tabular):
    """The variables, ranked by how fast they move.

    Attributes:
        names: The variables, fastest first.
        slow: The variables below the largest ratio of neighbouring rates, for `system.split`.
        gap: That ratio. It is 1 if there are no two rates to compare.
        attractor: `"equilibrium"`, `"cycle"`, or `"trajectory"` if the run never repeats.
    """

    names: tuple[str, ...]
    _rates: np.ndarray
    slow: tuple[str, ...]
    gap: float
    attractor: str

    @property
    def rates(self) -> dict[str, float]:
        """Each variable's rate, by name and fastest first."""
        return dict(zip(self.names, self._rates.tolist(), strict=True))

    @property
    def is_clear(self) -> bool:
        """Whether the gap is at least 5. If not, a split there explains little."""
        return bool(self.gap >= CLEAR_GAP)

    def to_dict(self) -> Columns:
        """One row for each variable: its `name`, its `rate`, and whether it is `slow`."""
        names, rates = np.array(self.names), self._rates
        return {"name": names, "rate": rates, "slow": np.isin(names, self.slow)}

    def _verdict(self) -> str:
        found = f"{', '.join(self.slow) or 'none'}, by a factor of {self.gap:.3g}"
        verdict = f"slow: {found}" if self.is_clear else f"no clear gap; the slowest: {found}"
        return verdict + ", at rest: a spike may rank them otherwise" * (
            self.attractor == "equilibrium"
        )

    def __repr__(self) -> str:
        return f"TimeScales({self._verdict()}; rates {display.assignments(self.rates, 3)})"

    def _repr_html_(self) -> str:
        slow = self.slow if self.is_clear else ()
        rows = ([x, f"{rate:.3g}", "slow" * (x in slow)] for x, rate in self.rates.items())
        card = display.card("TimeScales", {"on the": self.attractor, "found": self._verdict()})
        return card + display.grid(["variable", "rate", ""], rows)


def time_scales(system: System, params: Mapping[str, Any], start: ArrayLike) -> TimeScales:
    """Rank the variables along the attractor of `start`, and suggest the slow ones.

    A variable's rate is the time mean of `|∂Fᵢ/∂zᵢ|`. If it does not act on itself, its rate is π
    times its mean speed over its range, which for a sine is the frequency; or, where it stands
    still, that at which the others bring it back.

    Args:
        system: An autonomous system.
        params: Its parameters.
        start: A state, or a mapping by name.
    """
    model = Model.of(system, params)
    state = as_state(start, model.names, "start")
    if is_staged() or has_tracer((model, state)):
        raise TypeError("time_scales is a search, and cannot run under jit, vmap or grad.")
    kind, arc = attractor(model, np.asarray(state))
    rates = _rates(model, arc, kind == "equilibrium")
    order = np.argsort(-rates, kind="stable")
    names, moving = [model.names[at] for at in order], rates[order][rates[order] > 0]
    # A variable that never moves is slow, but must not hide the gap among the others.
    ratios = moving[:-1] / moving[1:]
    count, gap = (ratios.argmax() + 1, ratios.max()) if len(ratios) else (1, 1.0)
    gap = np.inf if len(moving) == 1 < len(names) else gap
    slow = tuple(x for x in model.names if x in names[count:])
    return TimeScales(tuple(names), rates[order], slow, float(gap), kind)


def _rates(model: Model, arc: Arc, is_at_rest: bool) -> np.ndarray:
    widths, size = np.diff(arc.t) / arc.t[-1], len(model.names)
    own, speed, mean = np.zeros(size), np.zeros(size), np.zeros((size, size))
    lowest = highest = arc.values[0, 0]
    for at in range(0, len(widths), _BATCH):
        values, weights = arc.values[at : at + _BATCH], widths[at : at + _BATCH]
        rates, jacobians = linearise(model, values.reshape(-1, size))
        jacobians = np.nan_to_num(jacobians, posinf=0.0, neginf=0.0)
        own += weights @ _mean_modulus(np.einsum("nii->ni", jacobians).reshape(values.shape))
        speed += weights @ _mean_modulus(rates.reshape(values.shape))
        mean += np.tensordot(np.outer(weights, to_legendre(NODES)[0]).ravel(), jacobians, 1)
        states = (_TO_MIDPOINTS @ values).reshape(-1, size)
        lowest, highest = np.minimum(lowest, states.min(0)), np.maximum(highest, states.max(0))
    extent = highest - lowest
    is_moving = (extent > 1e-6 * arc.peak) & (not is_at_rest)
    other = np.where(is_moving, np.pi * speed / np.where(is_moving, extent, 1.0), _returns(mean))
    return np.where(own > _NO_EFFECT * other, own, other)


def _mean_modulus(values: np.ndarray) -> np.ndarray:
    return np.abs(_TO_MIDPOINTS @ values).mean(axis=1)


def _returns(jacobian: np.ndarray) -> np.ndarray:
    """Each variable's rate if all others follow it at once, and at most that of its loops."""
    loops = np.sqrt(np.abs(jacobian * jacobian.T).sum(axis=1))
    with np.errstate(divide="ignore"):
        return np.minimum(loops, 1 / np.abs(np.diag(np.linalg.pinv(jacobian, rcond=0))))
