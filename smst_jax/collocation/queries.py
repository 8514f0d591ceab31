"""Crossings and extrema of a piecewise polynomial, with their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.curve import Curve
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import stop_gradient
from smst_jax.numerics.crossings import ON_PLANE, bisect, monotone_pieces, zero_leading
from smst_jax.numerics.polynomials import Polynomial, lobatto_nodes
from smst_jax.numerics.roots import with_implicit_derivative
from smst_jax.system import Plane

#: Cells for each degree of the polynomial, in each of which it is taken to turn at most once.
_OVERSAMPLING = 3
#: A longer Newton step than this fraction of an interval leads to another peak.
_NEAR_PEAK = 0.05
#: Even the flat top of `-x⁴` is reached in this many Newton steps.
_PEAK_STEPS = 20
#: A peak this little outside its interval is at the mesh point.
_AT_END = 1e-9

#: By interval: the fractions between which a curve is monotone, and its values there.
Pieces = tuple[Array, Array]


def first_crossing(curve: Curve, plane: Plane) -> tuple[Array, Array, Array]:
    """Whether the curve crosses the plane, and the time and the state of its first crossing."""
    pieces, crossed = crossed_pieces(curve, plane)
    return crossed.any(), *crossing_in(curve, plane, pieces, jnp.argmax(crossed))


def crossed_pieces(curve: Curve, plane: Plane) -> tuple[Pieces, Array]:
    """The pieces of the offset from the plane, and for each in turn whether it has a crossing."""
    pieces = pieces_of(Curve(curve.mesh, plane.offset(curve.values)[..., None]))
    return pieces, crossings(stop_gradient(plane), pieces[1].ravel())


def crossing_in(curve: Curve, plane: Plane, pieces: Pieces, at: Array) -> tuple[Array, Array]:
    """The time and the state of the crossing in one of the `crossed_pieces`."""
    fractions, samples = pieces
    interval, piece = jnp.divmod(at, samples.shape[1])
    offset = Curve(curve.mesh, plane.offset(curve.values)[..., None]).polynomial(interval)
    low, high = fractions[interval, piece], fractions[interval, piece + 1]
    sign = jnp.sign(samples[interval, piece])
    root = bisect(lambda x: stop_gradient(offset)(x)[0], low, high, sign)
    fraction = with_implicit_derivative(lambda x: offset(x)[0], root)
    state = curve.polynomial(interval)(fraction)
    is_held = (jnp.count_nonzero(plane.normal) == 1) & (plane.normal == 1)
    state = jnp.where(is_held, plane.value, state)
    t = curve.mesh[interval] + fraction * (curve.mesh[interval + 1] - curve.mesh[interval])
    return t, state


def crossings(plane: Plane, offsets: Array) -> Array:
    """For each of a curve's successive offsets from a plane, whether a crossing follows it.

    Everything within rounding of the plane, from either end inwards, is on it: the start is then
    no crossing, and the end is one.
    """
    rounding = ON_PLANE * (jnp.abs(offsets).max() + jnp.abs(plane.value))
    offsets = zero_leading(zero_leading(offsets[::-1], rounding)[::-1], rounding)
    return jnp.append(plane.crossed(offsets[:-1], offsets[1:]), False)


def maximum(curve: Curve) -> Array:
    """The largest value of a curve in one dimension."""
    pieces = pieces_of(curve)
    return peak_at(curve, pieces, jnp.argmax(pieces[1].ravel()))[1]


def peak_at(curve: Curve, pieces: Pieces, at: Array) -> tuple[Array, Array]:
    """The time and the value of the local maximum at one of the pieces' ends."""
    fractions, samples = pieces
    interval, piece = jnp.divmod(at, samples.shape[1])
    # A peak right by a mesh point may lie in the neighbour of the best sample.
    intervals = jnp.clip(interval + np.arange(-1, 2), 0, len(samples) - 1)
    starts = jnp.stack([1.0, fractions[interval, piece], 0.0])
    tops, peaks = jax.vmap(lambda at, x: _peak(curve.polynomial(at), x))(intervals, starts)
    # A neighbour that is not next to the sample may hold another, higher peak.
    is_next = jnp.abs(intervals + starts - interval - starts[1]) < _NEAR_PEAK
    best = jnp.argmax(jnp.where(is_next, peaks, -jnp.inf))
    first, last = curve.mesh[intervals[best]], curve.mesh[intervals[best] + 1]
    return first + tops[best] * (last - first), peaks[best]


def _peak(polynomial: Polynomial, start: Array) -> tuple[Array, Array]:
    """The place and the value of the maximum on [0, 1] next to `start`, by Newton's method."""

    def newton_step(x: Array) -> tuple[Array, Array]:
        slope, bend = jax.jvp(jax.grad(lambda x: polynomial(x)[0]), (x,), (jnp.ones(()),))
        step = -slope / jnp.where(bend < 0, bend, -1.0)
        is_inside = jnp.abs(x + step - 0.5) <= 0.5 + _AT_END
        return jnp.where((bend < 0) & (jnp.abs(step) < _NEAR_PEAK) & is_inside, step, 0.0), slope

    top = jax.lax.fori_loop(
        0, _PEAK_STEPS, lambda _, x: stop_gradient(x + newton_step(x)[0]), start
    )
    # The last term is zero, but a peak moves with the parameters: its second derivative is not.
    step, slope = newton_step(stop_gradient(top))
    return stop_gradient(top) + step, polynomial(stop_gradient(top))[0] + step * slope / 2


def pieces_of(curve: Curve) -> Pieces:
    """`monotone_pieces` for each interval of a curve in one dimension."""
    values = stop_gradient(curve.values[..., 0])
    nodes, grid = (lobatto_nodes(k * (values.shape[1] - 1) + 1) for k in (1, _OVERSAMPLING))
    each = jax.vmap(lambda own: monotone_pieces(Polynomial.through(nodes, own), own[-1], grid))
    return each(values)
