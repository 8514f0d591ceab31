"""The whole bifurcation diagram, as a figure for a paper."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import patheffects
from scipy.interpolate import PchipInterpolator

from smst_jax.analyses.diagram_result import Diagram
from smst_jax.analyses.survey import junctions
from smst_jax.bifurcations.event import Event
from smst_jax.bifurcations.kinds import KINDS
from smst_jax.branches.results import Branch
from smst_jax.numerics.scales import or_one
from smst_jax.plot.axes import Axes, labelled, legend
from smst_jax.plot.branches import MARKER, MARKERS, Measure, measured, stretches
from smst_jax.plot.style import BLACK, BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, styled

#: By the branch's kind: its label, its colour, and in two parameters its dashes.
CURVES = {
    "equilibrium": ("equilibria", BLACK, "-"),
    "cycle": ("cycles", BLUE, "-"),
    "fold": ("fold", BLACK, "-"),
    "hopf": ("Hopf", VERMILION, "-"),
    "homoclinic": ("homoclinic", BLUE, "--"),
    "heteroclinic": ("heteroclinic", SKY, "--"),
    "fold_of_cycles": ("fold of cycles", GREEN, "-."),
    "period_doubling": ("period doubling", PURPLE, ":"),
    "torus": ("torus", ORANGE, (0, (5, 1, 1, 1, 1, 1))),
}
#: Where a label may stand, in points from its marker, and the points drawn between two of a branch.
_OFFSETS = np.array([(x, y) for y in (9, -10, 19, -20, 29, -30) for x in (11, -11)])
_PARTS = 8
_CUT_SHORT = {"marker": "x", "linestyle": "none", "color": BLACK, "label": "cut short", "zorder": 6}


def diagram(
    diagram: Diagram, measure: Measure = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw all branches, each kind in its own style, with the bifurcations marked and labelled.

    Args:
        diagram: A result of `diagram`.
        measure: In one parameter, what to show upward, as in `branch`; by default the first
            variable. In two, the axes are the parameters.
        ax: The axes to draw on; by default those of a new figure.
        style: Properties of matplotlib's lines, such as `linewidth`.
    """
    if not isinstance(diagram, Diagram):
        raise TypeError(f"Expected the result of diagram, not {type(diagram).__name__}.")
    if not diagram.branches:
        raise ValueError(
            "The diagram has no branches. In two parameters, no curve crosses its box."
        )
    across, *second = diagram.over
    if second and measure is not None:
        raise ValueError("A diagram in two parameters shows those. Leave out measure.")
    upward = second[0] if second else diagram.branches[0].names[0] if measure is None else measure
    ax = draw_branches(diagram.branches, diagram.events, across, upward, ax, style)
    ax.set_xlim(diagram.over[across])
    if second:
        ax.set_ylim(diagram.over[second[0]])
    label_events(ax, diagram.events, across, upward)
    return legend(ax, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def draw_branches(
    branches: Sequence[Branch],
    events: Sequence[Event],
    across: str,
    upward: Measure,
    ax: Axes | None,
    style: dict[str, Any],
) -> Axes:
    """The lines and the markers. Branches that lack the measure, as equilibria lack a period, are
    left out."""
    shown = [x for x in branches if upward != "period" or x.kind == "cycle"]
    if not shown:
        raise ValueError("There are no cycles, so there is no period to show.")
    values = [measured(branch, upward) for branch in shown]
    ax = labelled(ax, (across, values[0][0]))
    for branch, (_, heights) in zip(shown, values, strict=True):
        title, colour, dashes = CURVES[branch.kind]
        for row, y in enumerate(heights):
            points = np.column_stack([branch.params[across], y])
            for part, stability in stretches(branch):
                own = _joined_up(branch, points, part, across, upward, row)
                look: dict[str, Any] = {"color": colour}
                look |= {"linestyle": "--" if stability == "unstable" else dashes}
                look |= {"label": f"{stability} {title}".strip(), "zorder": 4}
                look |= {"linewidth": 1.0 if stability == "unstable" else 1.6}
                ax.plot(*smooth(own).T, **styled(look, style))
            if not branch.success:
                ax.plot(*points[-1], **_CUT_SHORT)
    for event in events:
        (marker, colour), (mark, label) = MARKERS[event.kind], _names(event)
        look = {"marker": marker, "color": GREEN if mark == "LPC" else colour}
        # A star shows round the fold that it may share its place with.
        look |= {"label": f"{mark}: {label}", "markersize": 10 if marker == "*" else 5}
        for y in _heights(event, upward):
            ax.plot(event.params[across], y, **look, **MARKER)
    ax.locator_params(axis="x", nbins=6)
    return ax


def label_events(ax: Axes, events: Iterable[Event], across: str, upward: Measure) -> None:
    """Each label takes the first place that is farthest from the lines and the other labels."""
    ax.get_ylim()  # This brings the transform up to date.
    scale = 72 / ax.figure.dpi
    drawn = np.vstack([line.get_xydata() for line in ax.lines])
    lines = scale * ax.transData.transform(drawn[np.isfinite(drawn).all(axis=1)])
    taken: list[np.ndarray] = []
    frame = scale * ax.bbox.get_points()
    for event in events:
        if not len(heights := _heights(event, upward)):
            continue
        point = float(event.params[across]), heights[0]
        places = scale * ax.transData.transform(point) + _OFFSETS
        room = np.abs((places[:, None] - lines) / [1.6, 1]).max(axis=2).min(axis=1).clip(0, 6)
        for other in taken:
            room -= 20 * (np.abs(places - other) < [23, 9]).all(axis=1)
        room -= 10 * ((places < frame[0] + 9) | (places > frame[1] - 9)).any(axis=1)
        best = int(np.argmax(room - np.abs(_OFFSETS[:, 1]) / 4))
        taken.append(places[best])
        halo = [patheffects.withStroke(linewidth=2, foreground="white")]
        look = {"ha": "center", "va": "center", "fontsize": "small", "path_effects": halo}
        ax.annotate(
            _names(event)[0], point, _OFFSETS[best], textcoords="offset points", zorder=7, **look
        )


def smooth(points: np.ndarray) -> np.ndarray:
    """A curve through the points that has no extreme between them, since folds are points."""
    lengths = np.linalg.norm(np.diff(points, axis=0) / or_one(np.ptp(points, axis=0)), axis=1)
    is_new = np.append(True, lengths > 1e-9)
    if is_new.sum() < 3 or not np.isfinite(points).all():
        return points
    s = np.append(0.0, np.cumsum(lengths))[is_new]
    fine = np.interp(np.arange(_PARTS * (len(s) - 1) + 1) / _PARTS, np.arange(len(s)), s)
    return np.asarray(PchipInterpolator(s, points[is_new])(fine))


def _joined_up(
    branch: Branch, points: np.ndarray, part: slice, across: str, upward: Measure, row: int
) -> np.ndarray:
    """With the bifurcations just beyond the branch's ends, at which it starts and stops."""
    own, scale = points[part], or_one(np.ptp(points, axis=0))
    for event in junctions(branch):
        heights = _heights(event, upward)
        if not len(heights) or event.kind in ("snic", "branch_point"):
            continue
        point = np.array([event.params[across], heights[row % len(heights)]], float)
        distances = np.linalg.norm((points - point) / scale, axis=1)
        if distances.argmin() == 0 == part.start:
            own = np.vstack([point, own])
        elif distances.argmin() == len(points) - 1 and part.stop >= len(points):
            own = np.vstack([own, point])
    return own


def _names(event: Event) -> tuple[str, str]:
    if event.kind == "fold" and hasattr(event.solution, "period"):
        return "LPC", "fold of cycles"
    return KINDS[event.kind].mark, KINDS[event.kind].label


def _heights(event: Event, measure: Measure) -> np.ndarray:
    """The greatest value first. A connecting orbit is marked at its extremes."""
    solution = event.solution
    if callable(measure):
        is_drawn = hasattr(solution, "period") or not hasattr(solution, "t")
        return np.array([measure(solution)] if is_drawn else [], float)
    if measure in event.params:
        return np.array([event.params[measure]], float)
    if measure == "period":
        own = [2 * np.pi / event.frequency] if event.frequency else []
        return np.array([solution.period] if hasattr(solution, "period") else own, float)
    end, _, name = (
        str(measure).rpartition(" ") if measure not in solution.names else ("", "", measure)
    )
    if not hasattr(solution, "t"):
        return np.array([solution[name]], float)
    return np.array([getattr(solution, x)(name) for x in ([end] if end else ["max", "min"])], float)
