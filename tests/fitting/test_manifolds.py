"""Fits through `slow_manifold`, to data that scipy made."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.integrate import solve_ivp

import smst_jax as smst
from benchmarks import scipy_manifold

NEURON, TRUTH = smst.models.morris_lecar()
CURRENTS = np.linspace(0.005, 0.06, 40)
EXACT = scipy_manifold.plain(TRUTH["eps"], TRUTH["k"], CURRENTS)


def fit_to(data, start):
    def residuals(params):
        gamma = smst.slow_manifold(NEURON, params, [-0.18, 0.02, 0.07], until=smst.Section("I", 0))
        return jax.vmap(lambda I: gamma.crossing(smst.Section("I", I))[0])(CURRENTS) - data

    return smst.fit(residuals, start, free=["eps", "k"], jit=True).check()


@pytest.mark.parametrize("eps", [0.006, 0.002 / 3])
def test_eps_and_k_from_a_slow_manifold(eps):
    result = fit_to(EXACT, {"eps": eps, "k": -0.264})
    np.testing.assert_allclose([result.params["eps"], result.params["k"]], [0.002, -0.22], 1e-7)


def test_a_start_whose_flow_meets_a_fold_says_so():
    with pytest.raises(smst.SolveError, match=r"cannot start\. The slow flow reaches a fold"):
        fit_to(EXACT, {"eps": 0.002, "k": -0.176})


def test_the_intervals_hold_the_truth_95_times_in_100(no_compilation):
    noises = 2e-6 * np.random.default_rng(0).normal(size=(200, len(CURRENTS)))
    fit_to(EXACT, TRUTH)
    with no_compilation():
        fits = [fit_to(EXACT + noise, TRUTH) for noise in noises]
    for name, truth in TRUTH.items():
        held = [abs(one.params[name] - truth) < 1.96 * one.stderr[name] for one in fits]
        assert 0.90 <= np.mean(held) <= 0.99


def _fast(x, y, p):
    return y[0] - x - x**3 / 3


def _true_slow(x, y, p):
    return np.array([y[1], -np.sin(2 * x[0]) - 0.4 * y[1]])


def _network(x, y, p, xp=jnp):
    (first, bias), (second, offset) = p["net"]
    return second @ xp.tanh(first @ xp.concatenate([x, y[1:]]) + bias) + offset


def _simulated(slow, params, start, times):
    """The slow variables by scipy, from a start on the attracting sheet."""

    def field(t, z):
        return np.r_[_fast(z[:1], z[1:], params) / params["eps"], slow(z[:1], z[1:], params)]

    return solve_ivp(field, (0, times[-1]), start, "LSODA", times, rtol=1e-8, atol=1e-10).y[1:].T


def test_a_network_learns_the_slow_field():
    def on_sheet(x, y2):
        return [x, x + x**3 / 3, y2]

    rng, times = np.random.default_rng(0), np.linspace(0.25, 3, 12)
    layers = [(0.5 * rng.normal(size=shape), np.zeros(shape[0])) for shape in ((8, 2), (2, 8))]
    params = {"eps": 0.01, "net": layers}
    system = smst.SlowFast(_fast, _network, fast_names="x", slow_names=("y1", "y2"))
    starts = np.array([on_sheet(0.8, 0), on_sheet(-0.8, 0), on_sheet(0, 0.9), on_sheet(0, -0.9)])
    data = np.array([_simulated(_true_slow, params, start, times) for start in starts])

    def residuals(params):
        def run(start):
            return smst.slow_manifold(system, params, start, duration=3, tol=1e-6)(times)[:, 1:]

        return jax.vmap(run)(starts) - data

    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 500), b2=0.9)
    result = smst.fit(
        residuals, params, free="net", optimizer=optimizer, max_steps=500, stderr=False
    )

    def miss(params):
        start = on_sheet(0.45, 0.5)
        predicted = _simulated(lambda *args: _network(*args, np), params, start, times)
        return np.abs(predicted - _simulated(_true_slow, params, start, times)).max()

    assert miss(params) > 0.5
    assert miss(result.params) < 0.03
