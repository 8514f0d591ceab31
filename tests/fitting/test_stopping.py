"""A success must be a minimum, whatever the units, the offsets and the start."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2

import smst_jax as smst

T = np.linspace(0, 5, 30)
EPOCH = 1.7e9
LIBRARIES = pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "numpy"])


def noise_beside(*columns):
    """Noise of about 0.01 that is orthogonal to the Jacobian, and so leaves the minimum alone."""
    noise, basis = 0.01 * np.random.default_rng(0).normal(size=30), np.stack(columns, 1)
    return noise - basis @ np.linalg.lstsq(basis, noise)[0]


DECAY = 2 * np.exp(-0.7 * T) + noise_beside(np.exp(-0.7 * T), T * np.exp(-0.7 * T))
BUMP = np.exp(-(((T - 2.25) / 0.3) ** 2))
PULSE = BUMP + noise_beside(BUMP, BUMP * (T - 2.25), np.ones(30))


def decay(unit=1.0, xp=jnp):
    data = unit * DECAY

    def residuals(p):
        with np.errstate(all="ignore"):
            return p["A"] * xp.exp(-p["k"] * T) - data

    return residuals


def pulse(offset, xp=jnp):
    offsets = np.full(30, offset)
    return lambda p: p["A"] * xp.exp(-(((T - (p["c"] - offsets)) / 0.3) ** 2)) + p["b"] - PULSE


@LIBRARIES
@pytest.mark.parametrize(
    ("unit", "A", "k"),
    [
        *[(1, 1, k) for k in (-8, -30, 50, 1e3, 1e6)],
        *[(unit, 1, 1) for unit in (1e-15, 1e-100, 1e12)],
        (1e-200, 1e-200, 1),
        (1, 1e20, 1),
        (1, 0, 0),
    ],
)
def test_bad_starts_and_odd_units(unit, A, k, xp):
    found = smst.fit(decay(unit, xp), {"A": A, "k": k}, free=["A", "k"]).check()
    assert_allclose([found.params["A"] / unit, found.params["k"]], [2, 0.7], rtol=1e-6, atol=0)
    assert not found.undetermined


@LIBRARIES
@pytest.mark.parametrize("offset", [EPOCH, -1e13])
@pytest.mark.parametrize("free", ["c", ("A", "c", "b")])
def test_an_offset_changes_neither_the_minimum_nor_its_errors(offset, free, xp):
    found, plain = (
        smst.fit(pulse(at, xp), {"A": 1, "c": at + 2.125, "b": 0}, free=free).check()
        for at in (offset, 0.0)
    )
    assert_allclose(found.params["c"] - offset, 2.25, rtol=0, atol=1e-6)
    assert_allclose(list(found.stderr.values()), list(plain.stderr.values()), rtol=1e-4, atol=0)


def test_a_large_residual_that_nothing_changes_hides_no_other():
    def residuals(p):
        return jnp.append(decay()(p), 1e12)

    found = smst.fit(residuals, {"A": 1, "k": 3}, free=["A", "k"]).check()
    assert_allclose([found.params["A"], found.params["k"]], [2, 0.7], rtol=1e-6, atol=0)


@pytest.mark.parametrize("optimizer", [optax.adam(0.01), optax.lbfgs(), optax.sgd(1e-14)])
@pytest.mark.parametrize(
    ("residuals", "start", "name", "truth"),
    [
        (decay(), {"A": 1, "k": -8}, "k", 0.7),
        (decay(), {"A": 1, "k": 1e6}, "k", 0.7),
        (decay(1e-15), {"A": 1, "k": 1}, "k", 0.7),
        (decay(1e-200), {"A": 1e-200, "k": 1}, "k", 0.7),
        (pulse(EPOCH), {"A": 1, "c": EPOCH + 2.125, "b": 0}, "c", EPOCH + 2.25),
        (lambda p: p["c"] - (EPOCH + np.zeros(2)), {"c": EPOCH + 0.125}, "c", EPOCH),
    ],
    ids=["growing", "plateau", "tiny", "underflow", "offset", "linear-offset"],
)
def test_optax_claims_no_false_minimum(residuals, start, name, truth, optimizer):
    found = smst.fit(residuals, start, free=list(start), optimizer=optimizer, max_steps=4)
    assert found.success == (abs(found.params[name] - truth) < 1e-4)


def test_adam_converges_at_an_offset():
    start = {"A": 1, "c": EPOCH + 2.125, "b": 0}
    found = smst.fit(pulse(EPOCH), start, free="c", optimizer=optax.adam(0.01)).check()
    assert_allclose(found.params["c"] - EPOCH, 2.25, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("residuals", "start"),
    [
        (lambda p: jnp.tanh(p["x"]) - 2, 1.0),
        (lambda p: p["x"][0] * T / (p["x"][1] + T) - T - 0.01 * T**2, np.ones(2)),
    ],
    ids=["saturated", "valley"],
)
def test_a_minimum_at_infinity_is_a_plateau(residuals, start):
    found = smst.fit(residuals, {"x": start}, free="x")
    assert not found.success
    assert "plateau" in found.reason


def test_a_gradient_that_underflows_is_no_minimum():
    found = smst.fit(
        lambda p: jnp.exp(-p["k"]) - 0.5, {"k": np.full(9, 1e4)}, free="k", optimizer=optax.sgd(0.1)
    )
    assert not found.success
    assert "plateau" in found.reason


@pytest.mark.parametrize(
    "residuals",
    [
        lambda p: p["x"] - 2 + 5 * (p["x"] > 1),
        lambda p: 2 - p["x"] + 9 * jnp.maximum(p["x"] - 1, 0),
    ],
    ids=["jump", "kink"],
)
def test_a_stall_says_so(residuals):
    found = smst.fit(residuals, {"x": 0.0}, free="x")
    assert_allclose(found.params["x"], 1, rtol=0, atol=1e-6)
    assert not found.success
    assert "no step lowers the loss" in found.reason


def test_equal_starts_of_two_exponentials_part():
    def residuals(p):
        return p["A"] @ jnp.exp(-p["k"][:, None] * T) - 2 * np.exp(-0.7 * T) - np.exp(-4 * T)

    found = smst.fit(residuals, {"A": np.ones(2), "k": np.ones(2)}, free=["A", "k"]).check()
    assert_allclose(np.sort(found.params["k"]), [0.7, 4], rtol=1e-8, atol=0)


def test_parameters_without_effect_leave_a_success():
    def residuals(p):
        rounding = (1 + p["noise"]) ** 2 - p["noise"] ** 2 - 2 * p["noise"]
        extra = p["B"] * jnp.exp(-p["m"] * T) * (DECAY - 2 * np.exp(-0.7 * T) < 0)
        return decay()({"A": p["a"] * p["b"], "k": p["k"]}) + (rounding - 1) * T**2 + extra

    start = {"a": 1, "b": 1, "k": 0.3, "unused": 3, "noise": 0.1, "B": 0.1, "m": 1}
    found = smst.fit(residuals, start, free=list(start), bounds={"B": (0, None)}).check()
    assert_allclose([found.params["k"], found.params["B"]], [0.7, 0], rtol=1e-6, atol=0)
    assert found.undetermined == ("a", "b", "unused", "noise", "m")


@pytest.mark.parametrize(
    ("residuals", "root"),
    [
        (lambda p: p["x"] ** 2, 0),
        (lambda p: (p["x"] - 1) ** 2, 1),
        (lambda p: p["x"] + 1e-12 * jnp.sin(1e15 * jax.lax.stop_gradient(p["x"]) + 1), 0),
    ],
    ids=["double-at-zero", "double", "noisy"],
)
def test_awkward_roots_converge(residuals, root):
    found = smst.fit(residuals, {"x": 3.0}, free="x").check()
    assert_allclose(found.params["x"], root, rtol=0, atol=1e-10)
    assert smst.fit(residuals, {"x": 3.0}, free="x", max_steps=0).success is False


@pytest.mark.parametrize("root", [0.0, 1.0])
def test_a_root_at_which_the_jacobian_is_singular_is_no_plateau(root):
    def powell(p):
        a, b, c, d = p["x"] - root
        return jnp.stack([a + 10 * b, 2 * (c - d), (b - 2 * c) ** 2, 3 * (a - d) ** 2])

    found = smst.fit(powell, {"x": root + np.array([3.0, -1, 0, 1])}, free="x").check()
    assert_allclose(found.params["x"], root, rtol=0, atol=1e-7)


@pytest.mark.parametrize("log", [(), "eps"])
def test_a_positive_parameter_that_is_pressed_to_zero_is_at_a_bound(log):
    def residuals(p):
        return decay()(p) + p["eps"] * (DECAY - 2 * np.exp(-0.7 * T) < 0)

    found = smst.fit(residuals, {"A": 1, "k": 1, "eps": 0.1}, free=["A", "k", "eps"], log=log)
    assert_allclose(found.check().params["k"], 0.7, rtol=1e-6, atol=0)
    assert "At a bound: eps" in found.reason


def test_a_bad_local_minimum_warns_that_the_model_does_not_fit(tmp_path):
    t = np.linspace(0, 50, 200)

    def residuals(p):
        return p["a"] * jnp.sin(p["w"] * t) - np.sin(2 * t)

    options = {"params": {"a": 1, "w": 1}, "free": ["a", "w"], "noise": 0.01}
    with pytest.warns(RuntimeWarning, match="model does not fit"):
        found = smst.fit(residuals, **options)
    exact = np.sum((residuals(found.params) / 0.01) ** 2) / 198
    assert_allclose(found.reduced_chi_square, exact, rtol=1e-12, atol=0)
    smst.save(tmp_path / "fit.npz", found)
    for text in (repr(found), found._repr_html_(), repr(smst.load(tmp_path / "fit.npz"))):
        assert f"reduced chi-square {exact:.3g}" in text
        assert "does not fit" in text

    with warnings.catch_warnings(action="error"):
        best = smst.fit(residuals, **options, starts={"w": [1, 1.98]})
    assert_allclose(best.params["w"], 2, rtol=1e-9, atol=0)
    assert "does not fit" in best.starts[0].reason


def test_a_model_that_fits_has_a_chi_square_and_no_warning():
    with warnings.catch_warnings(action="error"):
        found = smst.fit(decay(), {"A": 1, "k": 1}, free=["A", "k"], noise=0.01)
    total = np.sum(((DECAY - 2 * np.exp(-0.7 * T)) / 0.01) ** 2)
    expected = [total / 28, chi2.sf(total, 28)]
    assert_allclose([found.reduced_chi_square, found.p_value], expected, rtol=1e-9, atol=0)
    assert smst.fit(decay(), {"A": 1, "k": 1}, free=["A", "k"]).reduced_chi_square is None
