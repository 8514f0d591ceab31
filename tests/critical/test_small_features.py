"""Features far smaller than the box, and sizes at the limits."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import smst_jax as smst

EPS = {"eps": 0.01}
S_SHAPE = ["attracting", "repelling", "attracting"]


def planar(fast):
    return smst.SlowFast(
        lambda x, y, p: fast(x[0], y[0], p), lambda x, y, p: 1.0, fast_names="x", slow_names="y"
    )


def kinds(manifold):
    return [sheet.stability for sheet in manifold.sheets]


def dip(x, xp=jnp):
    return x - 0.9 * xp.exp(-(((x - 0.3) / 0.3) ** 2))


def dip_slope(x):
    return 1 + 20 * (x - 0.3) * np.exp(-(((x - 0.3) / 0.3) ** 2))


DIP = planar(lambda x, y, p: y - dip(x))
DIP_FOLDS = np.array([brentq(dip_slope, *ends, xtol=1e-15) for ends in ((-1, 0.1), (0.1, 0.3))])
CUBIC = planar(lambda x, y, p: y - x * x * x + 3 * p["at"] * x * x - p["slope"] * x)


@pytest.mark.parametrize(
    "box",
    [
        [(-200, 200), (-200, 200)],
        [(-500, 500), (-500, 500)],
        [(-7000, 3000), (-2000, 8000)],
        [(-1e4, 1e4), (-1, 1)],
        [(-1, 1), (-1e4, 1e4)],
    ],
)
def test_a_narrow_dip(box):
    manifold = smst.critical_manifold(DIP, EPS, box)
    assert kinds(manifold) == S_SHAPE
    assert_allclose(manifold.folds.T, [DIP_FOLDS, dip(DIP_FOLDS, np)], rtol=0, atol=1e-10)


def test_close_sheets_that_meet_only_outside_the_box():
    manifold = smst.critical_manifold(
        CUBIC, {**EPS, "at": 0, "slope": -1}, [(-3e3, 7e3), (-0.1, 0.1)]
    )
    assert kinds(manifold) == S_SHAPE
    assert len(manifold.folds) == 0


def test_a_small_piece_that_a_wall_cuts_off():
    manifold = smst.critical_manifold(CUBIC, {**EPS, "at": 0, "slope": -1}, [(-5e3, 5e3), (0, 1e4)])
    assert kinds(manifold) == S_SHAPE
    assert_allclose(manifold.folds, [[-(3**-0.5), 2 * 3**-1.5]], rtol=0, atol=1e-10)


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-5])
def test_folds_about_to_merge(gap):
    params = {**EPS, "at": 0, "slope": -3 * gap**2}
    manifold = smst.critical_manifold(CUBIC, params, [(-0.7, 1), (-1, 1)])
    assert kinds(manifold) == S_SHAPE
    assert_allclose(manifold.folds[:, 0], [-gap, gap], rtol=0, atol=1e-13)


@pytest.mark.parametrize("width", [1, 0.1, 1e-2, 1e-3])
def test_an_inflection_is_no_fold(width):
    box = [(1 - width, 1 + 0.7 * width), (0, 2)]
    assert kinds(smst.critical_manifold(CUBIC, {**EPS, "at": 1, "slope": 3}, box)) == ["attracting"]


def test_a_step_between_sheets_that_are_alike_far_from_it():
    system = planar(lambda x, y, p: jnp.tanh(20 * x + y) - x)
    manifold = smst.critical_manifold(system, EPS, [(-1e4, 1e4), (-3e5, 1e5)])
    assert kinds(manifold) == S_SHAPE
    assert_allclose(manifold.folds[:, 0], [-(0.95**0.5), 0.95**0.5], rtol=0, atol=1e-10)


def test_rings_that_are_closer_than_a_step():
    def fast(x, y, p):
        r = x * x + y * y - 1
        return r * (r - 1e-3) * (r + 1e-3)

    manifold = smst.critical_manifold(planar(fast), EPS, [(-2, 2), (-2, 2)])
    assert len(manifold.sheets) == 6
    radii = np.sqrt([1 - 1e-3, 1, 1 + 1e-3])
    assert_allclose(np.sort(manifold.folds[:, 1]), [*-radii[::-1], *radii], rtol=0, atol=1e-12)


@pytest.mark.parametrize("size", [1, 1e2, 1e4])
def test_a_crossing_and_a_near_miss(size):
    system = planar(lambda x, y, p: x * y - x * x - p["gap"])
    for box in ([(-size, 2 * size), (-size, size)], [(-size, 2 * size), (-1, 1)]):
        crossing = smst.critical_manifold(system, {**EPS, "gap": 0}, box)
        assert (len(crossing.sheets), len(crossing.folds)) == (4, 0)
        apart = smst.critical_manifold(system, {**EPS, "gap": 0.09}, box)
        assert len(apart.sheets) == 4
        assert_allclose(apart.folds, [[-0.3, -0.6], [0.3, 0.6]], rtol=0, atol=1e-10)


def test_a_gate_with_a_huge_rate_does_not_hide_the_other_eigenvalue():
    system, params = smst.models.morris_lecar()
    manifold = smst.critical_manifold(system, params, [(-100, 150), (-100, 100), (-500, 500)])
    assert kinds(manifold) == ["attracting", "saddle", "repelling", "attracting"]
    assert_allclose(manifold.folds[:, 2], [0.083256568943219, -0.020727165255465], 0, 1e-11)


def test_a_table_with_many_knots():
    knots = np.linspace(-2, 2, 401)
    system = planar(lambda x, y, p: y - jnp.interp(x, knots, knots**3 / 3 - knots))
    manifold = smst.critical_manifold(system, EPS, [(-1.9, 1.9), (-1, 1)])
    assert kinds(manifold) == S_SHAPE
    assert_allclose(manifold.folds[:, 0], [-1, 1], rtol=0, atol=4e-6)


def test_only_a_wall_excuses_an_end():
    system = smst.SlowFast(
        lambda x, y, p: [jnp.sqrt(y[0]) - x[0], -x[1]],
        lambda x, y, p: 1.0,
        fast_names=("x", "u"),
        slow_names="y",
    )
    assert kinds(smst.critical_manifold(system, EPS, [(-1, 2), (0, 1), (0, 1)])) == ["attracting"]
    inside = smst.critical_manifold(system, EPS, [(-1, 2), (0, 1), (-1, 1)], throw=False)
    assert "cannot be followed beyond" in inside.reason


@pytest.mark.parametrize("size", [3, 500, 5000])
@pytest.mark.parametrize(("tilt", "bend"), [(0, 0), (0.4, 0), (0.2, 0.5)])
def test_a_narrow_ridge_in_a_surface(size, tilt, bend):
    def shift(b, p):
        return p["tilt"] * b + p["bend"] * b * b / p["size"]

    system = smst.SlowFast(
        lambda x, y, p: y[0] - dip(x[0] - shift(y[1], p)) - shift(y[1], p),
        lambda x, y, p: [1.0, 0.0],
        fast_names="x",
        slow_names=("a", "b"),
    )
    params = {**EPS, "tilt": tilt, "bend": bend, "size": size}
    box = [(-2 * size, 2 * size), (-size, 1.1 * size), (-size, size)]
    manifold = smst.critical_manifold(system, params, box)
    assert sorted(kinds(manifold)) == sorted(S_SHAPE)
    places = sorted((z[:, 0] - shift(z[:, 2], params) for z in manifold.folds), key=np.mean)
    for along, exact in zip(places, DIP_FOLDS, strict=True):
        assert_allclose(along, exact, rtol=0, atol=1e-9)


def line(count):
    names = [f"x{k}" for k in range(count)]
    return smst.SlowFast(lambda x, y, p: y - x, lambda x, y, p: 1, fast_names=names, slow_names="y")


@pytest.mark.parametrize(("count", "resolution"), [(80, 128), (10, 2048)])
def test_many_variables_and_many_steps_take_little_memory(count, resolution):
    system, box = line(count), [(-1, 1)] * (count + 1)
    tracemalloc.start()
    manifold = smst.critical_manifold(system, EPS, box, resolution=resolution)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8
    (sheet,) = manifold.sheets
    assert len(sheet.z) > resolution
    assert_allclose(sheet.z - sheet.z[:, -1:], 0, rtol=0, atol=1e-13)
    assert_allclose(sheet["y"][[0, -1]], [-1, 1], rtol=0, atol=1e-13)
