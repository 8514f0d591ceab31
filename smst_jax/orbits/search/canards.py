"""A first guess for a canard, in three pieces (Guckenheimer and Kuehn, SIADS 8, 2009).

One trajectory leaves the sheet at the departure point, in its unstable manifold. The free parameter
is bisected until that trajectory comes back in the sheet's stable manifold. The slow manifold from
there to the departure point closes the loop.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from smst_jax.core.failure import Named
from smst_jax.core.sharing import shared_jit
from smst_jax.critical.sheet import project
from smst_jax.ivp.goal import Goal
from smst_jax.numerics.scales import TINY
from smst_jax.orbits.cycles import Departure
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.linearisation import FastLinearisation, linear_range, sheet_distances
from smst_jax.orbits.search.simulation import FOREVER
from smst_jax.orbits.search.slow_segments import SlowSegment
from smst_jax.orbits.search.splitting import (
    ChartedSimulation,
    LogChart,
    Separation,
    ShootingFamily,
    SplittingSearch,
)
from smst_jax.orbits.solving import SearchError
from smst_jax.system import Model, Plane

#: The free parameter is searched within these fractions of its value, up to so many steps in all.
_SPREADS = ((0.06, 30_000), (0.18, 60_000))
#: A return at least this near to the sheet is a good guess. Where eps is too large for that, the
#: second figure must do, once the bracket has this relative width.
_NEAR, _FAIR, _NARROW = 0.08, 1.0, 1e-9
#: A product that cancels to this fraction of its terms is that of perpendicular vectors.
_PERPENDICULAR = 1e-6
#: A distance in the chart within which a trajectory is at the departure point.
_AT_DEPARTURE = 0.5


@shared_jit
def _project(model: Model, state: jax.Array) -> tuple[jax.Array, jax.Array]:
    return project(model, state)


def canard_candidates(
    model: Model, free: tuple[str, ...], departure: Departure
) -> Iterator[tuple[Arc, float, Any]]:
    """Loops, the likeliest first, each with the parameter's value and the departure's distance.
    It ends in `SearchError`."""
    value, fibre = float(model.params.unpack()[free[0]]), _UnstableFibre(model, departure)
    chart, distance = fibre.chart_and_distance()

    def shoot(value: float) -> ChartedSimulation | None:
        values: Any = np.array([value])
        try:
            here = _UnstableFibre(model.with_values(free, values), departure)
        except SearchError:
            return None
        return ChartedSimulation(here.model, here.state_at(distance), chart)

    family, search = ShootingFamily(shoot), SplittingSearch()
    for spread, most_steps in _SPREADS:
        search.add(family, value + spread * (abs(value) or 1.0) * np.array([-1.0, 0.0, 1.0]))
        for pair in search:
            if (loop := _closed(pair, np.asarray(departure.axis))) is not None:
                yield loop, pair.low, distance
                pair.mark_handled()
            if search.steps > most_steps:
                search.clear()
    run = family.members.get(value)
    raise SearchError(
        f"No canard was found for {free[0]} within {spread:.0%} of {value:.6g}: the trajectories "
        f"that leave the sheet at {Named(fibre.base, model.names)} never come back to it upstream "
        "of that point. Give a closer value, or check depart and toward.",
        run.arc if run else Arc.constant(fibre.base),
    )


class _UnstableFibre:
    """At the departure: its `base` on the slow manifold, and its `direction`, whose product with
    `toward` is 1."""

    def __init__(self, model: Model, departure: Departure) -> None:
        self.model, self.toward, count = model, np.asarray(departure.toward), model.fast_count
        on_sheet, found = jax.device_get(_project(model, np.asarray(departure.state)))
        if not found:
            raise SearchError(
                "No point of the critical manifold was found near depart, "
                f"{Named(departure.state, model.names)}. Give fast coordinates nearer to the "
                "sheet, and check that it reaches these slow ones.",
                Arc.constant(np.asarray(departure.state)),
            )
        fast = FastLinearisation(model, on_sheet[None])
        if fast.unstable[0] != 1:
            raise SearchError(
                f"The sheet at depart, {Named(on_sheet, model.names)}, has {fast.unstable[0]} "
                "unstable fast directions, but a canard with two sides needs exactly one. Choose a "
                "point on a saddle or repelling sheet.",
                Arc.constant(on_sheet),
            )
        direction, offset = fast.leading[0], fast.offsets()[0]
        terms = self.toward * direction[:count]
        if abs(terms.sum()) <= _PERPENDICULAR * np.abs(terms).sum():
            raise SearchError(
                "toward picks no side: it is perpendicular to the unstable direction "
                f"({Named(direction[:count], model.names[:count])}). Give that direction or its "
                "negative.",
                Arc.constant(on_sheet),
            )
        self.base, self.direction = on_sheet - offset, direction / terms.sum()
        #: The slow manifold's distance from the critical one.
        self.lag = abs(self.toward @ offset[:count])

    def chart_and_distance(self) -> tuple[LogChart, float]:
        """A chart on the scale over which the sheet changes, and the distance at which to leave."""
        model, z = self.model, self.base
        reach = linear_range(model, z, self.direction, model.fast_count)
        scale = 3 * reach * np.abs(self.direction)
        if upstream := SlowSegment.start(model, z, Goal.of(None, -FOREVER, model.names)):
            rates = FastLinearisation(model, upstream.states).eigenvalues[:, 0].real
            changed = np.abs(np.log(np.abs(rates / rates[0]) + TINY)) > 1
            end = np.argmax(changed) + 1 if changed.any() else None
            scale += np.ptp(upstream.states[:end], axis=0)
        scale = np.where(scale > 0, scale, np.abs(z) + 1e-12 * scale.max())
        # Beyond the error of the first-order manifold, so that the side is certain. A power of 2
        # stays the same when the parameters move a little, so derivatives match differences.
        distance = max(0.1 * reach, self.lag * min(1.0, self.lag / reach))
        return LogChart(z, scale), 2 ** np.ceil(np.log2(distance))

    def state_at(self, distance: float) -> np.ndarray:
        """The point that meets the departure condition most nearly."""
        states = self.base + distance * np.linspace(0.05, 3, 60)[:, None] * self.direction
        offsets = FastLinearisation(self.model, states).offsets()[:, : len(self.toward)]
        beyond = states[offsets @ self.toward >= distance]
        return beyond[0] if len(beyond) else self.base + distance * self.direction


def _closed(pair: Separation, axis: Any) -> Arc | None:
    """The loop, if two trajectories separate on the sheet, upstream of the departure."""
    run, nodes = pair.approach(after=_AT_DEPARTURE)
    if len(nodes) == 0:
        return None
    states = run.states[nodes]
    distances = sheet_distances(run.model, states, run.chart.scales_at(states))
    if distances.min() > (_FAIR if pair.is_narrow(_NARROW) else _NEAR):
        return None

    arrival = nodes[np.argmin(distances)]
    goal = Goal(Plane(axis, np.float64(axis @ run.start), np.float64(0)), np.float64(1))  # type: ignore[arg-type]
    slow = SlowSegment.start(run.model, run.states[arrival], goal)
    if slow and slow.arrived and np.abs(run.chart(slow.states[-1])).max() < 2 * _AT_DEPARTURE:
        return run.up_to(arrival) + slow.with_layers(run.states[arrival], slow.t[-1], run.start)

    # A canard so short that the simulation itself passes the departure point.
    heights = (states - run.start) @ axis
    is_near = np.abs(run.chart(states[1:])).max(axis=1) < _AT_DEPARTURE
    if len(passes := nodes[:-1][is_near & (heights[:-1] * heights[1:] <= 0)]):
        return run.up_to(passes[-1])
    pair.mark_handled()
    return None
