"""A homoclinic orbit is found from any bracket that holds it, however near its saddle's fold."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import smst_jax as smst
from tests.orbits.checks import assert_follows_the_flow


def koper_field(z, lam):
    x, y, z = z
    return [(-0.15 * y - x**3 + 3 * x - lam) / 0.1, x - 2 * y + z, y - z]


KOPER = smst.SlowFast.from_field(
    lambda t, z, p: koper_field(z, p["lam"]), names=("x", "y", "z"), slow=("y", "z")
)
#: The equilibria are x = y = z with λ = 2.85 x - x³.
KOPER_FOLD = -1.9 * 0.95**0.5


def koper(bracket):
    params = {"eps": 1, "lam": 0}
    return smst.homoclinic_orbit(
        KOPER, params, equilibrium=[-0.96] * 3, free="lam", bracket=bracket
    )


@functools.cache
def koper_by_shooting():
    """On its return the unstable manifold passes the saddle on one side or the other."""

    def side(lam):
        x = brentq(lambda x: 2.85 * x - x**3 - lam, -(0.95**0.5), 0, xtol=1e-15)
        jacobian = np.array([[30 - 30 * x**2, -1.5, 0], [1, -2, 1], [0, 1, -1]])

        def field(t, u):  # Of the displacement, without cancellation.
            return jacobian @ u - [30 * x * u[0] ** 2 + 10 * u[0] ** 3, 0, 0]

        def escapes(t, u):
            return u[0] - 0.1

        escapes.terminal = True
        rates, vectors = np.linalg.eig(jacobian)
        leaving = np.argmax(rates.real)
        start = -1e-8 * vectors[:, leaving].real / vectors[0, leaving].real
        run = solve_ivp(field, (0, 60), start, "DOP853", events=escapes, rtol=1e-13, atol=1e-20)
        is_out = run.y[0] < -0.03
        return 1 if run.status == 1 and np.diff(is_out).sum() == 2 else -1

    return brentq(side, -1.85119, -1.85118, xtol=1e-13)


def random_brackets(count):
    rng = np.random.default_rng(0)
    lows, highs = rng.uniform(-1.8518, -1.8512, count), rng.uniform(-1.8511, -1.8, count)
    return list(zip(lows, highs, strict=True))


@pytest.mark.parametrize(
    "bracket",
    [
        *random_brackets(8),
        (-1.851775, -1.851173),
        (-1.8511852, -1.8511851),
        (-1.9, -1.8),
        (-3, -1.85),
        (-3, 3),
        (-100, 100),
    ],
)
def test_a_small_loop_near_a_fold(bracket):
    """The last two brackets hold its mirror image too, whose saddle is not the one given."""
    orbit = koper(bracket)
    assert orbit.params["lam"] == pytest.approx(koper_by_shooting(), abs=1e-12)
    assert_follows_the_flow(KOPER, orbit)


def test_an_empty_bracket_says_where_it_was_cut():
    with pytest.raises(smst.SolveError, match="the saddle ends at a fold") as error:
        koper((-1.9, -1.8515))
    low, high = re.search(r"searched from (\S+) to (\S+),", str(error.value)).groups()
    assert [float(low), float(high)] == pytest.approx([KOPER_FOLD, -1.8515], abs=1e-7)


def test_a_bracket_without_a_saddle():
    with pytest.raises(smst.SolveError, match=r"No equilibrium was found|needs a saddle"):
        koper((-3, -2))


def well_field(t, z, p):
    """`u'' = 2 (cosh u - 1) - a + (a - loop²) u'` has a fold at a = 0, and a saddle for a > 0. Its
    energy changes monotonically unless a = loop²."""
    u, v = z[0] / p["unit"] - p["offset"], z[1]
    return [p["unit"] * v, 2 * (jnp.cosh(u) - 1) - p["a"] + (p["a"] - p["loop"] ** 2) * v]


WELL = smst.SlowFast.from_field(well_field, names=("x", "v"), slow="v")


def well(loop, bracket, unit=1.0, offset=0.0):
    params = {"eps": 1, "a": 0, "loop": loop, "unit": unit, "offset": offset}
    state = [unit * (offset + 1.1 * jax.lax.stop_gradient(loop)), 0]
    return smst.homoclinic_orbit(WELL, params, equilibrium=state, free="a", bracket=bracket)


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-6, -65), (1e5, 300)])
@pytest.mark.parametrize(("low", "high"), [(0.9, 1.2), (-5, 1.01), (-1, 8)])
@pytest.mark.parametrize("loop", [0.5, 0.03])
def test_an_exact_loop_in_any_units_and_far_from_the_origin(loop, low, high, unit, offset):
    orbit = well(loop, (low * loop**2, high * loop**2), unit, offset)
    saddle = np.arccosh(1 + loop**2 / 2)

    def potential(u):
        return (2 + loop**2) * u - 2 * np.sinh(u)

    turn = brentq(lambda u: potential(u) - potential(saddle), -3 * saddle, -saddle, xtol=1e-15)
    assert orbit.params["a"] == pytest.approx(loop**2, abs=1e-11)
    found = np.array([orbit.equilibrium[0], orbit.min("x")]) / unit - offset
    np.testing.assert_allclose(found, [saddle, turn], rtol=0, atol=1e-9)


def test_the_derivative_from_a_bracket_that_is_cut():
    slope = jax.grad(lambda loop: well(loop, (-1, 1)).params["a"])(0.3)
    assert slope == pytest.approx(0.6, abs=1e-9)
