"""Figures of families of trajectories, their traces, and return maps."""

__all__: list[str] = []
