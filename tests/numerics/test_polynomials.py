import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from smst_jax.numerics import crossings, polynomials, radau


@pytest.mark.parametrize("count", [3, 9, 21])
def test_matrices_are_exact_on_polynomials(count):
    nodes, x, k = polynomials.lobatto_nodes(count), np.linspace(0, 1, 7), count - 1
    assert_allclose(polynomials.interpolation(nodes, x) @ nodes**k, x**k, rtol=0, atol=1e-14)
    slopes = polynomials.differentiation(nodes) @ nodes**k
    assert_allclose(slopes, k * nodes ** (k - 1), rtol=0, atol=1e-12)
    integrals = polynomials.integration(nodes) @ nodes**k
    assert_allclose(integrals, nodes**count / count, rtol=0, atol=1e-15)
    curve = polynomials.Polynomial.through(nodes, nodes**k)
    assert_allclose(curve(x), x**k, rtol=0, atol=1e-14)
    assert_allclose(curve.derivative()(x), k * x ** (k - 1), rtol=0, atol=1e-11)


def test_hermite_is_exact_on_a_cubic():
    x = np.linspace(0, 1, 5)
    assert_allclose(polynomials.hermite(1, -2, 2, 7, x), 3 * x**3 - 2 * x + 1, rtol=1e-15, atol=0)


@pytest.mark.parametrize("stages", [2, 3, 7])
@pytest.mark.parametrize("z", [0.5, -2.5, -1e6])
def test_a_radau_step_is_the_subdiagonal_pade_approximant(stages, z):
    def series(degree, x):
        total = 2 * stages - 1
        return sum(
            math.comb(degree, j) * math.factorial(total - j) * x**j for j in range(degree + 1)
        )

    step = radau.radau_transition(np.full((stages, 1, 1), z))
    assert_allclose(step, [[series(stages - 1, z) / series(stages, -z)]], rtol=1e-11, atol=0)


def test_bisection_in_numpy_and_in_jax():
    def root(low, high):
        return crossings.bisect(lambda x: x**2 - np.array([2.0, 3.0, 9.0]), low, high, -1.0)

    for solve in (root, jax.jit(root)):
        assert_allclose(solve(np.ones(3), np.full(3, 2.0)), [2**0.5, 3**0.5, 2], rtol=4e-16, atol=0)


def test_a_grazing_crossing_shows_in_the_monotone_pieces():
    nodes = polynomials.lobatto_nodes(5)
    values = jnp.asarray((nodes - 0.37) ** 2 - 1e-12)
    curve = polynomials.Polynomial.through(nodes, values)
    points, samples = crossings.monotone_pieces(curve, values[-1], np.linspace(0, 1, 4))
    assert_allclose(points[samples < 0], [0.37], rtol=1e-13, atol=0)
