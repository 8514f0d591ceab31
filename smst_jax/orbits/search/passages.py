"""Where a trajectory comes close to a sheet with one unstable direction, and the slow piece that
goes on from there, which no simulation could follow."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from smst_jax.collocation.queries import hermite
from smst_jax.manifolds import route
from smst_jax.manifolds.goal import Goal
from smst_jax.orbits.search.paths import Path
from smst_jax.system import Model

#: States in one compiled call.
_BATCH = 64
#: The distances from each end of a slow piece, in fast times, at which its layers get mesh points.
_LAYER = np.concatenate([[1.5, 3.5, 6, 9, 13, 18, 25], 35 * 2.5 ** np.arange(30)])


@jax.jit
def _survey(model: Model, states: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(model.field_and_jacobian)(states)


def survey(model: Model, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The field and its Jacobian at any number of states. What is not finite becomes zero."""
    padded = states.take(np.arange(len(states) + -len(states) % _BATCH), axis=0, mode="clip")
    parts = [_survey(model, padded[at : at + _BATCH]) for at in range(0, len(padded), _BATCH)]
    rates, jacobians = (np.concatenate(part)[: len(states)] for part in zip(*parts, strict=True))
    return np.where(np.isfinite(rates), rates, 0.0), np.where(
        np.isfinite(jacobians), jacobians, 0.0
    )


class Fibres(NamedTuple):
    """The fast subsystem's linearisation at some states."""

    rates: np.ndarray
    jacobians: np.ndarray
    inverses: np.ndarray
    #: Largest real part first.
    eigenvalues: np.ndarray
    #: The first eigenvalue's vector, with zeros for the slow variables.
    leading: np.ndarray

    @classmethod
    def at(cls, model: Model, states: np.ndarray) -> Self:
        count = model.fast_count
        rates, jacobians = survey(model, states)
        fast = jacobians[:, :count, :count]
        values, vectors = np.linalg.eig(fast)
        order = np.argsort(-values.real, axis=1)
        leading = vectors[np.arange(len(fast)), :, order[:, 0]].real
        regular = np.where((np.linalg.slogdet(fast)[0] == 0)[:, None, None], np.eye(count), fast)
        values = np.take_along_axis(values, order, axis=1)
        return cls(rates, jacobians, np.linalg.inv(regular), values, _as_states(leading, model))

    @property
    def unstable(self) -> np.ndarray:
        return (self.eigenvalues.real > 0).sum(axis=1)

    def offsets(self, model: Model) -> np.ndarray:
        """As `cycles.offset`: the displacements from the slow manifold."""
        count = model.fast_count
        push = self.jacobians[:, :count, count:] @ self.rates[:, count:, None]
        fast = self.inverses @ (self.rates[:, :count, None] + self.inverses @ push)
        return _as_states(fast[..., 0], model)


def _as_states(fast: np.ndarray, model: Model) -> np.ndarray:
    return np.hstack([fast, np.zeros((len(fast), len(model.names) - model.fast_count))])


def remoteness(model: Model, states: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """How far each state is from riding on such a sheet: small if it is, 1 or more if it is not.

    It is the largest of the scaled distance from the slow manifold, the relative change of the fast
    Jacobian over that distance, and its change within one fast time. The last two rule out folds.
    """
    count, here = model.fast_count, Fibres.at(model, states)
    offsets = here.offsets(model)
    fast_times = 1 / np.maximum(np.abs(here.eigenvalues).min(axis=1), 1e-100)
    result = np.abs(offsets / scales).max(axis=1)
    for move in (offsets, fast_times[:, None] * here.rates):
        change = survey(model, states + 1e-3 * move)[1] - here.jacobians
        relative = 1e3 * here.inverses @ change[:, :count, :count]
        size = np.sqrt(np.abs(relative * relative.swapaxes(1, 2)).sum(axis=2)).max(axis=1)
        result = np.maximum(result, size)
    return np.where(here.unstable == 1, np.nan_to_num(result, nan=np.inf), np.inf)


def linear_reach(model: Model, z: np.ndarray, direction: np.ndarray, size: int) -> float:
    """How far along `direction`, either way, the leading eigenvalue of the Jacobian's first `size`
    rows and columns stays about the same. It is the scale of the nonlinearity, in any units."""
    distances = 10 ** np.linspace(-12, 12, 96) * np.array([[1.0], [-1.0]])
    jacobians = survey(model, z + np.append(0.0, distances)[:, None] * direction)[1]
    leading = np.linalg.eigvals(jacobians[:, :size, :size]).real.max(axis=1)
    differs = (np.abs(leading[1:] / leading[0] - 1) > 0.15).reshape(2, -1).any(axis=0)
    return float(distances[0, np.argmax(differs)]) if differs.any() else 1.0


@dataclasses.dataclass(frozen=True)
class Ride:
    """The slow manifold, to first order in eps, from near a state as far as the slow flow goes."""

    model: Model
    t: np.ndarray
    states: np.ndarray
    velocities: np.ndarray
    arrived: bool

    @classmethod
    def start(cls, model: Model, state: np.ndarray, goal: Goal) -> Self | None:
        found = route.search(model, state, goal, np.True_, route.ANY_ROOM, route.MIN_STEPS)
        t, states, velocities = found.steps_taken()
        return cls(model, t, states, velocities, not found.reason.failed) if len(t) > 1 else None

    def __call__(self, t: np.ndarray) -> np.ndarray:
        row = np.clip(np.searchsorted(self.t, t, side="right") - 1, 0, len(self.t) - 2)
        widths = np.diff(self.t)[row, None]
        a, b = ((self.states[at], widths * self.velocities[at]) for at in (row, row + 1))
        arguments: Any = (*a, *b, (t - self.t[row])[:, None] / widths)
        return np.asarray(hermite(*arguments))

    def piece(self, first: np.ndarray, duration: float, last: np.ndarray | None) -> Path:
        """The ride for `duration`, with layers that join it to the states `first` and `last`."""
        ends = self(np.array([0.0, duration]))
        rates = Fibres.at(self.model, ends).eigenvalues.real
        stable = -rates[0, 1:] if rates.shape[1] > 1 else rates[0]
        decay, growth = stable.min(), abs(rates[1, 0])
        layers = [_LAYER / stable.max()] if stable.max() > 3 * decay else []
        entry = np.concatenate([*(layer[layer < 1 / decay] for layer in layers), _LAYER / decay])
        exit_ = _LAYER[: 0 if last is None else None] / growth
        inner = [self.t[self.t < duration], entry[entry < duration / 2]]
        t = np.unique(np.concatenate([*inner, duration - exit_[exit_ < duration / 2], [duration]]))
        gaps = np.stack([first, ends[1] if last is None else last]) - ends

        def joined(t: np.ndarray) -> np.ndarray:
            fading = np.exp(np.stack([-decay * t, growth * (t - duration)], axis=1))
            return self(t) + fading * np.stack([1 - t / duration, t / duration], axis=1) @ gaps

        return Path.sample(joined, t)
