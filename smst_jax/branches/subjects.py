"""For each kind of trajectory: its problem, and its solution as a first vector."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.branches.corrector import Shape, Subject, join
from smst_jax.collocation import bvp
from smst_jax.collocation.attempt import Guess
from smst_jax.collocation.engine import Solution
from smst_jax.collocation.guesses import Sketch
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import frozen, pytree
from smst_jax.orbits import connections, cycles


@pytree
class Cycle:
    setting: cycles.Setting
    slides = True

    @property
    def is_closed(self) -> bool:
        return self.setting.departure is None

    def pose(self, guess: Guess, *, is_loose: bool) -> Any:
        problem = cycles.pose(self.setting, guess)
        return dataclasses.replace(problem, normal=None) if is_loose and self.is_closed else problem

    def finish(self, problem: Any, solution: Solution, throw: Any, *more: Reason) -> Any:
        reason = sum(more, cycles.verdict(*frozen((problem, solution))))
        return cycles.result(problem, solution, reason, throw)


@pytree
class Connection:
    setting: connections.Setting
    slides, is_closed = True, False

    def pose(self, guess: Guess, *, is_loose: bool) -> Any:
        return connections.pose(self.setting, guess)

    def finish(self, problem: Any, solution: Solution, throw: Any, *more: Reason) -> Any:
        error, reason = connections.verdict(*frozen((problem, solution)))
        return connections.result(problem, solution, error, sum(more, reason), throw)


@pytree
class Boundary:
    problem: bvp.TwoPoint
    slides = is_closed = False

    def pose(self, guess: Guess, *, is_loose: bool) -> Any:
        return self.problem

    def finish(self, problem: Any, solution: Solution, throw: Any, *more: Reason) -> Any:
        reason = sum(more, bvp.verdict(*frozen((problem, solution))))
        return bvp.result(problem, solution, reason, throw)


def subject_of(solution: Trajectory) -> Subject:
    if isinstance(solution, cycles.PeriodicOrbit):
        return Cycle(solution._setting)
    if isinstance(solution, connections.HomoclinicOrbit):
        return Connection(solution._setting)
    return Boundary(dataclasses.replace(solution._problem, ends=solution.t[np.array([0, -1])]))


@functools.partial(jax.jit, static_argnums=(1, 2))
def vector_of(solution: Any, name: str, shape: Shape) -> tuple[Array, Array]:
    """A mesh like the solution's, and its vector there."""
    t, values, params = solution.t, solution._values, solution._params
    if isinstance(solution, cycles.PeriodicOrbit):
        free = jnp.append(1.0, params.values_of(solution._setting.free))
    elif isinstance(solution, connections.HomoclinicOrbit):
        t, values = connections.turned(t, values) if solution._setting.is_reversed else (t, values)
        values = values - solution.equilibrium
        free = jnp.append(params.values_of(solution._setting.free), solution.equilibrium)
    else:
        problem = solution._problem
        free = jnp.append(params.values_of(problem.free), jnp.ones(int(problem.free_time)))
    curve = Sketch(t, values, True).on(shape.layout)[0]
    free = jnp.append(free, params.values_of((name,)))
    return curve.mesh, join(curve.values, jnp.zeros(shape.layout.intervals), free)
