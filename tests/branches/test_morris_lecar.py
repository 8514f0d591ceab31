"""Spike adding in the Morris-Lecar burster."""

import jax
import numpy as np
import pytest

import smst_jax as smst
from tests.branches.checks import assert_is_whole, assert_located, kinds, only

SYSTEM, PARAMS = smst.models.morris_lecar(eps=0.0066)
FOLD, DOUBLING = 0.006363029457214, 0.006367863055391
CANARDS = [0.006368206307889, 0.003978704435081, 0.002873399413278, 0.002245156477815]


@pytest.fixture(scope="module")
def first():
    burst = smst.periodic_orbit(SYSTEM, PARAMS, [-0.3, 0.0, 0.08])
    return smst.continuation(burst, "eps", until=0.0062, max_steps=100)


def test_from_two_spikes_to_three(first):
    assert_is_whole(first)
    assert len(first) <= 100
    assert kinds(first) == ["fold", "fold_and_doubling", "period_doubling"]
    for event, exact in zip(first.events, (FOLD, CANARDS[0], DOUBLING), strict=True):
        assert_located(event, exact, 1e-10)
    at = np.arange(len(first))
    fold, _, doubling = (event.index for event in first.events)
    np.testing.assert_array_equal(first.stable, (at <= fold) | (at > doubling))
    assert first.period.max() == pytest.approx(1.92, abs=0.02)


def test_on_through_all_four_transitions(first):
    branch = smst.continuation(first, "eps", until=0.002, at=[0.005])
    assert_is_whole(branch)
    longest = [event.value for event in branch.events if event.kind == "fold_and_doubling"]
    np.testing.assert_allclose(longest, CANARDS, rtol=0, atol=1e-10)
    assert kinds(branch).count("fold") == kinds(branch).count("period_doubling") == 4
    marked = only(branch, "value").solution
    assert marked.params["eps"] == 0.005
    assert float(marked.period) == pytest.approx(0.42134325468293, abs=1e-9)
    assert float(branch[-1].period) == pytest.approx(0.32735716724724, abs=1e-9)


def test_the_curve_of_canards():
    params = PARAMS | {"eps": 0.0063}
    canard = smst.canard_orbit(SYSTEM, params, free="eps", depart=[-0.1, 0.06, 0.02], toward=[1, 0])
    branch = smst.continuation(canard, "k", until=-0.24)
    assert_is_whole(branch)
    assert branch[-1].params["k"] == -0.24
    assert branch[-1].params["eps"] == pytest.approx(0.004122349473949, abs=1e-11)


def test_the_period_doubling_is_solved_again_with_its_gradient(first):
    def place(k):
        guess = only(first, "period_doubling")
        return smst.bifurcation_point(SYSTEM, PARAMS | {"k": k}, guess).value

    assert float(place(-0.22)) == pytest.approx(DOUBLING, abs=1e-12)
    slope = (place(-0.22 + 1e-5) - place(-0.22 - 1e-5)) / 2e-5
    assert float(jax.grad(place)(-0.22)) == pytest.approx(float(slope), rel=1e-6, abs=0)
