"""The findings of the page on the paper's open questions."""

import numpy as np
import pytest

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
