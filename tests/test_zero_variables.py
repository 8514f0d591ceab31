"""A variable that is zero on the solution has no scale of its own, in any solver."""

import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst

UNITS = [1.0, 1e-9, 1e9]


def fast(x, y, p):
    u = x[1] / p["unit"]
    return [y[0] - x[0] ** 3 / 3 + x[0] + 0.3 * u, -p["unit"] * u * (2 + jnp.sin(x[0]) + u**2)]


# Van der Pol's oscillator, with a variable that dies out.
SYSTEM = smst.SlowFast(fast, lambda x, y, p: p["a"] - x[0], fast_names=("x", "u"), slow_names="y")


@pytest.mark.parametrize("unit", UNITS)
def test_an_equilibrium(unit):
    rest = smst.equilibrium(SYSTEM, {"eps": 0.01, "a": 1.5, "unit": unit}, [1, 0.3 * unit, 0])
    np.testing.assert_allclose(
        rest.z / np.array([1, unit, 1]), [1.5, 0, -0.375], atol=1e-14, rtol=0
    )


@pytest.mark.parametrize("unit", UNITS)
def test_a_slow_manifold(unit):
    eps, params = 1e-6, {"a": 0.0, "unit": unit}
    gamma = smst.slow_manifold(SYSTEM, params | {"eps": eps}, [2, 0.3 * unit, 0.6], duration=0.3)
    x, u, y = gamma.z.T
    # The manifold's expansion in eps, to first order.
    np.testing.assert_allclose(y, x**3 / 3 - x - eps * x / (x**2 - 1), atol=1e-10, rtol=0)
    assert np.abs(u).max() <= 1e-14 * unit


@pytest.mark.parametrize("unit", UNITS)
def test_a_relaxation_cycle(unit):
    orbit = smst.periodic_orbit(SYSTEM, {"eps": 0.01, "a": 0.0, "unit": unit}, [2, 0.3 * unit, 0])
    assert orbit.period == pytest.approx(1.907836956693901, abs=1e-11, rel=0)
    assert not orbit["u"].any()
    assert orbit.log_multipliers[0].real == pytest.approx(-311.844219286228, abs=0, rel=1e-6)


@pytest.mark.parametrize("unit", UNITS)
def test_a_branch_of_cycles_from_a_hopf_point(unit):
    params = {"eps": 0.3, "a": 1.2, "unit": unit}
    rest = smst.equilibrium(SYSTEM, params, [1.2, 0.1 * unit, -0.6])
    (hopf,) = smst.continuation(rest, "a", until=0.8).events
    assert hopf.value == pytest.approx(1, abs=1e-10, rel=0)
    cycles = smst.continuation(hopf, "a", until=0.5)
    last = cycles[-1]
    assert last.params["a"] == pytest.approx(0.5, abs=1e-12, rel=0)
    assert np.abs(last["u"]).max() <= 1e-14 * unit


def circle(t, z, p):
    growth = p["sign"] * (1 - z[0] ** 2 - z[1] ** 2)
    return [growth * z[0] - z[1], growth * z[1] + z[0], -0.1 * z[2] + p["input"] * z[0]]


CIRCLE = smst.SlowFast.from_field(circle, names=("x", "y", "z"), slow="z")


@pytest.mark.parametrize("size", [0.0, 1e-6, 1e-14, 1e-30])
def test_a_small_variable_is_not_taken_for_zero(size):
    orbit = smst.periodic_orbit(CIRCLE, {"eps": 1.0, "sign": 1, "input": size}, [1.3, 0, 0.1])
    x, y, z = orbit.z.T
    np.testing.assert_allclose(z, size * (0.1 * x + y) / 1.01, atol=1e-9 * size, rtol=0)
    np.testing.assert_allclose(orbit.log_multipliers, [-0.2 * np.pi, -4 * np.pi], atol=0, rtol=1e-7)


def test_an_unstable_cycle_from_a_trajectory_that_still_decays():
    params = {"eps": 1.0, "sign": -0.01, "input": 0.0}
    guess = smst.integrate(CIRCLE, params, [0.999, 0, 0.1], duration=8)
    orbit = smst.periodic_orbit(CIRCLE, params, guess)
    np.testing.assert_allclose((orbit.z**2).sum(axis=1), 1, atol=2e-9, rtol=0)
    assert not orbit["z"].any()


@pytest.mark.parametrize("size", [0.0, 1e-12, 1e-25, 1e-60])
def test_a_boundary_value_problem(size):
    def field(t, z, p):
        return [-z[0] + z[1], -z[1] * (1 + z[0] ** 2)]

    def boundary(a, b, p):
        return [a[0] - 1, a[1] - p["size"]]

    gamma = smst.solve_bvp(field, boundary, [0, 1], np.ones((2, 2)), {"size": size})
    exact = size * np.exp(-gamma.t + (np.exp(-2 * gamma.t) - 1) / 2)
    np.testing.assert_allclose(gamma.z[:, 1], exact, atol=1e-10 * size, rtol=0)
