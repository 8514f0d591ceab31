"""Critical manifolds and slow manifolds, styled by their stability."""

from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba_array
from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]

from smst_jax.manifolds.geometry.critical import CriticalManifold
from smst_jax.plot.axes import Axes, Variables, concrete, legend, phase_axes
from smst_jax.plot.style import BLACK, PURPLE, STABILITY, styled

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
        z, look = concrete(sheet.z)[:, columns], _look(sheet.stability, style)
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


def _look(stability: str, style: dict[str, Any]) -> dict[str, Any]:
    return styled({**STABILITY[stability], "label": stability}, style)


def _fill(ax: Axes, faces: np.ndarray, look: dict[str, Any]) -> None:
    """Draw polygons of shape (n, corners, 2 or 3) as one translucent surface."""
    faces = faces[np.isfinite(faces).all(axis=(1, 2))]
    if not len(faces):
        return
    colours = to_rgba_array(look["color"], look.get("alpha", 0.4))
    if faces.shape[-1] == 3:
        unit = faces / (np.ptp(faces, axis=(0, 1)) + 1e-300)
        normals = np.cross(unit[:, 1] - unit[:, 0], unit[:, 2] - unit[:, 0])
        light = np.abs(normals @ [0.3, -0.3, 0.9]) / (np.linalg.norm(normals, axis=1) + 1e-300)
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
