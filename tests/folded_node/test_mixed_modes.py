"""Koper's model, and the self-coupled FitzHugh-Nagumo equations of AUTO's demo `fnc`."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import smst_jax as smst
from smst_jax import plot


def _koper(x, y, p):
    return p["k"] * y[0] - x**3 + 3 * x - p["lam"]


KOPER = smst.SlowFast(
    _koper,
    lambda x, y, p: [x[0] - 2 * y[0] + y[1], y[0] - y[1]],
    fast_names="x",
    slow_names=("y", "z"),
)
PARAMS, NODE = {"eps": 0.1, "k": -10.0, "lam": -7.0}, [1.0, 0.9, 0.8]
# The same names, so that both share their programs.
COUPLED = smst.SlowFast(
    lambda x, y, p: y[0] - (x**3 - x + 1) / 2 - p["k"] * y[1] * x,
    lambda x, y, p: [-2 * y[0] - 2.6 * x[0], -p["lam"] * y[1]],
    fast_names="x",
    slow_names=("y", "z"),
)
COUPLED_PARAMS = {"eps": 0.015, "k": 0.5, "lam": 0.565}


def test_the_changes_of_type(tmp_path):
    """At x = 1 the desingularised flow has the trace k, and the determinant 6 (lam - k - 2)."""
    smst.save(tmp_path / "node.npz", smst.folded_singularity(KOPER, PARAMS, NODE))
    node = smst.load(tmp_path / "node.npz")
    branch = smst.continuation(node, "lam", within={"lam": (-12, 4)}, system=KOPER).check()
    assert [x.kind for x in branch.events] == ["folded_saddle_node", "degenerate_folded_node"]
    assert_allclose([x.value for x in branch.events], [-8, -8 + 100 / 24], rtol=0, atol=1e-9)
    assert [branch[0].kind, branch[-1].kind, branch.kind] == [
        "saddle",
        "focus",
        "folded_singularity",
    ]
    assert (branch.unstable_dimension == -1).all()
    smst.save(tmp_path / "branch.npz", branch)
    assert_allclose(smst.load(tmp_path / "branch.npz").to_dict()["x"], 1, rtol=0, atol=1e-12)


def test_a_fold_of_folded_singularities_is_one_event():
    system = smst.SlowFast(
        lambda x, y, p: y[0] - x**2,
        lambda x, y, p: [p["k"] * x[0] + y[1] ** 2 - p["lam"], 0.1],
        fast_names="x",
        slow_names=("y", "z"),
    )
    node = smst.folded_singularity(system, {"eps": 0.1, "k": -1.0, "lam": 0.04}, [0, 0, -0.2])
    branch = smst.continuation(node, "lam", within={"lam": (-1, 0.05)}, direction=-1).check()
    assert [(x.kind, abs(x.value) < 1e-10) for x in branch.events] == [("folded_saddle_node", True)]
    assert (branch[0].kind, branch[-1].kind) == ("node", "saddle")


def test_the_singular_strong_canard():
    found = smst.funnel(KOPER, PARAMS, NODE, until=smst.Section("x", 2))

    def slope(x, z):
        y = (x**3 - 3 * x - 7) / -10
        return (y - z) * (3 * x**2 - 3) / (-10 * (x - 2 * y + z))

    rate = (-10 - np.sqrt(100 - 24)) / 2
    start = 0.8 + 1e-6 * 0.6 / rate
    exact = solve_ivp(slope, (1 + 1e-6, 2), [start], "DOP853", rtol=1e-12, atol=1e-14).y[0, -1]
    assert_allclose(found.strong_canard.z[-1], [2, 0.5, exact], rtol=0, atol=1e-9)
    assert [found.contains([2, 0.5, exact + shift]) for shift in (-1e-3, 1e-3)] == [True, False]
    assert_allclose(found.fold[:, :2] - [1, 0.9], 0, rtol=0, atol=1e-12)
    assert found.fold[-1, 2] < 0.5
    ax = plot.funnel(found)
    shaded = ax.patches[0].get_xy()
    assert (ax.get_xlabel(), shaded[:, 0].min()) == ("z", found.fold[-1, 2])
    plt.close("all")


@pytest.mark.parametrize("lam", [-7.1, -7.0, -6.9, -6.7])
def test_the_sectors_are_the_numbers_of_small_oscillations(lam):
    params = PARAMS | {"lam": lam}
    orbit = smst.periodic_orbit(KOPER, params, [1.5, 0.5, 0.5])
    sectors = smst.maximal_canards(KOPER, params, NODE).sectors(orbit)
    small = [count for large, last in orbit.signature("x") for count in [0] * (large - 1) + [last]]
    assert sorted(sectors) == sorted(small)
    assert max(small) > 0


def test_a_sector_beyond_the_known_canards_is_refused():
    orbit = smst.periodic_orbit(KOPER, PARAMS, [1.5, 0.5, 0.5])
    with pytest.raises(smst.SolveError, match="larger count"):
        smst.maximal_canards(KOPER, PARAMS, NODE, count=1).sectors(orbit)


@pytest.fixture(scope="module")
def demo():
    section, node = smst.Section("z", 0.2797), [-0.49, 0.6176, 0.2797]
    return smst.maximal_canards(COUPLED, COUPLED_PARAMS, node, section=section, count=8)


def test_the_canards_of_autos_demo(demo):
    """AUTO ends them on x = 0, y = 1/2, which is up to the ambiguity off the slow manifold."""
    x = [-0.950985, -0.591709, -0.373111, -0.565810, -0.484264, -0.459231]
    assert_allclose(demo.points[:, 2], 0.2797, rtol=0, atol=1e-12)
    assert_allclose(demo.points[3:, 0], x, rtol=0, atol=5 * float(demo.ambiguity))
    space = plot.canards(demo, ("z", "y", "x"))
    assert len({line.get_color() for line in space.lines[2:-1]}) == 9
    assert -1 < space.get_zlim()[0] < -0.49 < space.get_zlim()[1] < 0
    space.figure.savefig(io.BytesIO(), dpi=30)
    assert "0.138" in plot.canards(demo).get_title()
    plt.close("all")


def test_their_branches_in_eps(demo):
    """At eps = 1e-4, AUTO's third canard ends on y = 1/2 at z = 0.233481."""
    branch = smst.continuation(demo[3], "eps", until=1e-4).check()
    assert plot.branch(branch).get_ylabel()[:4] in ("min ", "max ")
    plt.close("all")
    last = branch[-1]
    assert last.ambiguity < 1e-100
    assert_allclose(last.crossing(smst.Section("y", 0.5, -1))[2], 0.233481, rtol=0, atol=1e-6)
    with pytest.warns(RuntimeWarning, match="Step limit"):
        fold = smst.continuation(demo[3], "eps", until=0.075, max_steps=60).events[0]
    assert (fold.kind, fold.solution.ambiguity > 0.01) == ("fold", True)


def test_with_autos_boundary_lines_the_folds_are_autos(demo):
    def boundary(a, b, p):
        return [a[1] + 6, COUPLED.field(a, p)[0] * p["eps"], b[0], b[1] - 0.5]

    first, last = (demo[3].crossing_time(smst.Section(*x)) for x in (("y", -6), ("x", 0)))
    t, params = np.linspace(0, 1, 300), COUPLED_PARAMS | {"time": last - first}
    guess = demo[3](first + t * (last - first))
    canard = smst.solve_bvp(
        lambda t, z, p: p["time"] * COUPLED.field(z, p), boundary, t, guess, params, free="time"
    )
    with pytest.warns(RuntimeWarning, match="Step limit"):
        folds = smst.continuation(canard, "eps", until=0.075, max_steps=110).events
    assert_allclose([x.value for x in folds[:2]], [0.0524827, 0.0473373], rtol=0, atol=5e-8)
