"""The compiled corrector for any solution of the collocation engine.

A solution's vector holds its values, the logarithms of its widths over those of a given mesh, and
its free numbers, of which the last is the branch's parameter.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.branches.family import with_value
from smst_jax.collocation.attempt import Attempt, Guess, attempt
from smst_jax.collocation.curve import Curve, locate
from smst_jax.collocation.engine import Solution
from smst_jax.collocation.mesh import better_mesh
from smst_jax.collocation.problem import Layout, Problem
from smst_jax.collocation.steering import STIFFNESS, Border, orbit_units
from smst_jax.core.compiling import tuned_jit
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, static


class Subject(Protocol):
    """A pytree that says which solutions are wanted."""

    @property
    def slides(self) -> bool:
        """Whether they are orbits, whose mesh slides."""

    @property
    def is_closed(self) -> bool:
        """Whether they are closed orbits that may start anywhere."""

    def pose(self, guess: Guess, *, is_loose: bool) -> Any:
        """The problem. If `is_loose`, such an orbit has no phase condition."""

    def finish(self, problem: Any, solution: Solution, throw: Any, *more: Reason) -> Any:
        """The result of a solution, which may have `more` reasons to fail."""


@pytree
class Varied(Problem):
    """A problem with one more free number, the parameter `name`, and no more conditions."""

    inner: Problem
    name: str = static()

    def at(self, free: Array) -> Problem:
        return with_value(self.inner, self.name, free[-1])

    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        return self.at(free).field(t, z, free[:-1], in_core)

    def boundary(self, probed: Array, free: Array) -> Array:
        return self.at(free).boundary(probed, free[:-1])

    def time_rounding(self) -> Array | None:
        return self.inner.time_rounding()

    @property
    def has_pace(self) -> bool:
        return self.inner.has_pace


class Shape(NamedTuple):
    """How a vector is laid out."""

    layout: Layout
    dimension: int

    def split(self, x: Any) -> tuple[Any, Any, Any]:
        intervals, slots = self.layout.intervals, self.layout.slots
        count = intervals * slots * self.dimension
        values = x[:count].reshape(intervals, slots, self.dimension)
        return values, x[count : count + intervals], x[count + intervals :]

    def guess(self, mesh: Array, x: Array) -> Guess:
        values, stretches, free = self.split(x)
        shifts = jnp.cumsum(jnp.diff(mesh) * jnp.expm1(stretches))
        return Guess(Curve(mesh + jnp.pad(shifts, (1, 0)), values), free)


def join(values: Any, stretches: Any, free: Any) -> Any:
    library: Any = np if isinstance(values, np.ndarray) else jnp
    return library.concatenate([values.ravel(), stretches, free])


def weights(shape: Shape, x: Any, scale: Any, span: Any, *, slides: bool) -> Any:
    """For lengths: a mean over the mesh points, so that a jump counts as much as it is resolved.
    A small orbit is measured by its own size."""
    library: Any = np if isinstance(x, np.ndarray) else jnp
    values, stretches, _ = shape.split(x)
    units, share = scale[: shape.dimension], len(stretches) ** -0.5
    if slides:
        # Where a canard ends, the parameter sets off abruptly; the orbit should lead the way.
        units, span = orbit_units(values[:, 0], units), library.maximum(span, scale[-1])
    on_free = 1 / library.append(scale[shape.dimension : -1], span)
    on_values = _at_points(values.shape) * (share / units)
    return join(on_values, np.full(len(stretches), share * STIFFNESS**0.5), on_free)


def generic_row(shape: Shape, x: Any) -> Any:
    """A row in general position, for a solution whose tangent is not known yet."""
    library: Any = np if isinstance(x, np.ndarray) else jnp
    values, _, free = shape.split(x)
    scale = library.append(library.abs(values).max(axis=(0, 1)), library.abs(free))
    scale = library.where(scale > 1e-12 * scale.max(), scale, 1.0)
    pattern = np.random.default_rng(0).uniform(0.5, 1.5, len(x))
    return pattern * weights(shape, x, scale, scale[-1], slides=False)


def _at_points(shape: tuple[int, ...]) -> np.ndarray:
    marks = np.zeros((*shape[:2], 1))
    marks[:, 0] = marks[-1, -1] = 1.0
    return marks


class Corrected(NamedTuple):
    last: Attempt
    x: Array
    tangent: Array
    kernel: Array


def posed(subject: Subject, name: str, guess: Guess, *, is_loose: bool) -> Varied:
    there = with_value(subject, name, guess.free[-1])
    return Varied(there.pose(Guess(guess.curve, guess.free[:-1]), is_loose=is_loose), name)


def solved(
    problem: Varied,
    origin: Varied,
    shape: Shape,
    mesh: Array,
    x: Array,
    row: Array,
    tol: Array,
    steps: Array,
    *,
    is_closed: bool,
) -> Corrected:
    """One attempt from the vector `x`, with corrections normal to `row`."""
    on_values, *on_rest = shape.split(row)
    points = jnp.concatenate([on_values[:, 0], on_values[-1:, -1]])
    border = Border(points, *on_rest, steps, is_closed)  # type: ignore[call-arg]
    last = attempt(problem, origin, shape.layout, shape.guess(mesh, x), tol, np.True_, border)
    assert last.directions is not None

    def vector(direction: Array) -> Array:
        values, rest = shape.layout.unpack(direction, shape.dimension)
        # A variable that is zero stays so, unless it moves by more than noise.
        moves = jnp.abs(values).max(axis=(0, 1)) / last.scale[: shape.dimension]
        largest = jnp.append(moves, jnp.abs(rest[: len(last.free)]) / last.scale[shape.dimension :])
        values *= (last.curve.values != 0).any(axis=(0, 1)) | (moves > 1e-12 * largest.max())
        stretches = rest[len(last.free) :] if len(rest) > len(last.free) else 0 * mesh[1:]
        return join(values, stretches, rest[: len(last.free)])

    x = join(last.curve.values, jnp.log(jnp.diff(last.curve.mesh) / jnp.diff(mesh)), last.free)
    return Corrected(last, x, vector(last.directions.tangent), vector(last.directions.kernel))


def without_parameter(last: Attempt) -> Attempt:
    return dataclasses.replace(last, free=last.free[:-1], scale=last.scale[:-1])


@functools.partial(tuned_jit, static_argnums=(1, 2))
def correct(
    subject: Subject, name: str, shape: Shape, mesh: Array, x: Array, row: Array, *limits: Array
) -> tuple[Corrected, Any, Array]:
    """`solved`, its result, and whether that is a success."""
    problem = posed(subject, name, shape.guess(mesh, x), is_loose=True)
    found = solved(problem, problem, shape, mesh, x, row, *limits, is_closed=subject.is_closed)
    solution = Solution(without_parameter(found.last), limits[0], jnp.zeros((), bool), shape.layout)
    result = subject.finish(problem.at(found.last.free), solution, False)
    return found, result, result.success


@functools.partial(tuned_jit, static_argnums=(0, 1))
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
        values = Curve.sample(guess.curve, points, new.layout.slots).values
        return join(values, jnp.log(jnp.diff(points) / jnp.diff(better)), guess.free)

    x, along = jax.jvp(moved, (join(last.curve.values, 0 * mesh[1:], last.free),), (tangent,))
    return better, x, along
