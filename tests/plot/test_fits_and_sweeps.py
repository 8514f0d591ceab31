import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from smst_jax import plot

T = np.array([0.5, 0.0, 2.0, 1.0])
DATA = np.exp(-T) + np.array([0.01, -0.01, 0.02, 0.0])


@pytest.fixture(scope="module")
def fit():
    return smst.fit(
        lambda p: (jnp.exp(-p["k"] * T) - DATA) / 0.02, {"k": 3}, free="k", starts={"k": [3, 0.2]}
    )


def test_the_history_shows_every_start(fit):
    ax = plot.fit_history(fit)
    assert (len(ax.lines), ax.get_yscale()) == (3, "log")
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), fit.history)
    assert [line.get_ydata()[0] for line in plot.fit_history(fit, "k").lines[:2]] == [3, 0.2]
    with pytest.raises(ValueError, match="free parameter"):
        plot.fit_history(fit, "q")


def test_the_curves_are_the_model_before_and_after(fit):
    before, after = plot.fit_to_data(fit, T, DATA, sigma=0.02).lines[-2:]
    for line, k in ((before, fit.path["k"][0]), (after, fit.params["k"])):
        np.testing.assert_allclose(line.get_ydata(), np.exp(-k * np.sort(T)), rtol=1e-12)
    with pytest.raises(ValueError, match="each of the 4 residuals"):
        plot.fit_to_data(fit, T[:3], DATA[:3])


def test_a_heat_map_puts_each_value_at_its_point():
    over = {"k": np.array([3.0, 1.0]), "eps": np.geomspace(1e-4, 1e-2, 3)}
    values = np.outer(over["k"], [1, np.nan, 2])
    ax = plot.heat_map(values, over, label="v")
    assert (ax.get_xlabel(), ax.get_xscale(), ax.get_yscale()) == ("k", "linear", "log")
    shown = ax.collections[0].get_array()
    np.testing.assert_array_equal(shown.filled(np.nan), [[1, 3], [np.nan, np.nan], [2, 6]])
    np.testing.assert_allclose(ax.get_xlim(), (0, 4), rtol=0, atol=1e-14)
    with pytest.raises(ValueError, match=r"shape \(2, 3\)"):
        plot.heat_map(values.T, over)
    with pytest.raises(ValueError, match="two names"):
        plot.heat_map(values, {"k": over["k"]})
