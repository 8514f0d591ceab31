"""Normal forms of codimension two, bent, mixed with a decaying variable and put in odd units.

The parameters are turned, shifted and scaled too. A curve of folds or of Hopf points is started
beside the point, and must report it once, with the coefficients that no change of variables alters.
"""

import dataclasses
import warnings

import jax.numpy as jnp
import numpy as np

import smst_jax as smst
from stress.disguise import log_uniform
from stress.outcome import Outcome

SIZE, TOL = 5, 1e-9


def _rotation(x, y, growth, speed):
    return [growth * x - speed * y, growth * y + speed * x]


def _cusp(w, b, c):
    return [b[0] + b[1] * w[0] + c[0] * w[0] ** 3]


def _bogdanov_takens(w, b, c):
    return [w[1], b[0] + b[1] * w[0] + c[0] * w[0] ** 2 + c[1] * w[0] * w[1]]


def _bautin(w, b, c):
    r = w[0] ** 2 + w[1] ** 2
    return _rotation(*w[:2], b[0] + b[1] * r + c[0] * r**2, 1 + c[1] * r)


def _zero_hopf(w, b, c):
    r = w[0] ** 2 + w[1] ** 2
    drift = b[0] + w[2] ** 2 + jnp.sign(c[1]) * r
    return [*_rotation(*w[:2], b[1] + c[0] * w[2] + c[2] * w[2] ** 2, 1.0), drift]


def _double_hopf(w, b, c):
    r, s = w[0] ** 2 + w[1] ** 2, w[2] ** 2 + w[3] ** 2
    first = _rotation(*w[:2], b[0] + c[0] * r + c[1] * s, 1.0)
    return [*first, *_rotation(*w[2:4], b[1] + c[2] * r + c[3] * s, 1.37)]


FORMS = {
    "cusp": _cusp,
    "bogdanov_takens": _bogdanov_takens,
    "bautin": _bautin,
    "zero_hopf": _zero_hopf,
    "double_hopf": _double_hopf,
}


def _state(w, p):
    """Its inverse is exact, since each variable is bent only by those before it."""
    return p["units"] * (p["centre"] + p["mix"] @ (w + p["bend"] @ w**2))


def _system(form):
    def field(t, z, p):
        bent, w = p["unmix"] @ (z / p["units"] - p["centre"]), []
        for at in range(SIZE):
            w.append(bent[at] - sum(p["bend"][at, k] * w[k] ** 2 for k in range(at)))
        beta = p["turn"] @ (jnp.stack([p["a"], p["b"]]) / p["scales"] - p["origin"])
        rates = form(w, beta, p["c"])
        rates = jnp.stack(
            [*rates, *(-p["decay"] * (1 + at) * w[at] for at in range(len(rates), SIZE))]
        )
        return (
            p["units"] * (p["mix"] @ (rates + p["bend"] @ (2 * jnp.stack(w) * rates))) / p["clock"]
        )

    return smst.System(field, names=[f"z{at}" for at in range(SIZE)])


SYSTEMS = {kind: _system(form) for kind, form in FORMS.items()}


