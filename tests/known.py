"""Systems built around a known slow manifold."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag

import smst_jax as smst


def height(y, p, xp=jnp):
    """The manifold `x = height(y)`."""
    return p["offset"] + xp.sin(p["waves"] @ y + p["phases"])


def drift(y, p, xp=jnp):
    """The flow on it. The first slow variable always rises."""
    rising = xp.asarray(np.arange(len(y)) == 0)
    return rising + 0.4 * xp.cos(p["mixing"] @ y + 1)


def _fast(x, y, p):
    x, y = x / p["fast_units"], y / p["slow_units"]
    on_manifold, motion = jax.jvp(lambda y: height(y, p), (y,), (drift(y, p),))
    away = p["unmix"] @ (x - on_manifold)
    # `fold` makes the first rate vanish like a square root where y[0] reaches 1 / fold.
    fading = jnp.where(np.arange(len(x)) == 0, jnp.sqrt(1 - p["fold"] * y[0]), 1.0)
    pull = fading * (p["rates"] @ (away + 0.2 * away**2)) * (1 + 0.5 * jnp.sin(3 * y[0]))
    return p["fast_units"] * (p["mix"] @ pull + p["eps"] * motion)


def _slow(x, y, p):
    x, y = x / p["fast_units"], y / p["slow_units"]
    return p["slow_units"] * (drift(y, p) + p["feedback"] @ (x - height(y, p)))


def system(fast, slow):
    return smst.SlowFast(
        _fast,
        _slow,
        fast_names=[f"x{k}" for k in range(fast)],
        slow_names=[f"y{k}" for k in range(slow)],
    )


def parameters(seed, fast, slow, eps, *, decades=0.0, units=0.0, fold=0.0):
    """Random real and complex rates of either sign, spread over `decades`, in oblique
    coordinates, with units up to `10**units` either way."""
    rng = np.random.default_rng(seed)
    blocks, left = [], fast
    while left:
        real = (
            rng.choice([-1, 1]) * rng.uniform(1, 2) * 10 ** (rng.uniform(0, decades) * bool(blocks))
        )
        turn = real * rng.uniform(0.5, 3)
        is_focus = left > 1 and rng.random() < 0.4 and not (fold and not blocks)
        blocks.append([[real, -turn], [turn, real]] if is_focus else [[real]])
        left -= len(blocks[-1])
    mix = np.linalg.qr(rng.normal(size=(fast, fast)))[0] * rng.uniform(0.6, 1.6, fast)
    mix = mix @ (np.eye(fast) + 0.3 * np.triu(rng.uniform(-1, 1, (fast, fast)), 1))
    return {
        "eps": eps,
        "fold": fold,
        "rates": block_diag(*blocks),
        "mix": mix,
        "unmix": np.linalg.inv(mix),
        "offset": rng.uniform(-1, 1, fast),
        "waves": rng.uniform(-1.2, 1.2, (fast, slow)),
        "phases": rng.uniform(0, 6, fast),
        "mixing": rng.uniform(-1, 1, (slow, slow)),
        "feedback": rng.uniform(-0.3, 0.3, (slow, fast)),
        "fast_units": 10 ** rng.uniform(-units, units, fast),
        "slow_units": 10 ** rng.uniform(-units, units, slow),
    }


def start(p):
    """A state near the manifold, with y = 0."""
    y = np.zeros(len(p["slow_units"]))
    return np.concatenate([(height(y, p, np) + 0.02) * p["fast_units"], y])


def true_error(gamma, p):
    """The largest error at any time, each variable divided by its largest magnitude."""
    mesh = np.asarray(gamma.t)
    t = np.interp(np.linspace(0, 1, 601), np.linspace(0, 1, len(mesh)), mesh)
    flow = solve_ivp(
        lambda _, y: drift(y, p, np),
        (0, t[-1]),
        np.zeros(len(p["slow_units"])),
        "DOP853",
        t,
        rtol=3e-14,
        atol=1e-16,
        max_step=0.02,
    )
    x = np.array([height(y, p, np) for y in flow.y.T])
    exact = np.hstack([x * p["fast_units"], flow.y.T * p["slow_units"]])
    return (np.abs(np.asarray(gamma(t)) - exact) / np.abs(exact).max(axis=0)).max()
