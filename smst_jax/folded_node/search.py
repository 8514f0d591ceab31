"""The search for canards: the strong one first, then both slow manifolds by continuation from it.

Each manifold is a family of trajectories from its boundary line to a section, which it meets in a
spiral about the weak canard. Every crossing of the two spirals is a first guess for a secondary
canard (Desroches, Krauskopf and Osinga, SIAM J. Appl. Dyn. Syst. 7, 2008). Lengths are in the
node's own units: see `FunnelSearch.coordinates`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev

from smst_jax.collocation.curve import Curve, Guess, node_times
from smst_jax.collocation.options import Options
from smst_jax.core.sharing import shared_jit
from smst_jax.folded_node.geometry import ATTRACTING, REPELLING, NodeGeometry, rates_and_jacobians
from smst_jax.folded_node.problem import (
    RATE,
    STATE,
    Condition,
    Passage,
    SolvedPassage,
    critical_rates,
    row,
)
from smst_jax.numerics.polynomials import lobatto_nodes
from smst_jax.numerics.scales import ULP
from smst_jax.system import Model, Plane

#: Boundary lines move out by this factor, until an error there decays to rounding, exp(-_DECAY).
_LINE_GROWTH, _DECAY = 1.25, 32.0
#: A line at which the attraction is below this fraction of its peak nears the sheet's other end.
_MIN_ATTRACTION = 0.8
#: The turn of a spiral, in radians, and the chord that a step aims at; by how much it may exceed.
_TURN, _CHORD, _MAX_EXCESS = 0.12, 0.15, 2.5
#: Continuation goes this fraction of the way to the weak canard, about which all is below rounding.
_TO_WEAK = 0.95
#: It breaks off at this multiple of that way, after so many solves, or at so short a step.
_MAX_WAY, _MAX_SOLVES, _MIN_STEP = 4.0, 3000, 1e-9
#: A spiral this far from the strong canard has left the node.
_MAX_RADIUS = 15.0
#: Canard k makes about 2k half-turns on both spirals together, split unevenly. These are extra.
_SPARE_TURNS = 2.5
#: A canard this near the weak one that misses `tol` is lost in rounding, and ends the search.
_NEAR_WEAK = 1e-5
#: Canards whose durations differ by less than this, in τ, are one.
_SAME_DURATION = 1e-4
#: A line moves out at most so many times to let the canards reach a section.
_MAX_EXTENSIONS = 12
_ALONG_LINE = np.array([1.0, 0.0, 0.0])


class Spiral(NamedTuple):
    """A slow manifold's trajectories to the section, and the `coordinates` of each."""

    trajectories: list[SolvedPassage]
    points: np.ndarray
    #: It ended before it had turned far enough or had reached its centre.
    broke_off: bool


