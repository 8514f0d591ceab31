"""Noisy recordings of three neurons, made by scipy, with uneven times and gaps, in odd units."""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import smst_jax as smst
from stress.disguise import log_uniform
from stress.outcome import SLACK, Outcome

#: A fit has reached the truth if each parameter is within so many standard errors of it.
_REACHED = 4.5


def _morris_lecar(z, p, np):
    v, w = z
    calcium, x = (1 + np.tanh((v + 1.2) / 18)) / 2, (v - 2) / 30
    current = p["gca"] * calcium * (v - 120) + p["gk"] * w * (v + 84) + 2 * (v + 60)
    return [(p["I"] - current) / 20, p["phi"] * ((1 + np.tanh(x)) / 2 - w) * np.cosh(x / 2)]


def _hindmarsh_rose(z, p, np):
    x, y, u = z
    fast = y - x**3 + p["b"] * x**2 + p["I"] - u, 1 - 5 * x**2 - y
    return [*fast, p["r"] * (p["s"] * (x + 1.6) - u)]


def _hodgkin_huxley(z, p, np):
    v, m, h, n = z
    current = p["gna"] * m**3 * h * (v - 50) + p["gk"] * n**4 * (v + 77) + 0.3 * (v + 54.4)
    return [
        p["I"] - current,
        0.1 * (v + 40) / -np.expm1(-(v + 40) / 10) * (1 - m) - 4 * np.exp(-(v + 65) / 18) * m,
        0.07 * np.exp(-(v + 65) / 20) * (1 - h) - h / (1 + np.exp(-(v + 35) / 10)),
        0.01 * (v + 55) / -np.expm1(-(v + 55) / 10) * (1 - n) - np.exp(-(v + 65) / 80) * n / 8,
    ]


def _model(rates, names, truth, start, period):
    def field(t, z, p):
        return p["unit"] * jnp.stack(rates(z / p["unit"], p, jnp)) / p["clock"]

    return rates, smst.System(field, names=names.split()), truth, np.array(start), period


#: By name: the rates, the system, the true parameters, a state, and about the period.
MODELS = {
    "Morris-Lecar": _model(
        _morris_lecar, "v w", {"gca": 4.4, "gk": 8.0, "phi": 0.04, "I": 110.0}, [-20, 0.1], 80
    ),
    "Hindmarsh-Rose": _model(
        _hindmarsh_rose, "v y u", {"b": 3.0, "I": 2.3, "r": 0.005, "s": 4.0}, [-1, -4, 2], 150
    ),
    "Hodgkin-Huxley": _model(
        _hodgkin_huxley, "v m h n", {"gna": 120.0, "gk": 36.0, "I": 15.0}, [-65, 0.05, 0.6, 0.3], 13
    ),
}


@dataclasses.dataclass(frozen=True)
class Trace:
    name: str
    factors: np.ndarray
    units: dict
    periods: float
    count: int
    noise: float
    seed: int

    def __str__(self):
        return (
            f"{self.name}, {self.count} samples in {self.periods:.1f} periods, noise "
            f"{self.noise:.1%}, start at {self.factors.round(2)} of the truth"
        )

    def recording(self):
        rates, _, truth, start, period = MODELS[self.name]
        rng, length = np.random.default_rng(self.seed), self.periods * period
        t = np.sort(rng.uniform(0, length, self.count))
        t = t if rng.random() < 0.5 else np.linspace(0, length, self.count)
        gap = rng.uniform(0, 0.9 * length)
        t = t[(t < gap) | (t > gap + rng.uniform(0, 0.1) * length)]
        times = t + rng.uniform(12, 13) * period
        options = {"method": "DOP853", "t_eval": times, "rtol": 1e-9, "atol": 1e-10}
        v = solve_ivp(lambda _, z: rates(z, truth, np), (0, times[-1]), start, **options).y[0]
        v += self.noise * np.ptp(v) * rng.normal(size=len(v))
        return t * self.units["clock"], v * self.units["unit"]

    def fit(self):
        (_, system, truth, start, _), (t, v) = MODELS[self.name], self.recording()
        first = {name: x * k for (name, x), k in zip(truth.items(), self.factors, strict=True)}
        given = system, first | self.units, start * self.units["unit"], t, {"v": v}
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return smst.fit_trace(*given, free=list(truth), progress=False)

    def run(self):
        try:
            found = self.fit().check()
        except smst.SolveError as error:
            return Outcome(_REACHED / SLACK, str(error))
        truth = MODELS[self.name][2]
        scores = tuple(abs(found.params[x] - truth[x]) / found.stderr[x] for x in truth)
        return Outcome(_REACHED / SLACK, "", max(scores), 0.0, None, note=str(found), scores=scores)


def draw(rng):
    name = list(MODELS)[rng.integers(len(MODELS))]
    factors = rng.uniform(0.75, 1.25, len(MODELS[name][2]))
    units = {"unit": log_uniform(rng, 1e-3, 1e3), "clock": log_uniform(rng, 1e-3, 1e3)}
    periods = log_uniform(rng, 2.2, 12)
    count = int(periods * log_uniform(rng, 60, 300) * (3 if name == "Hindmarsh-Rose" else 1))
    return Trace(
        name, factors, units, periods, count, rng.uniform(0.005, 0.05), rng.integers(2**31)
    )
