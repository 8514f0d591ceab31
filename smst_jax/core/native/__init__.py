"""Straight-line arithmetic on numbers, as machine code that a compiled XLA program can call."""
