"""A two-dimensional slow manifold, swept out by the trajectories from a curve of starts."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.options import DEFAULT_TOL, Options
from smst_jax.core.inputs import (
    Array,
    ArrayLike,
    as_count,
    as_scalar,
    check_flags,
    in_order,
    known,
    require_float64,
)
from smst_jax.core.pytree import frozen, has_tracer, is_traced, pytree, select, static
from smst_jax.manifolds.goal import Goal
from smst_jax.manifolds.route import find_route
from smst_jax.manifolds.slow import SlowManifold, follow_sheet
from smst_jax.system import Model, Plane, Section, SlowFast

MAX_STARTS, MAX_VALUES = 20_000, 200_000_000
#: Starts are solved this many at a time, so that any number of them shares one compiled program.
_CHUNK = 20
#: Where the slow flow needs so few steps, a mesh at half the default's cost is tried first.
_FEW_STEPS, _LIGHT_STAGES, _LIGHT_INTERVALS = 4, 7, 8
#: A whole batch is refined at once, so it stops growing sooner than one trajectory would.
_MAX_GROWN_INTERVALS = 256


@pytree
class SlowSurface(SlowManifold):
    """A slow manifold as a batch of trajectories: `z` has shape `(starts, len(t), d)`.

    Attributes:
        stopped: For each trajectory, whether it stopped short of its goal because its sheet ends.
    """

    stopped: Array
    _fast_count: int = static()

    def trajectory(self, index: int) -> SlowManifold:
        """The trajectory from one of the starts."""
        count = self.t.shape[0]
        at = as_count(index, "index", -count, count - 1)
        member = jax.tree.map(lambda leaf: leaf[at], self)
        return SlowManifold(*_fields(member, SlowManifold))

    def grid(self, points: int = 50) -> Array:
        """States of shape `(starts, points, d)`, equally spaced in each trajectory's time."""
        require_float64()
        return _grid(self, np.linspace(0, 1, as_count(points, "points", 2, 100_000)))


@jax.jit
def _grid(surface: SlowSurface, fractions: Array) -> Array:
    def one(member: SlowSurface) -> Array:
        return member(fractions * member.t[-1])

    for _ in range(surface.t.ndim - 1):
        one = jax.vmap(one)
    return one(surface)


def slow_surface(
    system: SlowFast,
    params: Mapping[str, Any],
    starts: ArrayLike,
    *,
    until: Section | None = None,
    duration: ArrayLike = None,
    clearance: float = 0.1,
    guess: SlowSurface | None = None,
    tol: float = DEFAULT_TOL,
    order: int | None = None,
    intervals: int | None = None,
    throw: bool = True,
) -> SlowSurface:
    """The slow manifold, of any stability type, that the trajectories from `starts` sweep out.

    Each is a `slow_manifold`, which this takes its other arguments from. One that would meet a fold
    or a Hopf point before its goal stops short of it, at a time that derivatives hold fixed.

    Args:
        starts: States of shape `(n, d)` along a curve, or a mapping by name to numbers and arrays
            of length n. Their fast coordinates only choose the sheet.
        clearance: The share of its time to the fold by which a trajectory stops early.
    """
    check_flags(throw=throw)
    model = Model.of(system, params)
    states, goal = _as_starts(starts, model.names), Goal.of(until, duration, model.names)
    share = frozen(as_scalar(clearance, "clearance"))
    if (value := known(share)) is not None and not 0 < value < 1:
        raise ValueError(f"clearance must be between 0 and 1, but is {value:g}.")
    if guess is not None and not isinstance(guess, SlowSurface):
        raise TypeError(f"guess must be an earlier surface, not {type(guess).__name__}.")
    options = Options.of(tol, order, intervals)
    size = options.smooth_intervals if guess is None else guess.t.shape[-1] - 1
    size = options.layout(size, len(model.names), margins=True).intervals
    if len(states) * size * (options.stages + 1) * len(model.names) > MAX_VALUES:
        raise ValueError(
            f"{len(states)} trajectories of {size} intervals are past the limit of "
            f"{MAX_VALUES:.0e} stored values. Use fewer starts or fewer intervals."
        )
    traced = is_traced((model, states, goal, share, options))

    def each(function: Callable[..., Any], shared: Any, *batched: Any) -> Any:
        return function(shared, *batched) if traced else _in_chunks(function, shared, *batched)

    solve = functools.partial(_solve, throw=bool(throw))
    stops, steps, lost = each(_stops, frozen((model, goal, share)), frozen(states))
    if traced or is_traced(stops):
        return solve((model, goal, dataclasses.replace(options, intervals=size)), states, stops)
    is_free = order is None and intervals is None and guess is None
    most_steps = int(np.max(steps)) if is_free else np.iinfo(int).max
    for trial in _refinements(options, size, most_steps, len(model.names)):
        surface = each(solve, (model, goal, trial), states, stops)
        # No mesh helps a trajectory whose slow flow fails.
        if np.all(surface.success | lost) or (throw and np.any(lost)):
            break
    surface._reason.raise_if_known(throw)
    return surface


