"""Many rounds of an oscillation in one step: envelope following (Petzold, SINUM 18, 1981).

Where each round differs little from the last, a simulation takes very long to settle, and Newton's
method goes to any cycle, across those that lie between. With M the Jacobian of the Poincaré map and
d the change over the last round, the next k rounds move the state by

    (M + M² + ... + Mᵏ) d.

That step is exact for an affine map, leaves an unstable cycle as the flow does, and becomes
Newton's near a stable one. It is kept only if the map at its end goes on as M predicted.
"""

from typing import NamedTuple, Self

import numpy as np

from smst_jax.orbits.search.paths import Path
from smst_jax.orbits.search.poincare import Round, invariant_part
from smst_jax.orbits.search.shots import Shot
from smst_jax.system import Model

#: A step multiplies the error of one round by its number of rounds.
_TOL = 1e-11
#: So past 2^30 rounds that error is as large as the steps.
_DOUBLINGS = 30
#: A step of fewer than 2^3 rounds saves nothing over the two that check it.
_FEWEST_DOUBLINGS = 3
#: Where the envelope then turns too fast for such steps, it is simulated this many times in a row.
_PATIENCE = 30
#: The longest step, relative to the cycle's size, and its allowed error, relative to itself.
_LONGEST, _ERROR = 0.1, 0.2
#: This near its limit, relative to its extent, a round is the cycle.
_SETTLED = 1e-6
#: So is one this near, if only noise keeps it from coming nearer.
_NOISE = 1e-3
#: Each of these gains about ten digits.
_POLISHES = 4
#: The steps of the envelope, and of the simulations that check them, in one search.
_MAX_TRIES, _MAX_STEPS = 600, 200_000


class _Forecast(NamedTuple):
    """Where the linearised map of one round leads. Vectors are divided by that round's units."""

    round: Round
    #: The size against which a step is long. A variable that only drifts has no extent to go by.
    sizes: np.ndarray
    #: For j = 0, 1, ...: M to the power 2^j, and the move in that many rounds.
    powers: np.ndarray
    moves: np.ndarray

    @classmethod
    def of(cls, model: Model, path: Path, peak: np.ndarray) -> Self:
        found, peak = Round.of(model, path, peak), np.maximum(peak, path.peak)
        with np.errstate(all="ignore"):
            powers, moves = [found.jacobian], [found.jacobian @ found.change]
            for _ in range(_DOUBLINGS):
                moves.append(moves[-1] + powers[-1] @ moves[-1])
                powers.append(powers[-1] @ powers[-1])
            sizes = np.maximum(peak * np.nan_to_num(path.extent / peak).max(), found.units)
        return cls(found, sizes, np.array(powers), np.array(moves))

    @property
    def path(self) -> Path:
        return self.round.path

    @property
    def units(self) -> np.ndarray:
        return self.round.units

    @property
    def gap(self) -> float:
        return float(np.abs(self.round.change).max())

    @property
    def distance(self) -> float:
        """How far its limit is. Infinite unless it attracts."""
        attracts = np.abs(self.powers[-1]).max() < _SETTLED
        return float(np.abs(self.moves[-1]).max()) if attracts else np.inf

    @property
    def lengths(self) -> np.ndarray:
        """How far it has strayed after each number of doublings, relative to `sizes`."""
        with np.errstate(all="ignore"):
            lengths = np.abs(self.moves * self.units / self.sizes).max(axis=1)
        return np.maximum.accumulate(np.nan_to_num(lengths, nan=np.inf, posinf=np.inf))

    def is_continued_by(self, new: "_Forecast", doublings: int) -> bool:
        move, ratio = self.moves[doublings], self.units / new.units
        with np.errstate(all="ignore"):
            expected = new.round.projection @ (self.powers[doublings] @ move * ratio)
            # A variable that hardly moves is still carried along by the others.
            allowed = np.abs(move * ratio) + _ERROR * min(np.abs(move).max(), _LONGEST)
            return bool((np.abs(new.moves[doublings] - expected) <= _ERROR * allowed).all())


