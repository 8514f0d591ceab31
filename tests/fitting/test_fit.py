"""The optimisers and the statistics, on residuals that need no solver."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import curve_fit, least_squares

import smst_jax as smst

T = np.linspace(0, 2, 30)
DATA = 2 * np.exp(-1.5 * T) + 0.01 * np.random.default_rng(0).normal(size=30)
START, BOTH = {"a": 1, "k": 0.3}, ["a", "k"]


def decay(p, xp=jnp):
    return p["a"] * xp.exp(-p["k"] * T) - DATA


def by_scipy(**options):
    return least_squares(
        lambda x: decay({"a": x[0], "k": x[1]}, np),
        [1, 0.3],
        jac="cs",
        **({"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15} | options),
    ).x


def values(result):
    return [result.params[name] for name in BOTH]


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (decay, {}),
        (decay, {"log": BOTH}),
        (decay, {"jit": False}),
        (jax.jit(decay), {}),
        (lambda p: decay(p, np), {}),
        (decay, {"optimizer": optax.adam(0.05)}),
        (decay, {"optimizer": optax.lbfgs(), "log": "k"}),
        (lambda p: decay(p, np), {"optimizer": optax.lbfgs()}),
    ],
    ids=["plain", "log", "eager", "jitted", "numpy", "adam", "lbfgs", "numpy-lbfgs"],
)
def test_values_and_errors_agree_with_scipy(function, options):
    result = smst.fit(function, START, free=BOTH, **options).check()
    best, covariance = curve_fit(lambda t, a, k: a * np.exp(-k * t), T, DATA, by_scipy())
    stderr = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(values(result), best, rtol=1e-7)
    np.testing.assert_allclose([result.stderr[name] for name in BOTH], stderr, rtol=1e-5)
    np.testing.assert_allclose(result.correlation, covariance / np.outer(stderr, stderr), rtol=1e-5)
    np.testing.assert_allclose(result.residuals, decay(result.params, np), rtol=0, atol=1e-14)
    assert result.history[0] == pytest.approx((decay(START, np) ** 2).sum() / 2, rel=1e-13, abs=0)
    assert result.labels == ("a", "k")
    assert not result.undetermined


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs(), optax.adam(0.05)])
def test_a_bound_holds(optimizer):
    result = smst.fit(decay, START, free=BOTH, bounds={"k": (None, 1)}, optimizer=optimizer)
    np.testing.assert_allclose(values(result), by_scipy(bounds=(-np.inf, [np.inf, 1])), rtol=1e-6)
    assert result.params["k"] == result.path["k"].max() == 1
    assert result.success
    assert "At a bound: k" in result.reason


def test_a_start_on_a_bound_leaves_it():
    result = smst.fit(decay, START, free=BOTH, bounds={"k": (0.3, 5), "a": (1, None)})
    np.testing.assert_allclose(values(result), by_scipy(), rtol=1e-7)


def test_a_curved_valley_and_units_far_from_one():
    def rosenbrock(p):
        x, y = p["x"] * 1e9, p["y"] / 1e7
        return jnp.stack([10 * (y - x**2), 1 - x])

    for start in ({"x": -1.2e-9, "y": 1e7}, {"x": 0, "y": 1e7}):
        result = smst.fit(rosenbrock, start, free=["x", "y"]).check()
        np.testing.assert_allclose([result.params["x"], result.params["y"]], [1e-9, 1e7], rtol=1e-9)
        assert (np.diff(result.history) < 0).all()
        assert np.isnan(result.stderr["x"])


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.5)])
def test_eps_stays_positive(optimizer):
    result = smst.fit(
        lambda p: p["eps"] + 1, {"eps": 0.5}, free="eps", optimizer=optimizer, max_steps=100
    )
    assert (result.path["eps"] > 0).all()
    assert result.params["eps"] < 0.01


@pytest.mark.parametrize("optimizer", [None, optax.sgd(50.0), optax.lbfgs()])
def test_a_step_that_fails_is_shortened(optimizer):
    """Every optimiser's first step ends below zero."""
    scale = 0.02 if optimizer is None else 0.015
    result = smst.fit(
        lambda p: scale * jnp.log(p["k"] / 0.1), {"k": 0.9}, free="k", optimizer=optimizer
    )
    assert result.params["k"] == pytest.approx(0.1, rel=1e-8, abs=0)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.5)])
def test_a_minimum_beyond_the_edge_is_no_success(optimizer):
    def residuals(p):
        if p["k"] > 1:
            raise smst.SolveError("No orbit here.")
        return p["k"] - 2

    result = smst.fit(residuals, {"k": 0.3}, free="k", optimizer=optimizer)
    assert 0.999 < result.params["k"] <= 1
    assert "No orbit here." in repr(result)
    with pytest.raises(smst.SolveError, match="every step toward a lower loss fails"):
        result.check()


def test_the_state_comes_from_accepted_steps_only():
    calls = []

    def residuals(p, state):
        calls.append((float(jax.lax.stop_gradient(p["k"])), float(state)))
        return jnp.arctan(p["k"] - 10), p["k"]

    result = smst.fit(residuals, {"k": 7.0}, free="k", state=7.0, jit=False)
    assert {tried for tried, _ in calls} > set(result.path["k"])
    assert {state for _, state in calls} <= set(result.path["k"])
    assert result.state == result.params["k"] == pytest.approx(10, abs=1e-7)


