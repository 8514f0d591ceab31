"""The variables' rates, side by side."""

from typing import Any

import numpy as np

from smst_jax.analyses.time_scales import TimeScales
from smst_jax.plot.axes import Axes, labelled, legend
from smst_jax.plot.style import BLUE, GREY, VERMILION, styled, verbatim


def time_scales(scales: TimeScales, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw each variable's rate on a logarithmic axis, and shade the largest gap. A variable that
    never moves has no marker."""
    if not isinstance(scales, TimeScales):
        raise TypeError(f"Expected the result of time_scales, not {type(scales).__name__}.")
    ax = labelled(ax, ("rate", "variable"))
    names, rates = list(scales.rates), np.array(list(scales.rates.values()))
    rows, is_slow = np.arange(len(names)), np.isin(names, scales.slow)
    words = ("fast", "slow") if scales.is_clear else ("faster", "slower")
    for chosen, word, colour in zip((~is_slow, is_slow), words, (BLUE, VERMILION), strict=True):
        if (chosen := chosen & (rates > 0)).any():
            look = {"marker": "o", "linestyle": "none", "color": colour, "label": word}
            ax.plot(rates[chosen], rows[chosen], **styled(look, style))
    if 1 < scales.gap < np.inf:
        low, label = rates[is_slow].max(), f"a factor of {scales.gap:.3g}"
        ax.axvspan(low, low * scales.gap, color=GREY, alpha=0.15, linewidth=0, label=label)
    if rates.any():
        decades = np.log10(rates[rates > 0])
        ax.set_xscale("log")
        ax.set_xlim(10 ** np.floor(decades.min() - 0.05), 10 ** np.ceil(decades.max() + 0.05))
        ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set_yticks(rows, [verbatim(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.grid(axis="y", linewidth=0.4)
    return legend(ax)
