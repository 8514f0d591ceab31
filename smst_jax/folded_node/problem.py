"""Trajectories past a folded node, as boundary value problems."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import derivative, engine
from smst_jax.collocation.curve import Curve, Guess
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.options import DEFAULT_TOL, Options
from smst_jax.collocation.problem import BoundaryValueProblem, PosedProblem, TrajectoryProblem
from smst_jax.collocation.trajectory import Trajectory, assemble, curve_of
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.pytree import library_for, pytree, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.critical.fields import folded_equations
from smst_jax.numerics.defining_systems import Bordering
from smst_jax.system import Model

#: Looser than other solvers': a canard at a distance d from the weak one amplifies rounding by 1/d.
CANARD_TOL = 1e-8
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


@pytree
class MaximalCanard(Trajectory):
    """A trajectory from the attracting slow manifold of a folded node to the repelling one.

    Attributes:
        ambiguity: The factor by which the choice of those manifolds has decayed at the node.
    """

    ambiguity: Array

    def _details(self) -> list[str]:
        return [*super()._details(), f"ambiguity {self.ambiguity:.1e}"]


def critical_rates(jacobians: Array | np.ndarray, stable: ArrayLike) -> Array:
    """The real parts of the critical eigenvalue, which comes after so many stable ones."""
    library = library_for(jacobians, stable)
    return library.sort(library.linalg.eigvals(library.nan_to_num(jacobians)).real)[:, stable]


@pytree
class CanardProblem(Passage, PosedProblem, TrajectoryProblem):
    """A whole canard, for continuation. Its boundary lines move with the node, whose equations join
    the conditions. Its further free numbers are 1 plus the node's move in `units`."""

    units: Array

    default_tol = CANARD_TOL

    @classmethod
    def of(cls, canard: Trajectory, model: Model, node: Array, rows: Array, targets: Array) -> Self:
        library = library_for(z := stop_gradient(canard.z))
        sizes = library.abs(z).max(axis=0)
        return cls(model, node, rows, targets, library.where(sizes > 0, sizes, 1.0))

    def _moved(self, free: Array) -> Self:
        return dataclasses.replace(self, node=self.node + (free[1:] - 1) * self.units)

    def boundary(self, probed: Array, free: Array) -> Array:
        # This row holds the left null vector at the first node.
        moved, null = self._moved(free), self.rows[-2, 1, ACCELERATION, : self.model.fast_count]
        at_node = folded_equations(self.model, Bordering(null, null), moved.node)
        return jnp.append(Passage.boundary(moved, probed, free), at_node)

    def pose(self, guess: Guess, *, fixes_phase: bool = True) -> Self:
        return self

    def as_guess(self, result: Trajectory) -> Guess:
        free = jnp.append(result.t[-1], jnp.ones(len(self.node)))
        return Guess(Curve(result.t / result.t[-1], curve_of(result).values), free)

    def with_system(self, system: Any, params: Any) -> Self:
        return self.with_model(Model.of_split(system, params))

    @shared_jit
    def finish(
        self, solution: engine.Solution, throw: Any, before: Reason, after: Reason
    ) -> MaximalCanard:
        last, model = solution.attempt, self.model
        curve, free = derivative.attach(self, solution)
        reason = before + solution.reason((0.0, last.free[0])) + model.invalid() + after
        curve, problem = Curve(curve.mesh * free[0], curve.values), self._moved(free)
        more = {"error": last.error, "newton_steps": last.newton_steps, "problem": problem}
        more["ambiguity"] = CanardProblem._ambiguity(*stop_gradient((self, curve)))
        return assemble(MaximalCanard, curve, model.params, model.names, reason, throw, **more)

    def _ambiguity(self, curve: Curve) -> Array:
        """`exp(-∫ |Re λ| dt)` from the nearer end to the fold. Later loops do not count."""
        fast = slice(self.model.fast_count)
        jacobians = jax.vmap(self.model.field_and_jacobian)(curve.points)[1][:, fast, fast]
        rates = critical_rates(jacobians, self.rows[:, 0].any(axis=(1, 2)).sum() - 2)
        first, last = jnp.cumprod(rates < 0), jnp.cumprod(rates[::-1] > 0)[::-1]
        return jnp.exp(jnp.trapezoid(jnp.stack([rates * first, -rates * last]), curve.mesh).max())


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
