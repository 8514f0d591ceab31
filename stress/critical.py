"""Critical manifolds whose features are up to 10,000 times smaller than the box.

In hidden variables the manifold is the graph w = g(u), perhaps with a circle beside it, and further
fast variables v are zero on it. The fast Jacobian is triangular there, with known eigenvalues.
"""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

import smst_jax as smst
from stress.disguise import log_uniform
from stress.outcome import Outcome

#: In units of the feature. It is 1e-12 of the largest box, in which states are rounded to 1e-16.
TOL = 1e-8
LARGEST_BOX = 1e4
SHAPES = ("bump", "tanh", "cubic", "line")


def height(u, p, xp=np):
    return p["slope"] * u + p["cubic"] * u**3 - p["bump"] * xp.exp(-u * u) - p["step"] * xp.tanh(u)


def slope(u, p):
    bump = 2 * p["bump"] * u * np.exp(-u * u)
    return p["slope"] + 3 * p["cubic"] * u**2 + bump - p["step"] * (1 - np.tanh(u) ** 2)


def _circle(u, w, p):
    """Zero on the circle, if there is one, and positive on the graph."""
    return 1 + p["has_circle"] * ((u - p["circle"][0]) ** 2 + (w - p["circle"][1]) ** 2 - 2)


def _growth(u, p, xp=np):
    """The real part of the further eigenvalues. A pulse in it makes two Hopf points."""
    return p["growth"] * (1 - p["pulse"] * xp.exp(-(((u - p["at"]) / p["width"]) ** 2)))


def _fast_state(u, v, p, xp):
    return xp.concatenate([(u + p["shear"] @ v)[None], v + p["lift"] * xp.tanh(u)])


def visible(u, w, p):
    """The user's state at a point of the manifold."""
    state = np.append(_fast_state(np.float64(u), np.zeros_like(p["lift"]), p, np), w)
    return p["units"] * (state + p["origin"])


def _fast(x, y, p):
    *x, w = jnp.concatenate([x, y]) / p["units"] - p["origin"]
    # A variable is either sheared into u or lifted by it, so the change is inverted in two steps.
    rest = jnp.array(x[1:])
    u = x[0] - p["shear"] @ rest
    v = rest - p["lift"] * jnp.tanh(u)
    du = p["sign"] * (w - height(u, p, jnp)) * _circle(u, w, p) + p["coupling"] @ v
    dv = _growth(u, p, jnp) * v + p["rotation"] @ v
    dx = jax.jvp(lambda u, v: _fast_state(u, v, p, jnp), (u, v), (du, dv))[1]
    return p["units"][:-1] * dx / p["clock"]


@functools.cache
def system(fast_count):
    names = [f"x{k}" for k in range(fast_count)]
    return smst.SlowFast(_fast, lambda x, y, p: 1.0, fast_names=names, slow_names="y")


