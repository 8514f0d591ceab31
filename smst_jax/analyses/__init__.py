"""Analyses that put several solvers together."""
