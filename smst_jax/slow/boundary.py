"""Projection boundary conditions, which select the slow manifold among the trajectories near it.

A nearby trajectory differs by a boundary layer, which goes like `exp(λ t / eps)`. Its j-th
derivative is larger than the manifold's by `eps^-j`, so `P (d/dt)ʲ x' = 0` removes the layer to
order j (Gear, Kaper, Kevrekidis and Zagaris, SIAM J. Appl. Dyn. Syst. 4, 2005). P projects onto the
stable fast directions at the left end, and onto the unstable ones at the right. The derivative is
that of the polynomial through the rates on the mesh's outermost interval, its *end interval*, not
of the field itself. That interval lies in a *buffer*, which is cut off the result.

The series in eps behind this diverges, and an interval of k layer times `eps / |λ|` cannot tell
more than about k derivatives of a layer from rounding. So j grows with the end interval. Close to
a fold it is 0, and the end lies on the critical manifold, as in Guckenheimer and Kuehn (2009).
"""

import functools
from typing import Self

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from smst_jax.collocation import scheme
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.problem import Probes
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree
from smst_jax.numerics.polynomials import lobatto_nodes, to_legendre
from smst_jax.numerics.projectors import row_space_basis
from smst_jax.numerics.scales import or_one
from smst_jax.slow.guess import ReducedFlow

#: The order j is this many times the end interval's length in layer times, up to a limit.
_ORDERS_PER_LAYER_TIME, _MAX_ORDER = 0.6, 8
#: The layer times in an end interval that is just long enough for the highest order.
_LAYER_TIMES = 14.0
#: Close to a fold, the reduced flow gives only the order of magnitude of the true rates.
_SAFETY = 3.0


@pytree
class ProjectionConditions:
    """One condition for each fast variable. Each field has a leading axis for (left, right)."""

    end_widths: Array
    #: Condition i is `Σ_end rows[end, i] · derivative[end]`. Each belongs to one end.
    rows: Array
    #: Weights on the rates at an end interval's nodes: for derivative j, then j - 1 and j + 1,
    #: scaled so that a layer has the same size in all three.
    weights: Array
    #: Where j = 0, the true rate of the fast variables, which the condition takes as zero.
    neglected: Array

    @classmethod
    def of(cls, flow: ReducedFlow, stages: int, hyperbolic: Array) -> Self:
        """Unless `hyperbolic` there are no layers, and all conditions are at the left end."""
        ends = flow.ends
        count = ends.projector.shape[-1]
        # An end interval is not tiny beside its buffer, at most half of it, and resolves the flow.
        widths = _LAYER_TIMES * jnp.maximum(ends.layer_time, flow.buffers * 1e-3)
        widths = jnp.minimum(jnp.minimum(flow.buffers / 2, 1.5 * ends.allowed_step), widths)
        layer_times = jnp.where(widths > 0, widths / ends.layer_time, 0.0)

        table, norms = _derivative_weights(stages)
        top = min(stages - 1, _MAX_ORDER)
        j = jnp.clip(_ORDERS_PER_LAYER_TIME * layer_times, 0, top).astype(int)
        orders = jnp.clip(j[:, None] + np.array([0, -1, 1]), 0, stages - 1)
        norm = jnp.asarray(norms)[orders]
        lower = jnp.minimum(1.0, layer_times * norm[:, 1] / norm[:, 0])
        higher = jnp.maximum(1.0, norm[:, 2] / norm[:, 0] / jnp.maximum(layer_times, 1.0))
        gains = jnp.stack([jnp.ones(2), lower * (j > 0), higher * (j > 0)], axis=1)
        weights = jnp.asarray(table)[np.arange(2)[:, None], orders] * gains[..., None]

        # Seen outward from the start, the directions to fix are the unstable ones at both ends.
        left, right = row_space_basis(ends.projector, or_one(flow.scale[:, :count]))
        is_left = (np.arange(count) < flow.unstable[0])[:, None]
        rows = jnp.stack([left[::-1] * is_left, right * ~is_left])
        rows = jnp.where(hyperbolic, rows, np.stack([np.eye(count), np.zeros((count, count))]))
        neglected = _SAFETY * ends.velocity[:, :count] * (j == 0)[:, None]
        return cls(widths, rows, weights, neglected)

    def probes(self, layout: Layout) -> Probes:
        """The states at the start and at the goal, then three derivatives on each end interval."""
        on_states = np.zeros((8, layout.nodes))
        on_states[0, 0] = on_states[1, -1] = 1.0
        on_rates = jnp.pad(self.weights.reshape(6, -1), ((2, 0), (0, 0)))
        intervals = (layout.core.start, layout.core.stop - 1, *[0] * 3, *[layout.total - 1] * 3)
        return Probes(on_states, on_rates, intervals)

    def residuals(self, probed: Array) -> Array:
        return (self.rows * self._derivatives(probed)[:, :1]).sum(axis=(0, 2))

    def uncertainty(self, probed: Array) -> Array:
        """By how much each condition would change with the next lower or higher derivative."""
        others = jnp.hstack([self._derivatives(probed)[:, 1:], self.neglected[:, None]])
        changes = (self.rows[:, None] * others[:, :, None]).sum(axis=-1)
        return jnp.abs(changes).max(axis=(0, 1))

    def _derivatives(self, probed: Array) -> Array:
        return probed[2:, : self.rows.shape[-1]].reshape(2, 3, -1)


@functools.cache
def _derivative_weights(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights for each derivative at the outer point of each end interval, and the norms that they
    are divided by: those of the last Legendre polynomial, which an unresolved layer resembles."""
    at_right = [
        legendre.legval(1.0, legendre.legder(np.eye(stages), j, scl=2)) for j in range(stages)
    ]
    norms = np.array(at_right)[:, -1]
    right = np.array(at_right) / norms[:, None] @ to_legendre(lobatto_nodes(stages))
    right[0] = np.eye(stages)[-1]
    return scheme.padded(np.stack([right[:, ::-1], right])), norms
