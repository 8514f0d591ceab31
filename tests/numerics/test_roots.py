import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from smst_jax.numerics.defining_systems import mode_equations, mode_guess
from smst_jax.numerics.roots import find_root, solve_dense

UNITS = [np.ones(2), np.array([1e-9, 1e7])]


@pytest.mark.parametrize("units", UNITS)
def test_a_root_and_its_derivative_in_any_units(units):
    def solve(a):
        def equations(u):
            x, y = u / units
            return jnp.array([x**2 - a, x * y - 1]) / units[::-1]

        root = find_root(equations, jnp.asarray(units))
        return root.value / units, (root.value / units, root.error)

    slope, (value, error) = jax.jacfwd(solve, has_aux=True)(4.0)
    assert_allclose(value, [2, 1 / 2], rtol=1e-15, atol=0)
    assert_allclose(slope, [1 / 4, -1 / 16], rtol=1e-14, atol=0)
    assert error < 1e-13


def test_held_unknowns_keep_their_values():
    root = solve_dense(
        lambda u: u[:1] ** 3 - u[1:], jnp.ones(1), lambda now, _: now.size, 1e-14, held=[8.0]
    )
    assert root.converged
    assert_allclose(root.value, [2], rtol=1e-15, atol=0)


def test_no_root_has_an_infinite_error():
    assert np.isinf(find_root(lambda u: u**2 + 1, jnp.full(1, 0.7)).error)


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize(("kind", "eigenvalue", "exact"), [("fold", 0, 6.0), ("hopf", 2j, -1.0)])
def test_the_defining_systems(units, kind, eigenvalue, exact):
    """The matrix has the determinant 6 - a and the trace a + 1."""

    def matrix(a):
        return jnp.array([[a, 2.0], [a - 3.0, 1.0]]) * units[:, None] / units

    gauge, mode = mode_guess(kind, matrix(exact + 0.3), eigenvalue)
    root = find_root(
        lambda u: mode_equations(kind, matrix(u[0]), u[1:], gauge), jnp.append(exact + 0.3, mode)
    )
    assert_allclose(root.value[0], exact, rtol=1e-14, atol=0)
    if kind == "hopf":
        assert_allclose(root.value[-1], 7, rtol=1e-14, atol=0)
