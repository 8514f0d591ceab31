"""The result of a fit."""

import dataclasses
import html
from typing import Any, Self

import jax
import numpy as np

from smst_jax.core import display
from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import Array, ArrayLike, as_floats
from smst_jax.core.pytree import pytree, static
from smst_jax.core.tables import Columns, Tabular

#: The p-value below which a model does not fit: the chance of a false alarm.
_MISFIT = 1e-6


@pytree
class Fit(Tabular):
    """The best parameters that a fit found, and what the data say about them.

    Attributes:
        params: All parameters, with the free ones fitted.
        stderr: The standard error of each free parameter, in its own form and units. It is
            infinite where the data do not determine it, and NaN where it cannot be estimated.
        correlation: The correlations of the free numbers, in the order of `labels`.
        history: The loss `Σ r² / 2` at the start and after each step.
        path: For each free parameter that is one number, its values along `history`.
        residuals: The residuals at `params`.
        first_residuals: Those at the start.
        state: The state that belongs to `params`, if there is one.
        starts: With several starts, the fit from each, in their order.
        labels: A name for each free number.
        undetermined: The free parameters that the data do not determine, in whole or in part.
        success: Whether the fit reached a minimum.
        reason: Why it stopped.
        reduced_chi_square: `Σ (r / noise)²` for each degree of freedom: near 1 if the model fits.
            None unless `noise` was given, and NaN if no degree of freedom is left.
        p_value: The chance that such noise alone would give so large a chi-square.
    """

    params: dict[str, Any]
    stderr: dict[str, Any]
    correlation: np.ndarray
    history: np.ndarray
    path: dict[str, np.ndarray]
    residuals: np.ndarray
    first_residuals: np.ndarray
    state: Any
    starts: tuple["Fit", ...]
    labels: tuple[str, ...] = static()
    undetermined: tuple[str, ...] = static()
    success: bool = static()
    reason: str = static()
    reduced_chi_square: float | None = None
    p_value: float | None = None

    @property
    def loss(self) -> float:
        """`Σ r² / 2` at `params`: the least of `history`."""
        return float(np.min(self.history))

    @property
    def steps(self) -> int:
        return len(self.history) - 1

    def check(self) -> Self:
        """Raise `SolveError` unless the fit reached a minimum."""
        if not self.success:
            raise SolveError(self.reason)
        return self

    def to_dict(self) -> Columns:
        """A row for each free number: `parameter`, `value` and `stderr`."""
        labels, values, errors = [], [], []
        for name, stderr in self.stderr.items():
            # Leaves that are not free have None as their error.
            spreads = jax.tree.flatten_with_path(stderr, is_leaf=lambda leaf: leaf is None)[0]
            leaves = jax.tree.leaves(self.params[name], is_leaf=lambda leaf: leaf is None)
            for (path, spread), leaf in zip(spreads, leaves, strict=True):
                for at in () if spread is None else np.ndindex(np.shape(spread)):
                    labels.append(f"{name}{jax.tree_util.keystr(path)}{list(at) or ''}")
                    values.append(np.asarray(leaf)[at])
                    errors.append(np.asarray(spread)[at])
        return {
            "parameter": np.array(labels),
            "value": np.array(values),
            "stderr": np.array(errors),
        }

    def _rows(self) -> list[tuple[str, str, str]]:
        """Each free parameter's name, value and standard error, as text."""
        rows = []
        for name, stderr in self.stderr.items():
            if name in self.path:
                value, error = f"{self.params[name]:.10g}", f"{stderr:.2g}".replace("nan", "")
            else:
                value, error = f"{sum(map(np.size, jax.tree.leaves(stderr)))} numbers", ""
            rows.append((name, value, "undetermined" if name in self.undetermined else error))
        return rows

    def _outcome(self) -> str:
        best_of = f", the best of {len(self.starts)} starts" if self.starts else ""
        outcome = f"loss {self.loss:.3g} after {self.steps} steps{best_of}"
        if self.reduced_chi_square is None:
            return outcome
        return f"{outcome}; reduced chi-square {self.reduced_chi_square:.3g}"

    def __repr__(self) -> str:
        marks = {"": "", "undetermined": " (undetermined)"}
        values = ", ".join(
            f"{name} = {value}{marks.get(error, f' ± {error}')}"
            for name, value, error in self._rows()
        )
        converged = "converged" + ", but the model does not fit" * is_misfit(self.p_value)
        return f"Fit({values}; {self._outcome()}; {converged if self.success else self.reason})"

    def _repr_html_(self) -> str:
        table = display.grid(("parameter", "value", "standard error"), self._rows())
        return f"{table}<p><b>Fit</b>: {html.escape(f'{self._outcome()}. {self.reason}')}</p>"


@pytree
class TraceFit(Fit):
    """A `Fit` to a recording. Its `state` is the periodic orbit, and `fit(t)` the states at the
    recording's times. `residuals` are the model less the data, with NaN in the gaps.

    Attributes:
        shift: The orbit's own time at the recording's time zero.
        t: The times of the samples.
        observed: The samples, by name.
    """

    shift: float = dataclasses.field(kw_only=True)
    t: np.ndarray = dataclasses.field(kw_only=True)
    observed: dict[str, np.ndarray] = dataclasses.field(kw_only=True)

    def __call__(self, t: ArrayLike) -> Array:
        return self.state(as_floats(t, "t") + self.shift)


def is_misfit(p_value: float | None) -> bool:
    return p_value is not None and bool(p_value < _MISFIT)
