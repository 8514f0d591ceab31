"""A two-dimensional critical manifold as triangles.

It is sliced along a grid in the two slow variables. Over the edge of each cell the slices join
into loops, and each loop bounds a patch. A patch is cut where its stability changes, from one fold
or Hopf point to the other, so sheets end exactly on those curves.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from smst_jax.critical.curves import CurveSearch
from smst_jax.critical.domain import SAME_POINT, SearchDomain, quasi_random
from smst_jax.critical.events import MarkedCurve, PointKind

_SEEDS_PER_SLICE = 16
#: The grid avoids round numbers: folds often lie there, and a slice along a fold has no tangent.
_SHIFT = 0.0618
#: Stands for `unstable` on a side that closes a loop along a face of the box.
_GAP = -1
#: Points whose slow coordinate differs by less are on one slice.
_SAME_SLICE = 1e-12
#: A band of one stability is narrow below this fraction of its length in a cell.
_NARROW = 0.2

#: A loop's corners, each with the number of unstable directions on the side that follows it.
_Loop = list[tuple[int, int]]
#: That number, and the corners.
_Polygon = tuple[int, list[int]]


class Triangulation(NamedTuple):
    u: np.ndarray
    kinds: np.ndarray
    #: The number of unstable directions and the triangles of each connected sheet.
    sheets: list[tuple[int, np.ndarray]]
    #: The vertices along each curve of folds, and of Hopf points.
    curves: dict[PointKind, list[list[int]]]


def triangulate(domain: SearchDomain, resolution: int) -> tuple[CurveSearch, Triangulation]:
    size = len(domain.edges)
    grid = (np.arange(resolution + 1) + _SHIFT) / resolution
    grid[[0, -1]] = SAME_POINT, 1 - SAME_POINT
    planes = np.repeat(np.eye(size)[-2:], len(grid), axis=0)[:, None]
    # A resolution below the default gives fewer slices, but no longer steps along them.
    search = CurveSearch(domain, planes, 1 / max(resolution, 32), _SEEDS_PER_SLICE)
    slices = np.repeat(np.arange(len(planes)), _SEEDS_PER_SLICE)
    seeds = quasi_random(len(slices), size)
    seeds = np.where(planes[slices, 0] == 1, np.tile(grid, 2)[slices, None], seeds)

    # Where a curve passes a grid point, it seeds the slice across it.
    graph = _SliceGraph(domain, grid)
    while len(seeds):
        done = len(search.curves)
        search.explore(seeds, slices)
        seeds, slices = graph.add(search.curves[done:])

    u, kinds = np.reshape(graph.points, (-1, size)), np.array(graph.kinds, dtype=int)
    loops = [loop for sides in graph.cells.values() for loop in _loops(sides, graph.points)]
    polygons, cuts = _cut(loops, graph)
    curves = {
        kind: _chains((a, b) for a, b in sorted(cuts) if kinds[a] == kinds[b] == kind)
        for kind in (PointKind.FOLD, PointKind.HOPF)
    }
    return search, Triangulation(u, kinds, _sheets(polygons, graph.points), curves)


class _SliceGraph:
    """The slices as a graph, in which two that pass the same point share a vertex. A slice holds
    the first or the second slow variable (its `family`) at one `line` of the grid."""

    def __init__(self, domain: SearchDomain, grid: np.ndarray) -> None:
        self.domain, self.grid = domain, grid
        self.points: list[list[float]] = []
        self.kinds: list[int] = []
        #: For each cell, the sides over its edge, as (vertex, vertex, unstable).
        self.cells: dict[tuple[int, ...], list[tuple[int, int, int]]] = defaultdict(list)
        self._nodes: dict[Hashable, list[int]] = defaultdict(list)
        self._unmatched: dict[int, int] = {}

    def add(self, curves: list[MarkedCurve]) -> tuple[np.ndarray, np.ndarray]:
        """Add curves. Return the new grid points that lack a curve across, and its slices."""
        self._unmatched = {}
        for curve in curves:
            self._add(curve)
        seeds = np.array([self.points[vertex] for vertex in self._unmatched])
        return seeds, np.array(list(self._unmatched.values()))

    def _add(self, curve: MarkedCurve) -> None:
        family, line = divmod(curve.slice, len(self.grid))
        column = np.searchsorted(self.grid, curve.u[:, -1 - family]) - 1
        nodes = iter(self._crossings(curve, column, -1 - family))
        first = vertex = self._vertex(curve.u[0], curve.kinds[0])
        for at, unstable in enumerate(curve.unstable):
            here, there = column[at : at + 2]
            way = 1 if there > here else -1
            for cell in range(here, there, way):
                node = self._node(next(nodes), family, line, cell + (way > 0))
                self._side(vertex, node, unstable, family, line, cell)
                vertex = node
            u, kind, is_last = curve.u[at + 1], curve.kinds[at + 1], at + 2 == len(column)
            # Regular points only where the grid's are sparse: on steep parts, such as near a fold.
            if kind or is_last or math.dist(u, self.points[vertex]) > 1.2 / len(self.grid):
                new = first if is_last and curve.closed else self._vertex(u, kind)
                self._side(vertex, new, unstable, family, line, there)
                vertex = new

    def _crossings(self, curve: MarkedCurve, column: np.ndarray, axis: int) -> np.ndarray:
        """The points at which a curve passes the grid, in order."""
        passes = [
            (at, line)
            for at, (a, b) in enumerate(itertools.pairwise(column))
            for line in (range(a + 1, b + 1) if b > a else range(a, b, -1))
        ]
        at, lines = np.array(passes, dtype=int).reshape(-1, 2).T
        a, b = curve.u[at], curve.u[at + 1]
        fraction = (self.grid[lines] - a[:, axis]) / (b[:, axis] - a[:, axis])
        # Next to a fold, the slow variable goes like the square of the distance.
        curved = np.where(curve.kinds[at] == PointKind.FOLD, np.sqrt(fraction), fraction)
        curved = np.where(curve.kinds[at + 1] == PointKind.FOLD, 1 - np.sqrt(1 - fraction), curved)
        guess = a + curved[:, None] * (b - a)
        guess[:, axis] = self.grid[lines]
        points = self.domain.project(guess, *np.eye(guess.shape[1])[-2:])
        return np.where(points.on_manifold[:, None], points.u, guess)

    def _vertex(self, u: np.ndarray, kind: int) -> int:
        self.points.append(u.tolist())
        self.kinds.append(kind)
        return len(self.points) - 1

    def _node(self, u: np.ndarray, family: int, line: int, across: int) -> int:
        known = self._nodes[(across, line) if family else (line, across)]
        for vertex in known:
            if math.dist(u, self.points[vertex]) < SAME_POINT:
                self._unmatched.pop(vertex, None)
                return vertex
        known.append(self._vertex(u, PointKind.REGULAR))
        self._unmatched[known[-1]] = (1 - family) * len(self.grid) + across
        return known[-1]

    def _side(self, a: int, b: int, unstable: int, family: int, line: int, cell: int) -> None:
        for beside in (line - 1, line):
            if a != b and min(beside, cell) >= 0 and max(beside, cell) < len(self.grid) - 1:
                self.cells[(cell, beside) if family else (beside, cell)].append((a, b, unstable))


def _chains(links: Iterable[tuple[int, ...]]) -> list[list[int]]:
    """Links joined end to end. A closed chain ends with its first vertex."""
    neighbours = defaultdict(list)
    for a, b, *_ in links:
        neighbours[a].append(b)
        neighbours[b].append(a)
    chains = []
    for start in sorted(neighbours, key=lambda vertex: len(neighbours[vertex]) != 1):
        chain = [start]
        while neighbours[chain[-1]]:
            chain.append(neighbours[chain[-1]].pop())
            neighbours[chain[-1]].remove(chain[-2])
        if len(chain) > 1:
            chains.append(chain)
    return chains


def _loops(sides: list[tuple[int, int, int]], points: list[list[float]]) -> list[_Loop]:
    """A cell's sides as closed loops. Ends at the faces of the box are joined, nearest first."""
    free_ends = {
        end for chain in _chains(sides) if chain[0] != chain[-1] for end in chain[:: len(chain) - 1]
    }
    pairs = itertools.combinations(sorted(free_ends), 2)
    for a, b in sorted(pairs, key=lambda pair: math.dist(points[pair[0]], points[pair[1]])):
        if {a, b} <= free_ends:
            free_ends -= {a, b}
            sides = [(a, b, _GAP), *sides]
    counts = {frozenset(side[:2]): side[2] for side in sides}
    return [
        [(a, counts[frozenset((a, b))]) for a, b in itertools.pairwise(chain)]
        for chain in _chains(sides)
    ]


