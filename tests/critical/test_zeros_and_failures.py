"""Variables that are zero at the answer, and failures as results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst


def in_units(rates, fast_names, slow_names):
    def field(x, y, p):
        return p["units"] * jnp.stack(rates(*jnp.concatenate([x, y]) / p["units"], p))

    return smst.SlowFast(
        lambda x, y, p: field(x, y, p)[: len(x)],
        lambda x, y, p: field(x, y, p)[len(x) :],
        fast_names=fast_names,
        slow_names=slow_names,
    )


def folded(x, u, y, z, p):
    """A folded node at the origin with the ratio 2a, where the 1 in the rate hides rounding."""
    fast = y - p["lift"] - 2 * (jnp.exp(x) - 1 - x) + u / 2
    return [fast, -u, p["way"] * (-(1 + 2 * p["a"]) * x - z), p["way"] * p["a"] + 0 * z]


def oscillator(a, b, u, y, p):
    growth = jnp.exp(y) - 1 - a * a - b * b
    return [growth * a - b + u, a + growth * b, -u, 1 + 0 * y]


FOLDED, OSCILLATOR = in_units(folded, [*"xu"], [*"yz"]), in_units(oscillator, [*"abu"], "y")
NODE = {"eps": 0.01, "a": 0.05, "way": 1.0, "lift": 0.0, "units": np.ones(4)}
UNITS = [np.ones(4), np.array([1e5, 1e-6, 1e3, 1e-2]), np.array([1e-4, 1e7, 1e8, 1e6])]


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("offset", [0.05, 1e-9, 1e-17, 3e-17, 0])
def test_special_points_at_which_every_variable_is_zero(units, offset):
    params, guess = {**NODE, "units": units}, offset * units * [1, -0.7, 0.3, 0]
    node = smst.folded_singularity(FOLDED, params, guess)
    hopf = smst.fast_hopf(OSCILLATOR, params, guess[::-1] / units[::-1] * units)
    for point in (smst.fast_fold(FOLDED, params, guess), node, hopf):
        assert_allclose(point.z / units, 0, rtol=0, atol=1e-13)
    assert_allclose([node.ratio, hopf.frequency], [0.1, 1], rtol=0, atol=1e-12)


@pytest.mark.parametrize("units", UNITS)
def test_the_slow_field_with_a_variable_at_zero(units):
    z = np.array([1, 0, 2 * (np.e - 2), 0.4]) * units
    found = smst.slow_field(FOLDED, {**NODE, "units": units}, z) / units
    assert_allclose(found, [-0.75 / (np.e - 1), 0, -1.5, 0.05], rtol=0, atol=1e-14)


@pytest.mark.parametrize("walls", [(-1, 2), (0, 1), (-1e-9, 0), (-1e6, 1e6)])
def test_a_critical_manifold_on_which_a_variable_is_zero(walls):
    def fold(lift):
        box = [(-1, 1), walls, (-1, 1), 0.2]
        manifold = smst.critical_manifold(FOLDED, {**NODE, "lift": lift}, box)
        assert [sheet.stability for sheet in manifold.sheets] == ["saddle", "attracting"]
        return manifold.folds

    assert_allclose(
        jax.jvp(fold, (0.0,), (1.0,)), [[[0, 0, 0, 0.2]], [[0, 0, 1, 0]]], rtol=0, atol=1e-13
    )


@pytest.mark.parametrize(
    ("change", "near", "message"),
    [
        ({"a": -0.1}, 0.05, "is a saddle, not a node"),
        ({"a": 0.0}, 0.05, "is a saddle-node, not a node"),
        ({"way": -1.0}, 0.05, "only faux canards"),
        ({}, 1e5, "no isolated folded singularity"),
    ],
)
def test_a_search_for_canards_that_cannot_begin(change, near, message, tmp_path):
    params, node = {**NODE, **change}, [near, 0, 0, 0.05]
    with pytest.raises(smst.SolveError, match=message):
        smst.maximal_canards(FOLDED, params, node)
    failed = smst.maximal_canards(FOLDED, params, node, throw=False)
    smst.save(tmp_path / "failed.npz", failed)
    for found in (failed, smst.load(tmp_path / "failed.npz")):
        assert not found.success
        assert list(found) == list(found.to_dict()["x"]) == []
        for text in (found.reason, repr(found), found._repr_html_()):
            assert message in text
    with pytest.raises(IndexError, match=message):
        failed[0]
    again = smst.maximal_canards(FOLDED, NODE, [0.05, 0, 0, 0], guess=failed, throw=False)
    assert "The guess holds no canards" in again.reason


def test_a_surface_that_fails_is_a_result():
    system = smst.SlowFast(
        lambda x, y, p: jnp.sqrt(p["r"] - y[0] ** 2 - y[1] ** 2) - x,
        lambda x, y, p: y,
        fast_names="x",
        slow_names=("a", "b"),
    )
    for r, message in ((0.5, "cannot be followed beyond"), (-1.0, "No point of")):
        params, box = {"eps": 1, "r": r}, [(-1, 1)] * 3
        found = smst.critical_manifold(system, params, box, resolution=4, throw=False)
        assert message in repr(found)
