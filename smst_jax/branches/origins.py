"""What a result was solved from: its model, its free parameters and its options."""

import dataclasses
from typing import Any

from smst_jax.collocation import bvp
from smst_jax.collocation.options import DEFAULT_TOL, Options
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.parameters import Parameters
from smst_jax.orbits.connections import HomoclinicOrbit
from smst_jax.orbits.cycles import PeriodicOrbit
from smst_jax.orbits.equilibria import Equilibrium
from smst_jax.orbits.homoclinic import reversed_model
from smst_jax.orbits.solving import ORBIT_TOL
from smst_jax.system import Model

_ORBITS = PeriodicOrbit | HomoclinicOrbit


def can_be_followed(solution: Any) -> bool:
    is_recorded = isinstance(solution, Trajectory) and solution._problem is not None
    return is_recorded or isinstance(solution, Equilibrium | _ORBITS)


def free_names(solution: Any) -> tuple[str, ...]:
    """The parameters that a result was solved for."""
    record = getattr(solution, "_setting", None) or getattr(solution, "_problem", None)
    return getattr(record, "free", ())


def check_parameter(solution: Any, name: Any, what: str) -> None:
    params = solution.params if isinstance(solution.params, dict) else {}
    if not isinstance(name, str) or name not in params:
        raise ValueError(f"{what} must be one of the parameters {list(params)}, not {name!r}.")
    if getattr(params[name], "shape", None) != () or params[name].dtype.kind != "f":
        raise ValueError(f"The parameter {name!r} must be one number. Give it a key of its own.")
    if name in free_names(solution):
        raise ValueError(
            f"{name!r} is the parameter that this {type(solution).__name__} is solved for, so it "
            "cannot be set. Choose another. To follow a canard as an ordinary cycle, start from "
            "continuation(canard, name, until=..., free=())."
        )


def default_options(solution: Any, tol: Any, order: Any, intervals: Any) -> Options:
    if tol is None:
        tol = ORBIT_TOL if isinstance(solution, _ORBITS) else DEFAULT_TOL
    if order is None and isinstance(solution, Trajectory):
        order = 2 * solution._values.shape[-2] - 4
    return Options.of(tol, order, intervals)


def with_system(solution: Any, system: Any, params: Any) -> Any:
    """The result, with another model and parameters in place of those that it solves."""
    problem = getattr(solution, "_problem", None)
    if isinstance(problem, bvp.TwoPoint):
        if not (isinstance(system, tuple | list) and len(system) == 2) or problem.free_time:
            raise TypeError(
                "For a result of solve_bvp, system is the pair (field, boundary). A result of "
                "smst_trajectory takes none: solve it again with itself as the guess."
            )
        values = Parameters.of(params)
        functions = bvp.trace_both(*system, len(solution.names), values, problem.free)  # type: ignore[call-arg]
        problem = bvp.TwoPoint(*functions, values, problem.ends, problem.free, problem.names)
        return dataclasses.replace(solution, _problem=problem, _params=values)

    model = Model.of(system, params)
    if model.names != solution.names:
        raise ValueError(
            f"The system has the variables {', '.join(model.names)}, but the result has "
            f"{', '.join(solution.names)}. Give the system that it was computed with."
        )
    if isinstance(solution, Equilibrium):
        return dataclasses.replace(solution, _model=model)
    solution = dataclasses.replace(solution, _params=model.params)
    if problem is not None:
        return dataclasses.replace(solution, _problem=dataclasses.replace(problem, model=model))
    if isinstance(solution, HomoclinicOrbit) and solution._setting.is_reversed:
        model = reversed_model(model)
    return dataclasses.replace(
        solution, _setting=dataclasses.replace(solution._setting, model=model)
    )
