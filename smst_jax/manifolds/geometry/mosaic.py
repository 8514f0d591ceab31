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

from smst_jax.manifolds.geometry.box import Terrain, scattered
from smst_jax.manifolds.geometry.strands import Mark, Slices, Strand

_SEEDS_PER_SLICE = 16
#: Folds often lie at round numbers, and a slice along a fold has no tangent.
_INSET, _SHIFT = 1e-7, 0.0618
#: The signature of a side that closes a loop along a wall of the box.
_GAP = -1
#: Points whose slow coordinate differs by less are on one slice.
_SAME_SLICE = 1e-12
#: A band of one stability is narrow below this share of its length in a cell.
_NARROW = 0.2

#: The corners of a polygon, each with the signature of the side that follows it.
_Loop = list[tuple[int, int]]


class Mosaic(NamedTuple):
    u: np.ndarray
    marks: np.ndarray
    #: The signature and the triangles of each connected sheet.
    sheets: list[tuple[int, np.ndarray]]
    #: The vertices along each curve of folds, and of Hopf points.
    curves: dict[Mark, list[list[int]]]


def survey(terrain: Terrain, resolution: int) -> tuple[Slices, Mosaic]:
    size = len(terrain.box.edges)
    grid = (np.arange(resolution + 1) + _SHIFT) / resolution
    grid[[0, -1]] = _INSET, 1 - _INSET
    planes = np.repeat(np.eye(size)[-2:], len(grid), axis=0)[:, None]
    slices = Slices(terrain, planes, 1 / max(resolution, 32), _SEEDS_PER_SLICE)
    indices = np.repeat(np.arange(len(planes)), _SEEDS_PER_SLICE)
    seeds = scattered(len(indices), size)
    seeds = np.where(planes[indices, 0] == 1, np.tile(grid, 2)[indices, None], seeds)

    # Where a curve passes a grid point, it seeds the slice across it.
    net = _Net(terrain, grid)
    while len(seeds):
        done = len(slices.strands)
        slices.explore(seeds, indices)
        seeds, indices = net.add(slices.strands[done:])

    u, marks = np.reshape(net.points, (-1, size)), np.array(net.marks, dtype=int)
    polygons, cuts = [], set()
    for sides in net.cells.values():
        for loop in _loops(sides, net.points):
            pieces, chords = _cut(loop, net)
            polygons += pieces
            cuts |= chords
    curves = {
        mark: _chains(cut for cut in sorted(cuts) if marks[cut[0]] == marks[cut[1]] == mark)
        for mark in (Mark.FOLD, Mark.HOPF)
    }
    return slices, Mosaic(u, marks, _sheets(polygons, net.points), curves)


class _Net:
    """The slices as a graph, in which two that pass the same point share a vertex."""

    def __init__(self, terrain: Terrain, grid: np.ndarray) -> None:
        self.terrain, self.grid = terrain, grid
        self.points: list[list[float]] = []
        self.marks: list[int] = []
        #: For each cell, the sides over its edge, as (vertex, vertex, signature).
        self.cells: dict[tuple[int, ...], list[tuple[int, int, int]]] = defaultdict(list)
        self._nodes: dict[Hashable, list[int]] = defaultdict(list)
        self._lonely: dict[int, int] = {}

    def add(self, strands: list[Strand]) -> tuple[np.ndarray, np.ndarray]:
        """Add curves. Return the new grid points that lack a curve across, and its slices."""
        self._lonely = {}
        for strand in strands:
            self._add(strand)
        seeds = np.array([self.points[vertex] for vertex in self._lonely])
        return seeds, np.array(list(self._lonely.values()))

    def _add(self, strand: Strand) -> None:
        family, line = divmod(strand.slice, len(self.grid))
        column = np.searchsorted(self.grid, strand.u[:, -1 - family]) - 1
        nodes = iter(self._crossings(strand, column, -1 - family))
        first = vertex = self._vertex(strand.u[0], strand.marks[0])
        for at, signature in enumerate(strand.signature):
            here, there = column[at : at + 2]
            way = 1 if there > here else -1
            for cell in range(here, there, way):
                node = self._node(next(nodes), family, line, cell + (way > 0))
                self._side(vertex, node, signature, family, line, cell)
                vertex = node
            u, mark, is_last = strand.u[at + 1], strand.marks[at + 1], at + 2 == len(column)
            # Plain points only where the grid's are sparse: on steep parts, such as near a fold.
            if mark or is_last or math.dist(u, self.points[vertex]) > 1.2 / len(self.grid):
                new = first if is_last and strand.closed else self._vertex(u, mark)
                self._side(vertex, new, signature, family, line, there)
                vertex = new

    def _crossings(self, strand: Strand, column: np.ndarray, axis: int) -> np.ndarray:
        """The points at which a curve passes the grid, in order."""
        passes = [
            (at, line)
            for at, (a, b) in enumerate(itertools.pairwise(column))
            for line in (range(a + 1, b + 1) if b > a else range(a, b, -1))
        ]
        at, lines = np.array(passes, dtype=int).reshape(-1, 2).T
        a, b = strand.u[at], strand.u[at + 1]
        share = (self.grid[lines] - a[:, axis]) / (b[:, axis] - a[:, axis])
        # Next to a fold, the slow variable goes like the square of the distance.
        curved = np.where(strand.marks[at] == Mark.FOLD, np.sqrt(share), share)
        curved = np.where(strand.marks[at + 1] == Mark.FOLD, 1 - np.sqrt(1 - share), curved)
        guess = a + curved[:, None] * (b - a)
        guess[:, axis] = self.grid[lines]
        points = self.terrain.settle(guess, *np.eye(guess.shape[1])[-2:])
        return np.where(points.on_manifold[:, None], points.u, guess)

    def _vertex(self, u: np.ndarray, mark: int) -> int:
        self.points.append(u.tolist())
        self.marks.append(mark)
        return len(self.points) - 1

    def _node(self, u: np.ndarray, family: int, line: int, across: int) -> int:
        known = self._nodes[(across, line) if family else (line, across)]
        for vertex in known:
            if math.dist(u, self.points[vertex]) < 1e-7:
                self._lonely.pop(vertex, None)
                return vertex
        known.append(self._vertex(u, Mark.PLAIN))
        self._lonely[known[-1]] = (1 - family) * len(self.grid) + across
        return known[-1]

    def _side(self, a: int, b: int, signature: int, family: int, line: int, cell: int) -> None:
        for beside in (line - 1, line):
            if a != b and min(beside, cell) >= 0 and max(beside, cell) < len(self.grid) - 1:
                self.cells[(cell, beside) if family else (beside, cell)].append((a, b, signature))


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
    """A cell's sides as closed loops. Ends at the walls of the box are joined, nearest first."""
    loose = {
        end for chain in _chains(sides) if chain[0] != chain[-1] for end in chain[:: len(chain) - 1]
    }
    pairs = itertools.combinations(sorted(loose), 2)
    for a, b in sorted(pairs, key=lambda pair: math.dist(points[pair[0]], points[pair[1]])):
        if {a, b} <= loose:
            loose -= {a, b}
            sides = [(a, b, _GAP), *sides]
    signature = {frozenset(side[:2]): side[2] for side in sides}
    return [
        [(a, signature[frozenset((a, b))]) for a, b in itertools.pairwise(chain)]
        for chain in _chains(sides)
    ]


