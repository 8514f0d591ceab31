"""Bautin's normal form with a slow variable, whose fast cycles have `z = r⁴ - 2 r²`. It bursts if
the averaged flow's zero, `r² = a`, is on the unstable ones, and else spikes on."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import smst_jax as smst
from stress.disguise import log_uniform
from stress.outcome import Outcome

_TOL = 1e-9


def _field(t, state, p):
    x, y, z = state / p["units"] - p["origin"]
    # The lag keeps a burst from coming within rounding of the equilibrium.
    x -= p["lag"] * z
    square = x**2 + y**2
    growth = z + 2 * square - square**2
    rates = [growth * x - p["turn"] * y, growth * y + p["turn"] * x, p["mu"] * (p["a"] - square)]
    return p["units"] * jnp.stack(rates) / p["clock"]


SYSTEM = smst.System(_field, names=("x", "y", "z")).split(["z"])


@dataclasses.dataclass(frozen=True)
class Burster:
    params: dict

    def __str__(self):
        return ", ".join(f"{name} {self.params[name]:.3g}" for name in ("a", "mu", "turn", "lag"))

    def run(self):
        p = self.params
        try:
            found = smst.dissect(SYSTEM, p, p["units"] * (p["origin"] + [1, 0, 0]), progress=False)
        except smst.SolveError as error:
            return Outcome(_TOL, str(error))
        if not (found.success and found.kind):
            return Outcome(_TOL, " ".join([found.reason, *found.unfinished]))
        exact = {"fold": -1, "hopf": 0, "averaged_equilibrium": p["a"] ** 2 - 2 * p["a"]}
        errors = [
            abs(x.value / p["units"][2] - p["origin"][2] - exact.get(x.kind, np.inf))
            for x in found.events
        ]
        kinds = sorted(x.kind for x in found.events)
        is_right = (found.kind, kinds) == ("subHopf/fold cycle", sorted(exact))
        if p["a"] > 1:
            is_right = found.kind == "tonic" and "averaged_equilibrium" in kinds
        if hasattr(found.orbit, "period"):
            # Over a period the slow variable's rate has the mean zero.
            rate = found.orbit.mean(lambda z: SYSTEM.field(z, p)[2])
            errors.append(abs(rate) * p["clock"] / p["mu"] / p["units"][2])
        return Outcome(_TOL, "", max(errors) if is_right else np.inf, 0.0, None, note=str(found))


def draw(rng):
    params = {"a": rng.uniform(0.3, 0.8) + (rng.random() < 0.3), "mu": log_uniform(rng, 0.01, 0.03)}
    params |= {"turn": rng.uniform(1, 3), "lag": rng.uniform(0.05, 0.2)}
    params |= {"units": 10 ** rng.uniform(-4, 4, 3), "origin": rng.uniform(-3, 3, 3)}
    return Burster(params | {"clock": log_uniform(rng, 1e-4, 1e4)})
