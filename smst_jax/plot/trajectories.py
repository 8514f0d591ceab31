"""Trajectories in phase space and against time."""

from typing import Any

import numpy as np

from smst_jax.collocation.trajectory import Trajectory, curve_of, sampled
from smst_jax.core.inputs import as_names, index_of
from smst_jax.critical.points import SpecialPoint
from smst_jax.orbits.equilibria import Equilibrium
from smst_jax.plot.axes import (
    Axes,
    Variables,
    concrete,
    labelled,
    legend,
    name_line,
    next_colour,
    phase_axes,
)
from smst_jax.plot.style import CYCLE, styled

_POINTS = 2000
_DASHES = ("-", "--", ":", "-.")


def phase_portrait(
    trajectory: Trajectory | Equilibrium | SpecialPoint,
    variables: Variables = None,
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a trajectory, or a batch of them, in the plane or the space of `variables`.

    Args:
        trajectory: Any solver's trajectory. Members of a batch that failed are left out. An
            equilibrium or a special point is drawn as a marker.
        variables: Two or three names. By default those that `ax` already shows, else the last
            variable across and the first upward.
        ax: The axes to draw on; by default those of a new figure.
        style: Properties of matplotlib's lines, such as `color` and `label`.
    """
    if isinstance(trajectory, Equilibrium | SpecialPoint):
        z = concrete(trajectory.z).reshape(-1, 1, len(trajectory.names))
        style = styled({"marker": "*", "markersize": 9, "linestyle": "none", "zorder": 7}, style)
    else:
        _, z = smooth_curves(trajectory)
    ax, columns = phase_axes(ax, variables, trajectory.names)
    ax.plot(*joined(z)[:, columns].T, **_line(ax, style))
    return legend(ax)


def time_series(
    trajectory: Trajectory, variables: Variables = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw variables, by default all, against time. The arguments are as in `phase_portrait`."""
    t, z = smooth_curves(trajectory)
    names = trajectory.names if variables is None else as_names(variables, "variables")
    columns = [index_of(name, trajectory.names) for name in names]
    is_crowded = len(names) > len(CYCLE)
    ax = labelled(ax, ("t", "state" if is_crowded else ", ".join(names)))
    for at, (name, column) in enumerate(zip(names, columns, strict=True)):
        look = styled({"linestyle": _DASHES[at // len(CYCLE) % len(_DASHES)]}, _line(ax, style))
        (line,) = ax.plot(joined(t[..., None])[:, 0], joined(z)[:, column], **look)
        if len(names) > 1 and "label" not in style:
            name_line(line, name)
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "ncols": 1 + len(names) // 22}
    return legend(ax, **(beside if is_crowded else {}))


def smooth_curves(trajectory: Trajectory, points: int = _POINTS) -> tuple[np.ndarray, np.ndarray]:
    """Times of shape (members, n) and states of shape (members, n, d), dense enough to look
    smooth: the mesh points alone of a high-order solution would make a polygon."""
    if not isinstance(trajectory, Trajectory):
        raise TypeError(f"Expected a trajectory, not {type(trajectory).__name__}.")
    t, values = concrete(trajectory.t), concrete(curve_of(trajectory).values)
    if t.ndim == 1 and not np.isfinite(values).any():
        raise ValueError(f"The trajectory failed, and holds no curve: {trajectory.reason}")
    times, states = sampled(trajectory, points, least_parts=4)
    return times.reshape(-1, times.shape[-1]), states.reshape(-1, *states.shape[-2:])


def joined(curves: np.ndarray) -> np.ndarray:
    """Curves of shape (members, n, d) as one line, with NaN between them to break it."""
    gaps = np.full_like(curves[:, :1], np.nan)
    return np.hstack([curves, gaps]).reshape(-1, curves.shape[-1])[:-1]


def _line(ax: Axes, style: dict[str, Any]) -> dict[str, Any]:
    properties = styled({"linewidth": 1.2, "zorder": 4}, style)
    return properties if "color" in properties else properties | {"color": next_colour(ax)}
