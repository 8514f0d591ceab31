"""Mesh selection: equal errors on all intervals, with widths that change gradually."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.attempt import Attempt
from smst_jax.collocation.curve import locate
from smst_jax.collocation.layout import Layout
from smst_jax.core.inputs import Array

#: Wanted widths change by at most this much per unit of time, so neighbours differ by at most
#: exp(1.5). Lobatto IIIA is not L-stable, so a layer must have decayed before long intervals begin.
_GRADING = 1.5
#: One new mesh coarsens no interval by more than this, relative to the worst.
_MAX_COARSENING = 8.0
#: Smaller errors are rounding, and say nothing of the mesh.
_LEAST_ERROR = 1e-16
#: The width that stands for an empty interval's, so that ratios of widths stay finite.
_EMPTY = 1e-200
#: A wanted width whose logarithm changes less than this is constant, and its formula 0/0.
_UNIFORM = 1e-8
#: `h |λ|` per stage: of an interval too long to resolve a layer, and of one that resolves it.
_STIFF, _IN_LAYER = 3.0, 0.2
#: An error that changes across an interval by this fraction of the local error shows a layer.
_MIN_JUMP = 0.3


def better_mesh(old: Layout, new: Layout, attempt: Attempt, tol: Array) -> Array:
    """A mesh for the layout `new`, from the errors of an attempt on `old`.

    An interval's error goes like its width to the power `nodes`, which gives each place a wanted
    width H. The new points are equally spaced in `∫ dt / H`, with H linear on each old interval:
    de Boor's equidistribution (Ascher, Mattheij and Russell, *Numerical Solution of Boundary Value
    Problems for Ordinary Differential Equations*, chapter 9).
    """
    mesh = attempt.curve.mesh
    widths = jnp.maximum(mesh[1:] - mesh[:-1], _EMPTY)
    segment = old.segment
    members = segment == np.arange(len(old.segments))[:, None]

    def distributed(counts: Array) -> Array:
        totals = jnp.where(members, counts, 0.0).sum(axis=1)
        return counts * (np.array(new.segments) / totals)[segment]

    errors = jnp.where(jnp.isfinite(attempt.error), attempt.local_errors, 1.0) * old.error_weights
    density = jnp.clip(errors, _LEAST_ERROR, 1.0) ** (1 / old.nodes)
    wanted = widths / distributed(jnp.maximum(density, density.max() / _MAX_COARSENING))
    left, right = _graded(wanted, widths, _layer_widths(old, attempt, tol), old)

    growth = jnp.log(right / left)
    growth = jnp.where(jnp.abs(growth) < _UNIFORM, _UNIFORM, growth)
    counts = distributed(widths / left * growth / jnp.expm1(growth))
    cumulative = jnp.pad(jnp.cumsum(counts), (1, 0))
    interval, fraction = locate(cumulative, jnp.arange(new.total + 1.0))
    fraction = jnp.expm1(fraction * growth[interval]) / jnp.expm1(growth[interval])
    points = mesh[interval] + jnp.clip(fraction, 0, 1) * (mesh[interval + 1] - mesh[interval])
    return points.at[np.cumsum((0, *new.segments))].set(mesh[np.cumsum((0, *old.segments))])


def _layer_widths(layout: Layout, attempt: Attempt, tol: Array) -> Array:
    """The width wanted at each end of the mesh, in the rows (left, right): infinite, except where
    a boundary layer is far thinner than its interval.

    Such a layer spoils the whole solution evenly, so the errors do not show where it is. It shows
    as an error that jumps between mesh points, where collocation is otherwise superconvergent.
    """
    widths = attempt.curve.mesh[1:] - attempt.curve.mesh[:-1]
    usable = (widths > 0) & ~layout.is_end_interval
    index = np.arange(layout.total)
    ends = jnp.stack([jnp.argmax(usable), layout.total - 1 - jnp.argmax(usable[::-1])])
    is_stiff = widths * attempt.fastest_rates > _STIFF * layout.stages
    jumps = attempt.error_jumps > jnp.maximum(_MIN_JUMP * attempt.local_errors, tol / 10)
    has_layer = (index == ends[:, None]) & is_stiff & (jumps | jnp.isinf(attempt.error))
    return jnp.where(has_layer, _IN_LAYER * layout.stages / attempt.fastest_rates, jnp.inf)


def _graded(wanted: Array, widths: Array, layers: Array, layout: Layout) -> tuple[Array, Array]:
    """The wanted width at both ends of each interval, after limiting its slope in each segment."""

    def step(carried: Array, inputs: Any) -> tuple[Array, Any]:
        wanted, width, layer, starts_segment = inputs
        entering = jnp.minimum(
            jnp.minimum(wanted, layer), jnp.where(starts_segment, jnp.inf, carried)
        )
        leaving = jnp.minimum(wanted, entering + _GRADING * width)
        return leaving, (entering, leaving)

    def both_ways(forward: Array | np.ndarray, backward: Array | np.ndarray) -> Array:
        return jnp.stack([forward, backward[::-1]], axis=1)

    starts = both_ways(*layout.at_segment_end)
    inputs = both_ways(wanted, wanted), both_ways(widths, widths), both_ways(*layers), starts
    _, (entering, leaving) = jax.lax.scan(step, jnp.full(2, jnp.inf, float), inputs)
    return (
        jnp.minimum(entering[:, 0], leaving[::-1, 1]),
        jnp.minimum(leaving[:, 0], entering[::-1, 1]),
    )


def resized(mesh: Array, intervals: int) -> Array:
    """A mesh with the same distribution of points and another number of intervals."""
    position = np.linspace(0, len(mesh) - 1, intervals + 1)
    below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
    return mesh[below] + (position - below) * (mesh[above] - mesh[below])
