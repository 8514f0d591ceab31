"""Trajectories past a folded node, as boundary value problems."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import derivative, engine
from smst_jax.collocation.curve import Curve, Guess
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.options import DEFAULT_TOL, Options
from smst_jax.collocation.problem import BoundaryValueProblem
from smst_jax.collocation.trajectory import Trajectory, assemble
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import library_for, pytree
from smst_jax.core.sharing import shared_jit
from smst_jax.system import Model

#: The orders of the time derivatives that conditions use.
STATE, RATE, ACCELERATION = range(3)
#: A row of `Passage`, and its target.
Condition = tuple[np.ndarray, float]


@pytree
class Passage(BoundaryValueProblem):
    """A trajectory on the mesh [0, 1], whose one free number is its duration.

    Its conditions are linear in `z - node`, `z'` and `z''` at the ends. Asking `z'' = 0` of
    fast directions puts an end on the slow manifold to second order in eps. They are all numbers,
    so that whole canards, and their parts on either sheet, share one compiled program.
    """

    model: Model
    node: Array
    #: Axes: condition, end, derivative, variable.
    rows: Array
    targets: Array

    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        return free[0] * self.model.field(z)

    def boundary(self, probed: Array, free: Array) -> Array:
        def derivatives(z: Array) -> Array:
            rate, acceleration = jax.jvp(self.model.field, (z,), (self.model.field(z),))
            return jnp.stack([z - self.node, rate, acceleration])

        return (self.rows * jax.vmap(derivatives)(probed)).sum(axis=(1, 2, 3)) - self.targets

    def solve(self, layout: Layout, guess: Guess, options: Options) -> "SolvedPassage":
        """Solve with a small error in any case, because the spirals on the section are tight. Only
        the rounding errors of the innermost canards may use up the rest of `tol`."""
        tol = library_for(options).minimum(options.tol, DEFAULT_TOL)
        solution = engine.solve(self, layout, guess, dataclasses.replace(options, tol=tol))
        return SolvedPassage(self, dataclasses.replace(solution, tol=options.tol))


class SolvedPassage(NamedTuple):
    problem: Passage
    solution: engine.Solution

    @property
    def is_accurate(self) -> bool:
        return bool(np.asarray(self.solution.attempt.error) <= self.solution.tol)

    @property
    def guess(self) -> Guess:
        return Guess(self.solution.attempt.curve, self.solution.attempt.free)

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and the states at the mesh points, in numpy."""
        last = self.solution.attempt
        mesh, values, duration = map(np.asarray, (last.curve.mesh, last.curve.values, last.free))
        return mesh * duration, np.concatenate([values[:, 0], values[-1:, -1]])

    @shared_jit
    def trajectory(self, model: Model, throw: Array) -> Trajectory:
        """The solution, with its derivatives in the parameters of `model`."""
        problem, last = dataclasses.replace(self.problem, model=model), self.solution.attempt
        curve, free = derivative.attach(problem, self.solution)
        reason = self.solution.reason((0.0, last.free[0]))
        curve = Curve(curve.mesh * free[0], curve.values)
        accuracy = {"error": last.error, "newton_steps": last.newton_steps}
        return assemble(Trajectory, curve, model.params, model.names, reason, throw, **accuracy)


def row(end: int, kind: int, vector: np.ndarray) -> np.ndarray:
    """The row of `Passage` that applies a vector to one derivative at one end."""
    weights = np.zeros((2, 3, len(vector)))
    weights[end, kind] = vector
    return weights
