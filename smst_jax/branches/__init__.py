"""Continuation: branches of solutions, and the bifurcations on them."""
