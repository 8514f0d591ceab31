"""The error estimates against the true error, on systems built around a known slow manifold."""

import numpy as np
import pytest

import smst_jax as smst
from tests import known

SIZES = [(1, 1), (3, 2), (6, 3)]


def solve(seed, sizes, eps, tol=1e-10, **disguise):
    params = known.parameters(seed, *sizes, eps, **disguise)
    until = smst.Section("y0", 1.5 * params["slow_units"][0])
    gamma = smst.slow_manifold(
        known.system(*sizes), params, known.start(params), until=until, tol=tol
    )
    error = known.true_error(gamma, params)
    assert gamma.error <= tol
    assert error <= 10 * (gamma.error + gamma.ambiguity)
    return gamma, error


@pytest.mark.parametrize("eps", [0.05, 1e-2, 1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("sizes", SIZES)
def test_within_tol_where_the_sheet_runs_on(sizes, eps):
    for seed in range(3):
        for options in ({"tol": 1e-12}, {"decades": 4, "units": 6}):
            gamma, error = solve(seed, sizes, eps, **options)
            assert error <= options.get("tol", 1e-10)
            assert gamma.ambiguity <= 1e-10


@pytest.mark.parametrize("eps", [1e-2, 1e-3, 1e-6])
@pytest.mark.parametrize("distance", [0.3, 0.03])
@pytest.mark.parametrize("sizes", SIZES[:2])
def test_the_estimates_hold_where_the_sheet_ends(sizes, distance, eps):
    """At a fold, slow manifolds lie about eps^(2/3) apart. They close up by exp(-∫ rate dt / eps)
    from there, where the rate is at least √(1 - y0 / fold) / 2, and y0' at most 1.4."""
    fold = 1.5 + distance
    least_contraction = 2 / 3 * distance**1.5 / fold**0.5 / 2 / 1.4
    spread = eps ** (2 / 3) * np.exp(-least_contraction / eps)
    for seed in range(4):
        gamma, error = solve(seed, sizes, eps, fold=1 / fold, decades=1)
        assert error <= 10 * spread + 1e-10
        assert gamma.ambiguity <= 10 * error + spread + 1e-13
