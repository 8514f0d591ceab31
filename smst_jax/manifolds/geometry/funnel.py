"""The search for canards: the strong one first, then both slow manifolds by continuation from it.

Each manifold is swept from its gate to the section, where it draws a spiral. Every crossing of the
two spirals is a first guess for a canard.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev

from smst_jax.collocation import engine, scheme
from smst_jax.collocation.attempt import ULP, Guess
from smst_jax.collocation.curve import Curve
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import Layout
from smst_jax.manifolds.geometry.passage import (
    ATTRACTING,
    RATE,
    REPELLING,
    STATE,
    Frame,
    Passage,
    rates_and_jacobians,
    row,
    solve_finely,
)
from smst_jax.system import Model, Plane

#: Gates move out until a disturbance there shrinks by exp(-DECAY) on its way to the node.
DECAY = 32.0
_FIRST_GATE, _GATE_GROWTH = 1.0, 1.25
#: The turn of a trace, in radians, and its length, in the node's units, that a step aims at.
_TURN, _CHORD = 0.12, 0.15
#: A sweep ends this far toward the weak canard, about which everything is below rounding.
_REACH, _MAX_REACH = 0.95, 4.0
_MAX_SOLVES = 3000
#: A trace this far from the strong canard has left the node.
_MAX_TRACE = 15.0
#: Canard k makes about 2k half-turns on both traces together, shared unevenly. These are extra.
_SPARE_TURNS = 2.5
#: A canard this near the weak one that misses `tol` is lost in rounding, and ends the search.
_DEEP = 1e-5
_ALONG_GATE = np.array([1.0, 0.0, 0.0])


class Solved(NamedTuple):
    problem: Passage
    solution: engine.Solution

    @property
    def is_accurate(self) -> bool:
        return bool(np.asarray(self.solution.attempt.error) <= self.solution.tol)

    @property
    def guess(self) -> Guess:
        return Guess(self.solution.attempt.curve, self.solution.attempt.free)

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and the states at the mesh points."""
        last = self.solution.attempt
        values = np.asarray(last.curve.values)
        t = np.asarray(last.curve.mesh) * np.asarray(last.free)
        return t, np.concatenate([values[:, 0], values[-1:, -1]])


class Sweep(NamedTuple):
    halves: list[Solved]
    #: `Funnel.place` of each half.
    places: np.ndarray
    #: It ended before its trace had turned far enough or had come to rest.
    broke_off: bool


