"""Pseudo-arclength walks along curves of the critical manifold, many at once.

A curve is the whole manifold for one slow variable. For two it is a slice: `planes` then holds the
normal of each walker's slice, and is otherwise empty.

Each step gives three new points. It is kept if the tangent turns little, if the real parts of the
eigenvalues change too evenly to have crossed zero and come back, and if its defect is small.
"""

from typing import NamedTuple

import numpy as np

from smst_jax.manifolds.geometry.box import OUTSIDE, Points, Terrain, is_inside
from smst_jax.manifolds.geometry.defect import NODES, cubic_weights, measure_defect
from smst_jax.manifolds.geometry.paths import APART, MAX_TURN, Path, on_arcs

MAX_STEPS = 20_000
#: A step this short need only keep its direction, so that it can pass a jump in the Jacobian.
FINEST = 1e-6
#: The orientation flips where two curves cross, but also in a jump to a neighbouring curve. Only
#: a step this short may flip it. With a shorter one, rounding would blur the crossing.
_CROSSING_STEP = 1e-5
#: The step that leaves a corner.
_CORNER_STEP = 6e-6
#: A real part may depart from a straight line by this share of its distance from zero, or, if it
#: changes sign, of its change. A cubic that is so straight has only one zero.
_BEND, _BEND_AT_ZERO = 0.25, 0.05
#: Departures up to this many times an eigenvalue's rounding error are noise in the Jacobian.
_NOISE = 1e3
#: A Jacobian that is rough on this many of the finest steps in a row shows its rounding, not a
#: corner. Until it is smooth again, only the rates and the eigenvalues limit the step.
_NOISY_STEPS = 8
#: A roughness below this share of what is allowed lets the step grow.
_SLIGHT = 0.2
#: A field may be undefined beyond a wall, so a walk that stalls this near one can be complete.
_NEAR_WALL = 1e-4
_NEW = len(NODES) - 1
_MIDPOINTS = (NODES[:-1] + NODES[1:]) / 2
_BETWEEN_NODES = cubic_weights(np.linspace(0, 1, 49))
#: What a stalled walker tries in turn.
_WALKING, _STRAIGHT_ON, _ROUND_A_CORNER = range(3)


class _Nodes(NamedTuple):
    """Points of curves. The leading axes are the walker and, in a step, the node."""

    u: np.ndarray
    heading: np.ndarray
    signature: np.ndarray
    orientation: np.ndarray
    real_parts: np.ndarray
    rounding: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, points: Points, tangent: np.ndarray, sign: np.ndarray) -> "_Nodes":
        values, rounding = points.spectrum
        rest = points.signature, sign, values.real, rounding, np.abs(points.jacobian)
        return cls(points.u, sign[:, None] * tangent, *rest)

    def at(self, index: object) -> "_Nodes":
        return _Nodes(*(column[index] for column in self))  # type: ignore[call-overload]


def tangents(points: Points, planes: np.ndarray) -> np.ndarray:
    """Unit tangents, oriented so that they vary continuously through folds and corners."""
    rows = np.concatenate([points.normals, planes], axis=1)
    null = np.linalg.qr(rows.swapaxes(1, 2), mode="complete")[0][..., -1]
    sign = np.linalg.slogdet(np.concatenate([rows, null[:, None]], axis=1))[0]
    return np.where(sign[:, None] < 0, -null, null)


