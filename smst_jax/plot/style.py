"""The colours and line styles that all figures share."""

from typing import Any

from matplotlib import cbook
from matplotlib.lines import Line2D

from smst_jax.plot.text import drawable

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, BLACK, GREY = "#E69F00", "#56B4E9", "#000000", "#808080"

#: The colours of successive trajectories. Those of sheets come last.
CYCLE = (BLACK, ORANGE, PURPLE, SKY, GREEN, VERMILION, BLUE)
#: The line style repeats what the colour says, for print in grey.
STABILITY: dict[str, dict[str, Any]] = {
    "attracting": {"color": BLUE, "linestyle": "-"},
    "repelling": {"color": VERMILION, "linestyle": ":"},
    "saddle": {"color": GREEN, "linestyle": "--"},
    "nonhyperbolic": {"color": GREY, "linestyle": "-."},
}


def styled(defaults: dict[str, Any], style: dict[str, Any]) -> dict[str, Any]:
    """Line properties in which the user's, under any of matplotlib's aliases, win."""
    own = cbook.normalize_kwargs(style, Line2D)
    return defaults | own | ({"label": drawable(own["label"])} if "label" in own else {})
