"""The colours and line styles that all figures share, and how they draw a user's text."""

from typing import Any

import matplotlib as mpl
from matplotlib import cbook
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, YELLOW, BLACK, GREY = "#E69F00", "#56B4E9", "#F0E442", "#000000", "#808080"

#: The colours of successive trajectories. Those of sheets come last.
CYCLE = (BLACK, ORANGE, PURPLE, SKY, GREEN, VERMILION, BLUE)
#: The line style repeats what the colour says, for print in grey.
STABILITY: dict[str, dict[str, Any]] = {
    "attracting": {"color": BLUE, "linestyle": "-"},
    "repelling": {"color": VERMILION, "linestyle": ":"},
    "saddle": {"color": GREEN, "linestyle": "--"},
    "nonhyperbolic": {"color": GREY, "linestyle": "-."},
}
_TEX = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def verbatim(name: Any) -> str:
    """The text that matplotlib draws as `name`. It reads dollar signs as marking mathematics."""
    if mpl.rcParams["text.usetex"]:
        return "".join(_TEX.get(sign, sign) for sign in str(name))
    return str(name).replace("$", r"\$") if mpl.rcParams["text.parse_math"] else str(name)


def drawable(label: Any) -> Any:
    """A `label=` keeps its mathematics. One that would raise when it is drawn becomes text."""
    if not isinstance(label, str) or mpl.rcParams["text.usetex"]:
        return label
    try:
        for line in filter(cbook.is_math_text, label.split("\n")):
            MathTextParser("path").parse(line)
    except ValueError:
        return verbatim(label)
    return label


def styled(defaults: dict[str, Any], style: dict[str, Any]) -> dict[str, Any]:
    """Line properties in which the user's, under any of matplotlib's aliases, win."""
    own = cbook.normalize_kwargs(style, Line2D)
    return defaults | own | ({"label": drawable(own["label"])} if "label" in own else {})
