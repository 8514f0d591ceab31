import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from tests.cuda import assert_lowers_for_cuda
from tests.orbits.checks import assert_follows_the_flow

NERVE, DEFAULTS = smst.models.fitzhugh_nagumo()


def wave(bracket=(1, 1.5), humps=None, **params):
    return smst.homoclinic_orbit(
        NERVE, DEFAULTS | params, equilibrium=[0, 0, 0], free="s", bracket=bracket, humps=humps
    )


@pytest.mark.parametrize(
    ("bracket", "humps", "speed", "peak", "recovery"),
    [
        ((1, 1.5), None, 1.246286468286029, 0.981258654656, 0.128332571350),
        ((0.29, 0.4), None, 0.351986629732829, 0.255011001035, 0.013395843535),
        ((0.29, 0.4), 2, 0.315091570668072, 0.414358603781, 0.033707198483),
        ((0.29, 0.3), None, 0.294946291754262, 0.630142079787, 0.063667294235),
        ((0.29, 0.3), 4, 0.294946258274865, 0.83918766016, 0.08390120317),
    ],
)
def test_the_five_waves(bracket, humps, speed, peak, recovery):
    orbit = wave(bracket, humps)
    assert orbit.params["s"] == pytest.approx(speed, abs=1e-11)
    np.testing.assert_allclose(
        [orbit.max("x1"), orbit.max("y")], [peak, recovery], rtol=0, atol=1e-9
    )
    np.testing.assert_allclose([orbit.z[0], orbit.z[-1], orbit.equilibrium], 0, rtol=0, atol=1e-6)
    assert_follows_the_flow(NERVE, orbit)


@pytest.mark.parametrize(("eps", "speed"), [(1e-4, 1.263090986281792), (1e-5, 1.264729461189336)])
def test_the_fast_wave_at_small_eps(eps, speed):
    assert wave(eps=eps).params["s"] == pytest.approx(speed, abs=1e-11)


def test_derivatives_of_the_speed_from_a_cold_start():
    slopes = jax.grad(lambda p: wave(**p).params["s"])({"eps": 1e-3, "p": 0.0})
    np.testing.assert_allclose(
        [slopes["eps"], slopes["p"]], [-19.1157298006, 4.89779783487], rtol=1e-9
    )
    slope = jax.grad(lambda eps: wave((0.33, 0.4), eps=eps).params["s"])(1e-3)
    assert slope == pytest.approx(131.2721649, abs=1e-6)


def test_a_guess_with_other_parameters_and_another_free_one():
    first = wave()
    moved = smst.homoclinic_orbit(NERVE, DEFAULTS | {"eps": 1.3e-3, "p": 0.002}, guess=first)
    assert moved.params["s"] == pytest.approx(
        float(wave(eps=1.3e-3, p=0.002).params["s"]), abs=1e-11
    )
    back = smst.homoclinic_orbit(
        NERVE, moved.params | {"eps": 1e-3, "s": 1.246286468286029}, free="p", guess=moved
    )
    assert back.params["p"] == pytest.approx(0, abs=1e-11)


@pytest.mark.parametrize(
    ("bracket", "error", "message"),
    [
        ((1.3, 1.5), smst.SolveError, "No homoclinic orbit was found for s between 1.3 and 1.5"),
        ((1, 1), ValueError, "low < high"),
    ],
)
def test_an_empty_bracket(bracket, error, message):
    with pytest.raises(error, match=message):
        wave(bracket)


def fish_field(t, z, p):
    """At `gain = shift²`, the loop `u = 1.5 sech²(t / 2)` about `x = shift` is homoclinic."""
    u, y = z[0] - p["shift"], z[1]
    return [y, u - u**2 + (p["gain"] - p["shift"] ** 2) * y]


FISH = smst.SlowFast.from_field(fish_field, names=["x", "y"], slow=["y"])


def fish(shift, **options):
    return smst.homoclinic_orbit(FISH, {"eps": 1, "gain": 0, "shift": shift}, **options)


