import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst

SYSTEM, PARAMS = smst.models.van_der_pol()


def rest(a, eps=0.01, **options):
    return smst.equilibrium(SYSTEM, {"a": a, "eps": eps}, [1, 1], **options)


@pytest.mark.parametrize("a", [0, 0.95, 3])
@pytest.mark.parametrize("eps", [1e-2, 1e-9])
def test_state_and_eigenvalues(a, eps):
    found = rest(a, eps)
    np.testing.assert_allclose(found.z, [a, a**3 / 3 - a], rtol=0, atol=1e-15)
    roots = np.roots([1, (a**2 - 1) / eps, 1 / eps]) + 0j
    np.testing.assert_allclose(found.eigenvalues, np.sort_complex(roots)[::-1], rtol=1e-6)
    assert repr(found).startswith("Equilibrium(x = ")


def test_derivatives_and_a_batch():
    assert jax.hessian(lambda a: rest(a).z[1])(2.0) == pytest.approx(4, abs=1e-12)
    assert jax.grad(lambda a: rest(a).eigenvalues[0].real)(0.95) == pytest.approx(-95, abs=1e-10)
    batch = jax.jit(jax.vmap(rest))(jnp.array([2.0, jnp.nan]))
    np.testing.assert_allclose(batch.z, [[2, 2 / 3], [np.nan, np.nan]], rtol=1e-14)
    np.testing.assert_array_equal(batch.success, [True, False])
    assert np.isnan(batch.eigenvalues[1]).all()


def test_no_equilibrium():
    with pytest.raises(smst.SolveError, match="No isolated equilibrium"):
        smst.equilibrium(*smst.models.linear(), [0, 0, 0])


def test_an_equilibrium_at_zero_among_constants_that_cancel():
    system = smst.SlowFast(
        lambda x, y, p: [1 - jnp.exp(x[0]) + y[0], (x[0] + 1) ** 2 - 1 - x[1]],
        lambda x, y, p: jnp.log1p(x[1]) + (y[0] + 0.3) - 0.3,
        fast_names=("u", "v"),
        slow_names="w",
    )
    guesses = np.random.default_rng(0).uniform(-0.3, 0.3, (100, 3))
    found = jax.vmap(lambda guess: smst.equilibrium(system, {"eps": 0.01}, guess))(guesses)
    np.testing.assert_allclose(found.z, 0, rtol=0, atol=1e-15)


@pytest.mark.parametrize("size", [1e-9, 1e-20, 1e-60])
def test_an_equilibrium_far_smaller_than_its_guess_has_all_its_digits(size):
    system = smst.SlowFast(
        lambda x, y, p: p["c"] - x - x**2,
        lambda x, y, p: x * (1 + x) - y * (1 + y),
        fast_names="x",
        slow_names="y",
    )
    guesses = np.random.default_rng(0).uniform(0, 2, (50, 2))
    found = jax.vmap(lambda g: smst.equilibrium(system, {"eps": 1.0, "c": size}, g))(guesses)
    np.testing.assert_allclose(found.z, 2 * size / (1 + (1 + 4 * size) ** 0.5), rtol=1e-14, atol=0)
