"""Problems around an exact cycle: the unit circle of two hidden variables.

Its angle obeys `θ' = ω (1 + a cos θ)`, so it creeps on one side and rushes on the other as `a`
nears 1. A *slow* cycle lies on a slow manifold of any stability type. A *fast* one is a stable
oscillation of the fast variables, as in a spiking neuron, which holds a slow variable at rest.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

import smst_jax as smst
from stress import disguise
from stress.outcome import STEP, Outcome, curve_error, samples, slope_error

_KNOBS = ("eps", "shape", "a")


def _circling(v, detuning, p):
    speed = p["omega"] * (1 + p["a"] * v[0] / jnp.sqrt(v @ v) + detuning**2)
    return p["pull"] * (1 - v @ v) * v + speed * jnp.stack([-v[1], v[0]])


def _slow_core(u, w, p):
    fast = p["rates"] @ (u + 0.2 * u**2) * (1 + 0.5 * jnp.sin(w[0]))
    return fast, _circling(w, 0.0, p) + p["feedback"] @ u


def _fast_core(u, w, p):
    return _circling(u, w[0], p) + 0.3 * w[0] * u, p["feedback"][:, 0] * (u @ u - 1) - w


@functools.cache
def system(is_fast):
    return disguise.system(*((_fast_core, 2, 1) if is_fast else (_slow_core, 2, 2)))


@dataclasses.dataclass(frozen=True)
class Cycle:
    is_fast: bool
    params: dict
    #: The phase of the given start, and how far it is from the cycle in hidden variables.
    phase: float
    miss: np.ndarray
    is_stable: bool
    tol: float | None

    @classmethod
    def draw(cls, rng, is_fast):
        # One turn of a fast cycle moves the slow variable by eps, so rounding counts 1/eps times.
        eps = disguise.log_uniform(rng, 1e-4 if is_fast else 1e-10, 0.05)
        is_stable, slow = is_fast or rng.random() < 0.5, 1 if is_fast else 2
        rates = disguise.draw_rates(rng, 2, signs=(-1,) if is_stable else (-1, 1))
        a, omega = 1 - disguise.log_uniform(rng, 1e-2, 1), rng.uniform(0.5, 2)
        turn = 2 * np.pi / (omega * np.sqrt(1 - a**2))
        repels = not is_stable and (rng.random() < 0.5 or (np.diag(rates) < 0).all())
        pull = -rng.uniform(0.1, 2) / turn if repels else disguise.log_uniform(rng, 0.3, 30) / turn
        if is_fast:
            pull = disguise.log_uniform(rng, 0.5, 1e3)
        fastest = 2 * pull if is_fast else np.abs(rates).max()
        params = disguise.draw(rng, 2, slow, eps, fastest) | {
            "rates": rates,
            "a": a,
            "omega": omega,
            "pull": pull,
            "feedback": rng.uniform(-0.3, 0.3, (slow, 2)),
        }
        miss = rng.uniform(-0.1, 0.1, 2 + slow)
        miss[2:] *= 1 if is_stable else 1e-3 if repels else 0.1
        tol = rng.choice([None, None, None, 1e-4, 1e-7, 1e-10])
        return cls(is_fast, params, rng.uniform(0, 2 * np.pi), miss, is_stable, tol)

    def __str__(self):
        p = self.params
        rates = "" if self.is_fast else " ".join(f"{x:.2g}" for x in np.diag(p["rates"])) + ", "
        return f"eps {disguise.true_eps(p):.1e}, rates {rates}{-2 * p['pull']:.2g}, a {p['a']:.3f}"

    def period(self, **changes):
        p = self.params | changes
        pace = p["omega"] * np.sqrt(1 - p["a"] ** 2) / (disguise.true_eps(p) if self.is_fast else 1)
        return 2 * np.pi * p["clock"] / pace

    def exact(self, phase, miss=0.0):
        """The state at a phase, which grows evenly in time."""
        a, cosine = self.params["a"], np.cos(phase)
        circle = np.array([cosine - a, np.sqrt(1 - a**2) * np.sin(phase)]) / (1 - a * cosine)
        both = miss + (np.append(circle, 0) if self.is_fast else np.append([0, 0], circle))
        return disguise.visible(both[:2], both[2:], self.params)

    def _phase_of(self, state):
        u, w = disguise.hidden(state, self.params, np)
        (cosine, sine), a = u if self.is_fast else w, self.params["a"]
        return np.arctan2(np.sqrt(1 - a**2) * sine, cosine + a)

    def _error(self, times, states):
        """Where an orbit starts is arbitrary, so the exact one is shifted to fit it best."""
        phases = self._phase_of(states[0]) + 2 * np.pi * times / self.period()
        scale = np.abs(states).max(axis=0)
        nudged = np.array([self.exact(phase + 1j * STEP) for phase in phases]) / scale
        slopes, gaps = nudged.imag / STEP, states / scale - nudged.real
        shift = (slopes * gaps).sum() / (slopes**2).sum()
        return curve_error(states, [self.exact(phase + shift) for phase in phases])

    def guess(self):
        """A state in the basin; for an unstable cycle, a trajectory that goes round it."""
        start = self.exact(self.phase, self.miss)
        if self.is_stable:
            return start
        duration = 1.2 * self.period()
        return smst.slow_manifold(system(False), self.params, start, duration=duration, tol=1e-6)

    def run(self):
        """Solve, with the gradient of the period's logarithm."""
        options, tol = ({}, 1e-9) if self.tol is None else ({"tol": self.tol}, self.tol)

        def period(varied, guess):
            orbit = smst.periodic_orbit(
                system(self.is_fast), self.params | varied, guess, **options
            )
            return orbit.period / self.period(), orbit

        values = {knob: self.params[knob] for knob in _KNOBS}
        try:
            gradient, orbit = jax.grad(period, has_aux=True)(values, self.guess())
        except smst.SolveError as failure:
            return Outcome(tol, str(failure))
        found, exact = [], []
        for knob, value in values.items():
            unit = value if knob == "eps" else 1.0
            found.append(unit * float(gradient[knob]))
            exact.append(unit * np.imag(self.period(**{knob: value + 1j * STEP})) / STEP)
        lateness = abs(float(orbit.period) / self.period() - 1)
        return Outcome(
            tol,
            error=max(self._error(*samples(orbit)), lateness),
            gradient_error=slope_error(found, np.array(exact) / self.period()),
            intervals=len(orbit.t) - 1,
        )
