"""The critical manifold `fast = 0`: its sheets, folds and folded singularities."""
