"""Branches of two-point problems and of slow manifolds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ellipk

import smst_jax as smst
from tests.branches.checks import assert_is_whole, assert_located, kinds, only


def pinned(field, params):
    def boundary(za, zb, p):
        return [za[0], zb[0]]

    guess = np.linspace(0, 1, 5), np.zeros((5, 2))
    return (field, boundary), smst.solve_bvp(field, boundary, *guess, params)


def test_bratu_s_fold():
    """`u'' = -a b exp(u)` has `a b = 8 (s / cosh s)²` and `max u = 2 log cosh s`."""
    params = {"a": 1.0, "b": 1.0}
    system, start = pinned(lambda t, z, p: [z[1], -p["a"] * p["b"] * jnp.exp(z[0])], params)
    branch = smst.continuation(start, "a", until=1, direction=1)
    assert_is_whole(branch, 1e-10)
    s = np.arccosh(np.exp(branch.max(0) / 2))
    np.testing.assert_allclose(branch.params["a"], 8 * (s / np.cosh(s)) ** 2, rtol=1e-9)
    assert s[-1] > 2
    s = brentq(lambda s: s * np.tanh(s) - 1, 1, 2, xtol=1e-15)
    fold, exact = only(branch, "fold"), 8 * (s / np.cosh(s)) ** 2
    assert_located(fold, exact, 1e-10)
    place = jax.value_and_grad(
        lambda b: smst.bifurcation_point(system, params | {"b": b}, fold).value
    )
    np.testing.assert_allclose(place(2.0), [exact / 2, -exact / 4], rtol=1e-9)


def test_a_rod_buckles():
    _, straight = pinned(lambda t, z, p: [z[1], -p["load"] * jnp.sin(z[0])], {"load": 1.0})
    branch = smst.continuation(straight, "load", until=50)
    assert kinds(branch) == ["branch_point"] * 2
    for n, event in enumerate(branch.events, 1):
        assert_located(event, (n * np.pi) ** 2, 1e-7)
    bent = smst.continuation(branch.events[0], "load", until=20)
    assert_is_whole(bent, 1e-10)
    angle = np.maximum(bent.max(0), -bent.min(0))
    np.testing.assert_allclose(
        bent.params["load"], 4 * ellipk(np.sin(angle / 2) ** 2) ** 2, rtol=1e-9
    )


def test_a_slow_manifold_in_eps():
    system, params = smst.models.morris_lecar(eps=0.002)
    start = smst.slow_manifold(system, params, [-0.18, 0.02, 0.07], until=smst.Section("I", 0))
    branch = smst.continuation(start, "eps", until=1e-6, at=[1e-4])
    assert_is_whole(branch, 1e-10)
    section = smst.Section("I", 0.025187193494031)
    found = [gamma.crossing(section)[0] for gamma in (only(branch, "value").solution, branch[-1])]
    np.testing.assert_allclose(found, [-0.109992707091576, -0.109999927073781], rtol=0, atol=1e-11)


def test_a_slow_manifold_ends_where_its_flow_stops():
    system, params = smst.models.morris_lecar(eps=0.002)
    start = smst.slow_manifold(system, params, [-0.18, 0.02, 0.07], until=smst.Section("I", 0))
    with pytest.warns(RuntimeWarning, match="Failure"):
        branch = smst.continuation(start, "k", until=-0.1)
    assert branch.params["k"][-1] == pytest.approx(float(start.z[0, 0]), abs=5e-3)
