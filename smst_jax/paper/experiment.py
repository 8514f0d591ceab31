"""What the recipes share: their result, their panels, and the pieces of a closed orbit.

The paper glues its closed orbits from pieces. Here each is solved whole, and its pieces are found
afterwards by their distance from the slow manifolds.
"""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from smst_jax.collocation.trajectory import Trajectory
from smst_jax.plot.trajectories import smooth_curves


class Experiment(NamedTuple):
    """A figure of the paper, and by name the results behind it."""

    figure: Figure
    results: dict[str, Any]


def panels(title: str, count: int = 1, *, space: bool = False) -> tuple[Figure, Any]:
    """A new figure with a row of axes, which are three-dimensional if `space` is true."""
    figure, axes = plt.subplots(
        ncols=count,
        figsize=(2.5 + 4 * count, 5.5 if space else 4.5),
        layout="constrained",
        squeeze=False,
        subplot_kw={"projection": "3d"} if space else None,
    )
    figure.suptitle(title)
    for ax in axes[0]:
        ax.locator_params(nbins=5)
        if space:
            ax.set_box_aspect(None, zoom=0.9 if count == 1 else 0.82)
    return figure, axes[0]


def is_near(z: np.ndarray, manifold: Trajectory) -> np.ndarray:
    """Whether each state is within 1% of the orbit's extent, too near to see, of the manifold."""
    gaps = (z[:, None] - smooth_curves(manifold, 800)[1]) / np.ptp(z, axis=0)
    return np.abs(gaps).max(axis=2).min(axis=1) < 0.01


def piece_of(inside: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The points of a piece and the next one, so that pieces join; NaN elsewhere."""
    return np.where((inside | np.append(False, inside[:-1]))[:, None], z, np.nan)
