"""First guesses for an intersection: the points at which two traces are nearest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.manifolds.flow.families import Family
from smst_jax.manifolds.flow.initial import BATCH_STEPS, steps_of
from smst_jax.manifolds.flow.progress import Status, Task

_TRIES = 3
#: Rounds in which a trace is refined, and the pieces that each round halves.
_ROUNDS, _PIECES = 7, 10


class Pair(NamedTuple):
    t: Any
    sides: tuple[Any, Any]
    gap: Any


@jax.jit(static_argnums=2)
def nearest_members(unstable: Family, stable: Family, holds: bool) -> list[Pair]:
    """The nearest two members. With `holds`, that of W^u is where its trace moves least."""
    gaps = unstable.trace()[:, None] - stable.trace()
    distances = jnp.linalg.norm(gaps / _ranges(unstable, stable), axis=-1)
    distances = jnp.where(jnp.isnan(distances), jnp.inf, distances)
    if holds:
        sides, times = unstable._shape
        side = jnp.argmin(distances.min(axis=1)) // times
        ends = unstable.trace().reshape(sides, times, -1)[side]
        steps = jnp.pad(jnp.linalg.norm(jnp.diff(ends, axis=0), axis=-1), 1, "edge")
        spread = jnp.nan_to_num(steps[1:] + steps[:-1], nan=1e300)
        kept = side * times + jnp.argmin(jnp.where(jnp.isnan(ends[:, 0]), jnp.inf, spread))
        distances = jnp.where((np.arange(len(unstable)) == kept)[:, None], distances, jnp.inf)
    row, column = jnp.divmod(jnp.argmin(distances), len(stable))
    times = jnp.stack([unstable.t[row], stable.t[column]])  # type: ignore[assignment]
    return [Pair(times, (unstable.side[row], stable.side[column]), gaps[row, column])]


def nearest_points(unstable: Family, stable: Family, holds: bool) -> list[Pair]:
    """The nearest few pairs, once each trace is refined where it may come close to the other.

    A trace can wind far faster than its members are spaced. It needs concrete values.
    """
    ranges = np.asarray(_ranges(unstable, stable))
    ours, theirs = (_Trace(family, ranges) for family in (unstable, stable))
    if holds:
        ours.keep(ours.rows[:, 1] == float(nearest_members(unstable, stable, holds)[0].t[0]))
    for _ in range(_ROUNDS):
        ours.refine(theirs)
        theirs.refine(ours)

    distances = _distances(ours.ends, theirs.ends)
    pairs: list[Pair] = []
    while len(pairs) < _TRIES and np.isfinite(distances).any():
        row, column = np.unravel_index(distances.argmin(), distances.shape)
        (side, t), (other_side, other_t) = ours.rows[row], theirs.rows[column]
        sides = ours.sides[int(side)], theirs.sides[int(other_side)]
        pairs.append(
            Pair(np.array([t, other_t]), sides, (ours.ends[row] - theirs.ends[column]) * ranges)
        )
        distances[max(row - 3, 0) : row + 4, max(column - 3, 0) : column + 4] = np.inf
    return pairs or nearest_members(unstable, stable, holds)


class _Trace:
    """Scaled ends, with the number of the side and the time of each, sorted by both."""

    def __init__(self, family: Family, ranges: np.ndarray) -> None:
        count = family._shape[1]
        self.family, self.ranges, self.sides = family, ranges, np.asarray(family.side)[::count]
        self.rows = np.column_stack([np.arange(len(family)) // count, family.t])
        self.ends = np.asarray(family.trace()) / ranges
        self.keep(np.lexsort(self.rows.T[::-1]))

    def keep(self, chosen: np.ndarray) -> None:
        self.rows, self.ends = self.rows[chosen], self.ends[chosen]

    def refine(self, other: "_Trace") -> None:
        apart = _distances(self.ends, other.ends).min(axis=1)
        lengths = np.linalg.norm(np.diff(self.ends, axis=0), axis=1)
        # Where a trace breaks off, it may go as far as it has just come, and further.
        beside = np.pad(np.nan_to_num(lengths), 1)
        lengths = np.where(np.isnan(lengths), 2 * np.maximum(beside[:-2], beside[2:]), lengths)
        nearest = np.minimum(apart[:-1], apart[1:])
        promise = np.where(np.diff(self.rows[:, 0]) == 0, lengths / (nearest + 1e-3), 0.0)
        pieces = [k for k in np.argsort(-promise)[:_PIECES] if promise[k] > 0.5]
        for k in pieces:
            row = (self.rows[k] + self.rows[k + 1]) / 2
            self.rows, self.ends = (
                np.vstack([self.rows, row]),
                np.vstack([self.ends, self._end(*row)]),
            )
        self.keep(np.lexsort(self.rows.T[::-1]))

    def _end(self, side: float, t: float) -> np.ndarray:
        launch = self.family._launch
        start = launch.starts(np.array([t]), self.sides[int(side)][None])[1]  # type: ignore[arg-type]
        task = Task(launch.along.model, self.family._goal, np.float64(1e-8))  # type: ignore[arg-type]
        end = steps_of(task, np.asarray(start)[0], self.family._max_steps or BATCH_STEPS)[0]
        return np.where(
            int(end.status) == Status.ARRIVED, np.asarray(end.values)[-1] / self.ranges, np.nan
        )


def _distances(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    distances = np.linalg.norm(ours[:, None] - theirs, axis=-1)
    return np.where(np.isnan(distances), np.inf, distances)


@jax.jit
def _ranges(unstable: Family, stable: Family) -> Array:
    """How far each variable moves along a typical member."""
    spans = [
        jnp.where(family.reached[:, None], jnp.ptp(family.trajectories.z, axis=1), jnp.nan)
        for family in (unstable, stable)
    ]
    ranges = jnp.maximum(*(jnp.nanmedian(span, axis=0) for span in spans))
    return jnp.where(ranges > 0, ranges, 1.0)
