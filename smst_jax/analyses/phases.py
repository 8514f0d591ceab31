"""The silent and the active phases of a trajectory, by its distance from the equilibria of the fast
subsystem at the slow variables' present values."""

from typing import NamedTuple

import numpy as np

from smst_jax.collocation.measures import prominent
from smst_jax.collocation.trajectory import Trajectory, sampled
from smst_jax.numerics.scales import or_one
from smst_jax.orbits.search.linearisation import linearise
from smst_jax.system import Model

#: Distances, as fractions of the variables' ranges on the trajectory: within which it follows an
#: equilibrium, and a saddle; and beyond which two equilibria are on different sheets.
_NEAR, _NEAR_SADDLE, APART = 0.05, 0.02, 0.2
#: A trajectory that stays by a saddle for so many of its unstable times follows its slow manifold.
#: One that only passes by is gone sooner.
_UNSTABLE_TIMES = 5.0
#: A silent phase lasts at least this fraction of the longest.
_LONG = 0.3
#: A spike stands out by this fraction of the first variable's range; on a plateau, by the second.
SPIKE, PLATEAU_SPIKE = 0.2, 0.01
_SAMPLES, _NEWTON_STEPS, _CONVERGED = 3000, 8, 1e-6
#: A real part below this fraction of the largest rate is the zero of a conserved total.
_NEUTRAL = 1e-10


class Run(NamedTuple):
    """The positions of a phase's first and last samples."""

    first: int
    last: int


class Phases:
    """A periodic orbit is sampled over three periods, so that each phase stands whole in them."""

    def __init__(self, model: Model, orbit: Trajectory) -> None:
        t, z = sampled(orbit, _SAMPLES, least_parts=4)
        is_new = np.append(True, np.diff(t) > 0)
        t, z = t[is_new], z[is_new]
        self.count, self.units = model.fast_count, or_one(np.ptp(z, axis=0))
        self.period = float(getattr(orbit, "period", 0.0))
        equilibria, distances, rates = self._nearest(model, z)
        turns = np.arange(3 if self.period else 1)
        own = np.tile(np.arange(len(t) - bool(self.period)), len(turns))
        self.t = t[own] + self.period * turns.repeat(len(own) // len(turns))
        self.z, self.equilibria = z[own], equilibria[own]
        self._distances, self._rates = distances[own], rates[own]
        self._unstable = self._rates.real > _NEUTRAL * np.abs(self._rates).max(axis=1)[:, None]
        self.is_resting = (self._distances < _NEAR) & ~self._unstable.any(axis=1)
        self.silent = self._silent()

    def _nearest(self, model: Model, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """By Newton's method from each state: the equilibrium, its distance and its eigenvalues,
        the leading one first. A state that is near none gets an infinite distance."""
        fast, found = slice(self.count), z.copy()
        units, is_left = self.units[fast], np.ones(len(z), bool)
        distances, rates = np.full(len(z), np.inf), np.zeros((len(z), self.count), complex)
        for _ in range(_NEWTON_STEPS):
            if not len(at := np.flatnonzero(is_left)):
                break
            field, jacobians = linearise(model, found[at])
            scaled = jacobians[:, fast, fast] * units / units[:, None]
            steps = (np.linalg.pinv(scaled, 1e-13) @ (field[:, fast] / units)[..., None])[..., 0]
            found[at, fast] -= steps * units
            away = np.abs((found - z)[at] / self.units).max(axis=1)
            is_done = (np.abs(steps).max(axis=1) < _CONVERGED) & scaled.any(axis=(1, 2))
            values = np.linalg.eigvals(scaled[is_done])
            rates[at[is_done]] = np.take_along_axis(values, np.argsort(-values.real), axis=1)
            distances[at[is_done]], is_left[at[is_done | (away > 1)]] = away[is_done], False
        return found, distances, rates

    def _over(self, run: Run, rate: np.ndarray) -> float:
        part = slice(run.first, run.last + 1)
        return float(np.trapezoid(rate[part], self.t[part]))

    def _silent(self) -> list[Run]:
        """The long runs along one sheet. A plateau is a second sheet, with more oscillation."""
        runs = [
            run
            for run in _runs(self._distances < _NEAR)
            if self.is_resting[run.first : run.last + 1].any() and not self._is_passing(run)
        ]
        if not runs:
            return []
        lengths = np.array([self.t[run.last] - self.t[run.first] for run in runs])
        turns = [self._over(run, np.abs(self._rates[:, 0].imag)) // (2 * np.pi) for run in runs]
        is_long = lengths > _LONG**2 * lengths.max()
        chosen = min(np.flatnonzero(is_long), key=lambda at: (turns[at] > 0, -lengths[at]))
        return [
            run
            for run, length in zip(runs, lengths, strict=True)
            if length > _LONG * lengths[chosen] and self.is_along(runs[chosen], self._middle(run))
        ]

    def _is_passing(self, run: Run) -> bool:
        """Whether it is only a part of a turn round a weak focus, on which a spike comes near."""
        rates = self._rates[run.first : run.last + 1, 0]
        is_brief = self._over(run, np.abs(self._rates[:, 0].imag)) < 2 * np.pi
        return run.last == run.first or bool(is_brief and (abs(rates.imag) > abs(rates.real)).all())

    def _middle(self, run: Run) -> np.ndarray:
        return self.equilibria[np.searchsorted(self.t, self.t[list(run)].mean())]

    def is_along(self, run: Run, z: np.ndarray) -> bool:
        """Whether a fast state lies on the sheet that this run follows."""
        gaps = self.equilibria[run.first : run.last + 1, : self.count] - z[: self.count]
        return bool(np.abs(gaps / self.units[: self.count]).max(axis=1).min() < APART)

    def spikes(self, prominence: float) -> np.ndarray:
        """The positions of the first variable's peaks."""
        return prominent(self.z[:, 0], prominence * self.units[0], False)[0]

    def saddle_pieces(self) -> np.ndarray:
        """The first and last times of each piece that follows a slow manifold of saddle type."""
        is_saddle = self._unstable.any(axis=1) & (self._rates.real[:, -1] < 0)
        runs = _runs(is_saddle & (self._distances < _NEAR_SADDLE))
        long = [run for run in runs if self._over(run, self._rates.real[:, 0]) > _UNSTABLE_TIMES]
        times = self.t[np.array(long, int).reshape(-1, 2)]
        return times[times[:, 0] // self.period == 1] - self.period if self.period else times


def _runs(holds: np.ndarray) -> list[Run]:
    edges = np.flatnonzero(np.diff(holds, prepend=False, append=False)).reshape(-1, 2)
    return [Run(int(first), int(after) - 1) for first, after in edges]