@dataclasses.dataclass(frozen=True)
class Critical:
    params: dict
    #: The ranges of u, of each further fast variable and of w.
    ranges: np.ndarray
    #: The values of u at the graph's folds and Hopf points.
    folds: list
    hopf_points: list
    label: str

    def __str__(self):
        return self.label

    def _states(self, places):
        return [visible(u, height(u, self.params), self.params) for u in places]

    def special_points(self):
        """The states at the folds, and those at the Hopf points."""
        p, (a, b) = self.params, self.params["circle"]
        on_circle = [visible(a, b + side, p) for side in (-1, 1) if p["has_circle"]]
        return self._states(self.folds) + on_circle, self._states(self.hopf_points)

    def unstable_dimension(self, u, w):
        p = self.params
        across = (w - height(u, p)) * 2 * p["has_circle"] * (u - p["circle"][0])
        own = p["sign"] * (across - slope(u, p) * _circle(u, w, p))
        return int(own > 0) + len(p["lift"]) * int(_growth(u, p) > 0)

    def sheets(self):
        """For each sheet, its least and greatest u and its number of unstable directions."""
        p, (a, b) = self.params, self.params["circle"]
        cuts = sorted([*_ends(p, self.ranges, self.folds), *self.folds, *self.hopf_points])
        sheets = [
            (low, high, self.unstable_dimension((low + high) / 2, height((low + high) / 2, p)))
            for low, high in itertools.pairwise(cuts)
        ]
        for side in (-1, 1) if p["has_circle"] else ():
            sheets.append((*sorted([a, a + side]), self.unstable_dimension(a + side, b)))
        return sorted(sheets, key=lambda sheet: sheet[0] + sheet[1])

    def _hidden(self, z):
        return z / self.params["units"] - self.params["origin"]

    def _distance(self, z):
        """The greatest distance of states from the manifold, in units of the feature."""
        p, hidden = self.params, self._hidden(z)
        u, w = hidden[:, 0], hidden[:, -1]
        off = np.abs(w - height(u, p)) / np.hypot(1, slope(u, p))
        if p["has_circle"]:
            off = np.minimum(off, np.abs(_circle(u, w, p)) / 2)
        further = np.abs(hidden[:, 1:-1] - np.outer(np.tanh(u), p["lift"]))
        return max(off.max(), further.max(initial=0))

    def run(self):
        p = self.params
        box = p["units"][:, None] * (self.ranges + p["origin"][:, None])
        found = smst.critical_manifold(system(len(box) - 1), p, box, throw=False)
        if not found.success:
            return Outcome(TOL, failure=found.reason)
        sheets, exact = self.sheets(), self.special_points()
        points = found.folds, found.hopf_points
        names = {0: "attracting", len(box) - 1: "repelling"}
        kinds = [(count, names.get(count, "saddle")) for *_, count in sheets]
        seen = [(sheet.unstable_dimension, sheet.stability) for sheet in found.sheets]
        if seen != kinds or [*map(len, points)] != [*map(len, exact)]:
            note = f"{found!r}, but there are {len(exact[0])} folds and the sheets {kinds}"
            return Outcome(TOL, error=np.inf, gradient_error=None, note=note)
        errors = [self._distance(sheet.z) for sheet in found.sheets]
        for ours, theirs in zip(points, exact, strict=True):
            errors += [
                np.abs(self._hidden(ours) - self._hidden(z)).max(axis=1).min() for z in theirs
            ]
        for sheet, (low, high, _) in zip(found.sheets, sheets, strict=True):
            u = self._hidden(sheet.z)[:, 0]
            # The ends of a half circle are at one value of u.
            expected = [self.params["circle"][0]] * 2 if abs(u[-1] - u[0]) < 1e-6 else [low, high]
            errors.append(np.abs(u[[0, -1]] - expected).max())
        return Outcome(TOL, error=float(max(errors)), gradient_error=None)


def _root(function, low, high):
    return brentq(function, low, high, xtol=1e-15, rtol=1e-15)


def _ends(p, ranges, folds):
    """The values of u at which the graph, which rises beyond its folds, leaves the box."""
    ends = []
    for inner, wall, level in zip(folds or [0.0, 0.0], *ranges[[0, -1]], strict=True):
        beyond = (height(wall, p) - level) * (wall - inner) > 0
        ends.append(_root(lambda u, w=level: height(u, p) - w, inner, wall) if beyond else wall)
    return ends


def _graph(rng, shape):
    """The parameters of g, and its folds. The strength is near 1 where the folds nearly merge."""
    p = {"slope": 1.0, "cubic": 0.0, "bump": 0.0, "step": 0.0}
    strength = 1 + log_uniform(rng, 0.01, 5)
    if shape == "cubic":
        return p | {"slope": -strength, "cubic": strength / 3}, [-1.0, 1.0]
    if shape == "tanh":
        fold = np.arccosh(np.sqrt(strength))
        return p | {"step": strength}, [-fold, fold]
    if shape == "line":
        return p, []
    side, steepest = rng.choice([-1, 1]), np.sqrt(0.5)
    p["bump"] = -side * strength * np.sqrt(np.e / 2)
    brackets = (0, side * steepest), (side * steepest, side * 5)
    return p, sorted(_root(lambda u: slope(u, p), *ends) for ends in brackets)


