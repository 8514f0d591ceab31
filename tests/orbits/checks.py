"""Checks of an orbit that do not use the solver."""

import jax
import numpy as np
from scipy.integrate import solve_ivp


def assert_follows_the_flow(system, orbit, tolerance=1e-7):
    """Integrations by scipy over one fast time, from points all along the orbit, stay on it."""
    field = jax.jit(lambda z, params: system.field(z, params))
    jacobian, params = jax.jit(jax.jacfwd(field)), orbit.params
    mesh, scale = np.asarray(orbit.t), np.abs(orbit.z).max(axis=0)
    for at in np.linspace(0, len(mesh) - 2, 12).astype(int):
        first = 0.7 * mesh[at] + 0.3 * mesh[at + 1]
        start = np.asarray(orbit(first))
        fast_time = 1 / np.abs(np.linalg.eigvals(jacobian(start, params))).max()
        last = min(first + fast_time, mesh[min(at + 3, len(mesh) - 1)])
        run = solve_ivp(
            lambda _, z: field(z, params),
            (0, last - first),
            start,
            "DOP853",
            rtol=1e-11,
            atol=1e-13 * scale,
        )
        assert np.abs((run.y[:, -1] - orbit(last)) / scale).max() < tolerance


def assert_obeys_liouville(system, orbit):
    """The log multipliers sum to the integral of the divergence."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    mesh = np.asarray(orbit.t)
    states = orbit((mesh[:-1, None] + np.diff(mesh)[:, None] * (nodes + 1) / 2).ravel())
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda z: system.field(z, orbit.params))))(states)
    integral = np.diff(mesh) @ np.trace(jacobians, axis1=1, axis2=2).reshape(-1, 12) @ weights / 2
    np.testing.assert_allclose(orbit.log_multipliers.real.sum(), integral, rtol=1e-7, atol=1e-7)
