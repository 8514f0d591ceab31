"""From a state, `periodic_orbit` gives the cycle that attracts it."""

import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst


def rings(t, z, p):
    square = z @ z
    growth = -p["rate"] * (square - 1) * (square - p["middle"]) * (square - 2)
    return growth * z + jnp.stack([-z[1], z[0]])


RINGS = smst.SlowFast.from_field(rings, names=("x", "y"), slow="y")


@pytest.mark.parametrize("rate", [1.0, 1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize(
    ("start", "square"), [(0.09, 1), (1e-6, 1), (1.499, 1), (1.501, 2), (1.7, 2), (6, 2)]
)
def test_no_cycle_is_crossed(rate, start, square):
    orbit = smst.periodic_orbit(RINGS, {"eps": 1.0, "rate": rate, "middle": 1.5}, [start**0.5, 0])
    np.testing.assert_allclose((orbit.z**2).sum(axis=1), square, atol=4e-9, rtol=0)
    assert orbit.log_multipliers[0].real == pytest.approx(
        -2 * np.pi * rate * square, rel=1e-6, abs=0
    )


@pytest.mark.parametrize("offset", [0.0, 1e-9, -1e-7])
def test_a_start_by_an_unstable_cycle_leaves_it(offset):
    params = {"eps": 1.0, "rate": 0.01, "middle": 1.5}
    orbit = smst.periodic_orbit(RINGS, params, [(1.5 + offset) ** 0.5, 0])
    reached = {1: [2], -1: [1], 0: [1, 2]}[np.sign(offset)]
    assert np.abs(orbit.max("x") ** 2 - np.array(reached)).min() < 4e-9


def test_the_nearer_of_two_close_cycles():
    orbit = smst.periodic_orbit(RINGS, {"eps": 1.0, "rate": 1e-3, "middle": 1.01}, [0.3, 0])
    assert orbit.max("x") == pytest.approx(1, abs=1e-9, rel=0)


def test_a_slow_spiral_into_an_equilibrium_is_no_cycle():
    with pytest.raises(smst.SolveError, match="settles on an equilibrium"):
        smst.periodic_orbit(RINGS, {"eps": 1.0, "rate": -1e-6, "middle": 1.5}, [0.9, 0])


def test_an_unstable_cycle_from_a_trajectory():
    params = {"eps": 1.0, "rate": 0.01, "middle": 1.5}
    guess = smst.integrate(RINGS, params, [1.23, 0], duration=8)
    orbit = smst.periodic_orbit(RINGS, params, guess)
    assert orbit.max("x") == pytest.approx(1.5**0.5, abs=2e-9, rel=0)


def test_circles_that_are_not_isolated_are_refused():
    with pytest.raises(smst.SolveError, match="isolated"):
        smst.periodic_orbit(RINGS, {"eps": 1.0, "rate": 0.0, "middle": 1.5}, [0.9, 0])
