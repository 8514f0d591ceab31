"""The checks and defaults that `continuation` and `bifurcation_point` share."""

from typing import Any

import numpy as np

from smst_jax.collocation.options import Options
from smst_jax.collocation.trajectory import Trajectory, curve_of
from smst_jax.core.pytree import is_staged, stop_gradient
from smst_jax.system import Model
from smst_jax.system.conservation import is_broken
from smst_jax.system.model import is_forced


def check_parameter(solution: Any, name: Any, what: str) -> None:
    params = solution.params if isinstance(solution.params, dict) else {}
    if not isinstance(name, str) or name not in params:
        raise ValueError(f"{what} must be one of the parameters {list(params)}, not {name!r}.")
    if getattr(params[name], "shape", None) != () or params[name].dtype.kind != "f":
        raise ValueError(f"The parameter {name!r} must be one number. Give it a key of its own.")
    if name in solution.problem.free:
        raise ValueError(
            f"{name!r} is the parameter that this {type(solution).__name__} is solved for, so it "
            "cannot be set. Choose another. To follow a canard as an ordinary cycle, start from "
            "continuation(canard, name, until=..., free=())."
        )
    if (model := getattr(solution.problem, "model", None)) is not None and not is_staged(solution):
        _check_autonomous_and_conserving(*stop_gradient((model, solution)), name)


def _check_autonomous_and_conserving(model: Model, solution: Any, name: str) -> None:
    """A parameter that is zero may be all that keeps a stimulus off, or a total constant."""
    if not (model.is_frozen or model.laws):
        return
    moved = model.with_values((name,), np.array([1.01 * solution.params[name] or 1.0]))
    if model.is_frozen and is_forced(moved):
        raise ValueError(
            f"When {name} changes, the field depends on t. Hold the stimulus as it is at one time "
            "with system.freeze(t), or start from periodic_orbit(..., period=...)."
        )
    z = solution.problem.curve_of(solution).values[1, 1] if hasattr(solution, "t") else solution.z
    if model.laws and is_broken(moved, z):
        raise ValueError(
            f"When {name} changes, the system no longer conserves {', '.join(model.laws.totals)}. "
            f"Start from a solution at another value of {name}."
        )


def is_eps(solution: Any, name: str) -> bool:
    """Whether this parameter is a ratio of time scales, which stays positive."""
    has_eps = getattr(getattr(solution.problem, "model", None), "has_eps", True)
    return bool(name == "eps" and has_eps and solution.params["eps"] > 0)


def default_options(solution: Any, tol: Any, order: Any, intervals: Any) -> Options:
    """Those of the solver that made `solution`, with the order that it has."""
    if order is None and isinstance(solution, Trajectory):
        order = 2 * curve_of(solution).values.shape[-2] - 4
    return Options.of(solution.problem.default_tol if tol is None else tol, order, intervals)