def walk(
    terrain: Terrain, starts: np.ndarray, planes: np.ndarray, ways: np.ndarray, longest: float
) -> list[Path]:
    """From each start, with (+1) or against (-1) its tangent, until out of the box or back.

    No coordinate changes by much more than `longest` from one point to the next.
    """
    points = terrain.settle(starts, steps=0)
    first = _Nodes.of(points, tangents(points, planes), ways.astype(float))
    going = np.arange(len(starts))
    here, step = first.at(going), np.full(len(starts), longest)
    closed, stuck = np.zeros((2, len(starts)), dtype=bool)
    remedy, shortest = np.full(len(starts), _WALKING), terrain.box.shortest_step
    rough_steps = np.zeros(len(starts), dtype=int)
    log = [(going, *first[:4])]

    for _ in range(MAX_STEPS):
        if not len(going):
            break
        h, is_cornered = step[going], remedy[going] == _ROUND_A_CORNER
        is_noisy = rough_steps[going] >= _NOISY_STEPS
        nodes, excess, roughness = _step(
            terrain, here.at(going), planes[going], h, is_cornered, is_noisy
        )
        rough_steps[going[(roughness > _SLIGHT) & (h <= 2 * FINEST)]] += 1
        rough_steps[going[roughness <= _SLIGHT]] = 0
        flips = (np.diff(nodes.orientation) != 0).any(axis=1) & (h > _CROSSING_STEP)
        good = (excess <= 1) & ~flips
        grown = h * np.clip(0.8 / (excess + 1e-9), 0.7, 2)
        grown = np.minimum(grown, _NEW * longest / np.abs(nodes.heading[:, -1]).max(axis=1))
        step[going] = np.where(good, grown, np.maximum(h / 2, (excess <= 1) * _CROSSING_STEP))

        moved, nodes = going[good], nodes.at(good)
        is_home = _returns(terrain, nodes, first.at(moved), planes[moved])
        for column, home in zip(nodes[:4], first, strict=False):
            column[is_home] = home[moved[np.nonzero(is_home)[0]]]
        is_last = is_home | (nodes.signature == OUTSIDE)
        is_new = (np.cumsum(is_last, axis=1) - is_last == 0) & (NODES > 0)
        log.append((moved[np.nonzero(is_new)[0]], *(column[is_new] for column in nodes[:4])))
        for column, new in zip(here, nodes, strict=True):
            column[moved] = new[:, -1]
        closed[moved], remedy[moved] = (is_home & is_new).any(axis=1), _WALKING

        stalled = going[~good & ((step[going] < shortest) | (remedy[going] == _STRAIGHT_ON))]
        remedy[stalled] += 1
        step[stalled] = np.where(remedy[stalled] == _STRAIGHT_ON, _CROSSING_STEP, _CORNER_STEP)
        if len(at := stalled[remedy[stalled] == _ROUND_A_CORNER]):
            # A piecewise smooth model has a corner here: take the tangent from its far side.
            beyond = terrain.settle(here.u[at] + APART * here.heading[at], steps=0)
            here.heading[at] = here.orientation[at, None] * tangents(beyond, planes[at])
        if len(ended := stalled[remedy[stalled] > _ROUND_A_CORNER]):
            stuck[ended] = ~_at_edge_of_domain(terrain, here.u[ended], planes[ended])
        going = np.setdiff1d(going, [*ended, *moved[is_last.any(axis=1)]], assume_unique=True)

    walker, *columns = (np.concatenate(column) for column in zip(*log, strict=True))
    rows = np.split(np.argsort(walker, kind="stable"), np.cumsum(np.bincount(walker))[:-1])
    return [
        Path(*(column[own] for column in columns), closed[at], stuck[at], at in going)  # type: ignore[call-arg, arg-type]
        for at, own in enumerate(rows)
    ]


def _step(
    terrain: Terrain,
    old: _Nodes,
    planes: np.ndarray,
    h: np.ndarray,
    is_cornered: np.ndarray,
    is_noisy: np.ndarray,
) -> tuple[_Nodes, np.ndarray, np.ndarray]:
    """The nodes of a step of length h, roughly the factor by which it is too long, and the
    Jacobian's roughness along it, which is NaN if it was not measured."""
    before, across = (np.repeat(array, _NEW, axis=0) for array in (old.heading, planes))
    lengths = np.outer(h, NODES[1:]).ravel()
    aim = np.repeat(old.u, _NEW, axis=0) + lengths[:, None] * before
    points = terrain.settle(aim, *across.swapaxes(0, 1), before)
    tangent = tangents(points, across)
    cosine = (tangent * before).sum(axis=1)
    new = _Nodes.of(points, tangent, np.where(cosine < 0, -1.0, 1.0))
    nodes = _Nodes(
        *(
            np.concatenate([start[:, None], rest.reshape(len(h), _NEW, *rest.shape[1:])], axis=1)
            for start, rest in zip(old, new, strict=True)
        )
    )
    drift = np.abs(points.u - aim).clip(max=1)
    turn = np.maximum(np.arccos(np.abs(cosine).clip(max=1)), 2 * _norm(drift) / lengths)
    excess = np.where(points.on_manifold, turn / MAX_TURN, np.inf).reshape(-1, _NEW).max(axis=1)
    roughness = np.full(len(h), np.nan)
    if len(at := np.flatnonzero((excess <= 1) & (h > FINEST) & ~is_cornered)):
        unresolved, roughness[at] = _unresolved(terrain, nodes.at(at), planes[at], is_noisy[at])
        excess[at] = np.maximum(excess[at], unresolved)
    return nodes, excess, roughness


