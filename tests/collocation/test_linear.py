import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smst_jax.collocation import scheme
from smst_jax.collocation.dense import inverse_and_determinant
from smst_jax.collocation.equations import Equations
from smst_jax.collocation.linear import factorise
from smst_jax.collocation.problem import Layout, Probes, Problem
from smst_jax.core.pytree import pytree


@pytree
class Coupled(Problem):
    """A saddle whose conditions couple both ends, an inner rate and a free number."""

    stiffness: float

    def field(self, t, z, free, in_core):
        return self.stiffness * jnp.stack([z[1] + 0.1 * jnp.sin(z[0]), z[0] + free[0] * t])

    def probes(self, layout):
        slots = np.eye(layout.slots)[[0, -1, -1]]
        on_rates = np.array([[0], [0], [1]])
        return Probes(slots * (1 - on_rates), slots * on_rates, (0, layout.total - 1, 1))

    def boundary(self, probed, free):
        return jnp.append(probed[0] - probed[1], probed[2, 0] / self.stiffness + probed[2, 1])


@pytest.mark.parametrize(("stages", "stiffness"), [(2, 3.0), (5, 1000.0)])
def test_the_structured_solve_inverts_the_dense_jacobian(stages, stiffness):
    rng, layout = np.random.default_rng(0), Layout(stages, 40)
    equations = Equations.of(Coupled(stiffness), layout, np.linspace(0, 1, 41) ** 2, 2)
    unknowns, expected = rng.normal(size=(2, 2 * (40 * stages + 1) + 1))

    @jax.jit
    def round_trip(unknowns):
        factors = factorise(equations, equations.blocks(unknowns), jnp.array([2.0, 0.5, 3.0]))
        return factors.solve(jax.jacfwd(equations.residual)(unknowns) @ expected)

    np.testing.assert_allclose(round_trip(unknowns), expected, atol=1e-9)


@given(st.integers(0, 10**6))
def test_the_small_inverse_agrees_with_lapack(seed):
    matrix = np.random.default_rng(seed).normal(size=(4, 4))
    matrix[0, 0] = 0
    inverse, sign, logarithm = jax.jit(inverse_and_determinant)(matrix)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), rtol=1e-9)
    assert sign * np.exp(logarithm) == pytest.approx(np.linalg.det(matrix))


@pytest.mark.parametrize("stages", range(2, 22))
def test_each_scheme_has_its_order(stages):
    tableau = scheme.working(stages)
    for power in range(2 * stages - 2):
        assert tableau.matrix[-1] @ tableau.nodes**power == pytest.approx(
            1 / (power + 1), abs=2e-15
        )
    inner = tableau.matrix @ tableau.nodes ** (stages - 1)
    np.testing.assert_allclose(inner, tableau.nodes[1:] ** stages / stages, atol=2e-15)
