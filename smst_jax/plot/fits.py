"""How a fit went, and how well it matches the data."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from smst_jax.core.inputs import ArrayLike, as_floats, index_of
from smst_jax.fitting.result import Fit, TraceFit
from smst_jax.plot.axes import Axes, labelled, legend, next_colour
from smst_jax.plot.style import BLUE, GREY, styled
from smst_jax.plot.trajectories import smooth_curves

#: In a longer history the markers would merge.
_MAX_MARKERS = 40


def fit_history(fit: Fit, name: str | None = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the loss, or the free parameter `name`, against the step. Other starts are grey."""
    _check(fit)
    if name is not None and name not in list(fit.path):
        raise ValueError(
            f"name must be a free parameter that is one number: {list(fit.path)}, not {name!r}."
        )
    ax = labelled(ax, ("step", name or "loss"))

    def series(one: Fit) -> np.ndarray:
        return one.history if name is None else one.path[name]

    for start in fit.starts:
        ax.plot(series(start), color=GREY, linewidth=0.8, label="all starts")
    look = {"color": BLUE, "marker": "o" if fit.steps < _MAX_MARKERS else "", "markersize": 4}
    ax.plot(series(fit), **styled(look | ({"label": "best"} if fit.starts else {}), style))
    if name is None and (fit.history > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return legend(ax)


def fit_to_data(
    fit: Fit,
    x: ArrayLike,
    data: ArrayLike,
    *,
    sigma: ArrayLike = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the data against `x`, with the model at the start and at the end of the fit.

    The residuals must be `model - data`, or `(model - data) / sigma`: then `sigma` also gives the
    error bars. `data` has one row for each `x`, and may have several columns.
    """
    _check(fit)
    x, data = np.asarray(as_floats(x, "x")), np.asarray(as_floats(data, "data"))
    if x.ndim != 1 or data.shape[:1] != x.shape or data.size != np.size(fit.residuals):
        raise ValueError(
            f"data must hold one number for each of the {np.size(fit.residuals)} residuals, and "
            f"one row for each x, but data has shape {data.shape} and x has shape {x.shape}."
        )
    weights = np.asarray(as_floats(1.0 if sigma is None else sigma, "sigma"))
    pairs = zip(weights.shape[::-1], data.shape[::-1], strict=False)
    if weights.ndim > data.ndim or any(a not in (1, b) for a, b in pairs) or (weights <= 0).any():
        raise ValueError(f"sigma must be positive: one number, or an array of shape {data.shape}.")
    weights = np.broadcast_to(weights, data.shape)
    first, last = (
        data + weights * np.reshape(r, data.shape) for r in (fit.first_residuals, fit.residuals)
    )
    order = np.argsort(x)
    tables = (values.reshape(len(x), -1)[order].T for values in (data, weights, first, last))
    ax = labelled(ax, ("x", "data"))
    for measured, spread, before, after in zip(*tables, strict=True):
        colour = next_colour(ax)
        bars = None if sigma is None else spread
        ax.errorbar(x[order], measured, bars, fmt="o", color=colour, markersize=3.5, label="data")
        ax.plot(x[order], before, color=GREY, linestyle="--", linewidth=1, label="start")
        look = {"color": BLUE if data.ndim == 1 else colour, "label": "fit"}
        ax.plot(x[order], after, **styled(look, style))
    return legend(ax)


def fit_trace(
    fit: TraceFit, name: str | None = None, *, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw a fitted orbit over the recording, and through its gaps. `name` is any variable; by
    default the first that was observed."""
    if not isinstance(fit, TraceFit):
        raise TypeError(f"Expected the result of fit_trace, not {type(fit).__name__}.")
    name = next(iter(fit.observed)) if name is None else name
    column, (own, z) = index_of(name, fit.state.names), smooth_curves(fit.state)
    first, last, period = fit.t.min(), fit.t.max(), float(fit.state.period)
    turns = np.arange((first + fit.shift) // period, (last + fit.shift) // period + 1)
    t = (period * turns[:, None] + own - fit.shift).ravel()
    inside, name = (first <= t) & (t <= last), fit.state.names[column]
    ax = labelled(ax, ("t", name))
    if name in fit.observed:
        ax.plot(fit.t, fit.observed[name], ".", color=GREY, markersize=3, label="data")
    look = {"color": BLUE, "linewidth": 1.2, "label": "fit" if fit.success else "failed fit"}
    ax.plot(t[inside], np.tile(z[0, :, column], len(turns))[inside], **styled(look, style))
    return legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)


def _check(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"Expected the result of fit, not {type(fit).__name__}.")
