"""Equilibria, and periodic, canard and homoclinic orbits."""
