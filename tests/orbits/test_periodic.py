"""Periodic orbits of ordinary systems: exact multipliers, least periods, and failures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import smst_jax as smst
from tests.orbits.checks import assert_obeys_liouville


def circle_field(t, z, p):
    """The unit circle in (c, s), and a plane (a, b) that turns and stretches along it."""
    c, s = z[2:]
    pull = p["radial"] * (c**2 + s**2 - 1) / 2
    twist = p["split"] * jnp.array([[c, s], [s, -c]]) + p["turn"] * jnp.array([[0, -1], [1, 0]])
    return [
        p["growth"] * z[:2] + twist @ z[:2],
        pull * c - p["speed"] * s,
        pull * s + p["speed"] * c,
    ]


CIRCLE = smst.SlowFast.from_field(circle_field, names=["a", "b", "c", "s"], slow=["s"])
CALM = {"eps": 1, "radial": -1.0, "growth": -0.5, "split": 0.0, "turn": 0.2, "speed": 1.0}


@pytest.fixture(scope="module")
def circle():
    return smst.periodic_orbit(CIRCLE, CALM, [0.1, 0.1, 0.5, 0])


def test_a_complex_pair(circle):
    assert circle.period == pytest.approx(2 * np.pi, abs=1e-12)
    expected = 2 * np.pi * np.array([-0.5 + 0.2j, -0.5 - 0.2j, -1])
    np.testing.assert_allclose(circle.log_multipliers, expected, rtol=1e-8)


@pytest.mark.parametrize("size", [0.01, 500])
def test_negative_multipliers_of_an_unstable_orbit(circle, size):
    """In a frame that turns by half a revolution, (a, b) grows at the rates growth ± split."""
    params = CALM | {"growth": 0, "split": size, "turn": 0.5, "radial": 0.2 * size}
    orbit = smst.periodic_orbit(CIRCLE, params, circle)
    expected = 2 * np.pi * np.array([size + 0.5j, 0.2 * size, -size + 0.5j])
    np.testing.assert_allclose(orbit.log_multipliers, expected, rtol=1e-7)


def test_multipliers_beside_a_mode_that_is_too_fast_to_step_through(circle):
    params = CALM | {"growth": -1e7, "split": 1e7 - 0.5, "turn": 0.5}
    orbit = smst.periodic_orbit(CIRCLE, params, circle)
    expected = 2 * np.pi * np.array([-0.5 + 0.5j, -1, -2e7 + 0.5 + 0.5j])
    np.testing.assert_allclose(orbit.log_multipliers, expected, rtol=1e-7)


def test_multipliers_under_jit_and_grad(circle):
    def leading(growth):
        return (
            smst.periodic_orbit(CIRCLE, CALM | {"growth": growth}, circle).log_multipliers[0].real
        )

    assert jax.grad(leading)(-0.4) == pytest.approx(2 * np.pi, rel=1e-7, abs=0)
    np.testing.assert_allclose(
        jax.jit(lambda o: o.log_multipliers)(circle), circle.log_multipliers, rtol=1e-7
    )


@pytest.mark.parametrize("turns", [0.99, 1, 3.4])
def test_an_unstable_orbit_from_a_trajectory_has_its_least_period(turns):
    params = CALM | {"radial": 0.05}
    guess = smst.integrate(CIRCLE, params, [0, 0, 1.001, 0], duration=2 * np.pi * turns)
    assert smst.periodic_orbit(CIRCLE, params, guess).period == pytest.approx(2 * np.pi, abs=1e-11)


def test_a_start_that_diverges():
    with pytest.raises(smst.SolveError, match="diverges"):
        smst.periodic_orbit(CIRCLE, CALM | {"radial": 1}, [0, 0, 2, 0])


def rossler(t, z, p):
    return [-z[1] - z[2], z[0] + 0.1 * z[1], 0.1 + z[2] * (z[0] - p["c"])]


ROSSLER = smst.SlowFast.from_field(rossler, names=["x", "y", "z"], slow=["z"])


@pytest.mark.parametrize(("c", "loops"), [(4, 1), (5.2, 1), (6, 2), (8.5, 4)])
def test_the_least_period_along_a_doubling_cascade(c, loops):
    orbit = smst.periodic_orbit(ROSSLER, {"eps": 1, "c": c}, [1, 1, 0])
    assert orbit.period == pytest.approx(6.03 * loops, rel=0.02, abs=0)
    assert orbit.log_multipliers[0].real < 0
    run = solve_ivp(
        lambda t, z: rossler(t, z, {"c": c}),
        (0, float(orbit.period)),
        orbit.z[0],
        "DOP853",
        rtol=1e-13,
        atol=1e-14,
    )
    np.testing.assert_allclose(run.y[:, -1], orbit.z[0], rtol=0, atol=1e-8)
    assert_obeys_liouville(ROSSLER, orbit)


def test_chaos_never_repeats(monkeypatch):
    monkeypatch.setattr(smst.orbits.search.recurrence, "MAX_STEPS", 6000)
    with pytest.raises(smst.SolveError, match="never repeats"):
        smst.periodic_orbit(ROSSLER, {"eps": 1, "c": 18}, [1, 1, 0])


def predation(t, z, p):
    meal = z[0] / (0.3 + z[0])
    return [z[0] * (1 - z[0]) - meal * z[1], p["eps"] * z[1] * (meal - 0.4)]


def predation_period(eps):
    """In the prey's logarithm, the cycle is easy to integrate."""

    def in_logarithm(t, u):
        prey = np.exp(u[0])
        return [1 - prey - u[1] / (0.3 + prey), eps * u[1] * (prey / (0.3 + prey) - 0.4)]

    def rises(t, u):
        return u[0] - np.log(0.2)

    rises.direction = 1
    accuracy = {"rtol": 1e-12, "atol": 1e-14, "max_step": 5}
    run = solve_ivp(in_logarithm, (0, 16 / eps), [0, 0.3], "DOP853", events=rises, **accuracy)
    return np.diff(run.t_events[0])[-1]


@pytest.mark.parametrize("eps", [0.005, 0.001])
def test_a_population_that_all_but_dies_out(eps):
    """The prey falls to 1e-18 and to 1e-77."""
    system = smst.SlowFast.from_field(predation, names=("prey", "predator"), slow="predator")
    period, slope = jax.value_and_grad(
        lambda eps: smst.periodic_orbit(system, {"eps": eps}, [0.5, 0.3]).period
    )(eps)
    below, exact, above = (predation_period(eps * factor) for factor in (0.9999, 1, 1.0001))
    assert float(period) == pytest.approx(exact, rel=1e-10, abs=0)
    assert float(slope) == pytest.approx((above - below) / (2e-4 * eps), rel=1e-6, abs=0)
