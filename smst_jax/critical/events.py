"""The points at which a curve of the critical manifold changes its stability or leaves the box."""

import dataclasses
import enum
import itertools
from typing import Any, NamedTuple

import numpy as np

from smst_jax.critical.continuation import TracedCurve
from smst_jax.critical.domain import OUTSIDE, SAME_POINT, SLACK, CubePoints, SearchDomain, is_inside
from smst_jax.numerics.scales import ULP

_MAX_EVENTS_IN_A_STEP = 6
#: The places at which a bracket is cut, in the order in which they are tried.
_FRACTIONS = (0.5, 0.3, 0.7, 0.1, 0.9)
#: A sheet shorter than this may be made by rounding, where an eigenvalue only touches the axis.
_SHORT = 1e-2


class PointKind(enum.IntEnum):
    REGULAR = 0
    FOLD = 1
    HOPF = 2
    BRANCH = 3
    FACE = 4


class MarkedCurve(NamedTuple):
    """A connected curve in the unit cube, with the kind of each point."""

    u: np.ndarray
    kinds: np.ndarray
    #: The number of unstable directions between each point and the next.
    unstable: np.ndarray
    closed: bool
    slice: int


def with_events(
    domain: SearchDomain, curves: list[TracedCurve], slices: list[int], planes: np.ndarray
) -> list[MarkedCurve]:
    """The curves with a point at each event, and without what is outside the box."""
    steps = [(n, at) for n, one in enumerate(curves) for at in np.diff(one.unstable).nonzero()[0]]
    rows: list[list[tuple[Any, ...]]] = [
        [(at, u, PointKind.REGULAR, one.unstable[at]) for at, u in enumerate(one.u)]
        for one in curves
    ]
    if steps:
        ends = np.array([curves[n].u[at : at + 2] for n, at in steps])
        for step, u, kind, after in _events(domain, ends, planes[[slices[n] for n, _ in steps]]):
            n, at = steps[step]
            # An eigenvalue passes zero also where curves cross, but there the orientation flips.
            crosses = kind == PointKind.FOLD and np.ptp(curves[n].orientation[at : at + 2]) > 0
            rows[n].append((at, u, PointKind.BRANCH if crosses else kind, after))
    marked = []
    for curve, index, table in zip(curves, slices, rows, strict=True):
        table.sort(key=lambda row: row[0])
        kept = [row[1:] for row in table if row[3] != OUTSIDE or row[2] == PointKind.FACE]
        u, kinds, unstable = map(np.array, zip(*kept, strict=True))
        # Two like events that undo each other are dropped if only rounding makes them.
        for a, b in itertools.pairwise(np.flatnonzero(kinds[1:-1]) + 1):
            is_pair = kinds[a] == kinds[b] != PointKind.BRANCH and unstable[a - 1] == unstable[b]
            if is_pair and _is_noise(domain, u[a : b + 1], unstable[a], planes[index]):
                kinds[[a, b]], unstable[a:b] = PointKind.REGULAR, unstable[b]
        if np.ptp(u, axis=0).max() > SAME_POINT:
            marked.append(MarkedCurve(u, kinds, unstable[:-1], curve.closed, index))
    return marked


def arclengths(u: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(u, axis=0), axis=1)))


def _is_noise(domain: SearchDomain, arc: np.ndarray, unstable: int, plane: np.ndarray) -> bool:
    """Whether an arc has no length, or is short and has points of another stability."""
    lengths = arclengths(arc)
    if not SAME_POINT < lengths[-1] < _SHORT:
        return bool(lengths[-1] <= SAME_POINT)
    places = np.linspace(0.1, 0.9, 16) * lengths[-1]
    points = domain.project(np.transpose([np.interp(places, lengths, x) for x in arc.T]), plane)
    return bool((points.on_manifold & (points.spectrum.unstable != unstable)).any())


