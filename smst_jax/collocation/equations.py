"""The collocation equations on one mesh: their residual, and their Jacobian in blocks."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from smst_jax.collocation import scheme
from smst_jax.collocation.curve import node_times
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.problem import BoundaryValueProblem
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, static
from smst_jax.numerics.dense import value_and_jacobian


@pytree
class Blocks:
    """The field and its derivatives at every node, and those of the boundary conditions.
    `a_by_b` is ∂a/∂b, `stages` are the states at the nodes, and `free` the unknown parameters."""

    stages: Array
    free: Array
    rates: Array
    rates_by_state: Array
    rates_by_free: Array
    probed: Array
    boundary: Array
    #: Shape (conditions, probes, nodes, d): by the nodes of each probe's interval.
    boundary_by_state: Array
    boundary_by_free: Array


@pytree
class Equations:
    """A problem, discretised. Each interval has its own `scheme.Tableau`."""

    problem: BoundaryValueProblem
    mesh: Array
    widths: Array
    nodes: Array
    matrices: Array
    slopes: Array
    layout: Layout = static()
    dimension: int = static()

    @classmethod
    def of(
        cls,
        problem: BoundaryValueProblem,
        layout: Layout,
        mesh: Array,
        dimension: int,
        *,
        use_reference: Array | bool = False,
    ) -> Self:
        working, reference = scheme.working(layout.stages), scheme.reference(layout.stages)
        higher = use_reference & ~layout.is_end_interval
        nodes = jnp.where(higher[:, None], reference.nodes, working.nodes)
        matrices = jnp.where(higher[:, None, None], reference.matrix, working.matrix)
        slopes = jnp.where(higher[:, None], reference.slope, working.slope)
        return cls(problem, mesh, mesh[1:] - mesh[:-1], nodes, matrices, slopes, layout, dimension)

    def residual(self, unknowns: Array) -> Array:
        """The collocation equations interval by interval, then the boundary conditions."""
        stages, free = self.layout.unpack(unknowns, self.dimension)
        rates = self._at_nodes(self.problem.field, stages, free)
        integrals = self.widths[:, None, None] * (self.matrices @ rates)
        defects = stages[:, 1:] - stages[:, :1] - integrals
        probed = self.problem.probes(self.layout).read(stages, rates)
        return jnp.concatenate([defects.ravel(), self.problem.boundary(probed, free)])

    def blocks(self, unknowns: Array) -> Blocks:
        stages, free = self.layout.unpack(unknowns, self.dimension)
        size = self.dimension

        def field_and_jacobian(t: Array, z: Array, free: Array, in_core: Array) -> Any:
            field, both = self.problem.field, jnp.concatenate([z, free])
            return value_and_jacobian(lambda x: field(t, x[:size], x[size:], in_core), both)

        rates, jacobian = self._at_nodes(field_and_jacobian, stages, free)
        by_state, by_free = jacobian[..., :size], jacobian[..., size:]

        probes = self.problem.probes(self.layout)
        probed = probes.read(stages, rates)
        (by_probe, direct), boundary = jax.jacfwd(
            lambda *ends: (self.problem.boundary(*ends),) * 2, argnums=(0, 1), has_aux=True
        )(probed, free)
        via_rates = jnp.einsum("cpk,pjkl->cpjl", by_probe, probes.pick(jacobian))
        via_rates *= probes.on_rates[..., None]
        via_states = by_probe[:, :, None] * probes.on_states[..., None]
        boundary_by_state = via_states + via_rates[..., :size]
        boundary_by_free = direct + via_rates[..., size:].sum(axis=(1, 2))
        conditions = boundary, boundary_by_state, boundary_by_free
        return Blocks(stages, free, rates, by_state, by_free, probed, *conditions)

    def _at_nodes(self, function: Callable[..., Any], stages: Array, free: Array) -> Any:
        over_nodes = jax.vmap(function, in_axes=(0, 0, None, None))
        over_intervals = jax.vmap(over_nodes, in_axes=(0, 0, None, 0))
        in_core = self.layout.depth == 0
        return over_intervals(node_times(self.mesh, self.nodes), stages, free, in_core)
