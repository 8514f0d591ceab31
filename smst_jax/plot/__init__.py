"""Figures with matplotlib. Each function takes and returns axes."""

from smst_jax.plot.axes import legend
from smst_jax.plot.branches import branch
from smst_jax.plot.diagrams import diagram
from smst_jax.plot.dissections import dissection
from smst_jax.plot.fits import fit_history, fit_to_data, fit_trace
from smst_jax.plot.flow import family, return_map, trace
from smst_jax.plot.folded_nodes import canards, funnel
from smst_jax.plot.manifolds import critical_manifold, surface
from smst_jax.plot.phase_planes import nullclines, phase_plane
from smst_jax.plot.sweeps import heat_map
from smst_jax.plot.time_scales import time_scales
from smst_jax.plot.trajectories import phase_portrait, time_series

__all__ = [
    "branch",
    "canards",
    "critical_manifold",
    "diagram",
    "dissection",
    "family",
    "fit_history",
    "fit_to_data",
    "fit_trace",
    "funnel",
    "heat_map",
    "legend",
    "nullclines",
    "phase_plane",
    "phase_portrait",
    "return_map",
    "surface",
    "time_scales",
    "time_series",
    "trace",
]
