"""Trajectories past a folded node as boundary value problems, and the node's own coordinates.

Along the strong canard the fast eigenvalue that vanishes at the fold goes like `t / τ²`, with τ of
order √eps. Everything of interest happens within a few τ, or `τ / ratio`, of the node, so in these
units the problem hardly depends on eps. Trajectories start on a *gate*: a line parallel to the
fold, far enough away that what happens there has decayed when they reach the node.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import derivative, engine
from smst_jax.collocation.attempt import Guess
from smst_jax.collocation.options import DEFAULT_TOL, Options
from smst_jax.collocation.problem import Layout, Problem
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.compiling import tuned_jit
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import is_traced, pytree
from smst_jax.manifolds.geometry.fields import desingularised
from smst_jax.system import Model

#: The two sheets, as the sign of the time at which the strong canard is on them.
ATTRACTING, REPELLING = -1, 1
#: The orders of the time derivatives that conditions use.
STATE, RATE, BEND = range(3)
#: A row of `Passage`, and its target.
Condition = tuple[np.ndarray, float]


@pytree
class Passage(Problem):
    """A trajectory on the mesh [0, 1], whose one free number is its duration.

    Its conditions are linear in `z - node`, `z'` and `z''` at the ends. Asking `z'' = 0` of
    fast directions puts an end on the slow manifold to second order in eps. They are all numbers,
    so that the canards and the halves on both sheets share one compiled program.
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
            rate, bend = jax.jvp(self.model.field, (z,), (self.model.field(z),))
            return jnp.stack([z - self.node, rate, bend])

        return (self.rows * jax.vmap(derivatives)(probed)).sum(axis=(1, 2, 3)) - self.targets


def solve_finely(
    problem: Passage, layout: Layout, guess: Guess, options: Options
) -> engine.Solution:
    """Solve with a small error in any case, because the spirals on the section are tight. Only the
    rounding errors of the innermost canards may use up the rest of `tol`."""
    library = jnp if is_traced(options) else np
    fine = dataclasses.replace(options, tol=library.minimum(options.tol, DEFAULT_TOL))
    return dataclasses.replace(engine.solve(problem, layout, guess, fine), tol=options.tol)


@tuned_jit
def as_trajectory(problem: Passage, solution: engine.Solution, throw: Array) -> Trajectory:
    curve, free = derivative.attach(problem, solution)
    last, model = solution.attempt, problem.model
    reason: Reason = solution.reason((0.0, last.free[0]))
    return Trajectory._of(
        *(curve.mesh * free[0], curve.values, model.params, model.names, reason, throw),
        error=last.error,
        newton_steps=last.newton_steps,
    )


@tuned_jit
def rates_and_jacobians(model: Model, states: Array) -> tuple[Array, Array]:
    return jax.vmap(model.field_and_jacobian)(states)


@tuned_jit
def _second_order(model: Model, node: Array) -> tuple[Array, ...]:
    count = model.fast_count
    bends = jax.jacfwd(lambda z: jax.jacfwd(model.field)(z)[:count, :count])(node)
    return *model.field_and_jacobian(node), bends, jax.jacfwd(desingularised, 1)(model, node)


class Frame(NamedTuple):
    """What the search needs to know of a folded node."""

    node: np.ndarray
    #: The velocity of the slow flow's strong canard.
    velocity: np.ndarray
    #: The gradient of the critical eigenvalue, and that eigenvalue's rate on the strong canard.
    gradient: np.ndarray
    acceleration: float
    #: The coordinate along the critical eigenvector, in units of the eigenvalue.
    critical: np.ndarray
    #: Coordinates on the other fast directions, by the sign of their eigenvalues' real parts.
    others: dict[int, np.ndarray]
    #: The size of the terms that cancel in the critical coordinate's rate.
    cancelling: float

    @classmethod
    def of(cls, model: Model, node: np.ndarray, strong: float) -> Self | None:
        """None if the node is degenerate."""
        parts = [np.asarray(part) for part in _second_order(model, node)]
        if not all(np.isfinite(part).all() for part in parts):
            return None
        with np.errstate(all="ignore"):
            frame = cls._of(model.fast_count, node, strong, *parts)
        return frame if 0 < abs(frame.acceleration) < np.inf else None

    @classmethod
    def _of(cls, count: int, node: np.ndarray, strong: float, *parts: np.ndarray) -> Self:
        rates, jacobian, bends, linear = parts
        values, left = np.linalg.eig(jacobian[:count, :count].T)
        is_critical = np.arange(count) == np.abs(values).argmin()
        w, v = left[:, is_critical][:, 0].real, _eigenvector(jacobian[:count, :count], 0.0)
        gradient = np.einsum("i,ijk,j->k", w, bends, v) / (w @ v)
        direction, slow = _eigenvector(linear, strong), rates[count:]
        velocity = direction * (slow @ slow) / (direction[count:] @ slow)
        critical = np.pad(w * (gradient[:count] @ v) / (w @ v), (0, 2))
        real_rows = np.pad(np.where(values.imag < 0, left.imag, left.real).T, ((0, 0), (0, 2)))
        others = {
            side: real_rows[~is_critical & ((values.real > 0) == (side > 0))]
            for side in (ATTRACTING, REPELLING)
        }
        cancelling = np.abs(critical) @ np.abs(jacobian) @ np.abs(node)
        return cls(node, velocity, gradient, gradient @ velocity, critical, others, cancelling)

    @property
    def tau(self) -> float:
        return self.acceleration**-0.5

    def gate(self, side: int, distance: float, end: int) -> list[Condition]:
        """The conditions at the gate that the strong canard passes `distance` τ from the node."""
        return [
            *self.settled(side, end),
            (row(end, BEND, self.critical), 0.0),
            (row(end, STATE, self.gradient), side * distance / self.tau),
        ]

    def settled(self, side: int, end: int) -> list[Condition]:
        """No layer in the other directions that decay toward the node from this side."""
        return [(row(end, BEND, vector), 0.0) for vector in self.others[side]]

    def problem(self, model: Model, conditions: list[Condition]) -> Passage:
        return Passage(model, self.node, *map(np.array, zip(*conditions, strict=True)))  # type: ignore[arg-type]


def row(end: int, kind: int, vector: np.ndarray) -> np.ndarray:
    """The row of `Passage` that applies a vector to one derivative at one end."""
    weights = np.zeros((2, 3, len(vector)))
    weights[end, kind] = vector
    return weights


def _eigenvector(matrix: np.ndarray, near: float) -> np.ndarray:
    values, vectors = np.linalg.eig(matrix)
    return vectors[:, np.abs(values - near).argmin()].real
