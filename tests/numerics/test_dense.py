import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from smst_jax.numerics.dense import thin_qr


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_qr_factors_for_columns_of_any_size(count):
    rng, factors = np.random.default_rng(count), jax.jit(thin_qr)
    for sizes in rng.choice([0.0, 1e-200, 1.0, 1e200], (20, count)):
        matrix = rng.normal(size=(count + 1, count))
        q, r = map(np.asarray, factors(matrix * sizes))
        assert_allclose(q.T @ q, np.eye(count), rtol=0, atol=1e-14)
        assert not np.tril(r, -1).any()
        assert_allclose(q @ r / (sizes + (sizes == 0)), matrix * (sizes > 0), rtol=0, atol=1e-14)
