"""Closed networks of reactions in detailed balance, whose equilibrium is known, in compartments of
odd sizes. In a quarter a slow leak leaves one total less."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import smst_jax as smst
from stress.disguise import log_uniform
from stress.outcome import Outcome

SPECIES, REACTIONS = 6, 4


def _field(t, z, p):
    relative = z / p["balance"]
    left, right = (jnp.prod(1 + side * (relative - 1), axis=1) for side in (p["from"], p["to"]))
    flows = (p["rates"] * (left - right)) @ (p["to"] - p["from"])
    return (flows + p["leaks"] * (1 - relative)) / p["volumes"]


SYSTEM = smst.System(_field, names=[f"s{n}" for n in range(SPECIES)])


@dataclasses.dataclass(frozen=True)
class Network:
    params: dict
    start: np.ndarray
    laws: int

    def __str__(self):
        rates = " ".join(f"{x:.0e}" for x in self.params["rates"])
        return f"{self.laws} laws, rates {rates}, leak {self.params['leaks'].max():.0e}"

    def run(self):
        point = smst.equilibrium(SYSTEM, self.params, self.start, tol=1e-8, throw=False)
        if not point.success:
            return Outcome(1e-8, point.reason)
        error = np.abs(point.z / self.params["balance"] - 1).max()
        is_stable = (point.eigenvalues.real < 0).all()
        if len(point.eigenvalues) != SPECIES - self.laws or not is_stable:
            return Outcome(1e-8, "", np.inf, 0.0, None, note=f"{point.eigenvalues}")
        return Outcome(1e-8, "", float(error), 0.0, None)


def draw(rng):
    sides = np.zeros((2, REACTIONS, SPECIES))
    for reaction in range(REACTIONS):
        a, b, c = rng.choice(SPECIES, 3, replace=False)
        sides[0, reaction, [a, b][: rng.integers(1, 3)]] = sides[1, reaction, c] = 1
    amounts = log_uniform(rng, 1e-9, 1e9) * 10 ** rng.uniform(-1, 1, SPECIES)
    rates = amounts.mean() * log_uniform(rng, 1e-6, 1e6) * 10 ** rng.uniform(0, 5, REACTIONS)
    leaks = 1e-2 * rates.min() * (np.arange(SPECIES) == rng.integers(4 * SPECIES))
    volumes = 10 ** rng.uniform(-6, 6, SPECIES) if rng.integers(2) else np.ones(SPECIES)
    params = {"from": sides[0], "to": sides[1], "rates": rates, "leaks": leaks}
    params |= {"volumes": volumes, "balance": amounts / volumes}
    changes = np.vstack([sides[1] - sides[0], leaks > 0])
    move = rng.normal(size=len(changes)) @ changes
    start = (amounts + 0.3 * move / np.abs(move / amounts).max()) / volumes
    return Network(params, start, SPECIES - np.linalg.matrix_rank(changes))
