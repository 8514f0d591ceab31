import matplotlib.pyplot as plt
import numpy as np
import pytest

import smst_jax as smst
from smst_jax.plot import flow

SYSTEM, PARAMS = smst.models.morris_lecar(eps=0.006366)
SECTION = smst.Section("I", 0.075, -1)


@pytest.fixture(scope="module")
def stable():
    gamma = smst.slow_manifold(SYSTEM, PARAMS, [-0.2, 0.02, 0.078], until=smst.Section("I", -0.005))
    return smst.stable_manifold(SYSTEM, gamma, until=SECTION, toward=[1, 0], count=40)


def test_a_family_shows_the_members_that_arrive(stable):
    ax = flow.family(stable, ("I", "w", "v"))
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_zlabel()) == ("I", "w", "v")
    pen_lifts = np.isnan(ax.lines[0].get_data_3d()[0]).sum()
    assert pen_lifts + 1 == stable.reached.sum() < len(stable)


def test_a_trace_shows_the_sections_own_variables(stable):
    _, given = plt.subplots()
    assert flow.trace(stable, ax=given, color="k") is given
    assert (given.get_xlabel(), given.get_ylabel()) == ("v", "w")
    np.testing.assert_array_equal(given.lines[0].get_xydata(), stable.trace()[:, :2])


def test_a_return_map_shows_spikes_and_jumps():
    segment = [[v, 1.2107 * v + 0.35959, 0.075] for v in (0.007, 0.01)]
    spike = smst.Section("v", 0.0, 1)
    result = smst.return_map(SYSTEM, PARAMS, segment, until=SECTION, spike=spike)
    ax = flow.return_map(result)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["2 spikes", "3 spikes", "jump", "diagonal"]
    assert [len(line.get_xdata()) for line in ax.lines[:2]] == [220, 80]
    with pytest.raises(ValueError, match="I is constant"):
        flow.return_map(result, "I")
    with pytest.raises(TypeError, match="unstable_manifold"):
        flow.trace(result)
