"""A sweep over two parameters, as a heat map."""

from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np

from smst_jax.core.inputs import ArrayLike, as_floats
from smst_jax.plot.axes import Axes, labelled
from smst_jax.plot.style import drawable

_FAILED = "#D9D9D9"
#: A grid gets a log axis if it spans this factor, below which both kinds of axis look alike, and
#: if its ratios agree to this fraction, which allows for values rounded to a few digits.
_LEAST_SPAN, _SAME_RATIO = 2, 1e-3


def heat_map(
    values: ArrayLike,
    over: Mapping[str, ArrayLike],
    *,
    label: str = "",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw one number for each point of a grid, with failed or masked points in grey.

    Args:
        values: One leaf of a sweep's result.
        over: The sweep's grid of two names. The first goes across. Values that are evenly spaced
            in their logarithm get a log axis.
        label: The label of the colour bar.
        ax: The axes to draw on; by default those of a new figure.
        style: Options of matplotlib's `pcolormesh`, such as `cmap`, `norm` and `vmax`.
    """
    if not isinstance(over, Mapping) or len(over) != 2:
        raise ValueError("over must be a grid of two names. Of a larger sweep, draw a slice.")
    grids = [np.asarray(as_floats(grid, f"over[{name!r}]")) for name, grid in over.items()]
    table, shape = np.ma.asarray(values), tuple(grid.size for grid in grids)
    if table.dtype.kind not in "biuf" or table.shape != shape or grids[0].ndim + grids[1].ndim != 2:
        raise ValueError(
            f"values must be real numbers of shape {shape}, as over has, but has shape "
            f"{table.shape}. Choose one number from the sweep's result."
        )
    ax = labelled(ax, tuple(over))
    orders, edges = [np.argsort(grid) for grid in grids], []
    for grid, set_scale in zip(map(np.sort, grids), (ax.set_xscale, ax.set_yscale), strict=True):
        if is_log := _is_geometric(grid):
            set_scale("log")
        edges.append(np.exp(_edges(np.log(grid))) if is_log else _edges(grid))
    colours = mpl.colormaps.get_cmap(style.pop("cmap", "viridis")).with_extremes(bad=_FAILED)
    mesh = ax.pcolormesh(*edges, table[np.ix_(*orders)].T.astype(float), cmap=colours, **style)
    ax.figure.colorbar(mesh, ax=ax, label=drawable(label))
    return ax


def _is_geometric(grid: np.ndarray) -> bool:
    if len(grid) < 3 or grid[0] <= 0 or grid[-1] < _LEAST_SPAN * grid[0]:
        return False
    return np.allclose(grid[1:] / grid[:-1], grid[1] / grid[0], rtol=_SAME_RATIO)


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1.0)
    middles = (centres[:-1] + centres[1:]) / 2
    return np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]]
