"""A two-dimensional slow manifold, swept out by the trajectories from a curve of starts."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.options import DEFAULT_TOL, GROWTH, Options
from smst_jax.collocation.trajectory import recast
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
from smst_jax.core.pytree import is_traced, library_for, pytree, select, static, stop_gradient, take
from smst_jax.core.result import checked
from smst_jax.core.sharing import shared_jit
from smst_jax.ivp.goal import Goal
from smst_jax.slow.guess import find_reduced_flow
from smst_jax.slow.manifold import SlowManifold, SlowProblem
from smst_jax.system import Model, Plane, Section, SlowFast

#: Limits that refuse a surface before it fills the memory.
MAX_STARTS, MAX_VALUES = 20_000, 200_000_000
#: Starts are solved this many at a time, so that any number of them shares one compiled program.
_CHUNK = 20
#: Where the slow flow needs so few steps, a mesh at half the default's cost is tried first.
_FEW_STEPS, _FEW_STAGES, _FEW_INTERVALS = 4, 7, 8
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
        return recast(SlowManifold, take(self, at))

    def grid(self, points: int = 50) -> Array:
        """States of shape `(starts, points, d)`, equally spaced in each trajectory's time."""
        require_float64()
        return _grid(self, np.linspace(0, 1, as_count(points, "points", 2, 100_000)))


def fast_count_of(surface: SlowSurface) -> int:
    return surface._fast_count


@shared_jit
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
        clearance: The fraction of its time to the fold by which a trajectory stops early.
    """
    check_flags(throw=throw)
    model = Model.of_split(system, params)
    states, goal = _as_starts(starts, model.names), Goal.of(until, duration, model.names)
    fraction = stop_gradient(as_scalar(clearance, "clearance"))
    if (value := known(fraction)) is not None and not 0 < value < 1:
        raise ValueError(f"clearance must be between 0 and 1, but is {value:g}.")
    if guess is not None and not isinstance(guess, SlowSurface):
        raise TypeError(f"guess must be an earlier surface, not {type(guess).__name__}.")
    options = Options.of(tol, order, intervals)
    size = options.smooth_intervals if guess is None else guess.t.shape[-1] - 1
    first = options.layout(size, len(model.names), has_buffers=True)
    if len(states) * first.intervals * first.nodes * len(model.names) > MAX_VALUES:
        raise ValueError(
            f"{len(states)} trajectories of {first.intervals} intervals are past the limit of "
            f"{MAX_VALUES:.0e} stored values. Use fewer starts or fewer intervals."
        )
    traced = is_traced((model, states, goal, fraction, options))

    def each(function: Callable[..., Any], shared: Any, *batched: Any) -> Any:
        return function(shared, *batched) if traced else _in_chunks(function, shared, *batched)

    solve = functools.partial(_solve, throw=bool(throw))
    stops, steps, no_flow = each(_stops, *stop_gradient(((model, goal, fraction), states)))
    meshes = [
        dataclasses.replace(options, intervals=layout.intervals)
        for layout in options.layouts(first, len(model.names))
        if layout.intervals <= max(_MAX_GROWN_INTERVALS, GROWTH * first.intervals)
    ]
    if traced or is_traced(stops):
        return solve((model, goal, meshes[0]), states, stops)
    if order is None and intervals is None and guess is None and np.max(steps) <= _FEW_STEPS:
        meshes.insert(0, dataclasses.replace(options, stages=_FEW_STAGES, intervals=_FEW_INTERVALS))
    for mesh in meshes:
        surface = each(solve, (model, goal, mesh), states, stops)
        # No mesh helps a trajectory whose reduced flow fails.
        if np.all(surface.success | no_flow) or (throw and np.any(no_flow)):
            break
    return checked(surface, throw)


def _as_starts(starts: ArrayLike, names: Sequence[str]) -> Array:
    states = in_order(starts, names, "starts")
    if states.ndim != 2 or states.shape[1] != len(names) or not 1 <= len(states) <= MAX_STARTS:
        raise ValueError(
            f"starts must have shape (n, {len(names)}), a row of {', '.join(names)} for each of at "
            f"most {MAX_STARTS} trajectories, but has shape {states.shape}."
        )
    return states


def _in_chunks(function: Callable[..., Any], shared: Any, *batched: Array) -> Any:
    """Call a batched function on `_CHUNK` rows at a time. The last row repeats to fill a chunk."""
    count = len(batched[0])
    rows = np.minimum(np.arange(-(-count // _CHUNK) * _CHUNK), count - 1).reshape(-1, _CHUNK)
    parts = [function(shared, *(array[chunk] for array in batched)) for chunk in rows]
    return jax.tree.map(lambda *leaves: library_for(leaves).concatenate(leaves)[:count], *parts)


@shared_jit
def _stops(shared: tuple[Model, Goal, Array], starts: Array) -> tuple[Array, Array, Array]:
    """For each start: the time at which to stop, or 0 if it reaches its goal; the slow flow's steps
    until then; and whether the slow flow fails for another cause than the end of its sheet."""
    model, goal, clearance = shared

    def one(start: Array) -> tuple[Array, Array, Array]:
        flow = find_reduced_flow(model, start, goal, 1, hyperbolic=True)
        ends = flow.loses_hyperbolicity
        span = flow.span * jnp.where(ends, 1 - clearance, 1.0)
        times = flow.record[:, 0]
        steps = 1 + ((jnp.diff(times) > 0) & (times[1:] > 0) & (times[1:] < span)).sum()
        no_flow = flow.reason.failed & ~ends & ~flow.exhausted
        return jnp.where(ends, goal.direction * span, 0.0), steps, no_flow

    return jax.vmap(one)(starts)


@shared_jit(statics=["throw"])
def _solve(
    shared: tuple[Model, Goal, Options], starts: Array, stops: Array, throw: bool
) -> SlowSurface:
    model, goal, options = shared
    no_section = Plane(jnp.zeros(len(model.names)), jnp.zeros(()), jnp.zeros(()))

    def one(start: Array, stop: Array) -> SlowSurface:
        own_goal = select(stop != 0, Goal(no_section, stop), goal)
        gamma = SlowProblem(model, start, own_goal).solve(options, throw=throw)
        return recast(
            SlowSurface, gamma, problem=None, stopped=stop != 0, _fast_count=model.fast_count
        )

    return jax.vmap(one)(starts, stops)
