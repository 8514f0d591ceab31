"""Branch switching: the first point of a branch that starts at a bifurcation of another."""

import dataclasses
import functools
from typing import Any

import numpy as np

from smst_jax.bifurcations import hopf
from smst_jax.bifurcations.event import Event
from smst_jax.branches import corrector
from smst_jax.branches.corrector import Shape, join
from smst_jax.branches.cycles import Cycles
from smst_jax.branches.endings import EXPONENT_SLACK
from smst_jax.branches.family import Neighbour, Point, Ranges
from smst_jax.branches.starts import BranchOptions, Place, Start, from_solution, place_of
from smst_jax.branches.step import NEWTON_STEPS
from smst_jax.branches.trajectories import Chart
from smst_jax.collocation.options import GROWTH
from smst_jax.core.failure import SolveError
from smst_jax.numerics.defining_systems import mode_guess
from smst_jax.numerics.polynomials import lobatto_nodes
from smst_jax.orbits.cycles import PeriodicProblem
from smst_jax.orbits.equilibria import held_jacobian

#: The decades of distance from the bifurcation that are tried, in this order until one converges.
#: A variable that is zero there has no size, so its units may be far off.
_DECADES = sorted(range(-12, 25), key=lambda k: abs(k + 2.75))
#: The normal form's amplitude at the distance 1.
_FIRST_AMPLITUDE = 0.05
#: A first point has rounding below this fraction of `tol`, which leaves room for the first steps.
_ROOM = 1 / 30
#: Its parameter has moved by this many of its errors, but by at most this fraction of a step. One
#: that has moved by the third fraction of the way is on some other branch.
_CLEAR, _NEAR, _FAR = 100.0, 1e-3, 0.1
#: A variable with less than this fraction of a null vector is there by the vector's error.
_TAKES_PART = 1e-2


def from_hopf(event: Event, wanted: BranchOptions) -> Start:
    """The first of the cycles that are born there.

    The guess is right to second order. A first-order one would have the wrong centre, and the mesh
    would slide to make up for that, far enough to defeat Newton's method.
    """
    point, size, options = event.solution, len(event.solution.names), wanted.options
    form = hopf.normal_form(point, float(event.frequency))
    shift, centre, speed_up = hopf.unfolding(point, form, wanted.name)
    shape = Shape(options.layout(GROWTH * options.smooth_intervals, size), size)
    count, value = shape.layout.intervals, float(event.params[wanted.name])
    turns = (np.arange(count)[:, None] + lobatto_nodes(shape.layout.nodes)) / count
    w, still = _FIRST_AMPLITUDE * np.exp(2j * np.pi * turns)[..., None], np.zeros(count)
    wave, square = 2 * (w * form.q).real, _FIRST_AMPLITUDE**2
    x = join(0 * wave + np.asarray(point.z), still, [1.0, value])
    second = join(square * centre + (w**2 * form.h20).real, still, [0.0, square * shift])
    shape.split(second)[1][:] = -square * speed_up / form.frequency
    gauge = np.asarray(mode_guess("hopf", held_jacobian(point), 1j * form.frequency)[0])
    first, row = (join(part, still, np.zeros(2)) for part in (wave, wave * gauge))
    chart = Chart(
        PeriodicProblem(point.problem.model),
        shape,
        np.linspace(0, 2 * np.pi / form.frequency, count + 1),
    )
    place = Place(Cycles(wanted.name, options, False, wanted.stability), chart, x, row)
    hint = f" For the curve of Hopf points, add free={event.name!r}." * (wanted.name != event.name)
    start = _first_point(place, first, wanted, f"cycle at the Hopf point.{hint}", second)
    unstable = hopf.cycle_dimension(hopf.described(event))
    return start if unstable is None else start._replace(before=Neighbour(value, unstable))


