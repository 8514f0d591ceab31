import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from smst_jax import Section, models

MORRIS_LECAR, _ = models.morris_lecar()
START, POINT = [-0.18, 0.02, 0.07], Section("I", 0.025187193494031)
#: v, w, dv/d eps and dv/dk at POINT.
TABLE = {
    2e-3: (-0.109854033586567, 0.052299738355728, 0.0730393494030, -1.321829045948e-3),
    1e-4: (-0.109992707091576, 0.052323036141602, 0.0729319761074, -6.62862672529e-5),
    1e-6: (-0.109999927073781, 0.052324274618177, 0.0729262479056, -6.62964336432e-7),
}


def burster(eps=2e-3, k=-0.22, start=START, **options):
    return smst.slow_manifold(MORRIS_LECAR, {"eps": eps, "k": k}, start, **options)


def place_in(error, name):
    return float(re.search(rf"{name} = (-?[\d.e-]*\d)", str(error.value)).group(1))


@pytest.mark.parametrize("eps", TABLE)
def test_the_morris_lecar_table(eps):
    gamma = burster(eps, until=Section("I", 0.0))
    np.testing.assert_allclose(gamma.crossing(POINT)[:2], TABLE[eps][:2], atol=1e-12, rtol=0)
    assert (gamma.t[0], gamma["I"][0], gamma["I"][-1]) == (0, 0.07, 0)
    assert gamma.unstable_dimension == 1
    slopes = jax.grad(lambda *p: burster(*p, until=POINT).z[-1, 0], argnums=(0, 1))(eps, -0.22)
    np.testing.assert_allclose(slopes, TABLE[eps][2:], rtol=1e-8)


@pytest.mark.parametrize("options", [{"tol": 1e-13}, {"order": 4, "tol": 1e-12}])
def test_the_table_at_other_settings(options):
    gamma = burster(until=Section("I", 0.0), **options)
    assert gamma.error <= options["tol"]
    np.testing.assert_allclose(gamma.crossing(POINT)[:2], TABLE[2e-3][:2], atol=1e-13, rtol=0)


def test_backward_and_to_a_section_in_a_fast_variable():
    forward = burster(until=Section("v", TABLE[2e-3][0], 1))
    assert forward["I"][-1] == pytest.approx(POINT.value, abs=1e-12)
    backward = burster(start=forward.z[-1], duration=-forward.t[-1])
    assert backward.t[-1] == -forward.t[-1]
    np.testing.assert_allclose(backward.z[-1], forward.z[0], rtol=0, atol=1e-12)
    np.testing.assert_allclose(backward(-0.1), forward(forward.t[-1] - 0.1), rtol=0, atol=1e-12)


def test_float32_and_ints_give_the_same_result():
    start = np.array([-0.125, 0, 0.03125])
    results = [
        burster(start=z, duration=0.125).z
        for z in (start, start.astype("float32"), [-0.125, 0, 1 / 32])
    ]
    np.testing.assert_array_equal(results[1:], results[:1] * 2)


def test_ambiguity_grows_towards_the_fold_and_covers_the_difference():
    near, nearer = (burster(0.01, until=Section("I", end)) for end in (-0.015, -0.0207))
    assert burster(0.01, until=POINT).ambiguity < 1e-12
    assert 1e-9 < near.ambiguity < nearer.ambiguity
    difference = np.abs(nearer(near.t) - near.z) / np.abs(near.z).max(axis=0)
    assert difference.max() < nearer.ambiguity


def test_a_fold_is_located():
    with pytest.raises(
        smst.SolveError, match=r"fold at I = -0\.02073 .* before the section I = -0\.05"
    ):
        burster(until=Section("I", -0.05))
    attempt = burster(until=Section("I", -0.05), throw=False)
    assert not attempt.success
    assert "fold" in attempt.reason
    assert attempt["I"][-1] == pytest.approx(-0.020727165, abs=1e-8)


def test_a_hopf_point_is_located():
    with pytest.raises(smst.SolveError, match=r"Hopf point of the fast subsystem at I = 0\.07566"):
        burster(start=[0.08, 0.35, 0.1], until=Section("I", 0.0))


def test_a_section_behind_an_equilibrium_and_a_start_off_the_sheet():
    with pytest.raises(smst.SolveError, match="settles at an equilibrium") as error:
        burster(k=-0.3, start=[-0.4, 0, 0.05], until=Section("I", 0.08))
    assert place_in(error, "v") == pytest.approx(-0.3, abs=1e-3)
    with pytest.raises(smst.SolveError, match="No point of the critical manifold"):
        burster(start=[-0.18, 0.02, 0.2], duration=0.1)