def test_what_the_data_cannot_determine_is_named():
    def residuals(p):
        rounding = (1 + p["noise"]) ** 2 - p["noise"] ** 2 - 2 * p["noise"]
        return decay({"a": p["a"] * p["b"] * rounding, "k": p["k"]})

    params = {**START, "b": 1.0, "unused": 3.0, "noise": 0.1}
    result = smst.fit(residuals, params, free=list(params))
    assert result.undetermined == ("a", "b", "unused", "noise")
    assert all(result.stderr[name] == np.inf for name in result.undetermined)
    alone = smst.fit(decay, START, free=BOTH)
    assert result.stderr["k"] == pytest.approx(alone.stderr["k"], rel=1e-6, abs=0)
    assert result.params["unused"] == 3
    assert "unused = 3 (undetermined)" in repr(result)
    assert "undetermined" in result._repr_html_()
    assert "do not change" in smst.fit(residuals, params, free="unused").reason


@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_a_pytree_of_parameters_with_known_noise():
    design = np.random.default_rng(1).normal(size=(30, 10))

    def residuals(p):
        net = p["net"]
        return design @ net["act"](jnp.append(net["w"], net["b"])) - DATA

    params = {"net": {"w": np.zeros((3, 3)), "b": 0, "act": jnp.negative}, "note": "kept", "n": 2}
    exact = -np.linalg.lstsq(design, DATA)[0]
    stderr = 0.1 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    for optimizer in (None, optax.sgd(0.02)):
        result = smst.fit(residuals, params, free="net", noise=0.1, optimizer=optimizer).check()
        for found, expected in ((result.params["net"], exact), (result.stderr["net"], stderr)):
            np.testing.assert_allclose(
                np.append(found["w"], found["b"]), expected, rtol=0, atol=1e-6
            )
    assert result.params["net"]["act"] is jnp.negative
    assert (result.params["note"], result.params["n"]) == ("kept", 2)
    assert result.labels[:2] == ("net['b']", "net['w'][0, 0]")


@pytest.mark.parametrize("options", [{}, {"jit": False}, {"optimizer": optax.adam(0.01)}])
def test_several_starts_each_go_their_own_way(options):
    def residuals(p):
        return jnp.sin(jnp.sqrt(p["k"]) * 5 * T) - np.sin(10 * T)

    firsts = [1.0, -1.0, 3.5, 9.0]
    result = smst.fit(residuals, {"k": 1.0}, free="k", starts={"k": firsts}, **options)
    assert result.params["k"] == pytest.approx(4, abs=1e-6)
    assert "cannot start" in result.starts[1].reason
    for at in (0, 2, 3):
        alone = smst.fit(residuals, {"k": firsts[at]}, free="k", **options)
        assert result.starts[at].params["k"] == pytest.approx(alone.params["k"], rel=1e-5, abs=0)


@pytest.mark.parametrize("optimizer", [lambda: None, lambda: optax.adam(0.1), optax.lbfgs])
def test_more_steps_and_new_data_compile_nothing(optimizer, no_compilation):
    data = DATA.copy()

    def residuals(p):
        return p["a"] * jnp.exp(-p["k"] * T) - data

    smst.fit(residuals, START, free=BOTH, optimizer=optimizer(), max_steps=4)
    data[:] = 3 * np.exp(-T)
    with no_compilation():
        result = smst.fit(residuals, {"a": 2.0, "k": 2}, free=BOTH, optimizer=optimizer())
    np.testing.assert_allclose(values(result), [3, 1], rtol=1e-8)


def test_it_says_when_it_runs_out_of_steps_and_shows_progress(capsys):
    result = smst.fit(decay, START, free=BOTH, max_steps=2, progress=True)
    assert (result.success, result.steps) == (False, 2)
    assert "max_steps = 2" in result.reason
    assert "fit" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"free": "kk"}, ValueError, "params has only"),
        ({"free": []}, ValueError, "free is empty"),
        ({"params": {**START, "k": "fast"}}, TypeError, "holds no floats"),
        ({"params": [1, 2]}, TypeError, "mapping"),
        ({"params": {**START, "k": -1}, "log": "k"}, ValueError, "must be positive"),
        ({"bounds": {"k": (1, 2)}}, ValueError, "outside its bounds"),
        ({"bounds": {"k": (1, 0)}}, ValueError, "low < high"),
        ({"bounds": {"k": 1}}, ValueError, "low < high"),
        ({"bounds": {"q": (0, 1)}}, ValueError, "free has only"),
        ({"starts": {"k": [1, 2], "a": [1]}}, ValueError, "same length"),
        ({"starts": [{"k": [1, 2]}]}, ValueError, "shape"),
        ({"optimizer": optax.adam}, TypeError, "optax transformation"),
        ({"residuals": DATA}, TypeError, "must be a function"),
        ({"residuals": lambda p: {"v": p["k"]}}, TypeError, "one array"),
        ({"residuals": lambda p: decay(p) * np.nan}, smst.SolveError, "Check the data for NaN"),
        ({"residuals": lambda p: jnp.sqrt(p["k"] - 0.3)}, smst.SolveError, "derivatives are NaN"),
        ({"residuals": lambda p, s: decay(p), "state": 1.0}, TypeError, r"\(array, state\)"),
        ({"residuals": lambda p: p["missing"]}, KeyError, "missing"),
        ({"params": {"a": np.ones((3000, 1)), "k": 1}}, ValueError, "Give an optimizer"),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        smst.fit(**({"residuals": decay, "params": START, "free": BOTH} | changes))


def test_a_fit_under_jit_is_refused():
    with pytest.raises(TypeError, match="call it outside"):
        jax.jit(lambda k: smst.fit(decay, {"a": 1, "k": k}, free="a"))(1.0)
