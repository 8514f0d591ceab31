"""The critical manifold in a box: all its sheets, and the points at which they end."""

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.options import DEFAULT_TOL
from smst_jax.core import display
from smst_jax.core.failure import Named, Reason, Result
from smst_jax.core.inputs import Array, ArrayLike, as_count, as_positive, check_flags, index_of
from smst_jax.core.pytree import frozen, has_tracer, is_traced, pytree, static
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.manifolds.geometry.box import BATCH, Box, Terrain, scattered
from smst_jax.manifolds.geometry.deflation import away_from
from smst_jax.manifolds.geometry.mosaic import Mosaic, survey
from smst_jax.manifolds.geometry.paths import APART
from smst_jax.manifolds.geometry.points import (
    FoldedSingularity,
    locate_fold,
    locate_hopf,
    locate_singularity,
)
from smst_jax.manifolds.geometry.strands import MAX_CURVES, Mark, Slices, Strand
from smst_jax.manifolds.geometry.walk import MAX_STEPS
from smst_jax.system import Model, SlowFast

#: The default and the largest resolution, for curves and for surfaces.
_RESOLUTION = {1: (128, 2048), 2: (32, 256)}
MAX_FAST_VARIABLES = 100
#: Seeds around a curve: enough for a dozen at each scale and special point of an S shape.
_NEIGHBOURS = 256
#: The most rounds of deflation. Each can uncover isolas that those of the round before hid.
_ROUNDS = 16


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
            facts[f"folded singularity {number}"] = point._summary()
        return facts

    def __repr__(self) -> str:
        unit = "curve" if isinstance(self.folds, tuple) else "point"
        counts = Counter(f"{sheet.stability} sheet" for sheet in self.sheets)
        counts.update({f"fold {unit}": len(self.folds), f"Hopf {unit}": len(self.hopf_points)})
        parts = [f"{n} {what}{'s' * (n > 1)}" for what, n in counts.items() if n]
        parts += [f"folded {point.kind}" for point in self.folded_singularities]
        parts += [] if self.success else [f"failed: {self.reason}"]
        return f"CriticalManifold({', '.join(self.names)}; {', '.join(parts)})"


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

    Points scattered through the box settle onto the manifold, and each curve that one of them
    finds is followed to the walls. It is a search, so it runs under `grad` but not under `jit` or
    `vmap`; `fast_fold`, `fast_hopf` and `folded_singularity` do.

    Args:
        system: The slow-fast system.
        params: Its parameters, with the key `"eps"`.
        box: `(low, high)` for every variable, by name or in order. A slow variable may have one
            number instead, at which it is held.
        resolution: Steps across the box, at least: 128 for curves and 32 for surfaces by default.
        tol: The bound on the `error` of folded singularities. Other points are exact to rounding.
        throw: If false, a failure returns what was found instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    model, limit = Model.of(system, params), frozen(as_positive(tol, "tol"))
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
    terrain = Terrain(frozen(model), Box.of(box, model))
    default, most = _RESOLUTION[terrain.dimension]
    steps = default if resolution is None else as_count(resolution, "resolution", 4, most)
    slices, *found = (_curves if terrain.dimension == 1 else _surfaces)(
        model, terrain, steps, limit
    )
    reason = _reason(slices)
    for point in found[-1]:
        reason += point._reason
    reason.raise_if_known(throw)
    return CriticalManifold(reason, *found, model.names)  # type: ignore[call-arg]


def _curves(model: Model, terrain: Terrain, resolution: int, tol: Array) -> tuple[Any, ...]:
    size = len(terrain.box.edges)
    slices = Slices(terrain, np.zeros((1, 0, size)), 1 / resolution, _NEIGHBOURS)
    # A box that is much too large is usually drawn around zero.
    origins = np.tile(terrain.box.origin, (_NEIGHBOURS, 1))
    near_zero = slices.around(origins, np.zeros(_NEIGHBOURS, dtype=int))
    seeds = np.vstack([scattered(4 * max(resolution, 128), size), near_zero])
    slices.explore(seeds, np.zeros(len(seeds), dtype=int))
    _add_isolas(slices, max(resolution, 128))
    sheets = [
        _sheet(terrain, u, None, signature)
        for strand in slices.strands
        for u, signature in _arcs(strand)
    ]
    is_varied = has_tracer(model)

    def marked(mark: Mark, locate: Any) -> Any:
        u = np.concatenate([np.zeros((0, size)), *(s.u[s.marks == mark] for s in slices.strands)])
        states = terrain.box.states(u[np.argsort(u[:, 0])])
        if not (is_varied and len(states)):
            return states
        # Only derivatives need the defining equations, so a plain call does not compile them.
        moving = np.sign(terrain.box.edges)
        roots = jnp.stack([locate(model, z, moving, tol, False).z for z in states])
        return states + (roots - frozen(roots))

    folds, hopf_points = marked(Mark.FOLD, locate_fold), marked(Mark.HOPF, locate_hopf)
    return slices, _in_order(sheets), folds, hopf_points, ()


