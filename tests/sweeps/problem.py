"""Functions to sweep. The quick one is the equilibrium `(√a, b)`, which a < 0 does not have."""

import numpy as np

import smst_jax as smst

SYSTEM = smst.SlowFast(
    lambda x, y, p: p["a"] - x**2, lambda x, y, p: p["b"] - y, fast_names="x", slow_names="y"
)
PARAMS = {"eps": 0.1, "a": 1.0, "b": 1.0}
# Not in the order of the alphabet, in which JAX would put the axes.
OVER = {"b": np.array([1.0, 2.0, 3.0]), "a": np.array([-1.0, 0.5, 1, 2, -2, 3, 4])}


def rest(params):
    found = smst.equilibrium(SYSTEM, params, [1, 1])
    return {"z": found.z, "count": (found.z > 1.5).sum(), "solved": found.success}


def assert_is_right(values, reasons):
    b, a = np.meshgrid(OVER["b"], OVER["a"], indexing="ij")
    exact = np.where((a > 0)[..., None], np.stack([np.sqrt(np.abs(a)), b], axis=-1), np.nan)
    np.testing.assert_allclose(values["z"], exact, rtol=1e-14)
    np.testing.assert_array_equal(values["count"], np.where(a > 0, (exact > 1.5).sum(-1), np.nan))
    np.testing.assert_array_equal(values["solved"], a > 0)
    assert all(text.startswith("No isolated equilibrium") for text in reasons[a < 0])
    assert set(reasons[a > 0]) == {""}


NEURON, NEURON_PARAMS = smst.models.morris_lecar()
#: At the last k the slow flow runs the other way, into a fold.
NEURON_OVER = {"k": np.array([-0.25, -0.22, -0.176]), "eps": np.array([2e-3, 1e-4, 1e-6])}


def manifold(params):
    gamma = smst.slow_manifold(NEURON, params, [-0.18, 0.02, 0.07], until=smst.Section("I", 0.0))
    return {"v": gamma.crossing(smst.Section("I", 0.025187193494031))[0], "time": gamma.t[-1]}
