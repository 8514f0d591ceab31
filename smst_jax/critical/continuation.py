"""Pseudo-arclength continuation of curves of the critical manifold, many at once.

From u with the tangent t, a step solves `fast(v) = 0, t · (v - u) = s` for three lengths s (Keller,
in *Applications of Bifurcation Theory*, 1977). It is accepted if the tangent turns little, if the
eigenvalues cannot have crossed the imaginary axis and come back, and if its defect is small.

`branches/` has the same method for one costly branch in a parameter. This loop stays beside it as
it advances a hundred cheap curves together, passes corners, and must step over no narrow feature.

A curve is the whole manifold for one slow variable. For two it is a slice: `planes` then holds the
normal of each curve's slice, and is otherwise empty.
"""

from typing import NamedTuple, Self

import numpy as np

from smst_jax.core.pytree import take
from smst_jax.critical.defect import NODES, measure_defect
from smst_jax.critical.domain import OUTSIDE, SAME_POINT, CubePoints, SearchDomain, is_inside
from smst_jax.numerics.polynomials import hermite, interpolation
from smst_jax.numerics.scales import TINY

MAX_STEPS = 20_000
#: The most that the tangent turns in one step, in radians.
_MAX_TURN = 0.2
#: A step this short need only keep its direction, so that it can pass a jump in the Jacobian.
FINEST = 1e-6
#: The orientation flips where two curves cross, but also in a jump to a neighbouring curve. Only
#: a step this short may flip it. With a shorter one, rounding would blur the crossing.
_CROSSING_STEP = 1e-5
#: The step that leaves a corner, where the orientation may flip too.
_CORNER_STEP = 0.6 * _CROSSING_STEP
#: A real part may depart from a straight line by this fraction of its distance from zero, or, if
#: it changes sign, of its change. A cubic that is so straight has only one zero.
_BEND, _BEND_AT_ZERO = 0.25, 0.05
#: Departures up to this many times an eigenvalue's rounding error are noise in the Jacobian.
_JACOBIAN_NOISE = 1e3
#: A roughness above `_ROUGH` keeps the step from growing. On `_NOISY_STEPS` of the finest steps in
#: a row it is rounding, not a corner, and is ignored until the Jacobian is smooth again.
_ROUGH, _NOISY_STEPS = 0.2, 8
#: A field may be undefined beyond a face, so a curve that stalls this near one can be complete.
_NEAR_FACE = 1e-4
_NEW_NODES = len(NODES) - 1
_MIDPOINTS = (NODES[:-1] + NODES[1:]) / 2
_BETWEEN_NODES = interpolation(NODES, np.linspace(0, 1, 49))
#: What is tried in turn when the step has shrunk to nothing: a crossing, and then a corner.
_REGULAR, _AT_CROSSING, _AT_CORNER = range(3)


class TracedCurve(NamedTuple):
    u: np.ndarray
    #: Unit tangents, in the order of the points.
    tangent: np.ndarray
    unstable: np.ndarray
    #: The sign of `det [normals; tangent]`.
    orientation: np.ndarray
    closed: bool
    #: Its ends inside the box, beyond which it could not be followed.
    dead_ends: list[np.ndarray]
    #: It was given up after `MAX_STEPS`.
    endless: bool


class _CurveNodes(NamedTuple):
    """The leading axes are the curve and, in a step, the node. The first four fields are kept."""

    u: np.ndarray
    tangent: np.ndarray
    unstable: np.ndarray
    orientation: np.ndarray
    real_parts: np.ndarray
    rounding: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, points: CubePoints, tangent: np.ndarray, sign: np.ndarray) -> Self:
        values, rounding = points.spectrum
        tangent, slopes = sign[:, None] * tangent, np.abs(points.jacobian)
        return cls(points.u, tangent, points.unstable, sign, values.real, rounding, slopes)


