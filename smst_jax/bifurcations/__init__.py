"""Bifurcation points: the event record, defining systems and normal forms."""
