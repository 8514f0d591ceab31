"""The search for all curves of the critical manifold in a box, or in slices of it."""

import numpy as np

from smst_jax.critical.continuation import FINEST, TracedCurve, on_arcs, trace_curves
from smst_jax.critical.deflation import deflated_newton
from smst_jax.critical.domain import SAME_POINT, SearchDomain, batches, is_inside, quasi_random
from smst_jax.critical.events import MarkedCurve, arclengths, with_events

MAX_CURVES = 200
#: In a box far larger in some variables than in others, a first projection often leaves it.
_TRIES = 3
#: Normals with a smaller singular value are dependent, and define no tangent.
_DEPENDENT = 1e-10
#: Seeds around a curve: enough for a dozen at each scale and special point of an S shape.
_NEIGHBOURS = 256
#: The most rounds of deflation. Each can uncover isolas that those of the round before hid.
_ROUNDS = 16


class CurveSearch:
    """The curves found so far in each slice. `planes[i]` holds the normal of slice i, if any.
    Each new curve is surrounded with `neighbours` more seeds."""

    def __init__(
        self, domain: SearchDomain, planes: np.ndarray, spacing: float, neighbours: int
    ) -> None:
        self.domain, self.planes = domain, planes
        self.spacing, self.neighbours = spacing, neighbours
        self.curves: list[MarkedCurve] = []
        self.dead_ends: list[np.ndarray] = []
        self.degenerate = self.too_many = self.endless = False
        self._traced: list[list[TracedCurve]] = [[] for _ in planes]
        self._random = np.random.default_rng(0)

    def explore(self, seeds: np.ndarray, slices: np.ndarray) -> None:
        """Add every curve onto which a seed projects within its slice, and those near it."""
        while len(seeds):
            curves = self._new_curves(*self._regular_points(seeds, slices))
            self.curves += curves
            slices = np.repeat([curve.slice for curve in curves], self.neighbours).astype(int)
            centres = [centre for curve in curves for centre in self._centres(curve)]
            seeds = self.seeds_around(np.reshape(centres, (-1, seeds.shape[1])), slices)

    def seeds_around(self, centres: np.ndarray, slices: np.ndarray) -> np.ndarray:
        """A seed near each centre, at any scale. From afar, Newton's method finds only the
        outermost of several curves that are close together."""
        offsets = self._random.uniform(-1, 1, centres.shape) * (1 - self.planes[slices].sum(axis=1))
        radii = FINEST ** self._random.uniform(0.1, 1, (len(centres), 1))
        return (centres + radii * offsets).clip(0, 1)

    def _centres(self, curve: MarkedCurve) -> np.ndarray:
        """Points of a curve, half of them special: a small piece is likeliest beside those."""
        weights = 1 + (curve.kinds > 0) * len(curve.u) / (curve.kinds > 0).sum().clip(1)
        return self._random.choice(curve.u, self.neighbours, p=weights / weights.sum())

    def _regular_points(self, seeds: np.ndarray, slices: np.ndarray) -> tuple[np.ndarray, ...]:
        """The seeds' projections that are inside the box and have a tangent, and their slices."""
        u, (found, regular) = seeds.copy(), np.zeros((2, len(seeds)), dtype=bool)
        for _ in range(_TRIES):
            for at in batches(np.flatnonzero(~found)):
                planes = self.planes[slices[at]]
                points = self.domain.project(u[at], planes)
                # Beside an infinite slope, as of a square root at zero, Newton's steps vanish
                # though there is no root. Just beyond the noise, such a slope has halved.
                inward = 10 * self.domain.noise * np.where(points.u < 0.5, 1, -1)
                beside = self.domain.evaluate(points.u + inward)
                here, there = (np.abs(one.jacobian).max(axis=2) for one in (points, beside))
                found[at] = points.on_manifold & is_inside(points.u) & (here <= 2 * there).all(1)
                least = np.linalg.svd(points.normals(planes), compute_uv=False)[:, -1]
                regular[at] = found[at] & (least > _DEPENDENT)
                # The next try starts from here, but for the coordinates that left the box.
                u[at] = np.where(is_inside(points.u[..., None]), points.u, seeds[at])
        self.degenerate |= bool(found.any() and not regular.any())
        return u[regular], slices[regular]

    def _new_curves(self, u: np.ndarray, slices: np.ndarray) -> list[MarkedCurve]:
        """Those through points of the manifold. Each pass traces one in every slice."""
        pending = np.ones(len(u), dtype=bool)

        def discard_points_on(curve: TracedCurve, index: int) -> None:
            at = np.flatnonzero(pending & (slices == index))
            pending[at] = ~self._contains(curve, index, u[at])

        for index in np.unique(slices):
            for curve in self._traced[index]:
                discard_points_on(curve, index)
        new, new_slices = [], []
        while pending.any() and not (self.too_many or self.endless):
            indices, first = np.unique(slices[pending], return_index=True)
            chosen = np.flatnonzero(pending)[first]
            pending[chosen] = False
            curves = trace_curves(self.domain, u[chosen], self.planes[indices], self.spacing)
            for index, curve in zip(indices, curves, strict=True):
                discard_points_on(curve, index)
                if len(curve.u) > 1 and not self._is_known(curve, index):
                    self._traced[index].append(curve)
                    new.append(curve)
                    new_slices.append(index)
                self.dead_ends += curve.dead_ends
                self.too_many |= len(self._traced[index]) > MAX_CURVES
                self.endless |= curve.endless
        return with_events(self.domain, new, new_slices, self.planes)

    def _is_known(self, curve: TracedCurve, index: int) -> bool:
        """Whether most of it lies on an earlier curve, as when its seed was inexact."""
        lengths = arclengths(curve.u)
        u = curve.u[np.searchsorted(lengths, np.linspace(0.1, 0.9, 9) * lengths[-1])]
        return any(self._contains(old, index, u).mean() > 0.5 for old in self._traced[index])

    def _contains(self, curve: TracedCurve, index: int, u: np.ndarray) -> np.ndarray:
        """Whether each of these points of the manifold is on a curve in slice `index`."""
        is_on = np.zeros(len(u), dtype=bool)
        # An arc lies in a ball a little wider than its chord.
        centres = (curve.u[:-1] + curve.u[1:]) / 2
        radii = 0.6 * np.linalg.norm(np.diff(curve.u, axis=0), axis=1) + 2 * SAME_POINT
        limits = radii**2 - (centres**2).sum(axis=1)
        for rows in batches(np.arange(len(u))):
            in_ball = (u[rows] ** 2).sum(axis=1)[:, None] - 2 * u[rows] @ centres.T <= limits
            for pairs in batches(np.argwhere(in_ball)):
                at, ends = rows[pairs[:, 0]], pairs[:, 1:] + [0, 1]
                planes = self.planes[[index] * len(at)]
                found = on_arcs(self.domain, curve.u[ends], curve.tangent[ends], planes, u[at])
                is_on[at[found]] = True
        return is_on


def find_curves(domain: SearchDomain, resolution: int) -> CurveSearch:
    """The curves for one slow variable. After the first seeds, further ones search with the known
    curves deflated, until a round finds no new one."""
    # A resolution below the default gives fewer points, but no fewer seeds.
    size, count, known = len(domain.edges), max(resolution, 128), -1
    search = CurveSearch(domain, np.zeros((1, 0, size)), 1 / resolution, _NEIGHBOURS)
    # A box that is much too large is usually drawn around zero.
    origins = np.tile(domain.in_cube(0 * domain.low).clip(0, 1), (_NEIGHBOURS, 1))
    near_zero = search.seeds_around(origins, np.zeros(_NEIGHBOURS, dtype=int))
    scattered = quasi_random(_ROUNDS * count, size)
    seeds = np.vstack([scattered[: 4 * count], near_zero])
    search.explore(seeds, np.zeros(len(seeds), dtype=int))
    for seeds in np.split(scattered, _ROUNDS):
        if len(search.curves) == known or search.too_many or search.endless:
            break
        known, curves = len(search.curves), [curve.u for curve in search.curves]
        ends = np.vstack([deflated_newton(domain, curves, part) for part in batches(seeds)])
        search.explore(ends, np.zeros(count, dtype=int))
    return search