def _tangents(points: CubePoints, planes: np.ndarray) -> np.ndarray:
    """Unit tangents of positive orientation, which vary continuously through folds."""
    normals = points.normals(planes)
    null = np.linalg.qr(normals.swapaxes(1, 2), mode="complete")[0][..., -1]
    sign = np.linalg.slogdet(np.concatenate([normals, null[:, None]], axis=1))[0]
    return np.where(sign[:, None] < 0, -null, null)


def trace_curves(
    domain: SearchDomain, starts: np.ndarray, planes: np.ndarray, spacing: float
) -> list[TracedCurve]:
    """The curve through each start, followed both ways until it leaves the box or closes. No
    coordinate changes by much more than `spacing` from one point to the next."""
    # Half 2i runs backward from start i, and half 2i + 1 forward.
    ways, planes = np.tile([-1.0, 1.0], len(starts)), np.repeat(planes, 2, axis=0)
    points, active = domain.evaluate(np.repeat(starts, 2, axis=0)), np.arange(len(ways))
    first = _CurveNodes.of(points, _tangents(points, planes), ways)
    here, step = take(first, active), np.full(len(ways), spacing)
    closed, stuck = np.zeros((2, len(ways)), dtype=bool)
    mode, rough_steps = np.full(len(ways), _REGULAR), np.zeros(len(ways), dtype=int)
    # Rounding would leave under four digits of a shorter step's direction.
    shortest = min(4e3 * domain.rounding, SAME_POINT / 10)
    log = [(active, *first[:4])]

    for _ in range(MAX_STEPS):
        if not len(active):
            break
        h, is_noisy = step[active], rough_steps[active] >= _NOISY_STEPS
        nodes, excess = _step(domain, take(here, active), planes[active], h)
        roughness = np.full(len(h), np.nan)
        if len(at := np.flatnonzero((excess <= 1) & (h > FINEST) & (mode[active] != _AT_CORNER))):
            more, roughness[at] = _excess(domain, take(nodes, at), planes[active[at]], is_noisy[at])
            excess[at] = np.maximum(excess[at], more)
        rough_steps[active[(roughness > _ROUGH) & (h <= 2 * FINEST)]] += 1
        rough_steps[active[roughness <= _ROUGH]] = 0
        flips = (np.diff(nodes.orientation) != 0).any(axis=1) & (h > _CROSSING_STEP)
        accept = (excess <= 1) & ~flips
        # The next step aims below the limit, and changes gradually, so that few are rejected.
        grown = h * np.clip(0.8 / (excess + TINY), 0.7, 2)
        grown = np.minimum(grown, _NEW_NODES * spacing / np.abs(nodes.tangent[:, -1]).max(axis=1))
        step[active] = np.where(accept, grown, np.maximum(h / 2, (excess <= 1) * _CROSSING_STEP))

        moved, nodes = active[accept], take(nodes, accept)
        closes = _passes_start(domain, nodes, take(first, moved), planes[moved])
        for column, at_start in zip(nodes[:4], first, strict=False):
            column[closes] = at_start[moved[np.nonzero(closes)[0]]]
        is_last = closes | (nodes.unstable == OUTSIDE)
        is_new = (np.cumsum(is_last, axis=1) - is_last == 0) & (NODES > 0)
        log.append((moved[np.nonzero(is_new)[0]], *(column[is_new] for column in nodes[:4])))
        for column, new in zip(here, nodes, strict=True):
            column[moved] = new[:, -1]
        closed[moved], mode[moved] = (closes & is_new).any(axis=1), _REGULAR

        stalled = active[~accept & ((step[active] < shortest) | (mode[active] == _AT_CROSSING))]
        mode[stalled] += 1
        step[stalled] = np.where(mode[stalled] == _AT_CROSSING, _CROSSING_STEP, _CORNER_STEP)
        if len(at := stalled[mode[stalled] == _AT_CORNER]):
            # A piecewise smooth model has a corner here: take the tangent from its far side.
            beyond = domain.evaluate(here.u[at] + SAME_POINT * here.tangent[at])
            here.tangent[at] = here.orientation[at, None] * _tangents(beyond, planes[at])
        if len(ended := stalled[mode[stalled] > _AT_CORNER]):
            stuck[ended] = ~_ends_at_face(domain, here.u[ended], planes[ended])
        active = np.setdiff1d(active, [*ended, *moved[is_last.any(axis=1)]], assume_unique=True)

    half, u, tangent, unstable, sign = (np.concatenate(column) for column in zip(*log, strict=True))
    tangent, sign = ways[half, None] * tangent, ways[half] * sign
    rows, curves = np.split(np.argsort(half, kind="stable"), np.bincount(half).cumsum()), []
    for back, ahead in np.arange(len(ways)).reshape(-1, 2):
        at = rows[ahead] if closed[ahead] else np.append(rows[back][:0:-1], rows[ahead])
        ends = [here.u[one] for one in (back, ahead) if stuck[one]]
        is_closed = bool(closed[ahead])
        endless = not is_closed and (back in active or ahead in active)
        curves.append(
            TracedCurve(u[at], tangent[at], unstable[at], sign[at], is_closed, ends, endless)
        )
    return curves


