"""Many revolutions of an oscillation in one step: envelope following (Petzold, SINUM 18, 1981).

Where each revolution differs little from the last, a simulation takes very long to settle, and
Newton's method goes to any cycle, across those that lie between. With M the Jacobian of the
Poincaré map and d the change over the last revolution, the next k move the state by

    (M + M² + ... + Mᵏ) d.

That step is exact for an affine map, leaves an unstable cycle as the flow does, and becomes
Newton's near a stable one. It is kept only if the map at its end goes on as M predicted.
"""

import numpy as np

from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.poincare import PoincareMap, invariant_part
from smst_jax.orbits.search.simulation import Simulation
from smst_jax.system import Model

#: A step multiplies the error of one revolution by k, so past k = 2^30 it is as large as the step.
_TOL, _DOUBLINGS = 1e-11, 30
#: A step of fewer than 2^3 revolutions saves nothing over the two that check it.
_FEWEST_DOUBLINGS = 3
#: Where the envelope then turns too fast for such steps, it is simulated this many times in a row.
_MAX_PLAIN_STEPS = 30
#: The longest step, relative to the cycle's size, and its allowed error, relative to itself.
_LONGEST, _ERROR = 0.1, 0.2
#: This near its limit, relative to its extent, a revolution is the cycle. The second figure will
#: do if only noise keeps it from coming nearer.
_SETTLED, _NEARLY_SETTLED = 1e-6, 1e-3
#: The last Newton steps. Each gains about ten digits.
_MAX_REFINEMENTS = 4
#: A return this near to when it is due, in periods, ends a revolution. Under 1/2, none ends two.
_PERIOD_CHANGE = 0.4
#: The steps of the envelope, and of the simulations that check them, in one search.
_MAX_TRIES, _MAX_STEPS = 600, 200_000


class _IteratedMap(PoincareMap):
    """With `powers[j]`, M to the power k = 2^j, and `moves[j]`, the move in k revolutions."""

    def __init__(self, model: Model, arc: Arc, peak: np.ndarray) -> None:
        super().__init__(model, arc, peak)
        peak = np.maximum(peak, arc.peak)
        with np.errstate(all="ignore"):
            powers, moves = [self.jacobian], [self.jacobian @ self.change]
            for _ in range(_DOUBLINGS):
                moves.append(moves[-1] + powers[-1] @ moves[-1])
                powers.append(powers[-1] @ powers[-1])
            self.powers, self.moves = np.array(powers), np.array(moves)
            #: What a step is measured by. A variable that only drifts has no extent to go by.
            self.sizes = np.maximum(peak * np.nan_to_num(arc.extent / peak).max(), self.units)
            lengths = np.abs(self.moves * self.units / self.sizes).max(axis=1)
        #: The longest move up to each j.
        self.lengths = np.maximum.accumulate(np.nan_to_num(lengths, nan=np.inf, posinf=np.inf))
        self.gap = float(np.abs(self.change).max())
        #: How far the fixed point is; infinite unless it attracts.
        self.distance = np.abs(moves[-1]).max() if np.abs(powers[-1]).max() < _SETTLED else np.inf

    def is_continued_by(self, new: "_IteratedMap", doublings: int) -> bool:
        move, ratio = self.moves[doublings], self.units / new.units
        with np.errstate(all="ignore"):
            expected = new.projection @ (self.powers[doublings] @ move * ratio)
            # A variable that hardly moves is still carried along by the others.
            allowed = np.abs(move * ratio) + _ERROR * min(np.abs(move).max(), _LONGEST)
            return bool((np.abs(new.moves[doublings] - expected) <= _ERROR * allowed).all())


