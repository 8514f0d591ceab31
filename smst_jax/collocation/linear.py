"""The linear solve for a collocation Jacobian, at a cost linear in the number of intervals.

1. Each interval eliminates its inner nodes (`condense`). That leaves d equations between its two
   mesh points.
2. Orthogonal transformations eliminate the mesh points (`chain`).
3. Every unknown is now an affine function of the *ends*: the first point, the free numbers and the
   last point. The d equations that are left and the boundary conditions determine those.

All of it is in scaled variables, with rows of unit size.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.chain import Reduction, Sweep, around
from smst_jax.collocation.condense import Operations, condense
from smst_jax.collocation.dense import inverse
from smst_jax.collocation.equations import Blocks, Equations
from smst_jax.collocation.problem import Layout, Probes
from smst_jax.collocation.scaling import trough_shares
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, static

#: The platform whose linear solver is used; by default JAX's own. `with platform("gpu"):` changes
#: it, and compiled programs are kept apart by it.
platform = jax.make_user_context(os.environ.get("SMST_JAX_PLATFORM", ""))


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
    #: For an orbit, `trough_shares` at the mesh points, and the larger of those in between.
    shares: Array | None
    #: From an interval's defects to its inner nodes and its d remaining equations.
    condense: Operations
    #: How its inner nodes depend on (left point, free numbers, right point).
    inner: Array
    chain: Sweep | Reduction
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
        local = self.condense(residual[:split].reshape(intervals, -1))
        width = size + extras
        left_over, points = self.chain.solve(jnp.pad(local[:, -size:], ((0, 0), (0, extras))))
        free = np.zeros((len(self.scale) - size, 1))
        stages, extra = _at_slots(self.inner, points[..., None], free, size)
        stages = stages[..., 0] + jnp.pad(
            local[:, :-size].reshape(intervals, slots - 2, size), ((0, 0), (1, 1), (0, 0))
        )
        stages = stages if self.shares is None else stages * self.shares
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
    shares, units = None, scale[None, :size]
    if equations.problem.has_pace:
        shares = trough_shares(blocks, scale[:size])
        shares = shares.at[:, 1:-1].set(jnp.maximum(shares[:, :1], shares[:, -1:]))
        units = units * shares[:, 1]
    operations, outer = condense(
        equations, blocks.rates_by_state, by_others, units, all_at_once=is_parallel()
    )
    if shares is not None:
        ratios = shares[:, 0] / shares[:, 1], shares[:, -1] / shares[:, 1]
        outer *= _columns(*ratios, 0, count + extras)[:, None]
        if extension is not None:
            rows = (
                extension.rows
                * _columns(shares[:, 0], shares[:, -1], extras, count + extras)[:, None]
            )
            end_rows = extension.end_rows * _columns(
                shares[0, 0], shares[-1, -1], extras, count + extras
            )
            extension = Extension(extension.rates_by_extra, rows, end_rows)
    outer = jnp.pad(outer, ((0, 0), (0, 0), (extras, 0)))
    relations = outer[:, -size:]
    if extension is not None:
        relations = jnp.concatenate([relations, extension.rows], axis=1)
    inner, chain = -outer[:, :-size], (Reduction if is_parallel() else Sweep).of(relations)
    free = np.eye(2 * width + count)[width:-width]
    basis, extra_basis = _at_slots(inner, chain.basis(), free, size)
    basis = basis if shares is None else basis * shares[..., None]

    probes = equations.problem.probes(equations.layout)
    by_state = blocks.boundary_by_state * scale[:size]
    by_free = blocks.boundary_by_free * scale[size:]
    sizes = jnp.abs(by_state).sum(axis=(1, 2, 3)) + jnp.abs(by_free).sum(axis=1)
    boundary = by_state / sizes[:, None, None, None]
    conditions = jnp.einsum("cpjd,pjde->ce", boundary, probes.pick(basis))
    conditions += jnp.pad(by_free / sizes[:, None], ((0, 0), (width, width)))
    further = [] if extension is None else [extension.end_rows]
    ends_inverse = inverse(jnp.concatenate([chain.left_over, conditions, *further]))
    return Factors(
        scale, shares, operations, inner, chain, basis, extra_basis, boundary, sizes,
        ends_inverse, probes, equations.layout,
    )  # fmt: skip


def _columns(left: Array, right: Array, before: int, between: int) -> Array:
    """Factors for a row's columns: those of both states, and 1 for the others."""
    ones = [jnp.ones((*left.shape[:-1], count)) for count in (before, between)]
    return jnp.concatenate([ones[0], left, ones[1], right], axis=-1)


def is_parallel() -> bool:
    """Whether the platform gains from wide operations, or rather from small ones in its cache."""
    if platform.value not in ("", "cpu", "gpu"):
        raise ValueError(f'SMST_JAX_PLATFORM must be "cpu" or "gpu", not {platform.value!r}.')
    return (platform.value or jax.default_backend()) != "cpu"


def _at_slots(inner: Array, points: Array, free: np.ndarray, size: int) -> tuple[Array, Array]:
    """From the mesh points to every slot, and to the extras, for several columns at once."""
    slots = [points[:-1, -size:], inner @ around(points, free), points[1:, -size:]]
    states = jnp.concatenate(slots, axis=1).reshape(len(inner), -1, size, points.shape[-1])
    return states, points[1:, :-size]
