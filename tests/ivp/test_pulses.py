"""Features of the field that lie between a long step's nodes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erfc

import smst_jax as smst
from smst_jax import Section, SolveError


def stimulus(s, p):
    return (
        p["charge"] / (np.pi**0.5 * p["width"]) * jnp.exp(-(((s - p["onset"]) / p["width"]) ** 2))
    )


CELL = smst.SlowFast(
    lambda x, y, p: -p["leak"] * (x + 65) + stimulus(y, p),
    lambda x, y, p: 1.0,
    fast_names="v",
    slow_names="s",
)
PARAMS = {"eps": 1.0, "leak": 0.1, "charge": 20.0, "onset": 500.0, "width": 1.0}


def voltage(t, leak, charge, onset, width, eps):
    late = np.exp(leak * (onset - t) + (leak * width / 2) ** 2)
    risen = erfc(leak * width / 2 - (t - onset) / width) / 2
    return -65 + 5 * np.exp(-leak * t) + charge * late * risen


@pytest.mark.parametrize("end", [{"duration": 1000}, {"until": Section("s", 1000)}])
@pytest.mark.parametrize("width", [1.0, 0.03])
def test_a_pulse_after_a_long_rest(end, width):
    params, t = PARAMS | {"width": width}, np.linspace(490, 530, 401)
    gamma = smst.integrate(CELL, params, [-60, 0], **end)
    np.testing.assert_allclose(gamma(t)[:, 0], voltage(t, **params), atol=65e-10, rtol=0)


def test_the_value_just_after_the_pulse():
    gamma = smst.integrate(CELL, PARAMS, [-60, 0], duration=1000)
    assert gamma(504)[0] == pytest.approx(-51.560, abs=5e-4, rel=0)


def test_a_section_that_only_the_pulse_reaches():
    gamma = smst.integrate(CELL, PARAMS, [-60, 0], until=Section("v", -55))
    assert voltage(float(gamma.t[-1]), **PARAMS) == pytest.approx(-55, abs=1e-9, rel=0)


@pytest.mark.parametrize(
    ("width", "options"), [(1e-4, {"breaks": [2000, 500, -3, 500]}), (5e-3, {"max_step": 0.1})]
)
def test_a_pulse_below_the_limit_needs_help(width, options):
    params = PARAMS | {"width": width}
    gamma = smst.integrate(CELL, params, [-60, 0], duration=1000, **options)
    # The clock's rounding, over the pulse's width, is 1e-9.
    assert gamma(504)[0] == pytest.approx(voltage(504, **params), abs=1e-7, rel=0)


@pytest.mark.parametrize("direction", [1, -1])
def test_steps_end_on_the_breaks(direction):
    breaks = direction * np.random.default_rng(0).uniform(0, 10, 40)
    gamma = smst.integrate(CELL, PARAMS, [-60, 0], duration=10 * direction, breaks=breaks)
    assert np.isin(breaks, gamma.t).all()
    assert gamma.t[-1] == 10 * direction


def test_no_step_is_longer_than_max_step():
    gamma = smst.integrate(CELL, PARAMS, [-65, 0], duration=100, max_step=0.25)
    assert gamma.newton_steps >= 400
    assert np.diff(gamma.t).max() <= 0.25 + 1e-13


def test_gradients_under_jit_and_vmap():
    def later(onset):
        params = PARAMS | {"onset": onset}
        options = {"duration": 1000, "max_steps": 256, "breaks": [onset], "max_step": 100}
        return smst.integrate(CELL, params, [-60, 0], **options)(onset + 10)[0] + params["onset"]

    onsets = np.array([300.0, 777.7])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(later)))(onsets)
    exact = voltage(onsets + 10, **PARAMS | {"onset": onsets})
    np.testing.assert_allclose(values - onsets, exact, atol=65e-10, rtol=0)
    np.testing.assert_allclose(slopes, 1, atol=1e-8, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"breaks": [[1, 2]]}, "list of times"),
        ({"breaks": [np.nan]}, "NaN"),
        ({"breaks": range(10**9)}, "past the limit"),
        ({"max_step": 0}, "max_step must be positive"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        smst.integrate(CELL, PARAMS, [-60, 0], duration=1, **options)


def sech_squared(function):
    return smst.SlowFast(
        lambda x, y, p: function(y - 1000), lambda x, y, p: 1.0, fast_names="v", slow_names="s"
    )


@pytest.mark.parametrize("first", [0, 990])
def test_an_overflowing_jacobian_is_named(first):
    system = sech_squared(lambda x: 1 / jnp.cosh(x) ** 2)
    with pytest.raises(SolveError, match=r"field is finite.*Jacobian is NaN.*1/cosh\(x\)\*\*2 as"):
        smst.integrate(system, {"eps": 1.0}, [0, first], duration=2000)


def test_the_safe_form_works():
    system = sech_squared(lambda x: 4 * jax.nn.sigmoid(2 * x) * jax.nn.sigmoid(-2 * x))
    gamma = smst.integrate(system, {"eps": 1.0}, [0, 0], duration=2000)
    t = np.array([999.0, 1000.5, 2000.0])
    np.testing.assert_allclose(gamma(t)[:, 0], 1 + np.tanh(t - 1000), atol=2e-10, rtol=0)
