"""The layout of a mesh and of its unknowns."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array

#: An error at the far end of a buffer has decayed at least this much when it reaches the core.
_BUFFER_DECAY = 1e-4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The shape of a discretisation. Each layout is compiled once.

    The *core* is the `intervals` intervals that the user gets. With `has_buffers`, each end has
    a *buffer*: further intervals, in which a boundary layer dies out, and which are cut off. Beyond
    it lies one interval that belongs to the boundary condition, and is neither moved nor checked.
    """

    stages: int
    intervals: int
    has_buffers: bool = False

    @property
    def segments(self) -> tuple[int, ...]:
        """The numbers of intervals between the mesh points that never move."""
        buffer = max(4, self.intervals // 5)
        return (1, buffer, self.intervals, buffer, 1) if self.has_buffers else (self.intervals,)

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
    def nodes(self) -> int:
        """The values that are kept for each interval: one more than the scheme has stages."""
        return self.stages + 1

    @property
    def core(self) -> slice:
        first = (self.total - self.intervals) // 2
        return slice(first, first + self.intervals)

    @functools.cached_property
    def depth(self) -> np.ndarray:
        """How far outside the core each interval lies: 0 inside, up to 1 at the very ends."""
        index = np.arange(self.total)
        steps = np.maximum(self.core.start - index, index + 1 - self.core.stop).clip(0)
        return steps / max(self.core.start, 1)

    @property
    def is_end_interval(self) -> np.ndarray:
        """Whether each interval is one that belongs to a boundary condition."""
        return self.depth == 1

    @property
    def error_weights(self) -> np.ndarray:
        """The weight of an error in each interval. Errors in the buffers decay towards the core."""
        return _BUFFER_DECAY**self.depth

    def pack(self, stages: Array, free: Array) -> Array:
        """One vector of all unknowns, in which neighbouring intervals share their mesh point."""
        return jnp.concatenate([stages[:, :-1].ravel(), stages[-1, -1], free])

    def unpack(self, unknowns: Array, dimension: int) -> tuple[Array, Array]:
        count = self.total * self.stages + 1
        points = unknowns[: count * dimension].reshape(count, dimension)
        starts = points[:-1].reshape(self.total, self.stages, dimension)
        ends = points[self.stages :: self.stages, None]
        return jnp.concatenate([starts, ends], axis=1), unknowns[count * dimension :]
