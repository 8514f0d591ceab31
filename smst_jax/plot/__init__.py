"""Figures with matplotlib. Each function takes and returns axes."""

from smst_jax.plot import flow
from smst_jax.plot.axes import legend
from smst_jax.plot.branches import branch
from smst_jax.plot.fits import fit_history, fit_to_data
from smst_jax.plot.flow import *  # noqa: F403
from smst_jax.plot.manifolds import canards, critical_manifold, surface
from smst_jax.plot.sweeps import heat_map
from smst_jax.plot.trajectories import phase_portrait, time_series

__all__ = ["canards", "critical_manifold", "legend", "phase_portrait", "surface", "time_series"]
__all__ += flow.__all__
__all__ += ["branch", "fit_history", "fit_to_data", "heat_map"]
