"""Problems around an exact slow manifold.

The hidden slow variable `w[0]` is the time, and the others follow it linearly. The manifold is
`u = 0`, but for a true fold in half of the problems: there `eps u[0]' = ±(u[0]² - d)`, with d the
distance to the fold, which Airy functions solve.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import airy

import smst_jax as smst
from stress import disguise
from stress.outcome import STEP, Outcome, curve_error, samples, slope_error

#: The shares of the run at which states are differentiated.
_PROBES = np.array([0.0, 0.4, 1.0])
#: What they are differentiated by. `origin` moves the start along the manifold.
_KNOBS = ("eps", "shape", "origin", "length")
#: A section is met at this scaled slope at least, which turns an error in the end's time into one
#: in a variable.
_LEAST_SLOPE = 0.1


def _core(u, w, p):
    is_folded = (np.arange(len(u)) == 0) & (p["side"] != 0)
    away = jnp.where(is_folded, 0.0, u)
    linear = p["rates"] @ (away + 0.2 * away**2) * (1 + 0.5 * jnp.sin(3 * w[0]))
    folded = jnp.sign(p["rates"][0, 0]) * (u**2 - p["side"] * (p["fold"] - w[0]))
    forced = jnp.cos(p["pitch"] * w[0]) - p["decay"] * w
    drift = jnp.where(np.arange(len(w)) == 0, 1.0, forced)
    return jnp.where(is_folded, folded, linear), drift + p["feedback"] @ away


@functools.cache
def system(sizes):
    return disguise.system(_core, *sizes)


def _series(count=20):
    """The coefficients of `u = Σ a_n e^n d^(1/2 - 3n/2)`, which solves `u² = d - e du/dd`."""
    a = [1.0]
    for n in range(1, count):
        a.append(((1.5 * n - 2) * a[-1] - np.dot(a[1:], a[:0:-1])) / 2)
    return a


_SERIES = _series()


def near_fold(distance, eps, sign):
    """The solution of `u² = d - sign eps du/dd` that stays near √d: by Bi for +1, by Ai for -1."""
    s = distance / eps ** (2 / 3)
    if s.real > 12:
        return np.sqrt(distance) * np.polynomial.polynomial.polyval(sign / s**1.5, _SERIES)
    value, slope = airy(s.real)[2:] if sign > 0 else airy(s.real)[:2]
    ratio = slope / value
    if np.iscomplexobj(s):
        ratio = ratio + 1j * s.imag * (s.real - ratio**2)
    return sign * eps ** (1 / 3) * ratio


@dataclasses.dataclass(frozen=True)
class Manifold:
    sizes: tuple[int, int]
    params: dict
    #: The hidden time at the start, and how far the run goes from there.
    origin: float
    length: float
    #: The size of each slow variable's free decay.
    transient: np.ndarray
    #: How far the given start is from the manifold, in hidden variables.
    miss: np.ndarray
    weights: np.ndarray
    #: The variable whose section ends the run, if any.
    column: int | None = None
    tol: float | None = None

    @classmethod
    def draw(cls, rng, sizes):
        fast, slow = sizes
        eps, side = disguise.log_uniform(rng, 1e-10, 0.05), rng.choice([0.0, 0.0, -1.0, 1.0])
        if rng.random() < 0.3:  # More of those for which eps matters.
            eps = disguise.log_uniform(rng, 1e-3, 0.05)
        rates = disguise.draw_rates(rng, fast, real_first=side != 0)
        length = rng.choice([1, 1, 1, -1]) * disguise.log_uniform(rng, 0.2, 3)
        # Within about eps^(2/3) of a fold there is no slow manifold.
        distance = disguise.log_uniform(rng, max(2 * eps ** (2 / 3), 1e-4), 1)
        params = disguise.draw(rng, fast, slow, eps, np.abs(rates).max()) | {
            "rates": rates,
            "side": side,
            "fold": side * (abs(length) / 2 + distance),
            "pitch": rng.uniform(0.5, 4, slow),
            "decay": rng.uniform(-0.5, 1.5, slow),
            "feedback": rng.uniform(-0.3, 0.3, (slow, fast)),
        }
        problem = cls(
            *(sizes, params, -length / 2, length, rng.uniform(-0.5, 0.5, slow)),
            miss=rng.uniform(-0.1, 0.1, fast),
            weights=rng.uniform(-1, 1, (len(_PROBES), fast + slow)) / (fast + slow),
            tol=rng.choice([None, None, None, None, 1e-3, 1e-6, 1e-8, 1e-12]),
        )
        columns = problem._columns_with_a_first_crossing() if length > 0 else []
        column = int(rng.choice(columns)) if len(columns) and rng.random() < 0.8 else None
        return dataclasses.replace(problem, column=column)

    def __str__(self):
        p, rates = self.params, np.linalg.eigvals(self.params["rates"]).real
        gap = abs(p["fold"]) - abs(self.length) / 2
        place = "ahead" if p["side"] * self.length > 0 else "behind"
        fold = f"fold {gap:.1e} {place}" if p["side"] else "no fold"
        end = "a time" if self.column is None else system(self.sizes).names[self.column]
        return (
            f"eps {disguise.true_eps(p):.1e}, rates {' '.join(f'{x:.2g}' for x in rates)}, {fold}, "
            f"{self.length:.2g} to {end}"
        )

    def exact(self, share, miss=0.0):
        """The state after this share of the run."""
        p, time = self.params, self.origin + share * self.length
        angle, decay = p["pitch"] * time, p["decay"]
        w = (decay * np.cos(angle) + p["pitch"] * np.sin(angle)) / (decay**2 + p["pitch"] ** 2)
        w = np.append(time, (w + self.transient * np.exp(-decay * time))[1:])
        u = miss + np.zeros(self.sizes[0])
        if p["side"]:
            sign = p["side"] * np.sign(p["rates"][0, 0])
            first = near_fold(p["side"] * (p["fold"] - time), disguise.true_eps(p), sign)
            u = np.append(first * (1 + u[0]), u[1:])
        return disguise.visible(u, w, p)

    def _columns_with_a_first_crossing(self):
        """Those that reach their last value at a fair angle, and were not near it before."""
        shares = np.r_[np.linspace(0, 0.99, 100), 0.999, 0.9999, 1]
        states = np.array([self.exact(share) for share in shares])
        gaps = (states[:-1] - states[-1]) / np.abs(states).max(axis=0) / (1 - shares[:-1, None])
        return np.flatnonzero(
            (gaps > _LEAST_SLOPE).all(axis=0) | (gaps < -_LEAST_SLOPE).all(axis=0)
        )

    @property
    def duration(self):
        return self.length * self.params["clock"]

    def _inputs(self):
        end = self.duration if self.column is None else self.exact(1)[self.column]
        start = np.append(self.exact(0, self.miss)[: self.sizes[0]], self.exact(0)[self.sizes[0] :])
        return self.params["eps"], self.params["shape"], start, end

    def solve(self, eps, shape, start, end, **options):
        model = system(self.sizes)
        if self.column is None:
            options["duration"] = end
        else:
            options["until"] = smst.Section(model.names[self.column], end)
        if self.tol is not None:
            options["tol"] = self.tol
        params = self.params | {"eps": eps, "shape": shape}
        return smst.slow_manifold(model, params, start, **options)

    def _nudged(self, knob):
        """The problem after a complex step, which is a relative one for eps."""
        if knob in self.params:
            step = 1j * STEP * (self.params[knob] if knob == "eps" else 1)
            return dataclasses.replace(self, params=self.params | {knob: self.params[knob] + step})
        return dataclasses.replace(self, **{knob: getattr(self, knob) + 1j * STEP})

    def run(self):
        """Solve, with the gradient of a random sum of scaled states and the duration."""
        scale = np.abs([self.exact(share) for share in np.linspace(0, 1, 21)]).max(axis=0)
        weights, tol = self.weights / scale, self.tol or 1e-10

        def probe(*inputs):
            gamma = self.solve(*inputs)
            states = gamma(_PROBES * gamma.t[-1])
            return (weights * states).sum() + gamma.t[-1] / self.duration, gamma

        try:
            gradient, gamma = jax.grad(probe, (0, 1, 2, 3), has_aux=True)(*self._inputs())
        except smst.SolveError as failure:
            return Outcome(tol, str(failure))
        found, exact = [], []
        for other in map(self._nudged, _KNOBS):
            pairs = zip(gradient, other._inputs(), strict=True)
            found.append(sum(np.sum(np.asarray(slope) * np.imag(x)) for slope, x in pairs) / STEP)
            states = np.array([other.exact(share) for share in _PROBES])
            exact.append(np.imag((weights * states).sum() + other.duration / self.duration) / STEP)
        times, states = samples(gamma)
        shares = times / self.duration
        error = curve_error(states, [self.exact(share) for share in shares])
        return Outcome(
            tol,
            error=max(error, _LEAST_SLOPE * abs(shares[-1] - 1)),
            ambiguity=float(gamma.ambiguity),
            gradient_error=slope_error(found, exact),
            intervals=len(gamma.t) - 1,
        )
