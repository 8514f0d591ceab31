import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst
from tests.bifurcations.forms import rotation

SADDLE = smst.System(lambda t, z, p: [z[0], p["a"] * z[0] ** 2 - z[1]], names=("x", "y"))


def around_a_cycle(t, z, p):
    """W^s is `w = r² - 1`, and W^u is `r = 1`."""
    excess = z[:2] @ z[:2] - 1
    return [*rotation(*z[:2], -excess), p["a"] * (z[2] - excess) - 2 * (1 + excess) * excess]


CYCLE = smst.System(around_a_cycle, names=("x", "y", "w"))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_a_saddle_s_parabola_and_its_gradient(wrap):
    def heights(a):
        point = smst.equilibrium(SADDLE, {"a": a}, [0, 0])
        return smst.unstable_manifold(
            SADDLE, point, until=smst.Section("x", 2), toward=[1, 0]
        ).trace()[0, 1]

    assert_allclose(wrap(jax.value_and_grad(heights))(3.0), [4, 4 / 3], rtol=1e-9, atol=0)


def test_a_stable_manifold_of_two_dimensions_in_odd_units():
    def field(t, z, p):
        x, y, w = z / np.array([1e-5, 1e3, 1.0])
        return np.array([1e-5, 1e3, 1.0]) * jax.numpy.stack(
            [*rotation(x, y, -1.0), w - 3 * (x**2 + y**2)]
        )

    system = smst.System(field, names=("x", "y", "w"))
    family = smst.stable_manifold(
        system, smst.equilibrium(system, {}, [0, 0, 0]), duration=14, count=6
    )
    x, y, w = (family.trace() / np.array([1e-5, 1e3, 1.0])).T
    assert len(family) == 6
    assert_allclose(w, x**2 + y**2, rtol=1e-8, atol=1e-15)


def test_a_saddle_cycle(tmp_path):
    run = smst.integrate(CYCLE, {"a": 0.3}, [1, 0, 0], duration=6.3)
    orbit = smst.periodic_orbit(CYCLE, {"a": 0.3}, run)
    assert_allclose(orbit.log_multipliers, 2 * np.pi * np.array([0.3, -2]), rtol=1e-8, atol=0)
    x, y, w = smst.stable_manifold(CYCLE, orbit, duration=6, count=3, distance=1e-6).trace().T
    assert np.abs(w).min() > 0.05
    assert_allclose(w, x**2 + y**2 - 1, rtol=1e-8, atol=0)

    def ends(a):
        own = smst.periodic_orbit(CYCLE, {"a": a}, orbit)
        return smst.unstable_manifold(
            CYCLE, own, duration=40, count=3, distance=1e-6, toward=[0, 0, 1]
        )

    heights, slopes = jax.jvp(lambda a: ends(a).trace()[:, 2], (0.3,), (1.0,))
    assert_allclose([heights, slopes / 40], np.full((2, 3), 1e-6 * np.exp(12)), rtol=1e-6, atol=0)
    smst.save(tmp_path / "family.npz", ends(0.3))
    assert smst.load(tmp_path / "family.npz").kind == "unstable"


def test_a_relaxation_cycle_has_no_fibres_but_a_stable_manifold():
    system, params = smst.models.van_der_pol(eps=0.01, a=0.0)
    orbit = smst.periodic_orbit(system, params, [2, 0])
    assert smst.stable_manifold(system, orbit, duration=0.01, count=4).reached.all()
    with pytest.raises(ValueError, match="no unstable direction"):
        smst.unstable_manifold(system, orbit, duration=1)
