import numpy as np
import pytest
from numpy.testing import assert_allclose

from smst_jax.critical.domain import SearchDomain
from smst_jax.system import Model
from stress.critical import TOL, height, system, visible
from stress.problems import problem


def case_of(number):
    return problem(number, "critical-manifold")


def fast_jacobian(case, z):
    """By central differences, in the hidden units."""
    p, count = case.params, len(z) - 1

    def rates(x):
        return np.asarray(system(count).fast(x, z[-1:], p)) * p["clock"] / p["units"][:-1]

    steps = 1e-6 * np.diag(p["units"][:-1])
    return np.transpose([rates(z[:-1] + step) - rates(z[:-1] - step) for step in steps]) / 2e-6


@pytest.mark.parametrize("number", [1, 2, 3, 4, 5, 29])
def test_the_known_points_have_an_eigenvalue_on_the_axis(number):
    case = case_of(number)
    folds, hopf_points = case.special_points()
    assert len(case.sheets()) == len(folds) + len(hopf_points) + 1
    for z in [*folds, *hopf_points]:
        p = case.params
        rates = system(len(z) - 1).fast(z[:-1], z[-1:], p) * p["clock"] / p["units"][:-1]
        assert_allclose(rates, 0, rtol=0, atol=1e-7)
        values = np.linalg.eigvals(fast_jacobian(case, z))
        critical = values[np.abs(values.real).argmin()]
        assert abs(critical.real) < 1e-5 * max(1, np.abs(values).max())
        assert (abs(critical.imag) > 1e-3) == any(z is point for point in hopf_points)


@pytest.mark.parametrize(
    "number", [0, 1, 2, 3, 4, 6, 15, 28, 29, 89, 115, 119, 129, 181, 186, 188, 2032]
)
def test_a_sample(number):
    outcome = case_of(number).run()
    assert outcome.is_solved, outcome.failure
    assert not outcome.is_wrong, (outcome.error, outcome.note)


def test_a_stiff_projection_that_succeeds_is_on_the_manifold():
    """Few steps stall where the Jacobian is singular, and rounding decides which: so take many."""
    case, rng = case_of(129), np.random.default_rng(0)
    p, places = case.params, rng.uniform(-2, 2, 20_000)
    box = p["units"][:, None] * (case.ranges + p["origin"][:, None])
    domain = SearchDomain.of(Model.of(system(2), p), box)
    u, ahead = (
        domain.in_cube(np.array([visible(x, height(x, p), p) for x in places + shift]))
        for shift in (0, 1e-4)
    )
    tangent = (ahead - u) / np.linalg.norm(ahead - u, axis=1, keepdims=True)
    points = domain.project(u + tangent * 10 ** rng.uniform(-7, -5, (len(u), 1)), 0.0, tangent)
    assert points.on_manifold.mean() > 0.5
    assert case._distance(domain.states(points.u[points.on_manifold])) < TOL
