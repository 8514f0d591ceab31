"""The first point of a curve that leaves a point of codimension two on one side only.

The normal form says which eigenvalues the equilibrium has at a small distance along the curve. The
point's own defining system finds that equilibrium and its parameters, and the normal form gives
the orbit round it (Kuznetsov, *Elements of Applied Bifurcation Theory*, chapter 8).
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from smst_jax.bifurcations.codim2 import Unfolding, solve_codim2
from smst_jax.bifurcations.event import Event, frequencies_of
from smst_jax.bifurcations.kinds import KINDS
from smst_jax.bifurcations.normal_forms import jordan_block, manifold_at, modes_of
from smst_jax.branches import starts
from smst_jax.branches.corrector import Shape, join
from smst_jax.branches.cycles import Cycles
from smst_jax.branches.endings import growth
from smst_jax.branches.family import Point, Ranges
from smst_jax.branches.starts import BranchOptions, Start
from smst_jax.branches.step import NEWTON_STEPS
from smst_jax.branches.trajectories import Chart
from smst_jax.collocation.options import GROWTH
from smst_jax.core.failure import SolveError
from smst_jax.numerics.polynomials import lobatto_nodes
from smst_jax.numerics.scales import TINY
from smst_jax.orbits.cycles import PeriodicProblem
from smst_jax.orbits.equilibria import held_jacobian
from smst_jax.orbits.homoclinic import solve_loop
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.saddles import SaddleBranch
from smst_jax.orbits.solving import ORBIT_TOL
from smst_jax.system import Model

#: The sizes that are tried, as fractions of that at which the normal form's terms are alike.
_SIZES = 0.3 ** np.arange(1, 9)
#: The largest size comes first at which the parameter moves by less than this fraction of its way.
_NEAR = 4e-3
#: A coefficient below this fraction of its like is zero.
_DEGENERATE = 1e-9


class NoSuchCurve(SolveError):
    """The normal form has none."""


class _Nearby(NamedTuple):
    size: float
    #: An equilibrium with its parameters, and how far the curve's has moved.
    event: Event
    shift: float

    @property
    def model(self) -> Model:
        return self.event.solution.problem.model


def from_codim2(event: Event, curve: str, free: str, wanted: BranchOptions) -> Start:
    """Its tangent points away from the event."""
    if event.kind != "bogdanov_takens":
        unfold, natural, begin = _cycles(event, free, wanted)
    else:
        unfold, natural, begin = (_hopf_points if curve == "hopf" else _loops)(event, free, wanted)
    for nearby in _candidates(event, (wanted.name, free), unfold, natural * _SIZES, wanted):
        with contextlib.suppress(SolveError, np.linalg.LinAlgError):
            if (start := begin(nearby)) is not None:
                return start
    raise SolveError(
        f"No curve of the kind {curve!r} could be started from this {KINDS[event.kind].label} "
        f"point. It may be degenerate, or {wanted.name} and {free} may not unfold it. Start from "
        "an event of a branch nearby."
    )


def _candidates(
    event: Event,
    names: tuple[str, str],
    unfold: Callable[..., Any],
    sizes: Any,
    wanted: BranchOptions,
) -> Iterator[_Nearby]:
    model, far = event.solution.problem.model, []
    for size in sizes:
        found = solve_codim2(
            *(event.kind, names, model, event.solution, frequencies_of(event), ORBIT_TOL),
            unfolding=unfold(size),
        )
        nearby = _Nearby(size, found, abs(float(found.value - event.params[wanted.name])))
        moves = [
            abs(float(found.params[x] - event.params[x])) / wanted.widths.get(x, np.inf)
            for x in names
        ]
        if found.success and max(nearby.shift / wanted.distance, *moves) < _NEAR:
            yield nearby
        elif found.success:
            far.append(nearby)
    yield from far[::-1]


def _oriented(start: Start, rate: float) -> Start:
    point = dataclasses.replace(start.point, tangent=np.sign(rate) * start.point.tangent)
    return start._replace(point=point)


def _rate_at_bogdanov_takens(point: Any) -> float:
    """The size of the two eigenvalues up to which the normal form holds."""
    _, a, b = jordan_block(point)
    others = np.sort(np.abs(np.linalg.eigvals(np.asarray(held_jacobian(point)))))[2:]
    rates = np.append(others, abs(a / b) if a and b else np.inf)
    return float(rates.min()) if np.isfinite(rates.min()) else 1.0


def _hopf_points(event: Event, free: str, wanted: BranchOptions) -> tuple[Any, float, Any]:
    def unfold(frequency: float) -> Unfolding:
        return Unfolding(np.zeros(2), np.float64(frequency**2), np.zeros(len(event.solution.z)))

    def begin(nearby: _Nearby) -> Start:
        hopf = dataclasses.replace(nearby.event, kind="hopf", frequency=nearby.size)
        start = starts.from_bifurcation(hopf, free, wanted)
        return _oriented(start, start.point.tangent[-3])

    return unfold, _rate_at_bogdanov_takens(event.solution) / 10, begin


def _loops(event: Event, free: str, wanted: BranchOptions) -> tuple[Any, float, Any]:
    """A saddle with the eigenvalues ±λ has the loop `u = -3λ² / (2a cosh²(λt / 2))`. By Melnikov's
    integral, their sum must be `6bλ² / 7a`."""
    q, a, b = jordan_block(event.solution)
    if not abs(a) > 0:
        raise NoSuchCurve("This Bogdanov-Takens point has a = 0, as in a symmetric model.")

    def unfold(rate: float) -> Unfolding:
        return Unfolding(np.array([3 * b / (7 * a), 0]) * rate**2, np.float64(-(rate**2)), 0 * q)

    def loop(nearby: _Nearby, name: str) -> Any:
        point = nearby.event.solution
        saddle = SaddleBranch.of(nearby.model, (name,)).at(float(point.params[name]), point.z)
        if saddle is None or saddle.unstable != 1:
            return None
        pair = [0, 1 + int(np.argmin(np.abs(saddle.rates[1:])))]
        rates, vectors = saddle.rates[pair].real, saddle.vectors[:, pair].real
        vectors = vectors / (q @ vectors)

        def state(t: np.ndarray) -> np.ndarray:
            phase = np.where(t < 0, rates[0], -rates[1])[:, None] * t[:, None] / 2
            along = vectors.mean(axis=1) + np.tanh(phase) * np.diff(vectors)[:, 0] / 2
            return saddle.z + 1.5 * rates.prod() / a / np.cosh(phase) ** 2 * along

        arc = Arc.sample(state, np.linspace(-8, 8, 33) / nearby.size)
        arc = saddle.with_ends(arc, saddle, float(wanted.options.tol))
        return solve_loop(
            nearby.model,
            (name,),
            arc,
            [saddle],
            saddle.scale,
            wanted.options,
            GROWTH * wanted.options.smooth_intervals,
        )

    def begin(nearby: _Nearby) -> Start | None:
        orbit = loop(nearby, free)
        if orbit is not None and not orbit.success and (orbit := loop(nearby, wanted.name)).success:
            orbit = dataclasses.replace(orbit.problem, free=(free,)).carried_by(orbit)
        if orbit is None or not orbit.success:
            return None
        start = starts.from_solution(orbit, wanted)
        return _oriented(start, growth(start.point, Ranges.of(start.point, wanted.distance)))

    return unfold, _rate_at_bogdanov_takens(event.solution), begin


def _cycles(event: Event, free: str, wanted: BranchOptions) -> tuple[Any, float, Any]:
    """Folds of cycles from a Bautin point, and torus points from the others. The size is `|w|`."""
    kind, omega = event.kind, float(event.frequency)
    modes = modes_of(kind, frequencies_of(event))
    manifold = manifold_at(event.solution, modes, 5 if kind == "bautin" else 3)
    g, others = manifold.g, (0,) * (len(manifold.q) - 2)
    c1, zero = g(2, 1, *others), np.zeros(len(event.solution.z))
    if kind == "bautin":
        strength = max(abs(c2 := g(3, 2)) / omega, abs(c1 / omega) ** 2) ** 0.25
    elif kind == "zero_hopf":
        drive, response = g(1, 1, 0).real, g(1, 0, 1).real
        strength = max(abs(drive * response) / omega**2, abs(c1) / omega) ** 0.5
        if not drive * response < -_DEGENERATE * (strength * omega) ** 2:
            raise NoSuchCurve("No torus curve leaves this zero-Hopf point: it needs s θ < 0.")
    else:
        strength = (max(abs(c1), abs(g(1, 1, 1, 0))) / omega) ** 0.5

    def unfold(r: float) -> Unfolding:
        if kind == "bautin":
            return Unfolding(np.array([c2.real * r**4, 0]), -2 * c2.real * r**2, zero)
        if kind == "double_hopf":
            return Unfolding(-(r**2) * np.real([c1, g(1, 1, 1, 0)]), np.float64(0), zero)
        growths = -(r**2) * np.real([c1, g(1, 1, 1) + 2 * c1])
        return Unfolding(growths, np.float64(0), r**2 * drive * manifold.q[2].real)

    def cycle(nearby: _Nearby, name: str) -> Point:
        options, size, r = wanted.options, len(zero), nearby.size
        shape = Shape(options.layout(GROWTH * options.smooth_intervals, size), size)
        count = shape.layout.intervals
        turns = (np.arange(count)[:, None] + lobatto_nodes(shape.layout.nodes)) / count
        w, still = r * np.exp(2j * np.pi * turns)[..., None], np.zeros(count)
        own = manifold_at(nearby.event.solution, modes_of(kind, frequencies_of(nearby.event)))
        wave = 2 * (w * own.q[0]).real
        values = wave + (r**2 * own.h(1, 1, *others) + 2 * w**2 * own.h(2, 0, *others)).real
        x = join(
            values + np.asarray(nearby.event.solution.z), still, [1, nearby.event.params[name]]
        )
        period = 2 * np.pi / (float(nearby.event.frequency) + c1.imag * r**2)
        chart = Chart(PeriodicProblem(nearby.model), shape, np.linspace(0, period, count + 1))
        gauge = np.arange(size) == np.argmax(np.abs(own.p[0] * own.q[0]))
        family = Cycles(name, options, False, True)
        point = family.correct(chart, x, join(wave * gauge, still, np.zeros(2)), 2 * NEWTON_STEPS)
        return (
            family.refine(point, Ranges.of(point, wanted.distance), False)
            if point.converged
            else point
        )

    def begin(nearby: _Nearby) -> Start | None:
        first = next(
            (x for name in (free, wanted.name) if (x := cycle(nearby, name)).accurate), None
        )
        if first is None:
            return None
        unit = min(
            wanted.distance, max(10 * nearby.shift, (nearby.size * strength) ** 2 * wanted.distance)
        )
        curve = "fold" if kind == "bautin" else "torus"
        family, chart, guess, row = starts.near_curve(first.solution, curve, free, wanted, unit)
        for held in (row, np.append(chart.branch.weights**2 * chart.branch.tangent, 0.0)):
            point = family.correct(chart, guess, held, NEWTON_STEPS)
            if point.converged and point.accurate:
                along = dataclasses.replace(point.details.point, tangent=point.tangent[:-1])
                return _oriented(Start(family, point), growth(along, Ranges.of(point, unit)))
        return None

    return unfold, 1 / (strength + TINY), begin
