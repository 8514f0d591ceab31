import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from tests.orbits.checks import assert_follows_the_flow

SYSTEM, _ = smst.models.van_der_pol()


def series(eps):
    return 1 - eps / 8 - 3 * eps**2 / 32 - 173 * eps**3 / 1024 - 7593 * eps**4 / 16384


def canard(eps, a=0.98, x=0.0, side=1):
    params = {"eps": eps, "a": a}
    return smst.canard_orbit(SYSTEM, params, free="a", depart=[x, x**3 / 3 - x], toward=[side])


@pytest.mark.parametrize(("a", "side"), [(0.97, 1), (1.02, -1)])
@pytest.mark.parametrize("eps", [1e-2, 1e-3, 1e-4, 1e-5, 1e-6])
def test_canard_values(eps, a, side):
    orbit = canard(eps, a, -0.3, side)
    expected = {1e-2: 0.99874045124595558, 1e-3: 0.99987490608058957}.get(eps, series(eps))
    assert orbit.params["a"] == pytest.approx(expected, abs=1e-11)
    assert (orbit.min("x") < -1) == (side < 0)
    assert_follows_the_flow(SYSTEM, orbit)


def test_derivatives_of_a_canard_from_a_cold_start():
    def value(eps):
        return canard(eps).params["a"]

    assert jax.grad(value)(0.01) == pytest.approx(-0.126927625333906, abs=1e-10)
    assert jax.hessian(value)(1e-3) == pytest.approx(float(jax.hessian(series)(1e-3)), abs=1e-6)


@pytest.mark.parametrize(
    ("eps", "period", "logarithm"),
    [(1e-2, 1.907836956693901, -311.844219286228), (1e-3, 1.680071490495941, -2943.65157263224)],
)
def test_relaxation_cycles(eps, period, logarithm):
    orbit = smst.periodic_orbit(SYSTEM, {"eps": eps, "a": 0}, [2, 0])
    assert orbit.period == pytest.approx(period, abs=1e-11)
    np.testing.assert_allclose(orbit.log_multipliers, [logarithm], rtol=1e-10)


def test_the_canard_cycle_that_turns_at_zero():
    orbit, y = canard(0.01), 0.0
    for _ in range(14):
        y += float(orbit.min("x"))
        orbit = smst.canard_orbit(SYSTEM, orbit.params, guess=orbit, depart=[0, y])
    assert orbit.period == pytest.approx(3.346385485694257, abs=1e-9)
    np.testing.assert_allclose(orbit.log_multipliers, [-81.2039247727379], rtol=1e-9)


def test_a_guess_reaches_far_parameters_under_jit_and_vmap():
    def cycle(a, guess):
        return smst.periodic_orbit(SYSTEM, {"eps": 1e-3, "a": a}, guess)

    first = cycle(0, [2, 0])
    batch = jax.jit(jax.vmap(lambda a: cycle(a, first)))(jnp.array([0.1, -0.6, 1.5]))
    np.testing.assert_array_equal(batch.success, [True, True, False])
    expected = [cycle(0.1, [2, 0]).period, cycle(-0.6, [2, 0]).period, np.nan]
    np.testing.assert_allclose(batch.period, expected, rtol=0, atol=1e-10)
    assert "could be followed only" in batch.reason[2]
    with pytest.raises(ValueError, match="Solve once outside"):
        jax.jit(lambda a: cycle(a, [2, 0]))(0.0)


def test_a_start_that_settles_on_an_equilibrium():
    with pytest.raises(smst.SolveError, match=r"settles on an equilibrium near x = 1\.5"):
        smst.periodic_orbit(SYSTEM, {"eps": 0.01, "a": 1.5}, [2, 0])
    attempt = smst.periodic_orbit(SYSTEM, {"eps": 0.01, "a": 1.5}, [2, 0], throw=False)
    assert not attempt.success
    assert "settles" in attempt.reason
