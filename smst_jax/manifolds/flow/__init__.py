"""Initial value problems, and the geometry that they trace out around a slow manifold."""

from smst_jax.manifolds.flow.initial import integrate

__all__ = ["integrate"]
