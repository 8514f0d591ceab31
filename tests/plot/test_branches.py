"""Bifurcation diagrams."""

import numpy as np
import pytest

import smst_jax as smst
from smst_jax import plot


@pytest.fixture(scope="module")
def diagram():
    system, params = smst.models.van_der_pol(eps=0.01, a=1.2)
    rests = smst.continuation(smst.equilibrium(system, params, [1, 0]), "a", until=0.9)
    return rests, smst.continuation(rests.events[0], "a", until=0.9)


def test_stability_shows_in_the_line_and_events_are_marked(diagram):
    lines = {line.get_label(): line for line in plot.branch(diagram[0], "x").lines}
    assert [lines[name].get_linestyle() for name in ("stable", "unstable")] == ["-", "--"]
    ends = [lines[name].get_xydata()[[0, -1]] for name in ("stable", "unstable")]
    np.testing.assert_allclose(ends, [[[1.2, 1.2], [1, 1]], [[1, 1], [0.9, 0.9]]], rtol=1e-12)
    np.testing.assert_allclose(lines["Hopf"].get_xydata(), [[1, 1]], rtol=1e-12)


def test_a_variable_of_cycles_shows_both_extremes(diagram):
    ax = plot.branch(diagram[1], "x")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "x")
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx([2, -2], abs=0.05)
    for line, extreme in zip(ax.lines, (diagram[1].max("x"), diagram[1].min("x")), strict=True):
        np.testing.assert_array_equal(line.get_ydata(), extreme)


def test_arclength_spreads_the_canards_out(diagram):
    (line,) = plot.branch(diagram[1], lambda orbit: orbit.period, against="arclength").lines
    assert np.diff(line.get_xdata()).min() > 0
    assert np.diff(line.get_xdata()).max() < 0.15 * line.get_xdata()[-1]
    np.testing.assert_array_equal(line.get_ydata(), diagram[1].period)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "q"}, "one of x, y"),
        ({"against": "x"}, "'max x'"),
        ({"measure": lambda orbit: orbit.z[0]}, "one number"),
    ],
)
def test_a_wrong_measure(diagram, options, message):
    with pytest.raises(ValueError, match=message):
        plot.branch(diagram[1], **options)
