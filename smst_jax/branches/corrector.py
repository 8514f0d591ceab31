"""The compiled corrector for any solution of the collocation engine.

A solution's vector holds its values, the logarithms of its widths over those of a given mesh, and
its free numbers (the period's factor and any free parameters), of which the last is the branch's
parameter. `attempt` runs Newton's method, and `collocation.linear` solves its bordered systems.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.branches.family import with_value
from smst_jax.collocation.attempt import Attempt, attempt
from smst_jax.collocation.curve import Curve, Guess, locate
from smst_jax.collocation.engine import Solution
from smst_jax.collocation.extension import Border
from smst_jax.collocation.fixed_mesh import FixedMesh
from smst_jax.collocation.guesses import InitialGuess
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.mesh import better_mesh
from smst_jax.collocation.problem import BoundaryValueProblem, PosedProblem, TrajectoryProblem
from smst_jax.collocation.trajectory import Trajectory, parameters_of
from smst_jax.core.failure import NO_FAILURE
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import library_for, pytree, static
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.scales import NOISE
from smst_jax.orbits.moving_mesh import STIFFNESS, orbit_units

#: Beside the largest entry of a vector, one this small is the linear solver's rounding.
_NEGLIGIBLE = 100 * NOISE
#: Near a branch point, that rounding is amplified up to this. Taking a true move for it costs only
#: a little of the predictor's accuracy.
_LEAK = 1e-6


@pytree
class Varied(BoundaryValueProblem):
    """A problem with one more free number, the parameter `name`, and no more conditions."""

    inner: PosedProblem
    name: str = static()

    def at(self, free: Array) -> PosedProblem:
        return with_value(self.inner, self.name, free[-1])

    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        return self.at(free).field(t, z, free[:-1], in_core)

    def boundary(self, probed: Array, free: Array) -> Array:
        return self.at(free).boundary(probed, free[:-1])

    def mesh_motion(self) -> FixedMesh:
        return self.inner.mesh_motion()


class Shape(NamedTuple):
    """How a vector is laid out."""

    layout: Layout
    dimension: int

    def split(self, x: Any) -> tuple[Any, Any, Any]:
        intervals, nodes = self.layout.intervals, self.layout.nodes
        count = intervals * nodes * self.dimension
        values = x[:count].reshape(intervals, nodes, self.dimension)
        return values, x[count : count + intervals], x[count + intervals :]

    def guess(self, mesh: Array, x: Array) -> Guess:
        values, stretches, free = self.split(x)
        shifts = jnp.cumsum(jnp.diff(mesh) * jnp.expm1(stretches))
        return Guess(Curve(mesh + jnp.pad(shifts, (1, 0)), values), free)


def join(values: Any, stretches: Any, free: Any) -> Any:
    library = library_for(values)
    return library.concatenate([values.ravel(), stretches, free])


def weights(shape: Shape, x: Any, scale: Any, span: Any, *, is_orbit: bool) -> Any:
    """For lengths: a mean over the mesh points, so that a jump counts as much as it is resolved.
    A small orbit is measured by its own size."""
    library = library_for(x)
    values, stretches, _ = shape.split(x)
    units, per_point = scale[: shape.dimension], len(stretches) ** -0.5
    if is_orbit:
        # Where a canard ends, the parameter sets off abruptly; so the orbit must count more.
        units, span = orbit_units(values[:, 0], units), library.maximum(span, scale[-1])
    on_free = 1 / library.append(scale[shape.dimension : -1], span)
    on_values = _at_points(values.shape) * (per_point / units)
    return join(on_values, np.full(len(stretches), per_point * STIFFNESS**0.5), on_free)


def generic_row(shape: Shape, x: Any) -> Any:
    """A row in general position, for a solution whose tangent is not known yet."""
    library = library_for(x)
    values, _, free = shape.split(x)
    scale = library.append(library.abs(values).max(axis=(0, 1)), library.abs(free))
    scale = library.where(scale > _NEGLIGIBLE * scale.max(), scale, 1.0)
    pattern = np.random.default_rng(0).uniform(0.5, 1.5, len(x))
    return pattern * weights(shape, x, scale, scale[-1], is_orbit=False)


def _at_points(shape: tuple[int, ...]) -> np.ndarray:
    marks = np.zeros((*shape[:2], 1))
    marks[:, 0] = marks[-1, -1] = 1.0
    return marks


class Corrected(NamedTuple):
    last: Attempt
    x: Array
    tangent: Array
    kernel: Array


def posed(problem: TrajectoryProblem, name: str, guess: Guess, fixes_phase: bool = True) -> Varied:
    there = with_value(problem, name, guess.free[-1])
    return Varied(there.pose(Guess(guess.curve, guess.free[:-1]), fixes_phase=fixes_phase), name)


@shared_jit(statics=["name", "shape"])
def vector_of(solution: Trajectory, name: str, shape: Shape) -> tuple[Array, Array]:
    """A mesh like the solution's, and its vector there."""
    own = solution.problem.as_guess(solution)
    curve = InitialGuess(own.curve.mesh, own.curve.values, is_result=True).on(shape.layout)
    free = jnp.append(own.free, parameters_of(solution).values_of((name,)))
    return curve.mesh, join(curve.values, jnp.zeros(shape.layout.intervals), free)


