"""The critical manifold in a box: all its sheets, and the points at which they end."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.options import DEFAULT_TOL
from smst_jax.core import display
from smst_jax.core.failure import Named, Reason
from smst_jax.core.inputs import Array, ArrayLike, as_count, as_positive, check_flags, index_of
from smst_jax.core.pytree import has_tracer, is_traced, pytree, static, stop_gradient
from smst_jax.core.result import Result, checked, reason_of, summary_of
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.critical.continuation import MAX_STEPS
from smst_jax.critical.curves import MAX_CURVES, CurveSearch, find_curves
from smst_jax.critical.domain import SAME_POINT, SearchDomain, is_inside
from smst_jax.critical.events import MarkedCurve, PointKind
from smst_jax.critical.points import FoldedSingularity, locate_fold, locate_hopf, locate_singularity
from smst_jax.critical.triangulation import triangulate
from smst_jax.system import Model, SlowFast

#: The default and the largest resolution, for curves and for surfaces.
_RESOLUTION = {1: (128, 2048), 2: (32, 256)}
MAX_FAST_VARIABLES = 100
#: Folded singularities that agree to this many decimals of the box are one.
_DECIMALS = 6
#: A sheet is nonhyperbolic if this fraction of its points is. Those at its ends may be anyway.
_MOSTLY = 0.8


@pytree
class Sheet:
    """A connected part of the critical manifold that has one stability type.

    Attributes:
        z: States on it, of shape `(n, d)`; for a curve, in order. `sheet["v"]` is a column.
        triangles: For a surface, rows of three indices into `z`; for a curve, None.
        stability: "attracting", "repelling", "saddle" or "nonhyperbolic".
        unstable_dimension: The number of unstable fast directions.
    """

    z: np.ndarray
    triangles: np.ndarray | None
    stability: str = static()
    unstable_dimension: int = static()
    names: tuple[str, ...] = static()

    def __getitem__(self, name: str | int) -> np.ndarray:
        return self.z[:, index_of(name, self.names)]

    def __repr__(self) -> str:
        shape = "curve" if self.triangles is None else "surface"
        return f"Sheet({self.stability} {shape}, {len(self.z)} points)"


@pytree
class CriticalManifold(Result):
    """The set `fast = 0` in a box.

    Attributes:
        sheets: Its sheets. They end at folds, at Hopf points, where they cross, and at the box.
        folds: For curves, an array with one state in each row, which is differentiable. For
            surfaces, a tuple of such arrays: the points along each curve of folds.
        hopf_points: The Hopf points of the fast subsystem, in the same form.
        folded_singularities: For the surfaces of a system with two slow variables, the results of
            `folded_singularity`, which are differentiable.
    """

    sheets: tuple[Sheet, ...]
    folds: Any
    hopf_points: Any
    folded_singularities: tuple[FoldedSingularity, ...]
    names: tuple[str, ...] = static()

    def to_dict(self) -> Columns:
        """A row for each point of each sheet: `sheet`, the variables, and `stability`."""
        sizes = [len(sheet.z) for sheet in self.sheets]
        z = np.vstack([np.zeros((0, len(self.names))), *(sheet.z for sheet in self.sheets)])
        before = {"sheet": np.repeat(np.arange(len(sizes)), sizes)}
        after = {"stability": np.repeat([sheet.stability for sheet in self.sheets], sizes)}
        return table((), before, by_name(z, self.names), after)

    def _facts(self) -> dict[str, str]:
        facts = {"sheets": ", ".join(sheet.stability for sheet in self.sheets)}
        for kind, found in (("fold", self.folds), ("Hopf point", self.hopf_points)):
            if isinstance(found, tuple):
                facts[f"curves of {kind}s"] = str(len(found))
            else:
                for number, z in enumerate(np.asarray(found), 1):
                    facts[f"{kind} {number}"] = display.state(z, self.names)
        for number, point in enumerate(self.folded_singularities, 1):
            facts[f"folded singularity {number}"] = summary_of(point)
        return facts

    def _summary(self) -> str:
        unit = "curve" if isinstance(self.folds, tuple) else "point"
        counts = Counter(f"{sheet.stability} sheet" for sheet in self.sheets)
        counts.update({f"fold {unit}": len(self.folds), f"Hopf {unit}": len(self.hopf_points)})
        parts = [f"{n} {what}{'s' * (n > 1)}" for what, n in counts.items() if n]
        parts += [f"folded {point.kind}" for point in self.folded_singularities]
        return f"{', '.join(self.names)}; {', '.join(parts)}"


def critical_manifold(
    system: SlowFast,
    params: Mapping[str, Any],
    box: Mapping[str, ArrayLike] | ArrayLike,
    *,
    resolution: int | None = None,
    tol: float = DEFAULT_TOL,
    throw: bool = True,
) -> CriticalManifold:
    """All sheets of `fast = 0` in a box: curves for one slow variable, surfaces for two.

    Quasi-random points of the box are projected onto the manifold, and each curve that one of them
    finds is followed by pseudo-arclength continuation. It is a search, so it runs under `grad` but
    not under `jit` or `vmap`; `fast_fold`, `fast_hopf` and `folded_singularity` do.

    Args:
        system: The slow-fast system.
        params: Its parameters.
        box: `(low, high)` for every variable, by name or in order. A slow variable may have one
            number instead, at which it is held.
        resolution: Steps across the box, at least: 128 for curves and 32 for surfaces by default.
        tol: The bound on the `error` of folded singularities. Other points are exact to rounding.
        throw: If false, a failure returns what was found instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    model, limit = Model.of_split(system, params), stop_gradient(as_positive(tol, "tol"))
    if is_traced((model, limit)):
        raise TypeError(
            "critical_manifold is a search, which cannot run under jit or vmap. Call it outside, "
            "and give its points to fast_fold, fast_hopf or folded_singularity as guesses."
        )
    if model.fast_count > MAX_FAST_VARIABLES:
        raise ValueError(
            f"critical_manifold takes at most {MAX_FAST_VARIABLES} fast variables, not "
            f"{model.fast_count}. Follow one sheet with slow_flow() instead."
        )
    domain = SearchDomain.of(model, box)
    default, most = _RESOLUTION[domain.dimension]
    steps = default if resolution is None else as_count(resolution, "resolution", 4, most)
    find = _curves if domain.dimension == 1 else _surfaces
    search, sheets, folds, hopf, singularities = find(model, domain, steps, limit)
    sheets.sort(key=lambda sheet: sheet.z[:, 0].min() + sheet.z[:, 0].max())
    reason = sum(map(reason_of, singularities), _reason(search))
    result = CriticalManifold(reason, tuple(sheets), folds, hopf, singularities, model.names)
    return checked(result, throw)


