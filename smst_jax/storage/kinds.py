"""The names by which files know the library's classes and their fields.

These names are the file format, and never change. A class may move or be renamed freely. A field
is saved under its name without leading underscores, so:

- a new class needs a line in `KINDS`, and its arrays one in `shapes.SHAPES`;
- a new field needs a default, or a type that allows None, for files that lack it;
- a renamed field needs a line in `FILE_NAMES`.
"""

import dataclasses
import typing
from typing import Any

import jax
import numpy as np

from smst_jax.analyses.diagram_result import Diagram
from smst_jax.analyses.dissection import Dissection
from smst_jax.analyses.time_scales import TimeScales
from smst_jax.bifurcations.event import Event
from smst_jax.branches.results import Branch
from smst_jax.collocation.bvp import TwoPoint
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.critical.manifold import CriticalManifold, Sheet
from smst_jax.critical.points import FastFold, FastHopf, FoldedProblem, FoldedSingularity
from smst_jax.fitting.result import Fit, TraceFit
from smst_jax.folded_node.funnel import Funnel
from smst_jax.folded_node.problem import CanardProblem, MaximalCanard
from smst_jax.folded_node.result import Canards
from smst_jax.invariant.base import BaseTrajectory
from smst_jax.invariant.bracketing import Bracketing
from smst_jax.invariant.expansion import Expansion
from smst_jax.invariant.family import Family, LocalManifold
from smst_jax.invariant.fibres import Fibres
from smst_jax.invariant.intersection import Intersection
from smst_jax.ivp.goal import Goal
from smst_jax.ivp.return_map import ReturnMap
from smst_jax.orbits import clock, connections, cycles, forced
from smst_jax.orbits.equilibria import Equilibrium
from smst_jax.orbits.phase_response import PhaseResponse
from smst_jax.slow.manifold import SlowFlow, SlowManifold, SlowProblem
from smst_jax.slow.surface import SlowSurface
from smst_jax.system import Model, Plane, Section
from smst_jax.system.laws import Laws

KINDS: dict[str, type] = {
    "trajectory": Trajectory,
    "slow_manifold": SlowManifold,
    "slow_flow": SlowFlow,
    "slow_surface": SlowSurface,
    "equilibrium": Equilibrium,
    "periodic_orbit": cycles.PeriodicOrbit,
    "forced_orbit": forced.ForcedOrbit,
    "homoclinic_orbit": connections.HomoclinicOrbit,
    "heteroclinic_orbit": connections.HeteroclinicOrbit,
    "phase_response": PhaseResponse,
    "diagram": Diagram,
    "dissection": Dissection,
    "critical_manifold": CriticalManifold,
    "fast_fold": FastFold,
    "fast_hopf": FastHopf,
    "folded_singularity": FoldedSingularity,
    "canards": Canards,
    "maximal_canard": MaximalCanard,
    "funnel": Funnel,
    "fibres": Fibres,
    "expansion": Expansion,
    "family": Family,
    "intersection": Intersection,
    "return_map": ReturnMap,
    "bracketing": Bracketing,
    "branch": Branch,
    "event": Event,
    "fit": Fit,
    "trace_fit": TraceFit,
    "time_scales": TimeScales,
    # The parts of results.
    "section": Section,
    "model": Model,
    "plane": Plane,
    "goal": Goal,
    "two_point": TwoPoint,
    "sheet_run": SlowProblem,
    "folded_setting": FoldedProblem,
    "canard_setting": CanardProblem,
    "sheet": Sheet,
    "launch": LocalManifold,
    "along": BaseTrajectory,
    "cycle_setting": cycles.PeriodicProblem,
    "forced_setting": forced.ForcedProblem,
    "clocked_model": clock.ClockedModel,
    "pieces": clock.Pieces,
    "laws": Laws,
    "departure": cycles.Departure,
    "connection_setting": connections.HomoclinicProblem,
    "heteroclinic_setting": connections.HeteroclinicProblem,
}
NAMES = {cls: name for name, cls in KINDS.items()}

#: The names in files of fields that have another in their class, by (class, field).
FILE_NAMES: dict[tuple[type, str], str] = {
    (Canards, "_conditions"): "gates",
    (Family, "_local"): "launch",
    (LocalManifold, "base"): "along",
    (LocalManifold, "eigenbases"): "guide",
    (cycles.PeriodicOrbit, "problem"): "setting",
    (connections.HomoclinicOrbit, "problem"): "setting",
}


def upgraded(result: Any) -> Any:
    """A loaded result with what older files say only by its kind."""
    if isinstance(result, SlowFlow) and result.problem is not None:
        problem = dataclasses.replace(result.problem, is_reduced=True)
        return dataclasses.replace(result, problem=problem)
    return result


def fields_of(cls: type) -> dict[str, dataclasses.Field[Any]]:
    """A class's fields, by their names in files."""
    found = {}
    for field in dataclasses.fields(cls):
        former = (FILE_NAMES.get((base, field.name)) for base in cls.__mro__)
        name = next(filter(None, former), field.name.lstrip("_"))
        if name in found:
            raise TypeError(f"Two fields of {cls.__name__} would both be saved as {name!r}.")
        if field.init:
            found[name] = field
    return found


def is_numeric(value: Any) -> bool:
    """Whether it is an array of numbers or flags, or one number."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.dtype.kind in "biufc"
    return type(value) in (int, float, complex)


def are_indices(value: Any, length: int) -> bool:
    if not is_numeric(value) or (array := np.asarray(value)).dtype.kind not in "iu":
        return False
    return bool(((array >= 0) & (array < length)).all())


def allows_none(field: dataclasses.Field[Any]) -> bool:
    if isinstance(field.type, str):
        return field.type.endswith("| None")
    return field.type is Any or type(None) in typing.get_args(field.type)
