"""Branches of equilibria: their events, their ends, and bad input."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from smst_jax.branches.loop import ContinuationLoop
from tests.branches.checks import assert_is_whole, assert_located, kinds, only


def rest_of(rate, x, **params):
    """An equilibrium of `x' = rate(x, params)`, which y follows."""
    system = smst.SlowFast(
        lambda x, y, p: rate(x, p), lambda x, y, p: x - y, fast_names=["x"], slow_names=["y"]
    )
    return smst.equilibrium(system, {"eps": 0.1, **params}, [x, x])


def circle(x, p):
    return 1 - (x / p["unit"]) ** 2 - p["r"] ** 2


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_closed_loop(unit):
    branch = smst.continuation(rest_of(circle, unit, r=0, unit=unit), "r", until=5, at=[0.6])
    assert_is_whole(branch, 1e-10, "closed_loop")
    assert kinds(branch) == ["value", "fold", "value", "fold"]
    assert_located(branch.events[1], 1, 1e-12)
    assert_located(branch.events[3], -1, 1e-12)
    states = [event.solution.z[0] / unit for event in branch.events[::2]]
    np.testing.assert_allclose(states, [0.8, -0.8], rtol=1e-12)
    with pytest.raises(ValueError, match="its own end"):
        smst.continuation(branch, "r", until=5)


def test_direction_leads_away_from_until():
    branch = smst.continuation(rest_of(circle, 1, r=0, unit=1), "r", until=0.6, direction=-1)
    assert kinds(branch) == ["fold"]
    assert branch[-1].z[0] == pytest.approx(-0.8, abs=1e-12)


@pytest.mark.parametrize("power", [1, 2])
def test_the_other_branch_of_a_crossing_and_of_a_pitchfork(power):
    rest = rest_of(lambda x, p: x * (p["r"] - x**power), 0, r=-1)
    point = only(smst.continuation(rest, "r", until=1), "branch_point")
    assert_located(point, 0, 1e-9)
    other = smst.continuation(point, "r", until=1)
    assert_is_whole(other, 1e-10)
    np.testing.assert_allclose(other.max("x") ** power, other.params["r"], rtol=0, atol=1e-10)
    back = smst.continuation(other[-1], "r", until=-1 if power == 1 else 1, direction=-1)
    assert kinds(back) == ["branch_point"]
    assert back[-1].z[0] == pytest.approx(-float(other[-1].z[0]), abs=1e-10)


def test_a_narrow_pair_of_folds_is_not_stepped_over():
    rest = rest_of(lambda x, p: p["r"] + 1e-3 * x - x**3, -1, r=-1)
    values = [event.value for event in smst.continuation(rest, "r", until=1).events]
    np.testing.assert_allclose(values, np.array([2, -2]) * (1e-3 / 3) ** 1.5, rtol=1e-8)


def test_hopf_points_end_at_a_bogdanov_takens_point():
    def field(t, z, p):
        return [z[1], p["b1"] + p["b2"] * z[0] + z[0] ** 2 - z[0] * z[1]]

    system = smst.SlowFast.from_field(field, names=["x", "y"], slow=["y"])
    rest = smst.equilibrium(system, {"eps": 1, "b1": 0.1, "b2": -1}, [0, 0])
    hopf = only(smst.continuation(rest, "b1", until=-0.3), "hopf")
    curve = smst.continuation(hopf, "b2", until=1, free="b1")
    assert_is_whole(curve, 1e-10, "bogdanov_takens")
    assert_located(curve.events[-1], 0, 1e-10)
    np.testing.assert_allclose(curve.params["b1"], 0, rtol=0, atol=1e-12)
    with pytest.raises(smst.SolveError, match="free='b1'"):
        smst.continuation(hopf, "b2", until=1)


def test_a_failure_keeps_the_points():
    rest = rest_of(lambda x, p: jnp.where(p["r"] < 0.5, p["r"] - x, jnp.nan), 0, r=0)
    with pytest.warns(RuntimeWarning, match="no step could be taken from r = 0.49"):
        branch = smst.continuation(rest, "r", until=1)
    assert_is_whole(branch, 1e-10, "failure")
    assert not branch.success


def test_ctrl_c_keeps_the_points(monkeypatch):
    rest, place, calls = rest_of(circle, 1, r=0, unit=1), ContinuationLoop.place, itertools.count()

    def interrupt_once(loop):
        if next(calls) == 5:
            raise KeyboardInterrupt
        return place(loop)

    monkeypatch.setattr(ContinuationLoop, "place", interrupt_once)
    with pytest.warns(RuntimeWarning, match="Interrupted"):
        part = smst.continuation(rest, "r", until=0.8)
    assert part.ending == "interrupted"
    assert len(part) >= 6
    assert smst.continuation(part, "r", until=0.8)[-1].z[0] == pytest.approx(0.6, abs=1e-12)


def test_a_progress_bar(capsys):
    smst.continuation(rest_of(circle, 1, r=0, unit=1), "r", until=0.5, progress=True)
    assert "continuation" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("q", {"until": 1}, "one of the parameters"),
        ("eps", {"until": 0}, "stay positive"),
        ("r", {"until": np.nan}, "until"),
        ("r", {"until": [1, 2]}, "until"),
        ("r", {"until": 1, "direction": 2}, "direction"),
        ("r", {"until": 1, "max_steps": 10**6}, "max_steps"),
        ("r", {"until": 1, "at": np.arange(20000)}, "limit"),
        ("r", {"until": 1, "at": [np.nan]}, "at"),
        ("r", {"until": 1, "free": "unit"}, "needs an event"),
    ],
)
def test_bad_arguments(name, options, message):
    with pytest.raises(ValueError, match=message):
        smst.continuation(rest_of(circle, 1, r=0, unit=1), name, **options)


def test_a_start_that_cannot_be_followed():
    with pytest.raises(TypeError, match="cannot be continued"):
        smst.continuation([0, 0], "r", until=1)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_an_asymptote_ends_the_branch(unit):
    system = smst.System(lambda t, z, p: p["a"] - 0.5 * z / (p["unit"] + z), names="x")
    start = smst.equilibrium(system, {"a": 0.25, "unit": unit}, unit)
    branch = smst.continuation(start, "a", until=1.0)
    assert (branch.ending, branch.success, branch.events) == ("unbounded", True, ())
    np.testing.assert_allclose(branch.params["a"][-1], 0.5, rtol=1e-9, atol=0)
    assert smst.continuation(start, "a", until=0.5 - 1e-6).ending == "target"
