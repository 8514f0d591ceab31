import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst

PARAMS = {"eps": 0.01}


def manifold(fast=lambda x, y, p: y - x, params=PARAMS, start=(0, 0), **options):
    system = smst.SlowFast(fast, lambda x, y, p: 1, fast_names=["x"], slow_names=["y"])
    return smst.slow_manifold(system, params, start, **({"duration": 1} | options))


def test_from_field_reorders_the_state_and_keeps_the_time_of_the_field():
    def field(t, z, p):
        y, x1, x2 = z
        return [p["eps"], y - x1, x2]

    system = smst.SlowFast.from_field(field, names=("y", "x1", "x2"), slow="y")
    assert system.names == ("x1", "x2", "y")
    gamma = smst.slow_manifold(system, PARAMS, {"y": 1, "x1": 1, "x2": 0}, duration=100)
    np.testing.assert_allclose(gamma.z[-1], [1.99, 0, 2], rtol=0, atol=1e-13)


def test_from_field_refuses_a_field_that_depends_on_time():
    system = smst.SlowFast.from_field(lambda t, z, p: [t - z[0], 1], names=["x", "s"], slow="s")
    with pytest.raises(ValueError, match="autonomous"):
        smst.slow_manifold(system, PARAMS, [0, 0], duration=1)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"fast": lambda x, y, p: np.exp(x)}, TypeError, "Use jax.numpy"),
        ({"fast": lambda x, y, p: math.exp(x[0])}, TypeError, "Use jax.numpy"),
        ({"fast": lambda x, y, p: x if x[0] > 0 else y}, TypeError, "jnp.where"),
        ({"fast": lambda x, y, p: [x[0], y[0]]}, ValueError, "returns 2 values, but fast_names"),
        ({"fast": lambda x, y, p: None}, ValueError, "returns 0 values"),
        ({"fast": lambda x, y, p: p["gain"] * x}, ValueError, "'gain', which is missing"),
        ({"fast": lambda x, y, p: y[1] - x}, IndexError, "index 1"),
        ({"fast": lambda x, y, p: 1j * x}, TypeError, "complex"),
        ({"params": {}}, ValueError, 'key "eps"'),
        ({"params": {"eps": 0}}, ValueError, "must be positive"),
        ({"params": {"eps": [0.1, 0.2]}}, ValueError, "jax.vmap"),
        ({"params": {"eps": 0.1, "k": np.nan}}, ValueError, r"params\['k'\] holds NaN"),
        ({"start": [0, 0, 0]}, ValueError, "one number for each of x, y"),
        ({"start": {"x": 0}}, ValueError, "must have the keys"),
        ({"duration": None}, ValueError, "Say where to stop"),
        ({"until": smst.Section("y", 1)}, ValueError, "not both"),
        ({"duration": None, "until": smst.Section("v", 1)}, ValueError, "The variables are x, y"),
        ({"duration": None, "until": 1.0}, TypeError, "Expected a section"),
        ({"duration": 0}, ValueError, "must not be zero"),
        ({"order": 5}, ValueError, "must be even"),
        ({"tol": -1}, ValueError, "must be positive"),
        ({"intervals": 10**7}, ValueError, "between 1 and 200000"),
        ({"intervals": 200_000, "order": 40}, ValueError, "past the limits"),
        ({"guess": [0, 0]}, TypeError, "earlier result"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        manifold(**arguments)


def test_names_and_directions_are_checked():
    with pytest.raises(ValueError, match="must all differ"):
        smst.SlowFast(jnp.add, jnp.add, fast_names=["x"], slow_names=["x"])
    with pytest.raises(ValueError, match="direction"):
        smst.Section("x", 0, 2)


def test_32_bit_floats_are_refused():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        manifold()
