"""An oscillator that drives three variables: two relax at their own rates, and one only adds up."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import smst_jax as smst
from stress.disguise import log_uniform
from stress.outcome import Outcome

#: Rates are means over a simulation, so they are judged to this.
_TOL = 1e-4


def _field(t, z, p):
    x, y, u, v, _ = z / p["units"]
    pull = p["pull"] * (1 - x**2 - y**2)
    rates = [pull * x - y, pull * y + x, p["k"][0] * (x - u), p["k"][1] * (y - v), x - u]
    return p["units"] * jnp.stack(rates) / p["clock"]


SYSTEM = smst.System(_field, names=("x", "y", "u", "v", "sum"))


@dataclasses.dataclass(frozen=True)
class Scales:
    params: dict

    def __str__(self):
        return f"pull {self.params['pull']:.1e}, rates {self.params['k']}"

    def run(self):
        p = self.params
        try:
            found = smst.time_scales(SYSTEM, p, p["units"] * [1.2, 0.1, 0.3, 0.2, 0.5])
        except smst.SolveError as error:
            return Outcome(_TOL, str(error))
        exact = np.array([p["pull"], p["pull"], *p["k"], 1.0]) / p["clock"]
        ranked = np.sort(exact)
        below = ranked[np.argmax(ranked[1:] / ranked[:-1])]
        slow = tuple(np.array(SYSTEM.names)[exact <= below])
        error = np.abs(np.array([found.rates[name] for name in SYSTEM.names]) / exact - 1).max()
        return Outcome(
            _TOL, "", error if found.slow == slow else np.inf, 0.0, None, note=str(found)
        )


def draw(rng):
    params = {"pull": log_uniform(rng, 0.1, 100), "clock": log_uniform(rng, 1e-6, 1e6)}
    params |= {"k": 10 ** rng.uniform(-2, 4, 2), "units": 10 ** rng.uniform(-6, 6, 5)}
    return Scales(params)
