"""The Morris-Lecar model's periodic orbits and canards."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from tests.cuda import assert_lowers_for_cuda
from tests.orbits.checks import assert_follows_the_flow, assert_obeys_liouville

SYSTEM, _ = smst.models.morris_lecar()
BASIN, DEPART = [-0.3, 0, 0.08], [-0.085, 0.07, 0.005]


def burst(eps, k=-0.22, guess=BASIN):
    return smst.periodic_orbit(SYSTEM, {"eps": eps, "k": k}, guess)


def canard(eps, k=-0.22, side=1, depart=DEPART):
    return smst.canard_orbit(
        SYSTEM, {"eps": eps, "k": k}, free="eps", depart=depart, toward=[side, 0]
    )


def spikes(orbit):
    v = np.asarray(orbit["v"])
    return np.sum((v[:-1] < 0) & (v[1:] >= 0))


@pytest.mark.parametrize(
    ("eps", "count", "period", "least_current", "peak", "logs", "angle"),
    [
        (
            0.002,
            6,
            0.32735716724724,
            0.07192006291300,
            0.13974222848545,
            [-14.269911908, -277.77161277],
            np.pi,
        ),
        (
            0.005,
            3,
            0.42134325468293,
            0.07011847274563,
            0.13990009841525,
            [-6.507282478, -143.45695514],
            np.pi,
        ),
        (
            0.0066,
            2,
            0.451754973937,
            0.07190237692737,
            0.13993851861751,
            [-5.75118134, -114.22485274],
            0,
        ),
    ],
)
def test_stable_bursts(eps, count, period, least_current, peak, logs, angle):
    orbit = burst(eps)
    assert spikes(orbit) == count
    found = [orbit.period, orbit.min("I"), orbit.max("v")]
    np.testing.assert_allclose(found, [period, least_current, peak], atol=1e-10, rtol=0)
    np.testing.assert_allclose(orbit.log_multipliers, np.array(logs) + 1j * angle, rtol=1e-7)
    np.testing.assert_allclose(orbit(0.1 + 3 * orbit.period), orbit(0.1), rtol=0, atol=1e-12)
    assert_follows_the_flow(SYSTEM, orbit)


def test_the_period_has_a_derivative_from_a_cold_start():
    assert jax.grad(lambda k: burst(0.005, k).period)(-0.22) == pytest.approx(
        -5.818608746, abs=1e-8
    )


def test_a_guess_is_followed_until_its_branch_ends():
    three = burst(0.005)
    assert burst(0.0045, guess=three).period == pytest.approx(
        float(burst(0.0045).period), abs=1e-11
    )
    with pytest.raises(smst.SolveError, match="could be followed only"):
        burst(0.007, guess=three)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    ("k", "eps"),
    [
        (-0.22, 0.006368206307889),
        (-0.22, 0.003978704435081),
        (-0.22, 0.002873399413278),
        (-0.22, 0.002245156477815),
        (-0.24, 0.004122349473949),
        (-0.24, 0.002787229840702),
        (-0.24, 0.002105323878390),
    ],
)
def test_canard_values(k, eps, side):
    orbit = canard((1 + 0.04 * side) * eps, k, side)
    assert orbit.params["eps"] == pytest.approx(eps, abs=1e-11)
    assert orbit["I"][0] == pytest.approx(DEPART[2], abs=1e-15)
    assert side * (orbit["v"][4] - orbit["v"][0]) > 0


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("depart", [[-0.18, 0.02, 0.071], [-0.05, 0.1, -0.018]])
def test_canards_from_the_arrival_to_the_fold(depart, side):
    orbit = canard(0.0063, side=side, depart=depart)
    assert 0.006363 < orbit.params["eps"] < 0.00637
    assert_follows_the_flow(SYSTEM, orbit)
    assert_obeys_liouville(SYSTEM, orbit)


def test_a_canard_under_grad_and_as_a_guess_under_vmap():
    slope = jax.grad(lambda k: canard(0.0063, k).params["eps"])(-0.22)
    assert slope == pytest.approx(0.124050232999, abs=1e-10)
    first = canard(0.0063)
    batch = jax.vmap(lambda k: smst.canard_orbit(SYSTEM, {"eps": 0.006, "k": k}, guess=first))(
        jnp.array([-0.22, -0.24])
    )
    np.testing.assert_allclose(
        batch.params["eps"], [0.006368206307889, 0.004122349473949], rtol=0, atol=1e-11
    )


def test_the_multipliers_of_an_unstable_canard():
    orbit, current = canard(0.0063, side=-1, depart=[-0.1, 0.06, 0.02]), 0.02
    for _ in range(8):
        current += float(orbit.period - 1.51558) / 13
        orbit = smst.canard_orbit(SYSTEM, orbit.params, guess=orbit, depart=[-0.1, 0.06, current])
    assert orbit.min("I") == pytest.approx(0.0123, abs=1e-4)
    np.testing.assert_allclose(orbit.log_multipliers.real, [77.45, -433.68], rtol=0, atol=0.02)


@pytest.mark.parametrize(
    ("count", "w", "current", "period"),
    [
        (2, 0.007883081099582, 0.084293822316035, 0.65814464),
        (3, 0.007883081050749, 0.084293823217174, 0.73959155),
    ],
)
def test_the_coexisting_bursts(count, w, current, period):
    params = {"eps": 0.00412234944, "k": -0.24}
    orbit = smst.periodic_orbit(SYSTEM, params, [-0.25, w, current], tol=1e-6)
    assert spikes(orbit) == count
    assert orbit.period == pytest.approx(period, abs=1e-6)
    assert orbit.log_multipliers[0].real < 0


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"depart": [-0.4, 0, 0.05]}, smst.SolveError, "has 0 unstable fast directions"),
        ({"depart": [-0.1, 0, 0.2]}, smst.SolveError, "No point of the critical manifold"),
        ({"params": {"eps": 0.009, "k": -0.22}}, smst.SolveError, "No canard was found for eps"),
        ({"toward": [0, 0]}, ValueError, "nonzero vector of the fast variables v, w"),
        ({"free": "gain"}, ValueError, "params has only"),
        ({"along": "v"}, ValueError, "The variables are I"),
        ({"depart": None}, TypeError, "needs free, depart and toward"),
    ],
)
def test_a_canard_that_cannot_be_had(changes, error, message):
    arguments = {
        "params": {"eps": 0.0063, "k": -0.22},
        "free": "eps",
        "depart": DEPART,
        "toward": [1, 0],
    }
    with pytest.raises(error, match=message):
        smst.canard_orbit(SYSTEM, **(arguments | changes))


def test_k_is_fitted_to_a_period_along_one_branch():
    def residuals(params, orbit):
        orbit = smst.periodic_orbit(SYSTEM, params, orbit)
        return orbit.period - 0.42134325468293, orbit

    result = smst.fit(residuals, {"eps": 0.005, "k": -0.226}, free="k", state=BASIN, jit=True)
    assert result.check().params["k"] == pytest.approx(-0.22, abs=1e-10)
    assert spikes(result.state) == 3
    assert_lowers_for_cuda(lambda p: residuals(p, result.state)[0], result.params)


def test_the_k_that_puts_the_canard_at_a_stated_eps():
    def residuals(params, orbit):
        orbit = smst.canard_orbit(SYSTEM, params, guess=orbit)
        return orbit.params["eps"] - 0.005, orbit

    first = canard(0.0063)
    result = smst.fit(residuals, first.params, free="k", state=first, jit=False).check()
    k = result.params["k"]
    assert -0.24 < k < -0.22
    # A search by simulation finds the spike added there.
    assert float(canard(0.0051, k).params["eps"]) == pytest.approx(0.005, abs=1e-11)
    assert [spikes(burst(eps, k)) for eps in (0.00505, 0.00495)] == [2, 3]
    assert_lowers_for_cuda(lambda p: residuals(p, result.state)[0], result.params)
