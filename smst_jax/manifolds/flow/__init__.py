"""Initial value problems, and the geometry that they trace out around a slow manifold."""

from smst_jax.manifolds.flow.bracketing import bracketing_test
from smst_jax.manifolds.flow.families import stable_manifold, unstable_manifold
from smst_jax.manifolds.flow.growth import expansion
from smst_jax.manifolds.flow.initial import integrate
from smst_jax.manifolds.flow.meeting import intersection
from smst_jax.manifolds.flow.returns import return_map
from smst_jax.manifolds.flow.strong import fibres

__all__ = [
    "bracketing_test",
    "expansion",
    "fibres",
    "integrate",
    "intersection",
    "return_map",
    "stable_manifold",
    "unstable_manifold",
]