def _range(rng, low, high, ratio):
    """An interval `ratio` times as long as one that holds (low, high) well, anywhere around it."""
    low, high = low - 0.3 * (high - low), high + 0.3 * (high - low)
    spare = (ratio - 1) * (high - low)
    below = spare * rng.choice([rng.random(), rng.random(), 0.5, 0.0])
    return [low - below, high + spare - below]


def _ratio(rng):
    """Boxes from 1 to 10,000 times the feature, half of them above 1,000."""
    return log_uniform(rng, rng.choice([1, 1, LARGEST_BOX / 5]), LARGEST_BOX)


def _further(rng, count):
    """The parameters of the further fast variables. Those that are not lifted are zero."""
    is_lifted = rng.random(count) < 0.5
    turn = rng.uniform(0.5, 3) * np.array([[0, -1], [1, 0]]) if count == 2 else 0.0
    speed = log_uniform(rng, 1e-2, 1e2)
    return {
        "lift": is_lifted * rng.uniform(-1, 1, count),
        "shear": ~is_lifted * rng.uniform(-1, 1, count),
        "coupling": rng.uniform(-1, 1, count),
        "growth": rng.choice([-1, -1, 1]) * speed * log_uniform(rng, 1e-2, 1),
        "rotation": speed * turn * np.ones((count, count)),
    }


def draw(rng):
    further, shape = int(rng.integers(3)), SHAPES[rng.choice(4, p=[0.35, 0.25, 0.25, 0.15])]
    p, folds = _graph(rng, shape)
    ratios = [_ratio(rng) for _ in range(further + 2)]
    ratios = ratios if rng.random() < 0.5 else ratios[:1] * len(ratios)
    u = np.array([*folds, -0.5, 0.5])
    extents = [(u.min(), u.max()), *[(-1, 1)] * further, (height(u, p).min(), height(u, p).max())]
    ranges = np.array([_range(rng, *ends, r) for ends, r in zip(extents, ratios, strict=True)])
    decades = rng.choice([0, 6, 6])
    p |= _further(rng, further) | {
        "eps": log_uniform(rng, 1e-6, 1),
        "sign": rng.choice([-1.0, 1.0]),
        "clock": 10 ** rng.uniform(-decades, decades),
        "units": 10 ** rng.uniform(-decades, decades, further + 2),
        "origin": rng.choice([0, 1, 1]) * rng.uniform(-1, 1, further + 2) * np.ptp(ranges, axis=1),
        **{"pulse": 0.0, "at": 0.0, "width": 1.0, "has_circle": 0.0, "circle": np.zeros(2)},
    }

    hopf_points, (low, high) = [], _ends(p, ranges, folds)
    centre = rng.uniform(*ranges[[0, -1]].T)
    nearby = centre[0] + np.linspace(-2, 2, 400)
    is_clear = (np.abs(height(nearby, p) - centre[1]) > 2).all()
    if further == 2 and rng.random() < 0.7:
        at = rng.uniform(0.9 * low + 0.1 * high, 0.1 * low + 0.9 * high)
        across = min(np.ptp(ranges[0]), np.ptp(ranges[-1]) / abs(slope(at, p)))
        width = min(across / _ratio(rng), (high - low) / 20)
        p |= {"pulse": 1 + log_uniform(rng, 0.3, 5), "at": at, "width": width}
        hopf_points = [at + side * width * np.sqrt(np.log(p["pulse"])) for side in (-1, 1)]
    elif is_clear and np.abs(centre[:, None] - ranges[[0, -1]]).min() > 2 and rng.random() < 0.5:
        p |= {"has_circle": 1.0, "circle": centre}
    extra = " and Hopf points" * bool(hopf_points) + " and a circle" * bool(p["has_circle"])
    sizes = " by ".join(f"{ratio:.0f}" for ratio in ratios)
    label = f"{shape}{extra}, {further + 1} fast, in a box of {sizes}"
    return Critical(p, ranges, folds, hopf_points, label)
