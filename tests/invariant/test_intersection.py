"""The jump back of the FitzHugh-Nagumo fast wave."""

import numpy as np
import pytest

import smst_jax as smst
from smst_jax import Section, SolveError

SYSTEM, PARAMS = smst.models.fitzhugh_nagumo(s=1.246286468286029)
SECTION = Section("x1", 11 / 30, -1)
POINT = [11 / 30, -0.077296071908, 0.128049386497]


def families(params=PARAMS, last=0.12, **options):
    right = smst.slow_manifold(SYSTEM, params, [1, 0, 0.05], until=Section("y", last))
    left = smst.slow_manifold(SYSTEM, params, [-0.3, 0, 0.15], until=Section("y", 0.07))
    return (
        smst.unstable_manifold(SYSTEM, right, until=SECTION, toward=[-1, 0], **options),
        smst.stable_manifold(SYSTEM, left, until=SECTION, toward=[1, 0]),
    )


def test_the_traces_meet_where_the_wave_crosses():
    found = smst.intersection(*families())
    np.testing.assert_allclose(found.z, POINT, atol=1e-11, rtol=0)
    assert found.error <= 1e-9
    np.testing.assert_allclose(
        [found.unstable.z[-1], found.stable.z[-1]], [POINT] * 2, rtol=0, atol=1e-9
    )
    again = smst.intersection(*families(), guess=found)
    np.testing.assert_allclose(again.z, POINT, atol=1e-11, rtol=0)


def test_a_coarse_offset_shows_in_the_error():
    found = smst.intersection(*families(distance=1e-3), throw=False)
    assert not found.success
    assert "smaller distance" in found.reason
    assert 1e-9 < np.abs(found.z - np.array(POINT)).max() < found.error


def test_traces_that_do_not_meet():
    with pytest.raises(SolveError, match="do not meet"):
        smst.intersection(*families(last=0.07))


def test_families_that_do_not_fit_together():
    unstable, stable = families()
    with pytest.raises(ValueError, match="same system, parameters and section"):
        smst.intersection(unstable, families({**PARAMS, "s": 1.25})[1])
    with pytest.raises(ValueError, match="free fewer parameters"):
        smst.intersection(unstable, stable, free=("s", "p"))
    with pytest.raises(ValueError, match="Name 1 more"):
        smst.intersection(families(t=0.02)[0], stable)
