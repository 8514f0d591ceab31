"""Least squares on any residual that is built from the solvers."""
