"""Five published models, written as their papers write them. `xp` is jax.numpy or numpy."""

import jax.numpy as jnp


def hodgkin_huxley(t, z, p, xp=jnp):
    """The squid axon in mV and ms, with the gates h and n slowed by the factors in `p`."""
    V, m, h, n = z
    alpha_m, beta_m = 0.1 * (V + 40) / (1 - xp.exp(-(V + 40) / 10)), 4 * xp.exp(-(V + 65) / 18)
    alpha_h, beta_h = 0.07 * xp.exp(-(V + 65) / 20), 1 / (1 + xp.exp(-(V + 35) / 10))
    alpha_n = 0.01 * (V + 55) / (1 - xp.exp(-(V + 55) / 10))
    beta_n = 0.125 * xp.exp(-(V + 65) / 80)
    return [
        p["I"] - 120 * m**3 * h * (V - 50) - 36 * n**4 * (V + 77) - 0.3 * (V + 54.4),
        alpha_m * (1 - m) - beta_m * m,
        (alpha_h * (1 - h) - beta_h * h) / p["tau_h"],
        (alpha_n * (1 - n) - beta_n * n) / p["tau_n"],
    ]


def koper(t, state, p, xp=jnp):
    """Koper's electrochemical oscillator, in slow time."""
    x, y, z = state
    return [(p["k"] * y - x**3 + 3 * x - p["lam"]) / p["eps"], x - 2 * y + z, y - z]


def oregonator(t, state, p, xp=jnp):
    """Field and Noyes's Belousov-Zhabotinsky reaction. Its variables span five powers of ten."""
    x, y, z = state
    s, w, q = 77.27, 0.161, 8.375e-6
    return [s * (y - x * y + x - q * x**2), (p["f"] * z - y - x * y) / s, w * (x - z)]


def beta_cell(t, z, p, xp=jnp):
    """Sherman and Bertram's form of the Chay-Keizer model, in mV, ms, µM, pS, fA and fF."""
    V, n, c = z
    calcium = 1000 * (V - 25) / (1 + xp.exp((-20 - V) / 12))
    potassium = (2700 * n + 400 * c**2 / (c**2 + 0.5**2) + p["gKATP"]) * (V + 75)
    return [
        -(calcium + potassium) / 5300,
        (1 / (1 + xp.exp((-16 - V) / 5)) - n) / 20,
        -0.00025 * (4.5e-6 * calcium + p["kPMCA"] * c),
    ]


def rosenzweig_macarthur(t, z, p, xp=jnp):
    """A slow predator and its prey, in fast time. The prey all but dies out in each cycle."""
    prey, predator = z
    meal = prey / (p["half"] + prey)
    return [prey * (1 - prey) - meal * predator, p["eps"] * predator * (meal - p["death"])]
