import numpy as np
import pytest

from smst_jax import paper
from tests.paper.checks import run

ARRIVAL = [0.0072701057111, 0.3683819196338, 0.075]


def test_boundary_conditions():
    results, shown = run(paper.boundary_conditions)
    assert shown == ["0.00147225259", "1"]
    gamma, eps = results["trajectory"], 0.04
    t = np.linspace(0, 1, 41)
    exact = [t - eps + (0.6 + eps) * np.exp(-t / eps), 0.5 * np.exp((t - 1) / eps), t]
    np.testing.assert_allclose(gamma(t), np.transpose(exact), rtol=0, atol=1e-10)


def test_morris_lecar_manifolds_meet_near_the_fast_homoclinic_orbit():
    _, (current,) = run(paper.morris_lecar_manifolds)
    assert float(current) == pytest.approx(0.07293069624497, abs=0.002)  # To O(eps).


def test_morris_lecar_bracketing():
    v, w, theirs, ours = map(float, run(paper.morris_lecar_bracketing)[1])
    assert [v, w] == pytest.approx([-0.109854033586567, 0.052299738355728], abs=1e-13)
    assert theirs == 1e-11
    assert ours <= 1e-13


@pytest.mark.parametrize(
    "recipe", [paper.morris_lecar_unstable_manifold, paper.morris_lecar_contraction]
)
def test_morris_lecar_arrival(recipe):
    family = run(recipe)[0]["unstable"]
    late = family.trace()[family.z[:, 2] <= 0.02]
    assert len(late) > 4
    assert np.abs(late - np.array(ARRIVAL)).max() < 1e-10


def test_morris_lecar_sections():
    results, shown = run(paper.morris_lecar_sections)
    assert shown == ["-2.938e-05", "-1.042e-05", "8.452e-06", "0.006368206308"]
    gaps = list(results["gaps"].values())
    np.testing.assert_allclose(gaps, [-2.9378e-5, -1.0420e-5, 8.452e-6], atol=5e-10, rtol=0)
    assert results["intersection"].params["eps"] == pytest.approx(0.006368206307889, abs=1e-11)


def test_morris_lecar_return_map():
    results, shown = run(paper.morris_lecar_return_map)
    assert shown[::2] == ["2, 3, 2", "0.00729792"]
    jumps = results["return_map"].jumps
    np.testing.assert_allclose(jumps[:, 0], [0.007177802328, 0.007981863708], atol=1e-11, rtol=0)


def test_fitzhugh_nagumo_intersection():
    point = run(paper.fitzhugh_nagumo_intersection)[0]["intersection"].z
    np.testing.assert_allclose(point[1:], [-0.077296071908, 0.128049386497], atol=1e-11, rtol=0)


def test_reciprocal_inhibition_fibres():
    results, (point,) = run(paper.reciprocal_inhibition_fibres)
    v = [float(text) for text in point.split(",")]
    assert v == pytest.approx([-0.16851015831, 0.85854544475], abs=2e-7)
    gamma = results["trajectory"]
    exact = [-0.1509440906532, 0.6808806106056, -0.3887685667699, 0.0161305458095]
    np.testing.assert_allclose(gamma(0.1), exact, atol=1e-11, rtol=0)
