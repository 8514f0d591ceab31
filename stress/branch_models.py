"""The systems of `stress.branches`: products of normal forms, whose spectra are known.

They see the parameter as `ν`, which is μ or log μ in odd units, or as `n`, which is ν bent so as to
stay within ±3. A scalar obeys `x' = Σ c[i, j] xⁱ nʲ`. On a cycle that is the radial rate, with
x the squared radius less a constant. Beside it, planes rest at zero with the growth rate `g(ν)`.
"""

import functools

import jax.numpy as jnp
import numpy as np

from stress import disguise

_BOUND = 3.0
_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


def position(mu, p, xp=np):
    """ν."""
    m = mu / p["mu_unit"] - p["mu_offset"]
    return xp.where(p["is_log"] > 0, xp.log(xp.where(p["is_log"] > 0, m, 1.0)), m)


def parameter(nu, p):
    return p["mu_unit"] * ((np.exp(nu) if p["is_log"] else nu) + p["mu_offset"])


def bounded(nu):
    """n."""
    return nu / (1 + (nu / _BOUND) ** 2) ** 0.5


def unbounded(n):
    return n / (1 - (n / _BOUND) ** 2) ** 0.5


def scalar(x, n, c):
    return sum(c[i, j] * x**i * n**j for i in range(4) for j in range(3))


def scalar_slope(x, n, c):
    return sum(i * c[i, j] * x ** (i - 1) * n**j for i in range(1, 4) for j in range(3))


def growth(nu, plane, xp=np):
    """It is positive within `half` of `centre`: a parabola that levels off, or a Gaussian bump."""
    sign, centre, half, levelling, is_bump, shift = plane[:6]
    square = (nu - centre) ** 2
    parabola = (half**2 - square) / (1 + levelling * square)
    return sign * xp.where(is_bump > 0, 2 ** (1 - square / half**2) - 1, parabola) + shift


def unevenness(n, p):
    """The `a` of a cycle's angle, `θ' = ω (1 + a cos θ)`. At 1 the period is infinite."""
    return p["uneven"][0] + p["uneven"][1] * n + p["uneven"][2] * n**2


def _plane(v, nu, plane, reflection, turning):
    split, turn, cubic = plane[6:]
    rate = growth(nu, plane, jnp) + cubic * (v @ v)
    return rate * v + split * reflection @ v + turn * turning * _TURN @ v


def _at_rest(u, w, p):
    nu, reflection = position(p["mu"], p, jnp), np.diag([1.0, -1.0])
    planes = [_plane(u[k : k + 2], nu, p["planes"][k // 2], reflection, 1.0) for k in (1, 3)]
    rates = jnp.hstack([scalar(u[0], bounded(nu), p["scalar"]), *planes])
    return rates, p["follows"] * u[:1] - w


def _circling(u, w, p):
    """A plane that turns by half in a period has negative multipliers."""
    nu, (c, s) = position(p["mu"], p, jnp), w / jnp.sqrt(w @ w + p["smoothing"])
    n, plane = bounded(nu), p["planes"][0]
    turning = p["omega"] * (1 + unevenness(n, p) * c)
    twisted = jnp.array([[c, s], [s, -c]])
    reflection = jnp.where(plane[7] == 0.5, twisted, np.diag([1.0, -1.0]))
    radial = scalar(w @ w - p["level"], n, p["scalar"])
    fast = disguise.true_eps(p) * _plane(u, nu, plane, reflection, turning)
    return fast, radial * w + turning * _TURN @ w


@functools.cache
def system(is_cycle):
    return disguise.system(*((_circling, 2, 2) if is_cycle else (_at_rest, 5, 1)))


def plain(p):
    """The disguise with nothing but units and bends, so that variables at zero stay there."""
    zeros = {name: 0 * p[name] for name in ("twist", "offset", "shape", "shift", "leak")}
    return p | zeros | {name: np.eye(len(p[name])) for name in ("mix", "unmix", "turn")}