def test_the_reciprocal_inhibition_table_and_its_folds():
    system, params = models.reciprocal_inhibition()
    q = [-0.412889991934926, -0.063136110645928]
    table = [
        [-0.1684960763026, 0.8588668781392, *q],
        [-0.1594803556239, 0.7719839345467, -0.4007470115754, -0.0202974657946],
        [-0.1509440906532, 0.6808806106056, -0.3887685667699, 0.0161305458095],
    ]
    gamma = smst.slow_manifold(system, params, [-0.17, 0.86, *q], duration=0.1)
    np.testing.assert_allclose(gamma([0, 0.05, 0.1]), table, atol=1e-12, rtol=0)
    for duration, fold_time in ((1, 0.19546817384), (-1, -0.53845257892)):
        with pytest.raises(smst.SolveError, match="reaches a fold") as error:
            smst.slow_manifold(system, params, table[0], duration=duration)
        assert place_in(error, "t") == pytest.approx(fold_time, abs=1e-4)


@pytest.mark.parametrize("eps", [1e-3, 1e-10])
@pytest.mark.parametrize(
    ("start", "end", "unstable"),
    [([-0.25, 0, 0.11], 0.005, 1), ([1, 0, 0], 0.11, 1), ([0.25, 0, 0.03], 0.1, 2)],
)
def test_fitzhugh_nagumo_satisfies_the_invariance_equation(start, end, unstable, eps):
    """As a graph over y, `eps (dx/dy) slow = fast`."""
    system, params = models.fitzhugh_nagumo(eps=eps)
    gamma = smst.slow_manifold(system, params, start, until=Section("y", end))
    assert gamma.unstable_dimension == unstable
    t = np.linspace(0, gamma.t[-1], 101)
    z, motion = (np.asarray(part).T for part in jax.jvp(gamma, (t,), (np.ones_like(t),)))
    left = eps * motion[:2] / motion[2] * system.slow(z[:2], z[2:], params)
    np.testing.assert_allclose(left, system.fast(z[:2], z[2:], params), atol=1e-13, rtol=1e-8)


def test_a_model_in_physical_units():
    """Millivolts, milliseconds and molar, with `eps = 1`: the scaled model in disguise."""
    units, time_unit, eps = np.array([1e3, 1, 1e-6]), 2e4, 2e-3

    def field(t, z, p):
        return MORRIS_LECAR.field(z / units, {"eps": eps, "k": -0.22}) * units / time_unit

    system = smst.SlowFast.from_field(field, names=("V", "n", "Ca"), slow=["Ca"])
    gamma = smst.slow_manifold(
        system, {"eps": 1}, START * units, until=Section("Ca", 1e-6 * POINT.value)
    )
    np.testing.assert_allclose(gamma.z[-1, :2] / units[:2], TABLE[eps][:2], atol=1e-12, rtol=0)


ROTOR = smst.SlowFast(
    lambda x, y, p: x - y[0] + 0 * jnp.sqrt(p["edge"] - y[1]),
    lambda x, y, p: [-y[1] * p["spin"], y[0] * p["spin"] + p["drift"]],
    fast_names=["x"],
    slow_names=["c", "s"],
)


def rotor(spin=1, drift=0, edge=1e300, **options):
    """A repelling sheet on which `(c, s) = (cos t, sin t)`."""
    params = {"eps": 1e-3, "spin": spin, "drift": drift, "edge": edge}
    return smst.slow_manifold(ROTOR, params, [1, 1, 0], **options)


@pytest.mark.parametrize(("direction", "time"), [(0, np.pi), (-1, np.pi), (1, 2 * np.pi)])
def test_a_start_on_the_section_is_no_crossing(direction, time):
    assert rotor(until=Section("s", 0, direction)).t[-1] == pytest.approx(time, abs=1e-10)


def test_a_long_run_grows_the_mesh():
    gamma = rotor(duration=200)
    c, s = np.cos(200), np.sin(200)
    np.testing.assert_allclose(gamma.z[-1], [(c - 1e-3 * s) / (1 + 1e-6), c, s], rtol=0, atol=1e-10)


def test_a_start_at_rest():
    np.testing.assert_allclose(rotor(spin=0, duration=3).z, [[1, 1, 0]] * 17, rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": Section("s", 2)}, "has not reached the section s = 2"),
        ({"until": Section("s", -1), "spin": 0, "drift": 1}, "runs off to infinity"),
        ({"duration": 1, "edge": 0.5}, r"NaN or infinite just beyond c = 0\.866"),
    ],
)
def test_a_goal_that_is_never_reached(options, message):
    with pytest.raises(smst.SolveError, match=message):
        rotor(**options)


def test_van_der_pol_against_its_series():
    system, params = models.van_der_pol(eps=1e-6, a=3)
    for x in (2.0, 0.5):
        gamma = smst.slow_manifold(system, params, [x, x**3 / 3 - x], duration=0.05)
        x, y = gamma.z.T
        np.testing.assert_allclose(
            y, x**3 / 3 - x + 1e-6 * (3 - x) / (x**2 - 1), rtol=0, atol=3e-11
        )
    with pytest.raises(TypeError, match="no parameter 'b'"):
        models.van_der_pol(b=1)
