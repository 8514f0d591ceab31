import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import smst_jax as smst
from smst_jax import Section, SolveError

VAN_DER_POL, _ = smst.models.van_der_pol()
UPWARD = Section("x", 0.0, 1)

# One compiled program serves many exact cases: eps x' = (a + b y) x + c y + q x², y' = r + w x.
GENERAL = smst.SlowFast(
    lambda x, y, p: (p["a"] + p["b"] * y) * x + p["c"] * y + p["q"] * x**2,
    lambda x, y, p: p["r"] + p["w"] * x,
    fast_names="x",
    slow_names="y",
)


def general(eps=1.0, **changes):
    return {**dict.fromkeys("abcqrw", 0.0), "eps": eps, **changes}


CIRCLE = general(c=-1.0, w=1.0)


def test_importing_the_package_leaves_out_other_integrators():
    unwanted = {"diffrax", "scipy.integrate", "matplotlib"}
    program = f"import sys, smst_jax; assert not {unwanted} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(("eps", "period"), [(1e-2, 1.907836956693901), (1e-3, 1.680071490495941)])
def test_period_of_van_der_pol(eps, period):
    params = {"eps": eps, "a": 0}
    first = smst.integrate(VAN_DER_POL, params, [2, 0], until=UPWARD)
    cycle = smst.integrate(VAN_DER_POL, params, first.z[-1], until=UPWARD)
    assert cycle.t[-1] == pytest.approx(period, abs=1e-12)
    assert cycle["x"][-1] == 0
    assert np.all(np.diff(cycle.t) > 0)
    assert cycle.error <= 1e-10


def test_stiff_problem_against_scipy():
    eps, times = 1e-6, np.array([0.3, 0.9, 1.6, 2.0])

    def field(t, z):
        return [(z[1] - z[0] ** 3 / 3 + z[0]) / eps, -z[0]]

    peer = solve_ivp(field, (0, 2), [2, 0], "LSODA", times, rtol=1e-12, atol=1e-13)
    gamma = smst.integrate(VAN_DER_POL, {"eps": eps, "a": 0}, [2, 0], duration=2)
    np.testing.assert_allclose(gamma(times), peer.y.T, rtol=0, atol=1e-8)
    assert gamma.t[-1] == 2


@pytest.mark.parametrize("eps", [1.0, 1e-3, 1e-9])
def test_the_curve_is_as_accurate_as_the_steps(eps):
    gamma = smst.integrate(GENERAL, general(eps, a=-1, c=1, r=1), [1, 0], duration=1)
    t = np.append(np.linspace(0, 1, 500), np.linspace(0, min(1, 30 * eps), 500))
    exact = t - eps + (1 + eps) * np.exp(-t / eps)
    np.testing.assert_allclose(gamma(t)[:, 0], exact, atol=1e-10, rtol=0)


def test_extremes_and_crossings_between_steps():
    gamma = smst.integrate(GENERAL, CIRCLE, [1, 0], duration=5)
    assert gamma.min("x") == pytest.approx(-1, abs=1e-10)
    assert gamma.crossing_time(Section("y", 0.5, -1)) == pytest.approx(5 * np.pi / 6, abs=1e-10)


@pytest.mark.parametrize(
    ("start", "options", "time"),
    [
        ([1, 0], {"until": Section("y", 0)}, np.pi),
        ([1, -1e-17], {"until": Section("y", 0, 1)}, 2 * np.pi),
        ([1, -1e-9], {"until": Section("y", 0, 1)}, 1e-9),
        ([1, 0], {"until": Section("y", 1 - 1e-7)}, np.arcsin(1 - 1e-7)),
        ([1, 0], {"until": Section("y", 0.5), "backward": True}, -7 * np.pi / 6),
        ([1, 0], {"duration": -2}, -2),
    ],
)
def test_where_a_run_ends(start, options, time):
    gamma = smst.integrate(GENERAL, CIRCLE, start, **options)
    angle = time + start[1]
    assert gamma.t[-1] == pytest.approx(time, rel=1e-8, abs=0)
    np.testing.assert_allclose(gamma.z[-1], [np.cos(angle), np.sin(angle)], rtol=0, atol=1e-9)


