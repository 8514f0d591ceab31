"""Families of solutions of the collocation engine, and those of `solve_bvp` in particular."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from smst_jax.branches import corrector
from smst_jax.branches.corrector import Shape
from smst_jax.branches.family import Point, Predictor, Ranges, SolutionFamily, last_axis
from smst_jax.branches.step import NEWTON_STEPS
from smst_jax.collocation.attempt import Attempt
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import TrajectoryProblem
from smst_jax.numerics.scales import NOISE
from smst_jax.orbits.homotopy import ROUGH

#: Below this error, a doubled mesh that gains less than its order promises has met rounding.
_RESOLVED = 1e-6
#: The least cosine between two subspaces from which the sign of a determinant can be carried over.
_ALIGNED = 0.5
#: New meshes that a point may try.
_MAX_MESHES = 7
#: A parameter that stands still keeps this fraction of its size as its unit of arclength.
_LEAST_UNIT = 1e-3


class Chart(NamedTuple):
    problem: TrajectoryProblem
    shape: Shape
    mesh: np.ndarray


class Details(NamedTuple):
    chart: Chart
    last: Attempt


class Trajectories(SolutionFamily):
    """Two-point problems. Orbits, whose meshes slide, build on it."""

    test_kind = "branch_point"

    def __init__(self, name: str, options: Options) -> None:
        super().__init__(name, float(options.tol))
        self.options = options
        #: The most intervals that a point has needed.
        self._intervals = 0
        #: The last error that a larger mesh did not lower.
        self._floor = 0.0

    def correct(self, chart: Chart, guess: np.ndarray, row: np.ndarray, steps: int) -> Point:
        limits = self.options.tol, np.int64(steps)
        found, solution, success = corrector.correct(
            chart.problem, self.name, chart.shape, chart.mesh, guess, row, *limits
        )
        x, tangent, kernel = map(np.asarray, found[1:])
        scales, error = np.asarray(found.last.scale), min(float(solution.error), 1.0)
        return Point(
            *(solution, x, tangent, kernel),
            converged=float(found.last.error) < ROUGH and bool(np.isfinite(tangent).all()),
            accurate=bool(success),
            newton_steps=int(found.last.newton_steps),
            scale=float(scales[-1]),
            value_error=error * scales[-1],
            bordered_error=_bordered_error(chart.shape, x, row, scales, error),
            noise=NOISE**0.5 * scales[: len(solution.names)],
            details=Details(chart, found.last),
        )

    def predictor(self, point: Point, ranges: Ranges) -> Predictor:
        chart, last = point.details
        layout = chart.shape.layout
        intervals = max(layout.intervals, self._intervals)
        shape = chart.shape._replace(layout=dataclasses.replace(layout, intervals=intervals))
        moved = corrector.remeshed(chart.shape, shape, last, point.tangent, self.options.tol)
        mesh, x, tangent = map(np.asarray, moved)
        scale = np.asarray(last.scale)
        unit = max(ranges.unit, min(_LEAST_UNIT * point.scale, ranges.span))
        weights = corrector.weights(shape, x, scale, unit, is_orbit=chart.problem.is_orbit)
        return Predictor(Chart(chart.problem, shape, mesh), x, tangent, weights)

    def refine(self, point: Point, ranges: Ranges, is_held: bool) -> Point:
        errors, intervals = [np.inf] * 2, self._intervals
        for _ in range(_MAX_MESHES):
            error = float(point.details.last.error)
            if point.accurate and not self.needs_new_ends(point):
                break
            if self.tol < error < 10 * (NOISE + self.rounding(point)):
                break
            # A larger mesh is another compilation, so two new ones of this size come first.
            grows = error > max(self.tol, errors[-2] / 8)
            if grows and not self._grow(point):
                break
            errors.append(error)
            predictor = self.with_new_ends(self.predictor(point, ranges))
            row = last_axis(predictor.x) if is_held else predictor.weights**2 * predictor.tangent
            better = self.correct(predictor.chart, predictor.x, row, NEWTON_STEPS)
            if not better.converged:
                break
            gain = min(30, 2**self.options.stages)
            if grows and error / gain < float(better.details.last.error) < _RESOLVED:
                # So it is rounding, and a larger mesh would not lower it reliably.
                self._floor, self._intervals = error, intervals
                break
            ahead = predictor.weights**2 * predictor.tangent
            better.tangent = better.tangent * (ahead @ predictor.tangent) / (ahead @ better.tangent)
            point = better
        if not point.accurate:
            self._intervals = intervals
        return point

    def rounding(self, point: Point) -> float:
        return float(point.details.last.noise)

    def why_inaccurate(self, point: Point) -> str:
        error = float(point.solution.error)
        if not self.tol < error < 10 * self._floor:
            return super().why_inaccurate(point)
        return f"Rounding errors limit the solutions there to about {error:.0e}. Use a larger tol."

    def needs_new_ends(self, point: Point) -> bool:
        """Whether an accurate point needs `with_new_ends` before the branch goes on."""
        return False

    def with_new_ends(self, predictor: Predictor) -> Predictor:
        return predictor

    def _grow(self, point: Point) -> bool:
        layout, dimension = point.details.chart.shape
        if not self.options.grown(layout, dimension):
            return False
        self._intervals = max(self._intervals, 2 * layout.intervals)
        return True

    def test_function(self, a: Point, b: Point) -> tuple[float, float]:
        """The bordered Jacobian's determinant, which vanishes at a branch point. The ends'
        responses to the boundary conditions span the solutions of the linearised equations, which
        change smoothly, and have a pole there."""
        if not self.test_kind:
            return 1.0, 1.0
        (own, scale), (theirs, units) = _responses(b), _responses(a)
        own = own * (scale / units)[:, None]
        basis = np.linalg.qr(theirs)[0]
        if np.linalg.svd(basis.T @ np.linalg.qr(own)[0], compute_uv=False).min() < _ALIGNED:
            return np.nan, np.nan
        (sign, size), (first_sign, first) = (np.linalg.slogdet(basis.T @ x) for x in (own, theirs))
        return 1.0, float(sign * first_sign * np.exp(first - size))


def _bordered_error(
    shape: Shape, x: np.ndarray, row: np.ndarray, scales: np.ndarray, error: float
) -> float:
    """A parameter that hardly moves the solution has a huge scale. But errors are normal to `row`,
    which ties the parameter's to those of the other unknowns."""
    on_values, on_widths, on_free = shape.split(np.abs(row))
    size = shape.dimension
    others = (on_values @ scales[:size]).sum() + on_widths.sum() + on_free[:-1] @ scales[size:-1]
    return error * (abs(x[-1]) + others / on_free[-1]) if on_free[-1] else np.inf


def _responses(point: Point) -> tuple[np.ndarray, np.ndarray]:
    """The scaled end values of the linearised solutions, one for each boundary condition, and then
    the tangent's. The unknowns that accumulate the border's product are left out."""
    chart, last = point.details
    size, scale = chart.shape.dimension, np.asarray(last.scale)
    ends: Any = np.delete(np.asarray(last.directions.ends_responses), [0, -size - 1], axis=0)
    values, _, free = chart.shape.split(point.tangent)
    scales = np.append(scale, scale[:size])
    along = np.concatenate([values[0, 0], free, values[-1, -1]]) / scales
    return np.column_stack([ends[:, :-2], along / np.linalg.norm(along)]), scales
