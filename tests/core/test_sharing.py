"""Programs that call a model as a native kernel, against JAX's own evaluation of that model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import erf, gammaln
from numpy.testing import assert_allclose

import smst_jax as smst
from smst_jax.core import sharing
from smst_jax.core.tracing import trace

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="kernels are for the CPU")

TABLE, PHASES = np.arange(9.0).reshape(3, 3) ** 0.5, np.array([1 + 2j, 3j, -1.0])
POINTS = np.random.default_rng(0).uniform(-0.9, 0.9, (5, 3))
NATIVE = {
    "arithmetic": lambda x: x**3 / (2 + x[::-1]) - x**-2 + (1.5 + x) ** x + x % 0.3,
    "exponentials": lambda x: jnp.exp(x) * jnp.log1p(x) + jnp.expm1(x) * jnp.log(2 + x),
    "circular": lambda x: jnp.tan(x) * jnp.arcsin(x) + jnp.arctan2(jnp.cos(x), jnp.sin(x[0])),
    "hyperbolic": lambda x: jnp.tanh(x) / jnp.cosh(x) + jnp.arctanh(x) * jnp.arcsinh(jnp.sinh(x)),
    "roots": lambda x: jnp.sqrt(1 + x) * jnp.cbrt(x) + x / jnp.linalg.norm(x),
    "corners": lambda x: jnp.abs(x) * jnp.maximum(x, 0.1) + jnp.clip(x, -0.3, 0.5) * jnp.sign(x),
    "logic": lambda x: jnp.where((x > 0) & ~(x[0] > 0.5), x**2, jnp.floor(3 * x)) + (x < 0) * x,
    "custom rules": lambda x: jax.nn.softplus(x) * jax.nn.sigmoid(x) + jax.nn.relu(x) ** 2,
    "products": lambda x: jnp.tanh(TABLE @ x) * (x @ TABLE) + jnp.outer(x, x).sum(axis=0),
    "reductions": lambda x: jnp.cumsum(x) * x.max() + x.prod() * x.mean(),
    "moves": lambda x: jnp.roll(x, 1) * jnp.pad(jnp.diff(x), (1, 0)) * x[np.array([2, 2, 0])],
    "updates": lambda x: x.at[0].set(x[1] ** 2).at[np.array([1, 1])].add(x[:2] * x[2]),
    "branches": lambda x: jax.lax.cond(x[0] > 0, jnp.sin, lambda x: x * x[1], x),
}
LEFT_TO_XLA = {
    "a loop": lambda x: jax.lax.fori_loop(0, 3, lambda _, y: jnp.sin(y) * x, x),
    "a table": lambda x: jnp.interp(x, jnp.linspace(-1, 1, 9), jnp.arange(9.0) ** 2) * x,
    "special functions": lambda x: gammaln(2 + x) + erf(x),
    "complex numbers": lambda x: jnp.abs(jnp.asarray(PHASES)) * x**2,
    "single precision": lambda x: x**2 * (jnp.float32(0.1) * jnp.arange(3, dtype="float32")),
}


def derivatives(function, points):
    hessian = jax.jacfwd(jax.jacrev(function))
    return jax.vmap(lambda x: (function(x), jax.jacfwd(function)(x), hessian(x)))(points)


@sharing.shared_jit
def _derivatives(function, points):
    return derivatives(function, points)


@pytest.fixture(autouse=True)
def as_if_in_the_library(monkeypatch):
    """Only the library's own functions are shared, since only its source is in a program's name."""
    monkeypatch.setenv("SMST_JAX_CACHE", "off")
    monkeypatch.setattr(sharing, "_VERSIONED", (*sharing._VERSIONED, __name__.partition(".")[0]))


def assert_like_jax(function, found):
    by_jax = jax.jit(derivatives, static_argnums=0)(function, POINTS)
    for own, expected in zip(found, by_jax, strict=True):
        assert_allclose(own, expected, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("name", NATIVE)
def test_another_function_compiles_nothing_and_agrees_with_jax(name, no_compilation):
    traced = trace(NATIVE[name], POINTS[0])
    captured = traced.captured
    _derivatives(trace(lambda x: x + sum(jnp.sum(c) for c in captured), POINTS[0]), POINTS)
    if name in ("reductions", "moves", "updates"):  # JAX itself is asked where their indices lead.
        found = _derivatives(traced, POINTS)
    else:
        with no_compilation():
            found = _derivatives(traced, POINTS)
    assert_like_jax(NATIVE[name], found)


@pytest.mark.parametrize("name", LEFT_TO_XLA)
def test_a_function_without_a_kernel_agrees_with_jax(name):
    assert_like_jax(LEFT_TO_XLA[name], _derivatives(trace(LEFT_TO_XLA[name], POINTS[0]), POINTS))


def rest_state(fast, params):
    system = smst.SlowFast(fast, lambda x, y, p: p["a"] - y, fast_names=("x",), slow_names=("y",))
    return smst.equilibrium(system, {"eps": 0.1} | params, [-1.0, -1.0]).z[0]


def test_an_edited_model_compiles_nothing_and_has_its_own_answer(no_compilation):
    def slope(fast):
        return jax.value_and_grad(lambda a: rest_state(fast, {"a": a}))(-0.5)

    assert_allclose(slope(lambda x, y, p: 2 * y - x), [-1, 2], rtol=1e-14, atol=0)
    with no_compilation():
        number, term = slope(lambda x, y, p: 3 * y - x), slope(lambda x, y, p: jnp.sinh(y) - x)
    assert_allclose(number, [-1.5, 3], rtol=1e-14, atol=0)
    assert_allclose(term, [np.sinh(-0.5), np.cosh(0.5)], rtol=1e-14, atol=0)


@pytest.mark.parametrize("first", [jax.jacfwd, jax.grad])
@pytest.mark.parametrize("second", [jax.jacfwd, jax.grad])
def test_second_derivatives_of_a_plain_call(first, second):
    curvature = second(first(lambda a: rest_state(lambda x, y, p: y**3 - x, {"a": a})))(-0.5)
    assert_allclose(curvature, -3, rtol=1e-13, atol=0)


def test_a_parameter_without_a_derivative_spoils_no_other():
    def fast(x, y, p):
        return 2 * y - x + jnp.sqrt(p["b"])

    slopes = jax.grad(lambda p: rest_state(fast, p))({"a": -0.5, "b": 0.0})
    assert_allclose(slopes["a"], 2, rtol=1e-14, atol=0)
