"""The kinds of events: what vanishes at each, what defines it, and what it is called.

The test function of a local bifurcation is the real part of one eigenvalue of an equilibrium, or of
the logarithm of one Floquet multiplier of a cycle. Where it vanishes, the imaginary part tells the
kind (Kuznetsov, *Elements of Applied Bifurcation Theory*, chapter 10).
"""

from typing import Literal, NamedTuple

import numpy as np

#: An imaginary part of 0 or of π, and any other for an equilibrium and for a cycle.
Critical = Literal["real", "negative", "imaginary", "complex"]


class Kind(NamedTuple):
    label: str
    #: The abbreviation in a diagram.
    mark: str = ""
    #: The eigenvalue or multiplier whose test function vanishes, if one does.
    critical: Critical | None = None
    #: Whether an equation for `critical`, added to the solution's own, has a regular root. That
    #: defining system is `equilibria.DefiningSystem`, or for a cycle the test function itself.
    has_defining_system: bool = False
    #: If a branch that finds it ends there: why, as a format string over the `place`.
    ending: str = ""
    #: For an equilibrium of codimension two, the kinds of its `mode_equations`.
    modes: tuple[str, ...] = ()
    #: For any point of codimension two, the curves that leave it. The first is the default.
    curves: tuple[str, ...] = ()


KINDS = {
    "fold": Kind("fold", "LP", "real", True),
    "hopf": Kind("Hopf", "H", "imaginary", True),
    "period_doubling": Kind("period doubling", "PD", "negative", True),
    "torus": Kind("torus", "NS", "complex", True),
    "branch_point": Kind("branch point", "BP", "real"),
    "fold_and_doubling": Kind("fold and doubling", "LPC+PD"),
    "period_halving": Kind(
        "period halving",
        "PD",
        "real",
        ending="Period halving: at {place} the branch ends on the cycles of half its period.",
    ),
    "homoclinic": Kind("homoclinic", "HOM"),
    "heteroclinic": Kind("heteroclinic", "HET"),
    "snic": Kind("saddle-node on a cycle", "SNIC"),
    "cusp": Kind("cusp", "CP", modes=("fold",), curves=("fold",)),
    "bogdanov_takens": Kind(
        "Bogdanov-Takens",
        "BT",
        ending="Bogdanov-Takens point: at {place} the frequency of the Hopf points falls to zero.",
        modes=("hopf",),
        curves=("homoclinic", "hopf", "fold"),
    ),
    "bautin": Kind("Bautin", "GH", modes=("hopf",), curves=("fold_of_cycles", "hopf")),
    "zero_hopf": Kind("zero-Hopf", "ZH", modes=("hopf", "fold"), curves=("torus", "hopf", "fold")),
    "double_hopf": Kind(
        "double Hopf",
        "HH",
        modes=("hopf", "hopf"),
        curves=("torus", "second_torus", "hopf", "second_hopf"),
    ),
    "saddle_node_loop": Kind("saddle-node loop", "SNL", curves=("fold",)),
    "folded_saddle_node": Kind("folded saddle-node", "FSN", "real"),
    "degenerate_folded_node": Kind("degenerate folded node", "DFN"),
    "averaged_equilibrium": Kind("zero of the averaged flow", "AV"),
    "unresolved": Kind("unresolved", "?"),
    "value": Kind("value"),
}
#: Those of codimension one that are local, can be solved for, and followed in two parameters.
DEFINED = tuple(name for name, kind in KINDS.items() if kind.has_defining_system)
#: Those in which a period becomes infinite. They can be solved for and followed too.
GLOBAL = ("homoclinic", "heteroclinic", "snic")


def critical_of(angle: float, error: float, *, is_cycle: bool) -> Critical:
    """From the imaginary part of an eigenvalue or of a log multiplier, and its error."""
    if abs(angle) <= error:
        return "real"
    if not is_cycle:
        return "imaginary"
    return "negative" if np.pi - abs(angle) <= error else "complex"


def generic_kind(critical: Critical) -> str:
    """The bifurcation that has this eigenvalue or multiplier, unless the model is special."""
    return next(name for name in DEFINED if KINDS[name].critical == critical)
