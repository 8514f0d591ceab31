"""Curves of bifurcations in two parameters, and their ends."""

import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from tests.branches.checks import assert_is_whole, assert_located, kinds, only
from tests.branches.models import PLANAR_MORRIS_LECAR, equilibrium, rotating


def hopf_points(V3):
    start = equilibrium(PLANAR_MORRIS_LECAR, [-60, 0], I=0, V3=V3)
    return [x for x in smst.continuation(start, "I", until=300).events if x.kind == "hopf"]


def test_hopf_points_end_at_bogdanov_takens_far_from_the_target():
    curve = smst.continuation(hopf_points(2)[0], "V3", until=20, free="I")
    assert_is_whole(curve, 1e-10, "bogdanov_takens")
    assert curve.events[-1].value == pytest.approx(5.1528117, abs=1e-7)
    assert curve.events[-1].params["I"] == pytest.approx(45.8887848, abs=1e-7)


@pytest.mark.parametrize("tol", [1e-9, 1e-6])
def test_folds_of_cycles_end_where_the_criticality_changes(tol):
    (hopf,) = hopf_points(12)
    fold = only(smst.continuation(hopf, "I", until=0), "fold")
    curve = smst.continuation(fold, "V3", until=0, tol=tol)
    assert_is_whole(curve, tol, "bautin")
    last = float(curve[-1].params["V3"])
    assert last == pytest.approx(4.0666, abs=1e-3)
    assert last == pytest.approx(curve.params["V3"].min(), abs=10 * tol)
    sides = [hopf_points(V3)[-1].criticality for V3 in (last - 1e-3, last)]
    assert sides == ["supercritical", "subcritical"]


def test_an_exact_curve_of_folds_of_cycles_is_resumed_and_ends():
    system = rotating(lambda r2, p: p["m"] + p["b"] * r2 - r2**2)
    hopf = only(smst.continuation(equilibrium(system, [0, 0], m=-1, b=1), "m", until=1), "hopf")
    part = smst.continuation(only(smst.continuation(hopf, "m", until=1), "fold"), "b", until=0.5)
    curve = smst.continuation(part, "b", until=-1, at=[0.25])
    assert_is_whole(curve, ending="bautin")
    assert kinds(curve) == ["value"]
    b = curve.params["b"]
    np.testing.assert_allclose(curve.params["m"], -(b**2) / 4, rtol=0, atol=1e-9)
    assert 0 < b[-1] < 1e-2


def test_the_curve_of_bratu_s_folds():
    def field(t, z, p):
        return [z[1], -p["a"] * p["b"] * jnp.exp(z[0])]

    guess = np.linspace(0, 1, 5), np.zeros((5, 2))
    start = smst.solve_bvp(field, lambda za, zb, p: [za[0], zb[0]], *guess, {"a": 1.0, "b": 1.0})
    fold = only(smst.continuation(start, "a", until=1, direction=1), "fold")
    assert_located(fold, 3.513830719125, 1e-10)
    curve = smst.continuation(fold, "b", until=4)
    assert curve.ending == "target"
    np.testing.assert_allclose(curve.params["a"] * curve.params["b"], 3.513830719125, rtol=1e-9)
