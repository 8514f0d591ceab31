"""All curves of the critical manifold in a box, or in slices of it, with their special points."""

import dataclasses
import enum
import itertools
from typing import NamedTuple

import numpy as np

from smst_jax.manifolds.geometry.box import BATCH, OUTSIDE, SLACK, Points, Terrain, is_inside
from smst_jax.manifolds.geometry.paths import APART, Path, holds, joined
from smst_jax.manifolds.geometry.walk import FINEST, walk

MAX_CURVES = 200
_MAX_EVENTS_IN_A_STEP = 6
#: In a box far larger in some variables than in others, a first try often leaves it, or runs out.
_TRIES = 3
#: Bisection ends at this length, below the rounding of the cube's coordinates.
_BISECTED = 1e-16
#: The places at which a bracket is cut, in the order in which they are tried.
_FRACTIONS = (0.5, 0.3, 0.7, 0.1, 0.9)
#: Rows of the Jacobian that are this near to dependent define no tangent.
_DEPENDENT = 1e-10
#: A sheet shorter than this may be made by rounding, where an eigenvalue only touches the axis.
_SHORT = 1e-2


class Mark(enum.IntEnum):
    PLAIN = 0
    FOLD = 1
    HOPF = 2
    #: Sheets cross.
    BRANCH = 3
    WALL = 4


class Strand(NamedTuple):
    """A connected curve in the unit cube."""

    u: np.ndarray
    marks: np.ndarray
    #: The number of unstable directions between each point and the next.
    signature: np.ndarray
    closed: bool
    slice: int


