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
