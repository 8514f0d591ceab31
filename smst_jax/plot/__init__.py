"""Figures with matplotlib. Each function takes and returns axes."""
