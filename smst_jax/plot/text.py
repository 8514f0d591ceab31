"""A user's text in a figure. Matplotlib reads what stands between dollar signs as mathematics."""

from typing import Any

import matplotlib as mpl
from matplotlib import cbook
from matplotlib.mathtext import MathTextParser

_TEX = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def verbatim(name: Any) -> str:
    """The text that matplotlib draws as `name`, sign for sign."""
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
