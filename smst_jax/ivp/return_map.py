"""The Poincaré map (first return map) of a segment in a section."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core import display
from smst_jax.core.failure import Named, Reason, mask_with_nan
from smst_jax.core.inputs import Array, ArrayLike, as_count, check_flags, known
from smst_jax.core.pytree import (
    has_tracer,
    is_staged,
    library_for,
    pytree,
    stack,
    static,
    stop_gradient,
    take,
)
from smst_jax.core.result import Result
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.ivp.goal import Goal
from smst_jax.ivp.integrate import BATCH_STEPS, arrival, as_max_steps
from smst_jax.ivp.jumps import (
    MAX_JUMPS,
    MapSamples,
    SegmentFlow,
    find_jumps,
    point_at,
    relative_length,
)
from smst_jax.ivp.run import DEFAULT_TOL, as_tolerance, diagnose
from smst_jax.ivp.step_control import InitialValueProblem, RunState
from smst_jax.system import Model, Plane, Section, System, as_state

MAX_POINTS = 100_000
#: How far beside a jump, relative to the state, its derivative is taken.
_BESIDE = 1e-10
#: There a time counts as singular if its slope along the segment is this many times itself.
_SINGULAR = 1e3
#: How far off the section, relative to the state, a segment that was typed in may lie.
_IN_SECTION = 1e-9
_TOO_MANY_JUMPS = (
    f"The map has more than {MAX_JUMPS} jumps, as a chaotic one may. Take a shorter segment, or "
    "pass jumps=False."
)


@pytree
class ReturnMap(Result):
    """A Poincaré map: the first returns of equally spaced points of a segment.

    Attributes:
        start: The points, of shape `(n, d)`.
        end: Their returns. NaN marks one that did not return, given `throw=False`.
        t: The times that they took.
        spikes: The crossings of the section `spike` on the way; -1 without a return.
        jumps: The points of the segment where the return jumps or the spikes change, `(m, d)`.
        jump_spikes: The spikes just before and just after each, `(m, 2)`.
        error: The largest error within one step, as in `integrate`.
    """

    start: Array
    end: Array
    t: Array
    spikes: Array
    jumps: Array
    jump_spikes: Array
    error: Array
    names: tuple[str, ...] = static()
    _counts_spikes: bool = static()

    def to_dict(self) -> Columns:
        """A row for each point: its variables, the same `on return`, `t` and `spikes`."""
        after = by_name(self.end, self.names, "{} on return") | {"t": self.t, "spikes": self.spikes}
        return table(self.t.shape[:-1], {}, by_name(self.start, self.names), after)

    def _facts(self) -> dict[str, str]:
        facts = {"points": str(len(self.t)), "jumps": str(len(self.jumps))}
        spikes = {"spikes": display.numbers(np.unique(self.spikes))}
        return facts | spikes if self._counts_spikes else facts

    def _summary(self) -> str:
        return f"{', '.join(self.names)}; {len(self.t)} points, {len(self.jumps)} jumps"


def return_map(
    system: System,
    params: Mapping[str, Any],
    segment: tuple[ArrayLike, ArrayLike],
    *,
    until: Section,
    count: int = 300,
    spike: Section | None = None,
    jumps: bool = True,
    tol: float = DEFAULT_TOL,
    max_steps: int | None = None,
    throw: bool = True,
) -> ReturnMap:
    """The Poincaré map: follow points of a segment in a section until they return to it.

    The returns, their times and the jumps are differentiable.

    Args:
        system: The system.
        params: Its parameters.
        segment: The segment's two ends, as states on `until`.
        until: The section. Give it a direction, or the crossing the other way is the return.
        count: The number of equally spaced points, the ends included.
        spike: A section whose crossings are counted on the way, such as `Section("v", 0, +1)`.
        jumps: Locate the jumps. That is a search, so under `jit` and `vmap` it must be false.
        tol: The local tolerance, as in `integrate`.
        max_steps: The most steps for a point: by default 8,192, and 2,048 under `jit` and `vmap`.
        throw: If false, points that do not return are NaN instead of raising `SolveError`.
    """
    check_flags(jumps=jumps, throw=throw)
    model = Model.of(system, params)
    goal = Goal.of(until, None, model.names)
    counted = None if spike is None else Plane.of(spike, model.names)
    ivp = InitialValueProblem(model, goal, as_tolerance(tol), counted)
    ends, max_steps = _as_segment(segment, goal.plane, model.names), as_max_steps(max_steps)
    fractions = np.linspace(0, 1, as_count(count, "count", 2, MAX_POINTS))
    starts = point_at(ends, fractions)
    places, sides = np.zeros((0, len(model.names))), np.zeros((0, 2), int)

    if is_staged(ivp, ends):
        if jumps:
            raise TypeError("Jumps are found by a search, so under jit or vmap pass jumps=False.")
        runs, t, z = jax.vmap(lambda start: arrival(ivp, start, max_steps))(starts)
        at: Any = jnp.argmin(runs.arrived)
        reason = _reason(*stop_gradient((ivp, jnp.asarray(starts)[at])), take(runs, at))
        z, t = mask_with_nan((z, t), reason.failed & throw)
    else:
        # Derivatives need the implicit method's steps.
        has_tangents = has_tracer((ivp, ends))
        plain_ends = np.asarray(stop_gradient(ends))
        flow = SegmentFlow(stop_gradient(ivp), plain_ends, max_steps or BATCH_STEPS, has_tangents)
        runs = flow(fractions, stop_at_failure=throw)
        at = np.argmin(runs.arrived)
        reason = _reason(flow.ivp, point_at(plain_ends, fractions[at]), take(runs, at))
        reason.raise_if_known(throw)
        t = np.where(runs.arrived, runs.t, np.nan)  # type: ignore[assignment]
        z = np.where(runs.arrived[:, None], runs.z, np.nan)  # type: ignore[assignment]
        if has_tangents:
            t, z = stack([arrival(ivp, start, max_steps)[1:] for start in starts])
        brackets = find_jumps(flow, fractions, runs) if jumps else []
        reason += Reason.of([(brackets is None, _TOO_MANY_JUMPS)])
        reason.raise_if_known(throw)
        if brackets:
            found = [_jump_fraction(ivp, ends, bracket, max_steps) for bracket in brackets]
            places, sides = point_at(ends, stack(found)), stack(brackets).spikes
    spikes = library_for(runs).where(runs.arrived, runs.crossings, -1)
    figures: Any = map(jnp.asarray, (starts, z, t, spikes, places, sides, runs.error.max()))
    return ReturnMap(reason, *figures, model.names, spike is not None)  # type: ignore[call-arg]


def _as_segment(segment: Any, plane: Plane, names: tuple[str, ...]) -> Any:
    if not hasattr(segment, "__len__") or isinstance(segment, Mapping) or len(segment) != 2:
        raise ValueError("segment must be a pair of states: its two ends.")
    ends = stack([as_state(end, names, "Each end of segment") for end in segment])
    if (given := known(ends)) is not None and (level := known(plane.value)) is not None:
        if np.abs(given @ plane.normal - level).max() > _IN_SECTION * np.abs(given).max():
            raise ValueError(
                f"The segment must lie in the section {stop_gradient(plane).label(names)}, but its "
                f"ends are at {' and '.join(f'{value:.10g}' for value in given @ plane.normal)}."
            )
        if np.array_equal(*np.where(plane.normal, 0, given)):
            raise ValueError("The segment's two ends are the same. For one point, use integrate().")
    return library_for(ends, plane).where(plane.normal != 0, plane.value, ends)


@shared_jit
def _reason(ivp: InitialValueProblem, start: Array, run: RunState) -> Reason:
    point = Named(start, ivp.model.names)
    return diagnose(ivp, run).prefixed("From the point {start:.10g}: ", start=point)


def _jump_fraction(
    ivp: InitialValueProblem, ends: Array, bracket: MapSamples, max_steps: int | None
) -> Any:
    """A jump's fraction s of the segment, with its derivative if one is wanted.

    Beside a jump, the time T of the return or of a spike is singular in the distance from it. So
    to first order the jump moves as the level sets of T do: `ds = -(∂T/∂p) dp / (∂T/∂s)`.
    """
    if not has_tracer((ivp, ends)):
        return bracket.fractions.mean()

    def total_time(ivp: InitialValueProblem, ends: Array, fraction: Array, spikes: int) -> Array:
        start = point_at(ends, fraction)
        total = arrival(ivp, start, max_steps)[1]
        for _ in range(spikes):
            to_spike = ivp._replace(goal=Goal(ivp.counted, ivp.goal.duration))  # type: ignore[arg-type]
            _, time, start = arrival(to_spike, start, max_steps)
            # Unequal weights, or a spike's delay would cancel in the time to the next.
            total = 1.5 * total + time
        return total

    plain = stop_gradient((ivp, ends))
    beside = np.array([-_BESIDE, _BESIDE]) / relative_length(np.asarray(plain[1]))
    sides = list(zip(jnp.asarray(bracket.fractions + beside), bracket.spikes.tolist(), strict=True))
    slopes = [jax.jacfwd(total_time, argnums=2)(*plain, *side) for side in sides]
    steeper = int(np.argmax(np.abs(np.nan_to_num(slopes))))
    time = total_time(ivp, ends, *sides[steeper])
    is_singular = np.abs(slopes[steeper]) > _SINGULAR * np.abs(stop_gradient(time))
    shift = jnp.nan_to_num((time - stop_gradient(time)) / slopes[steeper])
    return mask_with_nan(bracket.fractions.mean() - shift, ~is_singular, values=False)


def counts_spikes(result: ReturnMap) -> bool:
    return result._counts_spikes