def _step(
    domain: SearchDomain, old: _CurveNodes, planes: np.ndarray, h: np.ndarray
) -> tuple[_CurveNodes, np.ndarray]:
    """The nodes of a step of length h, and the factor by which it turns too much."""
    start, direction, planes = (np.repeat(x, _NEW_NODES, 0) for x in (old.u, old.tangent, planes))
    lengths = np.outer(h, NODES[1:]).ravel()
    predictor = start + lengths[:, None] * direction
    points = domain.project(predictor, planes, direction)
    tangent = _tangents(points, planes)
    cosine = (tangent * direction).sum(axis=1)
    new = _CurveNodes.of(points, tangent, np.where(cosine < 0, -1.0, 1.0))
    columns = (
        np.concatenate([first[:, None], later.reshape(len(h), -1, *later.shape[1:])], axis=1)
        for first, later in zip(old, new, strict=True)
    )
    # An arc that turns by an angle ends half that angle off its first tangent.
    correction = np.linalg.norm(np.abs(points.u - predictor).clip(max=1), axis=1)
    turn = np.maximum(np.arccos(np.abs(cosine).clip(max=1)), 2 * correction / lengths)
    excess = np.where(points.on_manifold, turn / _MAX_TURN, np.inf)
    return _CurveNodes(*columns), excess.reshape(len(h), -1).max(axis=1)


