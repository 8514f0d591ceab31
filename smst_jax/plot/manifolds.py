"""Critical manifolds and slow manifolds, styled by their stability."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array
from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]

from smst_jax.collocation.trajectory import Trajectory
from smst_jax.critical.manifold import CriticalManifold, stability_of
from smst_jax.folded_node.result import Canards
from smst_jax.numerics.scales import TINY
from smst_jax.plot.axes import Axes, Variables, concrete, legend, next_colour, phase_axes
from smst_jax.plot.style import BLACK, ORANGE, PURPLE, STABILITY, styled
from smst_jax.plot.trajectories import phase_portrait, smooth_curves
from smst_jax.slow.surface import SlowSurface, fast_count_of

#: Matplotlib draws faces slowly, so a surface has at most this many each way.
_MAX_ROWS, _COLUMNS = 120, 80
_FOLD = {"color": BLACK, "label": "fold"}
_HOPF = {"color": PURPLE, "label": "Hopf"}
_MARKERS = {"node": "o", "saddle": "X", "focus": "D", "saddle-node": "^"}
_FACES: dict[str, Any] = {"linewidths": 0, "antialiased": False, "rasterized": True}
_POINT = {"linestyle": "none", "markeredgecolor": BLACK, "zorder": 6}


def critical_manifold(
    manifold: CriticalManifold, variables: Variables = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the sheets by stability, with the folds, Hopf points and folded singularities.

    The arguments are as in `phase_portrait`. Surfaces are drawn in three dimensions by default,
    and take `color`, `alpha` and `label` from `style`.
    """
    if not isinstance(manifold, CriticalManifold):
        raise TypeError(
            f"Expected the result of smst_jax.critical_manifold, not {type(manifold).__name__}."
        )
    is_surface = isinstance(manifold.folds, tuple)
    ax, columns = phase_axes(ax, variables, manifold.names, dimension=2 + is_surface)
    for sheet in manifold.sheets:
        z, look = concrete(sheet.z)[:, columns], _stability_style(sheet.stability, style)
        if sheet.triangles is None:
            ax.plot(*z.T, **{"linewidth": 2.0} | look)
        else:
            _fill(ax, z[sheet.triangles], look)
    for found, look, marker in ((manifold.folds, _FOLD, "o"), (manifold.hopf_points, _HOPF, "s")):
        if is_surface:
            for curve in found:
                ax.plot(*concrete(curve)[:, columns].T, linewidth=1.5, zorder=3, **look)
        elif len(found):
            ax.plot(*concrete(found)[:, columns].T, marker=marker, markersize=5, **look, **_POINT)
    for point in manifold.folded_singularities:
        look = {"marker": _MARKERS.get(point.kind, "."), "label": f"folded {point.kind}"}
        ax.plot(*concrete(point.z)[columns, None], color="white", **look, **_POINT)
    return legend(ax)