class Slices:
    """The curves found so far in each slice. `planes[i]` holds the normal of slice i, if any.

    Each new curve is surrounded with `neighbours` more seeds.
    """

    def __init__(
        self, terrain: Terrain, planes: np.ndarray, longest: float, neighbours: int
    ) -> None:
        self.terrain, self.planes = terrain, planes
        self.longest, self.neighbours = longest, neighbours
        self.paths: list[list[Path]] = [[] for _ in planes]
        self.strands: list[Strand] = []
        #: Points inside the box beyond which a curve could not be followed.
        self.dead_ends: list[np.ndarray] = []
        self.degenerate = self.overflowed = self.endless = False
        self._random = np.random.default_rng(0)

    def explore(self, seeds: np.ndarray, slices: np.ndarray) -> None:
        """Add every curve on which one of the seeds settles within its slice, and those near it."""
        while len(seeds) and (paths := self._follow(*self._settled(seeds, slices))):
            strands = self._marked(paths)
            self.strands += strands
            slices = np.repeat([strand.slice for strand in strands], self.neighbours).astype(int)
            centres = [centre for strand in strands for centre in self._centres(strand)]
            seeds = self.around(np.reshape(centres, (-1, seeds.shape[1])), slices)

    def around(self, centres: np.ndarray, slices: np.ndarray) -> np.ndarray:
        """A seed near each centre, at any scale. From afar, Newton's method finds only the
        outermost of several curves that are close together."""
        offsets = self._random.uniform(-1, 1, centres.shape) * (1 - self.planes[slices].sum(axis=1))
        radii = FINEST ** self._random.uniform(0.1, 1, (len(centres), 1))
        return (centres + radii * offsets).clip(0, 1)

    def _centres(self, strand: Strand) -> np.ndarray:
        """Points of a curve, half of them special: a small piece is likeliest beside those."""
        weights = 1 + (strand.marks > 0) * len(strand.u) / (strand.marks > 0).sum().clip(1)
        return self._random.choice(strand.u, self.neighbours, p=weights / weights.sum())

    def _settled(self, seeds: np.ndarray, slices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points inside the box that the seeds settle on and that have a tangent."""
        u, (found, regular) = seeds.copy(), np.zeros((2, len(seeds)), dtype=bool)
        left = np.arange(len(seeds))
        for _ in range(_TRIES):
            for at in np.array_split(left, 1 + len(left) // BATCH):
                planes = self.planes[slices[at]]
                points = self.terrain.settle(u[at], *planes.swapaxes(0, 1))
                found[at] = points.on_manifold & is_inside(points.u) & self._is_smooth(points)
                rows = np.concatenate([points.normals, planes], axis=1)
                least = np.linalg.svd(rows, compute_uv=False)[:, -1]
                regular[at] = found[at] & (least > _DEPENDENT)
                # The next try keeps what was gained, but for the coordinates that left the box.
                u[at] = np.where(is_inside(points.u[..., None]), points.u, seeds[at])
            if not len(left := np.flatnonzero(~found)):
                break
        self.degenerate |= bool(found.any() and not regular.any())
        return u[regular], slices[regular]

    def _is_smooth(self, points: Points) -> np.ndarray:
        """Beside an infinite slope, as of a square root at zero, Newton's steps vanish though there
        is no root. The slope then falls at once."""
        inward = 10 * self.terrain.box.noise * np.where(points.u < 0.5, 1, -1)
        beside = self.terrain.settle(points.u + inward, steps=0)
        here, there = (np.abs(at.jacobian).max(axis=2) for at in (points, beside))
        return (here <= 2 * there).all(axis=1)

    def _is_new(self, path: Path, index: int) -> bool:
        """A seed too inexact to be recognised leads along a curve that is known."""
        lengths = _arclengths(path.u)
        u = path.u[np.searchsorted(lengths, np.linspace(0.1, 0.9, 9) * lengths[-1])]
        known = (holds(self.terrain, old, self.planes[index], u) for old in self.paths[index])
        return len(path.u) > 1 and not any(held.mean() > 0.5 for held in known)

    def _follow(self, u: np.ndarray, slices: np.ndarray) -> list[tuple[int, Path]]:
        """The new paths through points of the manifold, each with its slice."""
        waiting = np.ones(len(u), dtype=bool)

        def strike_off(index: int, path: Path) -> None:
            at = np.flatnonzero(waiting & (slices == index))
            waiting[at] = ~holds(self.terrain, path, self.planes[index], u[at])

        for index in np.unique(slices):
            for path in self.paths[index]:
                strike_off(index, path)
        fresh: list[tuple[int, Path]] = []
        while waiting.any() and not (self.overflowed or self.endless):
            indices, first = np.unique(slices[waiting], return_index=True)
            chosen = np.flatnonzero(waiting)[first]
            waiting[chosen] = False
            twice, ways = np.repeat(chosen, 2), np.tile([-1, 1], len(chosen))
            halves = walk(self.terrain, u[twice], self.planes[slices[twice]], ways, self.longest)
            self.dead_ends += [half.u[-1] for half in halves if half.stuck]
            for index, back, ahead in zip(indices, halves[::2], halves[1::2], strict=True):
                if len((path := joined(back, ahead)).u) > 1:
                    strike_off(index, path)
                if self._is_new(path, index):
                    self.paths[index].append(path)
                    fresh.append((index, path))
                self.overflowed |= len(self.paths[index]) > MAX_CURVES
                self.endless |= path.endless
        return fresh

    def _marked(self, paths: list[tuple[int, Path]]) -> list[Strand]:
        """Put a point wherever the signature changes, and cut off what is outside."""
        steps = [
            (number, int(at))
            for number, (_, path) in enumerate(paths)
            for at in np.flatnonzero(np.diff(path.signature))
        ]
        rows = [
            [(at, u, Mark.PLAIN, path.signature[at]) for at, u in enumerate(path.u)]
            for _, path in paths
        ]
        if steps:
            ends = np.array([paths[number][1].u[at : at + 2] for number, at in steps])
            planes = self.planes[[paths[number][0] for number, _ in steps]]
            for step, u, mark, after in _events(self.terrain, ends, planes):
                number, at = steps[step]
                crosses = np.ptp(paths[number][1].orientation[at : at + 2]) > 0
                mark = Mark.BRANCH if mark == Mark.FOLD and crosses else mark
                rows[number].append((at, u, mark, after))
        strands = []
        for (index, path), table in zip(paths, rows, strict=True):
            table.sort(key=lambda row: row[0])
            kept = [row[1:] for row in table if row[3] != OUTSIDE or row[2] == Mark.WALL]
            u, marks, signature = map(np.array, zip(*kept, strict=True))
            if np.ptp(u, axis=0).max() > APART:
                strands.append(Strand(u, marks, signature[:-1], path.closed, index))
                self._drop_noise(strands[-1])
        return strands

    def _drop_noise(self, strand: Strand) -> None:
        """Unmark pairs of points between which only rounding changes the stability."""
        u, marks, signature = strand.u, strand.marks, strand.signature
        for a, b in itertools.pairwise(np.flatnonzero(marks[1:-1]) + 1):
            is_pair = marks[a] == marks[b] != Mark.BRANCH and signature[a - 1] == signature[b]
            if is_pair and self._is_noise(u[a : b + 1], signature[a], self.planes[strand.slice]):
                marks[[a, b]], signature[a:b] = Mark.PLAIN, signature[b]

    def _is_noise(self, arc: np.ndarray, signature: int, plane: np.ndarray) -> bool:
        lengths = _arclengths(arc)
        if not APART < lengths[-1] < _SHORT:
            return bool(lengths[-1] <= APART)
        places = np.linspace(0.1, 0.9, 16) * lengths[-1]
        u = np.transpose([np.interp(places, lengths, column) for column in arc.T])
        points = self.terrain.settle(u, *plane)
        return bool((points.on_manifold & (points.spectrum.unstable != signature)).any())


def _arclengths(u: np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(u, axis=0), axis=1)))


def _events(
    terrain: Terrain, ends: np.ndarray, planes: np.ndarray
) -> list[tuple[int, np.ndarray, Mark, int]]:
    """Every change of signature within the steps `ends`, by bisection along the curve, to
    rounding: the step's number, the point, its kind and the signature after it."""
    events = []
    steps, start, end = np.arange(len(ends)), ends[:, 0], ends[:, 1]
    chords = (end - start) / np.linalg.norm(end - start, axis=1, keepdims=True)
    sides = [terrain.settle(u, steps=0) for u in (start, end)]
    before, last = (side.signature for side in sides)
    # Between hyperbolic points the sign itself decides, with no allowance for rounding.
    is_sharp = ~np.any([side.spectrum.on_axis for side in sides], axis=(0, 2))
    for _ in range(_MAX_EVENTS_IN_A_STEP):
        held = (*planes[steps].swapaxes(0, 1), chords[steps])
        low, high = start.copy(), end.copy()
        for _ in range(int(np.log2(np.abs(end - start).max() / _BISECTED + 1))):
            middle, points = _between(terrain, low, high, held)
            # Along the chord the midpoint is kept exactly, so that the bracket always shrinks.
            shift = np.where(points.on_manifold[:, None], points.u - middle, 0.0)
            shift -= (shift * chords[steps]).sum(axis=1, keepdims=True) * chords[steps]
            positive = (points.spectrum.values.real > 0).sum(axis=1)
            signature = np.where(is_sharp[steps] & is_inside(points.u), positive, points.signature)
            same = (signature == before)[:, None]
            low, high = np.where(same, middle + shift, low), np.where(same, high, middle + shift)

        left = ((end - high) * chords[steps]).sum(axis=1, keepdims=True)
        at_end = left[:, 0] <= APART
        nudged = terrain.settle(np.where(at_end[:, None], end, high + APART * chords[steps]), *held)
        after = np.where(at_end, last, nudged.signature)
        at_wall = (before == OUTSIDE) | (after == OUTSIDE)
        values = nudged.spectrum.values
        critical = np.take_along_axis(values, np.abs(values.real).argmin(axis=1)[:, None], 1)[:, 0]
        is_pair = np.abs(critical.imag) > np.abs(critical.real)
        marks = np.where((after - before) % 2, Mark.FOLD, np.where(is_pair, Mark.HOPF, Mark.BRANCH))
        marks[at_wall] = Mark.WALL
        low[at_wall] = _on_wall(terrain, low[at_wall], planes[steps[at_wall]])
        events += [
            (int(step), u, Mark(mark), signature)
            for step, u, mark, signature, old in zip(steps, low, marks, after, before, strict=True)
            if signature != old
        ]
        more = (after != last) & (after != OUTSIDE)
        if not more.any():
            break
        steps, start, end = steps[more], nudged.u[more], end[more]
        before, last = after[more], last[more]
    return events


def _between(
    terrain: Terrain, low: np.ndarray, high: np.ndarray, held: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, Points]:
    """A point of each chord, and the point of the curve beside it.

    If Newton's method strays, its end says nothing of the curve. Nearer to an end of the chord it
    has a better start. As a last resort the chord stands for the curve.
    """
    length = np.abs(high - low).max(axis=1)
    middle, strayed = low.copy(), np.ones(len(low), dtype=bool)
    for fraction in _FRACTIONS:
        middle[strayed] = (low + fraction * (high - low))[strayed]
        points = terrain.settle(middle, *held)
        strayed = ~points.on_manifold & (np.abs(points.u - middle).max(axis=1) > length)
        if not (strayed & (length > APART)).any():
            break
    if strayed.any():
        middle[strayed] = (low + high)[strayed] / 2
        ends = terrain.settle(np.where(strayed[:, None], middle, points.u), steps=0)
        points = dataclasses.replace(ends, on_manifold=points.on_manifold)
    return middle, points


def _on_wall(terrain: Terrain, u: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Take back the slack with which points count as inside."""
    normals = np.eye(u.shape[1])[np.abs(u - 0.5).argmax(axis=1)]
    points = terrain.settle(u.clip(0, 1), *planes.swapaxes(0, 1), normals)
    near = points.on_manifold & (np.abs(points.u - u).max(axis=1) < 1e4 * SLACK)
    return np.where(near[:, None], points.u, u).clip(0, 1)
