"""The funnel of a folded node, and its maximal canards."""

from typing import Any

import matplotlib as mpl
import numpy as np

from smst_jax.core.pytree import stop_gradient
from smst_jax.folded_node.funnel import Funnel
from smst_jax.folded_node.result import Canards, heights_of, on_traces
from smst_jax.plot.axes import Axes, Variables, concrete, legend, phase_axes
from smst_jax.plot.manifolds import FOLD, OUTLINED, POINT, fill, quadrilaterals, stability_style
from smst_jax.plot.style import BLACK, GREEN, GREY, ORANGE, PURPLE, SKY, styled, verbatim
from smst_jax.plot.trajectories import smooth_curves

#: The picture goes so many τ from the fold. The canards turn within two.
_HEIGHT = 3.0
#: Those of the first secondary canards. The manifolds have the palette's blue and red.
_COLOURS = (ORANGE, GREEN, PURPLE, SKY, "#8C510A", "#542788")
_NODE = {"marker": "o", "color": "white", "label": "folded node"} | POINT


def funnel(
    found: Funnel, variables: Variables = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the funnel between the singular strong canard and the fold.

    The arguments are as in `phase_portrait`, and `style` is the canard's.
    """
    if not isinstance(found, Funnel):
        raise TypeError(f"Expected the result of smst_jax.funnel, not {type(found).__name__}.")
    names, canard = found.node.names, smooth_curves(found.strong_canard)[1][0]
    if variables is None and ax is None:
        moves = np.ptp(found.fold, axis=0) / (np.ptp(canard, axis=0) + np.finfo(float).tiny)
        variables = names[-2 + moves[-2:].argmax()], names[0]
    ax, columns = phase_axes(ax, variables, names)
    canard, fold = canard[:, columns], found.fold[:, columns]
    if len(columns) == 2:
        edge = np.vstack([canard, _corner(canard, fold), fold[::-1]])
        ax.fill(*edge.T, color=GREY, alpha=0.25, linewidth=0, label="funnel")
    ax.plot(*fold.T, **OUTLINED, **FOLD)
    look = {"color": GREEN, "linewidth": 2, "label": "singular strong canard"}
    ax.plot(*canard.T, **styled(look, style))
    ax.plot(*concrete(found.node.z)[columns, None], **_NODE)
    return legend(ax)


def _corner(canard: np.ndarray, fold: np.ndarray) -> np.ndarray:
    """The funnel is cut off level with the canard's end, and across from the fold's."""
    along = np.argmax(np.abs(fold[:2][-1] - fold[0]) * np.ptp(canard, axis=0)[::-1])
    is_beyond = (fold[-1] - canard[-1])[along] * (fold[-1] - fold[0])[along] > 0
    return np.where((np.arange(2) == along) & is_beyond, fold[-1], canard[-1])


def canards(
    found: Canards, variables: Variables = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the result of `maximal_canards`. The arguments are as in `phase_portrait`.

    Two variables show the section: the traces of both slow manifolds, and the canards where they
    cross. Three show the node's neighbourhood: the manifolds as surfaces, the canards as curves.
    """
    if not isinstance(found, Canards):
        raise TypeError(f"Expected the result of maximal_canards, not {type(found).__name__}.")
    names, normal, found = found.node.names, concrete(found.normal), stop_gradient(found)
    if variables is None and ax is None:
        variables = names[-2 + np.abs(normal[-2:]).argmin()], names[0]
    ax, columns = phase_axes(ax, variables, names)
    ax.locator_params(nbins=5)  # The spirals are small, so their ticks have many digits.
    sheets = {"attracting": found.attracting, "repelling": found.repelling}
    sheets = {name: sheet for name, sheet in sheets.items() if sheet is not None}
    if len(columns) == 3:
        if len(found):
            _in_space(ax, found, sheets, columns, style)
        return legend(ax, loc="upper left", bbox_to_anchor=(-0.2, 1))
    for name, sheet in sheets.items():
        look = stability_style(name, {"linewidth": 1.2, "zorder": 3, "linestyle": "-"})
        ax.plot(*concrete(sheet.z)[:, -1, columns].T, **look)  # type: ignore[union-attr]
    points, other = on_traces(found)
    for k, point in enumerate(points):
        label = "secondary canard" if k else "strong canard"
        look = styled({"color": _colour(k, len(found)), "label": label}, style)
        marker = {"marker": "o", "markersize": 4} if k else {"marker": "D", "markersize": 6}
        ax.plot(*point[columns, None], **marker | POINT | look)
    if other is not None:
        terms = (f"{x:.3g} {name}" for x, name in zip(other.normal, names, strict=True) if x)
        left = " + ".join(terms).removeprefix("1 ")
        ax.set_title(verbatim(f"on {left} = {other.value:.5g}, where the canards turn"))
    return legend(ax)


def _colour(k: int, count: int) -> Any:
    if k and count - 1 > len(_COLOURS):
        return mpl.colormaps["viridis"](1 - k / count)
    return _COLOURS[k - 1] if k else BLACK


def _in_space(ax: Axes, found: Canards, sheets: Any, columns: list[int], style: Any) -> None:
    """Matplotlib does not clip in three dimensions, so all is cut to the frame here."""
    heights, count = heights_of(found), len(found)
    curves = [smooth_curves(found[k])[1][0] for k in range(count)]
    near = np.vstack([z[np.abs(heights(z)) < _HEIGHT] for z in curves])[:, columns]
    low, high = near.min(axis=0), near.max(axis=0)
    low, high = low - 0.03 * (high - low), high + 0.03 * (high - low)

    def framed(z: np.ndarray) -> np.ndarray:
        return np.where(((low <= z) & (z <= high)).all(axis=-1, keepdims=True), z, np.nan)

    for name, sheet in sheets.items():
        z = smooth_curves(sheet, 400)[1]
        if len(z) > 1:
            # Each trajectory waits at its first point in the frame, so that the faces are small.
            firsts = (np.abs(heights(z)) < _HEIGHT).argmax(axis=1)[:, None]
            z = z[np.arange(len(z))[:, None], np.maximum(np.arange(z.shape[1]), firsts)]
            look = stability_style(name, {"alpha": 0.3})
            fill(ax, framed(quadrilaterals(z[..., columns])), look)
    named = np.linspace(0, count - 1, 1 + len(_COLOURS)).round()
    for k, z in enumerate(curves):
        label = (f"canard {k}" if k else "strong canard") if k in named else None
        look = {"color": _colour(k, count), "linewidth": 1.4, "zorder": 4, "label": label}
        z = np.where(np.abs(heights(z))[:, None] < _HEIGHT, z, np.nan)
        ax.plot(*z[:, columns].T, **styled(look, style))
    ax.plot(*concrete(found.node.z)[columns, None], **_NODE)
    ax.set(
        **{f"{axis}lim": ends for axis, *ends in zip("xyz", low, high, strict=True) if np.ptp(ends)}
    )
