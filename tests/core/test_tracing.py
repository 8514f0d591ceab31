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


def test_a_custom_rule_that_reads_a_changed_value_is_not_stale():
    settings = {}
    inner = jax.custom_jvp(lambda x: x)
    inner.defjvp(lambda primals, tangents: (inner(*primals), settings["bend"] * tangents[0]))
    outer = jax.custom_jvp(lambda x: x)
    outer.defjvp(lambda x, dx: (outer(*x), settings["slope"] * inner(*x) * dx[0]))
    programs = []
    for slope, bend in [(2.0, 1.0), (3.0, 1.0), (3.0, 5.0), (2.0, 1.0)]:
        settings |= {"slope": slope, "bend": bend}
        function = traced(outer)
        assert jax.jacfwd(function)(X).item() == slope
        assert jax.jacfwd(jax.jacfwd(function))(X).item() == slope * bend
        programs.append(function.program)
    assert programs[0] == programs[-1]


def test_a_custom_reverse_rule_is_not_stale():
    table = np.ones(1)
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (x, None), lambda _, cotangent: (table.copy() * cotangent,))
    for table[0] in (2.0, 3.0):
        assert jax.jacrev(traced(function))(X).item() == table[0]


def test_a_rebound_callback_is_not_stale():
    def function(x):
        return jax.pure_callback(target, x, x)

    for target in (np.sin, np.cos, lambda x: 2 * x, lambda x: 3 * x):
        assert traced(function)(X) == target(X)


def test_a_callback_that_is_made_again_shares_its_program():
    def function(x):
        return jax.pure_callback(lambda x: np.sin(x), x, x)

    def scaled(factor):
        return lambda x: jax.pure_callback(lambda x: factor * x, x, x)

    assert traced(function).program == traced(function).program
    assert [traced(scaled(factor))(X).item() for factor in (2, 3)] == [2, 3]


def in_a_loop(count):
    return lambda x: jax.lax.fori_loop(0, count, lambda k, total: total + x[k], 0 * x)


@pytest.mark.parametrize(
    ("function", "index"),
    [
        (lambda x: x[3] + x, 3),
        (lambda x: x[-2] + x, -2),
        (lambda x: x[np.array([0, 3])], 3),
        (lambda x: x[jnp.array([0, -4])], -4),
        (lambda x: x[jnp.arange(1) + 1], 1),
        (lambda x: x[None][0, np.array([2])], 2),
        (lambda x: jax.jit(lambda y: y[3] + y)(x), 3),
        (lambda x: jax.jit(lambda y, k: y[k] + y)(x, 2), 2),
        (lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: x[5] + x), 5),
        (lambda x: jax.checkpoint(lambda y: y[3] + y)(x), 3),
        (lambda x: jax.vmap(lambda k: x[k])(np.arange(2)), 1),
        (lambda x: jax.lax.map(lambda k: x[k], np.array([0, 0, 7])), 7),
        (in_a_loop(2), 1),
        (lambda x: x.at[1].add(1.0), 1),
    ],
)
def test_an_index_out_of_range_is_refused(function, index):
    with pytest.raises(IndexError, match=f"index {index} of an array of length 1"):
        traced(function)


def test_an_index_among_the_arguments_is_checked():
    with pytest.raises(IndexError, match="index 4"):
        trace(lambda x, neighbours: x[neighbours], X, np.array([0, 4]))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[np.array([0, -1])][:1],
        lambda x: x.at[np.array([3])].get(mode="clip"),
        lambda x: x.at[3].get(mode="clip") * x,
        lambda x: jax.vmap(lambda k: x[jnp.clip(k, 0, 0)])(np.array([3])),
        lambda x: jnp.roll(x, 5),
        lambda x: jnp.interp(x, np.arange(3.0), np.arange(3.0)),
        lambda x: jnp.linalg.solve(jnp.eye(3), jnp.repeat(x, 3))[:1],
        lambda x: jax.ops.segment_sum(jnp.tile(x, 2), np.array([0, -1]), 1),
        in_a_loop(1),
    ],
)
def test_indices_in_range_pass(function):
    assert traced(function)(X) == 1