def _cut(loop: _Loop, net: _Net) -> tuple[list[tuple[int, list[int]]], set[tuple[int, int]]]:
    """Polygons of one signature each, and the cuts between them."""
    polygons: list[tuple[int, list[int]]] = []
    cuts: set[tuple[int, int]] = set()
    while len(signatures := {signature for _, signature in loop} - {_GAP}) > 1:
        a, b = _next_arc(loop, net)
        loop, b = loop[a:] + loop[:a], (b - a) % len(loop)
        polygons.append((loop[0][1], [vertex for vertex, _ in loop[: b + 1]]))
        cuts.add((min(loop[0][0], loop[b][0]), max(loop[0][0], loop[b][0])))
        loop = [(loop[0][0], max(loop[b][1], loop[-1][1])), *loop[b:]]
    return polygons + [
        (signature, [vertex for vertex, _ in loop]) for signature in signatures
    ], cuts


def _next_arc(loop: _Loop, net: _Net) -> tuple[int, int]:
    """The ends of the next part to cut off. Where two curves of folds share a cell there is a
    choice, and the right cuts are those along which an eigenvalue stays near the axis."""
    turns = [at for at in range(len(loop)) if loop[at][1] != loop[at - 1][1]]
    arcs = [arc for arc in itertools.pairwise([*turns, turns[0]]) if loop[arc[0]][1] != _GAP]
    arcs = [(a, b) for a, b in arcs if loop[a - 1][1] == loop[b][1]] or arcs
    if len(turns) == 2:
        return arcs[0]
    ends = np.array([[net.points[loop[at][0]] for at in arc] for arc in arcs])
    margins = net.terrain.settle(ends.mean(axis=1)).spectrum.margin
    signatures = np.array([loop[a][1] for a, _ in arcs])
    means = [margins[signatures == signature].mean() for signature in signatures]
    return arcs[np.lexsort((margins, means, _cross_a_band(ends, signatures)))[0]]


def _cross_a_band(ends: np.ndarray, signatures: np.ndarray) -> np.ndarray:
    """Whether each arc only crosses a narrow band, which enters the cell and leaves it again.

    A cut along such a band misses it if it bends, so the eigenvalues there say nothing.
    """
    chords = np.abs(ends[:, 1] - ends[:, 0])
    lengths, in_one_slice = chords.max(axis=1), chords[:, -2:].min(axis=1) < _SAME_SLICE
    crosses = np.zeros(len(ends), dtype=bool)
    for signature in np.unique(signatures):
        own = signatures == signature
        is_narrow = lengths[own].max() < _NARROW * lengths[~own].max(initial=0)
        crosses[own] = is_narrow and in_one_slice[own].any()
    return crosses


def _sheets(
    polygons: list[tuple[int, list[int]]], points: list[list[float]]
) -> list[tuple[int, np.ndarray]]:
    """Polygons of one signature that share a side belong to one sheet."""
    parent = list(range(len(polygons)))

    def root(at: int) -> int:
        while parent[at] != at:
            parent[at] = parent[parent[at]]
            at = parent[at]
        return at

    owners: dict[Hashable, int] = {}
    for at, (signature, corners) in enumerate(polygons):
        for side in itertools.pairwise([*corners, corners[0]]):
            parent[root(at)] = root(owners.setdefault((signature, frozenset(side)), at))
    triangles: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
    for at, (signature, corners) in enumerate(polygons):
        triangles[signature, root(at)] += _triangles(corners, points)
    return [(signature, np.array(found)) for (signature, _), found in triangles.items() if found]


def _triangles(corners: list[int], points: list[list[float]]) -> list[list[int]]:
    """Clip off the corner with the shortest diagonal, until none is left."""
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
