"""The critical manifold as a whole, and slow manifolds as surfaces."""

from smst_jax.manifolds.geometry.canards import maximal_canards
from smst_jax.manifolds.geometry.critical import critical_manifold
from smst_jax.manifolds.geometry.fields import desingularised_field, slow_field
from smst_jax.manifolds.geometry.points import fast_fold, fast_hopf, folded_singularity
from smst_jax.manifolds.geometry.surface import slow_surface

__all__ = [
    "critical_manifold",
    "desingularised_field",
    "fast_fold",
    "fast_hopf",
    "folded_singularity",
    "maximal_canards",
    "slow_field",
    "slow_surface",
]
