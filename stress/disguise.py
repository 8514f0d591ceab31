"""A system that is simple in hidden variables (u, w), in coordinates (x, y) that do not show it.

Every choice is a parameter, so all problems of one size share their compiled solvers. `visible`
also runs on complex numpy arrays, which gives exact derivatives by a complex step.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

import smst_jax as smst


def true_eps(p):
    """Some models have `eps = 1`, and hide their time scales in `ratio`."""
    return p["eps"] * p["ratio"]


def _twisted(v, angle, p, xp):
    """A rotation in one plane, so that the fibres turn along the manifold."""
    turned = p["plane"] @ v
    return v + xp.sin(angle) * turned + (1 - xp.cos(angle)) * (p["plane"] @ turned)


def _height(w, p, xp):
    return p["offset"] + p["shape"] * xp.sin(p["waves"] @ w + p["phases"])


def _fast_part(u, w, p, xp):
    bent = xp.sinh(p["bend"] * u) / p["bend"]
    return p["mix"] @ _twisted(bent, p["twist"] * w[0], p, xp) + _height(w, p, xp)


def _slow_part(w, p, xp):
    return p["turn"] @ (xp.sinh(p["bend"] * w) / p["bend"]) + p["shift"]


def visible(u, w, p):
    """The user's state at a hidden one."""
    x = _fast_part(u, w, p, np)
    y = _slow_part(w, p, np) + true_eps(p) * p["leak"] @ x
    return p["units"] * np.concatenate([x, y])


def hidden(z, p, xp=jnp):
    x, y = xp.split(z / p["units"], [len(p["mix"])])
    y = p["turn"].T @ (y - p["shift"] - true_eps(p) * p["leak"] @ x)
    w = xp.arcsinh(p["bend"] * y) / p["bend"]
    bent = _twisted(p["unmix"] @ (x - _height(w, p, xp)), -p["twist"] * w[0], p, xp)
    return xp.arcsinh(p["bend"] * bent) / p["bend"], w


def system(core, fast_count, slow_count):
    """The disguised form of `(eps u', w') = core(u, w, p)`, whose unit of time is `p["clock"]`."""

    def rates(x, y, p):
        u, w = hidden(jnp.concatenate([x, y]), p)
        du, dw = core(u, w, p)
        _, dx = jax.jvp(lambda u, w: _fast_part(u, w, p, jnp), (u, w), (du, true_eps(p) * dw))
        dy = jax.jvp(lambda w: _slow_part(w, p, jnp), (w,), (dw,))[1] + p["leak"] @ dx
        return p["units"] * jnp.concatenate([dx / p["ratio"], dy]) / p["clock"]

    return smst.SlowFast(
        lambda x, y, p: rates(x, y, p)[:fast_count],
        lambda x, y, p: rates(x, y, p)[fast_count:],
        fast_names=[f"x{k}" for k in range(fast_count)],
        slow_names=[f"y{k}" for k in range(slow_count)],
    )


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _rotation(rng, size):
    return np.linalg.qr(rng.normal(size=(size, size)))[0]


def draw(rng, fast_count, slow_count, eps, fastest=1.0):
    """The parameters of a disguise. `fastest` is the largest fast rate of the hidden system."""
    shear = np.eye(fast_count) + 0.3 * np.triu(rng.uniform(-1, 1, (fast_count, fast_count)), 1)
    mix = _rotation(rng, fast_count) * rng.uniform(0.6, 1.6, fast_count) @ shear
    axes = _rotation(rng, fast_count)
    decades, shown = rng.choice([0, 6, 6]), rng.choice([eps, eps, eps, 1.0])
    return {
        "eps": shown,
        "ratio": eps / shown,
        "clock": 10 ** rng.uniform(-decades, decades),
        "units": 10 ** rng.uniform(-decades, decades, fast_count + slow_count),
        "mix": mix,
        "unmix": np.linalg.inv(mix),
        "plane": np.outer(axes[0], axes[-1]) - np.outer(axes[-1], axes[0]),
        "twist": rng.uniform(-1.5, 1.5),
        "bend": rng.uniform(0.2, 1.0),
        "offset": rng.uniform(-1, 1, fast_count),
        "shape": rng.uniform(0.3, 1.2),
        "waves": rng.uniform(-1.5, 1.5, (fast_count, slow_count)),
        "phases": rng.uniform(0, 2 * np.pi, fast_count),
        "turn": _rotation(rng, slow_count),
        "shift": rng.uniform(-1, 1, slow_count),
        "leak": rng.uniform(-0.3, 0.3, (slow_count, fast_count)) / fastest,
    }


def draw_rates(rng, size, *, signs=(-1, 1), real_first=False):
    """A matrix with real and complex eigenvalues, of which the first is about 1, and the largest
    up to 1e4 times that."""
    blocks, left, decades = [], size, rng.choice([0, 2, 4])
    while left:
        is_focus = left > 1 and rng.random() < 0.4 and not (real_first and not blocks)
        left -= 1 + is_focus
        power = decades * (0 if not blocks else rng.random() if left else 1)
        real = rng.choice(signs) * rng.uniform(1, 2) * 10.0**power
        turn = real * rng.uniform(0.5, 3)
        blocks.append([[real, -turn], [turn, real]] if is_focus else [[real]])
    return block_diag(*blocks)
