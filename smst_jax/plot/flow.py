"""Figures of families of trajectories, their traces, and return maps."""

from typing import Any

import numpy as np

from smst_jax.core.inputs import index_of
from smst_jax.invariant.family import Family, manifold_of
from smst_jax.ivp.return_map import ReturnMap, counts_spikes
from smst_jax.plot.axes import Axes, Variables, concrete, labelled, legend, next_colour, phase_axes
from smst_jax.plot.style import BLUE, GREY, VERMILION, styled
from smst_jax.plot.trajectories import joined, smooth_curves
from smst_jax.system import Section

_STYLES: dict[str, dict[str, Any]] = {
    "unstable": {"color": VERMILION, "label": "$W^u$"},
    "stable": {"color": BLUE, "label": "$W^s$"},
}
_MARKERS = "osD^v"


def family(
    manifold: Family, variables: Variables = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the members of W^u or W^s that reached their goal. The arguments are as in
    `phase_portrait`."""
    _require(manifold, Family, "unstable_manifold or stable_manifold")
    ax, columns = phase_axes(ax, variables, manifold.names)
    curves = smooth_curves(manifold.trajectories)[1][concrete(manifold.reached)]
    look = styled({"linewidth": 0.6, "alpha": 0.8, **_STYLES[manifold.kind]}, style)
    ax.plot(*joined(curves)[:, columns].T, **look)
    return legend(ax)


def trace(
    manifold: Family,
    variables: Variables = None,
    *,
    section: Section | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw where the members of W^u or W^s end, or first cross `section`. Neighbours are joined.

    By default the axes show the first two variables that are not constant on the section.
    """
    _require(manifold, Family, "unstable_manifold or stable_manifold")
    names, points = manifold.names, concrete(manifold.trace(section))
    # Axes that are labelled keep their variables. A wrong `ax` is refused by `phase_axes`.
    if variables is None and not getattr(ax, "get_xlabel", lambda: "")():
        fixed = concrete(manifold_of(manifold).goal.plane.normal) != 0
        if section is not None:
            fixed = np.arange(len(names)) == index_of(section.name, names)
        variables = [names[at] for at in np.argsort(fixed, kind="stable")[:2]]
    ax, columns = phase_axes(ax, variables, names)
    marker = "x" if manifold.kind == "unstable" else "s"
    look = {"marker": marker, "markersize": 4, "linewidth": 0.7, "linestyle": ":"}
    curves = joined(points.reshape(*manifold_of(manifold).shape, -1))
    ax.plot(*curves[:, columns].T, **styled(look | _STYLES[manifold.kind], style))
    return legend(ax)


def return_map(
    result: ReturnMap, variable: str | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw a variable's return against its start, by number of spikes, with the jumps and the
    diagonal. By default it is the first variable that changes along the segment."""
    _require(result, ReturnMap, "return_map")
    start, end, spikes = map(concrete, (result.start, result.end, result.spikes))
    moving = np.flatnonzero(start[0] != start[-1])
    column = moving[0] if variable is None else index_of(variable, result.names)
    name = result.names[column]
    if column not in moving:
        raise ValueError(f"{name} is constant on the segment. Choose {result.names[moving[0]]}.")
    ax = labelled(ax, (name, f"{name} on return"))
    for at, number in enumerate(np.unique(spikes[spikes >= 0])):
        look = {"marker": _MARKERS[at % len(_MARKERS)], "markersize": 2.5, "linestyle": "none"}
        if counts_spikes(result):
            look["label"] = f"{number} spike{'s' * int(number != 1)}"
        chosen = spikes == number
        look = styled(look | {"color": next_colour(ax)}, style)
        ax.plot(start[chosen, column], end[chosen, column], **look)
    for place in concrete(result.jumps)[:, column]:
        ax.axvline(place, color=GREY, linestyle=":", linewidth=1, label="jump")
    # The diagonal must not widen the view, or a contracting map would look flat.
    limits = ax.get_ylim()
    ax.plot(*[start[[0, -1], column]] * 2, color=GREY, linewidth=0.8, label="diagonal")
    ax.set_ylim(limits)
    return legend(ax)


def _require(result: Any, kind: type, source: str) -> None:
    if not isinstance(result, kind):
        raise TypeError(f"Expected a result of smst_jax.{source}, not {type(result).__name__}.")
    if concrete(result.t).ndim > 1:  # type: ignore[attr-defined]
        raise ValueError("The result is a batch. Draw one member at a time.")
