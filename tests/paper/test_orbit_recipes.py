import pytest

from smst_jax import paper
from tests.paper.checks import run


@pytest.mark.parametrize(
    ("recipe", "measure", "expected", "tolerance"),
    [
        (
            paper.morris_lecar_coexisting_bursts,
            lambda found: [found[name].period for name in ("2 spikes", "3 spikes")],
            [0.65814464, 0.73959155],
            1e-6,
        ),
        (
            paper.morris_lecar_canard,
            lambda found: found["orbit"].params["eps"],
            0.006368206307889,
            1e-11,
        ),
        (
            paper.fitzhugh_nagumo_fast_wave,
            lambda found: found["orbit"].params["s"],
            1.246286468286029,
            1e-11,
        ),
        (
            paper.fitzhugh_nagumo_slow_waves,
            lambda found: [wave.params["s"] for wave in found.values()],
            [0.294946291754262, 0.294946258274865],
            1e-11,
        ),
    ],
)
def test_orbit_recipes(recipe, measure, expected, tolerance):
    results, shown = run(recipe)
    assert measure(results) == pytest.approx(expected, abs=tolerance)
    if recipe is paper.morris_lecar_coexisting_bursts:
        assert shown[:2] == ["2, 3", "stable, stable"]
