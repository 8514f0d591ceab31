"""The critical manifold as a whole, and slow manifolds as surfaces."""

from smst_jax.manifolds.geometry.critical import critical_manifold
from smst_jax.manifolds.geometry.fields import desingularised_field, slow_field
from smst_jax.manifolds.geometry.points import fast_fold, fast_hopf, folded_singularity

__all__ = [
    "critical_manifold",
    "desingularised_field",
    "fast_fold",
    "fast_hopf",
    "folded_singularity",
    "slow_field",
]
