"""The maximal canards of a folded node."""
