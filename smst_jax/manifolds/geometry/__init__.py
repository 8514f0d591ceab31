"""The critical manifold as a whole, and slow manifolds as surfaces."""

__all__: list[str] = []
