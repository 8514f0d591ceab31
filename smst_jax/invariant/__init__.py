"""Fenichel fibres, stable and unstable manifolds of slow manifolds, and their intersections."""
