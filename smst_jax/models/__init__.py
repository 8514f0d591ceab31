"""The four systems of Guckenheimer and Kuehn's paper, and van der Pol's.

Each function returns a system and its default parameters, which keyword arguments override::

    system, params = models.morris_lecar(eps=1e-4)
"""

from typing import Any

import jax
import jax.numpy as jnp

from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.system import SlowFast

__all__ = ["fitzhugh_nagumo", "linear", "morris_lecar", "reciprocal_inhibition", "van_der_pol"]

_Params = dict[str, Any]


def linear(**params: ArrayLike) -> tuple[SlowFast, _Params]:
    """`eps x1' = y - x1`, `eps x2' = x2`, `y' = 1`, whose slow manifold is `(y - eps, 0, y)`."""

    def fast(x: Array, y: Array, p: _Params) -> ArrayLike:
        return [y[0] - x[0], x[1]]

    def slow(x: Array, y: Array, p: _Params) -> ArrayLike:
        return 1.0

    system = SlowFast(fast, slow, fast_names=("x1", "x2"), slow_names=("y",))
    return system, _override({"eps": 0.01}, params)


def morris_lecar(**params: ArrayLike) -> tuple[SlowFast, _Params]:
    """Terman's bursting neuron: Morris-Lecar in `(v, w)` with a slow current, `I' = k - v`.

    The constants are those that reproduce the paper's results; its printed ones are misprints.
    """

    def fast(x: Array, y: Array, p: _Params) -> ArrayLike:
        v, w = x
        calcium = 0.5 * (1 + jnp.tanh((v + 0.01) / 0.15))
        w_at_rest = 0.5 * (1 + jnp.tanh((v - 0.1) / 0.145))
        return [
            y[0] - 0.5 * (v + 0.5) - 2 * w * (v + 0.7) - calcium * (v - 1),
            1.15 * (w_at_rest - w) * jnp.cosh((v - 0.1) / 0.29),
        ]

    def slow(x: Array, y: Array, p: _Params) -> ArrayLike:
        return p["k"] - x[0]

    system = SlowFast(fast, slow, fast_names=("v", "w"), slow_names=("I",))
    return system, _override({"eps": 0.002, "k": -0.22}, params)


def fitzhugh_nagumo(**params: ArrayLike) -> tuple[SlowFast, _Params]:
    """Travelling waves of speed `s` in the FitzHugh-Nagumo equation with applied current `p`."""

    def fast(x: Array, y: Array, p: _Params) -> ArrayLike:
        cubic = x[0] * (x[0] - 0.1) * (1 - x[0])
        return [x[1], (p["s"] * x[1] - cubic + y[0] - p["p"]) / 5]

    def slow(x: Array, y: Array, p: _Params) -> ArrayLike:
        return (x[0] - y[0]) / p["s"]

    system = SlowFast(fast, slow, fast_names=("x1", "x2"), slow_names=("y",))
    return system, _override({"eps": 1e-3, "s": 1.2463, "p": 0.0}, params)


def reciprocal_inhibition(**params: ArrayLike) -> tuple[SlowFast, _Params]:
    """Two neurons `(v1, v2)` that inhibit each other, with slow gates `(q1, q2)`."""

    def fast(x: Array, y: Array, p: _Params) -> ArrayLike:
        gains = jnp.stack([p["sigma1"], p["sigma2"]])
        synapses = jax.nn.sigmoid(4 * p["gamma"] * (x[::-1] - p["theta"]))
        return p["a"] * jnp.tanh(gains * x / p["a"]) - x - y - p["omega"] * synapses * (x - p["r"])

    def slow(x: Array, y: Array, p: _Params) -> ArrayLike:
        return p["s"] * x - y

    system = SlowFast(fast, slow, fast_names=("v1", "v2"), slow_names=("q1", "q2"))
    synapse = {"omega": 0.03, "gamma": 10.0, "r": -4.0, "theta": 0.01333}
    neurons = {"a": 1.0, "s": 1.0, "sigma1": 3.0, "sigma2": 1.2652372051}
    return system, _override({"eps": 1e-4, **synapse, **neurons}, params)


def van_der_pol(**params: ArrayLike) -> tuple[SlowFast, _Params]:
    """`eps x' = y - x³/3 + x`, `y' = a - x`, with a Hopf point at `a = 1`."""

    def fast(x: Array, y: Array, p: _Params) -> ArrayLike:
        return y - x**3 / 3 + x

    def slow(x: Array, y: Array, p: _Params) -> ArrayLike:
        return p["a"] - x

    system = SlowFast(fast, slow, fast_names=("x",), slow_names=("y",))
    return system, _override({"eps": 0.01, "a": 0.0}, params)


def _override(defaults: _Params, changes: _Params) -> _Params:
    if unknown := sorted(set(changes) - set(defaults)):
        raise TypeError(
            f"This model has no parameter {unknown[0]!r}. It has {', '.join(defaults)}."
        )
    return defaults | changes