def test_an_exact_loop_with_its_derivatives():
    search = {"equilibrium": [2, 0], "free": "gain", "bracket": (3.7, 4.2)}
    orbit = fish(2.0, **search)
    t = np.linspace(0, orbit.t[-1], 500)
    top = orbit.crossing_time(smst.Section("y", 0))
    assert np.abs(orbit(t)[:, 0] - 2 - 1.5 / np.cosh((t - top) / 2) ** 2).max() < 3.5 * 1e-9
    assert jax.hessian(lambda shift: fish(shift, **search).params["gain"])(2.0) == pytest.approx(
        2, abs=1e-8
    )
    batch = jax.jit(jax.vmap(lambda shift: fish(shift, guess=orbit)))(jnp.array([1.9, 2.2]))
    np.testing.assert_allclose(batch.params["gain"], [1.9**2, 2.2**2], rtol=0, atol=1e-11)


@pytest.mark.parametrize("bracket", [(12, 16), (0, 16), (-30, 14)])
def test_the_lorenz_system(bracket):
    """The origin is a saddle only for r > 1."""

    def field(t, z, p):
        return [10 * (z[1] - z[0]), p["r"] * z[0] - z[1] - z[0] * z[2], z[0] * z[1] - 8 / 3 * z[2]]

    system = smst.SlowFast.from_field(field, names=["x", "y", "z"], slow=["z"])
    orbit = smst.homoclinic_orbit(
        system, {"eps": 1, "r": 14}, equilibrium=[0, 0, 0], free="r", bracket=bracket
    )
    assert orbit.params["r"] == pytest.approx(13.92655741, abs=1e-8)


ARNEODO = smst.SlowFast.from_field(
    lambda t, z, p: [z[1], z[2], -0.4 * z[2] - z[1] + p["gain"] * z[0] * (1 - z[0])],
    names=["x", "y", "z"],
    slow=["z"],
)


@pytest.mark.parametrize(("x", "bracket", "unstable"), [(0, (1.5, 1.7), 1), (1, (0.85, 0.9), 2)])
def test_saddle_foci_with_one_unstable_or_one_stable_direction(x, bracket, unstable):
    params = {"eps": 1, "gain": 1}
    orbit = smst.homoclinic_orbit(
        ARNEODO, params, equilibrium=[x, 0, 0], free="gain", bracket=bracket
    )
    eigenvalues = smst.equilibrium(ARNEODO, orbit.params, orbit.equilibrium).eigenvalues
    assert ((eigenvalues.real > 0).sum(), (eigenvalues.imag != 0).sum()) == (unstable, 2)
    np.testing.assert_allclose(orbit.z[np.array([0, -1]), 0], x, rtol=0, atol=1e-4)
    assert orbit.max("x") - orbit.min("x") > 1
    assert_follows_the_flow(ARNEODO, orbit)
    again = smst.homoclinic_orbit(ARNEODO, params, guess=orbit)
    np.testing.assert_allclose(again(orbit.t[1:-1]), orbit.z[1:-1], rtol=0, atol=1e-8)


def test_a_saddle_whose_time_must_be_reversed_in_part_of_the_bracket():
    """At gain = 0 the equilibria exchange their types. Reflection about x = 1/2 negates gain."""
    search = {"system": ARNEODO, "params": {"eps": 1, "gain": 1}, "free": "gain"}
    first = smst.homoclinic_orbit(**search, equilibrium=[1, 0, 0], bracket=(0.85, 0.9))
    mirrored = smst.homoclinic_orbit(**search, equilibrium=[0, 0, 0], bracket=(-0.9, 0.95), humps=3)
    assert mirrored.params["gain"] == pytest.approx(-float(first.params["gain"]), abs=1e-11)


def test_the_p_that_gives_a_stated_speed():
    """The speed is that known for p = 0, and the search is cold, so that it cannot be traced."""

    def residuals(params):
        state = [params["p"], 0, params["p"]]
        orbit = smst.homoclinic_orbit(NERVE, params, equilibrium=state, free="s", bracket=(1, 1.5))
        return orbit.params["s"] - 1.246286468286029

    result = smst.fit(residuals, DEFAULTS | {"p": 0.005}, free="p").check()
    assert result.params["p"] == pytest.approx(0, abs=1e-10)


def test_the_solver_lowers_for_cuda():
    orbit = wave()
    assert_lowers_for_cuda(
        lambda p: smst.homoclinic_orbit(NERVE, p, guess=orbit).params["s"], DEFAULTS
    )
