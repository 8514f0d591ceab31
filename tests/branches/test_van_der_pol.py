"""Van der Pol's canard explosion."""

import jax
import numpy as np
import pytest

import smst_jax as smst
from tests.branches.checks import assert_is_whole, assert_located, kinds, only
from tests.orbits.checks import assert_follows_the_flow


def hopf_point(eps):
    system, params = smst.models.van_der_pol(eps=eps, a=1.2)
    return only(smst.continuation(smst.equilibrium(system, params, [1, 0]), "a", until=0.9), "hopf")


def canard_value(eps):
    series = 1 - eps / 8 - 3 * eps**2 / 32 - 173 * eps**3 / 1024 - 7593 * eps**4 / 16384
    return 0.99874045124595558 if eps == 0.01 else series


@pytest.mark.parametrize("eps", [1e-2, 1e-3, 1e-4, 1e-5])
def test_the_explosion(eps):
    hopf = hopf_point(eps)
    assert_located(hopf, 1.0, 1e-12)
    assert hopf.criticality == "supercritical"
    assert hopf.frequency == pytest.approx(eps**-0.5, rel=1e-10, abs=0)

    branch = smst.continuation(hopf, "a", until=0.9)
    assert_is_whole(branch)
    assert kinds(branch) == []
    assert branch.stable.all()
    assert branch[-1].params["a"] == 0.9
    is_long = branch.period > 0.85 * branch.period.max()
    assert is_long.sum() >= 5
    np.testing.assert_allclose(branch.params["a"][is_long], canard_value(eps), rtol=0, atol=1e-10)
    assert_follows_the_flow(smst.models.van_der_pol()[0], branch[int(branch.period.argmax())])


@pytest.fixture(scope="module")
def explosion():
    return smst.continuation(hopf_point(0.01), "a", until=0.9)


def test_other_parameters_compile_nothing(explosion, no_compilation):
    with no_compilation():
        assert smst.continuation(hopf_point(0.012), "a", until=0.85).success


def test_cycles_shrink_back_into_the_hopf_point(explosion):
    branch = smst.continuation(explosion[-1], "a", until=1.1)
    assert_is_whole(branch, ending="hopf")
    assert kinds(branch) == ["hopf"]
    assert_located(branch.events[0], 1.0, 1e-12)


@pytest.mark.parametrize(("until", "ending"), [(0.95, "target"), (1.1, "hopf")])
def test_a_start_on_a_canard_heads_for_until(explosion, until, ending):
    branch = smst.continuation(explosion[int(explosion.period.argmax())], "a", until=until)
    assert branch.ending == ending
    assert branch.period[-1] < 0.7 * branch.period[0]


def test_the_step_limit_keeps_the_points_and_the_branch_resumes(explosion):
    with pytest.warns(RuntimeWarning, match="Step limit"):
        part = smst.continuation(hopf_point(0.01), "a", until=0.9, max_steps=15)
    assert part.ending == "step_limit"
    with pytest.raises(smst.SolveError, match="Step limit"):
        part.check()
    whole = smst.continuation(part, "a", until=0.9)
    assert_is_whole(whole)
    assert whole[len(part) - 1] is part[-1]
    assert (np.diff(whole.min("x"))[whole.min("x")[1:] > -1.9] < 0).all()
    assert float(whole[-1].period) == pytest.approx(float(explosion[-1].period), abs=1e-9)


def test_a_loaded_branch_goes_on_with_its_system(explosion, tmp_path):
    smst.save(tmp_path / "branch.npz", explosion)
    loaded = smst.load(tmp_path / "branch.npz")
    np.testing.assert_array_equal(loaded.period, explosion.period)
    with pytest.raises(ValueError, match="system="):
        smst.continuation(loaded, "a", until=0)
    longer = smst.continuation(loaded, "a", until=0, system=smst.models.van_der_pol()[0])
    assert float(longer[-1].period) == pytest.approx(1.907836956693901, abs=1e-10)
    assert longer[-1].log_multipliers[0].real == pytest.approx(-311.844219286228, rel=1e-6, abs=0)


def test_the_curve_of_canards():
    system, params = smst.models.van_der_pol(a=0.99)
    canard = smst.canard_orbit(system, params, free="a", depart=[0, 0], toward=[1])
    branch = smst.continuation(canard, "eps", until=1e-3)
    assert_is_whole(branch)
    assert branch[-1].params["a"] == pytest.approx(0.99987490608058957, abs=1e-11)
    with pytest.raises(ValueError, match="is solved for"):
        smst.continuation(canard, "a", until=0.9)
    assert smst.continuation(canard, "a", until=0.9, free=()).ending == "target"


def test_a_branch_cannot_be_traced(explosion):
    with pytest.raises(TypeError, match="Python loop"):
        jax.jit(lambda until: smst.continuation(explosion[-1], "a", until=until))(0.5)
