"""The slow flow averaged over cycles of the fast subsystem (Pontryagin and Rodygin, 1960):
`y' = (1/T) ∫ slow(x(t), y) dt`. A zero on a stable cycle is a state of tonic spiking."""

import contextlib
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from smst_jax.analyses.following import followed
from smst_jax.bifurcations.event import Event
from smst_jax.branches.results import Branch
from smst_jax.collocation import measures
from smst_jax.collocation.curve import Curve
from smst_jax.collocation.trajectory import curve_of
from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import Array
from smst_jax.core.sharing import shared_jit
from smst_jax.orbits.cycles import PeriodicOrbit
from smst_jax.system import Model, SlowFast

#: The tolerance of a zero, as a fraction of the slow variable's size.
_TOL = 1e-12


def averaged_flow(
    system: SlowFast, params: Mapping[str, Any], cycles: PeriodicOrbit | Branch
) -> Array:
    """The slow variables' mean rates on a cycle of `system.fast_subsystem()`, in the system's own
    time. It is differentiable. For a branch of such cycles there is a row for each.

    Args:
        system: The whole system.
        params: Its parameters, without the slow variables.
        cycles: A periodic orbit of the fast subsystem, or a branch of them.
    """
    model = Model.of_split(system, params)
    first = cycles[0] if isinstance(cycles, Branch) else cycles
    if not (isinstance(first, PeriodicOrbit) and first.names == system.fast_names):
        raise TypeError("cycles must be a periodic orbit of system.fast_subsystem(), or a branch.")
    if isinstance(cycles, Branch):
        return jnp.asarray(np.array([_averaged(model, cycle) for cycle in cycles]))
    return _averaged(model, cycles)


def _averaged(model: Model, cycle: PeriodicOrbit) -> Array:
    slow = [cycle.params[name] for name in model.names[model.fast_count :]]
    return _mean_rates(model, curve_of(cycle), slow)


@shared_jit
def _mean_rates(model: Model, curve: Curve, slow: list[Array]) -> Array:
    return measures.mean(curve, lambda x: model.field(jnp.hstack([x, *slow]))[model.fast_count :])


def averaged_equilibria(model: Model, branch: Branch) -> list[Event]:
    """The zeros on a branch of cycles in the one slow variable."""
    rates = np.array([_averaged(model, cycle) for cycle in branch])[:, 0]
    return [_zero(model, branch, int(at)) for at in np.flatnonzero(rates[:-1] * rates[1:] < 0)]


def _zero(model: Model, branch: Branch, at: int) -> Event:
    """Next to a homoclinic orbit the slow variable may not tell the cycles apart. The error is
    then that of the last bracket."""
    from scipy.optimize import brentq  # It is slow to import.

    name, (low, high) = branch.name, branch.params[branch.name][at : at + 2]
    cycles = {low: branch[at], high: branch[at + 1]}
    # An end may be a fold, from which the way to the other is ambiguous.
    start = branch[at + any(event.index == at for event in branch.events)]

    def rate(value: float) -> float:
        if value not in cycles:
            if (way := followed(start, name, until=value, stability=False)).ending != "target":
                raise SolveError(way.reason)
            cycles[value] = way[-1]
        return float(np.asarray(_averaged(model, cycles[value]))[0])

    size, value, error = max(abs(low), abs(high)), low, abs(high - low)
    if error > _TOL**0.75 * size:
        with contextlib.suppress(SolveError):
            value = brentq(rate, low, high, xtol=_TOL * size)
            error = (_TOL + 10 * float(cycles[value].error)) * size
    numbers = np.float64(value), np.float64(error)
    return Event(*numbers, cycles[value], "averaged_equilibrium", name, index=at)
