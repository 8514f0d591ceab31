"""The linear solve for a collocation Jacobian, at a cost linear in the number of intervals.

1. Each interval eliminates its inner nodes, with pivoting. That leaves d equations between its two
   mesh points.
2. Orthogonal transformations eliminate the mesh points one by one. No transfer matrices are
   multiplied: their products would grow like exp(1/eps).
3. Every unknown is now an affine function of the *ends*: the first point, the free numbers and the
   last point. The d equations that are left and the boundary conditions determine those.

All of it is in scaled variables, with rows of unit size.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.dense import inverse
from smst_jax.collocation.equations import Blocks, Equations
from smst_jax.collocation.problem import Layout, Probes
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, static


@pytree
class Extension:
    """Further unknowns, the *extras*, at each mesh point, and as many further equations on each
    interval. A row's columns are scaled: left extras, left state, free, right extras, right state.
    """

    #: The field's derivative at every slot by the extras at its interval's right.
    rates_by_extra: Array
    rows: Array
    #: Further boundary conditions. For them, left and right are the ends of the mesh.
    end_rows: Array


@pytree
class Factors:
    """A factorised Jacobian. `solve` is linear, so JAX transposes it for reverse mode."""

    scale: Array
    #: From an interval's defects to its inner nodes and its d remaining equations.
    condense: Array
    #: How its inner nodes depend on (left point, free numbers, right point).
    inner: Array
    #: From (equations so far, the interval's equations) to (its left point, new equations so far).
    sweep: Array
    #: How each mesh point depends on the next.
    back: Array
    #: Every slot's dependence on the ends.
    basis: Array
    #: The same for the extras at each interval's right.
    extra_basis: Array
    boundary: Array
    boundary_sizes: Array
    ends_inverse: Array
    probes: Probes
    layout: Layout = static()

    def solve(self, residual: Array) -> Array:
        """The unknowns, then any extras, one kind after the other. Further equations have a
        residual of zero."""
        intervals, slots, size, _ = self.basis.shape
        split, extras = intervals * (slots - 1) * size, self.extra_basis.shape[1]
        local = _apply(self.condense, residual[:split].reshape(intervals, -1))
        width = size + extras

        def forward(so_far: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            both = (inputs[0] * jnp.concatenate([so_far, inputs[1]])).sum(axis=-1)
            return both[width:], both[:width]

        remaining = jnp.pad(local[:, -size:], ((0, 0), (0, extras)))
        left_over, offsets = jax.lax.scan(forward, jnp.zeros(width), (self.sweep, remaining))
        last, free = jnp.zeros((width, 1)), jnp.zeros((len(self.scale) - size, 1))
        stages, extra = _expand(self.back, self.inner, offsets[..., None], last, free, size)
        stages = stages[..., 0] + jnp.pad(
            local[:, :-size].reshape(intervals, slots - 2, size), ((0, 0), (1, 1), (0, 0))
        )
        met = (self.boundary * self.probes.pick(stages)).sum(axis=(1, 2, 3))
        unmet = residual[split:] / self.boundary_sizes - met
        ends = self.ends_inverse[:, : width + len(unmet)] @ jnp.concatenate([left_over, unmet])
        return self._assembled(ends, stages, extra[..., 0])

    def response(self, conditions: Array | np.ndarray) -> Array:
        """`solve` for scaled residuals in the boundary conditions alone, further ones included."""
        return self._assembled(self.ends_inverse[:, -len(conditions) :] @ conditions, 0.0, 0.0)

    @property
    def ends_responses(self) -> Array:
        """How the scaled ends change with each boundary condition, further ones included."""
        return self.ends_inverse[:, self.basis.shape[2] + self.extra_basis.shape[1] :]

    def _assembled(self, ends: Array, stages: Array | float, extra: Array | float) -> Array:
        size = self.basis.shape[2]
        width = size + self.extra_basis.shape[1]
        stages = (stages + self.basis @ ends) * self.scale[:size]
        rest = jnp.append(
            ends[width:-width] * self.scale[size:], (extra + self.extra_basis @ ends).T
        )
        return self.layout.pack(stages, rest)

    def responses(self) -> Array:
        """For each boundary condition, the largest scaled change in the core or in a free number
        that a change of unit scaled size in the condition makes."""
        width = self.basis.shape[2] + self.extra_basis.shape[1]
        ends = self.ends_responses[:, : len(self.boundary)]
        states = self.basis[self.layout.core, :: self.layout.stages].reshape(-1, len(ends))
        return jnp.abs(jnp.concatenate([states @ ends, ends[width:-width]])).max(axis=0)


def factorise(
    equations: Equations, blocks: Blocks, scale: Array, extension: Extension | None = None
) -> Factors:
    size, extras = equations.dimension, 0 if extension is None else extension.rows.shape[1]
    count, width = len(scale) - size, size + extras
    by_others = blocks.rates_by_free * scale[size:]
    if extension is not None:
        by_others = jnp.concatenate([by_others, extension.rates_by_extra], axis=-1)
    condense, outer = _condense(equations, blocks.rates_by_state, by_others, scale[:size])
    outer = jnp.pad(outer, ((0, 0), (0, 0), (extras, 0)))
    relations = outer[:, -size:]
    if extension is not None:
        relations = jnp.concatenate([relations, extension.rows], axis=1)
    sweep, tops, left_over = _eliminate_mesh_points(relations, width)

    # Columns of `tops`: the first point, the free numbers, the next point.
    ends = np.eye(2 * width + count)
    back, inner = -tops[..., -width:], -outer[:, :-size]
    offsets = jnp.where(np.arange(len(ends)) < width + count, -tops, 0.0)
    basis, extra_basis = _expand(back, inner, offsets, ends[-width:], ends[width:-width], size)

    probes = equations.problem.probes(equations.layout)
    by_state = blocks.boundary_by_state * scale[:size]
    by_free = blocks.boundary_by_free * scale[size:]
    sizes = jnp.abs(by_state).sum(axis=(1, 2, 3)) + jnp.abs(by_free).sum(axis=1)
    boundary = by_state / sizes[:, None, None, None]
    conditions = jnp.einsum("cpjd,pjde->ce", boundary, probes.pick(basis))
    conditions += jnp.pad(by_free / sizes[:, None], ((0, 0), (width, width)))
    further = [] if extension is None else [extension.end_rows]
    ends_inverse = inverse(jnp.concatenate([left_over, conditions, *further]))
    return Factors(
        scale, condense, inner, sweep, back, basis, extra_basis, boundary, sizes, ends_inverse,
        probes, equations.layout,
    )  # fmt: skip


def _condense(
    equations: Equations, by_state: Array, by_free: Array, scale: Array
) -> tuple[Array, Array]:
    """Step 1: the row operations on each interval, and what they make of its other columns."""
    intervals, slots, size = by_state.shape[:3]
    per_row = equations.widths[:, None, None, None] / scale[:, None]
    by_state, by_free = per_row * by_state * scale, per_row * by_free
    weights = 1 / (1 + jnp.abs(by_state).max(axis=(1, 3)))

    # Built column by column, as LAPACK wants it. Axes: interval, the unknown's slot and variable,
    # the equation's slot and variable. The slots are in the order: inner, left, right.
    order = np.r_[1 : slots - 1, 0, slots - 1]
    differences = (np.eye(slots)[:, 1:] - np.eye(slots)[:, :1])[order]
    identity = differences[:, None, :, None] * np.eye(size)[:, None]
    matrices = jnp.swapaxes(equations.matrices, 1, 2)[:, order, None, :, None]
    integrals = matrices * jnp.swapaxes(by_state, 2, 3)[:, order, :, None]
    rows, inner = (slots - 1) * size, (slots - 2) * size
    states = (weights[:, None, None, None] * (identity - integrals)).reshape(intervals, -1, rows)
    pushes = equations.matrices[:, None, :, :, None] * jnp.moveaxis(by_free, 3, 1)[:, :, None]
    free = -weights[:, None, None] * pushes.sum(axis=3)
    defects = jnp.tile(weights / scale, slots - 1)[:, None] * np.eye(rows)
    columns = [states, free.reshape(intervals, by_free.shape[-1], rows), defects]

    # Elimination carries the other columns along. Its last d pivots, which may be zero, only mix
    # the remaining equations.
    upper = jax.lax.linalg.lu(jnp.swapaxes(jnp.concatenate(columns, axis=1), 1, 2))[0]
    solved = jax.lax.linalg.triangular_solve(
        upper[:, :inner, :inner], upper[:, :inner, inner:], left_side=True
    )
    remaining = jnp.triu(upper[:, inner:, inner:])
    remaining /= jnp.abs(remaining[..., :-rows]).max(axis=-1, keepdims=True)
    both = jnp.concatenate([solved, remaining], axis=1)
    left, right, free = both[..., :size], both[..., size : 2 * size], both[..., 2 * size : -rows]
    return both[..., -rows:], jnp.concatenate([left, free, right], axis=-1)


def _eliminate_mesh_points(relations: Array, size: int) -> tuple[Array, Array, Array]:
    """Step 2. The equations so far relate (first point, free numbers, current point)."""
    count = relations.shape[-1] - 2 * size
    is_first = np.arange(2 * size + count) < size
    is_last = is_first[::-1]

    def step(so_far: Array, relation: Array) -> tuple[Array, Any]:
        current = jnp.concatenate([so_far[:, -size:], relation[:, :size]])
        rest = [jnp.where(is_last, 0.0, so_far), jnp.where(is_first, 0.0, relation)]
        # As in step 1, the other columns are carried along, and the rotation is never formed.
        upper = jnp.linalg.qr(jnp.hstack([current, jnp.vstack(rest), np.eye(2 * size)]), mode="r")
        return upper[size:, size : -2 * size], upper

    first_is_current = np.hstack([-np.eye(size), np.zeros((size, count)), np.eye(size)])
    left_over, upper = jax.lax.scan(step, jnp.asarray(first_is_current), relations)
    triangles, rotated = upper[:, :size, :size], upper[..., size:]
    solved = jax.lax.linalg.triangular_solve(triangles, rotated[:, :size], left_side=True)
    sweep = jnp.concatenate([solved, rotated[:, size:]], axis=1)[..., -2 * size :]
    return sweep, solved[..., : -2 * size], left_over


def _expand(
    back: Array, inner: Array, offsets: Array, last: Any, free: Any, size: int
) -> tuple[Array, Array]:
    """Back substitution from the last point to every slot and extra, for several columns."""

    def step(following: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        point = (inputs[0][..., None] * following).sum(axis=1) + inputs[1]
        return point, point

    _, left = jax.lax.scan(step, jnp.asarray(last), (back, offsets), reverse=True)
    right = jnp.concatenate([left[1:], last[None]])
    everywhere = jnp.broadcast_to(free, (len(left), *free.shape))
    middle = inner @ jnp.concatenate([left, everywhere, right], axis=1)
    slots = jnp.concatenate([left[:, -size:], middle, right[:, -size:]], axis=1)
    return slots.reshape(len(left), -1, size, last.shape[1]), right[:, :-size]


def _apply(matrices: Array, vectors: Array) -> Array:
    return jnp.einsum("nij,nj->ni", matrices, vectors)
