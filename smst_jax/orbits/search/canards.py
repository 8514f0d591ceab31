"""A first guess for a canard, in the paper's three pieces.

One trajectory leaves the sheet at the departure point, in its unstable manifold. The free parameter
is bisected until that trajectory comes back in the sheet's stable manifold. The slow manifold from
there to the departure point closes the loop.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from smst_jax.core.failure import Named
from smst_jax.manifolds.goal import Goal
from smst_jax.manifolds.sheet import project
from smst_jax.orbits.cycles import Departure
from smst_jax.orbits.search.passages import Fibres, Ride, linear_reach, remoteness
from smst_jax.orbits.search.paths import NotFound, Path
from smst_jax.orbits.search.shots import FOREVER, Shot
from smst_jax.orbits.search.splitting import Chart, Family, Search, Split, Track
from smst_jax.system import Model, Plane

#: The free parameter is searched within these shares of its value, one after the other.
_SPREADS = (0.06, 0.18)
#: A return at least this near to the sheet is a good guess. Where eps is too large for that, one
#: that bisection no longer improves must do.
_NEAR, _FAIR = 0.08, 1.0

_project = jax.jit(project)


class Candidate(NamedTuple):
    path: Path
    value: float
    departure: Departure


class _Launch(NamedTuple):
    """The slow manifold under the departure point, for one value of the parameter."""

    model: Model
    on_manifold: np.ndarray
    #: The unstable direction, with `toward · direction = 1`.
    direction: np.ndarray
    lag: float


def candidates(model: Model, free: tuple[str, ...], wish: Departure) -> Iterator[Candidate]:
    """Guesses for the canard, the likeliest first. It ends in `NotFound`."""
    value = float(model.params.unpack()[free[0]])
    launch = _launch(model, wish)
    chart, distance = _chart_and_distance(launch)
    departure = Departure(wish.state, wish.axis, wish.toward, np.float64(distance))  # type: ignore[arg-type]

    def shoot(value: float) -> Shot | None:
        try:
            here = _launch(model.with_values(free, np.array([value])), wish)  # type: ignore[arg-type]
        except NotFound:
            return None
        return Shot(here.model, _start(here, departure))

    family, search = Family(shoot, chart), Search()
    for spread in _SPREADS:
        search.add(family, value + spread * (abs(value) or 1.0) * np.array([-1.0, 0.0, 1.0]))
        for split in search:
            if (path := _closed(split, departure)) is not None:
                yield Candidate(path, split.low, departure)
                split.mark_handled()
            if search.steps > 30_000 * (1 + _SPREADS.index(spread)):
                search.clear()
    track = family.tracks.get(value)
    raise NotFound(
        f"No canard was found for {free[0]} within {_SPREADS[-1]:.0%} of {value:.6g}: the "
        f"trajectories that leave the sheet at {_named(model, launch.on_manifold)} never come back "
        "to it upstream of that point. Give a closer value, or check depart and toward.",
        track.path if track else Path.at_rest(launch.on_manifold),
    )


def _named(model: Model, z: np.ndarray) -> str:
    return f"{Named(z, model.names)}"  # type: ignore[arg-type]


def _launch(model: Model, wish: Departure) -> _Launch:
    state, toward = np.asarray(wish.state), np.asarray(wish.toward)
    on_sheet, found = map(np.asarray, _project(model, state))
    if not found:
        raise NotFound(
            f"No point of the critical manifold was found near depart, {_named(model, state)}. "
            "Give fast coordinates nearer to the sheet, and check that it reaches these slow ones.",
            Path.at_rest(state),
        )
    fibres = Fibres.at(model, on_sheet[None])
    if fibres.unstable[0] != 1:
        raise NotFound(
            f"The sheet at depart, {_named(model, on_sheet)}, has {fibres.unstable[0]} unstable "
            "fast directions, but a canard with two sides needs exactly one. Choose a point on a "
            "saddle or repelling sheet.",
            Path.at_rest(on_sheet),
        )
    terms = toward * fibres.leading[0, : len(toward)]
    if abs(terms.sum()) <= 1e-6 * np.abs(terms).sum():
        direction = Named(fibres.leading[0, : len(toward)], model.names[: len(toward)])  # type: ignore[arg-type]
        raise NotFound(
            f"toward picks no side: it is perpendicular to the unstable direction ({direction}). "
            "Give that direction or its negative.",
            Path.at_rest(on_sheet),
        )
    lag = -fibres.offsets(model)[0]
    return _Launch(
        model, on_sheet + lag, fibres.leading[0] / terms.sum(), abs(toward @ lag[: len(toward)])
    )


def _chart_and_distance(launch: _Launch) -> tuple[Chart, float]:
    """A chart on the scale over which the sheet changes, and the distance at which to leave it."""
    model, z = launch.model, launch.on_manifold
    reach = linear_reach(model, z, launch.direction, model.fast_count)
    scale = 3 * reach * np.abs(launch.direction)
    if ride := Ride.start(model, z, Goal.of(None, -FOREVER, model.names)):
        rates = Fibres.at(model, ride.states).eigenvalues[:, 0].real
        changed = np.abs(np.log(np.abs(rates / rates[0]) + 1e-300)) > 1
        scale += np.ptp(ride.states[: np.argmax(changed) + 1 if changed.any() else None], axis=0)
    scale = np.where(scale > 0, scale, np.abs(z) + 1e-12 * scale.max())
    # Beyond the error of the first-order manifold, so that the side is certain. A power of 2
    # stays the same when the parameters move a little, so derivatives match differences.
    distance = 2 ** np.ceil(np.log2(max(0.1 * reach, launch.lag * min(1.0, launch.lag / reach))))
    return Chart(z, scale), float(distance)


def _start(launch: _Launch, departure: Departure) -> np.ndarray:
    """The point along the unstable direction that meets the departure condition most nearly."""
    distance, toward = float(departure.distance), np.asarray(departure.toward)
    states = launch.on_manifold + distance * np.linspace(0.05, 3, 60)[:, None] * launch.direction
    offsets = Fibres.at(launch.model, states).offsets(launch.model)[:, : len(toward)] @ toward
    beyond = offsets >= distance
    return states[np.argmax(beyond) if beyond.any() else 19]


def _closed(split: Split, departure: Departure) -> Path | None:
    """The loop, if a split's trajectories part ways on the sheet, upstream of the departure."""
    track, model = split.tracks[0], split.tracks[0].shot.model
    nodes = _since_leaving(track, split)
    if len(nodes) == 0:
        return None
    states = track.states[nodes]
    distances = remoteness(model, states, split.family.chart.scales_at(states))
    is_narrow = split.high - split.low < 1e-9 * (abs(split.low) + abs(split.high))
    if distances.min() > (_FAIR if is_narrow else _NEAR):
        return None

    start, axis = track.shot.start, np.asarray(departure.axis)
    arrival = nodes[np.argmin(distances)]
    plane = Plane(axis, np.float64(axis @ start), np.float64(0))  # type: ignore[arg-type]
    ride = Ride.start(model, track.states[arrival], Goal(plane, np.float64(1)))  # type: ignore[arg-type]
    chart = split.family.chart
    if ride and ride.arrived and np.abs(chart(ride.states[-1])).max() < 1:
        outward = track.path.between(0.0, track.times[arrival])
        return outward + ride.piece(track.states[arrival], ride.t[-1], start)

    # A canard so short that the simulation itself passes the departure point.
    heights = (states - start) @ axis
    passes = nodes[:-1][
        (heights[:-1] * heights[1:] <= 0) & (np.abs(chart(states[1:])).max(axis=1) < 0.5)
    ]
    if len(passes):
        return track.path.between(0.0, track.times[passes[-1]])
    split.mark_handled()
    return None


def _since_leaving(track: Track, split: Split) -> np.ndarray:
    nodes = split.nodes_before(track)
    return nodes[track.arclengths[nodes] > 0.5]
