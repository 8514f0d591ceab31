"""The linear solve for a collocation Jacobian, at a cost linear in the number of intervals.

1. Each interval eliminates its inner nodes (`condense`). That leaves d equations between its two
   mesh points.
2. Orthogonal transformations eliminate the mesh points (`block_qr`).
3. Every unknown is now an affine function of the *ends*: the first point, the free numbers and the
   last point. The d equations that are left and the boundary conditions determine those.

Step 1 is the condensation of parameters, and step 2 the structured QR of Wright (SIAM J. Sci.
Stat. Comput. 13, 1992). All of it is in scaled variables, with rows of unit size. *Extras* are the
further unknowns at each mesh point that an `Extension` adds, for moving meshes and continuation.
"""

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.block_qr import CyclicReduction, SequentialQR, around
from smst_jax.collocation.condense import RowOperations, condense
from smst_jax.collocation.equations import Blocks, Equations
from smst_jax.collocation.extension import Extension
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.problem import Probes
from smst_jax.core.compiling import targets_gpu
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, static
from smst_jax.numerics.dense import inverse


@pytree
class Factors:
    """A factorised Jacobian. `solve` is linear, so JAX transposes it for reverse mode."""

    scale: Array
    #: For each node, the fraction of `scale` by which it is measured, if not all of it. Inner nodes
    #: have the larger of those at their interval's ends.
    local_scales: Array | None
    #: From an interval's defects to its inner nodes and its d remaining equations.
    condense: RowOperations
    #: How its inner nodes depend on (left point, free numbers, right point).
    inner: Array
    mesh_qr: SequentialQR | CyclicReduction
    #: Every node's dependence on the ends.
    basis: Array
    #: The same for the extras at each interval's right.
    extra_basis: Array
    #: The boundary conditions' derivatives by the states, with rows divided by `boundary_norms`.
    boundary: Array
    boundary_norms: Array
    #: The inverse of the matrix of step 3.
    ends_inverse: Array
    probes: Probes
    layout: Layout = static()

    def solve(self, residual: Array) -> Array:
        """The unknowns, then any extras, one kind after the other. Further equations have a
        residual of zero."""
        intervals, nodes, size, _ = self.basis.shape
        split, extras = intervals * (nodes - 1) * size, self.extra_basis.shape[1]
        local = self.condense(residual[:split].reshape(intervals, -1))
        left_over, points = self.mesh_qr.solve(jnp.pad(local[:, -size:], ((0, 0), (0, extras))))
        free = np.zeros((len(self.scale) - size, 1))
        stages, extra = _at_nodes(self.inner, points[..., None], free, size)
        stages = stages[..., 0] + jnp.pad(
            local[:, :-size].reshape(intervals, nodes - 2, size), ((0, 0), (1, 1), (0, 0))
        )
        stages = stages if self.local_scales is None else stages * self.local_scales
        particular = (self.boundary * self.probes.pick(stages)).sum(axis=(1, 2, 3))
        mismatch = residual[split:] / self.boundary_norms - particular
        rhs = jnp.concatenate([left_over, mismatch])
        ends = self.ends_inverse[:, : len(rhs)] @ rhs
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

    def sensitivities(self) -> Array:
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
    local = equations.problem.mesh_motion().local_scales(blocks, scale[:size])
    units = scale[None, :size]
    if local is not None:
        local = local.at[:, 1:-1].set(jnp.maximum(local[:, :1], local[:, -1:]))
        units = units * local[:, 1]
    operations, outer = condense(equations, blocks.rates_by_state, by_others, units)
    if local is not None:
        left, inside, right, others = local[:, 0], local[:, 1], local[:, -1], count + extras
        outer *= _column_factors(left / inside, right / inside, 0, others)[:, None]
        extension = extension and extension._replace(
            rows=extension.rows * _column_factors(left, right, extras, others)[:, None],
            end_rows=extension.end_rows * _column_factors(left[0], right[-1], extras, others),
        )
    outer = jnp.pad(outer, ((0, 0), (0, 0), (extras, 0)))
    relations = outer[:, -size:]
    if extension is not None:
        relations = jnp.concatenate([relations, extension.rows], axis=1)
    inner = -outer[:, :-size]
    mesh_qr = (CyclicReduction if targets_gpu() else SequentialQR).of(relations)
    free = np.eye(2 * width + count)[width:-width]
    basis, extra_basis = _at_nodes(inner, mesh_qr.basis(), free, size)
    basis = basis if local is None else basis * local[..., None]

    probes = equations.problem.probes(equations.layout)
    by_state = blocks.boundary_by_state * scale[:size]
    by_free = blocks.boundary_by_free * scale[size:]
    sizes = jnp.abs(by_state).sum(axis=(1, 2, 3)) + jnp.abs(by_free).sum(axis=1)
    boundary = by_state / sizes[:, None, None, None]
    conditions = jnp.einsum("cpjd,pjde->ce", boundary, probes.pick(basis))
    conditions += jnp.pad(by_free / sizes[:, None], ((0, 0), (width, width)))
    further = [] if extension is None else [extension.end_rows]
    ends_inverse = inverse(jnp.concatenate([mesh_qr.left_over, conditions, *further]))
    return Factors(
        scale, local, operations, inner, mesh_qr, basis, extra_basis, boundary, sizes,
        ends_inverse, probes, equations.layout,
    )  # fmt: skip


def _column_factors(left: Array, right: Array, before: int, between: int) -> Array:
    """Factors for a row's columns: those of both states, and 1 for the others."""
    ones = [jnp.ones((*left.shape[:-1], count)) for count in (before, between)]
    return jnp.concatenate([ones[0], left, ones[1], right], axis=-1)


def _at_nodes(inner: Array, points: Array, free: np.ndarray, size: int) -> tuple[Array, Array]:
    """From the mesh points to every node, and to the extras, for several columns at once."""
    nodes = [points[:-1, -size:], inner @ around(points, free), points[1:, -size:]]
    states = jnp.concatenate(nodes, axis=1).reshape(len(inner), -1, size, points.shape[-1])
    return states, points[1:, :-size]
