import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst


def nagumo(t, z, p):
    u, v = z
    return [v, -p["c"] * v - u * (1 - u) * (u - p["a"])]


NAGUMO, PARAMS = smst.System(nagumo, names=("u", "v")), {"a": 0.2, "c": 0.0}
SEARCH = {"source": [0.9, 0], "target": [0, 0], "free": "c", "bracket": (0, 1)}


def test_nagumo_s_front_its_gradient_and_its_branch():
    front = smst.heteroclinic_orbit(NAGUMO, PARAMS, **SEARCH)
    middle, t = front.crossing_time(smst.Section("u", 0.5)), np.linspace(-9, 9, 7)
    assert_allclose(front(middle + t)[:, 0], 1 / (1 + np.exp(t / 2**0.5)), rtol=0, atol=1e-9)
    assert_allclose([*front.source, *front.target], [1, 0, 0, 0], rtol=0, atol=1e-13)

    def speed(a):
        return smst.heteroclinic_orbit(NAGUMO, PARAMS | {"a": a}, guess=front).params["c"]

    assert_allclose(jax.value_and_grad(speed)(0.25), np.array([0.5, -2]) / 2**0.5, 1e-10, 0)
    branch = smst.continuation(front, "a", until=0.7)
    assert_allclose(branch.params["c"], (1 - 2 * branch.params["a"]) / 2**0.5, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"bracket": (0.6, 1)}, "No heteroclinic orbit"), ({"target": [1.05, 0]}, "both lead to")],
)
def test_failures_are_named(changes, words):
    with pytest.raises(smst.SolveError, match=words):
        smst.heteroclinic_orbit(NAGUMO, PARAMS, **SEARCH | changes)
