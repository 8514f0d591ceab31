"""The second step of the linear solve: orthogonal transformations eliminate the mesh points.

Each interval has left d equations in (its left point, the free numbers, its right point). Two
neighbours merge into d such equations, and give the point between them in terms of the other three.
No transfer matrices are multiplied: their products would grow like exp(1/eps).

The merges come in one of two orders. A `SequentialQR` compiles to short loops, which suits a CPU. A
`CyclicReduction` merges all pairs at once, level by level. Its logarithmic depth suits a GPU.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.pytree import pytree


@pytree
class Merges:
    #: From the right-hand sides of two neighbours to their middle point and their merged one.
    operations: Array
    #: How the middle point depends on (left point, free numbers, right point).
    middles: Array

    @classmethod
    def of(cls, upper: Array) -> Self:
        """From a batch of results of `_merge_by_qr`."""
        size = upper.shape[1] // 2
        triangles, rotated = upper[:, :size, :size], upper[..., size:]
        solved = jax.lax.linalg.triangular_solve(triangles, rotated[:, :size], left_side=True)
        operations = jnp.concatenate([solved, rotated[:, size:]], axis=1)[..., -2 * size :]
        return cls(operations, -solved[..., : -2 * size])


def _merge_by_qr(before: Array, after: Array) -> tuple[Array, Array]:
    """The merged equations, and the triangular form of both with an identity carried along."""
    size, columns = before.shape
    is_first = np.arange(columns) < size
    middle = jnp.concatenate([before[:, -size:], after[:, :size]])
    rest = [jnp.where(is_first[::-1], 0.0, before), jnp.where(is_first, 0.0, after)]
    upper = jnp.linalg.qr(jnp.hstack([middle, jnp.vstack(rest), np.eye(2 * size)]), mode="r")
    return upper[size:, size : -2 * size], upper


@pytree
class SequentialQR:
    """Merge the intervals into the first, one by one."""

    merges: Merges
    #: The d equations between the first point, the free numbers and the last point.
    left_over: Array

    @classmethod
    def of(cls, relations: Array) -> Self:
        _, size, columns = relations.shape
        identity = np.eye(columns)
        first_is_current = jnp.asarray(identity[-size:] - identity[:size])
        left_over, upper = jax.lax.scan(_merge_by_qr, first_is_current, relations)
        return cls(Merges.of(upper), left_over)

    def solve(self, rhs: Array) -> tuple[Array, Array]:
        """The right-hand side of `left_over`, and the mesh points if the first, the last and the
        free numbers are zero."""
        size = rhs.shape[1]

        def merge(so_far: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            both = (inputs[0] * jnp.concatenate([so_far, inputs[1]])).sum(axis=-1)
            return both[size:], both[:size]

        left_over, offsets = jax.lax.scan(merge, jnp.zeros(size), (self.merges.operations, rhs))
        return left_over, self._points(offsets[..., None], np.zeros((size, 1)))[..., 0]

    def basis(self) -> Array:
        """Each mesh point's dependence on (first point, free numbers, last point)."""
        size, columns = self.left_over.shape
        offsets = jnp.where(np.arange(columns) < columns - size, self.merges.middles, 0.0)
        return self._points(offsets, np.eye(columns)[-size:])

    def _points(self, offsets: Array, last: np.ndarray) -> Array:
        def step(following: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            point = (inputs[0][..., None] * following).sum(axis=1) + inputs[1]
            return point, point

        back = self.merges.middles[..., -len(last) :]
        _, points = jax.lax.scan(step, jnp.asarray(last), (back, offsets), reverse=True)
        return jnp.concatenate([points, last[None]])


@pytree
class CyclicReduction:
    """It has the methods of `SequentialQR`. An unpaired interval goes on to the next level."""

    levels: tuple[Merges, ...]
    left_over: Array

    @classmethod
    def of(cls, relations: Array) -> Self:
        levels = []
        while len(relations) > 1:
            before, after, odd = _pairs(relations)
            merged, upper = jax.vmap(_merge_by_qr)(before, after)
            levels.append(Merges.of(upper))
            relations = jnp.concatenate([merged, odd])
        return cls(tuple(levels), relations[0])

    def solve(self, rhs: Array) -> tuple[Array, Array]:
        size, columns = self.left_over.shape
        offsets = []
        for level in self.levels:
            before, after, odd = _pairs(rhs)
            both = (level.operations * jnp.hstack([before, after])[:, None]).sum(axis=-1)
            offsets.append(both[:, :size, None])
            rhs = jnp.concatenate([both[:, size:], odd])
        return rhs[0], self._points(offsets, np.zeros((columns, 1)))[..., 0]

    def basis(self) -> Array:
        return self._points([0.0] * len(self.levels), np.eye(self.left_over.shape[1]))

    def _points(self, offsets: list[ArrayLike], ends: np.ndarray) -> Array:
        size = len(self.left_over)
        points = jnp.asarray(np.stack([ends[:size], ends[-size:]]))
        for level, offset in zip(self.levels[::-1], offsets[::-1], strict=True):
            count = len(level.middles)
            middles = level.middles @ around(points[: count + 1], ends[size:-size]) + offset
            both = jnp.stack([points[:count], middles], axis=1)
            points = jnp.concatenate([jax.lax.collapse(both, 0, 2), points[count:]])
        return points


def _pairs(rows: Array) -> tuple[Array, Array, Array]:
    even = len(rows) // 2 * 2
    return rows[:even:2], rows[1:even:2], rows[even:]


def around(points: Array, free: np.ndarray) -> Array:
    """(left point, free numbers, right point) of each interval, for several columns at once."""
    everywhere = jnp.broadcast_to(free, (len(points) - 1, *free.shape))
    return jnp.concatenate([points[:-1], everywhere, points[1:]], axis=1)