class Funnel:
    """The search near one node, with the section `normal · (z - node) = offset`."""

    def __init__(self, model: Model, frame: Frame, options: Options) -> None:
        self.model, self.frame, self.options = model, frame, options
        self.normal, self.offset = np.zeros_like(frame.node), 0.0
        self.layout: Layout = options.layout(0, len(frame.node))
        self.gates = {ATTRACTING: _FIRST_GATE, REPELLING: _FIRST_GATE}
        self.decay = dict.fromkeys(self.gates, 0.0)
        #: The least distance on the section that is more than noise.
        self.rounding = 1e-10 + 100 * ULP * frame.cancelling * frame.tau**2

    def solve(self, problem: Passage, guess: Guess) -> Solved:
        return Solved(problem, solve_finely(problem, self.layout, guess, self.options))

    def whole(self, gates: dict[int, float]) -> Passage:
        first = self.frame.gate(ATTRACTING, gates[ATTRACTING], 0)
        last = self.frame.gate(REPELLING, gates[REPELLING], 1)
        return self.frame.problem(self.model, first + last)

    def strong_canard(self) -> Solved:
        """Start from the slow flow's tangent, and move each gate out while its sheet allows."""
        frame = self.frame
        t = frame.tau * _FIRST_GATE * np.linspace(-1, 1, 9)
        line = self._fitted(t, frame.node + t[:, None] * frame.velocity, t[0], t[-1], 1)
        best = self.solve(self.whole(self.gates), line)
        growing = [ATTRACTING, REPELLING] if best.is_accurate else []
        while growing:
            side = growing.pop(0)
            t, z = best.samples()
            gates = self.gates | {side: self.gates[side] * _GATE_GROWTH}
            end, ends = (0 if side == ATTRACTING else -1), t[[0, -1]]
            speed = abs(np.gradient(z @ frame.gradient, t)[end]) * frame.tau
            ends[end] += side * min((gates[side] - self.gates[side]) / speed, np.ptp(t) / 2)
            trial = self.solve(self.whole(gates), self._fitted(t, z, ends[0], ends[1], 4))
            if trial.is_accurate and (decay := self._decay(trial, side)) > self.decay[side]:
                best, self.gates, self.decay[side] = trial, gates, decay
                growing += [side] * (decay < DECAY)
        return best

    def _decay(self, canard: Solved, side: int) -> float:
        """∫ |Re λ| dt on one sheet; 0 if the gate is nearing the sheet's other end."""
        t, z = canard.samples()
        count = self.model.fast_count
        jacobians = np.asarray(rates_and_jacobians(self.model, z)[1])
        real = np.sort(np.linalg.eigvals(jacobians[:, :count, :count]).real, axis=1)
        rate = np.maximum(side * real[:, len(self.frame.others[ATTRACTING])], 0)
        is_sound = t[-1] > 0 and rate[0 if side == ATTRACTING else -1] > 0.8 * rate.max()
        return float(np.trapezoid(rate, t)) if is_sound else 0.0

    def _fitted(self, t: np.ndarray, z: np.ndarray, start: float, end: float, degree: int) -> Guess:
        """A guess from `start` to `end`: a polynomial near these samples of a smooth curve."""
        mesh = np.linspace(0, 1, self.layout.intervals + 1)
        nodes = mesh[:-1, None] + mesh[1] * scheme.lobatto_nodes(self.layout.slots)
        times = start + (end - start) * nodes
        degree = min(degree, len(t) - 1)
        values = np.stack([Chebyshev.fit(t, column, degree)(times) for column in z.T], axis=-1)
        return Guess(Curve(mesh, values), np.array([end - start]))  # type: ignore[arg-type]

    def half(self, side: int, aim: np.ndarray, heading: np.ndarray, guess: Guess) -> Solved:
        """From one gate to the section, backward in time on the repelling sheet. Its `place` is
        level with `aim`, seen along `heading`."""
        frame = self.frame
        measures = [
            row(0, STATE, self.normal / self._unit),
            row(1, STATE, frame.critical * frame.tau),
            row(1, RATE, frame.critical * frame.tau**2),
        ]
        conditions = [
            *frame.gate(side, self.gates[side], 0),
            *frame.settled(-side, 1),
            (row(1, STATE, self.normal), self.offset),
            (np.tensordot(heading, measures, 1), heading @ aim),
        ]
        return self.solve(frame.problem(self.model, conditions), guess)

    def place(self, solved: Solved) -> np.ndarray:
        """The start's position on its gate, then the critical coordinate and its rate at the end.
        Each changes by about 1 in the outermost turn."""
        frame, z = self.frame, solved.samples()[1]
        rates = np.asarray(rates_and_jacobians(self.model, z)[0])[-1]
        end = np.stack([(z[-1] - frame.node) * frame.tau, rates * frame.tau**2]) @ frame.critical
        return np.append((z[0] - frame.node) @ self.normal / self._unit, end)

    @property
    def _unit(self) -> float:
        return self.normal @ self.frame.velocity * self.frame.tau

    def sweeps(self, strong: Solved, plane: Plane, ratio: float, count: int) -> dict[int, Sweep]:
        """Extend both slow manifolds to a plane, which becomes the section. There are no sweeps
        unless the strong canard crosses it the way that the slow flow does, and they stay near."""
        self.normal = np.asarray(plane.normal)
        self.offset = float(plane.value) - self.normal @ self.frame.node
        t, z = strong.samples()
        heights = (z - self.frame.node) @ self.normal - self.offset
        from_fold = np.abs((z - self.frame.node) @ self.frame.gradient)
        # Far from the node the canard may come back to the section.
        passes = np.flatnonzero(np.diff(heights > 0))
        at = min(passes, key=lambda at: from_fold[at], default=None)
        if at is None or (heights[at + 1] - heights[at]) * self._unit < 0:
            return {}
        sweeps = {}
        for side, start in ((ATTRACTING, 0), (REPELLING, -1)):
            guess = self._fitted(t, z, t[start], t[at : at + 2].mean(), 10)
            aim = _ALONG_GATE * (heights[start] + self.offset) / self._unit
            sweep = self._sweep(self.half(side, aim, _ALONG_GATE, guess), side, ratio, count)
            if sweep is None:
                return {}
            sweeps[side] = sweep
        return sweeps

    def _sweep(self, first: Solved, side: int, ratio: float, count: int) -> Sweep | None:
        """Pseudo-arclength continuation from the strong canard toward the weak one, until the
        trace has turned far enough for `count` canards, or has come to rest. None if it strays."""
        halves, places = [first], [self.place(first)]
        span = self.gates[side] * max(1 / ratio - 1, 1e-3) * _REACH
        heading, step, turned, chord = side * _ALONG_GATE, 1e-3 * ratio * span, 0.0, 0j
        for _ in range(_MAX_SOLVES if first.is_accurate else 0):
            left = span - side * (places[-1][0] - places[0][0])
            step = min(step, span / 20, left + 1e-3 * span if left > 0 else np.inf)
            half = self.half(side, places[-1] + step * heading, heading, halves[-1].guess)
            change = (place := self.place(half)) - places[-1]
            new_chord = complex(*change[1:])
            if half.is_accurate and abs(new_chord) < self.rounding:
                return Sweep(halves, np.array(places), broke_off=len(halves) < 3)
            turn = float(np.angle(new_chord * chord.conjugate())) if chord else 0.0
            swerve = np.linalg.norm(change / step - heading) if chord else 0.0
            excess = max(abs(turn) / _TURN, abs(new_chord) / _CHORD, swerve / _TURN / 2)
            if not half.is_accurate or excess > 2.5:
                if (step := step / 3) < 1e-9:
                    break
                continue
            if np.abs(place - places[0])[1:].max() > _MAX_TRACE:
                return None
            halves.append(half)
            places.append(place)
            turned, chord, step = turned + turn, new_chord, float(np.linalg.norm(change))
            heading = change / step
            step *= np.clip((excess + 1e-9) ** -0.7, 0.5, 1.6)
            # Far from the node the weak canard is not where its tangent says, so a trace that has
            # turned too little is followed further.
            half_turns, done = abs(turned) / np.pi, side * (place[0] - places[0][0]) / span
            if half_turns > 2 * count + _SPARE_TURNS or (
                done >= 1 and half_turns > 0.5 / ratio - 2
            ):
                return Sweep(halves, np.array(places), broke_off=False)
            if abs(done) > _MAX_REACH:
                break
        return Sweep(halves, np.array(places), broke_off=True)

    def canard(self, sweeps: dict[int, Sweep], steps: np.ndarray) -> Solved | None:
        """The canard where the traces cross, after these numbers of steps, unless it is lost."""
        guesses, ranges = [], []
        for (side, sweep), at in zip(sweeps.items(), steps, strict=True):
            before, after = sweep.places[int(at) : int(at) + 2]
            aim, length = before + at % 1 * (after - before), np.linalg.norm(after - before)
            heading, nearest = (after - before) / length, sweep.halves[round(at)]
            guesses.append(self.half(side, aim, heading, nearest.guess).guess)
            ranges.append((aim[0], 5 * length))
        canard = self.solve(self.whole(self.gates), _joined(*guesses))
        position, leeway = ranges[0]
        is_there = abs(self.place(canard)[0] - position) <= leeway
        return canard if canard.is_accurate and is_there else None

    def secondary_canards(
        self, strong: Solved, sweeps: dict[int, Sweep], count: int
    ) -> tuple[list[Solved], bool]:
        """The strong canard and up to `count` more, and whether one was lost above rounding."""
        found = [strong]
        trace = sweeps[ATTRACTING].places[:, 1:]
        for steps in crossings(trace, sweeps[REPELLING].places[:, 1:]):
            if len(found) > count:
                break
            if (canard := self.canard(sweeps, steps)) is None:
                depth = np.linalg.norm(trace[int(steps[0])] - trace[-1])
                return found, bool(depth > max(_DEEP, 1e3 * self.rounding))
            # Nearly tangent polygons cross several times, and so may a canard and the section.
            durations = np.array([one.samples()[0][-1] for one in (canard, *found)])
            if np.abs(durations[1:] - durations[0]).min() > 1e-4 * self.frame.tau:
                found.append(canard)
        return found, False


def crossings(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Where two polygonal lines from one start cross again: a place on each, in the order of a."""
    p, q = a @ [1, 1j], b @ [1, 1j]
    along_p, along_q, gap = np.diff(p)[:, None], np.diff(q), q[:-1] - p[:-1, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        area = (along_p.conj() * along_q).imag
        s, t = (gap.conj() * along_q).imag / area, (gap.conj() * along_p).imag / area
    i, j = np.nonzero((s >= 0) & (s < 1) & (t >= 0) & (t < 1))
    places = np.column_stack([i + s[i, j], j + t[i, j]])[i + j > 0]
    return places[np.argsort(places[:, 0])]


@jax.jit
def _joined(before: Guess, after: Guess) -> Guess:
    """One half, then the other one backward, on every second mesh point."""
    duration = before.free - after.free
    share = before.free[0] / duration[0]
    rest = share + (1 - share) * (1 - after.curve.mesh[-2::-1])
    mesh = jnp.concatenate([share * before.curve.mesh, rest]).at[-1].set(1.0)
    values = jnp.concatenate([before.curve.values, after.curve.values[::-1, ::-1]])
    return Guess(Curve.sample(Curve(mesh, values), mesh[::2], values.shape[1]), duration)
