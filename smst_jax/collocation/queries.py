"""Crossings and extrema of a piecewise polynomial, with their derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import scheme
from smst_jax.collocation.attempt import ULP
from smst_jax.collocation.curve import Curve
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import frozen
from smst_jax.system import Plane

#: Samples for each degree of the polynomial, between which it is taken to turn at most once.
_OVERSAMPLING = 2
#: An end this close to a plane, relative to the variable's size, lies on it.
ON_PLANE = 16 * ULP


def first_crossing(curve: Curve, plane: Plane) -> tuple[Array, Array, Array]:
    """Whether the curve crosses the plane, and the time and the state of its first crossing."""
    offsets = Curve(curve.mesh, plane.offset(curve.values)[..., None])
    fractions, samples = _monotone_pieces(frozen(offsets))
    rounding = ON_PLANE * (jnp.abs(samples).max() + jnp.abs(frozen(plane.value)))
    flat = samples.ravel()
    # Everything within rounding of the plane, from an end inwards, is on it.
    off = jnp.abs(flat) > rounding
    index = np.arange(len(flat))
    between = (index >= jnp.argmax(off)) & (index[::-1] >= jnp.argmax(off[::-1])) & off.any()
    snapped = jnp.where(between, flat, 0.0).reshape(samples.shape)

    crossed = plane.crossed(snapped[:, :-1], snapped[:, 1:])
    interval, piece = jnp.divmod(jnp.argmax(crossed.ravel()), crossed.shape[1])
    low, high = fractions[interval, piece], fractions[interval, piece + 1]
    fraction = _root(lambda x: offsets.within(interval, x)[0], low, high)
    state = jnp.where(plane.normal == 1, plane.value, curve.within(interval, fraction))
    t = curve.mesh[interval] + fraction * (curve.mesh[interval + 1] - curve.mesh[interval])
    return crossed.any(), t, state


def maximum(curve: Curve) -> Array:
    """The largest value of a curve in one dimension."""
    fractions, samples = _monotone_pieces(frozen(curve))
    interval, piece = jnp.divmod(jnp.argmax(samples.ravel()), samples.shape[1])
    fraction = fractions[interval, piece]

    def value(x: Array) -> Array:
        return curve.within(interval, x)[0]

    # A peak moves with the parameters, which matters to second derivatives. An end does not.
    slope, bend = jax.grad(value)(fraction), jax.grad(jax.grad(value))(fraction)
    is_peak = (bend < 0) & (jnp.abs(slope) < -1e-6 * bend)
    return value(fraction) - jnp.where(is_peak, slope**2 / (2 * jnp.where(is_peak, bend, 1.0)), 0.0)


def _monotone_pieces(curve: Curve) -> tuple[Array, Array]:
    """Fractions of each interval between which a curve in one dimension is monotone, and its
    values there: a grid, and between each two of its points the turning point, if any."""
    count = curve.values.shape[1]
    grid = scheme.lobatto_nodes(_OVERSAMPLING * (count - 1) + 1)

    def pieces(interval: Array) -> tuple[Array, Array]:
        def value(x: Array) -> Array:
            return curve.within(interval, x)[0]

        turns = jax.vmap(lambda a, b: _bisect(jax.grad(value), a, b, 30))(grid[:-1], grid[1:])
        fractions = jnp.append(jnp.stack([grid[:-1], turns], axis=1), 1.0)
        samples = jax.vmap(value)(fractions[1:-1])
        ends = curve.values[interval, :, 0]
        return fractions, jnp.concatenate([ends[:1], samples, ends[-1:]])

    return jax.vmap(pieces)(jnp.arange(len(curve.values)))


def _bisect(function: Callable[[Array], Array], low: Array, high: Array, steps: int) -> Array:
    """The root between `low` and `high`; nearly `high` if the sign does not change."""
    sign = jnp.sign(function(low))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        before = function(middle) * sign > 0
        return jnp.where(before, middle, ends[0]), jnp.where(before, ends[1], middle)

    return jax.lax.fori_loop(0, steps, halve, (low, high))[1]


def _root(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    return jax.lax.custom_root(
        function,
        low,
        solve=lambda f, _: _bisect(f, low, high, 52),
        tangent_solve=lambda linear, y: y / linear(jnp.ones(())),
    )
