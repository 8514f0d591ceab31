"""Branches of equilibria and of cycles whose events, spectra and endings are exact.

Each is followed three times: forward, backward, and with a target a thousand times as far.
"""

import dataclasses
import itertools
import warnings
from typing import NamedTuple

import numpy as np

import smst_jax as smst
from stress import branch_models as models
from stress import disguise
from stress.disguise import log_uniform
from stress.outcome import Outcome

_TOL = 1e-9
#: An event's stated error may be this much of its feature, and a growth rate be this far off.
_LOOSEST, _SPECTRUM = 1e-6, 1e-6
_BOTH = ("line", "folds", "near miss", "crossing", "trivial", "broken pitchfork", "isola")
_OF_CYCLES = ("hopf", "hopf and fold", "infinite period", "long period")


class Shape(NamedTuple):
    """The scalar equation, and its branch from n = -3 on."""

    #: Coefficients, by the powers of x and n.
    terms: dict
    #: x at a negative n, and the sign of x at the end, if branches could be confused there.
    start: object
    last_sign: int | None = None
    #: Where the branch turns back, and where another crosses it.
    folds: tuple = ()
    crossings: tuple = ()
    ending: str = "target"


def _real_root(*coefficients, near):
    roots = np.roots(coefficients)
    return roots[np.argmin(np.abs(roots - near))].real


def _shape(name, d):
    """`d` is the size of a narrow feature in x."""
    fold = 2 * (d / 3**0.5) ** 3
    return {
        "line": Shape({(0, 1): 0.3, (1, 0): -1}, lambda n: 0.3 * n),
        "folds": Shape(
            {(0, 1): 1, (1, 0): d**2, (3, 0): -1},
            lambda n: _real_root(-1, 0, d**2, n, near=-2),
            folds=(fold, -fold),
        ),
        "near miss": Shape(
            {(0, 2): 0.25, (0, 0): d**4, (2, 0): -1}, lambda n: np.hypot(n / 2, d**2), 1
        ),
        "crossing": Shape({(0, 2): 0.25, (2, 0): -1}, lambda n: -n / 2, -1, crossings=(0.0,)),
        "trivial": Shape({(1, 1): 1, (3, 0): -1}, lambda n: 0.0, crossings=(0.0,)),
        "broken pitchfork": Shape(
            {(1, 1): 1, (3, 0): -1, (0, 0): d**4}, lambda n: _real_root(-1, 0, n, d**4, near=0), 1
        ),
        "isola": Shape(
            {(0, 0): 1, (0, 2): -0.25, (2, 0): -1},
            lambda n: (1 - n**2 / 4) ** 0.5,
            folds=(2.0, -2.0),
            ending="closed_loop",
        ),
        "hopf": Shape({(0, 1): -1, (1, 0): -1}, lambda n: -n, ending="hopf"),
        "hopf and fold": Shape(
            {(0, 1): -1, (1, 0): d, (2, 0): -1},
            lambda n: d / 2 + (d**2 / 4 - n) ** 0.5,
            folds=(d**2 / 4,),
            ending="hopf",
        ),
        "infinite period": Shape({(1, 0): -0.1}, lambda n: 0.0, ending="infinite_period"),
        "long period": Shape({(1, 0): -0.1}, lambda n: 0.0),
    }[name]


def _draw_plane(rng, is_cycle):
    """The kind of its events, and its numbers in the order of `branch_models.growth`."""
    kinds = ["torus", "period_doubling"] if is_cycle else ["hopf", "hopf"]
    kind, is_bump = rng.choice([*kinds, "branch_point"]), rng.random() < 0.25
    # Between two branch points the equations are nearly singular, the more so the closer they are.
    narrowest = 3e-3 if is_cycle or kind == "branch_point" else 1e-4
    half = rng.uniform(0.3, 0.8) if is_bump else log_uniform(rng, narrowest, 0.8)
    levelling = 1.0 if is_cycle else rng.choice([1.0, 1e-2])
    # Real ones are doubles, as by symmetry, or close pairs.
    split = (
        rng.choice([0, 1]) * half**2 * log_uniform(rng, 1e-2, 0.5) * (kind not in ("torus", "hopf"))
    )
    turn = {"hopf": rng.uniform(0.5, 3), "torus": rng.uniform(0.05, 0.45), "period_doubling": 0.5}
    sign, centre = 1 if is_cycle else rng.choice([1, 1, -1]), rng.uniform(-1, 1)
    cubic = -1 if is_cycle else rng.choice([-1, 1])
    numbers = sign, centre, half, levelling, is_bump, 0, split, turn.get(kind, 0), cubic
    return str(kind), np.array(numbers, float)


_QUIET = "", np.array([0, 0, 1, 1, 0, -1.3, 0, 0.3, -1], float)


