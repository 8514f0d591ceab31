"""Differentiable slow manifolds of slow-fast ODEs. Importing it turns on JAX's 64-bit floats."""

import importlib
from types import ModuleType

import jax as _jax

from smst_jax import models
from smst_jax.branches.bifurcations import bifurcation_point
from smst_jax.branches.follow import continuation
from smst_jax.collocation.bvp import solve_bvp
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.failure import SolveError
from smst_jax.fitting import fit
from smst_jax.manifolds.flow import (
    bracketing_test,
    expansion,
    fibres,
    integrate,
    intersection,
    return_map,
    stable_manifold,
    unstable_manifold,
)
from smst_jax.manifolds.geometry import (
    critical_manifold,
    desingularised_field,
    fast_fold,
    fast_hopf,
    folded_singularity,
    maximal_canards,
    slow_field,
    slow_surface,
)
from smst_jax.manifolds.slow import slow_flow, slow_manifold
from smst_jax.manifolds.smst import smst_trajectory
from smst_jax.orbits.canard import canard_orbit
from smst_jax.orbits.equilibria import equilibrium
from smst_jax.orbits.homoclinic import homoclinic_orbit
from smst_jax.orbits.periodic import periodic_orbit
from smst_jax.storage import LoadError, load, save
from smst_jax.sweeps import sweep
from smst_jax.system import Section, SlowFast

_jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

__all__ = [
    "LoadError",
    "Section",
    "SlowFast",
    "SolveError",
    "Trajectory",
    "bifurcation_point",
    "bracketing_test",
    "canard_orbit",
    "continuation",
    "critical_manifold",
    "desingularised_field",
    "equilibrium",
    "expansion",
    "fast_fold",
    "fast_hopf",
    "fibres",
    "fit",
    "folded_singularity",
    "homoclinic_orbit",
    "integrate",
    "intersection",
    "load",
    "maximal_canards",
    "models",
    "periodic_orbit",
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
    "unstable_manifold",
]


def __getattr__(name: str) -> ModuleType:
    """`smst.plot` and `smst.paper` load matplotlib, so they are imported on first use."""
    if name in ("plot", "paper"):
        return importlib.import_module(f"smst_jax.{name}")
    raise AttributeError(f"module 'smst_jax' has no attribute {name!r}")