def from_doubling(event: Event, wanted: BranchOptions) -> Start:
    """The first of the cycles of twice the period."""
    family, (problem, half, mesh), x, _ = place_of(event.solution, wanted)
    options = dataclasses.replace(wanted.options, intervals=None)
    shape = half._replace(layout=options.layout(2 * half.layout.intervals, half.dimension))
    values, stretches, free = half.split(x)
    problem, values = problem.doubled(values)
    chart = Chart(problem, shape, np.append(mesh, mesh[-1] + mesh[1:]))
    x = join(values, np.tile(stretches, 2), free)
    seen = family.correct(chart, x, np.asarray(corrector.generic_row(shape, x)), 0)
    # The new direction changes its sign from one turn to the next.
    values, stretches, free = shape.split(seen.kernel)
    turned = (part - np.roll(part, len(part) // 2, axis=0) for part in (values, stretches))
    weights = corrector.weights(
        shape, x, np.asarray(seen.details.last.scale), wanted.distance, is_orbit=True
    )
    direction = join(*turned, 0 * free)  # type: ignore[call-arg]
    direction = _cleaned(chart, direction, weights)
    place = Place(family, chart, x, weights**2 * direction)
    return _first_point(place, direction, wanted, "cycle of twice the period.")


def from_branch_point(event: Event, wanted: BranchOptions, side: int | None = None) -> Start:
    """The other branch. Where both of its halves go the same way, `direction` picks one. A `side`
    of ±1 picks one in any case."""
    family, point, _ = from_solution(event.solution, wanted)
    chart, x, tangent, weights = family.predictor(point, Ranges.of(point, wanted.distance))
    if not isinstance(chart, Chart):
        # A variable that stands still on one branch may move on the other.
        weights = np.where(weights > 0, weights, 1 / point.details.scale)
    kernel = family.correct(chart, x, weights**2 * tangent, 0).kernel
    kernel = _cleaned(chart, kernel, weights)
    kernel *= wanted.direction * np.sign(
        kernel[np.argmax(np.abs(weights * kernel) > _TAKES_PART / 10)]
    )
    halves = []
    for direction in (kernel, -kernel) if side is None else (side * kernel,):
        place = Place(place_of(event.solution, wanted).family, chart, x, weights**2 * direction)
        halves.append(_first_point(place, direction, wanted, "other branch."))
        if halves[-1].point.tangent[-1] * wanted.direction > 0:
            return halves[-1]
    return halves[0]


def _cleaned(chart: Any, direction: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A direction of unit length, without the variables that hardly take part. One of those may
    be zero on both branches, and measured by its own size, its noise would steer the mesh."""
    if isinstance(chart, Chart):
        values, *others = chart.shape.split(direction)
        parts = np.abs(chart.shape.split(weights * direction)[0]).max(axis=(0, 1))
        direction = join(values * (parts > _TAKES_PART * parts.max()), *others)
    return direction / np.linalg.norm(weights * direction)


def _first_point(
    place: Place, direction: np.ndarray, wanted: BranchOptions, what: str, second: Any = 0.0
) -> Start:
    """A solution near a bifurcation, whose tangent points away from it. `second` is any
    second-order term of its guess.

    There the parameter's shift goes like the distance, or like its square. Where it does not yet,
    an event may lie nearer, so the start moves in as far as rounding allows.
    """
    family, chart, x, row = place
    value = float(x[-1])
    first_move = Ranges(wanted.distance, x[:0], *[value] * 4).max_move

    @functools.cache
    def at(decade: int) -> Point:
        guess = x + 10.0**decade * direction + 100.0**decade * second
        point = family.correct(chart, guess, row, 2 * NEWTON_STEPS)
        point.converged &= bool(np.isfinite(point.tangent).all())
        if not point.converged:
            return point
        point.tangent = point.tangent * 10.0**decade * (row @ direction) / (row @ point.tangent)
        return family.refine(point, Ranges.of(point, wanted.distance), False)

    def is_sound(point: Point) -> bool:
        return point.converged and point.accurate and family.rounding(point) < _ROOM * family.tol

    def has_moved(point: Point) -> bool:
        return is_sound(point) and abs(point.tangent[-1]) > _CLEAR * point.value_error

    def is_near(point: Point) -> bool:
        shift = point.value - value
        is_power = any(
            abs(point.tangent[-1] - k * shift) < EXPONENT_SLACK * abs(shift) for k in (1, 2)
        )
        return is_power and abs(shift) < _NEAR * first_move

    first = next((k for k in _DECADES if at(k).converged), _DECADES[0])
    decade = first
    while not has_moved(at(decade)) and decade + 1 in _DECADES:
        decade += 1
    if has_moved(at(decade)):
        while not is_near(at(decade)) and decade - 1 in _DECADES and has_moved(at(decade - 1)):
            decade -= 1
        found = [at(decade)]
    else:
        # On a vertical branch the parameter never moves, and rounding may leave no room.
        tried = [at(k) for k in range(first, decade + 1) if at(k).converged and at(k).accurate]
        found = [*filter(is_sound, tried), *sorted(tried, key=family.rounding)]
    if found and abs(found[0].value - value) < _FAR * max(abs(value), wanted.distance):
        return Start(family, found[0])
    raise SolveError(
        f"Varying {wanted.name} gives no {what} The bifurcation may be degenerate, or may not "
        f"depend on {wanted.name}. {family.why_inaccurate(at(first))}"
    )
