"""All crossings and peaks of a curve, and the bursts and mixed modes that they make up.

Their number depends on the values, so they are found outside `jit`. Each is then solved for on its
polynomial, which gives its derivative.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from smst_jax.collocation import queries
from smst_jax.collocation.curve import Curve
from smst_jax.core.compiling import rounded_up
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import has_tracer, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.polynomials import interpolation, lobatto_nodes
from smst_jax.system import Plane

#: Intervals between spikes are of two kinds if none lies within a ratio of this size.
_TWO_KINDS = 2.0
_NO_GAP = (
    "The intervals between spikes run from {:.3g} to {:.3g} with no clear gap, so each spike is "
    "counted alone. Give gap=, the least pause between two bursts."
)

_crossed_pieces, _pieces_of = shared_jit(queries.crossed_pieces), shared_jit(queries.pieces_of)


def crossings(curve: Curve, plane: Plane) -> tuple[Array, Array]:
    """Their times and states."""
    pieces, crossed = _crossed_pieces(*stop_gradient((curve, plane)))
    return _solved(_crossings_in, np.flatnonzero(np.asarray(crossed)), curve, plane, pieces)


def peaks(curve: Curve, least: float, is_closed: bool) -> tuple[Array, Array, np.ndarray]:
    """The times, values and prominences of the maxima of a curve in one dimension."""
    pieces = _pieces_of(stop_gradient(curve))
    places, heights = prominent(np.asarray(pieces[1]).ravel(), least, is_closed)
    return *_solved(_peaks_at, places, curve, pieces), heights


def prominent(values: np.ndarray, least: float, is_closed: bool) -> tuple[np.ndarray, np.ndarray]:
    """The positions and prominences of the peaks that stand out by `least`. A peak's prominence is
    its height above the higher of the lowest points between it and the next higher peaks."""
    from scipy.signal import find_peaks  # It takes a second to import.

    order = np.arange(len(values))
    if is_closed:
        order = (np.argmin(values) + np.arange(len(values) + 1)) % len(values)
    found, facts = find_peaks(values[order], prominence=least)
    in_time = np.argsort(order[found])
    return order[found][in_time], facts["prominences"][in_time]


def mean(curve: Curve, function: Callable[[Array], Array]) -> Array:
    """By Gauss's rule, with twice the curve's nodes."""
    nodes, weights = legendre.leggauss(2 * curve.values.shape[1])
    states = interpolation(lobatto_nodes(curve.values.shape[1]), (nodes + 1) / 2) @ curve.values
    shares = jnp.diff(curve.mesh)[:, None] * weights / (2 * (curve.mesh[-1] - curve.mesh[0]))
    return jnp.tensordot(shares, jax.vmap(jax.vmap(function))(states), 2)


def bursts(times: np.ndarray, period: float | None, gap: float | None) -> np.ndarray:
    """For spikes at these times, each burst's first and last. In a `period` the last may be counted
    past the end; without one, the bursts that the ends may have cut are left out."""
    intervals = np.diff(times, append=times[:1] + period) if period else np.diff(times)
    if gap is None:
        lengths = np.sort(intervals)
        ratios = lengths[1:] / lengths[:-1]
        gap = lengths[ratios.argmax()] if (ratios >= _TWO_KINDS).any() else 0.0
        if not gap and len(lengths) and lengths[-1] >= _TWO_KINDS * lengths[0]:
            message = _NO_GAP.format(lengths[0], lengths[-1])
            warnings.warn(message, RuntimeWarning, stacklevel=4)
    lasts = np.flatnonzero(intervals > gap)
    if period and len(times):
        if not len(lasts):
            raise ValueError(f"No two spikes are more than gap = {gap:g} apart. Give a smaller.")
        lasts = np.append(lasts, lasts[0] + len(times))
    return np.column_stack([lasts[:-1] + 1, lasts[1:]])


def signature(is_large: np.ndarray) -> tuple[tuple[int, int], ...]:
    """The runs of large and small peaks round a cycle. Of its rotations, the greatest is taken, so
    that it does not depend on where the time starts."""
    firsts = np.flatnonzero(is_large & ~np.roll(is_large, 1))
    if not len(firsts):
        return ((len(is_large), 0),) * bool(len(is_large))
    runs = np.split(np.roll(is_large, -firsts[0]), firsts[1:] - firsts[0])
    pairs = tuple((int(run.sum()), int((~run).sum())) for run in runs)
    return max(pairs[at:] + pairs[:at] for at in range(len(pairs)))


def _solved(solve: Callable[..., Any], places: np.ndarray, *arguments: Any) -> tuple[Any, Any]:
    padded = np.zeros(rounded_up(len(places), 16, 4), int)
    padded[: len(places)] = places
    found = solve(*arguments, padded)
    first, second = found if has_tracer(found) else map(np.asarray, found)
    return first[: len(places)], second[: len(places)]


@shared_jit
def _crossings_in(curve: Curve, plane: Plane, pieces: Any, places: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda at: queries.crossing_in(curve, plane, pieces, at))(places)


@shared_jit
def _peaks_at(curve: Curve, pieces: Any, places: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda at: queries.peak_at(curve, pieces, at))(places)
