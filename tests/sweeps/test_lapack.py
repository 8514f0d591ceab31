"""Batched LAPACK calls, turned into loops."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from smst_jax.sweeps import lapack


def test_no_batch_is_left_and_the_values_are_the_same():
    def factors(m):
        symmetric = m @ m.mT + np.eye(4)
        rows = m[..., 0, :]
        return (
            jnp.linalg.cholesky(symmetric),
            jnp.linalg.eigh(symmetric),
            jnp.linalg.eigvals(m),
            jnp.linalg.qr(m[..., :3]),
            jnp.linalg.svd(m),
            jax.lax.linalg.schur(m),
            jax.lax.linalg.tridiagonal_solve(rows, rows + 9, rows, m),
            jax.grad(lambda x: jnp.linalg.solve(x, m).sum())(symmetric),
            jax.lax.fori_loop(0, 2, lambda _, x: jnp.linalg.inv(x), m),
            jax.lax.cond(m.sum() > 0, jnp.linalg.det, lambda x: x[..., 0, 0], m),
        )

    def batched_calls(function):
        lines = jax.jit(function).lower(matrices).as_text().splitlines()
        return [x for x in lines if "@lapack" in x and re.search(r"tensor<(2x5|10)x", x)]

    matrices = np.random.default_rng(0).normal(size=(2, 5, 4, 4))
    looped = lapack.one_matrix_at_a_time(factors)
    assert len(batched_calls(factors)) >= 10
    assert not batched_calls(looped)
    found, expected = (jax.tree.leaves(jax.jit(f)(matrices)) for f in (looped, factors))
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=0, atol=1e-12)
