"""Differentiable slow manifolds of slow-fast ODEs. Importing it turns on JAX's 64-bit floats."""

import jax

from smst_jax import models
from smst_jax.collocation.bvp import solve_bvp
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.failure import SolveError
from smst_jax.manifolds.flow import *  # noqa: F403
from smst_jax.manifolds.geometry import *  # noqa: F403
from smst_jax.manifolds.slow import slow_flow, slow_manifold
from smst_jax.manifolds.smst import smst_trajectory
from smst_jax.orbits.canard import canard_orbit
from smst_jax.orbits.equilibria import equilibrium
from smst_jax.orbits.homoclinic import homoclinic_orbit
from smst_jax.orbits.periodic import periodic_orbit
from smst_jax.system import Section, SlowFast

jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

__all__ = [
    "Section",
    "SlowFast",
    "SolveError",
    "Trajectory",
    "canard_orbit",
    "equilibrium",
    "homoclinic_orbit",
    "models",
    "periodic_orbit",
    "slow_flow",
    "slow_manifold",
    "smst_trajectory",
    "solve_bvp",
]
