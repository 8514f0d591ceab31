"""A sitting: what a modeller asks of a three-variable burster, Hindmarsh and Rose's."""

import jax
import numpy as np

import smst_jax as smst

#: The first equation, then with a number edited, and with a term edited.
FAST = {
    "first": lambda v, w, z, p: w - v**3 + 3 * v**2 + p["I"] - z,
    "number": lambda v, w, z, p: w - v**3 + 3.01 * v**2 + p["I"] - z,
    "term": lambda v, w, z, p: w - v**3 + 3 * v**2 + p["I"] - z + 0.01 * jax.numpy.tanh(v),
}
PARAMS = {"eps": 0.005, "I": 2.0}


def model(version):
    return smst.SlowFast(
        lambda x, y, p: [FAST[version](*x, *y, p), 1 - 5 * x[0] ** 2 - x[1]],
        lambda x, y, p: 4 * (x[0] + 1.6) - y[0],
        fast_names=("v", "w"),
        slow_names=("z",),
    )


def manifold(neuron):
    assert smst.slow_manifold(neuron, PARAMS, [-1, -4, 2], until=smst.Section("z", 2.8)).success


def sitting(neuron):
    manifold(neuron)
    box = {"v": (-2, 2.5), "w": (-25, 2), "z": (1.6, 3.1)}
    assert len(smst.critical_manifold(neuron, PARAMS, box).folds) == 2
    run = smst.integrate(neuron, PARAMS, [-1.5, -10, 2], duration=6.0)
    burst = smst.periodic_orbit(neuron, PARAMS, run)
    assert burst.log_multipliers.real.max() < 1e-6
    slopes = jax.grad(lambda p: smst.periodic_orbit(neuron, p, burst).period)(PARAMS)
    assert np.isfinite(slopes["I"])
    rest = smst.equilibrium(neuron, {**PARAMS, "I": 0.0}, [-1.6, -12, 0])
    assert smst.continuation(rest, "I", until=4.0).events
    assert smst.continuation(burst, "I", until=2.02).success