@dataclasses.dataclass(frozen=True)
class Branch:
    is_cycle: bool
    name: str
    shape: Shape
    kinds: tuple
    params: dict
    #: ν at the start and at the target.
    ends: tuple

    def __str__(self):
        p, planes = self.params, zip(self.kinds, self.params["planes"], strict=True)
        pairs = [f"{kind} {'bump ' * int(x[4])}{x[2]:.0e} wide" for kind, x in planes if kind]
        return (
            f"{'cycles' if self.is_cycle else 'equilibria'}, {', '.join([self.name, *pairs])}, "
            f"{'log μ' if p['is_log'] else 'μ'} from {self.ends[0]:.2g} to {self.ends[1]:.2g}, "
            f"offset {p['mu_offset']:.2g}{', plain' * (p['shape'] == 0)}"
        )

    def events(self):
        """Pairs of a kind and ν, in order. A Hopf point's kind has its criticality."""
        found = [("branch_point", models.unbounded(n)) for n in self.shape.crossings]
        is_double = np.array_equal(*self.params["planes"][[0, -1]]) and len(self.kinds) == 2
        for kind, plane in zip(self.kinds, self.params["planes"], strict=True):
            _, centre, half, levelling, is_bump, _, split, _, cubic = plane
            if kind == "hopf":
                kind += (
                    " degenerate" if is_double else f" {'sub' if cubic > 0 else 'super'}critical"
                )
            for level in (split, -split) if kind in ("branch_point", "period_doubling") else (0,):
                square = (half**2 - level) / (1 + levelling * level)
                distance = (half**2 * (1 - np.log2(1 + level)) if is_bump else square) ** 0.5
                found += [(kind, centre + side * distance) for side in (-1, 1) if kind]
        last = {"target": self.ends[1], "closed_loop": self.ends[0]}.get(self.shape.ending, 0.0)
        turns, events = [self.ends[0], *map(models.unbounded, self.shape.folds), last], []
        for a, b in itertools.pairwise(turns):
            passed = [event for event in found if min(a, b) < event[1] < max(a, b)]
            events += [*sorted(passed, key=lambda event: abs(event[1] - a)), ("fold", b)]
        return events[:-1]

    def _start(self):
        p = self.params | {"mu": models.parameter(self.ends[0], self.params)}
        x = self.shape.start(models.bounded(self.ends[0]))
        if self.is_cycle:
            state = disguise.visible(np.zeros(2), np.array([(x + p["level"]) ** 0.5, 0]), p)
            return smst.periodic_orbit(models.system(True), p, state)
        state = disguise.visible(np.eye(5)[0] * x, p["follows"] * np.array([x]), p)
        return smst.equilibrium(models.system(False), p, state)

    def _exact_at(self, point):
        """x, and the real parts of the exact spectrum at that x, largest first."""
        p, nu = self.params, float(models.position(point.params["mu"], self.params))
        u, w = disguise.hidden(np.reshape(point.z, (-1, len(point.names)))[0], p, np)
        x, n = w @ w - p["level"] if self.is_cycle else u[0], models.bounded(nu)
        rates = [
            models.growth(nu, plane) + side * plane[6] for plane in p["planes"] for side in (1, -1)
        ]
        slope = models.scalar_slope(x, n, p["scalar"])
        if not self.is_cycle:
            return x, np.sort([slope, *rates, -disguise.true_eps(p)])[::-1]
        period = 2 * np.pi / (p["omega"] * (1 - models.unevenness(n, p) ** 2) ** 0.5)
        return x, period * np.sort([2 * (w @ w) * slope, *rates])[::-1]

    def _judged(self, branch, expected, ending):
        """The largest error of an event in ν, or what is wrong."""
        p, events = self.params, list(branch.events)
        if branch.ending != ending:
            return f"ends with {branch.ending}"
        if ending == "hopf":
            criticality = "subcritical" if self.shape.folds else "supercritical"
            expected = [*expected, (f"hopf {criticality}", 0.0)]
        if ending == "infinite_period" and abs(models.position(branch[-1].params["mu"], p)) > 1e-3:
            return "ends too soon"
        kinds = [f"{event.kind} {event.criticality or ''}".strip() for event in events]
        if kinds != [kind for kind, _ in expected]:
            return f"has {', '.join(kinds) or 'no events'}"
        worst = 0.0
        for event, (_, nu) in zip(events, expected, strict=True):
            exact, slope = models.parameter(nu, p), abs(p["mu_unit"]) * np.exp(nu * p["is_log"])
            rounding, miss = 1e-15 * (abs(exact) + slope), abs(event.value - exact)
            if not miss - rounding <= event.error <= _LOOSEST * slope:
                return f"{event.kind} is off by {miss / slope:.1e} ± {event.error / slope:.1e}"
            worst = max(worst, miss / slope)
        at_events = {event.index for event in events}
        for index in set(range(len(branch))) - at_events:
            rates = self._exact_at(branch[index])[1]
            is_clear = np.abs(rates).min() > _SPECTRUM
            if is_clear and branch.unstable_dimension[index] != (rates > 0).sum():
                return f"has a wrong unstable dimension at point {index}"
        for point in branch[len(branch) // 2 :: len(branch)] if self.is_cycle else ():
            rates = self._exact_at(point)[1]
            if np.abs(point.log_multipliers.real - rates).max() > _SPECTRUM * (
                1 + np.abs(rates).max()
            ):
                return "has wrong multipliers"
        return worst

    def _runs(self):
        """Each branch, with its events and its ending."""
        first, target = (models.parameter(nu, self.params) for nu in self.ends)
        start, events, ending = self._start(), self.events(), self.shape.ending
        forward = smst.continuation(start, "mu", until=target)
        yield "forward", forward, events, ending
        if ending == "closed_loop":
            back = smst.continuation(
                start, "mu", until=target, direction=int(np.sign(first - target))
            )
        else:
            last = forward.events[-1] if ending == "hopf" else forward[-1]
            back = smst.continuation(last, "mu", until=first)
        yield "backward", back, events[::-1], ending if ending == "closed_loop" else "target"
        far = smst.continuation(start, "mu", until=first + 1000 * (target - first))
        yield "far", far, events, ending

    def run(self):
        worst, points = 0.0, 0
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Failure|Step limit")
                for way, branch, events, ending in self._runs():
                    if not branch.success:
                        return Outcome(_TOL, f"{way}: {branch.reason}")
                    if any(event.kind == "unresolved" for event in branch.events):
                        return Outcome(_TOL, f"{way}: {branch}")
                    verdict, sign = self._judged(branch, events, ending), self.shape.last_sign
                    if way != "backward" and sign and self._exact_at(branch[-1])[0] * sign < 0:
                        verdict = "ends on another branch"
                    if isinstance(verdict, str):
                        return Outcome(
                            _TOL, error=np.inf, gradient_error=None, note=f"{way}: {verdict}"
                        )
                    worst, points = max(worst, verdict), max(points, len(branch))
        except smst.SolveError as failure:
            return Outcome(_TOL, str(failure))
        return Outcome(_TOL, error=worst, gradient_error=None, intervals=points)


def draw(rng):
    is_cycle = rng.random() < 0.1
    name = str(rng.choice(_BOTH + _OF_CYCLES * is_cycle))
    d = log_uniform(rng, 3e-2 if is_cycle else 1e-2, 0.5)
    shape, is_log = _shape(name, d), rng.random() < 0.25
    planes = [_draw_plane(rng, is_cycle) if name not in _OF_CYCLES else _QUIET]
    if not is_cycle:
        planes.append([planes[0], _draw_plane(rng, False), _QUIET][rng.integers(3)])
    fast, slow = (2, 2) if is_cycle else (5, 1)
    params = disguise.draw(rng, fast, slow, log_uniform(rng, 0.1 if is_cycle else 1e-4, 1), 10.0)
    params = models.plain(params) if rng.random() < 0.4 else params
    coefficients = np.zeros((4, 3))
    for powers, value in shape.terms.items():
        coefficients[powers] = value
    uneven = {"infinite period": [1, 0.3, 0], "long period": [1 - d**3, 0, -0.1]}
    shrinks = shape.ending == "hopf"
    params |= {
        "scalar": coefficients,
        "planes": np.array([numbers for _, numbers in planes]),
        "is_log": 1.0 * is_log,
        "mu_unit": rng.choice([-1, 1]) * 10 ** (rng.choice([0, 6]) * rng.uniform(-1, 1)),
        "mu_offset": 0.0 if is_log else rng.choice([0, 0, 3, 100]) * rng.uniform(-1, 1),
        "follows": rng.choice([0, 0.3]),
        "omega": rng.uniform(1, 3),
        "uneven": np.array(uneven.get(name, [rng.uniform(0, 0.7) * (not shrinks), 0, 0]), float),
        "level": 0.0 if shrinks else 2.0,
        # At a Hopf point the angle does not exist, and then it is not needed.
        "smoothing": 1.0 * shrinks,
    }
    ends = [side * 2.5 * log_uniform(rng, 1, 5 if is_log else 4e3) for side in (-1, 1)]
    if name == "isola":
        ends = [-2.2, 3 + ends[1]]
    return Branch(is_cycle, name, shape, tuple(kind for kind, _ in planes), params, tuple(ends))
