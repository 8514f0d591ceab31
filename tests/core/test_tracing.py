import jax
import jax.numpy as jnp
import numpy as np
import pytest

from smst_jax.core.parameters import Parameters
from smst_jax.core.tracing import trace

X = np.ones(1)


def traced(function):
    return trace(function, X)


def test_functions_that_compute_the_same_share_a_program():
    first, second = (traced(lambda x: jax.nn.softplus(2 * x)) for _ in range(2))
    assert first.program == second.program
    assert first.program != traced(lambda x: jax.nn.softplus(3 * x)).program


def test_a_changed_outer_value_is_never_stale():
    settings = {"gain": 2.0, "table": np.array([1.0])}

    def function(x):
        return settings["gain"] * x + jax.jit(lambda x: x * settings["table"])(x)

    assert traced(function)(X) == 3
    settings["gain"] = 5.0
    assert traced(function)(X) == 6
    settings["table"] = np.array([4.0])
    assert traced(function)(X) == 9


def test_different_custom_derivatives_do_not_share_a_program():
    def with_slope(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return traced(lambda x: function(x))

    assert [jax.jacfwd(with_slope(slope))(X).item() for slope in (2.0, 3.0)] == [2, 3]


def test_parameters_keep_what_is_not_a_number():
    params = {
        "n": 3,
        "net": {"weights": np.ones(2, "float32"), "shape": jnp.tanh},
        "tag": "a",
        "on": True,
    }
    back = jax.jit(lambda p: p.with_values(("n",), jnp.array([4.0])))(
        Parameters.of(params)
    ).unpack()
    assert (back["n"], back["net"]["shape"], back["tag"], back["on"]) == (4, jnp.tanh, "a", True)
    assert back["net"]["weights"].dtype == np.float64
    with pytest.raises(TypeError, match="must be a number"):
        Parameters.of(params).check_free("tag")
