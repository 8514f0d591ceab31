"""All curves of the critical manifold in a box, or in slices of it, with their special points."""

import enum
from typing import NamedTuple

import numpy as np

from smst_jax.manifolds.geometry.box import OUTSIDE, SLACK, Terrain
from smst_jax.manifolds.geometry.walk import MAX_TURN, Path, walk

MAX_CURVES = 200
#: Special points nearer to each other than this, in the unit cube, are one.
_APART = 1e-7
_MAX_EVENTS_IN_A_STEP = 6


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
    """The curves found so far in each slice. `planes[i]` holds the normal of slice i, if any."""

    def __init__(self, terrain: Terrain, planes: np.ndarray, longest: float) -> None:
        self.terrain, self.planes, self.longest = terrain, planes, longest
        self.paths: list[list[Path]] = [[] for _ in planes]
        self.strands: list[Strand] = []
        #: Points inside the box beyond which a curve could not be followed.
        self.dead_ends: list[np.ndarray] = []
        self.degenerate = self.overflowed = False

    def explore(self, seeds: np.ndarray, slices: np.ndarray) -> None:
        """Add every curve on which one of the seeds settles, within its slice."""
        points = self.terrain.settle(seeds, *self.planes[slices].swapaxes(0, 1))
        signature = points.signature
        found = points.on_manifold & (signature != OUTSIDE)
        rows = np.concatenate([points.normals, self.planes[slices]], axis=1)
        waiting = found & (np.linalg.svd(rows, compute_uv=False)[:, -1] > 1e-10)
        self.degenerate |= bool(found.any() and not waiting.any())

        def strike_off(index: int, path: Path) -> None:
            at = np.flatnonzero(waiting & (slices == index))
            waiting[at] = ~_holds(path, points.u[at], signature[at])

        for index, paths in enumerate(self.paths):
            for path in paths:
                strike_off(index, path)
        fresh: list[tuple[int, Path]] = []
        while waiting.any() and not self.overflowed:
            indices, first = np.unique(slices[waiting], return_index=True)
            chosen = np.flatnonzero(waiting)[first]
            waiting[chosen] = False
            twice, ways = np.repeat(chosen, 2), np.tile([-1, 1], len(chosen))
            planes = self.planes[slices[twice]]
            halves = walk(self.terrain, points.u[twice], planes, ways, self.longest)
            self.dead_ends += [half.u[-1] for half in halves if half.stuck]
            for index, back, ahead in zip(indices, halves[::2], halves[1::2], strict=True):
                if len((path := _joined(back, ahead)).u) > 1:
                    strike_off(index, path)
                    self.paths[index].append(path)
                    fresh.append((index, path))
                self.overflowed |= len(self.paths[index]) > MAX_CURVES
        if fresh:
            self.strands += self._marked(fresh)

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
            if np.ptp(u, axis=0).max() > _APART:
                strands.append(Strand(u, marks, signature[:-1], path.closed, index))
        return strands


def _joined(back: Path, ahead: Path) -> Path:
    if ahead.closed:
        return ahead
    u = np.concatenate([back.u[:0:-1], ahead.u])
    signature = np.concatenate([back.signature[:0:-1], ahead.signature])
    orientation = np.concatenate([-back.orientation[:0:-1], ahead.orientation])
    return Path(u, signature, orientation, closed=False, stuck=back.stuck or ahead.stuck)


def _holds(path: Path, u: np.ndarray, signature: np.ndarray) -> np.ndarray:
    """Whether each point is as near to a step as its arc can be, and has its stability."""
    chords, offsets = np.diff(path.u, axis=0), u[:, None] - path.u[:-1]
    lengths = np.linalg.norm(chords, axis=1)
    along = np.clip((offsets * chords).sum(axis=2) / (lengths**2 + 1e-300), 0, 1)
    gaps = np.linalg.norm(offsets - along[..., None] * chords, axis=2)
    alike = (signature[:, None] == path.signature[:-1]) | (np.diff(path.signature) != 0)
    return (alike & (gaps <= MAX_TURN / 4 * lengths + 10 * _APART)).any(axis=1)


def _events(
    terrain: Terrain, ends: np.ndarray, planes: np.ndarray
) -> list[tuple[int, np.ndarray, Mark, int]]:
    """Every change of signature within the steps `ends`, by bisection along the curve, to
    rounding: the step's number, the point, its kind and the signature after it."""
    events = []
    steps, start, end = np.arange(len(ends)), ends[:, 0], ends[:, 1]
    chords = (end - start) / np.linalg.norm(end - start, axis=1, keepdims=True)
    before, last = (terrain.settle(u, steps=0).signature for u in (start, end))
    for _ in range(_MAX_EVENTS_IN_A_STEP):
        held = (*planes[steps].swapaxes(0, 1), chords[steps])
        low, high = start.copy(), end.copy()
        while (np.abs(((high - low) * chords[steps]).sum(axis=1)) > 1e-15).any():
            middle = (low + high) / 2
            points = terrain.settle(middle, *held)
            # Along the chord the midpoint is kept exactly, so that the bracket always shrinks.
            shift = np.where(points.on_manifold[:, None], points.u - middle, 0.0)
            shift -= (shift * chords[steps]).sum(axis=1, keepdims=True) * chords[steps]
            same = (points.signature == before)[:, None]
            low, high = np.where(same, middle + shift, low), np.where(same, high, middle + shift)

        nudged = terrain.settle(high + _APART * chords[steps], *held)
        at_end = ((end - nudged.u) * chords[steps]).sum(axis=1) <= 0
        after = np.where(at_end, last, nudged.signature)
        at_wall = (before == OUTSIDE) | (after == OUTSIDE)
        values = nudged.eigenvalues
        critical = np.take_along_axis(values, np.abs(values.real).argmin(axis=1)[:, None], 1)[:, 0]
        is_pair = np.abs(critical.imag) > np.abs(critical.real)
        marks = np.where((after - before) % 2, Mark.FOLD, np.where(is_pair, Mark.HOPF, Mark.BRANCH))
        marks[at_wall] = Mark.WALL
        low[at_wall] = _on_wall(terrain, low[at_wall], planes[steps[at_wall]])
        events += [
            (int(step), u, Mark(mark), signature)
            for step, u, mark, signature in zip(steps, low, marks, after, strict=True)
        ]
        more = (after != last) & (after != OUTSIDE)
        if not more.any():
            break
        steps, start, end = steps[more], nudged.u[more], end[more]
        before, last = after[more], last[more]
    return events


def _on_wall(terrain: Terrain, u: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """Take back the slack with which points count as inside."""
    normals = np.eye(u.shape[1])[np.abs(u - 0.5).argmax(axis=1)]
    points = terrain.settle(u.clip(0, 1), *planes.swapaxes(0, 1), normals)
    near = points.on_manifold & (np.abs(points.u - u).max(axis=1) < 1e4 * SLACK)
    return np.where(near[:, None], points.u, u).clip(0, 1)
