"""Differentiable slow manifolds of slow-fast ODEs. Importing it turns on JAX's 64-bit floats."""

import importlib
from types import ModuleType

import jax as _jax

from smst_jax import models
from smst_jax.analyses.averaging import averaged_flow
from smst_jax.analyses.diagram import diagram
from smst_jax.analyses.diagram_result import Diagram
from smst_jax.analyses.dissect import dissect
from smst_jax.analyses.dissection import Dissection
from smst_jax.analyses.time_scales import TimeScales, time_scales
from smst_jax.bifurcations.event import Event
from smst_jax.branches.bifurcation_point import bifurcation_point
from smst_jax.branches.continuation import continuation
from smst_jax.branches.results import Branch
from smst_jax.collocation.bvp import solve_bvp
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.failure import SolveError
from smst_jax.core.files import LoadError
from smst_jax.core.result import Result
from smst_jax.critical.fields import desingularised_field, slow_field
from smst_jax.critical.manifold import CriticalManifold, Sheet, critical_manifold
from smst_jax.critical.points import (
    FastFold,
    FastHopf,
    FoldedSingularity,
    fast_fold,
    fast_hopf,
    folded_singularity,
)
from smst_jax.fitting.driver import fit
from smst_jax.fitting.result import Fit, TraceFit
from smst_jax.fitting.trace import fit_trace
from smst_jax.folded_node.canards import maximal_canards
from smst_jax.folded_node.funnel import Funnel, funnel
from smst_jax.folded_node.problem import MaximalCanard
from smst_jax.folded_node.result import Canards
from smst_jax.invariant.bracketing import Bracketing, bracketing_test
from smst_jax.invariant.expansion import Expansion, expansion
from smst_jax.invariant.family import Family
from smst_jax.invariant.fibres import Fibres, fibres
from smst_jax.invariant.intersection import Intersection, intersection
from smst_jax.invariant.manifolds import stable_manifold, unstable_manifold
from smst_jax.ivp.integrate import integrate
from smst_jax.ivp.return_map import ReturnMap, return_map
from smst_jax.orbits.canard import canard_orbit
from smst_jax.orbits.connections import HeteroclinicOrbit, HomoclinicOrbit
from smst_jax.orbits.cycles import PeriodicOrbit
from smst_jax.orbits.equilibria import Equilibrium, equilibrium
from smst_jax.orbits.heteroclinic import heteroclinic_orbit
from smst_jax.orbits.homoclinic import homoclinic_orbit
from smst_jax.orbits.periodic import periodic_orbit
from smst_jax.orbits.phase_response import PhaseResponse, phase_response
from smst_jax.readers.model_file import ModelFile, read_model
from smst_jax.slow.manifold import SlowFlow, SlowManifold, slow_flow, slow_manifold
from smst_jax.slow.smst import smst_trajectory
from smst_jax.slow.surface import SlowSurface, slow_surface
from smst_jax.storage import load, save
from smst_jax.sweeps.driver import sweep
from smst_jax.system import Section, SlowFast, System
from smst_jax.system.conservation import conservation_laws

_jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

__all__ = [
    "Bracketing",
    "Branch",
    "Canards",
    "CriticalManifold",
    "Diagram",
    "Dissection",
    "Equilibrium",
    "Event",
    "Expansion",
    "Family",
    "FastFold",
    "FastHopf",
    "Fibres",
    "Fit",
    "FoldedSingularity",
    "Funnel",
    "HeteroclinicOrbit",
    "HomoclinicOrbit",
    "Intersection",
    "LoadError",
    "MaximalCanard",
    "ModelFile",
    "PeriodicOrbit",
    "PhaseResponse",
    "Result",
    "ReturnMap",
    "Section",
    "Sheet",
    "SlowFast",
    "SlowFlow",
    "SlowManifold",
    "SlowSurface",
    "SolveError",
    "System",
    "TimeScales",
    "TraceFit",
    "Trajectory",
    "averaged_flow",
    "bifurcation_point",
    "bracketing_test",
    "canard_orbit",
    "conservation_laws",
    "continuation",
    "critical_manifold",
    "desingularised_field",
    "diagram",
    "dissect",
    "equilibrium",
    "expansion",
    "fast_fold",
    "fast_hopf",
    "fibres",
    "fit",
    "fit_trace",
    "folded_singularity",
    "funnel",
    "heteroclinic_orbit",
    "homoclinic_orbit",
    "integrate",
    "intersection",
    "load",
    "maximal_canards",
    "models",
    "periodic_orbit",
    "phase_response",
    "read_model",
    "return_map",
    "save",
    "slow_field",
    "slow_flow",
    "slow_manifold",
    "slow_surface",
    "smst_trajectory",
    "solve_bvp",
    "stable_manifold",
    "sweep",
    "time_scales",
    "unstable_manifold",
]


def __getattr__(name: str) -> ModuleType:
    """`smst.plot` and `smst.paper` load matplotlib, so they are imported on first use."""
    if name in ("plot", "paper"):
        return importlib.import_module(f"smst_jax.{name}")
    raise AttributeError(f"module 'smst_jax' has no attribute {name!r}")
