"""Curves fitted in odd units, with large offsets, from bad starts.

The noise is orthogonal to the Jacobian at the true parameters, so these are exactly the minimum.
"""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np

import smst_jax as smst
from stress.outcome import STEP, Outcome

#: In each parameter's natural size: the data's height, or the width of a feature.
TOL = 1e-6
#: The standard errors and the reduced chi-square may be off by this fraction.
STATISTICS = 1e-3
POINTS = 40
#: What is declared for exact data, so that a fit can tell a local minimum.
NOMINAL_NOISE = 1e-4

#: Functions of times in [0, 1]. `a` and `c` are amplitudes, and `b` is a baseline.
CURVES = {
    "decay": lambda xp, t, a, k: a * xp.exp(-k * t),
    "relaxation": lambda xp, t, a, k, b: a * xp.exp(-k * t) + b,
    "saturation": lambda xp, t, a, K: a * t / (K + t),
    "pulse": lambda xp, t, a, m, w, b: a * xp.exp(-(((t - m) / w) ** 2)) + b,
    "switch": lambda xp, t, a, m, w: a * (1 + xp.tanh((t - m) / w)),
    "ringing": lambda xp, t, a, c, k, f: xp.exp(-k * t) * (a * xp.cos(f * t) + c * xp.sin(f * t)),
}


def _between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _amplitude(rng):
    """A true value, and a start that is near, zero, or off by up to 15 orders of magnitude."""
    true = rng.uniform(0.5, 2) * rng.choice([-1, 1])
    factors = [_between(rng, 0.3, 3), 0, _between(rng, 1e-15, 1e15), -_between(rng, 1e-3, 1e3)]
    return true, true * rng.choice(factors, p=[0.3, 0.1, 0.45, 0.15])


def _values(rng, curve):
    """Each parameter's true value and start. No start lies in the basin of another minimum."""
    values = {"a": _amplitude(rng)}
    if curve == "decay":
        k = _between(rng, 1, 10)
        # A growing curve sees only the last points. Where they are noise, it has minima of its own.
        growing = -_between(rng, 1, 60 if k < 3 else 3)
        values["k"] = k, rng.choice([k * _between(rng, 1e-6, 1e4), growing, 0], p=[0.5, 0.4, 0.1])
    elif curve == "relaxation":
        k = _between(rng, 2, 10)
        values |= {"k": (k, k * _between(rng, 0.03, 30)), "b": _amplitude(rng)}
    elif curve == "saturation":
        K = _between(rng, 0.03, 1)
        values["K"] = K, K * _between(rng, 1e-4, 1e4)
    elif curve == "ringing":
        k, f = _between(rng, 0.5, 3), rng.uniform(10, 30)
        values |= {"c": _amplitude(rng), "k": (k, k * _between(rng, 0.1, 3))}
        values["f"] = f, f + rng.uniform(-2, 2)
    else:
        m, w = rng.uniform(0.35, 0.65), rng.uniform(0.06, 0.15)
        values |= {"m": (m, m + w * rng.uniform(-1, 1)), "w": (w, w * _between(rng, 0.5, 2))}
        if curve == "pulse":
            values["b"] = _amplitude(rng)
    return values


