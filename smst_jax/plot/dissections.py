"""A burst, laid over the bifurcation diagram of its fast subsystem."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from smst_jax.analyses.dissection import Dissection
from smst_jax.analyses.phases import SPIKE
from smst_jax.collocation.measures import prominent
from smst_jax.core.inputs import index_of
from smst_jax.plot.axes import Axes, labelled, legend
from smst_jax.plot.branches import MARKER
from smst_jax.plot.diagrams import draw_branches, label_events
from smst_jax.plot.style import GREEN, ORANGE, SKY, styled
from smst_jax.plot.trajectories import smooth_curves

#: Events farther from the orbit than so many times its range would leave it too narrow to read.
_FRAMED = 5.0
#: A trajectory that never repeats is shown against time for so many peaks.
_PEAKS = 60
_MARGIN, _POINTS = 0.08, 20_000
_ALONG = "along a saddle slow manifold"


def dissection(
    dissection: Dissection, variable: str | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw the orbit over the fast subsystem's branches and bifurcations.

    Args:
        dissection: A result of `dissect`.
        variable: The fast variable to show; by default the first. With two slow variables, the
            diagram's axes are those.
        ax: The axes for the diagram. By default a new figure also shows the orbit against time.
        style: Properties of the orbit's line, such as `color`.
    """
    if not isinstance(dissection, Dissection):
        raise TypeError(f"Expected the result of dissect, not {type(dissection).__name__}.")
    orbit, slow = dissection.orbit, dissection.slow_names
    shown = orbit.names[index_of(variable or 0, orbit.names[: -len(slow)])]
    across, upward = slow[0], slow[1] if len(slow) == 2 else shown
    columns = [orbit.names.index(name) for name in (across, upward)]
    look = styled({"color": ORANGE, "linewidth": 0.8, "zorder": 3, "label": "orbit"}, style)
    if hasattr(orbit, "t"):
        t, z = from_silence(orbit)
    else:
        t, z = np.zeros(1), np.array([orbit.z])
        look = look | {"marker": "*", "markersize": 12, "label": "rest", "zorder": 7}
    if ax is None and len(t) > 1:
        top, ax = plt.subplots(2, height_ratios=(1, 3), figsize=(7.5, 6), layout="constrained")[1]
        labelled(top, ("t", shown)).plot(t, z[:, orbit.names.index(shown)], **look)
        top.set_title(dissection.kind or "")
        peaks = t[prominent(z[:, 0], SPIKE * np.ptp(z[:, 0]), False)[0]][_PEAKS:]
        top.set_xlim(t[0], t[-1] if hasattr(orbit, "period") or not len(peaks) else peaks[0])
    ax = labelled(ax, (across, upward))
    if dissection.branches:
        draw_branches(dissection.branches, dissection.events, across, upward, ax, {})
    ax.plot(*z[:, columns].T, **look)
    for first, last in dissection.saddle_pieces:
        piece = np.asarray(orbit(np.linspace(first, last, 200)))[:, columns]
        ax.plot(*piece.T, color=GREEN, linewidth=2, zorder=3.5, label=_ALONG)
    for point in dissection.folded_singularities:
        marker = {"node": "o", "saddle": "X"}.get(point.kind, "s")
        place = np.asarray(point.z)[columns]
        ax.plot(*place, marker=marker, color=SKY, label=f"folded {point.kind}", **MARKER)
    events = _frame(ax, dissection, z[:, columns[0]]) if len(slow) == 1 else dissection.events
    label_events(ax, events, across, upward)
    return legend(ax, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def from_silence(orbit: Any) -> tuple[np.ndarray, np.ndarray]:
    """Times and states. A period starts in its longest pause between spikes."""
    t, z = (x[0] for x in smooth_curves(orbit, _POINTS))
    if not hasattr(orbit, "period"):
        return t, z
    spikes = t[prominent(z[:, 0], SPIKE * np.ptp(z[:, 0]), True)[0]] if np.ptp(z[:, 0]) else t[:1]
    pauses = np.diff(spikes, append=spikes[0] + t[-1])
    since, pause = (t - spikes[pauses.argmax()]) % t[-1], pauses.max()
    # A plateau may fill the first part of the pause, but the lowest point comes after it.
    lowest = since[np.argmin(np.where(since <= pause, z[:, 0], np.inf))]
    at = np.argmin(np.abs(since - (lowest + pause) / 2))
    return np.append(t[at:], t[1 : at + 1] + t[-1]) - t[at], np.vstack([z[at:], z[1 : at + 1]])


def _frame(ax: Axes, dissection: Dissection, visited: np.ndarray) -> list[Any]:
    """Set the limits round the orbit and the events near it, and return those."""
    reach = _FRAMED * np.ptp(visited) if dissection.kind not in ("rest", "tonic") else np.inf
    events = [x for x in dissection.events if np.abs(visited - x.value).min() <= reach]
    values = np.append(visited, [x.value for x in events])
    if not (width := np.ptp(values)) or not events:
        return events
    low, high = values.min() - _MARGIN * width, values.max() + _MARGIN * width
    x, y = np.vstack([line.get_xydata() for line in ax.lines]).T
    heights = y[(low <= x) & (x <= high)]
    margin = _MARGIN * (np.ptp(heights) or 1.0)
    ax.set(xlim=(low, high), ylim=(heights.min() - margin, heights.max() + margin))
    return events
