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

from smst_jax.branches.results import Branch, Event
from smst_jax.collocation.bvp import TwoPoint
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.fitting.result import Fit
from smst_jax.manifolds import goal, slow
from smst_jax.manifolds.flow import along, bracketing, families, growth, meeting, returns, strong
from smst_jax.manifolds.geometry import canard_set, critical, points, surface
from smst_jax.orbits import connections, cycles, equilibria
from smst_jax.system import Model, Plane, Section

KINDS: dict[str, type] = {
    "trajectory": Trajectory,
    "slow_manifold": slow.SlowManifold,
    "slow_flow": slow.SlowFlow,
    "slow_surface": surface.SlowSurface,
    "equilibrium": equilibria.Equilibrium,
    "periodic_orbit": cycles.PeriodicOrbit,
    "homoclinic_orbit": connections.HomoclinicOrbit,
    "critical_manifold": critical.CriticalManifold,
    "fast_fold": points.FastFold,
    "fast_hopf": points.FastHopf,
    "folded_singularity": points.FoldedSingularity,
    "canards": canard_set.Canards,
    "fibres": strong.Fibres,
    "expansion": growth.Expansion,
    "family": families.Family,
    "intersection": meeting.Intersection,
    "return_map": returns.ReturnMap,
    "bracketing": bracketing.Bracketing,
    "branch": Branch,
    "event": Event,
    "fit": Fit,
    # The parts of results.
    "section": Section,
    "model": Model,
    "plane": Plane,
    "goal": goal.Goal,
    "two_point": TwoPoint,
    "sheet_run": slow.SheetRun,
    "sheet": critical.Sheet,
    "launch": families.Launch,
    "along": along.Along,
    "cycle_setting": cycles.Setting,
    "departure": cycles.Departure,
    "connection_setting": connections.Setting,
}
NAMES = {cls: name for name, cls in KINDS.items()}

#: The names in files of fields that have another in their class, by (class, field).
FILE_NAMES: dict[tuple[type, str], str] = {}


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


def has_default(field: dataclasses.Field[Any]) -> bool:
    missing = dataclasses.MISSING
    return field.default is not missing or field.default_factory is not missing


def allows_none(field: dataclasses.Field[Any]) -> bool:
    if isinstance(field.type, str):
        return field.type.endswith("| None")
    return field.type is Any or type(None) in typing.get_args(field.type)
