"""The part of an orbit along a sheet with an unstable direction, which no simulation can follow."""

import dataclasses
from typing import Self

import numpy as np

from smst_jax.ivp.goal import Goal
from smst_jax.numerics.polynomials import hermite
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.linearisation import FastLinearisation
from smst_jax.slow.guess import MIN_STEPS, UNLIMITED, integrate_reduced_flow
from smst_jax.system import Model

#: The mesh points of a boundary layer, in fast times from its end of the segment.
_LAYER = np.concatenate([[1.5, 3.5, 6, 9, 13, 18, 25], 35 * 2.5 ** np.arange(30)])
#: A stable mode this many times as fast as the slowest gets mesh points of its own.
_MUCH_FASTER = 3


@dataclasses.dataclass(frozen=True)
class SlowSegment:
    """The slow manifold, to first order in eps, from near a state as far as the slow flow goes."""

    model: Model
    t: np.ndarray
    states: np.ndarray
    velocities: np.ndarray
    arrived: bool

    @classmethod
    def start(cls, model: Model, state: np.ndarray, goal: Goal) -> Self | None:
        found = integrate_reduced_flow(model, state, goal, np.True_, UNLIMITED, MIN_STEPS)
        t, states, velocities = found.steps_taken()
        return cls(model, t, states, velocities, not found.reason.failed) if len(t) > 1 else None

    def __call__(self, t: np.ndarray) -> np.ndarray:
        row = np.clip(np.searchsorted(self.t, t, side="right") - 1, 0, len(self.t) - 2)
        widths = np.diff(self.t)[row, None]
        before, after = ((self.states[at], widths * self.velocities[at]) for at in (row, row + 1))
        return hermite(*before, *after, (t - self.t[row])[:, None] / widths)

    def with_layers(self, first: np.ndarray, duration: float, last: np.ndarray | None) -> Arc:
        """Its first `duration`, joined to the states `first` and `last` by boundary layers that
        decay at the slowest stable rate and grow at the unstable one."""
        ends = self(np.array([0.0, duration]))
        rates = FastLinearisation(self.model, ends).eigenvalues.real
        stable = -rates[0, 1:] if rates.shape[1] > 1 else rates[0]
        decay, growth = stable.min(), abs(rates[1, 0])
        entry, exit_ = _LAYER / decay, _LAYER[: 0 if last is None else None] / growth
        if stable.max() > _MUCH_FASTER * decay:
            thin = _LAYER / stable.max()
            entry = np.append(entry, thin[thin < 1 / decay])
        inner = [self.t[self.t < duration], entry[entry < duration / 2]]
        t = np.unique(np.concatenate([*inner, duration - exit_[exit_ < duration / 2], [duration]]))
        gaps = np.stack([first, ends[1] if last is None else last]) - ends

        def joined(t: np.ndarray) -> np.ndarray:
            fading = np.exp(np.stack([-decay * t, growth * (t - duration)], axis=1))
            return self(t) + fading * np.stack([1 - t / duration, t / duration], axis=1) @ gaps

        return Arc.sample(joined, t)
