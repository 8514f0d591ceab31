import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst

FOLD = smst.System(lambda t, z, p: p["a"] - z**2, names="x")
STIMULATED = smst.System(lambda t, z, p: 1 - z + p["size"] * (t > 5), names="x")


def test_one_variable_has_equilibria_runs_and_branches(tmp_path):
    point = smst.equilibrium(FOLD, {"a": 4.0}, 1.0)
    assert_allclose([*point.z, *point.eigenvalues], [2, -4], rtol=1e-13, atol=0)
    run = smst.integrate(FOLD, {"a": 1.0}, 0.0, duration=2)
    assert_allclose(run(1.5), np.tanh(1.5), rtol=1e-10, atol=0)
    with pytest.warns(RuntimeWarning, match="Step limit"):
        branch = smst.continuation(point, "a", until=-1, max_steps=60)
    assert [event.kind for event in branch.events] == ["fold"]
    assert abs(branch.events[0].value) < 1e-12

    smst.save(tmp_path / "branch.npz", branch)
    assert smst.plot.branch(smst.load(tmp_path / "branch.npz")).get_ylabel() == "x"
    assert smst.plot.time_series(run).get_ylabel() == "x"
    with pytest.raises(ValueError, match="time_series"):
        smst.plot.phase_portrait(run)
    plt.close("all")


def test_fits_and_sweeps_take_it_and_eps_may_have_any_sign():
    system = smst.System(lambda t, z, p: p["eps"] - z, names="x")

    def level(p):
        return smst.equilibrium(system, p, 0.0).z

    found = smst.fit(lambda p: level(p) + np.array([2.9, 3.1]), {"eps": -1.0}, free="eps")
    assert_allclose(found.params["eps"], -3, rtol=1e-9, atol=0)
    swept = smst.sweep(level, {"eps": 0.0}, over={"eps": [-1.0, 2.0]})
    assert_allclose(swept, [[-1], [2]], rtol=1e-12, atol=0)


def test_a_cycle_needs_no_parameters():
    def field(t, z, p):
        return (1 - z @ z) * z + 2 * jnp.stack([-z[1], z[0]])

    system = smst.System(field, names=("x", "y"))
    orbit = smst.periodic_orbit(system, {}, [0.5, 0])
    assert_allclose([orbit.period, *orbit.log_multipliers], [np.pi, -2 * np.pi], rtol=1e-8, atol=0)
    assert_allclose(smst.expansion(system, orbit).logs[-1], -2 * np.pi, rtol=1e-6, atol=0)


def test_a_split_keeps_the_time_and_leaves_eps_alone():
    system = smst.System(lambda t, z, p: [-p["eps"], z[0] - z[1]], names=("y", "x"))
    with pytest.raises(TypeError, match=r"system\.split"):
        smst.slow_manifold(system, {"eps": -0.01}, [0, 0], duration=100)
    split = system.split(slow=["y"])
    assert isinstance(split, smst.System)
    assert split.names == ("x", "y")
    gamma = smst.slow_manifold(split, {"eps": -0.01}, [0, 0], duration=100)
    assert_allclose(gamma.z[-1], [0.99, 1], rtol=1e-11, atol=0)


def test_from_field_needs_no_eps():
    system = smst.SlowFast.from_field(
        lambda t, z, p: [z[1] - z[0], 0.01], names=("x", "y"), slow="y"
    )
    gamma = smst.slow_manifold(system, {}, [0, 0], duration=100)
    assert_allclose(gamma.z[-1], [0.99, 1], rtol=1e-11, atol=0)


def test_a_stimulus_is_refused_unless_it_is_zero_or_frozen():
    with pytest.raises(ValueError, match=r"system\.freeze"):
        smst.equilibrium(STIMULATED, {"size": 2.0}, 0.0)
    assert smst.equilibrium(STIMULATED, {"size": 0.0}, 0.0)["x"] == 1
    assert smst.equilibrium(STIMULATED.freeze(6), {"size": 2.0}, 0.0)["x"] == 3
    points = jax.vmap(lambda size: smst.equilibrium(STIMULATED, {"size": size}, 0.0))(
        np.arange(2.0)
    )
    assert points.success.tolist() == [True, False]


def test_a_branch_does_not_turn_on_a_stimulus_in_silence():
    point = smst.equilibrium(STIMULATED, {"size": 0.0}, 0.0)
    with pytest.raises(ValueError, match="depends on t"):
        smst.continuation(point, "size", until=1)
