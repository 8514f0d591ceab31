"""Special points do not depend on the units, however small."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst


def fast(x, y, p):
    a, b = x[0] / p["units"][0], y[0] / p["units"][1]
    return p["units"][0] * (b - a**3 / 3 + p["slope"] * a - p["bend"] * (jnp.exp(a) - 1 - a))


SYSTEM = smst.SlowFast(fast, lambda x, y, p: 1.0, fast_names="x", slow_names="y")
UNITS = np.array([[1, 1], [1e-15, 1e-15], [1e-15, 1], [1e15, 1e-15], [1e-30, 1e-24]])


def fold(units, slope, bend, guess):
    params = {"eps": 0.01, "units": units, "slope": slope, "bend": bend}
    return smst.fast_fold(SYSTEM, params, units * guess, throw=False)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize(
    ("slope", "bend", "guess", "exact"),
    [
        (1.0, 0.0, [1.4, -0.5], [1, -2 / 3]),
        (1.0, 0.0, [1.4, 0], [1, -2 / 3]),
        (0.0, 1.0, [0.1, 0.05], [0, 0]),
    ],
)
def test_a_fold(units, slope, bend, guess, exact):
    point = fold(units, slope, bend, guess)
    assert point.success
    assert_allclose(point.z / units, exact, rtol=0, atol=1e-13)


@pytest.mark.parametrize("units", UNITS)
def test_an_inflection_is_no_isolated_fold(units):
    assert "no isolated fold" in fold(units, 0.0, 0.0, [0.1, 0.05]).reason
