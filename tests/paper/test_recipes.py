import matplotlib.pyplot as plt
import numpy as np
import pytest

from smst_jax import paper

ARRIVAL = [0.0072701057111, 0.3683819196338, 0.075]


def results_of(recipe):
    figure, results = recipe()
    assert all(ax.lines and ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)
    plt.close(figure)
    return results


def test_boundary_conditions():
    gamma, eps = results_of(paper.boundary_conditions)["trajectory"], 0.04
    t = np.linspace(0, 1, 41)
    exact = [t - eps + (0.6 + eps) * np.exp(-t / eps), 0.5 * np.exp((t - 1) / eps), t]
    np.testing.assert_allclose(gamma(t), np.transpose(exact), atol=1e-10)


def test_morris_lecar_manifolds_meet_near_the_fast_homoclinic_orbit():
    meeting = results_of(paper.morris_lecar_manifolds)["intersection"]
    assert meeting.z[2] == pytest.approx(0.07293069624497, abs=0.002)  # To O(eps).


def test_morris_lecar_bracketing():
    assert results_of(paper.morris_lecar_bracketing)["test"].distance <= 1e-13


@pytest.mark.parametrize(
    "recipe", [paper.morris_lecar_unstable_manifold, paper.morris_lecar_contraction]
)
def test_morris_lecar_arrival(recipe):
    family = results_of(recipe)["unstable"]
    late = family.trace()[family.z[:, 2] <= 0.02]
    assert len(late) > 4
    assert np.abs(late - np.array(ARRIVAL)).max() < 1e-10


def test_morris_lecar_sections():
    results = results_of(paper.morris_lecar_sections)
    gaps = list(results["gaps"].values())
    np.testing.assert_allclose(gaps, [-2.9378e-5, -1.0420e-5, 8.452e-6], atol=5e-10, rtol=0)
    assert results["intersection"].params["eps"] == pytest.approx(0.006368206307889, abs=1e-11)


def test_morris_lecar_return_map():
    jumps = results_of(paper.morris_lecar_return_map)["return_map"].jumps
    np.testing.assert_allclose(jumps[:, 0], [0.007177802328, 0.007981863708], atol=1e-11, rtol=0)


def test_fitzhugh_nagumo_intersection():
    point = results_of(paper.fitzhugh_nagumo_intersection)["intersection"].z
    np.testing.assert_allclose(point[1:], [-0.077296071908, 0.128049386497], atol=1e-11, rtol=0)


def test_reciprocal_inhibition_fibres():
    gamma = results_of(paper.reciprocal_inhibition_fibres)["trajectory"]
    exact = [-0.1509440906532, 0.6808806106056, -0.3887685667699, 0.0161305458095]
    np.testing.assert_allclose(gamma(0.1), exact, atol=1e-11, rtol=0)
