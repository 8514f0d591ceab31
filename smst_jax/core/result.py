"""The base of all results: their success, and how they print.

Every member of a result without an underscore is public for ever. So the rest of the library reads
a result's other parts through functions beside its class, such as `reason_of`.
"""

import dataclasses
from typing import Any, Self, TypeVar

import jax
import numpy as np

from smst_jax.core import display
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import is_traced, pytree, stop_gradient
from smst_jax.core.tables import Tabular


@pytree
class Result(Tabular):
    """What every solver's result can say about its success."""

    _reason: Reason

    @property
    def success(self) -> Array:
        """Whether the solve met its tolerance; an array of flags after `vmap`."""
        return ~stop_gradient(self._reason).failed

    @property
    def reason(self) -> Any:
        """Why the solve failed, or "". After `vmap`, an array of such strings.

        Inside `jit` or `vmap` it is an object that can be returned, then printed or indexed.
        """
        return self._reason if is_traced(self._reason) else self._reason.text()

    def check(self) -> Self:
        """Raise `SolveError` if the solve, or any member of its batch, failed."""
        self._reason.check()
        return self

    def _summary(self) -> str:
        """One successful result, in a line."""
        return ""

    def __repr__(self) -> str:
        flags = [group.happened for group in self._reason.groups]
        if is_traced(self) or not all(isinstance(x, np.ndarray | jax.Array) for x in flags):
            text = "traced"
        elif shape := np.shape(self.success):
            text = f"batch of shape {shape}, {np.sum(~self.success)} failed"
        else:
            text = summary_of(self) if self.success else f"failed: {self.reason}"
        return f"{type(self).__name__}({text})"

    def _facts(self) -> dict[str, str]:
        """The same as rows of a notebook's table, but for the parameters and the error."""
        return {}

    def _repr_html_(self) -> str | None:
        if is_traced(self):
            return None
        this, failed = stop_gradient(self), ~np.asarray(self.success)
        facts = {"variables": ", ".join(this.names)} if hasattr(this, "names") else {}
        if failed.ndim:
            facts["batch"] = f"shape {failed.shape}, {failed.sum()} failed"
        elif (params := getattr(this, "params", None)) is not None:
            facts["parameters"] = display.assignments(params)
        if failed.any():
            first = np.ravel(this.reason)[failed.argmax()]
            facts["first failure" if failed.ndim else "failed"] = first
        elif not failed.ndim:
            facts |= this._facts()
        if hasattr(this, "error") and not failed.all():
            facts["error"] = f"{np.max(np.asarray(this.error)[~failed]):.1e}"
        return display.card(type(self).__name__, facts)


R = TypeVar("R", bound=Result)


def reason_of(result: Result) -> Reason:
    return result._reason


def summary_of(result: Result) -> str:
    return stop_gradient(result)._summary()


def with_reason(result: R, reason: Reason) -> R:
    return dataclasses.replace(result, _reason=reason)


def checked(result: R, throw: bool) -> R:
    """How a solver returns: a failure raises if `throw` is true and the values are concrete."""
    result._reason.raise_if_known(throw)
    return result
