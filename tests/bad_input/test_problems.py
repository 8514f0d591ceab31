"""Problems that only a solve can find bad. Parameters switch the faults on, so that each solver
compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst

EPS, AT = 0.01, 0.4371
SOUND = {"eps": EPS, "corner": 0.0, "jump": 0.0, "hole": 0.0}


def fault(y, p):
    """A corner and a jump at `AT`, and NaN over a length `hole` after it."""
    rough = p["corner"] * jnp.maximum(y - AT, 0) + p["jump"] * (y > AT)
    return rough + jnp.where((y > AT) & (y < AT + p["hole"]), jnp.nan, 0.0)


def line_field(t, z, p):
    return [(z[1] + fault(z[1], p) - z[0]) / p["eps"], 1.0]


LINE = smst.SlowFast.from_field(line_field, names=("volts", "clock"), slow="clock")


def exact(t, p):
    after = np.maximum(t - AT, 0)
    caught_up = 1 - np.exp(-after / EPS)
    return t - EPS + p["corner"] * (after - EPS * caught_up) + p["jump"] * caught_up


def two_point(p, **options):
    def boundary(za, zb, p):
        return [za[0] + p["eps"], za[1]]

    guess = [0, 1], [[0, 0], [1, 1]]
    return smst.solve_bvp(line_field, boundary, *guess, p, names=LINE.names, **options)


RUNS = {
    "slow_manifold": lambda p, **more: smst.slow_manifold(LINE, p, [0, 0], duration=1, **more),
    "integrate": lambda p, **more: smst.integrate(LINE, p, [-EPS, 0], duration=1, **more),
    "solve_bvp": two_point,
}


@pytest.mark.parametrize("name", RUNS)
def test_nan_halfway_is_placed_and_spoils_the_gradient(name):
    params = SOUND | {"hole": 0.2}
    with pytest.raises(smst.SolveError, match=r"(t|clock) = 0\.[34]"):
        RUNS[name](params)
    slopes = jax.grad(lambda p: RUNS[name](p, throw=False).z[0, 0])(params)
    assert np.isnan(slopes["eps"])


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize(
    "changes", [{"corner": 1.0}, {"corner": 1e-6}, {"jump": 1.0}, {"jump": 1e-7}], ids=str
)
def test_a_rough_field_meets_tol_or_fails(name, changes):
    gamma = RUNS[name](SOUND | changes, throw=False)
    if gamma.success:
        t = np.sort([*np.linspace(0, 1, 2001), *(AT + np.geomspace(1e-9, 1e-2, 50))])
        truth = exact(t, SOUND | changes)
        assert_allclose(gamma(t)[:, 0], truth, 0, 1e-9 * truth.max())
    else:
        assert "0.43" in gamma.reason


@pytest.mark.parametrize("name", ["slow_manifold", "solve_bvp"])
def test_nan_that_only_a_refined_mesh_meets(name):
    with pytest.raises(smst.SolveError, match=r"(t|clock) = 0\.43"):
        RUNS[name](SOUND | {"corner": 1.0, "hole": 1e-4})


def circle_field(t, z, p):
    """With `pull` 1 the unit circle attracts, and with 0 every circle is an orbit."""
    x, y = z
    growth = p["pull"] * (p["radius"] - x**2 - y**2)
    speed = p["turn"] * (1 + fault(x, p))
    return [growth * x - speed * y + p["drift"], growth * y + speed * x]


CIRCLE = smst.SlowFast.from_field(circle_field, names=("x", "y"), slow="y")
ROUND = SOUND | {"eps": 1.0, "pull": 1.0, "radius": 1.0, "turn": 1.0, "drift": 0.0}


@pytest.fixture(scope="module")
def cycle():
    return smst.periodic_orbit(CIRCLE, ROUND, [-1, 0.1])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"pull": 0.0}, "singular"),
        ({"radius": -1.0}, "settles on an equilibrium"),
        ({"pull": 0.0, "turn": 0.0, "drift": 1.0}, "diverges"),
        ({"hole": 0.2}, r"x = 0\.[46]3"),
    ],
    ids=str,
)
def test_no_cycle_or_none_that_is_isolated(cycle, changes, words):
    with pytest.raises(smst.SolveError, match=words):
        smst.periodic_orbit(CIRCLE, ROUND | changes, [-1, 0.1])
    assert not smst.periodic_orbit(CIRCLE, ROUND | changes, cycle, throw=False).success


def test_a_failed_cycle_has_no_gradient(cycle):
    def period(params):
        return smst.periodic_orbit(CIRCLE, params, cycle, throw=False).period

    assert np.isnan(jax.grad(period)(ROUND | {"pull": 0.0})["turn"])


@pytest.mark.parametrize("jump", [1.0, 1e-6])
def test_a_rough_cycle_meets_tol_or_fails(jump):
    orbit = smst.periodic_orbit(CIRCLE, ROUND | {"jump": jump}, [-1, 0.1], throw=False)
    if orbit.success:
        arc = 2 * np.arccos(AT)
        assert_allclose(orbit.period, 2 * np.pi - arc + arc / (1 + jump), 1e-8)
    else:
        assert "smooth" in orbit.reason


@pytest.mark.parametrize(
    "changes", [{"turn": 0.0}, {"pull": 0.0, "turn": 0.0, "drift": 1.0}, {"hole": 1.0}], ids=str
)
def test_no_equilibrium_or_none_that_is_isolated(changes):
    def rest(params, **options):
        return smst.equilibrium(CIRCLE, params, [0.8, 0.7], **options)

    with pytest.raises(smst.SolveError, match="isolated"):
        rest(ROUND | changes)
    assert np.isnan(jax.grad(lambda p: rest(p, throw=False)["x"])(ROUND | changes)["radius"])


def test_a_branch_that_runs_into_nan_keeps_its_points():
    params = ROUND | {"radius": -1.0, "hole": 1.0}
    with pytest.warns(RuntimeWarning, match="drift = "):
        branch = smst.continuation(smst.equilibrium(CIRCLE, params, [0, 0]), "drift", until=3)
    assert not branch.success
    assert AT - 0.01 < branch[-1]["x"] <= AT


def test_a_fold_that_does_not_exist():
    with pytest.raises(smst.SolveError, match="no isolated"):
        smst.fast_fold(LINE, SOUND, [0, 0])
    slopes = jax.grad(lambda p: smst.fast_fold(LINE, p, [0, 0], throw=False)["clock"])(SOUND)
    assert np.isnan(slopes["corner"])
