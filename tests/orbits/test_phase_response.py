import jax
import numpy as np
from numpy.testing import assert_allclose

import smst_jax as smst
from tests.bifurcations.forms import rotation


def test_a_sheared_oscillator_and_its_gradient():
    """Its asymptotic phase is `θ + shear ln r`, which advances at the rate 2."""

    def field(t, z, p):
        return rotation(*z, 1 - z @ z, 2 + p["shear"] * (z @ z - 1))

    def response(shear):
        orbit = smst.periodic_orbit(smst.System(field, names=("x", "y")), {"shear": shear}, [1, 0])
        t = orbit.crossing_time(smst.Section("x", 0.6, -1))
        return smst.phase_response(orbit)(t + orbit.period)

    found = jax.jvp(response, (0.7,), (1.0,))
    radial, along = np.array([0.6, 0.8]), np.array([-0.8, 0.6])
    assert_allclose(found, [(along + 0.7 * radial) / 2, radial / 2], rtol=0, atol=1e-9)


def test_a_relaxation_cycle_gives_the_period_s_gradient():
    system, params = smst.models.van_der_pol(eps=1e-4, a=0.5)
    orbit = smst.periodic_orbit(system, params, [2, 0])
    response = smst.phase_response(orbit)
    nodes, weights = np.polynomial.legendre.leggauss(10)
    t = np.asarray(response.t)[:-1, None] + np.diff(response.t)[:, None] * (nodes + 1) / 2
    # The parameter a pushes y at the rate 1.
    advance = np.diff(response.t) @ response(t)[..., 1] @ weights / 2
    slope = jax.grad(lambda a: smst.periodic_orbit(system, params | {"a": a}, orbit).period)(0.5)
    assert_allclose(-advance, slope, rtol=1e-8, atol=0)
    rates = jax.vmap(lambda z: system.field(z, params))(orbit(t.ravel()))
    assert_allclose((response(t.ravel()) * rates).sum(axis=1), 1, rtol=1e-7, atol=0)
