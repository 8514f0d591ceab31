"""The family and the first point of a branch, from a result or from an event."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from smst_jax.branches import corrector, hopf, rests
from smst_jax.branches.corrector import Shape, join
from smst_jax.branches.curves import Curves, Frame
from smst_jax.branches.family import Family, Point, Survey, last_axis
from smst_jax.branches.legs import NEWTON_STEPS, snapped
from smst_jax.branches.orbits import Connections, Cycles
from smst_jax.branches.resolved import CriticalCurves, Sheets
from smst_jax.branches.results import Event
from smst_jax.branches.subjects import Cycle, subject_of, vector_of
from smst_jax.collocation import scheme
from smst_jax.collocation.options import GROWTH, Options
from smst_jax.core.failure import SolveError
from smst_jax.manifolds.slow import SheetRun
from smst_jax.orbits.connections import HomoclinicOrbit
from smst_jax.orbits.cycles import PeriodicOrbit, Setting
from smst_jax.orbits.equilibria import Equilibrium

#: How far from its bifurcation a new branch starts. The smallest is tried first.
_AMPLITUDES = (1e-4, 1e-3, 1e-2, 1e-1)


class Wish(NamedTuple):
    name: str
    options: Options
    span: float
    #: The way in which the parameter should start.
    direction: int
    stability: bool


class Start(NamedTuple):
    family: Family
    point: Point


class _Place(NamedTuple):
    """A solution as its family sees it, and a row that determines it."""

    family: Any
    frame: Any
    x: np.ndarray
    row: np.ndarray


def survey_from(point: Point, span: float) -> Survey:
    return Survey(span, point.extremes, (point.value, point.value))


def from_solution(solution: Any, wish: Wish) -> Start:
    """The tangent may point either way."""
    return _settled(_place(solution, wish), solution, wish)


def from_bifurcation(event: Event, free: str, wish: Wish) -> Start:
    """The curve of such events, on which `free` is solved for."""
    solution, names = event.solution, (free, wish.name)
    values = np.array([event.params[name] for name in names])
    if not isinstance(solution, Equilibrium):
        family = CriticalCurves(wish.name, wish.options, free)
        place = _Place(family, (event, np.ones(2)), values, last_axis(values))
        return _settled(place, solution, wish)
    gauge, vectors = rests.eigen_part(event.kind, solution._jacobian, event.frequency)
    conditions = rests.Conditions(solution._model, np.asarray(gauge), event.kind, names)
    x = np.hstack([solution.z, vectors, values])
    return _settled(_rest_place(conditions, x, wish), solution, wish)


def from_hopf(event: Event, wish: Wish) -> Start:
    """The first of the cycles that are born there."""
    rest, size = event.solution, len(event.solution.names)
    form, options = hopf.normal_form(rest), wish.options
    shape = Shape(options.layout(GROWTH * options.smooth_intervals, size), size)
    count = shape.layout.intervals
    phases = 2 * np.pi * (np.arange(count)[:, None] + scheme.lobatto_nodes(shape.layout.slots))
    wave = (np.exp(1j * phases / count)[..., None] * form.mode).real
    mesh = np.linspace(0, 2 * np.pi / form.frequency, count + 1)
    frame = Frame(Cycle(Setting(rest._model)), shape, mesh)
    gauge = np.asarray(rests.eigen_part("hopf", rest._jacobian, form.frequency)[0])
    x = join(0 * wave + np.asarray(rest.z), np.zeros(count), [1.0, event.params[wish.name]])
    direction, row = (join(part, np.zeros(count), np.zeros(2)) for part in (wave, wave * gauge))
    place = _Place(Cycles(wish.name, options, False, wish.stability), frame, x, row)
    hint = f" For the curve of Hopf points, add free={event.name!r}." * (wish.name != event.name)
    return _emerged(place, direction, _AMPLITUDES, wish, f"cycle at the Hopf point.{hint}")


def from_doubling(event: Event, wish: Wish) -> Start:
    """The first of the cycles of twice the period."""
    family, (subject, half, mesh), x, _ = _place(event.solution, wish)
    options = dataclasses.replace(wish.options, intervals=None)
    shape = half._replace(layout=options.layout(2 * half.layout.intervals, half.dimension))
    frame = Frame(subject, shape, np.append(mesh, mesh[-1] + mesh[1:]))
    values, stretches, free = half.split(x)
    x = join(np.vstack([values] * 2), np.tile(stretches, 2), free)
    seen = family.correct(frame, x, np.asarray(corrector.generic_row(shape, x)), 0)
    # The new direction changes its sign from one turn to the next.
    values, stretches, free = shape.split(seen.kernel)
    turned = (part - np.roll(part, len(part) // 2, axis=0) for part in (values, stretches))
    weights = corrector.weights(shape, x, np.asarray(seen.notes.last.scale), wish.span, slides=True)
    direction = join(*turned, 0 * free)  # type: ignore[call-arg]
    direction = _cleaned(frame, direction, weights)
    place = _Place(family, frame, x, weights**2 * direction)
    return _emerged(place, direction, _AMPLITUDES[1:], wish, "cycle of twice the period.")


def from_branch_point(event: Event, wish: Wish) -> Start:
    """The other branch. Where both of its halves go the same way, `direction` picks one."""
    family, point = from_solution(event.solution, wish)
    frame, x, tangent, weights = family.outset(point, survey_from(point, wish.span))
    kernel = family.correct(frame, x, weights**2 * tangent, 0).kernel
    kernel = _cleaned(frame, kernel, weights)
    kernel *= wish.direction * np.sign(kernel[np.argmax(np.abs(weights * kernel) > 1e-3)])
    halves = []
    for direction in (kernel, -kernel):
        place = _Place(_place(event.solution, wish).family, frame, x, weights**2 * direction)
        halves.append(_emerged(place, direction, _AMPLITUDES[1:], wish, "other branch."))
        if halves[-1].point.tangent[-1] * wish.direction > 0:
            return halves[-1]
    return halves[0]


def _cleaned(frame: Any, direction: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A direction of unit length, without the variables that hardly take part. One of those may
    be zero on both branches, and measured by its own size, its noise would steer the mesh."""
    if isinstance(frame, Frame):
        values, *rest = frame.shape.split(direction)
        parts = np.abs(frame.shape.split(weights * direction)[0]).max(axis=(0, 1))
        direction = join(values * (parts > 1e-2 * parts.max()), *rest)
    return direction / np.linalg.norm(weights * direction)