class FunnelSearch:
    """The search near one node, with the section `normal · (z - node) = offset`."""

    def __init__(self, model: Model, node: NodeGeometry, options: Options) -> None:
        self.model, self.node, self.options = model, node, options
        #: `unit` is how far the strong canard moves across the section in the time τ.
        self.normal, self.offset, self.unit = np.zeros_like(node.z), 0.0, 1.0
        self.layout = options.layout(0, len(node.z))
        #: By sheet: the distance of its boundary line, in τ, and `∫ |Re λ| dt` from there.
        self.lines = {ATTRACTING: 1.0, REPELLING: 1.0}
        self.decay = dict.fromkeys(self.lines, 0.0)
        #: The least distance on the section that is more than noise.
        self.rounding = 1e-10 + 100 * ULP * node.cancelling * node.tau**2

    def _solve(self, conditions: list[Condition], guess: Guess) -> SolvedPassage:
        rows, targets = map(np.array, zip(*conditions, strict=True))
        problem = Passage(self.model, self.node.z, rows, targets)  # type: ignore[arg-type]
        return problem.solve(self.layout, guess, self.options)

    def _line_to_line(self, lines: dict[int, float], guess: Guess) -> SolvedPassage:
        first = self.node.on_line(ATTRACTING, lines[ATTRACTING], 0)
        return self._solve(first + self.node.on_line(REPELLING, lines[REPELLING], 1), guess)

    def strong_canard(self) -> SolvedPassage:
        """Start from the reduced flow's tangent, and move each line out while its sheet allows."""
        node, t = self.node, self.node.tau * np.linspace(-1, 1, 9)
        tangent = self._fitted(t, node.z + t[:, None] * node.velocity, t[0], t[-1], 1)
        best = self._line_to_line(self.lines, tangent)
        growing = [ATTRACTING, REPELLING] if best.is_accurate else []
        while growing:
            side = growing.pop(0)
            t, z = best.samples()
            lines = self.lines | {side: self.lines[side] * _LINE_GROWTH}
            end, ends = (0 if side == ATTRACTING else -1), t[[0, -1]]
            speed = abs(np.gradient(z @ node.gradient, t)[end]) * node.tau
            ends[end] += side * min((lines[side] - self.lines[side]) / speed, np.ptp(t) / 2)
            trial = self._line_to_line(lines, self._fitted(t, z, ends[0], ends[1], 4))
            if trial.is_accurate and (decay := self._decay(trial, side)) > self.decay[side]:
                best, self.lines, self.decay[side] = trial, lines, decay
                growing += [side] * (decay < _DECAY)
        return best

    def reaching(self, canards: list[SolvedPassage], plane: Plane) -> list[SolvedPassage]:
        """With a line moved out until the strong one crosses a plane, if the sheet allows."""
        for _ in range(_MAX_EXTENSIONS):
            heights = canards[0].samples()[1] @ np.asarray(plane.normal) - float(plane.value)
            if heights.min() < 0 < heights.max():
                break
            side = ATTRACTING if abs(heights[0]) < abs(heights[-1]) else REPELLING
            lines = self.lines | {side: self.lines[side] * _LINE_GROWTH}
            move = lines[side] - self.lines[side]
            longer = [self._line_to_line(lines, self._lengthened(x, side, move)) for x in canards]
            if not (all(x.is_accurate for x in longer) and self._decay(longer[0], side)):
                break
            canards, self.lines = longer, lines
        return canards

    def _lengthened(self, canard: SolvedPassage, side: int, move: float) -> Guess:
        """A guess whose last interval on one side goes straight on, for `move` more τ."""
        (t, z), values = canard.samples(), np.array(canard.guess.curve.values)
        end, inner = (0, 1) if side == ATTRACTING else (-1, -2)
        velocity = (z[end] - z[inner]) / (t[end] - t[inner])
        t[end] += side * move / abs(velocity @ self.node.gradient * self.node.tau)
        times = node_times(t, lobatto_nodes(self.layout.nodes))[end]  # type: ignore[arg-type]
        values[end] = z[inner] + np.outer(times - t[inner], velocity)
        return Guess(Curve((t - t[0]) / np.ptp(t), values), np.ptp(t)[None])  # type: ignore[arg-type]

    def _decay(self, canard: SolvedPassage, side: int) -> float:
        """`∫ |Re λ| dt` on one sheet; 0 if the line is nearing the sheet's other end."""
        (t, z), count = canard.samples(), self.model.fast_count
        jacobians = np.asarray(rates_and_jacobians(self.model, z)[1])
        real = critical_rates(jacobians[:, :count, :count], len(self.node.others[ATTRACTING]))
        rate = np.maximum(side * real, 0)
        is_strong = rate[0 if side == ATTRACTING else -1] > _MIN_ATTRACTION * rate.max()
        return float(np.trapezoid(rate, t)) if t[-1] > 0 and is_strong else 0.0

    def _fitted(self, t: np.ndarray, z: np.ndarray, start: float, end: float, degree: int) -> Guess:
        """A guess from `start` to `end`: a polynomial near these samples of a smooth curve."""
        mesh: Any = np.linspace(0, 1, self.layout.intervals + 1)
        times = start + (end - start) * node_times(mesh, lobatto_nodes(self.layout.nodes))
        values = [Chebyshev.fit(t, column, min(degree, len(t) - 1))(times) for column in z.T]
        return Guess(Curve(mesh, np.stack(values, axis=-1)), np.array([end - start]))  # type: ignore[arg-type]

    def _to_section(self, side: int, predicted: Any, tangent: Any, guess: Guess) -> SolvedPassage:
        """From one line to the section, backward in time on the repelling sheet, with the
        pseudo-arclength condition `tangent · (coordinates - predicted) = 0`."""
        node = self.node
        coordinates = [
            row(0, STATE, self.normal / self.unit),
            row(1, STATE, node.critical * node.tau),
            row(1, RATE, node.critical * node.tau**2),
        ]
        conditions = [
            *node.on_line(side, self.lines[side], 0),
            *node.without_layers(-side, 1),
            (row(1, STATE, self.normal), self.offset),
            (np.tensordot(tangent, coordinates, 1), tangent @ predicted),
        ]
        return self._solve(conditions, guess)

    def coordinates(self, solved: SolvedPassage) -> np.ndarray:
        """The start's position along its line, then the critical coordinate and its rate at the
        end, in which the spiral is drawn. Each changes by about 1 in the outermost turn."""
        node, z = self.node, solved.samples()[1]
        rates = np.asarray(rates_and_jacobians(self.model, z)[0])[-1]
        end = np.stack([(z[-1] - node.z) * node.tau, rates * node.tau**2]) @ node.critical
        return np.append((z[0] - node.z) @ self.normal / self.unit, end)

    def spirals(self, strong: SolvedPassage, plane: Plane, count: int) -> dict[int, Spiral]:
        """Extend both slow manifolds to a plane, which becomes the section. There are none unless
        the strong canard crosses it the way that the reduced flow does, and they stay near."""
        self.normal = np.asarray(plane.normal)
        self.offset = float(plane.value) - self.normal @ self.node.z
        self.unit = self.normal @ self.node.velocity * self.node.tau
        t, z = strong.samples()
        heights = (z - self.node.z) @ self.normal - self.offset
        from_fold = np.abs((z - self.node.z) @ self.node.gradient)
        # Far from the node the canard may come back to the section.
        at = min(np.flatnonzero(np.diff(heights > 0)), key=lambda at: from_fold[at], default=None)
        if at is None or (heights[at + 1] - heights[at]) * self.unit < 0:
            return {}
        spirals = {}
        for side, start in ((ATTRACTING, 0), (REPELLING, -1)):
            guess = self._fitted(t, z, t[start], t[at : at + 2].mean(), 10)
            position = _ALONG_LINE * (heights[start] + self.offset) / self.unit
            first = self._to_section(side, position, _ALONG_LINE, guess)
            if (spiral := self._continue(first, side, count)) is None:
                return {}
            spirals[side] = spiral
        return spirals

    def _continue(self, first: SolvedPassage, side: int, count: int) -> Spiral | None:
        """Pseudo-arclength continuation from the strong canard toward the weak one, until the
        spiral has turned enough for `count` canards. None if it leaves the node.

        It is not that of `branches`: it steers by the spiral's angle, since the inner turns are
        exponentially small beside the trajectories.
        """
        family, points, ratio = [first], [self.coordinates(first)], self.node.ratio
        way = self.lines[side] * max(1 / ratio - 1, 1e-3) * _TO_WEAK
        tangent, step, turned, chord = side * _ALONG_LINE, 1e-3 * ratio * way, 0.0, 0j
        for _ in range(_MAX_SOLVES if first.is_accurate else 0):
            left = way - side * (points[-1][0] - points[0][0])
            step = min(step, way / 20, left + 1e-3 * way if left > 0 else np.inf)
            trial = self._to_section(side, points[-1] + step * tangent, tangent, family[-1].guess)
            change = (point := self.coordinates(trial)) - points[-1]
            new_chord = complex(*change[1:])
            if trial.is_accurate and abs(new_chord) < self.rounding:
                return Spiral(family, np.array(points), broke_off=len(family) < 3)
            turn = float(np.angle(new_chord * chord.conjugate())) if chord else 0.0
            correction = np.linalg.norm(change / step - tangent) if chord else 0.0
            excess = max(abs(turn) / _TURN, abs(new_chord) / _CHORD, correction / _TURN / 2)
            if not trial.is_accurate or excess > _MAX_EXCESS:
                if (step := step / 3) < _MIN_STEP:
                    break
                continue
            if np.abs(point - points[0])[1:].max() > _MAX_RADIUS:
                return None
            family.append(trial)
            points.append(point)
            turned, chord, step = turned + turn, new_chord, float(np.linalg.norm(change))
            tangent = change / step
            step *= np.clip((excess + 1e-9) ** -0.7, 0.5, 1.6)
            # Far from the node the weak canard is not where its tangent says, so a spiral that is
            # short of the 1 / (2 ratio) half-turns of theory is followed further.
            half_turns, done = abs(turned) / np.pi, side * (point[0] - points[0][0]) / way
            is_at_weak = done >= 1 and half_turns > 0.5 / ratio - 2
            if is_at_weak or half_turns > 2 * count + _SPARE_TURNS:
                return Spiral(family, np.array(points), broke_off=False)
            if abs(done) > _MAX_WAY:
                break
        return Spiral(family, np.array(points), broke_off=True)

    def _canard(self, spirals: dict[int, Spiral], steps: np.ndarray) -> SolvedPassage | None:
        """The canard where the spirals cross, after these numbers of steps. None if Newton's
        method fails, or moves its start by more than five steps, toward another canard."""
        halves, starts = [], []
        for (side, spiral), at in zip(spirals.items(), steps, strict=True):
            before, after = spiral.points[int(at) : int(at) + 2]
            crossing, step = before + at % 1 * (after - before), np.linalg.norm(after - before)
            guess = spiral.trajectories[round(at)].guess
            halves.append(self._to_section(side, crossing, (after - before) / step, guess).guess)
            starts.append((crossing[0], step))
        canard, (start, step) = self._line_to_line(self.lines, _joined(*halves)), starts[0]
        is_near = abs(self.coordinates(canard)[0] - start) <= 5 * step
        return canard if canard.is_accurate and is_near else None

    def secondary_canards(
        self, strong: SolvedPassage, spirals: dict[int, Spiral], count: int
    ) -> tuple[list[SolvedPassage], bool]:
        """Up to `count` of them, and whether one was lost above rounding."""
        found, attracting = [strong], spirals[ATTRACTING].points[:, 1:]
        for steps in _intersections(attracting, spirals[REPELLING].points[:, 1:]):
            if len(found) > count:
                break
            if (canard := self._canard(spirals, steps)) is None:
                radius = np.linalg.norm(attracting[int(steps[0])] - attracting[-1])
                return found[1:], bool(radius > max(_NEAR_WEAK, 1e3 * self.rounding))
            # Nearly tangent polygons cross several times, and so may a canard and the section.
            durations = np.array([one.samples()[0][-1] for one in (canard, *found)])
            if np.abs(durations[1:] - durations[0]).min() > _SAME_DURATION * self.node.tau:
                found.append(canard)
        return found[1:], False


def _intersections(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Where two polygons from one start cross again, as fractional indices, in the order of a."""
    p, q = a @ [1, 1j], b @ [1, 1j]
    along_p, along_q, gap = np.diff(p)[:, None], np.diff(q), q[:-1] - p[:-1, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        area = (along_p.conj() * along_q).imag
        s, t = (gap.conj() * along_q).imag / area, (gap.conj() * along_p).imag / area
    i, j = np.nonzero((s >= 0) & (s < 1) & (t >= 0) & (t < 1))
    indices = np.column_stack([i + s[i, j], j + t[i, j]])[i + j > 0]
    return indices[np.argsort(indices[:, 0])]


@shared_jit
def _joined(before: Guess, after: Guess) -> Guess:
    """One half, then the other one backward, on every second mesh point."""
    duration = before.free - after.free
    fraction = before.free[0] / duration[0]
    second = fraction + (1 - fraction) * (1 - after.curve.mesh[-2::-1])
    mesh = jnp.concatenate([fraction * before.curve.mesh, second]).at[-1].set(1.0)
    values = jnp.concatenate([before.curve.values, after.curve.values[::-1, ::-1]])
    return Guess(Curve.sample(Curve(mesh, values), mesh[::2], values.shape[1]), duration)
