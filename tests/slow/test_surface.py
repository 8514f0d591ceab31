import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import smst_jax as smst
from smst_jax import plot

NEURONS, PARAMS = smst.models.reciprocal_inhibition()
POINT = np.array([-0.1684960763026, 0.8588668781392, -0.412889991934926, -0.063136110645928])
ACROSS = np.array([0, 0, 0.01, -0.01])
STARTS = POINT + np.linspace(-1, 1, 25)[:, None] * ACROSS

NORMAL_FORM = smst.SlowFast(
    lambda x, y, p: y[0] - x**2,
    lambda x, y, p: [-(1 + p["mu"]) * x[0] - y[1], p["mu"] / 2],
    fast_names="x",
    slow_names=("y", "z"),
)
NODE = {"eps": 1e-4, "mu": 0.2}


@pytest.fixture(scope="module")
def saddle():
    """Some trajectories meet their fold before t = 0.185, and some do not."""
    return smst.slow_surface(NEURONS, PARAMS, STARTS, duration=0.185)


def test_the_saddle_sheet_holds_the_known_trajectory(saddle):
    expected = [
        POINT,
        [-0.1594803556239, 0.7719839345467, -0.4007470115754, -0.0202974657946],
        [-0.1509440906532, 0.6808806106056, -0.3887685667699, 0.0161305458095],
    ]
    np.testing.assert_allclose(saddle.trajectory(12)([0, 0.05, 0.1]), expected, atol=1e-10, rtol=0)
    np.testing.assert_array_equal(saddle.z[:, 0, 2:], STARTS[:, 2:])
    assert (saddle.unstable_dimension == 1).all()
    assert (saddle.error <= 1e-10).all()


def test_the_saddle_sheet_satisfies_the_invariance_equation(saddle):
    """As a graph v = h(q), fitted with no regard to time or to trajectories: eps Dh slow = fast."""
    z = np.asarray(saddle(np.linspace(0, 0.08, 30))).reshape(-1, 4)
    q = z[:, 2:] - z[:, 2:].mean(axis=0)
    _, sizes, axes = np.linalg.svd(q, full_matrices=False)
    to_unit = axes.T / sizes * len(q) ** 0.5 / 2
    powers = np.array([(i, j) for i in range(13) for j in range(min(13 - i, 7))])

    def basis(q):
        return ((q @ to_unit)[..., None, :] ** powers).prod(axis=-1)

    h = np.linalg.lstsq(basis(q), z[:, :2])[0]
    rates = np.asarray(jax.vmap(lambda state: NEURONS.field(state, PARAMS))(z))
    along_flow = basis(q + 1e-30j * rates[:, 2:]).imag @ h / 1e-30
    fast = PARAMS["eps"] * rates[:, :2]
    assert np.abs(fast).min() > 1e-6
    np.testing.assert_allclose(PARAMS["eps"] * along_flow, fast, atol=1e-10, rtol=0)


def test_each_trajectory_stops_before_its_own_fold(saddle):
    assert 0 < saddle.stopped.sum() < len(STARTS)
    np.testing.assert_array_equal(saddle.t[~saddle.stopped, -1], 0.185)
    longer = smst.slow_surface(NEURONS, PARAMS, STARTS, duration=1, clearance=0.2, guess=saddle)
    assert longer.stopped.all()
    assert longer.t[12, -1] == pytest.approx(0.8 * 0.19546817384, rel=1e-3, abs=0)
    grid = longer.grid(7)
    assert grid.shape == (25, 7, 4)
    np.testing.assert_allclose(grid[:, -1], longer.z[:, -1], rtol=0, atol=1e-14)


@pytest.mark.parametrize("side", [1, -1])
def test_the_attracting_and_the_repelling_manifold_of_a_folded_node(side):
    """Both lead to the node, the repelling one in backward time."""
    starts = {"x": 0.5 * side, "y": 0.25, "z": -side * np.linspace(0.1, 0.4, 7)}
    sheet = smst.slow_surface(NORMAL_FORM, NODE, starts, duration=10 * side, intervals=16)
    assert sheet.stopped.all()
    assert (sheet.unstable_dimension == (side < 0)).all()

    # Stable in this direction of time, so an integrator started off the manifold falls onto it.
    gamma = sheet.trajectory(4)
    run = solve_ivp(
        lambda t, z: [(z[1] - z[0] ** 2) / 1e-4, -1.2 * z[0] - z[2], 0.1],
        (0, float(gamma.t[-1])),
        gamma.z[0],
        method="Radau",
        t_eval=gamma.t,
        rtol=1e-12,
        atol=1e-13,
    )
    np.testing.assert_allclose(gamma.z, run.y.T, atol=1e-10, rtol=0)

    ax = plot.surface(sheet)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_zlabel()) == ("y", "z", "x")
    assert ax.get_legend().get_texts()[0].get_text() == ("attracting" if side > 0 else "repelling")
    plt.close(ax.figure)


def test_derivatives_against_the_exact_arrival_time():
    starts = {"x": 0.5, "y": 0.25, "z": np.array([-0.3, -0.4])}

    def arrivals(mu):
        until = smst.Section("z", -0.2)
        return smst.slow_surface(NORMAL_FORM, {**NODE, "mu": mu}, starts, until=until).t[:, -1]

    np.testing.assert_allclose(
        jax.jvp(arrivals, (0.2,), (1.0,)), [[1, 2], [-5, -10]], rtol=0, atol=1e-9
    )


def test_a_start_without_a_sheet_fails_alone():
    starts = [[0.5, 0.25, -0.3], [0.5, -0.25, -0.3]]
    with pytest.raises(smst.SolveError, match="Member 1: No point of the critical manifold"):
        smst.slow_surface(NORMAL_FORM, NODE, starts, duration=10, intervals=16)


@pytest.mark.parametrize(
    ("starts", "options", "message"),
    [
        (POINT, {"duration": 1}, r"shape \(n, 4\)"),
        (np.zeros((20_001, 4)), {"duration": 1}, "at most 20000"),
        ({"v1": 0}, {"duration": 1}, "must have the keys"),
        ({"v1": 0, "v2": 0, "q1": [1, 2], "q2": [1, 2, 3]}, {"duration": 1}, "same length"),
        (STARTS, {}, "Say where to stop"),
        (STARTS, {"duration": 1, "clearance": 1}, "between 0 and 1"),
    ],
)
def test_bad_input(starts, options, message):
    with pytest.raises(ValueError, match=message):
        smst.slow_surface(NEURONS, PARAMS, starts, **options)