def _unresolved(
    terrain: Terrain, nodes: _Nodes, planes: np.ndarray, is_noisy: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Above 1 if something may lie between the nodes of a step that they do not show; and the
    Jacobian's roughness."""
    real, noise = nodes.real_parts, _NOISE * nodes.rounding.max(axis=1) + 1e-300
    a, b = real[:, 0], real[:, -1]
    bend = np.abs(real - a[:, None] - NODES[:, None] * (b - a)[:, None]).max(axis=1)
    nearest = np.minimum(np.abs(a), np.abs(b))
    allowed = np.where((a > 0) == (b > 0), _BEND * nearest, _BEND_AT_ZERO * np.abs(b - a))
    bent = np.sqrt((bend.clip(max=4 * (allowed + noise)) / (allowed + noise)).max(axis=1))

    defect = measure_defect(terrain, nodes.u, nodes.slopes.max(axis=1))
    roughness = np.where(is_noisy, 0.0, defect.roughness)
    excess = np.maximum(bent, np.maximum(defect.excess, roughness) ** 0.25)
    leaves = ~is_inside(_BETWEEN_NODES @ nodes.u).all(axis=1)
    excess[leaves & (nodes.signature != OUTSIDE).all(axis=1)] = np.inf

    if len(at := np.flatnonzero((excess <= 1) & np.isfinite(defect.roughest))):
        fractions = np.column_stack([np.tile(_MIDPOINTS, (len(at), 1)), defect.roughest[at]])
        at, weights = np.repeat(at, fractions.shape[1]), cubic_weights(fractions.ravel())[:, None]
        held = *planes[at].swapaxes(0, 1), nodes.heading[at, 0]
        points = terrain.settle((weights @ nodes.u[at])[:, 0], *held)
        expected = (weights @ real[at])[:, 0]
        allowed = _BEND / 2 * np.abs(expected) + bend[at] + noise[at]
        differs = (np.abs(points.spectrum.values.real - expected) > allowed).any(axis=1)
        excess[at[differs | ~points.on_manifold]] = np.inf
    return excess, defect.roughness


def _returns(terrain: Terrain, nodes: _Nodes, first: _Nodes, planes: np.ndarray) -> np.ndarray:
    """For each node of a step, whether the walk has passed its start since the node before."""
    ahead = ((nodes.u - first.u[:, None]) * first.heading[:, None]).sum(axis=2) >= 0
    passes = np.zeros_like(ahead)
    passes[:, 1:] = ahead[:, 1:] & ~ahead[:, :-1]
    if passes.any():
        walker, node = np.nonzero(passes)
        arcs = nodes.at((walker[:, None], node[:, None] + [-1, 0]))
        passes[walker, node] = on_arcs(
            terrain, arcs.u, arcs.heading, planes[walker], first.u[walker]
        )
    return passes


def _at_edge_of_domain(terrain: Terrain, u: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Whether each point is beside a wall, beyond which the curve cannot be followed.

    Nearness is not enough: in a large box a whole curve may run along a wall.
    """
    walker, axis = np.nonzero(0.5 - np.abs(u - 0.5) + planes.sum(axis=1) <= _NEAR_WALL)
    beyond, rows = u[walker], np.arange(len(walker))
    inward = np.abs(beyond[rows, axis] - beyond[rows, axis].round())
    beyond[rows, axis] = np.where(beyond[rows, axis] > 0.5, 1 + APART, -APART)
    is_undefined = ~terrain.settle(beyond, steps=0).is_finite
    heading = tangents(terrain.settle(u[walker], steps=0), planes[walker])
    arrives = inward < FINEST * np.abs(heading[rows, axis])
    return np.isin(np.arange(len(u)), walker[is_undefined | arrives])


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.linalg.norm(vectors, axis=-1)