def _excess(
    domain: SearchDomain, nodes: _CurveNodes, planes: np.ndarray, is_noisy: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Roughly the factor by which a step is too long for its nodes to show all that lies between
    them, and the Jacobian's roughness. A bend grows like h², and a defect like h⁴."""
    real, noise = nodes.real_parts, _JACOBIAN_NOISE * nodes.rounding.max(axis=1) + TINY
    a, b = real[:, 0], real[:, -1]
    bend = np.abs(real - a[:, None] - NODES[:, None] * (b - a)[:, None]).max(axis=1)
    nearest = np.minimum(np.abs(a), np.abs(b))
    allowed = np.where((a > 0) == (b > 0), _BEND * nearest, _BEND_AT_ZERO * np.abs(b - a)) + noise
    bent = np.sqrt((bend.clip(max=4 * allowed) / allowed).max(axis=1))

    defect, roughness, roughest = measure_defect(domain, nodes.u, nodes.slopes.max(axis=1))
    excess = np.maximum(bent, np.maximum(defect, np.where(is_noisy, 0.0, roughness)) ** 0.25)
    leaves_box = ~is_inside(_BETWEEN_NODES @ nodes.u).all(axis=1)
    excess[leaves_box & (nodes.unstable != OUTSIDE).all(axis=1)] = np.inf

    # Unless the field is smooth, check the interpolated eigenvalues against the true ones.
    if len(at := np.flatnonzero((excess <= 1) & np.isfinite(roughest))):
        fractions = np.column_stack([np.tile(_MIDPOINTS, (len(at), 1)), roughest[at]])
        at, weights = np.repeat(at, len(NODES)), interpolation(NODES, fractions.reshape(-1, 1))
        points = domain.project((weights @ nodes.u[at])[:, 0], planes[at], nodes.tangent[at, 0])
        expected = (weights @ real[at])[:, 0]
        allowed = _BEND / 2 * np.abs(expected) + bend[at] + noise[at]
        differs = (np.abs(points.spectrum.values.real - expected) > allowed).any(axis=1)
        excess[at[differs | ~points.on_manifold]] = np.inf
    return excess, roughness


def _passes_start(
    domain: SearchDomain, nodes: _CurveNodes, first: _CurveNodes, planes: np.ndarray
) -> np.ndarray:
    """For each node of a step, whether the curve has passed its start since the node before."""
    ahead = ((nodes.u - first.u[:, None]) * first.tangent[:, None]).sum(axis=2) >= 0
    passes = np.zeros_like(ahead)
    passes[:, 1:] = ahead[:, 1:] & ~ahead[:, :-1]
    if passes.any():
        half, node = np.nonzero(passes)
        arcs = take(nodes, (half[:, None], node[:, None] + [-1, 0]))
        passes[half, node] = on_arcs(domain, arcs.u, arcs.tangent, planes[half], first.u[half])
    return passes


def on_arcs(
    domain: SearchDomain, ends: np.ndarray, tangents: np.ndarray, planes: np.ndarray, u: np.ndarray
) -> np.ndarray:
    """Whether each point of the manifold is on the arc between two ends.

    Nearness cannot tell, because another sheet may be far nearer than a step is long. So the arc's
    own point is computed, from Hermite's cubic.
    """
    start, chord = ends[:, 0], ends[:, 1] - ends[:, 0]
    length = np.linalg.norm(chord, axis=1, keepdims=True) + TINY
    axis = chord / length
    t = (((u - start) * axis).sum(axis=1, keepdims=True) / length).clip(0, 1)
    cosines = (tangents * axis[:, None]).sum(axis=2, keepdims=True)
    # At a corner the tangent is that of the other side, and the short chord is the better guide.
    is_smooth = cosines > np.cos(_MAX_TURN)
    slopes = length[:, None] * np.where(is_smooth, tangents / cosines.clip(TINY), axis[:, None])
    own = hermite(start, slopes[:, 0], ends[:, 1], slopes[:, 1], t)
    gap = np.linalg.norm(own - u, axis=1)
    # An arc departs from its chord by an eighth of its turn times its length.
    if len(at := np.flatnonzero((gap > SAME_POINT) & (gap <= _MAX_TURN / 8 * length[:, 0]))):
        points = domain.project(own[at], planes[at], axis[at])
        gap[at] = np.where(points.on_manifold, np.linalg.norm(points.u - u[at], axis=1), np.inf)
    return gap <= SAME_POINT


def _ends_at_face(domain: SearchDomain, u: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Whether a curve that stalls at u runs into a face of the box, or the field is undefined
    beyond that. Nearness is not enough: in a large box a whole curve may run along a face."""
    distance = 0.5 - np.abs(u - 0.5)
    # The faces parallel to a slice do not count.
    half, axis = np.nonzero(distance + planes.sum(axis=1) <= _NEAR_FACE)
    beyond, rows = u[half], np.arange(len(half))
    beyond[rows, axis] = np.where(u[half, axis] > 0.5, 1 + SAME_POINT, -SAME_POINT)
    tangent = _tangents(domain.evaluate(u[half]), planes[half])
    arrives = np.abs(distance[half, axis]) < FINEST * np.abs(tangent[rows, axis])
    return np.isin(np.arange(len(u)), half[arrives | ~domain.evaluate(beyond).is_finite])
