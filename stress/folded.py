"""The normal form `eps x' = y - x²`, `y' = -b x - z`, `z' = c`, with a fold that moves.

Its folded singularity changes type where c vanishes, and where `b² = 8c`. At a node, with λ the
larger root of `λ² - b λ + 2c`, the strong canard is `x = -λt/2`, `y = x² - eps λ/2`, `z = c t`.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

import smst_jax as smst
from stress.disguise import log_uniform
from stress.outcome import Outcome, samples

_TOL = 1e-8


def _drift(p):
    return p["bend"] * (p["s"] ** 2 - p["root"] ** 2)


def _plain(state, p):
    return state / p["units"] - p["origin"] - p["move"] * p["s"]


def _field(t, state, p):
    x, y, z = _plain(state, p)
    rates = [(y - x**2) / p["eps"], -p["b"] * x - z, _drift(p)]
    return p["units"] * jnp.stack(rates) / p["clock"]


SYSTEM = smst.SlowFast.from_field(_field, names=("x", "y", "z"), slow=("y", "z"))


def _miss(canard, p, eps):
    """The largest distance from the strong canard."""
    x, y, z = _plain(samples(canard)[1], p).T
    rate = (p["b"] + np.sqrt(p["b"] ** 2 - 8 * _drift(p))) / 2
    misses = [y - x**2 + eps * rate / 2, z + 2 * _drift(p) * x / rate]
    return float(np.abs(misses).max() / (1 + np.abs(_plain(0.0, p)).max() + np.abs(y).max()))


@dataclasses.dataclass(frozen=True)
class Node:
    params: dict
    #: Two values of s at which it is a node.
    nodes: np.ndarray

    def __str__(self):
        return ", ".join(f"{x} {self.params[x]:.3g}" for x in ("eps", "b", "bend", "root"))

    def _errors(self):
        p = self.params | {"s": self.nodes[0]}
        node = smst.folded_singularity(SYSTEM, p, -p["units"] * (_plain(0.0, p) + 1e-3))
        last = np.sqrt(p["root"] ** 2 + p["b"] ** 2 / 8 / p["bend"])
        branch = smst.continuation(node, "s", within={"s": (-3 * last, 2 * last)}).check()
        events = sorted(branch.events, key=lambda event: event.value)
        kinds = ["degenerate_folded_node", "folded_saddle_node"]
        if [event.kind for event in events] != kinds + kinds[::-1]:
            yield np.inf
        for event, exact in zip(events, [-last, -p["root"], p["root"], last], strict=False):
            yield abs(event.value - exact) / last
        funnel = smst.funnel(SYSTEM, p, node, duration=p["clock"])
        yield _miss(funnel.strong_canard, p, 0.0)
        edge, aside = funnel.strong_canard.z[-1], p["units"] * [0, 0, 0.1 * _drift(p)]
        yield 0.0 if funnel.contains(edge - aside) and not funnel.contains(edge + aside) else np.inf
        strong = smst.maximal_canards(SYSTEM, p, node, count=0)[0]
        moved = smst.continuation(strong, "s", until=self.nodes[1]).check()[-1]
        yield _miss(moved, p | {"s": self.nodes[1]}, p["eps"])

    def run(self):
        try:
            errors = list(self._errors())
        except smst.SolveError as error:
            return Outcome(_TOL, str(error))
        return Outcome(_TOL, "", max(errors), 0.0, None, note=str(errors))


def draw(rng):
    params = {"eps": log_uniform(rng, 1e-5, 1e-2), "b": log_uniform(rng, 0.5, 2)}
    params |= {"bend": log_uniform(rng, 0.01, 100), "root": log_uniform(rng, 0.01, 1)}
    params |= {"units": 10 ** rng.uniform(-4, 4, 3), "clock": log_uniform(rng, 1e-4, 1e4)}
    params |= {"origin": rng.uniform(-2, 2, 3), "move": rng.uniform(-1, 1, 3)}
    drifts = params["b"] ** 2 / 8 * rng.uniform(0.3, 0.9, 2)
    return Node(params, np.sqrt(params["root"] ** 2 + drifts / params["bend"]))
