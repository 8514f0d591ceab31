"""Events of equilibria that a long step would miss, and those that it would invent."""

import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from smst_jax.branches import subdivision
from tests.branches.checks import assert_is_whole, assert_located, kinds, only
from tests.branches.models import equilibrium, ordinary, rotating

LOGARITHM = rotating(lambda r2, p: 1 - (jnp.log(p["m"]) + 5) ** 2 - r2)
PARABOLA = rotating(lambda r2, p: p["height"] - (p["m"] - p["centre"]) ** 2 - r2)
BUMP = rotating(lambda r2, p: 2 ** (1 - (p["m"] - 5) ** 2) - 1 - r2)


@pytest.mark.parametrize(
    ("system", "params", "ends", "exact"),
    [
        (LOGARITHM, {}, (1e-4, 100), np.exp([-6, -4])),
        (PARABOLA, {"height": 0.25, "centre": 0}, (-1.7, 2000), [-0.5, 0.5]),
        (PARABOLA, {"height": 2.0**-36, "centre": 1}, (-1.7, 20), [1 - 2.0**-18, 1 + 2.0**-18]),
        (BUMP, {}, (-5000, 3000), [4, 6]),
    ],
)
@pytest.mark.parametrize("way", ["forward", "backward", "far"])
def test_a_pair_of_hopf_points(system, params, ends, exact, way):
    first, until = ends[::-1] if way == "backward" else ends
    start = equilibrium(system, [0, 0], m=first, **params)
    branch = smst.continuation(start, "m", until=until * (1000 if way == "far" else 1))
    assert_is_whole(branch, 1e-10)
    assert kinds(branch) == ["hopf"] * 2
    for event, value in zip(branch.events, exact[:: -1 if way == "backward" else 1], strict=True):
        assert_located(event, value, 1e-9)
    inside = branch.events[0].index + 1
    assert branch.unstable_dimension[[0, inside, -1]].tolist() == [0, 2, 0]
    assert exact[0] < branch[inside].params["m"] < exact[1]


def test_a_touch_is_unresolved_and_can_be_saved_and_drawn(tmp_path):
    start = equilibrium(PARABOLA, [0, 0], m=-1.7, height=0, centre=1)
    smst.save(tmp_path / "touch.npz", smst.continuation(start, "m", until=20))
    branch = smst.load(tmp_path / "touch.npz")
    assert kinds(branch) == ["unresolved"]
    assert_located(branch.events[0], 1, 1e-6)
    assert branch.stable.all()
    assert "unresolved" in smst.plot.branch(branch).get_legend_handles_labels()[1]


def test_an_event_at_which_a_branch_was_resumed():
    start = equilibrium(PARABOLA, [0, 0], m=-1.7, height=0.25, centre=0)
    branch = smst.continuation(smst.continuation(start, "m", until=-0.5), "m", until=0)
    assert_located(only(branch, "hopf"), -0.5, 1e-12)
    assert branch.unstable_dimension[[0, -1]].tolist() == [0, 2]


def test_two_eigenvalues_that_change_places():
    system = ordinary(lambda z, p: [p["m"] * z[0], (1e-6 - p["m"]) * z[1]], 2)
    branch = smst.continuation(equilibrium(system, [0, 0], m=-1), "m", until=2)
    assert kinds(branch) == ["branch_point"] * 2
    for event, exact in zip(branch.events, (0, 1e-6), strict=True):
        assert_located(event, exact, 1e-12)
    marked = smst.continuation(branch[0], "m", until=0, at=[-0.5])
    assert (marked.ending, kinds(marked)) == ("target", ["value"])


def test_a_centre_that_becomes_a_saddle():
    system = ordinary(lambda z, p: [z[1], p["m"] * z[0] - z[0] ** 3], 2)
    branch = smst.continuation(equilibrium(system, [0, 0], m=-1), "m", until=2)
    assert kinds(branch) == ["branch_point"]
    assert_located(branch.events[0], 0, 1e-9)
    assert branch.unstable_dimension[[0, -1]].tolist() == [0, 1]


CROSSING = ordinary(lambda z, p: [p["m"] ** 2 + p["gap"] ** 2 - z[0] ** 2, z[0] - z[1]], 2)


@pytest.mark.parametrize("until", [2, 2000])
@pytest.mark.parametrize("gap", [3e-3, 1e-9, 0])
def test_branches_that_nearly_cross(gap, until):
    branch = smst.continuation(equilibrium(CROSSING, [1, 1], m=-1, gap=gap), "m", until=until)
    assert kinds(branch) == ([] if gap else ["branch_point"])
    assert branch[-1].z[0] == pytest.approx(np.hypot(until, gap) * (1 if gap else -1), abs=1e-9)


