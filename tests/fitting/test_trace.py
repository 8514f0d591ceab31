import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import smst_jax as smst
from smst_jax.fitting.recording import Recording, randomness
from stress.traces import MODELS

RATES, SYSTEM, TRUTH, START, _ = MODELS["Morris-Lecar"]
UNITS = {"unit": 1.0, "clock": 1.0}
FIRST = {"gca": 3.6, "gk": 9.5, "phi": 0.048, "I": 100.0} | UNITS


def states(t):
    options = {"method": "DOP853", "dense_output": True, "rtol": 1e-12, "atol": 1e-12}
    return solve_ivp(lambda _, z: RATES(z, TRUTH, np), (0, 1500), START, **options).sol(t + 1000)


def fitted(t, observed, first=FIRST, **options):
    return smst.fit_trace(SYSTEM, first, START, t, observed, free=list(TRUTH), **options)


def test_exact_data_in_any_order_with_gaps(tmp_path):
    t = np.random.default_rng(0).uniform(0, 300, 500)
    v = np.ma.masked_where((t > 100) & (t < 140), states(t)[0])
    found = fitted(t, {"v": v}).check()
    assert_allclose([found.params[x] for x in TRUTH], list(TRUTH.values()), rtol=1e-7, atol=0)
    assert (found.labels, set(found.params)) == (tuple(TRUTH), set(FIRST))
    assert np.array_equal(np.isnan(found.residuals), v.mask)
    smst.save(tmp_path / "fit.npz", found)
    loaded = smst.load(tmp_path / "fit.npz")
    assert_allclose(loaded(t), states(t).T, rtol=0, atol=1e-5)
    times, curve = smst.plot.fit_trace(loaded).lines[1].get_xydata().T
    assert_allclose(curve, states(times)[0], rtol=0, atol=1e-5)
    plt.close("all")


def test_two_variables_are_weighed_by_their_noise():
    t, noise = np.linspace(0, 300, 400), np.array([[2.0], [0.002]])
    v, w = states(t) + noise * np.random.default_rng(1).normal(size=(2, 400))
    estimated = fitted(t, {"w": w, "v": v}).check()
    given = fitted(t, {"w": w, "v": v}, noise={"v": 2.0, "w": 0.002}).check()
    for name, value in TRUTH.items():
        assert abs(given.params[name] - value) < 3.5 * given.stderr[name]
        assert_allclose(estimated.stderr[name], given.stderr[name], rtol=0.1, atol=0)
    assert_allclose(given.residuals.std(axis=0), [0.002, 2.0], rtol=0.1, atol=0)


def test_a_wrong_model_is_no_success():
    t = np.linspace(0, 300, 600)
    v = states(t)[0] + np.random.default_rng(2).normal(size=600)
    with pytest.warns(RuntimeWarning, match="have a pattern"):
        found = fitted(t, {"v": v}, FIRST | {"unit": 0.8}, max_steps=8)
    assert not found.success


@pytest.mark.parametrize("seed", range(8))
def test_the_period_of_bursts_is_not_that_of_their_spikes(seed):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, rng.uniform(2.2, 12), 3000) if seed % 2 else np.linspace(0, 3.3, 1200)
    spikes = np.exp(-(((t % 1)[:, None] - 0.07 * np.arange(1, 9)) ** 2) / 1e-4).sum(axis=1)
    v = spikes + 0.04 * rng.normal(size=len(t))
    assert_allclose(Recording.of(t, {"v": v}, ("v",))[0].period(), 1, rtol=2e-3, atol=0)


def test_independent_noise_seldom_shows_a_pattern():
    rng = np.random.default_rng(0)
    chances = [randomness(rng.normal(size=300), rng.random(300))[0] for _ in range(400)]
    assert np.mean(np.less(chances, 0.05)) < 0.07


@pytest.mark.parametrize(
    ("t", "observed", "message"),
    [
        (range(50), np.arange(50), "must be a mapping"),
        (range(50), {"u": np.arange(50)}, "no variable 'u'"),
        (range(50), {"v": np.arange(49)}, "each of the 50 times"),
        (range(50), {"v": np.ones(50)}, "no oscillation"),
        (range(50), {"v": ["1"] * 50}, "real numbers"),
        (range(99), {"v": np.random.default_rng(1).normal(size=99)}, "no oscillation"),
        (range(9), {"v": np.arange(9)}, "needs 25"),
    ],
)
def test_refusals(t, observed, message):
    with pytest.raises((TypeError, ValueError, smst.SolveError), match=message):
        fitted(list(t), observed)
