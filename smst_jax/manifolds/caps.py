"""The boundary conditions that select the slow manifold among the trajectories near it.

A nearby trajectory differs by a layer, which goes like `exp(λ t / eps)`. Its j-th derivative is
larger than the manifold's by `eps^-j`, so asking that derivative to vanish removes the layer to
order j. The derivative is taken of the polynomial through the rates on the outermost interval, the
*cap*, and so costs no differentiation of the field. It is imposed on the stable directions at the
left end and on the unstable ones at the right.

The series in eps behind this diverges, and a cap of z fast times cannot tell more than about z
derivatives of a layer from rounding. So j is 0.6 z: the highest that the scheme has where the
sheet leaves room, and 0, the paper's condition `fast = 0`, hard by a fold.
"""

import functools
from typing import Self

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from smst_jax.collocation import scheme
from smst_jax.collocation.problem import Layout, Probes
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree
from smst_jax.manifolds.route import Route
from smst_jax.manifolds.spectrum import leading_rows

_FAST_TIMES = 14.0
_MAX_DERIVATIVE = 8
#: Hard by a fold, the slow flow gives only the order of magnitude of the true rates.
_SAFETY = 3.0


@pytree
class Caps:
    """Each field has a leading axis for (left, right)."""

    lengths: Array
    #: Condition i is `Σ_end rows[end, i] · derivative[end]`. Each belongs to one end.
    rows: Array
    #: Weights on the rates at a cap's slots: for derivative j, then j - 1 and j + 1, scaled so
    #: that a layer shows alike in all three.
    weights: Array
    #: Where j = 0, the true rate of the fast variables, which the condition takes as zero.
    neglected: Array

    @classmethod
    def of(cls, route: Route, stages: int, hyperbolic: Array) -> Self:
        ends = route.ends
        count = ends.projector.shape[-1]
        margins = route.margins
        fast_time = jnp.maximum(ends.growing, margins * 1e-3)
        lengths = jnp.minimum(jnp.minimum(margins / 2, 1.5 * ends.smooth), _FAST_TIMES * fast_time)
        fast_times = jnp.where(lengths > 0, lengths / ends.growing, 0.0)

        table, norms = _derivatives(stages)
        top = min(stages - 1, _MAX_DERIVATIVE)
        j = jnp.clip(0.6 * fast_times, 0, top).astype(int)
        orders = jnp.clip(j[:, None] + np.array([0, -1, 1]), 0, stages - 1)
        norm = jnp.asarray(norms)[orders]
        lower = jnp.minimum(1.0, fast_times * norm[:, 1] / norm[:, 0])
        higher = jnp.maximum(1.0, norm[:, 2] / norm[:, 0] / jnp.maximum(fast_times, 1.0))
        gains = jnp.stack([jnp.ones(2), lower * (j > 0), higher * (j > 0)], axis=1)
        weights = jnp.asarray(table)[np.arange(2)[:, None], orders] * gains[..., None]

        # Marching outward, the directions that need a condition are the unstable ones at both ends.
        scale = route.scale[:, :count]
        scale = jnp.where(scale > 0, scale, 1.0)
        behind, ahead = leading_rows(ends.projector, scale)
        is_left = (np.arange(count) < route.unstable[0])[:, None]
        rows = jnp.stack([behind[::-1] * is_left, ahead * ~is_left])
        rows = jnp.where(hyperbolic, rows, np.stack([np.eye(count), np.zeros((count, count))]))
        neglected = _SAFETY * ends.velocity[:, :count] * (j == 0)[:, None]
        return cls(lengths, rows, weights, neglected)

    def probes(self, layout: Layout) -> Probes:
        """The states at both ends of the core, then three derivatives on each cap."""
        on_states = np.zeros((8, layout.slots))
        on_states[0, 0] = on_states[1, -1] = 1.0
        on_rates = jnp.pad(self.weights.reshape(6, -1), ((2, 0), (0, 0)))
        intervals = (layout.core.start, layout.core.stop - 1, *[0] * 3, *[layout.total - 1] * 3)
        return Probes(on_states, on_rates, intervals)

    def conditions(self, probed: Array) -> Array:
        return (self.rows * self._derivatives(probed)[:, :1]).sum(axis=(0, 2))

    def doubt(self, probed: Array) -> Array:
        """By how much each condition would change with the next lower or higher derivative."""
        others = jnp.concatenate(
            [self._derivatives(probed)[:, 1:], self.neglected[:, None]], axis=1
        )
        changes = (self.rows[:, None] * others[:, :, None]).sum(axis=-1)
        return jnp.abs(changes).max(axis=(0, 1))

    def _derivatives(self, probed: Array) -> Array:
        return probed[2:, : self.rows.shape[-1]].reshape(2, 3, -1)


@functools.cache
def _derivatives(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """Weights for each derivative at the outer end of each cap, and the norms they are divided by:
    the same derivatives of the top Legendre polynomial, which is how a very thin layer looks."""
    to_legendre = scheme.to_legendre(stages)
    at_right = [
        legendre.legval(1.0, legendre.legder(np.eye(stages), j, scl=2)) for j in range(stages)
    ]
    norms = np.array(at_right)[:, -1]
    right = np.array(at_right) / norms[:, None] @ to_legendre
    right[0] = np.eye(stages)[-1]
    return scheme.padded(np.stack([right[:, ::-1], right])), norms
