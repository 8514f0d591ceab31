import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import smst_jax as smst


def period(p):
    return 2 * np.pi / p["omega"]


def rotating(t, z, p):
    """In a frame that turns with the forcing, the radius is 1 and the angle obeys Adler's
    equation, `φ' = 1 - ω - a sin φ`. So it locks where `|1 - ω| < a`."""
    (x, y), turn = z, p["omega"] * t
    speed = 1 - p["a"] * (y * jnp.cos(turn) - x * jnp.sin(turn))
    return (1 - z @ z) * z + speed * jnp.stack([-y, x])


LOCKED, PARAMS = smst.System(rotating, names=("x", "y")), {"a": 0.25, "omega": 0.85}


@pytest.fixture(scope="module")
def orbit():
    return smst.periodic_orbit(LOCKED, PARAMS, [1, 0], period=period)


def test_the_orbit_has_the_phase_of_the_forcing_and_all_its_multipliers(orbit):
    angles = np.arcsin(0.6) + 0.85 * (t := np.array([0, 1, 20.0]))
    assert_allclose(orbit(t), np.stack([np.cos(angles), np.sin(angles)], 1), rtol=0, atol=1e-9)
    assert_allclose(orbit.log_multipliers / orbit.period, [-0.2, -2], rtol=1e-8, atol=0)


def test_gradients_under_jit(orbit):
    slopes = jax.jit(
        jax.grad(lambda p: smst.periodic_orbit(LOCKED, p, orbit, period=period).z[0, 1])
    )
    assert_allclose(list(slopes(PARAMS).values()), [-2.4, -4], rtol=1e-7, atol=0)


def test_an_unstable_orbit_from_a_trajectory():
    run = smst.integrate(LOCKED, PARAMS, [-0.8, 0.601], duration=period(PARAMS))
    saddle = smst.periodic_orbit(LOCKED, PARAMS, run, period=period)
    assert_allclose(saddle.z[0], [-0.8, 0.6], rtol=0, atol=1e-9)


def test_folds_bound_the_arnold_tongue(orbit):
    branch = smst.continuation(orbit, "omega", until=2)
    fold, lower = branch.events
    assert branch.ending == "closed_loop"
    assert (fold.kind, branch.stable[0], branch.stable[fold.index + 1]) == ("fold", True, False)
    edge = smst.continuation(fold, "a", until=0.1, free="omega")
    assert_allclose(edge.params["omega"], 1 + edge.params["a"], rtol=1e-8, atol=0)
    assert edge.params["a"][-1] == 0.1
    moved = smst.bifurcation_point(LOCKED, PARAMS | {"a": 0.2}, fold)
    assert_allclose([fold.value, lower.value, moved.value], [1.25, 0.75, 1.2], rtol=1e-9, atol=0)


def test_a_period_doubling_and_the_doubled_orbit():
    def field(t, z, p):
        return [z[1], -0.2 * z[1] - (0.25 + p["a"] * jnp.cos(t)) * z[0] - z[0] ** 3]

    def flow(a, start, periods):
        arguments = {"rtol": 1e-12, "atol": 1e-14, "args": ({"a": a},), "method": "DOP853"}
        return solve_ivp(jax.jit(field), (0, 2 * np.pi * periods), start, **arguments).y[:, -1]

    system = smst.System(field, names=("x", "v"))
    zero = smst.periodic_orbit(system, {"a": 0.1}, [0, 0], period=2 * np.pi)
    (doubling,) = smst.continuation(zero, "a", until=0.3).events
    assert doubling.kind == "period_doubling"
    monodromy = np.array([flow(doubling.value, 1e-6 * unit, 1) for unit in np.eye(2)]) / 1e-6
    assert_allclose(np.linalg.eigvals(monodromy).min(), -1, rtol=1e-6, atol=0)
    doubled = smst.continuation(doubling, "a", until=0.3)[-1]
    assert_allclose(doubled.period, 4 * np.pi, rtol=1e-12, atol=0)
    assert_allclose(flow(0.3, doubled.z[0], 1), -doubled.z[0], rtol=0, atol=1e-8)
    assert doubled.max("x") > 0.1


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"period": 7.0}, ValueError, "does not have the period 7"),
        ({"period": None}, ValueError, "period=..."),
        ({"params": {"a": 0.05, "omega": 0.8123}}, smst.SolveError, "does not repeat"),
    ],
)
def test_what_is_no_orbit_is_named(changes, error, words):
    arguments = {"system": LOCKED, "params": PARAMS, "guess": [1, 0], "period": period}
    with pytest.raises(error, match=words):
        smst.periodic_orbit(**arguments | changes)


def test_a_cycle_across_a_jump_of_the_state_fails_clearly():
    def field(t, z, p):
        return (1 - z @ z) * z + (1 + (z[0] > 0)) * jnp.stack([-z[1], z[0]])

    with pytest.raises(smst.SolveError, match="The field jumps"):
        smst.periodic_orbit(smst.System(field, names=("x", "y")), {}, [0.6, 0.8])
