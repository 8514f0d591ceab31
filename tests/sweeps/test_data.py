"""Data that reach a swept function: masked arrays, and callbacks whose target changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import smst_jax as smst

DATA = np.ma.masked_equal([1.0, -999.0, 3.0], -999.0)
COUNTS = np.ma.masked_equal([1, -999, 3], -999)


def swept(function, **options):
    return smst.sweep(lambda p: function(p["a"]), {"a": 1.0}, over={"a": [1.0, 2.0]}, **options)


@pytest.mark.parametrize("data", [DATA, COUNTS])
def test_masked_arguments_are_refused(data):
    for params, over in [
        ({"a": 1}, {"a": data}),
        ({"a": 1}, {"a": list(data)}),
        ({"a": 1}, [{"a": value} for value in data]),
        ({"a": 1, "b": data}, {"a": [1]}),
        ({"a": 1, "b": {"inner": [data]}}, {"a": [1]}),
    ]:
        with pytest.raises(ValueError, match="masked entries"):
            smst.sweep(lambda p: p["a"], params, over=over)


@pytest.mark.parametrize("jit", [None, False])
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a: a * DATA, [[1, np.nan, 3], [2, np.nan, 6]]),
        (lambda a: COUNTS, [[1, np.nan, 3]] * 2),
        (lambda a: np.ma.masked_greater(a, 1.5), [1, np.nan]),
        (lambda a: a * DATA[1], [np.nan, np.nan]),
        (lambda a: (a * DATA).sum(), [4, 8]),
        (lambda a: a * DATA.mean(), [2, 4]),
        (lambda a: a * DATA.compressed(), [[1, 3], [2, 6]]),
        (lambda a: a * np.ma.array([1.0, 2.0]), [[1, 2], [2, 4]]),
    ],
)
def test_a_mask_that_numpy_keeps_is_honoured(function, expected, jit):
    assert_array_equal(swept(function, jit=jit), expected)


@pytest.mark.parametrize("jit", [None, False])
@pytest.mark.parametrize(
    "function",
    [
        lambda a: a * jnp.array(DATA),
        lambda a: a * jnp.array([COUNTS, COUNTS]).sum(),
        lambda a: jnp.dot(a * jnp.ones(3), DATA),
        lambda a: jnp.exp(a) - DATA,
        lambda a: a * np.asarray(DATA)[1:],
    ],
)
def test_a_mask_that_would_be_lost_is_refused(function, jit):
    with pytest.raises((ValueError, smst.SolveError), match="masked"):
        swept(function, jit=jit)
    assert (DATA.data.tolist(), DATA.mask.tolist()) == ([1, -999, 3], [False, True, False])


def test_a_callback_whose_target_is_rebound():
    def function(a):
        return jax.pure_callback(target, a, a, vmap_method="sequential")

    for target in (np.negative, np.square, lambda a: 3 * a, lambda a: 5 * a):
        assert_array_equal(swept(function, jit=True), target(np.array([1.0, 2.0])))
