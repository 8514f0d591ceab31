"""Axes: making them, naming them after variables, and their legends and colours."""

import weakref
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from smst_jax.core.inputs import ArrayLike, as_names, index_of, require_known
from smst_jax.plot.style import CYCLE, verbatim

#: Matplotlib's `Axes` or `Axes3D`.
Axes = Any
Variables = str | Sequence[str] | None

_SHOWN: weakref.WeakKeyDictionary[Axes, tuple[str, ...]] = weakref.WeakKeyDictionary()
_COLOURS_USED: weakref.WeakKeyDictionary[Axes, int] = weakref.WeakKeyDictionary()
#: Lines that are labelled with a name. Matplotlib would hide one that starts with an underscore.
_NAMED: weakref.WeakSet[Any] = weakref.WeakSet()


def _check_axes(ax: Any) -> None:
    if not hasattr(ax, "get_xlabel"):
        raise TypeError(f"ax must be matplotlib axes, not {type(ax).__name__}.")


def labelled(ax: Axes | None, labels: Sequence[str]) -> Axes:
    """The given axes, or new ones, labelled with two or three names. Labels already set stay."""
    if ax is None:
        ax = _new_axes(len(labels))
    _check_axes(ax)
    if _dimension(ax) != len(labels):
        raise ValueError(
            f"These axes have {_dimension(ax)} dimensions, but the figure has {len(labels)}: "
            f'{", ".join(labels)}. Three need axes made with projection="3d".'
        )
    for axis, label in zip("xyz", labels, strict=False):
        if not getattr(ax, f"get_{axis}label")():
            getattr(ax, f"set_{axis}label")(verbatim(label))
    return ax


def phase_axes(
    ax: Axes | None, variables: Variables, names: tuple[str, ...], *, dimension: int = 2
) -> tuple[Axes, list[int]]:
    """Axes for states, and the columns that they show.

    Without `variables`, axes that were used before keep theirs. Others show the last variable,
    which is slow, across and the first, which is fast, upward; in three dimensions the last two.
    """
    if variables is None and hasattr(ax, "get_xlabel"):
        variables, dimension = _SHOWN.get(ax), _dimension(ax)
    if variables is None and len(names) == 1:
        raise ValueError("A system of one variable has no phase plane. Use time_series.")
    if variables is None:
        variables = (*names[1:][1 - dimension :], names[0])
    chosen = as_names(variables, "variables")
    if len(chosen) not in (2, 3):
        raise ValueError(f"variables must be two or three of {', '.join(names)}, not {chosen}.")
    columns = [index_of(name, names) for name in chosen]
    ax = labelled(ax, chosen)
    _SHOWN[ax] = chosen
    return ax, columns


def next_colour(ax: Axes) -> str:
    used = _COLOURS_USED.get(ax, 0)
    _COLOURS_USED[ax] = used + 1
    return CYCLE[used % len(CYCLE)]


def name_line(line: Any, name: str) -> None:
    """Label a line so that `legend` shows this name as it is."""
    line.set_label(verbatim(name))
    _NAMED.add(line)


def legend(ax: Axes, **options: Any) -> Axes:
    """Show each label once, if there are any. The options are those of matplotlib's legend."""
    _check_axes(ax)
    listed = ax.get_legend_handles_labels()[0]
    shown = {*map(id, listed), *map(id, _NAMED)}
    handles = [artist for artist in [*ax.get_children(), *listed] if id(artist) in shown]
    if once := {handle.get_label(): handle for handle in handles}:
        # The search for the best place is slow among the many faces of a surface.
        place = "upper left" if ax.collections or _dimension(ax) == 3 else "best"
        # Before 3.10, matplotlib drops a label with a leading underscore even if it is passed.
        blanks, look = [" "] * len(once), {"fontsize": "small", "loc": place} | options
        texts = ax.legend(list(once.values()), blanks, **look).get_texts()
        for text, label in zip(texts[:: -1 if look.get("reverse") else 1], once, strict=True):
            text.set_text(label)
    return ax


def concrete(value: ArrayLike) -> np.ndarray:
    return require_known(value, "A figure")


def _new_axes(dimension: int) -> Axes:
    figure = plt.figure(layout="constrained")
    ax: Axes = figure.add_subplot(projection="3d" if dimension == 3 else None)
    if dimension == 3:
        ax.set_box_aspect(None, zoom=0.9)  # Room for the label of the upright axis.
        ax.locator_params(nbins=5)
    return ax


def _dimension(ax: Axes) -> int:
    return 3 if ax.name == "3d" else 2
