"""Initial value problems, and the geometry that they trace out around a slow manifold."""

__all__: list[str] = []
