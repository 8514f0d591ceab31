"""The order conditions of the explicit pair: `b · Φ(tree) = x^order / density`, for each rooted
tree up to the order, at the fraction x of a step."""

import functools
import math

import numpy as np
import pytest

from smst_jax.ivp.dormand_prince import ERROR_WEIGHTS, MATRIX, dense_weights


@functools.cache
def trees(order):
    """Each is the sorted tuple of its root's subtrees."""
    if order == 1:
        return {()}
    return {
        tuple(sorted((*stem, branch)))
        for size in range(1, order)
        for branch in trees(size)
        for stem in trees(order - size)
    }


def size(tree):
    return 1 + sum(map(size, tree))


def density(tree):
    return size(tree) * math.prod(map(density, tree))


def elementary_weights(tree):
    return math.prod((MATRIX @ elementary_weights(b) for b in tree), start=np.ones(len(MATRIX)))


def residual(weights, order, x=1.0):
    return max(abs(weights @ elementary_weights(t) - x**order / density(t)) for t in trees(order))


def test_the_number_of_trees():
    assert [len(trees(order)) for order in range(1, 10)] == [1, 1, 2, 4, 9, 20, 48, 115, 286]


@pytest.mark.parametrize(("weights", "order"), [(MATRIX[-1], 8), (MATRIX[-1] - ERROR_WEIGHTS, 7)])
def test_the_orders_of_the_pair(weights, order):
    assert not np.triu(MATRIX).any()
    assert max(residual(weights, k) for k in range(1, order + 1)) < 1e-14
    assert residual(weights, order + 1) > 1e-7


def test_the_dense_output_has_order_5_and_exact_ends():
    fractions = np.linspace(0, 1, 9)
    weights = dense_weights(fractions)
    for x, row in zip(fractions, weights, strict=True):
        assert max(residual(row, order, x) for order in range(1, 6)) < 1e-14
    np.testing.assert_array_equal(weights[[0, -1]], MATRIX[[0, -1]])
