"""Nullclines and phase planes of systems with two variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smst_jax.collocation.trajectory import sampled
from smst_jax.core.inputs import as_ranges
from smst_jax.invariant.manifolds import stable_manifold, unstable_manifold
from smst_jax.numerics.scales import or_one
from smst_jax.orbits.equilibria import Equilibrium, equilibrium
from smst_jax.orbits.search.linearisation import linearise
from smst_jax.plot.axes import Axes, legend, phase_axes
from smst_jax.plot.branches import MARKER
from smst_jax.plot.style import BLACK, BLUE, GREEN, ORANGE, VERMILION, styled, verbatim
from smst_jax.system import Model, System

_GRID, _ARROWS = 200, 10
#: A saddle's manifolds are followed for so many of the longest time of any equilibrium, or steps.
_TIMES, _STEPS = 40.0, 2000
#: The most cells from which equilibria are solved for, and the fraction of the box within which two
#: are the same.
_MAX_GUESSES, _SAME = 200, 1e-6


def nullclines(
    system: System,
    params: Mapping[str, Any],
    box: Mapping[str, Any],
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the curves on which each of two variables stands still.

    Args:
        system: An autonomous system of two variables, such as a `fast_subsystem()`.
        params: Its parameters.
        box: `(low, high)` for both variables, by name. The first is drawn across.
        ax: The axes to draw on; by default those of a new figure.
        style: Properties of matplotlib's lines, such as `linewidth`.
    """
    return legend(_Plane(system, params, box, ax).draw_nullclines(style))


def phase_plane(
    system: System,
    params: Mapping[str, Any],
    box: Mapping[str, Any],
    *,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the `nullclines`, the flow's direction, the equilibria and the manifolds of saddles.
    The arguments are those of `nullclines`. `phase_portrait(orbit, ax=ax)` adds an orbit."""
    plane = _Plane(system, params, box, ax)
    ax, columns = plane.draw_nullclines(style), plane.columns
    some = (slice(_ARROWS // 2, None, _ARROWS),) * 2
    states, rates = plane.states[some][..., columns].T, plane.rates[some][..., columns].T
    arrows = rates / or_one(np.linalg.norm(plane.rates[some] / plane.widths, axis=-1)).T
    ax.quiver(*states, *arrows, color="0.75", angles="xy", scale_units="xy", scale=35, width=0.002)
    points = plane.equilibria()
    rates = np.abs([point.eigenvalues for point in points])
    for point in points:
        unstable = int((np.asarray(point.eigenvalues).real > 0).sum())
        label = ("stable equilibrium", "saddle", "unstable equilibrium")[unstable]
        look = {"marker": "oXo"[unstable], "color": "white" if unstable else BLACK, "label": label}
        ax.plot(*np.asarray(point.z)[columns], markersize=7, **look, **MARKER)
        if unstable == 1:
            _draw_manifolds(system, point, _TIMES / rates[rates > 0].min(), ax, columns)
    return legend(ax, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _draw_manifolds(
    system: System, saddle: Equilibrium, time: float, ax: Axes, columns: Any
) -> None:
    for follow, colour in ((stable_manifold, BLUE), (unstable_manifold, VERMILION)):
        family = follow(system, saddle, duration=time, max_steps=_STEPS, tol=1e-7, throw=False)
        for z in sampled(family.trajectories, 1, least_parts=6)[1]:
            ax.plot(*z[:, columns].T, color=colour, linewidth=1.2, label=f"{family.kind} manifold")


class _Plane:
    """The field on a grid, in the order of the system's variables."""

    def __init__(self, system: System, params: Any, box: Any, ax: Axes | None) -> None:
        self._system, self._params, self._model = system, params, Model.of(system, params)
        limits, names = as_ranges(box, "box"), system.names
        if len(names) != 2:
            raise ValueError(
                f"A phase plane has two variables, but the system has {len(names)}. Make the "
                "others parameters: system.split(slow=[...]).fast_subsystem()."
            )
        if set(limits) != set(names):
            raise ValueError(f"box must give (low, high) for {names[0]} and {names[1]}.")
        self._ax, self.columns = phase_axes(ax, tuple(limits), names)
        self._ax.set(**dict(zip(("xlim", "ylim"), limits.values(), strict=True)))
        self._low, high = np.array([limits[name] for name in names]).T
        self.widths = high - self._low
        self.states = np.stack(np.meshgrid(*np.linspace(self._low, high, _GRID).T), axis=-1)
        self.rates = self._field(self.states)

    def _field(self, states: np.ndarray) -> np.ndarray:
        return linearise(self._model, states.reshape(-1, 2))[0].reshape(states.shape)

    def draw_nullclines(self, style: dict[str, Any]) -> Axes:
        shifts = np.vstack([np.zeros(2), np.eye(2), -np.eye(2)]) * self.widths / _GRID
        for at, (name, colour) in enumerate(zip(self._system.names, (GREEN, ORANGE), strict=True)):
            contours = self._ax.contour(*self.states.T, self.rates[..., at].T, [0.0])
            look = styled({"color": colour, "label": f"{verbatim(name)}′ = 0"}, style)
            for points in filter(len, contours.allsegs[0]):
                # A rate also changes its sign at a pole, where it is larger than beside it.
                sizes = np.abs(self._field(points + shifts[:, None])[..., at])
                is_zero = sizes[0] <= sizes[1:].max(axis=0) / 2
                self._ax.plot(*np.where(is_zero, points.T, np.nan)[self.columns], **look)
            contours.remove()
        return self._ax

    def equilibria(self) -> list[Equilibrium]:
        """From the cells in which both rates change their signs."""
        corners = np.lib.stride_tricks.sliding_window_view(self.rates, (2, 2), axis=(0, 1))
        changes = (corners.min(axis=(3, 4)) <= 0) & (corners.max(axis=(3, 4)) >= 0)
        guesses = self.states[:-1, :-1][changes.all(axis=2)] + self.widths / _GRID / 2
        found: list[Equilibrium] = []
        for guess in guesses[:: 1 + len(guesses) // _MAX_GUESSES]:
            point = equilibrium(self._system, self._params, guess, throw=False)
            z = np.asarray(point.z)
            is_inside = (np.abs((z - self._low) / self.widths - 0.5) <= 0.5 + _SAME).all()
            is_new = all(np.abs((z - np.asarray(x.z)) / self.widths).max() > _SAME for x in found)
            if point.success and is_inside and is_new:
                found.append(point)
        return found
