"""Bifurcation diagrams."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from smst_jax.bifurcations.kinds import KINDS
from smst_jax.branches.results import Branch, measures, special_points, varied_parameters
from smst_jax.folded_node.problem import MaximalCanard
from smst_jax.plot.axes import Axes, labelled, legend, next_colour
from smst_jax.plot.style import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    drawable,
    styled,
)

Measure = str | Callable[[Any], Any] | None

#: A marker and its colour, by the event's kind.
MARKERS = {
    "fold": ("o", VERMILION),
    "hopf": ("s", PURPLE),
    "branch_point": ("D", GREEN),
    "period_doubling": ("^", SKY),
    "period_halving": ("v", SKY),
    "torus": ("h", ORANGE),
    "fold_and_doubling": ("X", BLUE),
    "bogdanov_takens": ("P", GREEN),
    "homoclinic": ("*", BLUE),
    "heteroclinic": ("*", SKY),
    "snic": ("*", ORANGE),
    "cusp": ("^", ORANGE),
    "bautin": ("s", SKY),
    "zero_hopf": ("D", PURPLE),
    "double_hopf": ("h", BLUE),
    "saddle_node_loop": ("o", "yellow"),
    "folded_saddle_node": ("o", VERMILION),
    "degenerate_folded_node": ("D", SKY),
    "averaged_equilibrium": ("d", "white"),
    "unresolved": ("*", GREY),
    "value": ("o", "white"),
}
MARKER = {"linestyle": "none", "markeredgecolor": BLACK, "markeredgewidth": 0.6, "zorder": 6}


def branch(
    branch: Branch,
    measure: Measure = None,
    *,
    against: Measure = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a measure along a branch: solid where stable, dashed where not, with the events marked.

    Args:
        branch: A result of `continuation`.
        measure: A variable, which for orbits shows both its extremes; `"max v"` or `"min v"`;
            `"period"`; a parameter; `"arclength"`; or a function of one solution. By default the
            second parameter of a curve in two, else the first variable.
        against: The measure across; by default the branch's parameter. `"arclength"` spreads out a
            branch whose parameter barely moves, as on canards.
        ax: The axes to draw on; by default those of a new figure.
        style: Properties of matplotlib's lines, such as `color` and `label`.
    """
    if not isinstance(branch, Branch):
        raise TypeError(f"Expected the result of continuation, not {type(branch).__name__}.")
    across, xs = measured(branch, branch.name if against is None else against)
    upward, ys = measured(branch, _default(branch) if measure is None else measure)
    if len(xs) > 1:
        raise ValueError(f"against needs one number for each orbit, such as 'max {across}'.")
    ax = labelled(ax, (across, upward))
    look = styled({"linewidth": 1.5, "zorder": 4}, style)
    look = look if "color" in look else look | {"color": next_colour(ax)}
    title = look.pop("label", "cycles" if hasattr(branch[0], "period") else "")
    for y in ys:
        for part, stability in stretches(branch):
            line = {"linestyle": "--" if stability == "unstable" else "-"} | look
            label = f"{stability} {title}".strip() if stability else drawable(style.get("label"))
            ax.plot(xs[0][part], y[part], label=label, **line)
        for event in special_points(branch):
            marker, colour = MARKERS[event.kind]
            label = KINDS[event.kind].label
            at = xs[0][event.index], y[event.index]
            ax.plot(*at, marker=marker, color=colour, label=label, **MARKER)
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=6)
    return legend(ax)


def _default(branch: Branch) -> str:
    varied = [name for name in varied_parameters(branch) if name != branch.name]
    if not varied and isinstance(branch[0], MaximalCanard):
        # A maximal canard's ends are held, so most of its extremes barely move.
        ends = measures(branch)
        sizes = {x: np.ptp([ends[f"min {x}"], ends[f"max {x}"]]) for x in branch.names[-2:]}
        moves = {
            f"{e} {x}": np.ptp(ends[f"{e} {x}"]) / sizes[x] for x in sizes for e in ("min", "max")
        }
        return max(moves, key=moves.__getitem__)
    return (varied or branch.names)[0]


def measured(branch: Branch, measure: Measure) -> tuple[str, list[np.ndarray]]:
    """A label, and one or two numbers for each point."""
    if callable(measure):
        values = np.array([measure(solution) for solution in branch], float)
        if values.shape != (len(branch),):
            raise ValueError(f"A measure must give one number, not the shape {values.shape[1:]}.")
        return getattr(measure, "__name__", "measure").replace("<lambda>", "measure"), [values]
    numbers = {k: v for k, v in branch.params.items() if getattr(v, "shape", 0) == (len(branch),)}
    known = numbers | measures(branch)
    if measure in known:
        return measure, [known[measure]]
    if measure in branch.names:
        return measure, [known[f"max {measure}"], known[f"min {measure}"]]
    if measure == "arclength":
        return measure, [branch.arclength]
    # So that one measure serves for the equilibria and the cycles of a diagram.
    if str(measure)[:4] in ("max ", "min ") and str(measure)[4:] in branch.names:
        return str(measure), [known[str(measure)[4:]]]
    choices = ", ".join(dict.fromkeys([*branch.names, *known, "arclength"]))
    raise ValueError(f"A measure is a function or one of {choices}, not {measure!r}.")


def stretches(branch: Branch) -> list[tuple[slice, str]]:
    """Stretches of one stability. An event's point has that of the stretch which it ends."""
    signs = np.sign(branch.unstable_dimension[min(1, len(branch) - 1) :])
    edges = [0, *(np.flatnonzero(np.diff(signs)) + 1), len(signs)]
    words = {-1: "", 0: "stable", 1: "unstable"}
    return [(slice(a, b + 1), words[signs[a]]) for a, b in itertools.pairwise(edges)]
