"""The path that a GPU takes. Orbits are lowered in their own tests, which have guesses at hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import smst_jax as smst
from smst_jax.core.compiling import platform
from smst_jax.numerics.projectors import unstable_radius
from tests.cuda import assert_lowers_for_cuda

SYSTEM, PARAMS = smst.models.morris_lecar()
T = np.linspace(0, 0.1, 9)


def manifold(params):
    gamma = smst.slow_manifold(SYSTEM, params, [-0.18, 0.02, 0.07], until=smst.Section("I", 0.0))
    return gamma.crossing(smst.Section("I", 0.025187193494031))[0]


def paper(params):
    guess = T, np.linspace([-0.18, 0.02, 0.07], [-0.16, 0.03, 0.06], 9)
    return smst.smst_trajectory(SYSTEM, params, guess, left=["w", "I"], right=["v"]).max("w")


def two_point(params):
    def field(t, z, p):
        return [z[1], -p["k"] * jnp.exp(z[0])]

    return smst.solve_bvp(field, lambda a, b, p: [a[0], b[0]], T, np.zeros((9, 2)), params)(0.05)[0]


def rest(params):
    return smst.equilibrium(SYSTEM, params, [-0.2, 0.0, 0.08]).z[2]


def run(params):
    return smst.integrate(SYSTEM, params, [-0.2, 0.0, 0.08], duration=0.1, max_steps=64).z[-1, 0]


@pytest.mark.parametrize("function", [manifold, paper, two_point, rest, run])
def test_a_solver_and_its_gradient_lower(function):
    assert assert_lowers_for_cuda(function, PARAMS)


def test_eigenvalues_on_the_host_are_noticed():
    # JAX's export may refuse them before our own check does.
    with pytest.raises((AssertionError, ValueError), match="cuhybrid"):
        assert_lowers_for_cuda(lambda a: jnp.linalg.eigvals(a).real.sum(), np.eye(3))


def test_the_growing_modes_are_found_without_eigenvalues():
    rng, blocks = np.random.default_rng(0), [np.zeros((4, 4))]
    for _ in range(60):
        real = rng.choice([-1, 1], 3) * 10 ** rng.uniform([-1, -1, -2], [1, 1, 0.5])
        turn, stiff = rng.uniform(0, 3), rng.choice([real[2], -(10 ** rng.uniform(0, 9))])
        blocks.append(block_diag([[real[0], -turn], [turn, real[0]]], real[1], stiff))
    modes, mix = np.linalg.eigvals(blocks), np.eye(4) + 0.3 * rng.normal(size=(len(blocks), 4, 4))
    exact = np.where(modes.real > 0, np.abs(modes), 0).max(axis=1)
    with platform("gpu"):
        found = jax.vmap(lambda a: unstable_radius(a, 1e-3))(mix @ blocks @ np.linalg.inv(mix))
    np.testing.assert_allclose(found, exact, rtol=0.03, atol=0)


def test_the_solver_of_logarithmic_depth_gives_the_known_manifold():
    with platform("gpu"):
        value, slopes = jax.value_and_grad(manifold)(PARAMS | {"eps": 1e-6})
    np.testing.assert_allclose(value, -0.109999927073781, atol=1e-13, rtol=0)
    np.testing.assert_allclose(slopes["eps"], 0.0729262479056, atol=1e-9, rtol=0)
    np.testing.assert_allclose(slopes["k"], -6.62964336432e-7, atol=1e-13, rtol=0)


def test_an_unknown_platform_is_refused():
    with platform("cuda"), pytest.raises(ValueError, match='"cpu" or "gpu"'):
        two_point(PARAMS)