def solved(
    problem: Varied,
    origin: Varied,
    shape: Shape,
    mesh: Array,
    x: Array,
    row: Array,
    tol: Array,
    steps: Array,
) -> Corrected:
    """One attempt from the vector `x`, with corrections normal to `row`."""
    on_values, on_widths, on_free = shape.split(row)
    points = jnp.concatenate([on_values[:, 0], on_values[-1:, -1]])
    border = Border(points, on_widths, on_free, steps)
    last = attempt(problem, origin, shape.layout, shape.guess(mesh, x), tol, np.True_, border)
    assert last.directions is not None

    def vector(direction: Array) -> Array:
        values, rest = shape.layout.unpack(direction, shape.dimension)
        # A variable that is zero stays so, unless it moves by more than noise.
        moves = jnp.abs(values).max(axis=(0, 1)) / last.scale[: shape.dimension]
        largest = jnp.append(moves, jnp.abs(rest[: len(last.free)]) / last.scale[shape.dimension :])
        values *= (last.curve.values != 0).any(axis=(0, 1)) | (moves > _LEAK * largest.max())
        stretches = rest[len(last.free) :] if len(rest) > len(last.free) else 0 * mesh[1:]
        return join(values, stretches, rest[: len(last.free)])

    x = join(last.curve.values, jnp.log(jnp.diff(last.curve.mesh) / jnp.diff(mesh)), last.free)
    return Corrected(last, x, vector(last.directions.tangent), vector(last.directions.kernel))


def without_parameter(last: Attempt) -> Attempt:
    return dataclasses.replace(last, free=last.free[:-1], scale=last.scale[:-1])


@shared_jit(statics=["name", "shape"])
def correct(
    problem: TrajectoryProblem,
    name: str,
    shape: Shape,
    mesh: Array,
    x: Array,
    row: Array,
    *limits: Array,
) -> tuple[Corrected, Any, Array]:
    """`solved`, its result, and whether that is a success. `limits` are `tol` and `steps`."""
    varied = posed(problem, name, shape.guess(mesh, x), fixes_phase=False)
    found = solved(varied, varied, shape, mesh, x, row, *limits)
    solution = Solution(without_parameter(found.last), limits[0], jnp.zeros((), bool), shape.layout)
    result = varied.at(found.last.free).finish(solution, False, NO_FAILURE, NO_FAILURE)
    return found, result, result.success


@shared_jit(statics=["old", "new"])
def remeshed(
    old: Shape, new: Shape, last: Attempt, tangent: Array, tol: Array
) -> tuple[Array, Array, Array]:
    """A better mesh, and on it a solution's vector and tangent. The new points keep their places
    among the old ones as those slide, so the tangent is the derivative of the whole operation."""
    mesh, better = last.curve.mesh, better_mesh(old.layout, new.layout, last, tol)
    interval, fraction = locate(mesh, better)

    def moved(x: Array) -> Array:
        guess = old.guess(mesh, x)
        shifts = guess.curve.mesh - mesh
        points = better + (1 - fraction) * shifts[interval] + fraction * shifts[interval + 1]
        values = Curve.sample(guess.curve, points, new.layout.nodes).values
        return join(values, jnp.log(jnp.diff(points) / jnp.diff(better)), guess.free)

    x, along = jax.jvp(moved, (join(last.curve.values, 0 * mesh[1:], last.free),), (tangent,))
    return better, x, along
