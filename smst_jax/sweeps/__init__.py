"""A function on a grid or a list of parameter values, on all devices."""

from smst_jax.sweeps.driver import sweep

__all__ = ["sweep"]
