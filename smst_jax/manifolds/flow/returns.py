"""Return maps from a segment in a section."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core import display
from smst_jax.core.failure import Named, Reason, Result, spoil
from smst_jax.core.inputs import Array, ArrayLike, as_count, check_flags, known
from smst_jax.core.pytree import frozen, has_tracer, is_staged, is_traced, pytree, static
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.manifolds.flow.initial import arrival, as_max_steps
from smst_jax.manifolds.flow.progress import Progress, Status, Task
from smst_jax.manifolds.flow.run import DEFAULT_TOL, as_tolerance, reason_of
from smst_jax.manifolds.flow.scan import MAX_JUMPS, Bracket, Scanner, find_jumps
from smst_jax.manifolds.goal import Goal
from smst_jax.system import Model, Plane, Section, SlowFast, as_state

MAX_POINTS = 100_000
#: How far beside a jump, relative to the state, its derivative is taken.
_BESIDE = 1e-10


@pytree
class ReturnMap(Result):
    """The first returns of equally spaced points of a segment.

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

    def __repr__(self) -> str:
        if not hasattr(self.t, "shape") or is_traced(self) or self.t.ndim > 1:
            return "ReturnMap(traced or a batch)"
        parts = [f"{len(self.t)} points", f"{len(self.jumps)} jumps"]
        parts += [] if self.success else [f"failed: {self.reason}"]
        return f"ReturnMap({', '.join(self.names)}; {', '.join(parts)})"


