"""The experiments of Guckenheimer and Kuehn's paper, each a short recipe of public calls.

Each returns its `figure`, and by name the `results` behind it.
"""

from smst_jax.paper.fitzhugh_nagumo import (
    fitzhugh_nagumo_fast_wave,
    fitzhugh_nagumo_homoclinic_curve,
    fitzhugh_nagumo_intersection,
    fitzhugh_nagumo_slow_waves,
)
from smst_jax.paper.linear import boundary_conditions
from smst_jax.paper.morris_lecar import (
    morris_lecar_bracketing,
    morris_lecar_canard,
    morris_lecar_coexisting_bursts,
    morris_lecar_contraction,
    morris_lecar_manifolds,
    morris_lecar_return_map,
    morris_lecar_sections,
    morris_lecar_unstable_manifold,
)
from smst_jax.paper.questions import (
    canard_stability,
    canards_through_the_fold,
    coexisting_spike_numbers,
    filled_return_map,
)
from smst_jax.paper.reciprocal_cycles import (
    reciprocal_inhibition_cycles,
    reciprocal_inhibition_orbit,
)
from smst_jax.paper.reciprocal_inhibition import reciprocal_inhibition_fibres

__all__ = [
    "boundary_conditions",
    "canard_stability",
    "canards_through_the_fold",
    "coexisting_spike_numbers",
    "filled_return_map",
    "fitzhugh_nagumo_fast_wave",
    "fitzhugh_nagumo_homoclinic_curve",
    "fitzhugh_nagumo_intersection",
    "fitzhugh_nagumo_slow_waves",
    "morris_lecar_bracketing",
    "morris_lecar_canard",
    "morris_lecar_coexisting_bursts",
    "morris_lecar_contraction",
    "morris_lecar_manifolds",
    "morris_lecar_return_map",
    "morris_lecar_sections",
    "morris_lecar_unstable_manifold",
    "reciprocal_inhibition_cycles",
    "reciprocal_inhibition_fibres",
    "reciprocal_inhibition_orbit",
]