def test_a_switch_where_the_field_cancels():
    def field(z, p):
        x, y = z
        return [3 * x * (1 - x) - x * y - p["q"] * (1 - jnp.exp(-5 * x)), y * (3 * x - 1)]

    trivial = smst.continuation(equilibrium(ordinary(field, 2), [0, 0], q=0.1), "q", until=1)
    branch = smst.continuation(only(trivial, "branch_point"), "q", until=0, direction=1)
    assert_is_whole(branch, 1e-10)
    assert kinds(branch) == ["branch_point", "fold"]
    assert_located(branch.events[0], 2 / 3 / (1 - np.exp(-5 / 3)), 1e-10)
    assert_located(branch.events[1], 0.832929322234, 1e-12)


def test_a_branch_from_afar_has_no_corner():
    def field(z, p):
        exchange = (0.1 + z[0] ** 2) * z[1]
        return [exchange - z[0], p["b"] - exchange]

    start = equilibrium(ordinary(field, 2), [1000, 1e-3], b=1000)
    branch = smst.continuation(start, "b", until=0.01)
    assert_is_whole(branch, 1e-10)
    np.testing.assert_allclose(branch.max(0), branch.params["b"], rtol=1e-10)
    for event, sign in zip(branch.events, (1, -1), strict=True):
        assert_located(event, ((0.8 + sign * 0.2**0.5) / 2) ** 0.5, 1e-12)


def ring(count, a, b, diffusion):
    def field(z, p):
        u, v = z[:count], z[count:]
        spread = [jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x for x in (u, v)]
        exchange = u**2 * v - p["b"] * u
        return [a - u + exchange + diffusion[0] * spread[0], diffusion[1] * spread[1] - exchange]

    return equilibrium(ordinary(field, 2 * count), np.repeat([a, b / a], count), b=b)


def test_a_double_branch_point_on_a_ring():
    branch = smst.continuation(ring(6, 2, 4, (0.1, 1)), "b", until=5.9)
    assert kinds(branch) == ["hopf", "branch_point", "branch_point"]
    for event, exact in zip(branch.events, (5, 5.5, 5.5), strict=True):
        assert_located(event, exact, 1e-8)


def test_twenty_hopf_points_on_a_ring():
    branch = smst.continuation(ring(20, 1, 1.5, (1e-3, 1e-3)), "b", until=2.5)
    assert kinds(branch) == ["hopf"] * 20
    exact = np.sort(2 + 8e-3 * np.sin(np.pi * np.arange(20) / 20) ** 2)
    for event, value in zip(branch.events, exact, strict=True):
        assert_located(event, value, 1e-11)
    assert [event.criticality for event in branch.events[:2]] == ["supercritical", "degenerate"]
    assert branch.unstable_dimension[[0, -1]].tolist() == [0, 40]


@pytest.mark.parametrize("faster", [2, 3])
def test_two_hopf_points_at_one_value_keep_their_own_criticality(faster):
    def field(z, p):
        u, v = z[:2], z[2:]
        turn = np.array([[0, -1], [1, 0]])
        return [(p["m"] - u @ u) * u + turn @ u, (p["m"] + v @ v) * v + faster * turn @ v]

    branch = smst.continuation(equilibrium(ordinary(field, 4), np.zeros(4), m=-1), "m", until=1)
    found = {round(event.frequency, 9): event.criticality for event in branch.events}
    assert found == {1: "supercritical", faster: "subcritical"}


def test_any_exception_keeps_the_points(monkeypatch):
    solve = subdivision._solve

    def broken(step, interval, fraction):
        if interval.a.point.value > 0:
            raise ZeroDivisionError("by zero")
        return solve(step, interval, fraction)

    monkeypatch.setattr(subdivision, "_solve", broken)
    start = equilibrium(PARABOLA, [0, 0], m=-1.7, height=0.25, centre=0)
    with pytest.warns(RuntimeWarning, match="ZeroDivisionError: by zero"):
        branch = smst.continuation(start, "m", until=2)
    assert (branch.ending, kinds(branch)) == ("failure", ["hopf"])
    assert 0 < branch[-1].params["m"] < 0.5


@pytest.mark.parametrize(("m", "c"), [(3, 0.1), (3, 0.2), (1, 0.4)])
def test_an_entry_of_the_jacobian_that_is_only_rounding(m, c):
    """The predator's own growth rate is zero along the whole branch."""

    def field(z, p):
        eaten = p["m"] * z[0] / (1 + z[0])
        return [z[0] * (1 - z[0] / p["K"]) - eaten * z[1], z[1] * (eaten - p["c"])]

    x = c / (m - c)
    K = 2 * (1 + 2 * x)
    start = equilibrium(ordinary(field, 2), [x, (1 - x / K) * (1 + x) / m], K=K, m=m, c=c)
    branch = smst.continuation(start, "K", until=1.2 * x)
    assert_is_whole(branch, 1e-10)
    assert_located(only(branch, "hopf"), 1 + 2 * x, 1e-12)
