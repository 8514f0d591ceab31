import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import smst_jax as smst


def test_rates_are_time_means_on_the_cycle():
    def field(t, z, p):
        return [z[0] - z[0] ** 3 / 3 - z[1], 0.01 * (z[0] - 0.5 * z[1])]

    scales = smst.time_scales(smst.System(field, names=("v", "w")), {}, [2, 0])
    run = solve_ivp(
        lambda t, z: [*field(t, z, {}), abs(1 - z[0] ** 2)],
        *([0, 1000], [2, 0, 0]),
        **{"method": "LSODA", "rtol": 1e-10, "atol": 1e-12, "events": lambda t, z: z[0]},
    )
    mean = np.diff(run.y_events[0][[-3, -1], 2]) / np.diff(run.t_events[0][[-3, -1]])
    assert_allclose(list(scales.rates.values()), [mean[0], 0.005], rtol=1e-4, atol=0)
    assert (scales.slow, scales.is_clear, scales.attractor) == (("w",), True, "cycle")
    ax = smst.plot.time_scales(scales)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["v", "w"]
    plt.close("all")


def test_it_says_when_there_is_no_gap():
    system = smst.System(lambda t, z, p: 1 - np.array([1, 2, 3]) * z, names=("a", "b", "c"))
    scales = smst.time_scales(system, {}, [0, 0, 0])
    assert_allclose(scales.gap, 2, rtol=1e-12, atol=0)
    assert (scales.slow, scales.is_clear, scales.attractor) == (("a",), False, "equilibrium")
    assert "no clear gap" in repr(scales)


def test_chaos():
    def lorenz(t, z, p):
        x, y, w = z
        return [10 * (y - x), x * (28 - w) - y, x * y - 8 / 3 * w]

    scales = smst.time_scales(smst.System(lorenz, names=("x", "y", "z")), {}, [1, 1, 1])
    assert_allclose(list(scales.rates.values()), [10, 8 / 3, 1], rtol=1e-10, atol=0)
    assert scales.attractor == "trajectory"
