"""What the engine solves: a problem, and the layout of its mesh."""

import abc
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, static


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The shape of a discretisation. Each layout is compiled once.

    The *core* is the `intervals` intervals that the user gets. With `margins`, each end has
    further intervals that are solved and cut off, and then a *cap*: one interval that belongs to
    the boundary condition, and so is neither moved nor checked.
    """

    stages: int
    intervals: int
    margins: bool = False

    @property
    def segments(self) -> tuple[int, ...]:
        """The numbers of intervals between the mesh points that never move."""
        margin = max(4, self.intervals // 5)
        return (1, margin, self.intervals, margin, 1) if self.margins else (self.intervals,)

    @property
    def segment(self) -> np.ndarray:
        """The segment to which each interval belongs."""
        return np.repeat(np.arange(len(self.segments)), self.segments)

    @property
    def at_segment_end(self) -> np.ndarray:
        """Two rows: whether each interval is the first of its segment, and whether the last."""
        return np.stack([np.diff(self.segment, prepend=-1), np.diff(self.segment, append=-1)]) != 0

    @property
    def total(self) -> int:
        return sum(self.segments)

    @property
    def slots(self) -> int:
        """Values kept for each interval."""
        return self.stages + 1

    @property
    def core(self) -> slice:
        first = (self.total - self.intervals) // 2
        return slice(first, first + self.intervals)

    @functools.cached_property
    def depth(self) -> np.ndarray:
        """How far outside the core each interval lies: 0 inside, up to 1 for the caps."""
        index = np.arange(self.total)
        steps = np.maximum(self.core.start - index, index + 1 - self.core.stop).clip(0)
        return steps / max(self.core.start, 1)

    @property
    def importance(self) -> np.ndarray:
        """The weight of an error in each interval. Errors in the margins decay towards the core."""
        return 1e-4**self.depth

    def pack(self, stages: Array, free: Array) -> Array:
        """One vector of all unknowns, in which neighbouring intervals share their mesh point."""
        return jnp.concatenate([stages[:, :-1].ravel(), stages[-1, -1], free])

    def unpack(self, unknowns: Array, dimension: int) -> tuple[Array, Array]:
        count = self.total * self.stages + 1
        points = unknowns[: count * dimension].reshape(count, dimension)
        starts = points[:-1].reshape(self.total, self.stages, dimension)
        ends = points[self.stages :: self.stages, None]
        return jnp.concatenate([starts, ends], axis=1), unknowns[count * dimension :]


@pytree
class Probes:
    """The vectors on which boundary conditions depend.

    Probe k is `Σ_j on_states[k, j] z_j + on_rates[k, j] F(z_j)` over the slots j of the interval
    `intervals[k]`.
    """

    on_states: Array | np.ndarray
    on_rates: Array | np.ndarray
    intervals: tuple[int, ...] = static()

    def pick(self, per_interval: Array) -> Array:
        return jnp.stack([per_interval[interval] for interval in self.intervals])

    def read(self, stages: Array, rates: Array) -> Array:
        terms = self.on_states[..., None] * self.pick(stages)
        return (terms + self.on_rates[..., None] * self.pick(rates)).sum(axis=1)


class Problem(abc.ABC):
    """`z' = field(t, z, free)` with `boundary(probed, free) = 0`: one condition for each variable
    and each free number. Subclasses are pytrees, and solutions are differentiable in their leaves.
    """

    @abc.abstractmethod
    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        """The rate in the time of the mesh."""

    @abc.abstractmethod
    def boundary(self, probed: Array, free: Array) -> Array:
        """The conditions, given one row for each probe."""

    def time_rounding(self) -> Array | None:
        """For an orbit, whose mesh slides with it: the shift in time that rounding can cause, and
        that so does not count as error. None for a problem whose times are given."""
        return None

    def balance(self) -> tuple[Array, Array] | None:
        """Factors, for each variable's equations and for each condition, that clear them of 1/eps.

        The root does not depend on them, but the derivative of rounding noise over eps would be
        that noise over eps².
        """
        return None

    @property
    def has_pace(self) -> bool:
        """Whether the first free number is an orbit's time per unit of the mesh's."""
        return False

    def probes(self, layout: Layout) -> Probes:
        """By default, the states at the two ends of the core."""
        ends = np.eye(layout.slots)[[0, -1]]
        return Probes(ends, 0 * ends, (layout.core.start, layout.core.stop - 1))