@dataclasses.dataclass(frozen=True)
class Point:
    kind: str
    params: dict
    #: How far along the curve the start lies, and whether that is the curve of folds.
    distance: float
    on_folds: bool

    def __str__(self):
        curve = "folds" if self.on_folds else "Hopf points"
        return f"{self.kind} on {curve}, from {self.distance:.2g}, c {self.params['c'].round(2)}"

    def on_curve(self, s):
        """The unfolding parameters, and the first coordinates."""
        c = self.params["c"]
        if self.kind == "cusp":
            return [2 * c[0] * s**3, -3 * c[0] * s**2], [s]
        if self.kind == "bogdanov_takens":
            return (
                ([s**2 / (4 * c[0]), s], [-s / (2 * c[0])])
                if self.on_folds
                else ([0, -abs(s)], [0])
            )
        if self.kind != "zero_hopf":
            return [0, s], [0]
        return ([0, s], [0]) if self.on_folds else ([-(s**2), -c[0] * s - c[2] * s**2], [0, 0, s])

    def place(self, beta):
        p = self.params
        return dict(zip("ab", p["scales"] * (p["origin"] + p["turn"].T @ beta), strict=True))

    def invariants(self, found):
        """Pairs of a found number and the exact one."""
        c = self.params["c"]
        pairs = {
            "cusp": lambda: [(np.sign(found["c"]), np.sign(c[0]))],
            "bogdanov_takens": lambda: [
                (found["a"] / found["b"] * self.params["clock"], c[0] / c[1])
            ],
            "bautin": lambda: [(found["l2"] * self.length(2) ** 4, 4 * c[0])],
            "zero_hopf": lambda: [(found["s"], np.sign(c[1])), (found["theta"], c[0])],
            "double_hopf": lambda: [(found["theta"], c[1] / c[3]), (found["delta"], c[2] / c[0])],
        }
        return np.array(pairs[self.kind]())

    def length(self, count):
        """Of the unit eigenvector of the normal form, in the disguise."""
        columns = self.params["units"][:, None] * self.params["mix"][:, :count]
        return np.linalg.norm(columns) / count**0.5

    def run(self):
        p, system = self.params, SYSTEMS[self.kind]
        beta, w = self.on_curve(self.distance)
        kind, there = "fold" if self.on_folds else "hopf", p | self.place(beta)
        z = _state(np.pad(np.array(w, float), (0, SIZE - len(w))), p)
        frequency = (abs(self.distance) ** 0.5 if self.kind == "bogdanov_takens" else 1) / p[
            "clock"
        ]
        # An event whose solution is only a guess: bifurcation_point solves it.
        guess = dataclasses.replace(smst.equilibrium(system, there, z, throw=False), z=z)
        rough = smst.Event(
            there["a"], 0.0, guess, kind, "a", np.float64(frequency * (kind == "hopf"))
        )
        centre, reach = self.place(np.zeros(2)), 0.5 * p["scales"]
        within = {x: (centre[x] - r, centre[x] + r) for x, r in zip("ab", reach, strict=True)}
        try:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                start = smst.bifurcation_point(system, there, rough)
                curve = smst.continuation(start, "b", free="a", within=within)
            events = [x for x in curve.codim2 if x.kind == self.kind]
            if not curve.success or len(events) != 1 or len(curve.codim2) != 1:
                return Outcome(TOL, curve.reason * (not curve.success), np.inf, note=str(curve))
            solved = smst.bifurcation_point(system, p | centre, events[0], free=("a", "b"))
        except smst.SolveError as error:
            return Outcome(TOL, str(error))
        misses = [
            abs(x.params[n] - centre[n]) / r
            for x in (*events, solved)
            for n, r in zip("ab", reach, strict=True)
        ]
        found, exact = self.invariants(solved.coefficients).T
        error = max(*misses, np.abs(found / exact - 1).max() / 100)
        is_honest = abs(events[0].value - centre["b"]) <= events[0].error + 1e-15 * abs(centre["b"])
        return Outcome(
            TOL, "", error if is_honest else np.inf, 0.0, None, note=f"{events} {found} {exact}"
        )


def draw(rng):
    kind, angle = str(rng.choice(list(FORMS))), rng.uniform(0.3, 1.2)
    mix = np.eye(SIZE) + rng.uniform(-0.25, 0.25, (SIZE, SIZE))
    params = {
        "c": rng.choice([-1, 1], 4) * 10 ** rng.uniform(-0.5, 0.5, 4) * [1, 1, 0.1, 1],
        "decay": log_uniform(rng, 3, 1000),
        "bend": np.tril(rng.uniform(-0.3, 0.3, (SIZE, SIZE)), -1),
        "mix": mix,
        "unmix": np.linalg.inv(mix),
        "centre": rng.uniform(-2, 2, SIZE),
        "units": 10 ** rng.uniform(-6, 6, SIZE),
        "clock": log_uniform(rng, 1e-6, 1e6),
        "turn": np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]),
        "origin": rng.uniform(-3, 3, 2),
        "scales": 10 ** rng.uniform(-6, 6, 2),
    }
    on_folds = kind == "cusp" or (
        kind in ("bogdanov_takens", "zero_hopf") and bool(rng.integers(2))
    )
    return Point(kind, params, rng.choice([-1, 1]) * log_uniform(rng, 0.01, 0.12), on_folds)
