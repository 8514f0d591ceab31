import io

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import smst_jax as smst
from smst_jax import plot

# The normal form when c = 0 and way = 1. With c, the fold is at x = c and the model is not scaled.
NORMAL_FORM = smst.SlowFast(
    lambda x, y, p: y[0] - (x - p["c"]) ** 2,
    lambda x, y, p: [p["way"] * (-(1 + p["mu"]) * (x[0] - p["c"]) - y[1]), p["way"] * p["mu"] / 2],
    fast_names="x",
    slow_names=("y", "z"),
)
EPS, MU = 0.01, 1 / 8.5
PARAMS = {"eps": EPS, "mu": MU, "c": 0.0, "way": 1.0}
NEAR = [0.05, 0.0, 0.05]


@pytest.fixture(scope="module")
def canards():
    return smst.maximal_canards(NORMAL_FORM, PARAMS, NEAR)


def shoot(z0, mu=MU):
    """The attracting slow manifold on z = 0, by an integrator from far up the sheet."""

    def field(t, z):
        return [(z[1] - z[0] ** 2) / EPS, -(1 + mu) * z[0] - z[2], mu / 2]

    span = (0, -2 * z0 / mu)
    return solve_ivp(field, span, [0.7, 0.49, z0], "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]


def test_the_node_and_the_exact_strong_canard(canards):
    assert canards.node.kind == "node"
    assert canards.node.ratio == pytest.approx(MU, abs=1e-13)
    strong = canards[0]
    t = np.asarray(strong.t - strong.crossing_time(smst.Section("z", 0)))
    exact = np.column_stack([-t / 2, t**2 / 4 - EPS / 2, MU * t / 2])
    np.testing.assert_allclose(strong.z, exact, rtol=0, atol=1e-12)
    np.testing.assert_allclose(canards.points[0], [0, -EPS / 2, 0], rtol=0, atol=1e-14)
    assert min(-t[0], t[-1]) > 8 * EPS**0.5
    assert canards.ambiguity < 1e-13


def test_secondary_canards_against_shooting(canards):
    """The model is reversible, so a canard is a trajectory that reaches z = 0 at x = 0."""
    starts = np.linspace(-0.09, -0.2, 23)
    changes = np.flatnonzero(np.diff(np.sign([shoot(z0)[0] for z0 in starts])))
    roots = [brentq(lambda z0: shoot(z0)[0], *starts[at : at + 2], xtol=1e-14) for at in changes]
    assert len(roots) == len(canards) - 1 == 3
    np.testing.assert_allclose(canards.points[1:], [shoot(z0) for z0 in roots], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("inverse", "eps", "count"), [(2, 0.01, 0), (3.1, 0.1, 1), (6, 1e-7, 2), (14.5, 0.01, 6)]
)
def test_as_many_secondary_canards_as_theory_gives(inverse, eps, count):
    found = smst.maximal_canards(NORMAL_FORM, {**PARAMS, "mu": 1 / inverse, "eps": eps}, NEAR)
    assert len(found) - 1 == found.predicted == count
    # Canard k makes k loops about the weak one, so it passes it in x 2k + 1 times.
    for k in range(len(found)):
        x, _, z = np.asarray(found[k](np.linspace(0, found[k].t[-1], 400))).T
        assert np.count_nonzero(np.diff(np.sign(x + z))) == 2 * k + 1


def test_both_manifolds_reach_the_section(canards):
    attracting, repelling = canards.attracting, canards.repelling
    assert (attracting.unstable_dimension == 0).all()
    assert (repelling.unstable_dimension == 1).all()
    np.testing.assert_allclose(attracting.z[:, -1, 2], 0, rtol=0, atol=1e-14)
    np.testing.assert_allclose(
        repelling.z[:, -1], attracting.z[:, -1] * [-1, 1, 1], rtol=0, atol=1e-9
    )
    end = attracting.z[40, -1]
    grid = np.linspace(-0.0825, -0.15, 28)
    near = np.argmin([np.abs((shoot(z0) - end) / [0.1, 0.01, 1]).max() for z0 in grid])
    z0 = brentq(lambda z0: shoot(z0)[0] - end[0], grid[near - 1], grid[near + 1], xtol=1e-14)
    np.testing.assert_allclose(shoot(z0), end, rtol=0, atol=1e-12)


def test_a_chosen_section_and_count(canards):
    section = smst.Section("z", 0.004)
    found = smst.maximal_canards(NORMAL_FORM, PARAMS, canards.node, section=section, count=2)
    expected = [canards[k].crossing(section) for k in range(3)]
    np.testing.assert_allclose(found.points, expected, rtol=0, atol=1e-12)
    np.testing.assert_allclose(found.repelling.z[:, -1, 2], 0.004, rtol=0, atol=1e-14)


def test_derivatives_from_a_guess_under_jit(canards):
    """The points scale like (√eps, eps, √eps), and move with the fold."""

    def points(params):
        return smst.maximal_canards(NORMAL_FORM, params, canards.node, guess=canards).points

    params = {**PARAMS, "eps": 1.1 * EPS, "c": 2.0}
    push = jax.jit(
        lambda change: jax.jvp(points, (params,), ({**dict.fromkeys(params, 0.0), **change},))
    )
    values, by_eps = push({"eps": 1.0, "c": 0.0, "mu": 0.0})
    np.testing.assert_allclose(
        values, 1.1 * canards.points + np.array([2, 0, 0]), rtol=0, atol=1e-11
    )
    np.testing.assert_allclose(by_eps, canards.points / EPS, rtol=0, atol=1e-9)
    by_c = push({"eps": 0.0, "c": 1.0, "mu": 0.0})[1]
    np.testing.assert_allclose(by_c, [[1, 0, 0]] * 4, rtol=0, atol=1e-9)

    def first(mu):
        return shoot(brentq(lambda z0: shoot(z0, mu)[0], -0.1, -0.125, xtol=1e-14), mu)[1]

    by_mu = push({"eps": 0.0, "c": 0.0, "mu": 1.0})[1]
    assert by_mu[1, 1] / 1.1 == pytest.approx(
        (first(MU + 1e-5) - first(MU - 1e-5)) / 2e-5, rel=1e-6, abs=0
    )


def test_a_saddle_sheet_in_physical_units_with_an_oblique_section(canards):
    """The normal form, seen in other coordinates, with a stable and an unstable direction more."""
    mixing = np.array([[20, 5, -3], [0.1, 0.3, 0], [0, 1e-6, 2e-6]]), np.array([[2, 1], [-30, 50]])
    centre = np.array([-60, 0.5, 1e-5, 0.3, 100])

    def field(t, state, p):
        x, s, u = np.linalg.inv(mixing[0]) @ (state - centre)[:3]
        y, z = np.linalg.inv(mixing[1]) @ (state - centre)[3:]
        fast = [(y - x**2) / EPS, 5 * (z - s) / EPS, 4 * (u - x**2) / EPS]
        slow = [-(1 + MU) * x - z, MU / 2]
        return [
            1e-3 * matrix @ jax.numpy.array(rates)
            for matrix, rates in zip(mixing, (fast, slow), strict=True)
        ]

    system = smst.SlowFast.from_field(field, names=[*"VmChn"], slow=("h", "n"))
    found = smst.maximal_canards(system, {"eps": 1}, centre * 1.001)
    assert set(found.attracting.unstable_dimension) == {1}
    x = (found.points - centre)[:, :3] @ np.linalg.inv(mixing[0])[0]
    slow = (found.points - centre)[:, 3:] @ np.linalg.inv(mixing[1]).T
    np.testing.assert_allclose(np.column_stack([x, slow]), canards.points, rtol=0, atol=1e-10)


def test_figures(canards):
    ax = plot.canards(canards)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("y", "x")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), canards.attracting.z[:, -1, 1::-1])
    marks = [line.get_xydata()[0] for line in ax.lines[2:]]
    np.testing.assert_array_equal(marks, canards.points[:, 1::-1])
    space = plot.canards(canards, ("z", "y", "x"))
    assert len(space.collections) == 2
    space.figure.savefig(io.BytesIO(), dpi=30)
    plt.close("all")


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        ({"mu": -0.2}, {}, smst.SolveError, "is a saddle, not a node"),
        ({"way": -1.0}, {}, smst.SolveError, "only faux canards"),
        ({}, {"section": smst.Section("z", 5)}, smst.SolveError, "does not cross the section"),
        ({}, {"section": smst.Section("x", 0)}, ValueError, "must be in a slow variable"),
        ({}, {"count": 1000}, ValueError, "between 0 and 40"),
        ({}, {"guess": NEAR}, TypeError, "earlier result"),
    ],
)
def test_refusals(change, options, error, message):
    with pytest.raises(error, match=message):
        smst.maximal_canards(NORMAL_FORM, {**PARAMS, **change}, NEAR, **options)


def test_a_guess_whose_last_canard_is_gone_fails(canards):
    found = smst.maximal_canards(
        NORMAL_FORM, {**PARAMS, "mu": 0.2}, NEAR, guess=canards, throw=False
    )
    assert not found.success
    with pytest.raises(TypeError, match="pass its result as guess"):
        jax.eval_shape(lambda p: smst.maximal_canards(NORMAL_FORM, p, NEAR), PARAMS)
