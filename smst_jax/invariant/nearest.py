"""First guesses for an intersection: the points at which two traces are nearest."""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.core.pytree import library_for
from smst_jax.core.sharing import shared_jit
from smst_jax.invariant.family import Family, manifold_of
from smst_jax.ivp.integrate import BATCH_STEPS, steps_of
from smst_jax.ivp.step_control import InitialValueProblem, Status
from smst_jax.numerics.scales import TINY, or_one

#: The most guesses, and how many neighbours of a point would only give the same guess again.
_GUESSES, _NEIGHBOURS = 3, 3
#: Rounds in which a trace is refined, and the most pieces that each round halves.
_ROUNDS, _PIECES = 7, 10
#: A guess needs no more than this scaled resolution, nor a smaller tolerance of integration.
_RESOLUTION, _TOL = 1e-3, 1e-8
#: The times and the sides at which two trajectories start, and the gap between their ends.
Pair = tuple[Any, Any, Any]


@shared_jit(statics=["holds_departure"])
def nearest_members(unstable: Family, stable: Family, holds_departure: bool) -> list[Pair]:
    """The nearest two members. If W^u holds its departure, that is where its trace moves least."""
    gaps = unstable.trace()[:, None] - stable.trace()
    distances = _lengths(gaps / _ranges(unstable, stable))
    if holds_departure:
        sides, count = manifold_of(unstable).shape
        side = jnp.argmin(distances.min(axis=1)) // count
        ends = unstable.trace().reshape(sides, count, -1)[side]
        steps = jnp.pad(jnp.linalg.norm(jnp.diff(ends, axis=0), axis=-1), 1, "edge")
        spread = jnp.nan_to_num(steps[1:] + steps[:-1], nan=1 / TINY)
        kept = side * count + jnp.argmin(jnp.where(jnp.isnan(ends[:, 0]), jnp.inf, spread))
        distances = jnp.where((np.arange(len(unstable)) == kept)[:, None], distances, jnp.inf)
    row, column = jnp.divmod(jnp.argmin(distances), len(stable))
    times = jnp.stack([unstable.t[row], stable.t[column]])
    return [(times, (unstable.side[row], stable.side[column]), gaps[row, column])]


def nearest_points(unstable: Family, stable: Family, holds_departure: bool) -> list[Pair]:
    """The nearest few pairs, once each trace is refined where it may come close to the other: a
    trace can wind far faster than its members are spaced. It needs concrete values."""
    ranges = np.asarray(_ranges(unstable, stable))
    ours, theirs = _Trace(unstable, ranges), _Trace(stable, ranges)
    if holds_departure:
        times, _, _ = nearest_members(unstable, stable, True)[0]
        ours.keep(ours.starts[:, 1] == float(times[0]))
    for _ in range(_ROUNDS):
        ours.refine(theirs)
        theirs.refine(ours)

    gaps = ours.ends[:, None] - theirs.ends
    distances = _lengths(gaps)
    pairs: list[Pair] = []
    while len(pairs) < _GUESSES and np.isfinite(distances).any():
        nearest = np.unravel_index(distances.argmin(), distances.shape)
        (side, t), (other_side, other_t) = ours.starts[nearest[0]], theirs.starts[nearest[1]]
        sides = ours.sides[int(side)], theirs.sides[int(other_side)]
        pairs.append((np.array([t, other_t]), sides, gaps[nearest] * ranges))
        rows, columns = (slice(max(k - _NEIGHBOURS, 0), k + _NEIGHBOURS + 1) for k in nearest)
        distances[rows, columns] = np.inf
    return pairs or nearest_members(unstable, stable, holds_departure)


class _Trace:
    """The `ends`, divided by `ranges`, and their `starts`: sorted rows (number of side, time)."""

    def __init__(self, family: Family, ranges: np.ndarray) -> None:
        self.manifold, self.ranges = manifold_of(family), ranges
        count = self.manifold.shape[1]
        self.sides = np.asarray(family.side)[::count]
        self.starts = np.column_stack([np.arange(len(family)) // count, family.t])
        self.ends = np.asarray(family.trace()) / ranges
        self.keep(np.lexsort(self.starts.T[::-1]))

    def keep(self, chosen: np.ndarray) -> None:
        self.starts, self.ends = self.starts[chosen], self.ends[chosen]

    def refine(self, other: "_Trace") -> None:
        """Halve the pieces that are longer than half their distance from the other trace."""
        distances = _lengths(self.ends[:, None] - other.ends).min(axis=1)
        lengths = np.linalg.norm(np.diff(self.ends, axis=0), axis=1)
        # A piece of which one end missed the section counts as twice its longer neighbour.
        beside = np.pad(np.nan_to_num(lengths), 1)
        lengths = np.where(np.isnan(lengths), 2 * np.maximum(beside[:-2], beside[2:]), lengths)
        ratios = lengths / (np.minimum(distances[:-1], distances[1:]) + _RESOLUTION)
        ratios = np.where(np.diff(self.starts[:, 0]) == 0, ratios, 0.0)
        pieces = [k for k in np.argsort(-ratios)[:_PIECES] if ratios[k] > 0.5]
        middles = [(self.starts[k] + self.starts[k + 1]) / 2 for k in pieces]
        self.starts = np.vstack([self.starts, *middles])
        self.ends = np.vstack([self.ends, *(self._end(side, t) for side, t in middles)])
        self.keep(np.lexsort(self.starts.T[::-1]))

    def _end(self, side: float, t: float) -> np.ndarray:
        local, tol = self.manifold.local, cast(Array, np.float64(_TOL))
        start = np.asarray(local.points(np.array([t]), self.sides[int(side)][None])[1])[0]
        problem = InitialValueProblem(local.base.model, self.manifold.goal, tol)
        end = steps_of(problem, start, self.manifold.max_steps or BATCH_STEPS)[0]
        has_arrived = int(end.status) == Status.ARRIVED
        return np.where(has_arrived, np.asarray(end.values)[-1] / self.ranges, np.nan)


def _lengths(gaps: Any) -> Any:
    """Infinite where a trajectory missed the section."""
    lengths = library_for(gaps).linalg.norm(gaps, axis=-1)
    return library_for(gaps).where(lengths >= 0, lengths, np.inf)


@shared_jit
def _ranges(unstable: Family, stable: Family) -> Array:
    """How far each variable moves along a typical member."""
    spans = [
        jnp.where(family.reached[:, None], jnp.ptp(family.trajectories.z, axis=1), jnp.nan)
        for family in (unstable, stable)
    ]
    return or_one(jnp.maximum(*(jnp.nanmedian(span, axis=0) for span in spans)))
