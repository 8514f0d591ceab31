"""What a recipe returns."""

from typing import Any, NamedTuple

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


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
