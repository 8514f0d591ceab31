"""Least squares on any residual that is built from the solvers."""

from smst_jax.fitting.driver import fit
from smst_jax.fitting.result import Fit

__all__ = ["Fit", "fit"]