def test_it_leaves_a_repelling_manifold():
    # Long steps of an L-stable method would stay on x = -y - eps.
    eps, offset = 1e-6, 2.0**-36
    start = [-1 - eps + offset, 1]
    gamma = smst.integrate(GENERAL, general(eps, a=1, c=1, r=1), start, until=Section("x", 0))
    assert gamma.t[-1] == pytest.approx(-eps * np.log(offset), rel=1e-4, abs=0)


def test_a_variable_comes_back_from_far_below_rounding():
    gamma = smst.integrate(GENERAL, general(0.005, b=1, r=1), [1, -1], until=Section("x", 1))
    assert gamma["y"][-1] == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_derivatives_of_arrival(transform):
    def numeric(v):
        params = general(v[0], a=-1.0, r=v[1])
        gamma = smst.integrate(GENERAL, params, [v[2], 0], until=Section("x", v[3]))
        timed = smst.integrate(GENERAL, params, [v[2], 0], duration=-v[3])
        return jnp.array([gamma.t[-1], *gamma.z[-1], gamma(0.1)[0], timed["x"][-1]])

    def exact(v):
        time = v[0] * jnp.log(v[2] / v[3])
        later, earlier = v[2] * jnp.exp(-0.1 / v[0]), v[2] * jnp.exp(v[3] / v[0])
        return jnp.array([time, v[3], v[1] * time, later, earlier])

    values = jnp.array([0.3, 1.5, 2.0, 0.25])
    np.testing.assert_allclose(
        transform(numeric)(values), jax.jacfwd(exact)(values), rtol=1e-8, atol=1e-10
    )


def test_jit_and_vmap_report_each_member():
    def arrival(radius):
        gamma = smst.integrate(GENERAL, CIRCLE, [radius, 0], until=Section("y", 1), max_steps=64)
        return gamma.t[-1], gamma

    solve = jax.jit(jax.vmap(jax.grad(arrival, has_aux=True)))
    slopes, batch = solve(jnp.array([2.0, 0.5]))
    assert list(batch.success) == [True, False]
    assert slopes[0] == pytest.approx(-1 / (2 * np.sqrt(3)), abs=1e-10)
    assert np.isnan(slopes[1])
    assert np.isnan(batch.z[1]).all()
    assert np.all(np.diff(batch.t[0]) > 0)
    assert "never reaches" in batch.reason[1]


def test_new_values_do_not_recompile(no_compilation):
    smst.integrate(VAN_DER_POL, {"eps": 0.1, "a": 0}, [2, 0], until=UPWARD)
    with no_compilation():
        smst.integrate(VAN_DER_POL, {"eps": 1e-3, "a": 0.3}, [1, 1], duration=1, tol=1e-8)


@pytest.mark.parametrize(
    ("params", "start", "options", "message"),
    [
        (general(q=1), [1, 0], {"duration": 2}, r"blows up at t = (1|0\.9999)"),
        (general(a=1), [1, 0], {"until": Section("y", 1)}, "blows up"),
        (general(a=-1), [1, 0], {"until": Section("x", 0)}, "never reaches.*comes to rest"),
        (general(a=-1, c=1), [2, 1], {"until": Section("x", 1)}, "never reaches.*comes to rest"),
        (general(r=1), [1, 0], {"until": Section("y", -1)}, "never reaches.*drifts off"),
        (CIRCLE, [1, 0], {"until": Section("y", 2), "max_steps": 2048}, "never.*between -1 and 1"),
        (CIRCLE, [1, 0], {"duration": 1e5, "max_steps": 2048}, "Too many steps"),
        (general(1e-3, b=1, r=1), [1, -1], {"duration": 2}, "logarithm"),
    ],
)
def test_failures_name_their_cause(params, start, options, message):
    with pytest.raises(SolveError, match=message):
        smst.integrate(GENERAL, params, start, **options)
    attempt = smst.integrate(GENERAL, params, start, throw=False, **options)
    assert not attempt.success
    assert np.isfinite(attempt.z).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Say where to stop"),
        ({"duration": 1, "tol": 1e-17}, "tol must be between"),
        ({"duration": 1, "backward": True}, "negate duration"),
        ({"duration": 1, "max_steps": 10**8}, "max_steps must be between"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        smst.integrate(GENERAL, CIRCLE, [1, 0], **options)