@dataclasses.dataclass(frozen=True)
class CurveFit:
    curve: str
    names: tuple[str, ...]
    #: The user's parameters are `offsets + units * (those of the curve)`.
    units: np.ndarray
    offsets: np.ndarray
    truth: np.ndarray
    start: np.ndarray
    #: The unit of the residuals.
    height: float
    times: np.ndarray
    noise: float
    deviates: np.ndarray
    #: Whether the function is written in numpy, so that it is differenced.
    in_numpy: bool

    def __str__(self):
        pairs = zip(self.names, self.plain(self.start), self.plain(self.truth), strict=True)
        ways = ", ".join(f"{name} from {start:.3g} to {true:.3g}" for name, start, true in pairs)
        offset = np.abs(self.offsets / self.units).max()
        library = "numpy" if self.in_numpy else "JAX"
        return f"{self.curve} in {library}, {ways}, offset {offset:.0e}, noise {self.noise:.0e}"

    def plain(self, x):
        return (x - self.offsets) / self.units

    def jacobian(self, x):
        """In the curve's own parameters, by complex steps."""
        places = self.plain(x) + 1j * STEP * np.eye(len(self.names))
        return np.stack([CURVES[self.curve](np, self.times, *z).imag / STEP for z in places], 1)

    def errors(self):
        """The noise in the data, scaled so that the reduced chi-square is exactly 1."""
        basis = np.linalg.qr(self.jacobian(self.truth))[0]
        errors = self.deviates - basis @ (basis.T @ self.deviates)
        return errors * self.noise * np.sqrt((POINTS - len(self.names)) / (errors @ errors))

    def residuals(self):
        curve, xp = CURVES[self.curve], np if self.in_numpy else jnp
        data = curve(np, self.times, *self.plain(self.truth)) + self.errors()
        # As an array the height is data to the compiled program, which the cases then share.
        height = np.full(POINTS, self.height)

        def residuals(params):
            x = xp.stack([params[name] for name in self.names])
            with np.errstate(all="ignore"):
                return height * (curve(xp, self.times, *self.plain(x)) - data)

        return residuals

    def run(self):
        start = dict(zip(self.names, self.start, strict=True))
        noise = self.height * (self.noise or NOMINAL_NOISE)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = smst.fit(self.residuals(), start, free=self.names, noise=noise).check()
            except smst.SolveError as error:
                return Outcome(TOL, failure=str(error))
        x = np.array([found.params[name] for name in self.names])
        misfits = [one for one in caught if "does not fit" in str(one.message)]
        # A warning excuses another local minimum, but no point that is not stationary.
        if misfits and self._is_stationary(x, found.residuals):
            return Outcome(TOL, failure=str(misfits[0].message))
        return self._judge(found, x)

    def _is_stationary(self, x, residuals):
        jacobian = self.jacobian(x)
        if not (sizes := np.abs(jacobian).max(axis=0)).all():
            return False
        basis, values, _ = np.linalg.svd(jacobian / sizes, full_matrices=False)
        cosine = np.linalg.norm(residuals @ basis) / np.linalg.norm(residuals)
        return values[-1] > 1e-12 * values[0] and cosine < 1e-2

    def _judge(self, found, x):
        values, truth = self.plain(x), self.plain(self.truth)
        # Two curves have a symmetry, whose image is as good.
        if self.curve == "pulse":
            values[2] = abs(values[2])
        elif self.curve == "ringing" and values[3] < 0:
            values[[1, 3]] *= -1
        jacobian = self.jacobian(self.truth)
        inverse, sizes = np.linalg.pinv(jacobian), 1 / np.abs(jacobian).max(axis=0)
        # An offset leaves a parameter few digits, and the others make up for its rounding.
        rounding = np.abs(inverse) @ np.abs(jacobian) @ (np.spacing(abs(self.truth)) / self.units)
        error, note = (np.abs(values - truth) / sizes).max(), found.reason
        if self.noise:
            stderr = np.array([found.stderr[name] for name in self.names]) / self.units
            ratios = [*stderr / (self.noise * np.linalg.norm(inverse, axis=1))]
            ratios.append(found.reduced_chi_square)
            if not (np.abs(np.subtract(ratios, 1)) <= STATISTICS).all():
                error, note = np.inf, f"Standard errors and chi-square over the exact: {ratios}"
        ambiguity = float((rounding / sizes).max())
        return Outcome(TOL, error=error, ambiguity=ambiguity, gradient_error=None, note=note)


def draw(rng):
    curve = str(rng.choice(list(CURVES)))
    values = _values(rng, curve)
    order = CURVES[curve].__code__.co_varnames[2:]
    truth, start = np.array([values[name] for name in order]).T
    units = np.array([_between(rng, 1e-15, 1e15) for _ in order])
    # Places and baselines have offsets most often, but any parameter may.
    has_offset = rng.random(len(order)) < [0.7 if name in "mb" else 0.15 for name in order]
    offsets = units * has_offset * [rng.choice([-1, 1]) * _between(rng, 1e2, 1e10) for _ in order]
    return CurveFit(
        curve=curve,
        names=order,
        units=units,
        offsets=offsets,
        truth=offsets + units * truth,
        start=offsets + units * start,
        height=_between(rng, 1e-30, 1e30),
        times=(np.arange(POINTS) + rng.uniform(0.1, 0.9, POINTS)) / POINTS,
        noise=0.0 if rng.random() < 0.25 else _between(rng, 1e-4, 3e-2),
        deviates=rng.normal(size=POINTS),
        in_numpy=rng.random() < 0.25,
    )