def _curves(model: Model, domain: SearchDomain, resolution: int, tol: Array) -> tuple[Any, ...]:
    search = find_curves(domain, resolution)
    sheets = [_sheet(domain, u, None, count) for one in search.curves for u, count in _arcs(one)]

    def points(kind: PointKind, locate: Any) -> Any:
        found = [u for curve in search.curves for u in curve.u[curve.kinds == kind]]
        states = domain.states(np.reshape(sorted(found, key=tuple), (-1, len(domain.edges))))
        if not (has_tracer(model) and found):
            return states
        # Only derivatives need the defining equations, so a plain call does not compile them.
        roots = jnp.stack([locate(model, z, np.sign(domain.edges), tol, False).z for z in states])
        return states + (roots - stop_gradient(roots))

    folds, hopf_points = points(PointKind.FOLD, locate_fold), points(PointKind.HOPF, locate_hopf)
    return search, sheets, folds, hopf_points, ()


def _arcs(curve: MarkedCurve) -> Iterator[tuple[np.ndarray, int]]:
    """The parts of a curve between its special points, each with its first variable rising."""
    u, kinds, unstable = curve.u, curve.kinds, curve.unstable
    if curve.closed and kinds.any():
        order = np.roll(np.arange(len(u) - 1), -np.argmax(kinds > 0))
        around = np.append(order, order[0])
        u, kinds, unstable = u[around], kinds[around], unstable[order]
    for a, b in itertools.pairwise(np.unique([0, *np.flatnonzero(kinds), len(u) - 1])):
        has_length = np.ptp(u[a : b + 1], axis=0).max() > SAME_POINT
        if has_length or {kinds[a], kinds[b]} == {PointKind.FOLD, PointKind.HOPF}:
            yield u[a : b + 1][:: -1 if u[b, 0] < u[a, 0] else 1], unstable[a]


