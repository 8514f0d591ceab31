"""Fields with a kink or a jump in the state, on a circle that is run round at a speed that has one.

The angle has the rate `1 + a |cos θ|`, or `1 + a (cos θ > 0)`. Runs meet both, and cycles the kink.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import smst_jax as smst
from stress.disguise import log_uniform
from stress.outcome import STEP, Outcome, samples, slope_error

SHAPES = {
    "abs": jnp.abs,
    "max": lambda x: 2 * jnp.maximum(x, 0) - x,
    "where": lambda x: jnp.where(x > 0, x, -x),
    "jump": lambda x: jnp.heaviside(x, 1.0),
}


def _system(shape):
    def field(t, z, p):
        v = z / p["units"] - p["centre"]
        speed = 1 + p["a"] * shape(v @ p["normal"] / jnp.sqrt(v @ v))
        rates = p["pull"] * (1 - v @ v) * v + speed * jnp.stack([-v[1], v[0]])
        return p["units"] * rates / p["clock"]

    return smst.System(field, names=("x", "y"))


SYSTEMS = {name: _system(shape) for name, shape in SHAPES.items()}


@dataclasses.dataclass(frozen=True)
class Kink:
    shape: str
    params: dict
    #: The start's angle from the normal, and whether a cycle is sought.
    angle: float
    is_cycle: bool
    tol: float

    def __str__(self):
        kind = "cycle" if self.is_cycle else "run"
        return f"{kind}, {self.shape}, a {self.params['a']:.1e}, pull {self.params['pull']:.1e}"

    def time(self, angle, a):
        """From the angle 0, in units of the clock."""
        halves, rest = np.divmod(angle + np.pi / 2, np.pi)
        if self.shape == "jump":
            fast = np.pi * ((halves + 1) // 2 - 0.5) + rest * (halves % 2 == 0)
            return fast / (1 + a) + angle - fast

        def within(x):
            return 2 / np.sqrt(1 - a**2) * np.arctan(np.sqrt((1 - a) / (1 + a)) * np.tan(x / 2))

        return 2 * halves * within(np.pi / 2) + within(rest - np.pi / 2)

    def run(self):
        p, system = self.params, SYSTEMS[self.shape]
        turn = np.arctan2(*p["normal"][::-1])
        circle = np.array([np.cos(self.angle + turn), np.sin(self.angle + turn)])
        start, options = p["units"] * (p["centre"] + circle), {"tol": self.tol, "throw": False}

        def measure(a):
            if self.is_cycle:
                orbit = smst.periodic_orbit(system, p | {"a": a}, start, **options)
                return orbit.period / p["clock"], orbit
            run = smst.integrate(system, p | {"a": a}, start, duration=9 * p["clock"], **options)
            x, y = run.z[-1] / p["units"] - p["centre"]
            return jnp.arctan2(y, x), run

        slope, result = jax.jacfwd(measure, has_aux=True)(p["a"])
        if not result.success:
            return Outcome(self.tol, result.reason)
        t, z = samples(result)
        x, y = (z / p["units"] - p["centre"]).T
        angles, a = np.unwrap(np.arctan2(y, x)) - turn, p["a"] + 1j * STEP
        times = self.time(angles, a) - self.time(angles[0], a)
        speed = 1 + p["a"] * np.asarray(SHAPES[self.shape](np.cos(angles[-1])))
        expected = times[-1].imag / STEP * (1 if self.is_cycle else -speed)
        error = max(np.abs(times.real - t / p["clock"]).max(), np.abs(np.hypot(x, y) - 1).max())
        gradient, scale = slope_error(slope, expected), 1 + np.abs(p["centre"]).min()
        # A run's step across a kink mixes the Jacobians of both sides, and is about √tol long.
        allowance = 10 * self.tol**0.5 * (not self.is_cycle and self.shape != "jump")
        return Outcome(self.tol, "", error / scale, 0.0, gradient, len(result.t) - 1, "", allowance)


def draw(rng):
    turn, is_cycle = rng.uniform(0, 2 * np.pi), bool(rng.integers(2))
    params = {
        "a": log_uniform(rng, 1e-4, 0.9),
        "pull": log_uniform(rng, 0.1, 100),
        "normal": np.array([np.cos(turn), np.sin(turn)]),
        "centre": rng.uniform(-2, 2, 2),
        "units": np.array([log_uniform(rng, 1e-6, 1e6) for _ in range(2)]),
        "clock": log_uniform(rng, 1e-6, 1e6),
    }
    shape = str(rng.choice(list(SHAPES)[: 4 - is_cycle]))
    tol = rng.choice([1e-9 if is_cycle else 1e-10, log_uniform(rng, 1e-8, 1e-5)])
    return Kink(shape, params, rng.uniform(-3, 3), is_cycle, float(tol))