def surface(
    sheet: Trajectory, variables: Variables = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the surface that a batch of trajectories sweeps out, such as a `slow_surface`.

    The arguments are as in `critical_manifold`. A slow manifold has the colour of its stability.
    """
    _, z = smooth_curves(sheet, points=400)
    if len(z) < 2:
        raise ValueError("A surface needs a batch of trajectories. For one, use phase_portrait.")
    ax, columns = phase_axes(ax, variables, sheet.names, dimension=3)
    if isinstance(sheet, SlowSurface):
        unstable = np.bincount(concrete(sheet.unstable_dimension).ravel().clip(0)).argmax()
        look = _stability_style(stability_of(int(unstable), fast_count_of(sheet)), style)
    else:
        look = styled({"color": next_colour(ax), "label": None}, style)
    rows = np.unique(np.linspace(0, len(z) - 1, _MAX_ROWS).round().astype(int))
    z = _by_arclength(z[rows][..., columns])
    quads = np.stack([z[:-1, :-1], z[:-1, 1:], z[1:, 1:], z[1:, :-1]], axis=2)
    _fill(ax, quads.reshape(-1, 4, len(columns)), look)
    return legend(ax)


def canards(
    found: Canards, variables: Variables = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the result of `maximal_canards`. The arguments are as in `phase_portrait`.

    Two variables show the section: the traces of both slow manifolds, and the canards where they
    cross. Three show the manifolds as surfaces, and the canards as curves.
    """
    if not isinstance(found, Canards):
        raise TypeError(f"Expected the result of maximal_canards, not {type(found).__name__}.")
    names = found.node.names
    if variables is None and ax is None:
        variables = names[-2 + np.abs(concrete(found.normal)[-2:]).argmin()], names[0]
    ax, columns = phase_axes(ax, variables, names)
    ax.locator_params(nbins=5)  # The spirals are small, so their ticks have many digits.
    for name, sheet in (("attracting", found.attracting), ("repelling", found.repelling)):
        if sheet is not None and len(columns) == 3 and len(sheet.t) > 1:
            surface(sheet, ax=ax, alpha=0.25, color=STABILITY[name]["color"], label=name)
        if sheet is not None:
            look = _stability_style(name, {"linewidth": 1.2, "zorder": 3, "linestyle": "-"})
            look |= {"label": None} if len(columns) == 3 else {}
            ax.plot(*concrete(sheet.z)[:, -1, columns].T, **look)
    for k, point in enumerate(concrete(found.points)):
        label = "secondary canard" if k else "strong canard"
        look = styled({"color": ORANGE if k else BLACK, "label": label}, style)
        if len(columns) == 3:
            phase_portrait(found[k], ax=ax, **look)
        else:
            ax.plot(*point[columns, None], **{"marker": "o", "markersize": 4} | _POINT | look)
    return legend(ax)


def _by_arclength(curves: np.ndarray) -> np.ndarray:
    """Each curve at equal steps of its length in the figure, so that neighbours line up."""
    spans = np.ptp(curves[np.isfinite(curves).all(axis=-1)], axis=0) + TINY
    steps = np.linalg.norm(np.diff(curves, axis=1) / spans, axis=-1)
    lengths = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    return np.array(
        [
            [np.interp(np.linspace(0, length[-1], _COLUMNS), length, x) for x in curve.T]
            for curve, length in zip(curves, lengths, strict=True)
        ]
    ).swapaxes(1, 2)


def _stability_style(stability: str, style: dict[str, Any]) -> dict[str, Any]:
    return styled({**STABILITY[stability], "label": stability}, style)


def _fill(ax: Axes, faces: np.ndarray, look: dict[str, Any]) -> None:
    """Draw polygons of shape (n, corners, 2 or 3) as one translucent surface."""
    faces = faces[np.isfinite(faces).all(axis=(1, 2))]
    if not len(faces):
        return
    colours = to_rgba_array(look["color"], look.get("alpha", 0.4))
    if faces.shape[-1] == 3:
        # Faces are shaded in the unit cube, as the axes show them, whatever the units.
        unit = faces / (np.ptp(faces, axis=(0, 1)) + TINY)
        normals = np.cross(unit[:, 1] - unit[:, 0], unit[:, 2] - unit[:, 0])
        light = np.abs(normals @ [0.3, -0.3, 0.9]) / (np.linalg.norm(normals, axis=1) + TINY)
        colours = colours * np.where(np.arange(4) < 3, 0.7 + 0.3 * light[:, None], 1.0)
        # Matplotlib sorts whole artists by depth, which would hide curves that lie on a surface.
        ax.computed_zorder = False
        had_data = ax.has_data()
        ax.add_collection(Poly3DCollection(faces, facecolors=colours, **_FACES), False)
        ax.auto_scale_xyz(*faces.reshape(-1, 3).T, had_data)
    else:
        ax.add_collection(PolyCollection(list(faces), facecolors=colours, **_FACES))
        ax.autoscale_view()
    patch = {"color": look["color"], "alpha": look.get("alpha", 0.4), "label": look["label"]}
    ax.plot(*np.zeros((faces.shape[-1], 0)), linewidth=6, **patch)
