"""Ordinary systems for the tests of branches."""

import jax.numpy as jnp

import smst_jax as smst


def ordinary(field, size):
    """The system `z' = field(z, p)`."""
    names = [f"z{k}" for k in range(size)]
    return smst.SlowFast.from_field(lambda t, z, p: field(z, p), names=names, slow=names[-1:])


def equilibrium(system, state, **params):
    return smst.equilibrium(system, {"eps": 1, **params}, state)


def rotating(growth):
    """`r' = r growth(r², p)` and `θ' = 1`."""

    def field(z, p):
        rate = growth(z @ z, p)
        return [rate * z[0] - z[1], rate * z[1] + z[0]]

    return ordinary(field, 2)


def _morris_lecar(z, p):
    (v, w), shifted = z, z[0] - p["V3"]
    calcium = 2 * (1 + jnp.tanh((v + 1.2) / 18)) * (v - 120)
    return [
        (p["I"] - 2 * (v + 60) - calcium - 8 * w * (v + 84)) / 20,
        jnp.cosh(shifted / 34.8) * ((1 + jnp.tanh(shifted / 17.4)) / 2 - w) / 15,
    ]


PLANAR_MORRIS_LECAR = ordinary(_morris_lecar, 2)
