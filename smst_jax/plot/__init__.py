"""Figures with matplotlib. Each function takes and returns axes."""

from smst_jax.plot.manifolds import critical_manifold
from smst_jax.plot.trajectories import phase_portrait, time_series

__all__ = ["critical_manifold", "phase_portrait", "time_series"]