def _place(solution: Any, wish: Wish) -> _Place:
    name, options = wish.name, wish.options
    value = np.array([solution.params[name]])
    if isinstance(solution, Equilibrium):
        conditions = rests.Conditions(solution._model, np.zeros(0), "", (name,))
        return _rest_place(conditions, np.append(solution.z, value), wish)
    if isinstance(solution._problem, SheetRun):
        return _Place(Sheets(name, options), solution, value, np.ones(1))
    family = Curves(name, options)
    if isinstance(solution, PeriodicOrbit):
        family = Cycles(name, options, solution._setting.departure is not None, wish.stability)
    elif isinstance(solution, HomoclinicOrbit):
        family = Connections(name, options)
    intervals, size = GROWTH * options.smooth_intervals, len(solution.names)
    while intervals < len(solution.t) - 1:
        intervals *= 2
    shape = Shape(options.layout(intervals, size), size)
    mesh, x = map(np.asarray, vector_of(solution, name, shape))
    frame = Frame(subject_of(solution), shape, mesh)
    return _Place(family, frame, x, np.asarray(corrector.generic_row(shape, x)))


def _rest_place(conditions: rests.Conditions, x: np.ndarray, wish: Wish) -> _Place:
    family = rests.Rests(wish.name, float(wish.options.tol), conditions.kind)
    row = 1e-3 * np.cos(np.arange(len(x))) / np.where(np.abs(x) > 1e-9, x, 1.0)
    row[-1] = 1 / wish.span
    return _Place(family, (conditions, np.full(len(x), np.inf)), x, row)


def _settled(place: _Place, given: Any, wish: Wish) -> Start:
    """The given solution, with its tangent, and within `tol`."""
    family, value = place.family, float(place.x[-1])
    point = family.correct(place.frame, place.x, place.row, NEWTON_STEPS)
    if point.converged:
        is_held = abs(point.value - value) > family.tol * point.scale
        if is_held:
            point = family.correct(place.frame, place.x, last_axis(place.x), NEWTON_STEPS)
    if point.converged:
        point = family.polish(point, survey_from(point, wish.span), is_held)
    if not point.accurate:
        raise SolveError(
            f"The branch cannot start from this {type(given).__name__}. {family.excuse(point)}"
        )
    return Start(family, snapped(point, wish.name, value))


def _emerged(
    place: _Place, direction: np.ndarray, sizes: tuple[float, ...], wish: Wish, what: str
) -> Start:
    """A solution near a bifurcation, whose tangent points away from it."""
    family, frame, x, row = place
    for size in sizes:
        point = family.correct(frame, x + size * direction, row, 2 * NEWTON_STEPS)
        if point.converged:
            point = family.polish(point, survey_from(point, wish.span), False)
        # Too near the bifurcation, rounding leaves no room for the first steps.
        if point.accurate and (family.rounding(point) < family.tol / 30 or size == sizes[-1]):
            return Start(family, point)
    raise SolveError(
        f"Varying {wish.name} gives no {what} The bifurcation may be degenerate, or may not depend "
        f"on {wish.name}. {family.excuse(point)}"
    )
