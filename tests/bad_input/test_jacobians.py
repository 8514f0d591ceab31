import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst


@pytest.mark.parametrize(
    "call",
    [
        lambda system, params: smst.equilibrium(system, params, [0, 0]),
        lambda system, params: smst.slow_manifold(system, params, [0, 0], duration=1),
        lambda system, params: smst.periodic_orbit(system, params, [1, 0]),
        lambda system, params: smst.solve_bvp(
            lambda t, z, p: system.field(z, p), lambda a, b, p: a, [0, 1], np.ones((2, 2)), params
        ),
    ],
)
def test_every_solver_names_an_overflowing_jacobian(call):
    system = smst.SlowFast(
        lambda x, y, p: 1 / (1 + jnp.exp(1000 - y)) - x,
        lambda x, y, p: 1 - y,
        fast_names="v",
        slow_names="s",
    )
    with pytest.raises(smst.SolveError, match=r"field is finite.*Jacobian is NaN.*sigmoid"):
        call(system, {"eps": 0.01})
