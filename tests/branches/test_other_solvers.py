"""Examples of AUTO and MatCont, and an input that their users reported as failing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from tests.branches.checks import assert_is_whole, assert_located, kinds, only


def ordinary(field, *names):
    return smst.SlowFast.from_field(field, names=names, slow=names[-1:])


def reaction(t, u, p):
    rate = p["p"] * (1 - u[0]) * jnp.exp(u[1])
    return [-u[0] + rate, -3 * u[1] + p["B"] * rate]


REACTION, COLD = ordinary(reaction, "u1", "u2"), {"eps": 1, "p": 0, "B": 14}


@pytest.fixture(scope="module")
def steady():
    return smst.continuation(smst.equilibrium(REACTION, COLD, [0, 0]), "p", until=0.2)


def test_the_reaction_s_equilibria(steady):
    assert_is_whole(steady, 1e-10)
    assert kinds(steady) == ["fold", "fold", "hopf"]
    exact = (0.105738978272, 0.088931846186, 0.130900044820)
    for event, value in zip(steady.events, exact, strict=True):
        assert_located(event, value, 1e-12)
    assert steady.unstable_dimension[[e.index + 1 for e in steady.events]].tolist() == [1, 2, 0]


def test_the_reaction_s_cycles_end_in_a_homoclinic_orbit(steady):
    cycles = smst.continuation(only(steady, "hopf"), "p", until=0.05, at=0.12)
    assert_is_whole(cycles, ending="infinite_period")
    assert kinds(cycles) == ["value"]
    assert float(cycles.events[0].solution.period) == pytest.approx(2.672766140402, abs=1e-10)
    assert cycles[-1].params["p"] == pytest.approx(0.1055071, abs=2e-7)


def test_the_reaction_s_folds_meet_in_a_cusp(steady):
    """On equilibria u2 = B u1 / 3, and folds have B u1 (1 - u1) = 3."""
    curve = smst.continuation(steady.events[0], "B", until=14, direction=-1)
    assert_is_whole(curve, 1e-10)
    u = curve.max("u1")
    np.testing.assert_allclose(curve.params["B"] * u * (1 - u), 3, rtol=1e-10)
    assert_located(only(curve, "fold"), 12, 1e-9)
    assert curve[-1].params["p"] == pytest.approx(0.088931846186, abs=1e-12)


def test_a_fit_places_the_hopf_point(steady):
    def miss(params):
        return smst.bifurcation_point(REACTION, params, only(steady, "hopf")).value[None] - 0.1

    B = smst.fit(miss, COLD, free=["B"]).params["B"]
    rest = smst.equilibrium(REACTION, COLD | {"B": B, "p": 0.1}, [0.9, 4.5])
    assert abs(rest.eigenvalues[0].real) < 1e-8 < rest.eigenvalues[0].imag


def circuit(t, state, p):
    x, y, z = state
    diode = 0.93358 * (y - x) ** 3
    return [
        (-(0.5 + p["nu"]) * x + 0.5 * y - 0.32858 * x**3 + diode) / 0.6,
        0.5 * x + 0.1 * y - z - diode,
        y + 0.001,
    ]


def test_the_circuit():
    system = ordinary(circuit, "x", "y", "z")
    rest = smst.equilibrium(system, {"eps": 1, "nu": -0.9}, [0.001, 0, 0])
    events = smst.continuation(rest, "nu", until=-0.55).events
    (hopf,) = (event for event in events if abs(event.value + 0.589) < 1e-3)
    cycles = smst.continuation(hopf, "nu", until=-0.62)
    assert_is_whole(cycles)
    assert kinds(cycles) == ["fold", "torus", "period_doubling"]
    values = [event.value for event in cycles.events]
    np.testing.assert_allclose(
        values, [-0.584492842, -0.595750404, -0.614681654], rtol=0, atol=2e-7
    )


def test_cycles_end_at_the_other_hopf_point():
    def field(t, z, p):
        return [z[0] - z[0] ** 3 / 3 - z[1] + p["I"], 0.08 * (z[0] - 0.8 * z[1])]

    rest = smst.equilibrium(ordinary(field, "x", "y"), {"eps": 1, "I": -1}, [-1, -1])
    first, second = smst.continuation(rest, "I", until=1).events
    assert_located(first, -0.543718662545, 1e-11)
    assert first.criticality == second.criticality == "subcritical"
    cycles = smst.continuation(first, "I", until=1)
    assert_is_whole(cycles, ending="hopf")
    assert kinds(cycles) == ["fold", "fold", "hopf"]
    assert cycles.events[0].value == pytest.approx(-cycles.events[1].value, abs=1e-10)
    assert_located(cycles.events[2], 0.543718662545, 1e-11)
    assert cycles.period[0] == pytest.approx(22.8059168654, rel=1e-4, abs=0)


def test_a_hopf_point_under_jit_vmap_and_grad(steady):
    """The trace is zero where u1 (1 - u1) B = 1 + 3 (1 - u1), which gives p."""

    def exact(B):
        u = (B + 3 + jnp.sqrt((B + 3) ** 2 - 16 * B)) / (2 * B)
        return u / (1 - u) * jnp.exp(-B * u / 3)

    def place(B):
        return smst.bifurcation_point(REACTION, COLD | {"B": B}, only(steady, "hopf")).value

    values = jnp.array([13.5, 14, 15])
    found = jax.jit(jax.vmap(jax.value_and_grad(place)))(values)
    np.testing.assert_allclose(found, jax.vmap(jax.value_and_grad(exact))(values), rtol=1e-9)
