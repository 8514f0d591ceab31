"""The findings of the page on the paper's open questions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import smst_jax as smst
from smst_jax import paper
from tests.orbits.checks import assert_follows_the_flow, assert_obeys_liouville
from tests.paper.checks import run

FOLD, DOUBLING = 0.006363029457214, 0.006367863055391


def test_the_longest_canard_passes_the_fold():
    longest = run(paper.canards_through_the_fold)[0]["longest"]
    assert float(longest.params["eps"]) == pytest.approx(0.006368206307889, abs=1e-11)
    assert float(longest.period) == pytest.approx(1.92, abs=0.005)
    assert float(longest.min("I")) == pytest.approx(-0.029, abs=5e-4)


def test_the_canards_in_the_jumps_return_to_one_point():
    found = run(paper.filled_return_map)[0]
    assert found["least_I"].min() < -0.028
    np.testing.assert_allclose(
        found["returns"][found["least_I"] < 0], 0.0072701057111, rtol=0, atol=1e-10
    )
    assert found["returns"].min() > 0.0072701057111 - 1e-10


def test_the_doubled_bursts_are_unstable():
    doubled, (system, _) = run(paper.canard_stability)[0]["doubled"], smst.models.morris_lecar()
    assert doubled.params["eps"][0] == pytest.approx(DOUBLING, abs=1e-8)
    assert not doubled.stable.any()
    assert [event.kind for event in doubled.events] == ["fold_and_doubling"]
    assert_follows_the_flow(system, doubled[-1])
    assert_obeys_liouville(system, doubled[-1])


def test_no_three_spike_numbers_coexist():
    ranges = run(paper.coexisting_spike_numbers)[0]["ranges"]
    np.testing.assert_allclose([ranges[-0.22][0][1], ranges[-0.22][1][2]], [FOLD, DOUBLING], 1e-9)
    highs = [high for *_, high in ranges[-0.24][1:]]
    np.testing.assert_allclose(
        highs, [0.00412234947, 0.00278722984, 0.00210532388], rtol=0, atol=1e-11
    )
    for spikes, low, high in (np.transpose(rows) for rows in ranges.values()):
        assert (np.diff(spikes) == 1).all()
        assert (low[:-2] - high[2:] > 6e-4).all()


def simulated(orbit, turns=1):
    """By scipy, with the equations written out: the gap after some periods, and the largest
    multiplier but the trivial one."""
    eps, gains = float(orbit.params["eps"]), np.array([3, float(orbit.params["sigma2"])])

    def field(t, u):
        (v, q), flow = u[:4].reshape(2, 2), u[4:].reshape(4, 4)
        f, own = 1 / (1 + np.exp(-40 * (v[::-1] - 0.01333))), np.tanh(gains * v)
        fast = np.diag(gains * (1 - own**2) - 1 - 0.03 * f)
        fast -= np.diag(1.2 * f * (1 - f) * (v + 4))[:, ::-1]
        jacobian = np.block([[fast / eps, -np.eye(2) / eps], [np.eye(2), -np.eye(2)]])
        return np.hstack([(own - v - q - 0.03 * f * (v + 4)) / eps, v - q, *(jacobian @ flow)])

    # In the middle of a slow stretch, where an error in the period hardly shows.
    start = np.asarray(orbit(orbit.t[np.argmin(orbit["v1"])] + 0.05))
    span, options = (0, turns * float(orbit.period)), {"rtol": 1e-13, "atol": 1e-13}
    end = solve_ivp(field, span, np.append(start, np.eye(4)), "DOP853", **options).y[:, -1]
    along, monodromy = field(0, np.append(start, np.eye(4)))[:4], end[4:].reshape(4, 4)
    values = np.linalg.eigvals(monodromy - np.outer(along, along @ monodromy) / (along @ along))
    return np.abs(end[:4] - start).max(), values[np.abs(values).argmax()]


def test_the_cycles_of_reciprocal_inhibition():
    found = paper.reciprocal_inhibition_cycles(eps=0.01, steps=18).results
    branch, stable = found["branch"], [x for x in found["stretches"] if x["stable"]]
    assert len(stable) == 2
    assert 0 < np.ptp(stable[0]["sigma2"]) * np.ptp(stable[1]["sigma2"]) < 1e-9
    assert any("v1 middle, v2 high, from a jump" in x["canards"] for x in found["stretches"])
    for first, last in (x["points"] for x in stable):
        for at, modulus in ((first, 1), ((first + last) // 2, None), (last, 1)):
            (gap, multiplier), own = simulated(branch[at]), np.exp(branch[at].log_multipliers[0])
            assert gap < 1e-7
            assert multiplier == pytest.approx(own, abs=1e-3)
            assert abs(own) < 1 if modulus is None else abs(own) == pytest.approx(1, abs=1e-3)


def test_an_orbit_passes_through_the_papers_point():
    found = run(paper.reciprocal_inhibition_orbit)[0]
    assert found["orbit"].params["sigma2"] == 1.2652372051
    assert found["distance"] < 1e-7
    assert len(set(found["canards"])) == 3


def test_the_pulses_form_a_closed_curve():
    curve = run(paper.fitzhugh_nagumo_homoclinic_curve)[0]["curve"]
    assert curve.ending == "closed_loop"
    assert_follows_the_flow(smst.models.fitzhugh_nagumo()[0], curve[len(curve) // 2])
