"""The paper's bursting neuron, against values that were computed independently."""

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import smst_jax as smst
from smst_jax import Section, SolveError

SYSTEM, PARAMS = smst.models.morris_lecar(eps=0.006366)
SECTION, SPIKE = Section("I", 0.075, -1), Section("v", 0.0, 1)
SEGMENT = [[v, 1.2107 * v + 0.35959, 0.075] for v in (0.007, 0.01)]
ARRIVAL = [0.0072701057111, 0.3683819196338]
JUMPS = [0.007177802328, 0.007981863708]
PAPERS_POINT = [-0.109854033586602, 0.052299738361417, 0.025187193494031]


def saddle(params, **options):
    return smst.slow_manifold(
        SYSTEM, params, [-0.2, 0.02, 0.078], until=Section("I", -0.005), **options
    )


def meeting(params):
    gamma = saddle(params)
    unstable = smst.unstable_manifold(SYSTEM, gamma, until=SECTION)
    stable = smst.stable_manifold(SYSTEM, gamma, until=SECTION, toward=[1, 0], count=40)
    return smst.intersection(unstable, stable, free="eps")


def test_bracketing_passes_two_digits_further_than_the_papers():
    params = {**PARAMS, "eps": 0.002}
    gamma = saddle(params, tol=1e-13)
    t = gamma.crossing_time(Section("I", PAPERS_POINT[2]))
    assert smst.bracketing_test(SYSTEM, gamma, t).distance <= 1e-13
    assert smst.bracketing_test(SYSTEM, PAPERS_POINT, params=params).distance == 1e-11


def test_the_unstable_manifold_arrives_in_one_point():
    family = smst.unstable_manifold(SYSTEM, saddle(PARAMS), until=SECTION)
    misses = np.abs(family.trace()[:, :2] - np.array(ARRIVAL)).max(axis=1)
    leaves_at = family.z[:, 2]
    assert family.reached.all()
    assert misses[leaves_at <= 0.02].max() < 1e-10
    assert misses[leaves_at > 0.04].min() > 1e-10


@pytest.mark.parametrize(
    ("eps", "gap", "digit"),
    [(0.006362, -2.9378e-5, 1e-9), (0.006366, -1.0420e-5, 1e-9), (0.00637, 8.452e-6, 1e-9)],
)
def test_the_gap_between_the_traces(eps, gap, digit):
    gamma = saddle({**PARAMS, "eps": eps})

    def end(manifold, current):
        t = gamma.crossing_time(Section("I", current))
        return manifold(SYSTEM, gamma, t, until=SECTION, toward=[1, 0]).trace()[0]

    v, w, _ = end(smst.unstable_manifold, 0.0)
    current = brentq(lambda I: end(smst.stable_manifold, I)[0] - v, 0.0713, 0.0721, xtol=1e-12)
    assert w - end(smst.stable_manifold, current)[1] == pytest.approx(gap, abs=digit / 2)


def test_the_traces_meet_at_the_canards_eps():
    def eps_at(k):
        found = meeting({**PARAMS, "k": k})
        return found.params["eps"], found

    _, slope, found = jax.jvp(eps_at, (-0.22,), (1.0,), has_aux=True)
    assert found.params["eps"] == pytest.approx(0.006368206307889, abs=1e-11)
    assert slope == pytest.approx(0.124050232999, abs=1e-8)
    np.testing.assert_allclose(found.stable.z[-1], found.z, rtol=0, atol=1e-8)


def test_return_map():
    result = smst.return_map(SYSTEM, PARAMS, SEGMENT, until=SECTION, spike=SPIKE)
    np.testing.assert_allclose(result.jumps[:, 0], JUMPS, atol=1e-11, rtol=0)
    assert result.jump_spikes.tolist() == [[2, 3], [3, 2]]
    assert result.spikes.tolist() == [2] * 18 + [3] * 80 + [2] * 202
    assert result.end[:, 0].min() == pytest.approx(0.007297920, abs=5e-10)


def test_jumps_are_found_without_counting_spikes():
    result = smst.return_map(SYSTEM, PARAMS, SEGMENT, until=SECTION, count=64)
    np.testing.assert_allclose(result.jumps[:, 0], JUMPS, atol=1e-11, rtol=0)


def test_expansion_over_a_burst_gives_its_multipliers():
    params, state = {**PARAMS, "eps": 0.005}, SEGMENT[0]
    start = Section("v", -0.25, 1)
    for _ in range(6):
        burst = smst.integrate(SYSTEM, params, state, until=start)
        state = burst.z[-1]
    period = burst.t[-1]
    logs = [
        smst.expansion(SYSTEM, smst.integrate(SYSTEM, params, state, duration=n * period)).logs[-1]
        for n in (1, 2)
    ]
    np.testing.assert_allclose(logs[1] - logs[0], [-6.507282478, -143.45695514], rtol=0, atol=1e-4)


def test_a_point_off_the_manifold_fails_the_bracketing_test():
    with pytest.raises(SolveError, match="do not leave in opposite directions"):
        smst.bracketing_test(SYSTEM, [-0.12, 0.0523, 0.0252], params=PARAMS)
