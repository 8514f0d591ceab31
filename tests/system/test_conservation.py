import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst


def binding(t, z, p):
    rate = p["on"] * z[0] * z[1] - z[2]
    return [-rate, -rate, rate / p["volume"]]


BINDING, PARAMS = smst.System(binding, names=("a", "b", "ab")), {"on": 1.0, "volume": 2.0}


def bound(total, volume=2.0):
    """For equal totals: ab = (total - volume ab)²."""
    return (2 * total * volume + 1 - jnp.sqrt(4 * total * volume + 1)) / (2 * volume**2)


def test_laws_are_written_as_a_chemist_would():
    laws = smst.conservation_laws(BINDING, PARAMS, [3, 3, 0])
    assert laws == {"total(a)": {"a": 1, "ab": 2}, "total(b)": {"b": 1, "ab": 2}}
    assert smst.conservation_laws(*smst.models.van_der_pol(), [1, 1]) == {}


def test_an_equilibrium_keeps_the_totals_of_its_guess():
    point = smst.equilibrium(BINDING, PARAMS, [3, 3, 0])
    assert_allclose(point.z, [1, 1, 1], rtol=1e-12, atol=0)
    assert_allclose(point.eigenvalues, [-2.5], rtol=1e-12, atol=0)
    assert point.names == BINDING.names
    assert_allclose(BINDING.field(point.z, point.params), 0, rtol=0, atol=1e-14)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_derivatives_follow_a_law_that_moves_with_a_parameter(wrap):
    def solved(total, volume):
        return smst.equilibrium(BINDING, PARAMS | {"volume": volume}, jnp.array([total, total, 0]))

    slopes = wrap(jax.grad(lambda *x: solved(*x)["ab"], (0, 1)))(3.0, 2.0)
    assert_allclose(slopes, jax.grad(bound, (0, 1))(3.0, 2.0), rtol=1e-10, atol=0)


def test_continuation_varies_a_total():
    point = smst.equilibrium(BINDING, PARAMS, [3, 3, 0])
    branch = smst.continuation(point, "total(a)", until=7)
    a, b, ab = branch[-1].z
    assert_allclose([a + 2 * ab, b + 2 * ab, a * b], [7, 3, ab], rtol=1e-10, atol=0)
    assert (branch.stable.all(), len(branch.events)) == (True, 0)


def test_a_cycle_and_its_hopf_point_in_a_plane_of_fixed_total():
    def field(t, z, p):
        v, growth = z[:2] - 2, z.sum() - 5
        rates = (growth - v @ v) * v + jnp.stack([-v[1], v[0]])
        return jnp.append(rates, -rates.sum())

    system = smst.System(field, names=("x", "y", "rest"))
    orbit = smst.periodic_orbit(system, {}, [2.5, 2, 4.5])
    assert_allclose([orbit.max("x"), orbit.period], [4, 2 * np.pi], rtol=1e-9, atol=0)
    assert_allclose(orbit.log_multipliers, [-16 * np.pi], rtol=1e-7, atol=0)
    branch = smst.continuation(smst.equilibrium(system, {}, [2, 2, 0.5]), "total(x)", until=6)
    (hopf,) = branch.events
    assert (hopf.kind, hopf.criticality) == ("hopf", "supercritical")
    cycles = smst.continuation(hopf, "total(x)", until=6)
    assert_allclose([hopf.value, cycles[-1].max("x")], [5, 3], rtol=1e-9, atol=0)
    assert cycles.stable[1:].all()


def test_a_total_that_is_not_conserved_is_refused():
    with pytest.raises(ValueError, match="conserves total"):
        smst.equilibrium(BINDING, PARAMS | {"total(ab)": 1.0}, [3, 3, 0])


@pytest.mark.parametrize("kinase", [59, 65, 80, 100])
def test_a_stalled_newton_iteration_on_mass_action_is_no_equilibrium(kinase):
    def field(t, z, p):
        """A double phosphorylation, whose rates are linear in each species."""
        m, mp, mpp, k, ph, *bound = z
        v = [0.02 * m * k - bound[0], 0.01 * bound[0], 0.032 * mp * k - bound[1], 15 * bound[1]]
        h = [0.045 * mpp * ph - bound[2], 0.092 * bound[2], bound[3] - 0.01 * mp * ph]
        h += [0.01 * mp * ph - bound[4], 0.5 * bound[4], 0.086 * bound[5] - 0.0011 * m * ph]
        forms = [h[5] - v[0], v[1] - v[2] + h[2] - h[3], v[3] - h[0]]
        enzymes = [v[1] - v[0] + v[3] - v[2], h[2] - h[0] + h[5] - h[3]]
        complexes = [v[0] - v[1], v[2] - v[3], h[0] - h[1], h[1] - h[2], h[3] - h[4], h[4] - h[5]]
        return forms + enzymes + complexes

    system = smst.System(field, names=[f"s{k}" for k in range(11)])
    point = smst.equilibrium(system, {}, [500, 0, 0, kinase, 100] + [0] * 6, throw=False)
    assert point.success == (np.abs(system.field(point.z, {})).max() < 1e-10)
