"""Cycles on which two variables are zero, with a second stable cycle around them.

In hidden polar coordinates, `r² = 1` and `r² = outer` attract and `r² = between` repels, whatever
the other variables `z` do. Those decay on average, and are fed back into both `r` and the angle.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import smst_jax as smst
from stress.disguise import log_uniform
from stress.outcome import Outcome, samples, slope_error

#: The relative error that is allowed in the logarithm of a multiplier, beside `tol`.
_MULTIPLIER_ERROR = 1e-6


def _rates(state, p):
    hidden = state / p["units"]
    v, z = hidden[:2] - p["centre"], hidden[2:]
    square, (cosine, sine) = v @ v, v / jnp.sqrt(v @ v)
    radial = (square - 1) * (p["outer"] - square) + 0.3 * jnp.tanh(p["feedback"][0] @ z)
    radial *= p["pull"] * (square - p["between"])
    speed = 1 + p["a"] * cosine + 0.3 * (1 - p["a"]) * jnp.tanh(p["feedback"][1] @ z)
    decay = (p["rates"] @ z) * (1 + p["cubic"] * z @ z) + p["swing"] * sine * z
    rates = jnp.append(radial * v + speed * jnp.stack([-v[1], v[0]]), decay)
    return p["units"] * rates / p["clock"]


SYSTEM = smst.SlowFast(
    lambda x, y, p: _rates(jnp.append(x, y), p)[:3],
    lambda x, y, p: _rates(jnp.append(x, y), p)[3:],
    fast_names=("x", "y", "z1"),
    slow_names="z2",
)


@dataclasses.dataclass(frozen=True)
class ZeroCycle:
    params: dict
    #: The start, in hidden variables.
    radius: float
    angle: float
    z: np.ndarray
    #: Whether the guess is a trajectory round the cycle, on which `z` has not died out.
    from_trajectory: bool
    tol: float | None

    def __str__(self):
        p = self.params
        rates = " ".join(f"{x:.2g}" for x in np.linalg.eigvals(p["rates"]))
        return (
            f"pull {p['pull']:.1e}, rates {rates}, swing {p['swing']:.1f}, r² {self.radius**2:.4f} "
            f"of {p['between']:.4f}, z {self.z[0]:.0e}{', trajectory' * self.from_trajectory}"
        )

    @property
    def square(self):
        """`r²` on the cycle that attracts the start."""
        return 1.0 if self.radius**2 < self.params["between"] else self.params["outer"]

    @property
    def period(self):
        return 2 * np.pi * self.params["clock"] / np.sqrt(1 - self.params["a"] ** 2)

    def state(self, radius, angle, z):
        v = radius * np.stack([np.cos(angle), np.sin(angle)], axis=-1) + self.params["centre"]
        return self.params["units"] * np.concatenate([v, z], axis=-1)

    def exact(self, first_angle, t):
        ratio = np.sqrt((1 - self.params["a"]) / (1 + self.params["a"]))
        half = np.arctan(ratio * np.tan(first_angle / 2)) + np.pi * t / self.period
        angle = 2 * np.arctan2(np.sin(half), ratio * np.cos(half))
        return self.state(self.square**0.5, angle, np.zeros((len(t), 2)))

    @property
    def log_moduli(self):
        p = self.params
        radial = -2 * self.square * p["pull"] * (p["outer"] - 1) * abs(self.square - p["between"])
        rates = np.append(np.linalg.eigvals(p["rates"]).real, radial)
        return np.sort(rates)[::-1] * self.period / p["clock"]

    def run(self):
        options, tol = ({}, 1e-9) if self.tol is None else ({"tol": self.tol}, self.tol)
        p, guess = self.params, self.state(self.radius, self.angle, self.z)

        def period(a):
            orbit = smst.periodic_orbit(SYSTEM, p | {"a": a}, guess, **options)
            return orbit.period / self.period, orbit

        try:
            if self.from_trajectory:
                guess = smst.integrate(SYSTEM, p, guess, duration=1.3 * self.period)
            slope, orbit = jax.grad(period, has_aux=True)(p["a"])
            logs = np.asarray(orbit.log_multipliers).real
        except smst.SolveError as failure:
            return Outcome(tol, str(failure))
        t, states = samples(orbit)
        x, y = states[0, :2] / p["units"][:2] - p["centre"]
        exact = self.exact(np.arctan2(y, x), t)
        sizes = np.append(np.abs(exact[:, :2]).max(axis=0), p["units"][2:])
        error = max((np.abs(states - exact) / sizes).max(), abs(orbit.period / self.period - 1))
        allowed = (_MULTIPLIER_ERROR + tol) * np.maximum(np.abs(self.log_moduli), 1)
        has_multipliers = (np.abs(logs - self.log_moduli) <= allowed).all()
        return Outcome(
            tol,
            error=float(error) if has_multipliers else np.inf,
            gradient_error=slope_error(float(slope), p["a"] / (1 - p["a"] ** 2)),
            intervals=len(orbit.t) - 1,
            note="" if has_multipliers else f"log multipliers {logs}, not {self.log_moduli}",
        )


def draw(rng):
    between = 1 + log_uniform(rng, 0.05, 1)
    outer = between + log_uniform(rng, 0.05, 1)
    # `pull` is set by the slower of the two cycles' rates.
    weakest = 2 * (outer - 1) * min(between - 1, outer * (outer - between))
    # The feedback must not reverse the flow beside the repelling cycle.
    least = (between - 1) * (outer - between)
    pull = log_uniform(rng, 1e-5, 10) / weakest
    first, second = (-log_uniform(rng, 1e-4, 100) for _ in range(2))
    turn = rng.uniform(0.1, 3)
    # Until a focus has died out, the run is quasi-periodic.
    focus = min(first, -0.03)
    rates = [[focus, turn], [-turn, focus]] if rng.random() < 0.3 else [[first, 0], [first, second]]
    decades = rng.choice([0, 6, 9])
    params = {
        "eps": 1.0,
        "units": 10 ** rng.uniform(-decades, decades, 4),
        "clock": 10 ** rng.uniform(-decades, decades),
        "centre": rng.choice([0, 1, 10]) * rng.uniform(-1, 1, 2),
        "between": between,
        "outer": outer,
        "pull": pull,
        "a": rng.uniform(0, 0.9),
        "rates": np.array(rates),
        "cubic": rng.choice([0, 1]) * rng.uniform(0, 1),
        "swing": rng.choice([0, 1]) * rng.uniform(0, 0.5),
        "feedback": rng.choice([0, 1], (2, 1)) * rng.uniform(-1, 1, (2, 2)) * least,
    }
    from_trajectory = rng.random() < 0.25
    side = rng.choice([-1, 1])
    # Any nearer to the repelling cycle, and a round moves less than the error of a simulation.
    nearest = max(1e-7, 1e-9 / (pull * least))
    beside = between + side * log_uniform(rng, nearest, 1e-2)
    square = rng.choice([rng.uniform(0.05, outer + 0.5), beside])
    z = rng.choice([0, 1e-12, 0.1, 0.1, 0.1]) * rng.uniform(-1, 1, 2)
    if from_trajectory:
        square, z = rng.choice([1, outer]) + 1e-3 * side, 0.1 * z
    tol = rng.choice([None, None, None, 1e-5, 1e-7])
    return ZeroCycle(params, square**0.5, rng.uniform(-3, 3), z, from_trajectory, tol)
