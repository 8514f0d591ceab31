import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smst_jax.collocation import scheme
from smst_jax.collocation.block_qr import CyclicReduction, SequentialQR
from smst_jax.collocation.equations import Equations
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.linear import factorise
from smst_jax.collocation.problem import BoundaryValueProblem, Probes
from smst_jax.core.compiling import platform
from smst_jax.core.pytree import pytree
from smst_jax.numerics.dense import inverse_and_determinant


@pytree
class Coupled(BoundaryValueProblem):
    """A saddle whose conditions couple both ends, an inner rate and a free number."""

    stiffness: float

    def field(self, t, z, free, in_core):
        return self.stiffness * jnp.stack([z[1] + 0.1 * jnp.sin(z[0]), z[0] + free[0] * t])

    def probes(self, layout):
        slots = np.eye(layout.nodes)[[0, -1, -1]]
        on_rates = np.array([[0], [0], [1]])
        return Probes(slots * (1 - on_rates), slots * on_rates, (0, layout.total - 1, 1))

    def boundary(self, probed, free):
        return jnp.append(probed[0] - probed[1], probed[2, 0] / self.stiffness + probed[2, 1])


@pytest.mark.parametrize(
    ("name", "stages", "intervals", "stiffness"),
    [
        ("cpu", 2, 40, 3.0),
        ("cpu", 5, 40, 1000.0),
        ("cpu", 12, 51, 1000.0),  # In two batches, the last one padded.
        ("cpu", 25, 3, 30.0),  # By LAPACK.
        ("gpu", 2, 2, 3.0),
        ("gpu", 5, 43, 1000.0),
    ],
)
def test_the_structured_solve_inverts_the_jacobian(name, stages, intervals, stiffness):
    rng, mesh = np.random.default_rng(0), np.linspace(0, 1, intervals + 1) ** 2
    equations = Equations.of(Coupled(stiffness), Layout(stages, intervals), mesh, 2)
    unknowns, expected = rng.normal(size=(2, 2 * (intervals * stages + 1) + 1))

    @jax.jit
    def round_trip(unknowns):
        factors = factorise(equations, equations.blocks(unknowns), jnp.array([2.0, 0.5, 3.0]))
        return factors.solve(jax.jvp(equations.residual, (unknowns,), (expected,))[1])

    with platform(name):
        np.testing.assert_allclose(round_trip(unknowns), expected, rtol=0, atol=1e-9)


def test_the_reduction_agrees_with_the_sweep_where_transfer_matrices_overflow():
    """Each of 301 intervals has a mode that grows and one that decays by a factor of 1,000."""
    rng = np.random.default_rng(1)
    frames = np.linalg.qr(rng.normal(size=(302, 3, 3)))[0]
    left, right = np.diag([1, 1e-3, 1]) @ frames[:-1], np.diag([1e-3, 1, 1]) @ frames[1:]
    relations = np.concatenate([left, rng.normal(size=(301, 3, 1)), -right], axis=-1)
    points, free = rng.normal(size=(302, 3)), np.full((301, 1), 0.7)
    sides = np.einsum("nij,nj->ni", relations, np.hstack([points[:-1], free, points[1:]]))
    ends = np.r_[points[0], 0.7, points[-1]]

    def solve(kind):
        chain = kind.of(jnp.asarray(relations))
        left_over, particular = chain.solve(jnp.asarray(sides))
        return chain.left_over @ ends - left_over, particular + chain.basis() @ ends

    for kind in (SequentialQR, CyclicReduction):
        unmet, found = jax.jit(solve, static_argnums=0)(kind)
        np.testing.assert_allclose(unmet, 0, rtol=0, atol=1e-12)
        np.testing.assert_allclose(found, points, rtol=0, atol=1e-12)


def test_the_reduction_has_logarithmic_depth():
    def solve(relations):
        return CyclicReduction.of(relations).solve(relations[..., 0])

    programs = [jax.make_jaxpr(solve)(np.zeros((2**k, 2, 5))) for k in (4, 8, 12)]
    assert not any(loop in str(programs[-1]) for loop in ("scan", "while"))
    first, second = np.diff([len(program.eqns) for program in programs])
    assert first == second


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 4]))
def test_the_small_inverse_agrees_with_lapack(seed, size):
    matrix = np.random.default_rng(seed).normal(size=(size, size))
    if size > 2:
        matrix[0, 0] = 0
    inverse, sign, logarithm = jax.jit(inverse_and_determinant)(matrix)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), rtol=1e-9)
    assert sign * np.exp(logarithm) == pytest.approx(np.linalg.det(matrix), rel=1e-11, abs=0)


@pytest.mark.parametrize("stages", range(2, 22))
def test_each_scheme_has_its_order(stages):
    tableau = scheme.working(stages)
    for power in range(2 * stages - 2):
        assert tableau.matrix[-1] @ tableau.nodes**power == pytest.approx(
            1 / (power + 1), abs=2e-15
        )
    inner = tableau.matrix @ tableau.nodes ** (stages - 1)
    np.testing.assert_allclose(inner, tableau.nodes[1:] ** stages / stages, rtol=0, atol=2e-15)
