"""Pseudo-arclength walks along curves of the critical manifold, many at once.

A curve is the whole manifold for one slow variable. For two it is a slice: `planes` then holds the
normal of each walker's slice, and is otherwise empty.
"""

from typing import NamedTuple

import numpy as np

from smst_jax.manifolds.geometry.box import OUTSIDE, Points, Terrain

#: The most that the tangent turns in one step, in radians.
MAX_TURN = 0.12
MAX_STEPS = 20_000
_MIN_STEP = 1e-8
#: The orientation flips where two curves cross, but also in a jump to a neighbouring curve.
_CROSSING_STEP = 1e-4
#: A field may be undefined beyond a wall, so a walk that stalls this near one is complete.
_NEAR_WALL = 1e-4


class Path(NamedTuple):
    u: np.ndarray
    signature: np.ndarray
    orientation: np.ndarray
    closed: bool
    #: It ended inside the box.
    stuck: bool


def tangents(points: Points, planes: np.ndarray) -> np.ndarray:
    """Unit tangents, oriented so that they vary continuously through folds and corners."""
    rows = np.concatenate([points.normals, planes], axis=1)
    null = np.linalg.svd(rows)[2][:, -1]
    sign = np.linalg.slogdet(np.concatenate([rows, null[:, None]], axis=1))[0]
    return np.where(sign[:, None] < 0, -null, null)


def walk(
    terrain: Terrain, starts: np.ndarray, planes: np.ndarray, ways: np.ndarray, longest: float
) -> list[Path]:
    """From each start, with (+1) or against (-1) its tangent, until out of the box or back."""
    first = terrain.settle(starts, steps=0)
    u, margin, orientation = starts.copy(), first.margin, ways.astype(float)
    heading = orientation[:, None] * tangents(first, planes)
    first_heading, step = heading.copy(), np.full(len(u), longest / 8)
    closed, stuck, cornered = np.zeros((3, len(u)), dtype=bool)
    going = np.arange(len(u))
    log = [(going, starts, first.signature, orientation.copy())]

    for _ in range(MAX_STEPS):
        if not len(going):
            break
        h, old, before = step[going], u[going], heading[going]
        aim = old + h[:, None] * before
        new = terrain.settle(aim, *planes[going].swapaxes(0, 1), before)
        tangent = tangents(new, planes[going])
        cosine = (tangent * before).sum(axis=1)
        sign = np.where(cosine < 0, -1.0, 1.0)
        turn = np.maximum(np.arccos(np.minimum(np.abs(cosine), 1)), 2 * _norm(new.u - aim) / h)
        good = new.on_manifold & (turn <= MAX_TURN)
        good &= (sign == orientation[going]) | (h <= _CROSSING_STEP)

        # Short steps where an eigenvalue nears the axis, so that it cannot cross and come back.
        approach = np.maximum(margin[going] - new.margin, 1e-3 * new.margin + 1e-300)
        cautious = np.clip(h * 0.7 * new.margin / approach, longest / 32, longest)
        grown = h * np.minimum(2.0, 0.7 * MAX_TURN / (turn + 1e-9))
        step[going] = np.where(good, np.minimum(grown, cautious), h / 2)

        back = good & _passes(starts[going], old, new.u) & (_norm(old - starts[going]) > 0)
        back &= (before * first_heading[going]).sum(axis=1) > 0.9
        moved = going[good]
        u[moved] = np.where(back[:, None], starts[going], new.u)[good]
        heading[moved], orientation[moved] = (sign[:, None] * tangent)[good], sign[good]
        margin[moved], cornered[moved] = new.margin[good], False
        signature = np.where(back, first.signature[going], new.signature)
        log.append((moved, u[moved], signature[good], sign[good]))
        closed[going] = back

        stalled = step[going] < _MIN_STEP
        ended = stalled & cornered[going]
        if len(at := going[stalled & ~ended]):
            # A piecewise smooth model has a corner here: take the tangent from its far side.
            beyond = terrain.settle(u[at] + 10 * _MIN_STEP * heading[at], steps=0)
            heading[at] = orientation[at, None] * tangents(beyond, planes[at])
            step[at], cornered[at] = 200 * _MIN_STEP, True
        stuck[going] = ended & (_wall_distance(u[going], planes[going]) > _NEAR_WALL)
        going = going[~(back | ended | (good & (signature == OUTSIDE)))]
    stuck[going] = True

    walker, *columns = (np.concatenate(column) for column in zip(*log, strict=True))
    return [
        Path(*(column[walker == at] for column in columns), closed[at], stuck[at])  # type: ignore[call-arg]
        for at in range(len(u))
    ]


def _passes(point: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Whether the arc from a to b holds the point."""
    along = ((point - a) * (b - a)).sum(axis=1) / (_norm(b - a) ** 2 + 1e-300)
    gap = _norm(a + along[:, None] * (b - a) - point)
    return (along > 0) & (along <= 1) & (gap <= MAX_TURN / 4 * _norm(b - a))


def _wall_distance(u: np.ndarray, planes: np.ndarray) -> np.ndarray:
    return (0.5 - np.abs(u - 0.5) + planes.sum(axis=1)).min(axis=1)


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)