def _surfaces(model: Model, domain: SearchDomain, resolution: int, tol: Array) -> tuple[Any, ...]:
    search, surface = triangulate(domain, resolution)
    sheets = []
    for unstable, triangles in surface.sheets:
        used, renumbered = np.unique(triangles, return_inverse=True)
        sheets.append(_sheet(domain, surface.u[used], renumbered.reshape(-1, 3), unstable))
    folds, hopf_points = (
        tuple(domain.states(surface.u[chain]) for chain in surface.curves[kind])
        for kind in (PointKind.FOLD, PointKind.HOPF)
    )
    none_is_held = len(domain.edges) == len(model.names)
    guesses = domain.states(surface.u[(surface.kinds == PointKind.FOLD) & none_is_held])
    return search, sheets, folds, hopf_points, _singularities(model, domain, guesses, tol)


def _singularities(
    model: Model, domain: SearchDomain, guesses: np.ndarray, tol: Array
) -> tuple[FoldedSingularity, ...]:
    """Newton's method from every point of the folds, which also finds close pairs."""
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for guess in guesses:
        point = locate_singularity(domain.model, guess, tol, False)
        if not np.isfinite(point.error):
            continue
        u = domain.in_cube(np.asarray(point.z))
        if is_inside(u) and all(np.abs(u - other).max() > 10**-_DECIMALS for other, _ in found):
            found.append((u, guess))
    found.sort(key=lambda pair: tuple(pair[0].round(_DECIMALS)))
    return tuple(locate_singularity(model, guess, tol, False) for _, guess in found)


def _sheet(domain: SearchDomain, u: np.ndarray, triangles: Any, unstable: int) -> Sheet:
    on_axis = domain.evaluate(u[:: 1 + len(u) // 64]).spectrum.on_axis
    stability = stability_of(unstable, domain.model.fast_count)
    if on_axis.any(axis=1).mean() > _MOSTLY:
        stability = "nonhyperbolic"
    return Sheet(domain.states(u), triangles, stability, int(unstable), domain.model.names)


def stability_of(unstable: int, fast_count: int) -> str:
    return {0: "attracting", fast_count: "repelling"}.get(unstable, "saddle")


def _reason(search: CurveSearch) -> Reason:
    domain = search.domain
    place: Any = domain.states(search.dead_ends[0]) if search.dead_ends else domain.low
    checks = [
        (search.degenerate and not search.curves, _DEGENERATE),
        (search.too_many, _TOO_MANY),
        (search.endless, _ENDLESS),
        (bool(search.dead_ends), _DEAD_END),
        (not search.curves, _EMPTY),
    ]
    return Reason.of(checks, place=Named(place, domain.model.names))


_DEGENERATE = (
    "The equations fast = 0 are not independent in this box, so they define no sheets. If the fast "
    "subsystem conserves a quantity, eliminate one fast variable with it."
)
_TOO_MANY = f"The critical manifold has over {MAX_CURVES} separate curves here. Use a smaller box."
_ENDLESS = (
    f"A curve of the critical manifold takes over {MAX_STEPS} steps: it has too many turns in this "
    "box, or the field is noisy. Use a smaller box."
)
_DEAD_END = (
    "The critical manifold cannot be followed beyond {place}: the field jumps or is not finite "
    "there, or the manifold has a singular point. Leave it out of the box, or pass throw=False "
    "for the sheets that were found."
)
_EMPTY = (
    "No point of the critical manifold was found in the box. Widen it, the ranges of the fast "
    "variables too, and check that the field is finite in it."
)
