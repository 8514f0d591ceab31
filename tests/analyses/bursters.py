"""Bursters from the literature, each with its parameters and a rough state."""

import jax.numpy as jnp

import smst_jax as smst


def _hindmarsh_rose(t, u, p):
    x, y, z = u
    return [y - x**3 + 3 * x**2 + p["I"] - z, 1 - 5 * x**2 - y, p["r"] * (4 * (x + 1.6) - z)]


def _fitzhugh_rinzel(t, u, p):
    """Rinzel, 1987."""
    v, w, y = u
    return [v - v**3 / 3 - w + y + 0.3125, 0.08 * (0.7 + v - 0.8 * w), p["mu"] * (p["c"] - v - y)]


def _polynomial(t, u, p):
    """Tsaneva-Atanasova, Osinga, Riess and Sherman, 2010."""
    x, y, z = u
    s = p["s"]
    return [
        -s * (x**2 - 0.5 * x**3) - y - z,
        x**2 - y,
        p["eps"] * (-0.1 * s * x + p["b"] - 0.2 * z),
    ]


def _plant(t, u, p):
    """Plant's model of the neuron R15, as Rinzel and Lee dissected it in 1987."""
    v, h, n, x, ca = u
    w = (127 * v + 8265) / 105
    rise = 0.1 * (50 - w) / jnp.expm1((50 - w) / 10)
    m = rise / (rise + 4 * jnp.exp((25 - w) / 18))
    inward = (4 * m**3 * h + 0.01 * x) * (30 - v)
    outward = (0.3 * n**4 + 0.03 * ca / (0.5 + ca)) * (v + 75) + 0.003 * (v + 40)
    opening = 0.01 * (55 - w) / jnp.expm1((55 - w) / 10)
    return [
        inward - outward,
        (0.07 * jnp.exp((25 - w) / 20) * (1 - h) - h / (jnp.exp((55 - w) / 10) + 1)) / 12.5,
        (opening * (1 - n) - 0.125 * jnp.exp((45 - w) / 80) * n) / 12.5,
        (1 / (1 + jnp.exp(-0.15 * (v + 50))) - x) / p["tau"],
        p["rho"] * (0.0085 * x * (140 - v) - ca),
    ]


def _koper(t, u, p):
    x, y, z = u
    return [(y - x**3 + 3 * x) / p["eps"], p["k"] * x - 2 * (y + p["l"]) + z, p["l"] + y - z]


def _system(field, names, slow):
    return smst.System(field, names=names.split()).split(slow.split())


SQUARE_WAVE = _system(_hindmarsh_rose, "x y z", "z"), {"I": 2.0, "r": 0.001}, [-1, -4, 2]
ELLIPTIC = _system(_fitzhugh_rinzel, "v w y", "y"), {"mu": 1e-4, "c": -0.775}, [-1, -0.3, 0.02]
PLATEAU = _system(_polynomial, "x y z", "z"), {"s": -2.6, "eps": 0.01, "b": -0.01}, [0, 0, 0]
PARABOLIC = (
    _system(_plant, "v h n x ca", "x ca"),
    {"tau": 235, "rho": 3e-4},
    [-55, 0.5, 0.1, 0.5, 0.7],
)
KOPER = _system(_koper, "x y z", "y z"), {"eps": 0.01, "k": -10.0, "l": -7.5}, [0, 0, 0]


def _rings(t, u, p):
    """Bautin's normal form, whose cycles have `z = r⁴ - 2 r²`. The shift by `lag` keeps a burst
    from coming within rounding of the equilibrium."""
    x, y, z = u[0] - p["lag"] * u[2], u[1], u[2]
    square = x**2 + y**2
    growth = z + 2 * square - square**2
    return [growth * x - y, growth * y + x, p["mu"] * (p["a"] - square)]


RINGS, RINGS_PARAMS = _system(_rings, "x y z", "z"), {"mu": 0.02, "a": 0.6, "lag": 0.1}


def _lactotroph(t, u, p):
    """A pituitary cell of the form of Tabak, Toporikova, Freeman and Bertram, 2007."""
    v, n, c = u
    inward = 2 * (v - 50) / (1 + jnp.exp(-(v + 20) / 12))
    outward = 4 * n + 1.7 * c**2 / (c**2 + 0.25) + p["g"] / (1 + jnp.exp(-(v + 20) / 5.6))
    return [
        -(inward + outward * (v + 75)) / 5,
        (1 / (1 + jnp.exp(-(v + 5) / 10)) - n) / 43,
        -0.01 * (0.0015 * inward + 0.16 * c),
    ]


LACTOTROPH = _system(_lactotroph, "v n c", "c"), {"g": 0.4}, [-60, 0.1, 0.1]