def _thinned(path: Path) -> Path:
    """The steps size the solver's mesh, and at `_TOL` they are twice as many as it needs."""
    return Path.sample(path, np.append(path.t[:-1:2], path.t[-1]))


class Reached(NamedTuple):
    path: Path
    #: Whether `path` is the stable cycle that the trajectory tends to.
    is_cycle: bool


class Envelope:
    """It keeps count of the work in one search."""

    def __init__(self, model: Model) -> None:
        self._model, self._tries, self._steps = model, 0, 0

    def follow(self, path: Path, peak: np.ndarray) -> Reached:
        """From one round of a run whose variables have had these largest magnitudes, as far as
        steps of many rounds get."""
        last, radius, patience = _Forecast.of(self._model, path, peak), _LONGEST / 8, 0
        near = _SETTLED
        if last.distance <= _SETTLED < last.gap:
            # It began off the cycle, or is no whole round of it. A later one will close.
            return Reached(path, False)
        if last.distance > _SETTLED > last.gap and not self._is_spent:
            # So small a change may be the simulation's error, even in its sign.
            last = self._after(last, 0 * last.units, peak) or last
        while last.distance > _SETTLED and not last.path.is_at_rest(peak) and not self._is_spent:
            doublings = int(np.searchsorted(last.lengths, radius, side="right")) - 1
            if doublings < _FEWEST_DOUBLINGS:
                if not patience or (new := self._after(last, 0 * last.units, peak)) is None:
                    break
                last, radius, patience = new, min(1.1 * radius, _LONGEST), patience - 1
                continue
            new = self._after(last, last.moves[doublings], peak)
            if new is not None and last.is_continued_by(new, doublings):
                last, radius, patience = new, min(2 * radius, _LONGEST), _PATIENCE
                peak = np.maximum(peak, new.path.peak)
            elif new is not None and max(last.distance, new.distance) < _NOISE:
                last, near = new, _NOISE
                break
            else:
                radius = last.lengths[doublings] / 3
        is_cycle = last.distance <= near and not last.path.is_at_rest(peak)
        if is_cycle:
            last = self._polished(last, peak)
        end = path if last.path is path else _thinned(last.path)
        return Reached(end, is_cycle and last.gap <= _SETTLED)

    def _polished(self, last: _Forecast, peak: np.ndarray) -> _Forecast:
        """Further Newton steps, until the round closes. A variable that settles far below its first
        value, but not at zero, must close to its own size, by which the solver measures it."""
        for _ in range(_POLISHES):
            is_off = np.abs(last.moves[-1] * last.units) > _LONGEST * last.path.peak
            is_driven = is_off & ~invariant_part(self._model, last.path, is_off)
            if last.gap <= _SETTLED and not is_driven.any():
                break
            last = self._after(last, last.moves[-1], peak) or last
        return last

    @property
    def _is_spent(self) -> bool:
        return self._tries >= _MAX_TRIES or self._steps >= _MAX_STEPS

    def _after(self, last: _Forecast, move: np.ndarray, peak: np.ndarray) -> _Forecast | None:
        """The second round from the end of a step. In the first, its error in the directions that
        contract fast dies out."""
        self._tries += 1
        start = last.path.values[-1, -1] + move * last.units
        shot, period = (
            Shot(self._model, start, tol=_TOL, least_time=last.path.t[-1]),
            last.path.t[-1],
        )
        most = 20 * len(last.path.values) + 1000
        while shot.path.t[-1] < 2.5 * period or not shot.tried:
            if shot.has_ended or shot.tried > most:
                self._steps += shot.tried
                return None
            shot.extend()
        self._steps += shot.tried
        returns = shot.path.crossings(start, last.round.normal / last.units)
        distances = np.abs((shot.path(returns) - start) / last.sizes).max(axis=1)
        # The spikes of a burst cross the plane too, but further from the start.
        times = []
        for count in (1, 2):
            is_due = np.abs(returns / period - count) < 0.4
            if not is_due.any():
                return None
            times.append(returns[is_due][np.argmin(distances[is_due])])
        return _Forecast.of(self._model, shot.path.between(*times), peak)
