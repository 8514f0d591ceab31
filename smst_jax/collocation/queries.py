"""Crossings and extrema of a piecewise polynomial, with their derivatives."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from smst_jax.collocation import scheme
from smst_jax.collocation.attempt import ULP
from smst_jax.collocation.curve import Curve
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import frozen
from smst_jax.system import Plane

#: Samples for each degree of the polynomial, between which it is taken to turn at most once.
_OVERSAMPLING = 3
#: An end this close to a plane, relative to the variable's size, lies on it.
ON_PLANE = 16 * ULP


def first_crossing(curve: Curve, plane: Plane) -> tuple[Array, Array, Array]:
    """Whether the curve crosses the plane, and the time and the state of its first crossing."""
    offsets = Curve(curve.mesh, plane.offset(curve.values)[..., None])
    fractions, samples = _monotone_pieces(frozen(offsets.values[..., 0]))
    crossed = crossings(frozen(plane), samples.ravel()).reshape(samples.shape)
    interval, piece = jnp.divmod(jnp.argmax(crossed.ravel()), crossed.shape[1])
    low, high = fractions[interval, piece], fractions[interval, piece + 1]
    fraction = _root(offsets.polynomial(interval), low, high)
    is_axis = jnp.count_nonzero(plane.normal) == 1
    state = jnp.where(
        is_axis & (plane.normal == 1), plane.value, curve.polynomial(interval)(fraction)
    )
    t = curve.mesh[interval] + fraction * (curve.mesh[interval + 1] - curve.mesh[interval])
    return crossed.any(), t, state


def crossings(plane: Plane, offsets: Array) -> Array:
    """For each of a curve's successive offsets from a plane, whether a crossing follows it.

    Everything within rounding of the plane, from either end inwards, is on it: the start is then
    no crossing, and the end is one.
    """
    index = np.arange(len(offsets))
    is_off = jnp.abs(offsets) > ON_PLANE * (jnp.abs(offsets).max() + jnp.abs(plane.value))
    first, last = jnp.where(is_off, np.stack([index, -index]), len(index)).min(axis=1)
    snapped = jnp.where((index >= first) & (-index >= last), offsets, 0.0)
    return jnp.append(plane.crossed(snapped[:-1], snapped[1:]), False)


def maximum(curve: Curve) -> Array:
    """The largest value of a curve in one dimension."""
    fractions, samples = _monotone_pieces(frozen(curve.values[..., 0]))
    interval, piece = jnp.divmod(jnp.argmax(samples.ravel()), samples.shape[1])
    # A peak right by a mesh point may lie in the neighbour of the best sample.
    intervals = jnp.clip(interval + np.arange(-1, 2), 0, len(samples) - 1)
    starts = jnp.stack([1.0, fractions[interval, piece], 0.0])
    peaks = jax.vmap(lambda at, x: _peak(curve.polynomial(at), x))(intervals, starts)
    return peaks[jnp.argmax(peaks)]


def _peak(polynomial: Callable[[Array], Array], start: Array) -> Array:
    """The local maximum on [0, 1] next to `start`."""

    def parabola(x: Array) -> tuple[Array, Array]:
        slope, bend = jax.jvp(jax.grad(lambda x: polynomial(x)[0]), (x,), (jnp.ones(()),))
        step = -slope / jnp.where(bend < 0, bend, -1.0)
        is_near = (bend < 0) & (jnp.abs(step) < 0.05) & (jnp.abs(x + step - 0.5) <= 0.5 + 1e-9)
        return jnp.where(is_near, step, 0.0), slope

    top = jax.lax.fori_loop(0, 20, lambda _, x: frozen(x + parabola(x)[0]), start)
    # The last term is zero, but a peak moves with the parameters: its second derivative is not.
    step, slope = parabola(frozen(top))
    return polynomial(frozen(top))[0] + step * slope / 2


def _monotone_pieces(values: Array) -> tuple[Array, Array]:
    """Fractions of each interval between which a scalar curve is monotone, and its values there:
    a grid, and between each two of its points the turning point of their cubic, if it has one."""
    count = values.shape[1]
    grid = scheme.lobatto_nodes(_OVERSAMPLING * (count - 1) + 1)
    slopes = legendre.legval(2 * grid - 1, legendre.legder(scheme.to_legendre(count), scl=2))
    on_grid = values @ scheme.interpolation(count, grid).T
    slopes = (values - values[:, :1]) @ slopes
    a, b, widths = on_grid[:, :-1], on_grid[:, 1:], np.diff(grid)
    slope_a, slope_b = widths * slopes[:, :-1], widths * slopes[:, 1:]
    turns = slope_a * slope_b < 0
    share = jnp.where(turns, slope_a / (slope_a - slope_b), 0.0)

    def interleaved(first: Array | np.ndarray, second: Array, last: Array) -> Array:
        pairs = jnp.stack(jnp.broadcast_arrays(first, second), axis=-1)
        return jnp.concatenate([pairs.reshape(len(values), -1), last], axis=1)

    fractions = interleaved(grid[:-1], grid[:-1] + share * widths, jnp.ones((len(values), 1)))
    return fractions, interleaved(a, hermite(a, slope_a, b, slope_b, share), values[:, -1:])


def hermite(a: Array, slope_a: Array, b: Array, slope_b: Array, x: Array | np.ndarray) -> Array:
    """The cubic on [0, 1] with these values and slopes at its ends."""
    bulge = (1 - x) * (slope_a - b + a) - x * (slope_b - b + a)
    return (1 - x) * a + x * b + x * (1 - x) * bulge


def _root(polynomial: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The root between `low` and `high`, by bisection; `high` if the sign does not change."""

    def bisect(function: Callable[[Array], Array], _: Array) -> Array:
        sign = jnp.sign(function(low))

        def halve(_: Array, ends: Array) -> Array:
            middle = ends.mean()
            return jnp.where((function(middle) * sign > 0) == np.array([True, False]), middle, ends)

        return jax.lax.fori_loop(0, 52, halve, jnp.stack([low, high]))[1]

    return jax.lax.custom_root(
        lambda x: polynomial(x)[0], low, bisect, lambda linear, y: y / linear(jnp.ones(()))
    )