def _as_starts(starts: ArrayLike, names: Sequence[str]) -> Array:
    states = in_order(starts, names, "starts")
    if states.ndim != 2 or states.shape[1] != len(names) or not 1 <= len(states) <= MAX_STARTS:
        raise ValueError(
            f"starts must have shape (n, {len(names)}), a row of {', '.join(names)} for each of at "
            f"most {MAX_STARTS} trajectories, but has shape {states.shape}."
        )
    return states


def _refinements(options: Options, intervals: int, steps: int, size: int) -> Iterator[Options]:
    """The meshes to try, coarsest first."""
    if steps <= _FEW_STEPS:
        yield dataclasses.replace(options, stages=_LIGHT_STAGES, intervals=_LIGHT_INTERVALS)
    layout = options.layout(intervals, size, margins=True)
    while True:
        yield dataclasses.replace(options, intervals=layout.intervals)
        larger = options.grown(layout, size)
        if larger is None or larger.intervals > max(_MAX_GROWN_INTERVALS, 4 * intervals):
            return
        layout = larger


def _in_chunks(function: Callable[..., Any], shared: Any, *batched: Array) -> Any:
    count = len(batched[0])
    rows = np.minimum(np.arange(-(-count // _CHUNK) * _CHUNK), count - 1).reshape(-1, _CHUNK)
    parts = [function(shared, *(array[chunk] for array in batched)) for chunk in rows]
    return jax.tree.map(lambda *leaves: _library(leaves).concatenate(leaves)[:count], *parts)


def _library(arrays: Sequence[Array]) -> Any:
    """Numpy where no derivative is at stake, because each new shape costs JAX a compilation."""
    return jnp if has_tracer(arrays) else np


@jax.jit
def _stops(shared: tuple[Model, Goal, Array], starts: Array) -> tuple[Array, Array, Array]:
    """For each start: the time at which to stop, or 0 if it reaches its goal; the slow flow's steps
    until then; and whether the slow flow fails for another cause than the end of its sheet."""
    model, goal, clearance = shared

    def one(start: Array) -> tuple[Array, Array, Array]:
        route = find_route(model, start, goal, 1, hyperbolic=True)
        ends = route.meets_edge
        span = route.span * jnp.where(ends, 1 - clearance, 1.0)
        times = route.record[:, 0]
        steps = 1 + ((jnp.diff(times) > 0) & (times[1:] > 0) & (times[1:] < span)).sum()
        lost = route.reason.failed & ~ends & ~route.exhausted
        return jnp.where(ends, goal.direction * span, 0.0), steps, lost

    return jax.vmap(one)(starts)


@jax.jit(static_argnames="throw")
def _solve(
    shared: tuple[Model, Goal, Options], starts: Array, stops: Array, throw: bool
) -> SlowSurface:
    model, goal, options = shared
    nowhere = Plane(jnp.zeros(len(model.names)), jnp.zeros(()), jnp.zeros(()))

    def one(start: Array, stop: Array) -> SlowSurface:
        own_goal = select(stop != 0, Goal(nowhere, stop), goal)
        gamma = follow_sheet(model, start, own_goal, options, throw=throw)
        return SlowSurface(*_fields(gamma, SlowManifold), stop != 0, model.fast_count)  # type: ignore[call-arg]

    return jax.vmap(one)(starts, stops)


def _fields(result: Any, cls: type) -> list[Any]:
    return [getattr(result, field.name) for field in dataclasses.fields(cls) if not field.kw_only]