def _events(
    domain: SearchDomain, ends: np.ndarray, planes: np.ndarray
) -> list[tuple[int, np.ndarray, PointKind, int]]:
    """Every change of `unstable` between pairs of `ends`, to rounding: the pair's number, the
    point, its kind and `unstable` after it.

    Unlike `crossings.bisect`, this bisection moves each midpoint onto the curve. So the chord
    closes in on the curve, and Newton's method is not drawn to another one that crosses it.
    """
    events = []
    steps, start, end = np.arange(len(ends)), ends[:, 0], ends[:, 1]
    axes = (end - start) / np.linalg.norm(end - start, axis=1, keepdims=True)
    sides = domain.evaluate(start), domain.evaluate(end)
    before, last = (side.unstable for side in sides)
    # Between hyperbolic points the sign itself decides, with no allowance for rounding.
    is_sharp = ~np.any([side.spectrum.on_axis for side in sides], axis=(0, 2))
    for _ in range(_MAX_EVENTS_IN_A_STEP):
        plane, axis, low, high = planes[steps], axes[steps], start.copy(), end
        for _ in range(int(np.log2(np.abs(end - start).max() / (ULP / 2) + 1))):
            middle, points = _between(domain, low, high, plane, axis)
            # Along the chord the midpoint is kept exactly, so that the bracket always shrinks.
            shift = np.where(points.on_manifold[:, None], points.u - middle, 0.0)
            middle += shift - (shift * axis).sum(axis=1, keepdims=True) * axis
            positive = (points.spectrum.values.real > 0).sum(axis=1)
            unstable = np.where(is_sharp[steps] & is_inside(points.u), positive, points.unstable)
            same = (unstable == before)[:, None]
            low, high = np.where(same, middle, low), np.where(same, high, middle)

        at_end = ((end - high) * axis).sum(axis=1) <= SAME_POINT
        past = domain.project(np.where(at_end[:, None], end, high + SAME_POINT * axis), plane, axis)
        after, values = np.where(at_end, last, past.unstable), past.spectrum.values
        critical = values[np.arange(len(values)), np.abs(values.real).argmin(axis=1)]
        at_face = (before == OUTSIDE) | (after == OUTSIDE)
        cases = [at_face, (after - before) % 2 == 1, np.abs(critical.imag) > np.abs(critical.real)]
        kinds = np.select(cases, [PointKind.FACE, PointKind.FOLD, PointKind.HOPF], PointKind.BRANCH)
        low[at_face] = _onto_face(domain, low[at_face], plane[at_face])
        changed = np.flatnonzero(after != before).tolist()
        events += [(int(steps[at]), low[at], PointKind(kinds[at]), after[at]) for at in changed]
        if not (more := (after != last) & (after != OUTSIDE)).any():
            break
        steps, start, end = steps[more], past.u[more], end[more]
        before, last = after[more], last[more]
    return events


def _between(
    domain: SearchDomain, low: np.ndarray, high: np.ndarray, planes: np.ndarray, axes: np.ndarray
) -> tuple[np.ndarray, CubePoints]:
    """A point of each chord, and the point of the curve beside it.

    If Newton's method diverges, it gets a better start nearer to an end of the chord. As a last
    resort the chord stands for the curve.
    """
    length = np.abs(high - low).max(axis=1)
    middle, diverged = low.copy(), np.ones(len(low), dtype=bool)
    for fraction in _FRACTIONS:
        middle[diverged] = (low + fraction * (high - low))[diverged]
        points = domain.project(middle, planes, axes)
        diverged = ~points.on_manifold & (np.abs(points.u - middle).max(axis=1) > length)
        if not (diverged & (length > SAME_POINT)).any():
            break
    if diverged.any():
        middle[diverged] = (low + high)[diverged] / 2
        ends = domain.evaluate(np.where(diverged[:, None], middle, points.u))
        points = dataclasses.replace(ends, on_manifold=points.on_manifold)
    return middle, points


def _onto_face(domain: SearchDomain, u: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Move ends from `SLACK` beyond a face onto it, unless they meet it at an angle below 1e-4."""
    normals = np.eye(u.shape[1])[np.abs(u - 0.5).argmax(axis=1)]
    points = domain.project(u.clip(0, 1), planes, normals)
    near = points.on_manifold & (np.abs(points.u - u).max(axis=1) < 1e4 * SLACK)
    return np.where(near[:, None], points.u, u).clip(0, 1)