def _cut(loops: list[_Loop], graph: _SliceGraph) -> tuple[list[_Polygon], set[tuple[int, int]]]:
    """Polygons of one stability each, and the cuts between them."""
    polygons, cuts = [], set()
    for loop in loops:
        while len(counts := {unstable for _, unstable in loop} - {_GAP}) > 1:
            a, b = _next_arc(loop, graph)
            loop, b = loop[a:] + loop[:a], (b - a) % len(loop)
            polygons.append((loop[0][1], [vertex for vertex, _ in loop[: b + 1]]))
            cuts.add((min(loop[0][0], loop[b][0]), max(loop[0][0], loop[b][0])))
            loop = [(loop[0][0], max(loop[b][1], loop[-1][1])), *loop[b:]]
        polygons += [(unstable, [vertex for vertex, _ in loop]) for unstable in counts]
    return polygons, cuts


def _next_arc(loop: _Loop, graph: _SliceGraph) -> tuple[int, int]:
    """The ends of the next part to cut off. Where two curves of folds share a cell there is a
    choice, and the right cuts are those along which an eigenvalue stays near the axis."""
    turns = [at for at in range(len(loop)) if loop[at][1] != loop[at - 1][1]]
    arcs = [arc for arc in itertools.pairwise([*turns, turns[0]]) if loop[arc[0]][1] != _GAP]
    arcs = [(a, b) for a, b in arcs if loop[a - 1][1] == loop[b][1]] or arcs
    if len(turns) == 2:
        return arcs[0]
    ends = np.array([[graph.points[loop[at][0]] for at in arc] for arc in arcs])
    distances = np.abs(graph.domain.project(ends.mean(axis=1)).spectrum.values.real).min(axis=1)
    counts = np.array([loop[a][1] for a, _ in arcs])
    means = [distances[counts == unstable].mean() for unstable in counts]
    return arcs[np.lexsort((distances, means, _cross_a_band(ends, counts)))[0]]


