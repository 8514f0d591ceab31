"""What the stages of `fit_trace` share: the model, the recording, and one least-squares fit."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from smst_jax.core.pytree import stop_gradient
from smst_jax.fitting.driver import fit
from smst_jax.fitting.recording import Recording
from smst_jax.fitting.result import Fit
from smst_jax.system import Model, System

#: The most steps of a fit that only leads to the next.
_EARLY_STEPS = 12
#: By their numbers of further parameters.
_STAGES = ("nearly solving the model", "the orbit", "the stretched orbit")

#: From the free numbers and the last state: the residuals, their Jacobian and the new state. That
#: should be no pytree, so that `fit` passes it on untouched.
_Evaluate = Callable[[np.ndarray, Any], tuple[np.ndarray, np.ndarray, Any]]


@dataclasses.dataclass
class TraceProblem:
    system: System
    model: Model
    free: tuple[str, ...]
    start: np.ndarray
    data: Recording
    sigma: np.ndarray | None
    #: Those of `fit`.
    options: dict[str, Any]
    bar: Any

    def params(self, x: Any) -> dict[str, Any]:
        return self.model.with_values(self.free, x).params.unpack()

    def minimise(
        self, evaluate: _Evaluate, x: np.ndarray, more: dict[str, float], state: Any, **own: Any
    ) -> tuple[np.ndarray, Fit]:
        """`fit` for residuals that come with their Jacobian. `more` are further parameters."""
        names, last = (*self.free, *more), dict[bytes, Any]()

        def vector(params: Any) -> Any:
            return jnp.concatenate([jnp.ravel(params[name]) for name in names])

        def residuals(params: Any, state: Any) -> tuple[Any, Any]:
            known = np.asarray(stop_gradient(u := vector(params)))
            if known.tobytes() not in last:
                last.clear()
                last[known.tobytes()] = evaluate(known, state)
                self.bar.set_postfix_str(_STAGES[len(more)], refresh=False)
                self.bar.update()
            values, jacobian, state = last[known.tobytes()]
            return values + jacobian @ (u - known), state

        options: dict[str, Any] = {**self.options, **own, "jit": False, "progress": False}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The model does not fit", RuntimeWarning)
            found = fit(residuals, self.params(x) | more, free=names, state=state, **options)
        return np.asarray(vector(found.params)), found

    def early(self, tol: float) -> dict[str, Any]:
        return {"tol": tol, "max_steps": min(_EARLY_STEPS, self.options["max_steps"])}