class Envelope:
    """It keeps count of the work in one search."""

    def __init__(self, model: Model) -> None:
        self._model, self._tries, self._steps = model, 0, 0

    def follow(self, arc: Arc, peak: np.ndarray) -> tuple[Arc, bool]:
        """The last revolution that steps from `arc` reach, and whether it is a stable cycle."""
        last = _IteratedMap(self._model, arc, peak)
        radius, plain_steps, near = _LONGEST / 8, 0, _SETTLED
        if last.distance <= _SETTLED < last.gap:
            # It began off the cycle, or is no whole revolution of it. A later one will close.
            return arc, False
        if last.distance > _SETTLED > last.gap and self._may_go_on:
            # So small a change may be the simulation's error, even in its sign.
            last = self._after(last, 0.0, peak) or last
        while last.distance > _SETTLED and not last.arc.is_stationary(peak) and self._may_go_on:
            doublings = int(np.searchsorted(last.lengths, radius, side="right")) - 1
            if doublings < _FEWEST_DOUBLINGS:
                if not plain_steps or (new := self._after(last, 0.0, peak)) is None:
                    break
                last, radius, plain_steps = new, min(1.1 * radius, _LONGEST), plain_steps - 1
                continue
            new = self._after(last, last.moves[doublings], peak)
            if new is not None and last.is_continued_by(new, doublings):
                last, radius, plain_steps = new, min(2 * radius, _LONGEST), _MAX_PLAIN_STEPS
                peak = np.maximum(peak, new.arc.peak)
            elif new is not None and max(last.distance, new.distance) < _NEARLY_SETTLED:
                last, near = new, _NEARLY_SETTLED
                break
            else:
                radius = last.lengths[doublings] / 3
        if is_cycle := last.distance <= near and not last.arc.is_stationary(peak):
            last = self._refined(last, peak)
        if last.arc is not arc:
            # The steps size the solver's mesh, and at `_TOL` they are twice as many as it needs.
            arc = Arc.sample(last.arc, np.append(last.arc.t[:-1:2], last.arc.t[-1]))
        return arc, is_cycle and last.gap <= _SETTLED

    def _refined(self, last: _IteratedMap, peak: np.ndarray) -> _IteratedMap:
        """Newton steps, until the revolution closes. A variable that settles far below its first
        value, but not at zero, must close to its own size, by which the solver measures it."""
        for _ in range(_MAX_REFINEMENTS):
            is_off = np.abs(last.moves[-1] * last.units) > _LONGEST * last.arc.peak
            is_driven = is_off & ~invariant_part(self._model, last.arc, is_off)
            if last.gap <= _SETTLED and not is_driven.any():
                break
            last = self._after(last, last.moves[-1], peak) or last
        return last

    @property
    def _may_go_on(self) -> bool:
        return self._tries < _MAX_TRIES and self._steps < _MAX_STEPS

    def _after(
        self, last: _IteratedMap, move: np.ndarray | float, peak: np.ndarray
    ) -> _IteratedMap | None:
        """The second revolution from the end of a step. In the first, its error in the directions
        that contract fast dies out."""
        start, period = last.arc.values[-1, -1] + move * last.units, last.arc.t[-1]
        run = Simulation(self._model, start, tol=_TOL, least_time=period)
        # A run that needs far more steps than the last revolution has left the oscillation.
        most_steps = 20 * len(last.arc.values) + 1000
        # It must cover two returns, of which the second may be `_PERIOD_CHANGE` late.
        while is_short := (arc := run.arc).t[-1] < 2.5 * period:
            if run.has_ended or run.steps_tried > most_steps:
                break
            run.extend()
        self._tries, self._steps = self._tries + 1, self._steps + run.steps_tried
        if is_short:
            return None
        returns = arc.crossings(start, last.normal / last.units)
        is_due = np.abs(returns / period - np.array([[1], [2]])) < _PERIOD_CHANGE
        if not is_due.any(axis=1).all():
            return None
        # The spikes of a burst cross the plane too, but further from the start.
        distances = np.abs((arc(returns) - start) / last.sizes).max(axis=1)
        first, second = (returns[due][np.argmin(distances[due])] for due in is_due)
        return _IteratedMap(self._model, arc.between(first, second), peak)
