"""Initial value problems with exact answers: two modes that relax to rest, hit by pulses.

In hidden variables `u' = -k (u - rest) + Σ strength pulse((s - centre) / width)`, with a clock
`s' = 1` that runs from 0 to 1. The user sees bent mixtures of the modes, in odd units.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import erfc, erfcx

import smst_jax as smst
from stress.disguise import log_uniform
from stress.outcome import Outcome, curve_error

SHAPES = ("gaussian", "hann", "square")
_PULSES = 3
#: The share of the run that the manual promises to see with no help.
NARROWEST = 1e-4


def _pulse(x, shape):
    """Each is 1 wide at its foot; the Gaussian is 2% of its height there."""
    inside = jnp.abs(x) < 0.5
    return shape @ jnp.stack([jnp.exp(-16 * x**2), inside * jnp.cos(jnp.pi * x) ** 2, 1.0 * inside])


def _response(shape, x, k):
    """The solution of `v' = -k v + pulse(x)` that is zero long before the pulse."""
    if shape == "gaussian":
        y = k / 8 - 4 * x
        late = np.exp(np.minimum(k**2 / 64 - k * x, 0)) * erfc(y)
        return np.pi**0.5 / 8 * np.where(y > 0, np.exp(-16 * x**2) * erfcx(np.abs(y)), late)
    during, after = np.clip(x + 0.5, 0, 1), np.exp(-k * np.maximum(x - 0.5, 0))
    step = -np.expm1(-k * during) / k
    if shape == "square":
        return step * after
    wave = ((np.exp(2j * np.pi * during) - np.exp(-k * during)) / (k + 2j * np.pi)).real
    return (step - wave) / 2 * after


def _fast(x, y, p):
    mixed = jnp.arcsinh(p["bend"] * x / p["units"]) / p["bend"]
    pulses = _pulse((y[0] / p["tick"] - p["centres"]) / p["widths"], p["shape"])
    rates = -p["k"] * (p["unmix"] @ mixed - p["rest"]) + p["strengths"] @ pulses
    return p["units"] * jnp.cosh(p["bend"] * mixed) * (p["mix"] @ rates) / p["clock"]


SYSTEM = smst.SlowFast(
    _fast, lambda x, y, p: p["tick"] / p["clock"], fast_names=("a", "b"), slow_names="s"
)


@dataclasses.dataclass(frozen=True)
class Run:
    params: dict
    shape: str
    first: np.ndarray
    to_section: bool
    #: What the user adds for pulses that are narrower than the limit: "", "breaks" or "max_step".
    help: str
    tol: float | None

    def __str__(self):
        p = self.params
        return (
            f"{self.shape} {p['widths'].min():.1e} wide, rates {p['k'][0]:.1e} {p['k'][1]:.1e}, "
            f"from {self.first.round(2)} {'to a section ' * self.to_section}{self.help}"
        )

    def exact(self, s):
        """The states at the clock's readings `s`."""
        p, s = self.params, np.asarray(s)[:, None]
        k = p["k"][:, None] * p["widths"]

        def forced(s):
            x = (s[..., None] - p["centres"]) / p["widths"]
            return (p["strengths"] * p["widths"] * _response(self.shape, x, k)).sum(axis=-1)

        free = (self.first - p["rest"] - forced(0 * s)) * np.exp(-p["k"] * s)
        mixed = (p["rest"] + free + forced(s)) @ p["mix"].T
        return np.hstack([p["units"] * np.sinh(p["bend"] * mixed) / p["bend"], p["tick"] * s])

    def _options(self):
        p = self.params
        options = {} if self.tol is None else {"tol": self.tol}
        if self.help == "breaks":
            options["breaks"] = p["centres"] * p["clock"]
        if self.help == "max_step":
            options["max_step"] = 2 * p["widths"].min() * abs(p["clock"])
        if self.to_section:
            return options | {"until": smst.Section("s", p["tick"]), "backward": p["clock"] < 0}
        return options | {"duration": p["clock"]}

    def run(self):
        p, tol = self.params, self.tol or 1e-10
        start = np.append(p["units"] * np.sinh(p["bend"] * p["mix"] @ self.first) / p["bend"], 0)
        try:
            gamma = smst.integrate(SYSTEM, p, start, **self._options())
        except smst.SolveError as failure:
            return Outcome(tol, str(failure))
        near = p["centres"] + p["widths"] * np.linspace(-1.05, 2, 128)[:, None]
        s = np.concatenate([np.linspace(0, 1, 500), np.geomspace(1e-11, 1, 140), near.ravel()])
        s = s.clip(0, 1)
        found = jax.device_get(gamma(np.clip(s * p["clock"], *sorted(gamma.t[np.array([0, -1])]))))
        # The clock is known to its rounding, which a pulse multiplies by its steepness.
        steepness = max(1 / p["widths"].min(), p["k"].max() * (self.shape == "square"))
        return Outcome(
            tol,
            error=curve_error(found, self.exact(s)),
            ambiguity=1e-14 * steepness,
            gradient_error=None,
            intervals=int(gamma.newton_steps),
        )


def draw(rng):
    shape, help = rng.choice(SHAPES), rng.choice([""] * 8 + ["breaks", "max_step"])
    narrowest = {"": NARROWEST, "breaks": 1e-7, "max_step": 5e-5}[help]
    widest = rng.choice([2, 2, 300]) * narrowest
    widths = np.array([log_uniform(rng, narrowest, widest) for _ in range(_PULSES)])
    # A jump in the field is found to the rounding of time, so a square pulse has no faster layer.
    stiffest = 1e4 if shape == "square" else 1e10
    k = np.array([log_uniform(rng, 0.1, 100), log_uniform(rng, 1, stiffest)])
    if shape == "square" and help == "breaks":
        widths = np.maximum(widths, 1e-5)
    heights = rng.choice([-1, 1], (2, _PULSES)) * 10 ** rng.uniform(-6, 0, _PULSES)
    heights[:, 0] = rng.uniform(0.3, 1, 2)
    heights *= np.arange(_PULSES) < rng.integers(1, _PULSES + 1)
    mix = np.eye(2) + rng.choice([0, 1]) * rng.uniform(-0.6, 0.6, (2, 2)) * (1 - np.eye(2))
    decades, rest = rng.choice([0, 6, 6]), rng.choice([0, 1, 1]) * rng.uniform(-1, 1, 2)
    params = {
        "eps": 1.0,
        "k": k,
        "rest": rest,
        "centres": rng.uniform(0.1, 0.95, _PULSES),
        "widths": widths,
        "strengths": heights * (1 / widths + k[:, None]),
        "shape": 1.0 * (np.array(SHAPES) == shape),
        "mix": mix,
        "unmix": np.linalg.inv(mix),
        "bend": rng.uniform(0.1, 1),
        "units": 10 ** rng.uniform(-decades, decades, 2),
        "tick": 10 ** rng.uniform(-decades, decades),
        "clock": rng.choice([1, 1, 1, -1]) * 10 ** rng.uniform(-decades, decades),
    }
    first = rest + rng.choice([0, 1]) * rng.uniform(-1, 1, 2)
    tol = rng.choice([None, None, None, 1e-4, 1e-7, 1e-11])
    return Run(params, str(shape), first, rng.random() < 0.4, str(help), tol)
