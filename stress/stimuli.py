"""Two relaxing modes, mixed and in odd units, driven by a train of square pulses.

A pulse is written in one of the ways that people do. The family `stimulus` runs it, and `forced`
solves for its periodic orbit, half of the time with a sine in place of the pulses.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import smst_jax as smst
from stress.disguise import log_uniform
from stress.outcome import STEP, Outcome, curve_error, samples, slope_error

#: Each is 1 for a time `width` after `onset` in every period, of the time s since `origin`.
SPELLINGS = {
    "where": lambda s, on, w, T: jnp.where((s % T >= on) & (s % T < on + w), 1.0, 0.0),
    "heaviside": lambda s, on, w, T: (
        jnp.heaviside(jnp.mod(s, T) - on, 1.0) - jnp.heaviside(jnp.mod(s, T) - on - w, 1.0)
    ),
    "floor": lambda s, on, w, T: jnp.floor((s - on) / T) - jnp.floor((s - on - w) / T),
    "abs": lambda s, on, w, T: 1.0 * (jnp.abs(s - T * jnp.floor(s / T) - on - w / 2) < w / 2),
    "square": lambda s, on, w, T: (1 - jnp.sign((s % T - on - w / 2) ** 2 - w**2 / 4)) / 2,
    "sines": lambda s, on, w, T: (
        1.0 * (jnp.sin(np.pi * (s - on) / T) * jnp.sin(np.pi * (s - on - w) / T) < 0)
    ),
    "wave": lambda s, on, w, T: w / T * jnp.cos(2 * np.pi * (s - on) / T),
}
_TIMES = ("onset", "width", "period")


def _system(spelling):
    def field(t, z, p):
        pulse = SPELLINGS[spelling](t - p["origin"], *(p[name] for name in _TIMES))
        hidden = p["unmix"] @ (z / p["units"])
        return p["units"] * (p["mix"] @ (pulse / p["width"] - p["rates"] * hidden))

    return smst.System(field, names=("a", "b"))


SYSTEMS = {spelling: _system(spelling) for spelling in SPELLINGS}


@dataclasses.dataclass(frozen=True)
class Stimulus:
    spelling: str
    params: dict
    #: The length of the run in periods, or None for the periodic orbit.
    periods: float | None
    tol: float

    def __str__(self):
        p = self.params
        onset, width, (slow, fast) = p["onset"], p["width"], p["rates"] * p["period"]
        times = f"onset {onset / p['period']:.2f}, width {width / p['period']:.0e}"
        return f"{self.spelling}, {times}, rates {slow:.0e} {fast:.0e}, {self.periods} periods"

    def exact(self, s, p):
        """At the times `s` since the origin. It takes complex parameters."""
        k, (on, w, period), s = p["rates"], (p[name] for name in _TIMES), s[:, None]
        if self.spelling == "wave":
            omega = 2 * np.pi / period
            phase = omega * (s - on)
            hidden = (k * np.cos(phase) + omega * np.sin(phase)) / (k**2 + omega**2) / period
            return p["units"] * (hidden @ p["mix"].T)
        hidden = 0.0
        for n in range(int(self.periods or 0) + 1):
            since = s - on - n * period
            within = np.where(since.real < 0, 0, np.where(since.real < w.real, since, w))
            after = np.where(since.real < w.real, 0, since - w)
            hidden = hidden - np.expm1(-k * within) / (k * w) * np.exp(-k * after)
        if self.periods is None:
            earlier = np.exp(-k * (s - on - w + period)) / np.expm1(-k * period)
            hidden = hidden + np.expm1(-k * w) / (k * w) * earlier
        return p["units"] * (hidden @ p["mix"].T)

    def solve(self, p):
        system, options = SYSTEMS[self.spelling], {"tol": self.tol, "throw": False}
        if self.periods is None:
            return smst.periodic_orbit(system, p, [0, 0], period=lambda p: p["period"], **options)
        duration = self.periods * self.params["period"]
        return smst.integrate(system, p, [0, 0], t0=p["origin"], duration=duration, **options)

    def run(self):
        p, late = self.params, 0.97 * (self.periods or 1) * self.params["period"]

        def measure(logs):
            changed = {name: p[name] * (1 + x) for name, x in zip(_TIMES, logs, strict=True)}
            result = self.solve(p | changed)
            return result(p["origin"] + late), result

        slopes, result = jax.jacfwd(measure, has_aux=True)(np.zeros(3))
        if not result.success:
            return Outcome(self.tol, result.reason)
        t, z = samples(result)
        exact = self.exact(t - p["origin"], p)
        moved = (p | {name: p[name] * (1 + 1j * STEP)} for name in _TIMES)
        expected = np.array([self.exact(np.array([late]), one)[0].imag / STEP for one in moved])
        size = np.abs(exact).max(axis=0)
        error = curve_error(z, exact)
        if self.periods is None:
            logs = -p["rates"] * p["period"]
            error = max(error, self.tol * np.abs(result.log_multipliers / logs - 1).max() / 1e-7)
        # A pulse's ends are known only to the rounding of t.
        rounding = 2e-15 * (abs(p["origin"]) + 2 * late) / p["width"] * (self.spelling != "wave")
        slope = slope_error(slopes.T / size, expected / size)
        return Outcome(self.tol, "", error, rounding, slope, len(result.t) - 1)


def draw(rng, is_periodic=False):
    period, angle = log_uniform(rng, 1e-6, 1e6), rng.uniform(0.1, 0.6)
    mix = np.array([[1, angle], [rng.uniform(0.1, 0.6), 1]])
    slow = log_uniform(rng, 0.03, 3)
    params = {
        "period": period,
        "onset": period * rng.uniform(0.01, 0.5),
        "width": period * log_uniform(rng, 1e-5 if is_periodic else 1e-7, 0.4),
        "origin": 0.0 if is_periodic else period * rng.choice([0, rng.uniform(-10, 10)]),
        "rates": np.array([slow, slow * log_uniform(rng, 2, 1e3 if is_periodic else 1e6)]) / period,
        "units": np.array([log_uniform(rng, 1e-6, 1e6) for _ in range(2)]),
        "mix": mix,
        "unmix": np.linalg.inv(mix),
    }
    spelling = rng.choice(list(SPELLINGS)[:-1])
    if is_periodic:
        return Stimulus(str(rng.choice([spelling, "wave"])), params, None, 1e-9)
    return Stimulus(str(spelling), params, rng.integers(1, 6) - 0.01, 1e-10)
