"""Critical manifolds and slow manifolds, styled by their stability."""

import functools
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array
from matplotlib.patheffects import withStroke
from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]

from smst_jax.collocation.trajectory import Trajectory
from smst_jax.critical.manifold import CriticalManifold, stability_of
from smst_jax.numerics.scales import TINY
from smst_jax.plot.axes import Axes, Variables, concrete, legend, next_colour, phase_axes
from smst_jax.plot.style import BLACK, PURPLE, STABILITY, YELLOW, styled
from smst_jax.plot.trajectories import smooth_curves
from smst_jax.slow.surface import SlowSurface, fast_count_of

#: Matplotlib draws faces slowly, so a surface has at most this many each way.
_MAX_ROWS, _COLUMNS = 120, 80
FOLD = {"color": YELLOW, "label": "fold"}
#: An outline, so that a curve shows on any surface and is no trajectory.
OUTLINED = {"linewidth": 2, "zorder": 3, "path_effects": [withStroke(linewidth=3, foreground="k")]}
_HOPF = {"color": PURPLE, "label": "Hopf"}
_MARKERS = {"node": "o", "saddle": "X", "focus": "D", "saddle-node": "^"}
_FACES: dict[str, Any] = {"linewidths": 0, "antialiased": False, "rasterized": True}
POINT = {"linestyle": "none", "markeredgecolor": BLACK, "zorder": 6}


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
        z, look = concrete(sheet.z)[:, columns], stability_style(sheet.stability, style)
        if sheet.triangles is None:
            ax.plot(*z.T, **{"linewidth": 2.0} | look)
        else:
            fill(ax, z[sheet.triangles], look)
    for found, look, marker in ((manifold.folds, FOLD, "o"), (manifold.hopf_points, _HOPF, "s")):
        if is_surface:
            for curve in found:
                ax.plot(*concrete(curve)[:, columns].T, **OUTLINED, **look)
        elif len(found):
            ax.plot(*concrete(found)[:, columns].T, marker=marker, markersize=5, **look, **POINT)
    for point in manifold.folded_singularities:
        look = {"marker": _MARKERS.get(point.kind, "."), "label": f"folded {point.kind}"}
        ax.plot(*concrete(point.z)[columns, None], color="white", **look, **POINT)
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
        look = stability_style(stability_of(int(unstable), fast_count_of(sheet)), style)
    else:
        look = styled({"color": next_colour(ax), "label": None}, style)
    fill(ax, quadrilaterals(z[..., columns]), look)
    return legend(ax)


def quadrilaterals(curves: np.ndarray) -> np.ndarray:
    """The faces between neighbouring curves."""
    rows = np.unique(np.linspace(0, len(curves) - 1, _MAX_ROWS).round().astype(int))
    z = _by_arclength(curves[rows])
    quads = np.stack([z[:-1, :-1], z[:-1, 1:], z[1:, 1:], z[1:, :-1]], axis=2)
    return quads.reshape(-1, 4, z.shape[-1])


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


def stability_style(stability: str, style: dict[str, Any]) -> dict[str, Any]:
    return styled({**STABILITY[stability], "label": stability}, style)


def fill(ax: Axes, faces: np.ndarray, look: dict[str, Any]) -> None:
    """Draw polygons of shape (n, corners, 2 or 3) as one translucent surface."""
    faces = faces[np.isfinite(faces).all(axis=(1, 2))]
    if not len(faces):
        return
    colours, alpha = to_rgba_array(look["color"], 1.0), look.get("alpha", 0.4)
    whole: dict[str, Any] = _FACES | {"agg_filter": functools.partial(_faded, alpha)}
    if faces.shape[-1] == 3:
        # Faces are shaded in the unit cube, as the axes show them, whatever the units.
        unit = faces / (np.ptp(faces, axis=(0, 1)) + TINY)
        normals = np.cross(unit[:, 1] - unit[:, 0], unit[:, 2] - unit[:, 0])
        light = np.abs(normals @ [0.3, -0.3, 0.9]) / (np.linalg.norm(normals, axis=1) + TINY)
        colours = colours * np.where(np.arange(4) < 3, 0.7 + 0.3 * light[:, None], 1.0)
        # Matplotlib sorts whole artists by depth, which would hide curves that lie on a surface.
        ax.computed_zorder = False
        had_data = ax.has_data()
        ax.add_collection(Poly3DCollection(faces, facecolors=colours, **whole), False)
        ax.auto_scale_xyz(*faces.reshape(-1, 3).T, had_data)
    else:
        ax.add_collection(PolyCollection(list(faces), facecolors=colours, **whole))
        ax.autoscale_view()
    patch = {"color": look["color"], "alpha": alpha, "label": look["label"]}
    ax.plot(*np.zeros((faces.shape[-1], 0)), linewidth=6, **patch)


def _faded(alpha: float, image: np.ndarray, dpi: float) -> tuple[np.ndarray, int, int]:
    """Faces overlap at their edges. If each were translucent, that would show as moiré."""
    # Matplotlib may apply a filter twice.
    return np.minimum(image, [1, 1, 1, alpha]), 0, 0
