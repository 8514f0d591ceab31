import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst
from tests.bifurcations.forms import rotation


def dissipative(energy):
    """The flow along the level sets of an energy, drawn to the level `p["level"]`."""

    def field(t, z, p):
        slope = jax.grad(energy)(z, p)
        return jnp.stack([slope[1], -slope[0] + (p["level"] - energy(z, p)) * slope[1]])

    return smst.System(field, names=("x", "y"))


def test_a_homoclinic_end_is_solved_for_and_continued():
    system = dissipative(lambda z, p: z[1] ** 2 / 2 - z[0] ** 2 / 2 + z[0] ** 3 / 3 + p["b"] ** 2)
    cycle = smst.periodic_orbit(system, {"level": 0.2, "b": 0.5}, [1.2, 0])
    branch = smst.continuation(cycle, "level", until=1)
    assert (branch.end.kind, branch.events) == ("homoclinic", ())
    assert_allclose([branch.end.value, branch.end.solution.max("x")], [0.25, 1.5], 1e-10, 0)
    curve = smst.continuation(branch.end, "b", until=1)
    assert_allclose(curve.params["level"], curve.params["b"] ** 2, rtol=1e-10, atol=0)

    def place(b):
        return smst.bifurcation_point(system, {"level": 0.0, "b": b}, branch.end).value

    assert_allclose(jax.value_and_grad(place)(0.6), [0.36, 1.2], rtol=1e-9, atol=0)


def test_a_heteroclinic_end():
    system = dissipative(lambda z, p: z[1] ** 2 / 2 + z[0] ** 2 / 2 - z[0] ** 4 / 4)
    branch = smst.continuation(
        smst.periodic_orbit(system, {"level": 0.1}, [0.5, 0]), "level", until=1
    )
    end = branch.end
    assert end.kind == "heteroclinic"
    ends = abs(end.solution.source[0]), end.solution.source[0] + end.solution.target[0]
    assert_allclose([end.value, *ends], [0.25, 1, 0], rtol=0, atol=1e-10)


def test_a_saddle_node_on_the_cycle():
    system = smst.System(
        lambda t, z, p: rotation(*z, 1 - z @ z, p["a"] - p["b"] * z[1]), names=("x", "y")
    )
    branch = smst.continuation(
        smst.periodic_orbit(system, {"a": 2.0, "b": 1.0}, [1, 0]), "a", until=0
    )
    assert branch.end.kind == "snic"
    assert_allclose(branch.end.value, 1, rtol=1e-12, atol=0)
    curve = smst.continuation(branch.end, "b", until=2)
    assert_allclose(curve.params["a"], curve.params["b"], rtol=1e-12, atol=0)


def test_a_fold_that_cannot_be_solved_for_is_not_called_a_loop():
    def field(t, z, p):
        # The last term is nothing, but its second derivative overflows.
        return rotation(*z, 1 - z @ z, p["a"] - z[1] + (1e-250 * (2 + z[0])) ** 0.25)

    cycle = smst.periodic_orbit(smst.System(field, names=("x", "y")), {"a": 2.0}, [1, 0])
    with pytest.warns(RuntimeWarning, match="Step limit"):
        branch = smst.continuation(cycle, "a", until=0, max_steps=50)
    assert branch.end is None
    assert_allclose(branch.params["a"][-1], 1, rtol=1e-4, atol=0)


def test_a_branch_within_limits_runs_both_ways_and_has_no_end():
    system = smst.System(lambda t, z, p: p["a"] + z - z**3, names="x")
    branch = smst.continuation(
        smst.equilibrium(system, {"a": 0.1}, 0.0), "a", within={"a": (-1, 1)}
    )
    assert (branch.end, np.abs(branch.params["a"][[0, -1]]).tolist()) == (None, [1, 1])
    first, last = (event.index for event in branch.events)
    at = np.arange(len(branch))
    np.testing.assert_array_equal(branch.stable, (at <= first) | (at > last))