def _add_isolas(slices: Slices, count: int) -> None:
    """Search with the known curves deflated, until a round finds no new one."""
    terrain, known = slices.terrain, -1
    for seeds in np.split(scattered(_ROUNDS * count, len(terrain.box.edges)), _ROUNDS):
        if len(slices.strands) == known or slices.overflowed or slices.endless:
            break
        known, curves = len(slices.strands), [strand.u for strand in slices.strands]
        parts = np.array_split(seeds, 1 + count // BATCH)
        ends = np.vstack([away_from(terrain, curves, part) for part in parts])
        slices.explore(ends, np.zeros(count, dtype=int))


def _arcs(strand: Strand) -> list[tuple[np.ndarray, int]]:
    """The parts of a curve between its special points, each with its first variable rising."""
    u, marks, signature = strand.u, strand.marks, strand.signature
    if strand.closed and marks.any():
        order = np.roll(np.arange(len(u) - 1), -np.argmax(marks > 0))
        around = np.append(order, order[0])
        u, marks, signature = u[around], marks[around], signature[order]
    cuts = np.unique([0, *np.flatnonzero(marks), len(u) - 1])
    return [
        (u[a : b + 1][:: -1 if u[b, 0] < u[a, 0] else 1], signature[a])
        for a, b in itertools.pairwise(cuts)
        if np.ptp(u[a : b + 1], axis=0).max() > APART or {*marks[[a, b]]} == {Mark.FOLD, Mark.HOPF}
    ]


def _surfaces(model: Model, terrain: Terrain, resolution: int, tol: Array) -> tuple[Any, ...]:
    slices, mosaic = survey(terrain, resolution)
    sheets = []
    for signature, triangles in mosaic.sheets:
        used, renumbered = np.unique(triangles, return_inverse=True)
        sheets.append(_sheet(terrain, mosaic.u[used], renumbered.reshape(-1, 3), signature))
    folds, hopf_points = (
        tuple(terrain.box.states(mosaic.u[chain]) for chain in mosaic.curves[mark])
        for mark in (Mark.FOLD, Mark.HOPF)
    )
    is_whole = len(terrain.box.edges) == len(model.names)
    singularities = _singularities(model, terrain, mosaic, tol) if is_whole else ()
    return slices, _in_order(sheets), folds, hopf_points, singularities


def _singularities(
    model: Model, terrain: Terrain, mosaic: Mosaic, tol: Array
) -> tuple[FoldedSingularity, ...]:
    """Newton's method from every point of the folds, which also finds close pairs."""
    box = terrain.box
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for guess in box.states(mosaic.u[mosaic.marks == Mark.FOLD]):
        point = locate_singularity(terrain.model, guess, tol, False)
        u = (np.asarray(point.z) - box.low) / np.diag(box.edges)
        is_inside = np.isfinite(point.error) and np.abs(u - 0.5).max() <= 0.5 + 1e-9
        if is_inside and all(np.abs(u - other).max() > 1e-6 for other, _ in found):
            found.append((u, guess))
    found.sort(key=lambda pair: tuple(pair[0].round(6)))
    return tuple(locate_singularity(model, guess, tol, False) for _, guess in found)


def _sheet(terrain: Terrain, u: np.ndarray, triangles: np.ndarray | None, unstable: int) -> Sheet:
    on_axis = terrain.settle(u[:: 1 + len(u) // 64], steps=0).spectrum.on_axis
    stability = stability_of(unstable, terrain.model.fast_count)
    if on_axis.any(axis=1).mean() > 0.8:
        stability = "nonhyperbolic"
    return Sheet(terrain.box.states(u), triangles, stability, int(unstable), terrain.model.names)


def stability_of(unstable: int, fast_count: int) -> str:
    return {0: "attracting", fast_count: "repelling"}.get(unstable, "saddle")


def _in_order(sheets: list[Sheet]) -> tuple[Sheet, ...]:
    return tuple(sorted(sheets, key=lambda sheet: sheet.z[:, 0].min() + sheet.z[:, 0].max()))


def _reason(slices: Slices) -> Reason:
    terrain = slices.terrain
    place = terrain.box.states([*slices.dead_ends, np.zeros(len(terrain.box.edges))][0])
    checks = [
        (slices.degenerate and not slices.strands, _DEGENERATE),
        (slices.overflowed, _TOO_MANY),
        (slices.endless, _ENDLESS),
        (bool(slices.dead_ends), _DEAD_END),
        (not slices.strands, _EMPTY),
    ]
    return Reason.of(checks, place=Named(place, terrain.model.names))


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