def return_map(
    system: SlowFast,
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
    """Follow points of a segment in a section until they return to it.

    The returns, their times and the jumps are differentiable.

    Args:
        system: The slow-fast system.
        params: Its parameters, with the key `"eps"`.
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
    task = Task(model, goal, as_tolerance(tol), counted)
    ends, max_steps = _as_segment(segment, goal.plane, model.names), as_max_steps(max_steps)
    shares = np.linspace(0, 1, as_count(count, "count", 2, MAX_POINTS))
    starts = _between(ends, shares)
    places, sides = np.zeros((0, len(model.names))), np.zeros((0, 2), int)
    labels: Any = model.names, spike is not None

    if is_staged(task, ends):
        if jumps:
            raise TypeError("Jumps are found by a search, so under jit or vmap pass jumps=False.")
        reason, returns, error = _staged(task, starts, max_steps, throw)
        return ReturnMap(reason, starts, *returns, places, sides, error, *labels)  # type: ignore[arg-type]

    # Derivatives need the implicit method's steps.
    moves = has_tracer((task, ends))
    scanner = Scanner(frozen(task), np.asarray(frozen(ends)), max_steps, is_stiff=moves)
    runs = scanner(shares, stop_at_failure=throw)
    arrived = runs.status == Status.ARRIVED
    at = np.argmin(arrived)
    reason = _reason(
        scanner.task,
        scanner.starts(shares[at : at + 1]),
        jax.tree.map(lambda a: a[at : at + 1], runs),
    )
    reason.raise_if_known(throw)
    t, z = np.where(arrived, runs.t, np.nan), np.where(arrived[:, None], runs.z, np.nan)
    if moves:
        pairs = [arrival(task, start, max_steps)[1:] for start in starts]
        t, z = jax.tree.map(lambda *parts: jnp.stack(parts), *pairs)

    brackets = find_jumps(scanner, shares, runs) if jumps else []
    message = (
        f"The map has more than {MAX_JUMPS} jumps, as a chaotic one may. Take a shorter segment, "
        "or pass jumps=False."
    )
    reason += Reason.of([(brackets is None, message)])
    reason.raise_if_known(throw)
    if brackets:
        found = [_follow(task, ends, b, max_steps) if moves else b.shares.mean() for b in brackets]
        places = _between(ends, (jnp if moves else np).stack(found))
        sides = np.stack([bracket.spikes for bracket in brackets])
    spikes = np.where(arrived, runs.crossings, -1)
    figures: Any = map(jnp.asarray, (starts, z, t, spikes, places, sides, runs.error.max()))
    return ReturnMap(reason, *figures, *labels)


def _staged(
    task: Task, starts: Array, max_steps: int | None, throw: bool
) -> tuple[Reason, tuple[Array, Array, Array], Array]:
    runs, t, z = jax.vmap(lambda start: arrival(task, start, max_steps))(starts)
    reason = _reason(frozen(task), frozen(starts), runs)
    z, t = spoil((z, t), reason.failed & throw)
    spikes = jnp.where(runs.status == Status.ARRIVED, runs.crossings, -1)
    return reason, (z, t, spikes), runs.error.max()


def _between(ends: Any, shares: Any) -> Any:
    return ends[0] + shares[..., None] * (ends[1] - ends[0])


def _as_segment(segment: Any, plane: Plane, names: tuple[str, ...]) -> Any:
    if not hasattr(segment, "__len__") or isinstance(segment, Mapping) or len(segment) != 2:
        raise ValueError("segment must be a pair of states: its two ends.")
    states = [as_state(end, names, "Each end of segment") for end in segment]
    is_plain = not has_tracer((*states, plane.value))
    library: Any = np if is_plain else jnp
    ends = library.stack(states)
    if (given := known(ends)) is not None and (level := known(plane.value)) is not None:
        if np.abs(given @ plane.normal - level).max() > 1e-9 * np.abs(given).max():
            raise ValueError(
                f"The segment must lie in the section {frozen(plane).label(names)}, but its ends "
                f"are at {' and '.join(f'{value:.10g}' for value in given @ plane.normal)}."
            )
        if np.array_equal(*np.where(plane.normal, 0, given)):
            raise ValueError("The segment's two ends are the same. For one point, use integrate().")
    return library.where(plane.normal != 0, plane.value, ends)


@jax.jit
def _reason(task: Task, starts: Array, runs: Progress) -> Reason:
    """That of the first point that failed."""
    at = jnp.argmax(runs.status != Status.ARRIVED)
    reason = reason_of(task, jax.tree.map(lambda leaf: leaf[at], runs))
    start = Named(starts[at], task.model.names)
    return Reason(
        tuple(
            type(group)(
                group.happened,
                group.figures | {"start": start},
                tuple(f"From the point {{start:.10g}}: {text}" for text in group.messages),
            )
            for group in reason.groups
        )
    )


def _follow(task: Task, ends: Array, bracket: Bracket, max_steps: int | None) -> Array:
    """A jump's share of the segment, with its derivative.

    Beside a jump, the time of the return or of a spike is singular in the distance from it. So to
    first order the jump moves as that time's level sets do.
    """
    span = np.asarray(frozen(ends))
    beside = _BESIDE / (np.abs(span[1] - span[0]) / (np.abs(span).max(axis=0) + 1e-300)).max()

    def clock(task: Task, ends: Array, share: Array, spikes: int) -> Array:
        start = _between(ends, share)
        total = arrival(task, start, max_steps)[1]
        for _ in range(spikes):
            to_spike = task._replace(goal=Goal(task.counted, task.goal.duration))  # type: ignore[arg-type]
            _, time, start = arrival(to_spike, start, max_steps)
            # Unequal weights, or a spike's delay would cancel in the time to the next.
            total = 1.5 * total + time
        return total

    shares = jnp.asarray(bracket.shares + np.array([-beside, beside]))
    sides = list(zip(shares, bracket.spikes.tolist(), strict=True))
    slopes = [jax.jacfwd(clock, argnums=2)(*frozen((task, ends)), *side) for side in sides]
    steeper = int(np.argmax(np.abs(np.nan_to_num(slopes))))
    time = clock(task, ends, *sides[steeper])
    is_singular = np.abs(slopes[steeper]) > 1e3 * np.abs(frozen(time))
    shift = (time - frozen(time)) / slopes[steeper]
    return spoil(bracket.shares.mean() - jnp.nan_to_num(shift), ~is_singular, values=False)
