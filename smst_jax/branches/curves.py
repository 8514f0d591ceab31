"""Families of solutions of the collocation engine, and those of `solve_bvp` in particular."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from smst_jax.branches import corrector
from smst_jax.branches.corrector import Shape, Subject
from smst_jax.branches.family import Family, Outset, Point, Survey, last_axis
from smst_jax.branches.legs import NEWTON_STEPS
from smst_jax.collocation.attempt import Attempt
from smst_jax.collocation.options import Options

#: A point with a larger error is not near the branch.
_ROUGH = 1e-3
#: New meshes that a point may try.
_MAX_MESHES = 7


class Frame(NamedTuple):
    subject: Subject
    shape: Shape
    mesh: np.ndarray


class Notes(NamedTuple):
    frame: Frame
    last: Attempt


class Curves(Family):
    """Two-point problems. Orbits, whose meshes slide, build on it."""

    def __init__(self, name: str, options: Options) -> None:
        super().__init__(name, float(options.tol))
        self.options = options
        #: The most intervals that a point has needed.
        self._intervals = 0
        #: The last error that a larger mesh did not lower.
        self._floor = 0.0

    def correct(self, frame: Frame, guess: np.ndarray, row: np.ndarray, steps: int) -> Point:
        limits = self.options.tol, np.int64(steps)
        found, solution, success = corrector.correct(
            frame.subject, self.name, frame.shape, frame.mesh, guess, row, *limits
        )
        x, tangent, kernel = map(np.asarray, found[1:])
        return Point(
            *(solution, x, tangent, kernel),
            converged=float(found.last.error) < _ROUGH and bool(np.isfinite(tangent).all()),
            accurate=bool(success),
            newton_steps=int(found.last.newton_steps),
            scale=float(np.asarray(found.last.scale)[-1]),
            notes=Notes(frame, found.last),
        )

    def outset(self, point: Point, survey: Survey) -> Outset:
        frame, last = point.notes
        layout = frame.shape.layout
        intervals = max(layout.intervals, self._intervals)
        shape = frame.shape._replace(layout=dataclasses.replace(layout, intervals=intervals))
        moved = corrector.remeshed(frame.shape, shape, last, point.tangent, self.options.tol)
        mesh, x, tangent = map(np.asarray, moved)
        scale = np.asarray(last.scale)
        weights = corrector.weights(shape, x, scale, survey.span, slides=frame.subject.slides)
        return Outset(Frame(frame.subject, shape, mesh), x, tangent, weights)

    def polish(self, point: Point, survey: Survey, is_held: bool) -> Point:
        errors, intervals = [np.inf] * 2, self._intervals
        for _ in range(_MAX_MESHES):
            error = float(point.notes.last.error)
            if point.accurate and not self.is_strained(point):
                break
            if self.tol < error < 1e-13 + 10 * self.rounding(point):
                break
            # A larger mesh is another compilation, so two new ones of this size come first.
            grows = error > max(self.tol, errors[-2] / 8)
            if grows and not self._grow(point):
                break
            errors.append(error)
            outset = self.relieved(self.outset(point, survey))
            row = last_axis(outset.x) if is_held else outset.weights**2 * outset.tangent
            better = self.correct(outset.frame, outset.x, row, NEWTON_STEPS)
            if not better.converged:
                break
            gain = min(30, 2**self.options.stages)
            if grows and error / gain < float(better.notes.last.error) < 1e-6:
                # So it is rounding, and a larger mesh would only be luckier at times.
                self._floor, self._intervals = error, intervals
                break
            ahead = outset.weights**2 * outset.tangent
            better.tangent = better.tangent * (ahead @ outset.tangent) / (ahead @ better.tangent)
            point = better
        if not point.accurate:
            self._intervals = intervals
        return point

    def rounding(self, point: Point) -> float:
        return float(point.notes.last.noise)

    def excuse(self, point: Point) -> str:
        error = float(point.solution.error)
        if not self.tol < error < 10 * self._floor:
            return super().excuse(point)
        return f"Rounding errors limit the solutions there to about {error:.0e}. Use a larger tol."

    def is_strained(self, point: Point) -> bool:
        """Whether an accurate point needs `relieved` before the branch goes on."""
        return False

    def relieved(self, outset: Outset) -> Outset:
        return outset

    def _grow(self, point: Point) -> bool:
        layout, dimension = point.notes.frame.shape
        if not self.options.grown(layout, dimension):
            return False
        self._intervals = max(self._intervals, 2 * layout.intervals)
        return True

    def singularity(self, point: Point, reference: Point) -> float | None:
        """The ends' responses to the boundary conditions span the solutions of the linearised
        equations, which change smoothly, and have a pole where the bordered problem is singular."""
        if point.notes.frame.subject.slides:
            return None
        (own, scale), (theirs, units) = _responses(point), _responses(reference)
        own = own * (scale / units)[:, None]
        basis = np.linalg.qr(theirs)[0]
        if np.linalg.svd(basis.T @ np.linalg.qr(own)[0], compute_uv=False).min() < 0.5:
            return np.nan
        (sign, size), (first_sign, first) = (np.linalg.slogdet(basis.T @ x) for x in (own, theirs))
        return float(sign * first_sign * np.exp(first - size))


def _responses(point: Point) -> tuple[np.ndarray, np.ndarray]:
    """Without the running sums, and with the last column turned along the branch."""
    frame, last = point.notes
    size, scale = frame.shape.dimension, np.asarray(last.scale)
    ends: Any = np.delete(np.asarray(last.directions.ends_responses), [0, -size - 1], axis=0)
    values, _, free = frame.shape.split(point.tangent)
    scales = np.append(scale, scale[:size])
    along = np.concatenate([values[0, 0], free, values[-1, -1]]) / scales
    return np.column_stack([ends[:, :-2], along / np.linalg.norm(along)]), scales
