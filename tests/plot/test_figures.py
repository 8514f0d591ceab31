import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb

import smst_jax as smst
from smst_jax import plot
from smst_jax.plot import style

SYSTEM, PARAMS = smst.models.morris_lecar()


@pytest.fixture(scope="module")
def manifold():
    return smst.critical_manifold(SYSTEM, PARAMS, [(-0.6, 0.3), (0, 1), (-0.1, 0.15)])


@pytest.fixture(scope="module")
def gamma():
    return smst.slow_manifold(SYSTEM, PARAMS, [-0.18, 0.02, 0.07], until=smst.Section("I", 0.0))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_sheets_are_styled_by_stability(manifold):
    ax = plot.critical_manifold(manifold)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("I", "v")
    assert legend(ax) == ["attracting", "saddle", "repelling", "fold", "Hopf"]
    looks = [(line.get_color(), line.get_linestyle()) for line in ax.lines[:4]]
    assert looks[0] == looks[3]
    assert all(len(set(column)) == 3 for column in zip(*looks, strict=True))
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), manifold.sheets[1].z[:, [2, 0]])
    np.testing.assert_array_equal(ax.lines[4].get_xydata(), manifold.folds[:, [2, 0]])


def test_axes_remember_their_variables(manifold, gamma):
    ax = plot.critical_manifold(manifold, ("w", "v"))
    assert plot.phase_portrait(gamma, ax=ax, c="red", lw=3, label="S") is ax
    line = ax.lines[-1]
    ends = np.asarray(gamma.z)[[0, -1], 1::-1]
    np.testing.assert_allclose(line.get_xydata()[[0, -1]], ends, rtol=1e-13)
    assert (line.get_color(), line.get_linewidth(), legend(ax)[-1]) == ("red", 3, "S")


def test_three_dimensions(manifold, gamma):
    ax = plot.phase_portrait(gamma, ("I", "w", "v"))
    plot.critical_manifold(manifold, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_zlabel()) == ("I", "w", "v")
    np.testing.assert_array_equal(ax.lines[1].get_data_3d(), manifold.sheets[0].z.T[::-1])


def test_time_series_follow_the_curve_between_mesh_points(gamma):
    ax = plot.time_series(gamma)
    assert (ax.get_xlabel(), legend(ax)) == ("t", ["v", "w", "I"])
    assert len({line.get_color() for line in ax.lines}) == 3
    t, w = ax.lines[1].get_data()
    assert len(t) > 20 * len(gamma.t)
    np.testing.assert_allclose(w, gamma(t)[:, 1], rtol=0, atol=1e-13)
    assert plot.time_series(gamma, "v").get_ylabel() == "v"


def test_a_batch_is_one_broken_line(gamma):
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), gamma)
    (line,) = plot.phase_portrait(batch).lines
    assert np.isnan(line.get_ydata()).sum() == 1


def test_mistakes(manifold, gamma):
    with pytest.raises(ValueError, match="no variable 'x'"):
        plot.phase_portrait(gamma, ("x", "v"))
    with pytest.raises(ValueError, match="two or three"):
        plot.phase_portrait(gamma, "v")
    with pytest.raises(ValueError, match='projection="3d"'):
        plot.phase_portrait(gamma, ("v", "w", "I"), ax=plt.subplots()[1])
    with pytest.raises(TypeError, match="Expected a trajectory"):
        plot.time_series(manifold)
    with pytest.raises(TypeError, match="critical_manifold"):
        plot.critical_manifold(gamma)


@pytest.mark.parametrize("missing_cone", [0, 1])
def test_colours_of_sheets_differ_without_red_or_green_cones(missing_cone):
    # Viénot's simulation of protanopia and deuteranopia, on linear RGB.
    red, blue = [(0.1124, 0.0040), (0.2928, -0.0223)][missing_cone]
    seen = np.array([[red, 1 - red, 0], [red, 1 - red, 0], [blue, -blue, 1]])
    colours = np.array([to_rgb(look["color"]) for look in style.STABILITY.values()][:3])
    shown = (colours**2.2 @ seen.T).clip(0) ** (1 / 2.2)
    assert np.linalg.norm(shown - np.roll(shown, 1, axis=0), axis=1).min() > 0.25


def test_an_equilibrium_is_a_marker():
    rest = smst.equilibrium(*smst.models.van_der_pol(a=2), [2, 0])
    (line,) = plot.phase_portrait(rest).lines
    np.testing.assert_allclose(line.get_xydata(), [[2 / 3, 2]], rtol=1e-14)
    assert (line.get_linestyle(), float(rest["x"])) == ("None", 2)
