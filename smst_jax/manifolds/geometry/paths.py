"""A curve of the critical manifold as points with tangents, and whether a point lies on it."""

from typing import NamedTuple

import numpy as np

from smst_jax.manifolds.geometry.box import BATCH, Terrain

#: The most that the tangent turns in one step, in radians.
MAX_TURN = 0.2
#: Points nearer to each other than this, in the unit cube, are one.
APART = 1e-7


class Path(NamedTuple):
    u: np.ndarray
    #: Unit tangents, in the direction of travel.
    heading: np.ndarray
    signature: np.ndarray
    orientation: np.ndarray
    closed: bool
    #: It ended inside the box.
    stuck: bool
    #: It was given up for its number of steps.
    endless: bool


def joined(back: Path, ahead: Path) -> Path:
    """One path from the two that leave a point."""
    if ahead.closed:
        return ahead
    return Path(
        np.concatenate([back.u[:0:-1], ahead.u]),
        np.concatenate([-back.heading[:0:-1], ahead.heading]),
        np.concatenate([back.signature[:0:-1], ahead.signature]),
        np.concatenate([-back.orientation[:0:-1], ahead.orientation]),
        closed=False,
        stuck=back.stuck or ahead.stuck,
        endless=back.endless or ahead.endless,
    )


def holds(terrain: Terrain, path: Path, plane: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Whether each of these points of the manifold is on the path."""
    held = np.zeros(len(u), dtype=bool)
    centres, chords = (path.u[:-1] + path.u[1:]) / 2, np.diff(path.u, axis=0)
    reach = (0.6 * np.linalg.norm(chords, axis=1) + 2 * APART) ** 2 - (centres**2).sum(axis=1)
    for first in range(0, len(u), BATCH):
        some = u[first : first + BATCH]
        point, step = np.nonzero((some**2).sum(axis=1)[:, None] - 2 * some @ centres.T <= reach)
        for at in range(0, len(point), BATCH):
            points, ends = point[at : at + BATCH], step[at : at + BATCH, None] + [0, 1]
            planes = np.broadcast_to(plane, (len(points), *plane.shape))
            is_on = on_arcs(terrain, path.u[ends], path.heading[ends], planes, some[points])
            held[first + points[is_on]] = True
    return held


def on_arcs(
    terrain: Terrain, ends: np.ndarray, headings: np.ndarray, planes: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """Whether each point of the manifold is on the arc between two ends.

    Nearness cannot tell, because another sheet may be far nearer than a step is long. So the arc's
    own point is computed, from Hermite's cubic.
    """
    start, chord = ends[:, 0], ends[:, 1] - ends[:, 0]
    length = np.linalg.norm(chord, axis=1, keepdims=True) + 1e-300
    axis = chord / length
    t = (((u - start) * axis).sum(axis=1, keepdims=True) / length).clip(0, 1)
    cosines = (headings * axis[:, None]).sum(axis=2, keepdims=True)
    # At a corner the heading is that of the other side, and the short chord is the better guide.
    cosines_or_corner = np.where(cosines > np.cos(MAX_TURN), cosines, np.inf)
    first, last = ((headings - cosines * axis[:, None]) / cosines_or_corner).swapaxes(0, 1)
    own = start + t * chord + length * t * (1 - t) * ((1 - t) * first - t * last)
    gap = np.linalg.norm(own - u, axis=1)
    if len(at := np.flatnonzero((gap > APART) & (gap <= MAX_TURN / 8 * length[:, 0]))):
        points = terrain.settle(own[at], *planes[at].swapaxes(0, 1), axis[at])
        gap[at] = np.where(points.on_manifold, np.linalg.norm(points.u - u[at], axis=1), np.inf)
    return gap <= APART
