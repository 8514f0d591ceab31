"""The family and the first point of a branch, from a result or for a curve of bifurcations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from smst_jax.bifurcations.equilibria import DefiningSystem
from smst_jax.bifurcations.event import Event
from smst_jax.branches import corrector, equilibria
from smst_jax.branches.corrector import Shape, vector_of
from smst_jax.branches.curves import BifurcationCurve
from smst_jax.branches.cycles import Cycles
from smst_jax.branches.family import Neighbour, Point, Ranges, SolutionFamily, last_axis, snapped
from smst_jax.branches.folded_singularities import FoldedSingularities, FoldedSystem
from smst_jax.branches.homoclinics import HomoclinicOrbits
from smst_jax.branches.slow_manifolds import SlowManifolds
from smst_jax.branches.step import NEWTON_STEPS
from smst_jax.branches.trajectories import Chart, Trajectories
from smst_jax.collocation.bvp import TwoPoint
from smst_jax.collocation.options import GROWTH, Options
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.compiling import rounded_up
from smst_jax.core.failure import SolveError
from smst_jax.critical.points import FoldedProblem, FoldedSingularity
from smst_jax.folded_node.problem import CanardProblem
from smst_jax.numerics.defining_systems import mode_guess
from smst_jax.numerics.scales import NOISE
from smst_jax.orbits.connections import HeteroclinicProblem, HomoclinicProblem
from smst_jax.orbits.cycles import PeriodicProblem
from smst_jax.orbits.equilibria import Equilibrium, EquilibriumProblem, held_jacobian
from smst_jax.orbits.forced import ForcedProblem
from smst_jax.slow.manifold import SlowProblem

_ON_BRANCH_POINT = "It lies on a branch point. Start beside it, or from a branch_point event."


class BranchOptions(NamedTuple):
    name: str
    options: Options
    #: The parameter's distance from the start to the target.
    distance: float
    #: The way in which the parameter should start.
    direction: int
    stability: bool
    #: Those of the parameters' ranges, where they have any.
    widths: dict[str, float]


class Start(NamedTuple):
    family: SolutionFamily
    point: Point
    before: Neighbour | None = None


class Place(NamedTuple):
    """A solution as its family sees it, and a row that determines it."""

    family: Any
    chart: Any
    x: np.ndarray
    row: np.ndarray


def from_solution(solution: Any, wanted: BranchOptions) -> Start:
    """The tangent may point either way."""
    return _settled(place_of(solution, wanted), solution, wanted)


def from_bifurcation(event: Event, free: str, wanted: BranchOptions) -> Start:
    """The curve of such events, on which `free` is solved for."""
    solution, names = event.solution, (free, wanted.name)
    values = np.array([event.params[name] for name in names])
    if not isinstance(solution, Equilibrium):
        unit = min(wanted.distance, abs(values[1]) or np.inf)
        return _settled(near_curve(solution, event.kind, free, wanted, unit), solution, wanted)
    gauge, mode = mode_guess(event.kind, held_jacobian(solution), 1j * event.frequency)
    system = DefiningSystem(solution.problem.model, np.asarray(gauge), event.kind, names)
    x = np.hstack([solution.z, mode, values])
    return _settled(_equilibrium_place(system, x, wanted), solution, wanted)


def near_curve(solution: Any, kind: str, free: str, wanted: BranchOptions, unit: float) -> Place:
    """A trajectory near a curve of bifurcations, which is about straight over a `unit` of its
    parameter."""
    branch, point, _ = from_solution(solution, wanted._replace(name=free, stability=True))
    assert isinstance(branch, Trajectories)
    family = BifurcationCurve(wanted.name, kind, branch, wanted.distance)
    chart = family.first_chart(point, unit)
    x = np.append(chart.branch.x, solution.params[wanted.name])
    return Place(family, chart, x, last_axis(x))


def place_of(solution: Any, wanted: BranchOptions) -> Place:
    return _PLACES[type(solution.problem)](solution, wanted)


def _on_equilibria(solution: Equilibrium, wanted: BranchOptions) -> Place:
    system = DefiningSystem(solution.problem.model, np.zeros(0), "", (wanted.name,))
    return _equilibrium_place(system, np.append(solution.z, solution.params[wanted.name]), wanted)


def _on_folds(solution: FoldedSingularity, wanted: BranchOptions) -> Place:
    x = np.append(solution.z, solution.params[wanted.name])
    return _equilibrium_place(FoldedSystem.of(solution, wanted.name), x, wanted)


def _on_trajectories(solution: Trajectory, wanted: BranchOptions) -> Place:
    return _on_curves(Trajectories(wanted.name, wanted.options), solution)


def _on_sheets(solution: Trajectory, wanted: BranchOptions) -> Place:
    value = np.array([solution.params[wanted.name]])
    return Place(SlowManifolds(wanted.name, wanted.options), solution, value, np.ones(1))


def _on_cycles(solution: Trajectory, wanted: BranchOptions) -> Place:
    is_canard = solution.problem.departure is not None
    return _on_curves(Cycles(wanted.name, wanted.options, is_canard, wanted.stability), solution)


def _on_connections(solution: Trajectory, wanted: BranchOptions) -> Place:
    return _on_curves(HomoclinicOrbits(wanted.name, wanted.options), solution)


def _on_curves(family: Trajectories, solution: Trajectory) -> Place:
    options, (count, _, size) = family.options, solution.problem.curve_of(solution).values.shape
    intervals = rounded_up(count, GROWTH * options.smooth_intervals, 2)
    shape = Shape(options.layout(intervals, size), size)
    mesh, x = map(np.asarray, vector_of(solution, family.name, shape))
    chart = Chart(solution.problem.restarted(solution), shape, mesh)
    return Place(family, chart, x, np.asarray(corrector.generic_row(shape, x)))


_PLACES: dict[type, Callable[[Any, BranchOptions], Place]] = {
    EquilibriumProblem: _on_equilibria,
    SlowProblem: _on_sheets,
    PeriodicProblem: _on_cycles,
    ForcedProblem: _on_cycles,
    HomoclinicProblem: _on_connections,
    HeteroclinicProblem: _on_connections,
    TwoPoint: _on_trajectories,
    CanardProblem: _on_trajectories,
    FoldedProblem: _on_folds,
}


def _equilibrium_place(system: DefiningSystem, x: np.ndarray, wanted: BranchOptions) -> Place:
    kind: Any = FoldedSingularities if isinstance(system, FoldedSystem) else equilibria.Equilibria
    family = kind(system, float(wanted.options.tol))
    # Mostly the parameter, with a little of all else, so that the start may be a fold.
    row = 1e-3 * np.cos(np.arange(len(x))) / np.where(np.abs(x) > 1e-9, x, 1.0)
    row[-1] = 1 / wanted.distance
    return Place(family, (system, np.full(len(x), np.inf)), x, row)


def _settled(place: Place, given: Any, wanted: BranchOptions) -> Start:
    """The given solution, with its tangent, and within `tol`."""
    family, value = place.family, float(place.x[-1])
    point = family.correct(place.chart, place.x, place.row, NEWTON_STEPS)
    if not point.converged and isinstance(given, Equilibrium | FoldedSingularity):
        # Newton's method measures a number that is zero but for rounding by that noise.
        x = np.where(np.abs(place.x) > NOISE * np.abs(place.x).max(), place.x, 0.0)
        point = family.correct(place.chart, x, place.row, NEWTON_STEPS)
    if point.converged:
        is_held = abs(point.value - value) > family.tol * point.scale + NOISE * wanted.distance
        if is_held:
            point = family.correct(place.chart, place.x, last_axis(place.x), NEWTON_STEPS)
    if point.converged:
        point = family.refine(point, Ranges.of(point, wanted.distance), is_held)
    if not (point.accurate and np.isfinite(point.tangent).all()):
        cause = family.why_inaccurate(point) or _ON_BRANCH_POINT
        raise SolveError(f"The branch cannot start from this {type(given).__name__}. {cause}")
    return Start(family, snapped(point, wanted.name, value))
