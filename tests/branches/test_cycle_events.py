"""Events on cycles whose multipliers are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from tests.branches.checks import assert_is_whole, assert_located, kinds, only


def field(t, z, p):
    """The unit circle in (c, s), with period 2π, and a plane (a, b) that turns along it.

    With turn = 1/2 the plane's multipliers are `-exp(2π (growth ± split))`. With split = 0 they are
    `exp(2π (growth ± i turn))`, and turn = 0 too makes both real.
    """
    plane, (c, s) = z[:2], z[2:]
    twist = p["split"] * jnp.array([[c, s], [s, -c]]) + p["turn"] * jnp.array([[0, -1], [1, 0]])
    rate = p["growth"] - p["shift"] ** 2 - plane @ plane
    pull = (1 - c**2 - s**2) / 2
    return [
        rate * plane + twist @ plane + p["bias"] * plane * np.array([1, -1]),
        pull * c - s,
        pull * s + c,
    ]


SYSTEM = smst.SlowFast.from_field(field, names=["a", "b", "c", "s"], slow=["s"])
CALM = {"eps": 1, "growth": -0.5, "split": 0.0, "turn": 0.2, "shift": 0.0, "bias": 0.0}
TWISTED = CALM | {"turn": 0.5, "split": 0.1}


def branch_of(params, until=0.5):
    circle = smst.periodic_orbit(SYSTEM, params, [0, 0, 0.5, 0])
    return smst.continuation(circle, "growth", until=until)


def test_a_torus_point():
    branch = branch_of(CALM)
    assert_is_whole(branch)
    assert kinds(branch) == ["torus"]
    assert_located(branch.events[0], 0, 1e-9)
    assert branch.unstable_dimension[[0, -1]].tolist() == [0, 2]


@pytest.mark.parametrize("split", [0.1, 1e-4])
def test_two_multipliers_that_cross_in_one_step_are_both_reported(split):
    branch = branch_of(TWISTED | {"split": split})
    assert kinds(branch) == ["period_doubling"] * 2
    assert_located(branch.events[0], -split, 1e-9)
    assert_located(branch.events[1], split, 1e-9)


@pytest.fixture(scope="module")
def doubling():
    return only(branch_of(TWISTED, 0), "period_doubling")


def test_the_doubled_cycle_grows_and_shrinks_back(doubling):
    doubled = smst.continuation(doubling, "growth", until=0.15)
    assert_is_whole(doubled)
    np.testing.assert_allclose(doubled.period, 4 * np.pi, rtol=1e-10)
    np.testing.assert_allclose(
        doubled.max("a") ** 2, doubled.params["growth"] + 0.1, rtol=0, atol=1e-9
    )
    assert doubled.stable.all()
    back = smst.continuation(doubled[-1], "growth", until=-0.5)
    assert back.ending == "period_halving"
    assert_located(back.events[-1], -0.1, 1e-7)


def test_a_period_doubling_under_jit_and_grad(doubling):
    def place(shift):
        return smst.bifurcation_point(SYSTEM, TWISTED | {"shift": shift}, doubling).value

    found = jax.jit(jax.value_and_grad(place))(0.3)
    np.testing.assert_allclose(found, [0.3**2 - 0.1, 0.6], rtol=1e-7)


def test_the_curve_of_period_doublings(doubling):
    curve = smst.continuation(doubling, "shift", until=0.5, free="growth")
    assert_is_whole(curve)
    np.testing.assert_allclose(
        curve.params["growth"], curve.params["shift"] ** 2 - 0.1, rtol=0, atol=1e-9
    )


def test_the_other_cycles_at_a_branch_point():
    point = only(branch_of(CALM | {"turn": 0, "bias": 0.1}, 0), "branch_point")
    assert_located(point, -0.1, 1e-8)
    other = smst.continuation(point, "growth", until=0.05)
    assert_is_whole(other)
    np.testing.assert_allclose(other.max("a") ** 2, other.params["growth"] + 0.1, rtol=0, atol=1e-9)


def test_a_fold_of_cycles_and_its_derivative():
    """The radius obeys `r' = r (mu + b r² - r⁴)`, so the fold is at `mu = -b²/4`."""

    def bautin(t, z, p):
        rate = p["mu"] + p["b"] * (z @ z) - (z @ z) ** 2
        return [rate * z[0] - z[1], rate * z[1] + z[0]]

    system = smst.SlowFast.from_field(bautin, names=["x", "y"], slow=["y"])
    params = {"eps": 1, "mu": -0.5, "b": 1}
    hopf = only(smst.continuation(smst.equilibrium(system, params, [0, 0]), "mu", until=1), "hopf")
    assert hopf.criticality == "subcritical"
    fold = only(smst.continuation(hopf, "mu", until=1), "fold")
    assert_located(fold, -0.25, 1e-10)
    place = jax.value_and_grad(
        lambda b: smst.bifurcation_point(system, params | {"b": b}, fold).value
    )
    np.testing.assert_allclose(place(1.2), [-0.36, -0.6], rtol=1e-8)
