"""Masked and labelled data, and functions whose parts change between two fits."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smst_jax as smst

T = np.arange(1.0, 6)
MASKED = np.ma.masked_equal([2, 4, -999, 8, 10.0], -999)


class Experiment:
    def __init__(self):
        self.data = {"v": MASKED}

    def residuals(self, p):
        return p["k"] * T - jnp.array(self.data["v"])


@pytest.mark.parametrize("jit", [None, True, False])
@pytest.mark.parametrize(
    "residuals",
    [
        lambda p: p["k"] * T - MASKED,
        lambda p: MASKED - p["k"] * T,
        lambda p: jnp.abs(p["k"]) * T - MASKED,
        lambda p: MASKED - jnp.abs(p["k"]) * T,
        lambda p: p["k"] * T - jnp.asarray(MASKED),
        lambda p: p["k"] * T - jnp.array(MASKED),
        lambda p: [p["k"] * t - value for t, value in zip(T, MASKED, strict=True)],
        lambda p: np.concatenate([p["k"] * T - MASKED, [0.0]]),
        lambda p: jnp.concatenate([MASKED - p["k"] * T, np.zeros(1)]),
        lambda p: np.where(T > 0, p["k"] * T - MASKED, 0),
        jax.jit(lambda p: p["k"] * T - np.asarray(MASKED)),
        functools.partial(lambda data, p: p["k"] * T - np.array(data), MASKED),
        Experiment().residuals,
    ],
)
def test_what_a_mask_hides_is_never_fitted(residuals, jit):
    with pytest.raises(ValueError, match=r"masked array.*compressed"):
        smst.fit(residuals, {"k": 1.0}, free="k", jit=jit)
    assert_array_equal(MASKED.data, [2, 4, -999, 8, 10])


@pytest.mark.parametrize(
    "residuals",
    [
        lambda p: p["k"] * T[~MASKED.mask] - MASKED.compressed(),
        lambda p: (p["k"] * T - MASKED).compressed(),
        lambda p: jnp.where(MASKED.mask, 0, p["k"] * T - MASKED.data),
        lambda p: p["k"] * T - np.ma.array(2 * T),
    ],
)
def test_a_function_that_honours_its_mask_is_fitted(residuals):
    found = smst.fit(residuals, {"k": 1.0}, free="k").check()
    assert_allclose(found.params["k"], 2, rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    "changes",
    [
        {"params": {"k": MASKED}},
        {"params": {"k": np.ones(5), "counts": MASKED.astype(int)}},
        {"noise": np.ma.masked},
        {"bounds": {"k": (MASKED - 100, None)}},
        {"starts": {"k": np.ma.stack([MASKED, MASKED])}},
        {"starts": [{"k": MASKED}]},
        {"state": MASKED},
    ],
)
def test_masked_arguments_are_refused(changes):
    call = {"residuals": lambda p: p["k"] - T, "params": {"k": np.ones(5)}, "free": "k"}
    with pytest.raises(ValueError, match="has masked entries"):
        smst.fit(**(call | changes))


def test_a_series_is_data_or_refused():
    data = pd.Series(2 * T)
    for residuals in (lambda p: p["k"] * T - data, lambda p: p["k"] * T - p["data"].to_numpy()):
        found = smst.fit(residuals, {"k": 1.0, "data": data}, free="k").check()
        assert_allclose(found.params["k"], 2, rtol=1e-9, atol=0)
    call = {"residuals": lambda p: p["k"] - 2, "params": {"k": 1.0}, "free": "k"}
    by_name = pd.Series({"k": 1.0})
    for name in ("params", "bounds", "starts"):
        with pytest.raises(TypeError, match=f"{name} must be"):
            smst.fit(**(call | {name: by_name}))


def test_columns_of_starts_that_do_not_line_up_are_refused():
    table = pd.DataFrame({"a": [1.0, 2.0], "k": [3.0, 4.0]})
    call = {
        "residuals": lambda p: p["a"] * T - p["k"],
        "params": {"a": 1, "k": 1},
        "free": ["a", "k"],
    }
    found = smst.fit(**call, starts={"a": table["a"], "k": table["k"]}, max_steps=0)
    assert [start.params["k"] for start in found.starts] == [3, 4]
    with pytest.raises(ValueError, match="other labels"):
        smst.fit(**call, starts={"a": table["a"], "k": table["k"][::-1]})


def test_a_callback_whose_target_was_rebound():
    def measure(t):
        return 2 * t

    def residuals(p):
        return p["k"] * T - jax.pure_callback(measure, jax.ShapeDtypeStruct((5,), float), T)

    assert_allclose(smst.fit(residuals, {"k": 1.0}, free="k").params["k"], 2, rtol=1e-12, atol=0)

    def measure(t):  # noqa: F811
        return 3 * t

    assert_allclose(smst.fit(residuals, {"k": 1.0}, free="k").params["k"], 3, rtol=1e-12, atol=0)


@pytest.mark.parametrize("rule", ["jvp", "vjp"])
def test_a_derivative_rule_that_reads_a_changed_value(rule):
    """Only the rule reads `slope` as a constant, so the standard error tells which one was used."""
    slope, design = 2.0, np.full(5, 2.0)
    if rule == "jvp":
        same = jax.custom_jvp(lambda k: k)
        same.defjvp(lambda x, dx: (x[0], slope / 2 * dx[0]))
    else:
        same = jax.custom_vjp(lambda k: k)
        same.defvjp(lambda k: (k, None), lambda _, weight: (slope / 2 * weight,))

    for slope in (2.0, 2.5):
        found = smst.fit(lambda p: same(p["k"]) * design - 6, {"k": 1.0}, free="k", noise=1)
        assert_allclose(found.stderr["k"], 1 / (slope * np.sqrt(5)), rtol=1e-12, atol=0)


def test_noise_for_each_residual_is_refused_with_its_remedy():
    with pytest.raises(ValueError, match="divide each by its own"):
        smst.fit(lambda p: p["a"] - np.ones(3), {"a": 0.0}, free="a", noise=np.ones(3))