def _cross_a_band(ends: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Whether each arc, with `counts` unstable directions, only crosses a narrow band.

    A cut along such a band misses it if it bends, so the eigenvalues there say nothing.
    """
    chords = np.abs(ends[:, 1] - ends[:, 0])
    lengths, in_one_slice = chords.max(axis=1), chords[:, -2:].min(axis=1) < _SAME_SLICE
    crosses = np.zeros(len(ends), dtype=bool)
    for unstable in np.unique(counts):
        own = counts == unstable
        is_narrow = lengths[own].max() < _NARROW * lengths[~own].max(initial=0)
        crosses[own] = is_narrow and in_one_slice[own].any()
    return crosses


def _sheets(polygons: list[_Polygon], points: list[list[float]]) -> list[tuple[int, np.ndarray]]:
    """Polygons of one stability that share a side belong to one sheet."""
    from scipy.sparse import coo_array, csgraph

    owners: dict[Hashable, int] = {}
    links = [
        (at, owners.setdefault((unstable, frozenset(side)), at))
        for at, (unstable, corners) in enumerate(polygons)
        for side in itertools.pairwise([*corners, corners[0]])
    ]
    ends = np.array(links, dtype=int).reshape(-1, 2).T
    adjacency = coo_array((np.ones(len(links)), ends), shape=(len(polygons),) * 2)
    labels = csgraph.connected_components(adjacency, directed=False)[1]
    triangles: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
    for label, (unstable, corners) in zip(labels, polygons, strict=True):
        triangles[unstable, label] += _triangles(corners, points)
    return [(unstable, np.array(found)) for (unstable, _), found in triangles.items() if found]


def _triangles(corners: list[int], points: list[list[float]]) -> list[list[int]]:
    """Ear clipping: cut off the corner with the shortest diagonal, until none is left."""
    corners, triangles = list(corners), []
    while len(corners) > 2:
        ears = [[corners[at - 2], corners[at - 1], corners[at]] for at in range(len(corners))]
        triangles.append(min(ears, key=lambda ear: _ear_cost(*(points[at] for at in ear))))
        corners.remove(triangles[-1][1])
    return triangles


def _ear_cost(a: list[float], b: list[float], c: list[float]) -> tuple[bool, float]:
    # Three corners over one edge of the cell would make a fin that stands on the surface.
    is_flat = any(abs(a[k] - b[k]) + abs(b[k] - c[k]) < _SAME_SLICE for k in (-2, -1))
    return is_flat, math.dist(a, c)
