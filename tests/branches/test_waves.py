"""Curves of homoclinic orbits."""

import pytest

import smst_jax as smst
from tests.branches.checks import assert_is_whole, assert_located, only


def test_the_fast_wave_turns_into_the_one_hump_wave():
    system, params = smst.models.fitzhugh_nagumo()
    fast = smst.homoclinic_orbit(system, params, equilibrium=[0, 0, 0], free="s", bracket=(1, 1.5))
    branch = smst.continuation(fast, "eps", until=1e-3, direction=+1)
    assert_is_whole(branch)
    fold = only(branch, "fold")
    assert_located(fold, 0.0103117704178638, 1e-11)
    assert fold.params["s"] == pytest.approx(0.9192402, abs=1e-6)
    assert branch[-1].params["eps"] == 1e-3
    assert branch[-1].params["s"] == pytest.approx(0.351986629732829, abs=1e-10)
    assert float(branch[-1].max("x1")) == pytest.approx(0.255011001035, abs=1e-9)
