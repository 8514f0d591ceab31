"""Fibres, expansion, families and bracketing on a saddle whose geometry is known exactly.

In the coordinates (a, b) = R(-turn y) x, the system is eps a' = a, eps b' = -2 b, y' = 1 + lift a.
With lift = 0 the fibres are the turning axes; with turn = 0 the unstable one is (1, 0, eps lift).
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from smst_jax import Section, SolveError


def axes(angle):
    return jnp.array([[jnp.cos(angle), -jnp.sin(angle)], [jnp.sin(angle), jnp.cos(angle)]])


def fast(x, y, p):
    frame = axes(p["turn"] * y[0])
    spin = p["eps"] * p["spin"] * jnp.array([-x[1], x[0]])
    return frame @ (jnp.array([1.0, -2.0]) * (frame.T @ x)) + spin


SYSTEM = smst.SlowFast(
    fast, lambda x, y, p: 1 + p["lift"] * x[0], fast_names=("x1", "x2"), slow_names="y"
)
EPS = 0.01


def manifold(**changes):
    params = {"eps": EPS, "turn": 0.0, "spin": 0.0, "lift": 0.0, **changes}
    return smst.slow_manifold(SYSTEM, params, [0, 0, 0], duration=1)


def tilt(eps, turn):
    """Without the spin that follows the turning axes, the fibre lags them by this angle."""
    return -jnp.arcsin(2 * eps * turn / 3) / 2


@pytest.mark.parametrize("eps", [1e-2, 1e-8])
def test_fibres_are_those_of_the_true_eps_and_keep_their_side(eps):
    found = smst.fibres(SYSTEM, manifold(eps=eps, turn=7.0))
    angles = 7 * found.t + tilt(eps, 7.0)
    exact = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    np.testing.assert_allclose(
        found.unstable[..., 0], exact, rtol=0, atol=1e-7 if eps > 1e-3 else 1e-12
    )
    assert np.all(np.abs(found.unstable[..., 0] - exact).max(axis=1) < 10 * found.error + 1e-13)
    angles = 7 * found.t - tilt(eps, 7.0)
    along = -np.sin(angles) * found.stable[:, 0, 0] + np.cos(angles) * found.stable[:, 1, 0]
    np.testing.assert_allclose(along * np.sign(along[0]), 1, rtol=0, atol=1e-10)


def test_fibres_have_slow_components_and_derivatives():
    def slope(lift):
        vector = smst.fibres(SYSTEM, manifold(lift=lift), 0.5).unstable[:, 0]
        return vector[2] / vector[0]

    value, derivative = jax.value_and_grad(slope)(3.0)
    assert value == pytest.approx(3 * EPS, abs=1e-13)
    assert derivative == pytest.approx(EPS, abs=1e-12)


def test_expansion_is_exact_far_past_overflow():
    def logs(eps):
        return smst.expansion(SYSTEM, manifold(eps=eps, turn=2.0, spin=2.0)).logs[-1]

    values, slopes = jax.jvp(logs, (2e-4,), (1.0,))
    np.testing.assert_allclose(values, [5e3, -1e4], rtol=1e-6)
    np.testing.assert_allclose(slopes, [-2.5e7, 5e7], rtol=1e-5)
    with pytest.raises(SolveError, match="past the limit"):
        logs(1e-9)


def test_traces_and_their_derivatives():
    def trace(lift):
        family = smst.unstable_manifold(SYSTEM, manifold(lift=lift), until=Section("x1", 0.5))
        return family.trace(), family

    ends, slopes, family = jax.jvp(trace, (3.0,), (1.0,), has_aux=True)
    assert family.reached.tolist() == [True] * 20 + [False] * 20
    assert np.isnan(ends[20:]).all()
    assert "blows up" in family.trajectories.reason[20]
    start = family.trajectories.z[:20, 0]
    exact = start[:, 2] + EPS * np.log(0.5 / start[:, 0]) + 3 * EPS * (0.5 - start[:, 0])
    np.testing.assert_allclose(ends[:20, 2], exact, rtol=0, atol=1e-11)
    # The offset has unit length, so its first component shrinks as the fibre lifts.
    np.testing.assert_allclose(
        slopes[:20, 2], EPS / 2 + 3 * EPS**3 / (1 + 9 * EPS**2), rtol=0, atol=1e-9
    )


def test_a_stable_familys_section_has_the_direction_of_forward_time():
    gamma = manifold()
    family = smst.stable_manifold(SYSTEM, gamma, until=Section("x2", 1, -1), distance=1e-4)
    assert family.reached.tolist() == [True] * 20 + [False] * 20
    exact = family.t[:20] + EPS / 2 * np.log(1e-4)
    np.testing.assert_allclose(family.trace()[:20, 2], exact, rtol=0, atol=1e-10)
    earlier = family.trace(Section("x2", 0.1, -1))
    np.testing.assert_allclose(earlier[:20, 2], exact + EPS / 2 * np.log(10), rtol=0, atol=1e-10)


def test_bracketing_measures_each_direction():
    test = smst.bracketing_test(SYSTEM, [3e-9, -3e-7, 1.0], params=manifold().params)
    assert (test.unstable, test.stable, test.distance) == (1e-8, 1e-6, 1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda g: smst.fibres(SYSTEM, g.params), TypeError, "must be a trajectory"),
        (lambda g: smst.fibres(SYSTEM, g, 2.0), ValueError, "outside the trajectory"),
        (lambda g: smst.fibres(smst.models.morris_lecar()[0], g), ValueError, "missing"),
        (lambda g: smst.fibres(SYSTEM, g, unstable_dimension=2), SolveError, "dimension=1"),
        (lambda g: smst.stable_manifold(SYSTEM, g, duration=-1), ValueError, "positive"),
        (lambda g: smst.stable_manifold(SYSTEM, g, duration=1, toward=[1, 0]), ValueError, "side"),
        (lambda g: smst.stable_manifold(SYSTEM, g, duration=1, count=1500), ValueError, "limit"),
        (lambda g: smst.stable_manifold(SYSTEM, g, until=Section("y", 2)), SolveError, "blows up"),
        (lambda g: smst.bracketing_test(SYSTEM, g.z[0]), ValueError, "Give params="),
        (lambda g: smst.intersection(g, g), TypeError, "unstable_manifold"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call(manifold())
