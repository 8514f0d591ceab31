"""Families of slow manifolds, each point of which is a call to the solver.

A slow manifold is unique, so it has no folds, and its ends' conditions come from a search at each
value.
"""

from typing import Any

import numpy as np

from smst_jax.branches.family import Point, Predictor, Ranges, SolutionFamily, with_value
from smst_jax.collocation.options import Options


class SlowManifolds(SolutionFamily):
    """A chart is the last solution."""

    has_tangents, has_arclength_condition, least_step = False, False, 1e-4

    def __init__(self, name: str, options: Options) -> None:
        super().__init__(name, float(options.tol))
        self.options = options

    def correct(self, chart: Any, guess: np.ndarray, row: np.ndarray, steps: int) -> Point:
        problem = with_value(chart.problem, self.name, guess[-1])
        solution, along = problem.solve(self.options, chart, throw=False), np.ones(1)
        success = bool(solution.success)
        return Point(solution, guess, along, along, success, success, 3, abs(guess[-1]), 0.0, None)

    def predictor(self, point: Point, ranges: Ranges) -> Predictor:
        return Predictor(point.solution, point.x, point.tangent, np.array([1 / ranges.span]))
