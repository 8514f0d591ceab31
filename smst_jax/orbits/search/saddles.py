"""A saddle with one unstable direction, and the parts of a bracket over which it exists."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from smst_jax.core.failure import Named
from smst_jax.core.pytree import stop_gradient
from smst_jax.numerics.scales import NOISE, TINY
from smst_jax.orbits.connections import reversed_model
from smst_jax.orbits.equilibria import find_equilibrium
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.linearisation import linear_range, linearise
from smst_jax.orbits.solving import SearchError
from smst_jax.system import Model

#: Simulations start this far from the equilibrium, as a fraction of the range in which the flow is
#: linear. The error is its square, and in the slow variables it does not decay.
START_DISTANCE = 1e-4
#: A branch ends before the equilibrium's error is this fraction of that distance, as it is near a
#: fold: rounding would choose the side on which a simulation leaves.
_MAX_ERROR = 0.01
#: The longest and the shortest step along the branch, as fractions of the bracket.
_LONGEST, _SHORTEST = 1 / 12, 1e-9
#: Steps tried toward each end. Closing in on a fold takes about 60.
_MAX_STEPS = 300
#: The factor by which the eigenvalue nearest to zero may change in a step, so none passes a fold.
_RATE_CHANGE = 2.0
#: Equilibria that are closer than this fraction of their scale are the same.
_SAME = 1e-2
#: The factor by which the saddle's scale may vary in one part, which has one scale for its charts.
_SCALE_CHANGE = 6.0
#: An equilibrium this many times as far from the given state as another is not the one meant.
_TOO_FAR = 3.0
#: A step of the linear flow spans this many time scales of the fastest mode that is still above
#: this fraction of the distance wanted. A weakly damped focus is cut off after so many.
_SPAN, _DECAYED, _MAX_LINEAR_STEPS = 2.5, 1e-3, 5000


def cut_for(tol: float) -> float:
    """Projection boundary conditions are wrong by the square of this relative distance."""
    return min(0.03 * tol**0.5, START_DISTANCE)


@dataclasses.dataclass(frozen=True)
class SaddlePoint:
    """The equilibrium at one value of the free parameter, with its relative error. The search needs
    only its first eigenvalue to be unstable in `model`, which runs backward if `is_reversed`."""

    model: Model
    is_reversed: bool
    value: float
    z: np.ndarray
    error: float
    rates: np.ndarray
    vectors: np.ndarray

    @property
    def unstable(self) -> int:
        return int((self.rates.real > 0).sum())

    @functools.cached_property
    def step(self) -> np.ndarray:
        """Along the unstable direction, as far as the flow is about linear."""
        direction = self.vectors[:, 0].real
        return direction * linear_range(self.model, self.z, direction, len(self.z))

    @functools.cached_property
    def scale(self) -> np.ndarray:
        """For each variable, the size of the saddle's linear neighbourhood."""
        rates, jacobians = linearise(self.model, self.z + np.array([[0], [1], [-1]]) * self.step)
        # A variable that does not move at first order takes its scale from the unstable manifold's
        # quadratic term h, where `(2λ - J) h` is that of the field.
        shifted = 2 * self.rates[0].real * np.eye(len(self.z)) - jacobians[0]
        remainders = rates[1:] - np.array([[1], [-1]]) * (jacobians[0] @ self.step)
        scale = np.abs(self.step) + np.abs(np.linalg.solve(shifted, remainders.T)).max(axis=1)
        return 3 * np.where(scale > NOISE * scale.max(), scale, scale.max())

    def modes(self, z: np.ndarray) -> np.ndarray:
        """The terms of `z` less the equilibrium, one column for each eigenvector."""
        return self.vectors * np.linalg.solve(self.vectors, z - self.z)

    def unstable_arc(self, end: np.ndarray, fraction: float) -> Arc:
        """The linear flow up to `end`, from that fraction of its distance."""
        rate, growths = self.rates[0].real, np.log(1 / fraction)
        t = np.linspace(-growths, 0, 2 + int(growths / 1.5)) / rate
        return Arc.sample(lambda t: self.z + np.exp(rate * t)[:, None] * (end - self.z), t)

    def with_ends(self, arc: Arc, last: "SaddlePoint", tol: float) -> Arc:
        """An arc from near this saddle to near the `last`, with the linear flow added at both ends
        so far that cutting it off costs less than `tol`."""
        start, cut = arc.values[0, 0], cut_for(tol)
        distance = np.abs((self.modes(start)[:, 0].real) / self.scale).max()
        end = self.z + self.modes(start)[:, 0].real
        head = self.unstable_arc(end, cut / max(distance, 2 * cut))
        return (
            head + arc + last.stable_arc(arc.values[-1, -1], 0.3 * cut * (arc.extent + last.scale))
        )

    def stable_arc(self, start: np.ndarray, near: np.ndarray) -> Arc:
        """The linear flow in the stable subspace, from `start` to within `near` of the saddle."""
        terms = self.modes(start)
        # What there is of the unstable mode is made to decay too.
        rates = np.append(-self.rates[0].real, self.rates[1:])
        first = np.abs(terms / near[:, None]).max(axis=0)
        t, sizes = np.zeros(1), first
        while len(t) < 3 or (sizes.sum() > 1 and len(t) < _MAX_LINEAR_STEPS):
            fastest = np.abs(rates[sizes >= min(_DECAYED, sizes.max())]).max()
            t = np.append(t, t[-1] + min(_SPAN / fastest, 2 * t[-1] + 1 / np.abs(rates).max()))
            sizes = first * np.exp(rates.real * t[-1])
        return Arc.sample(lambda t: self.z + (np.exp(t[:, None] * rates) @ terms.T).real, t)


@dataclasses.dataclass(frozen=True)
class SaddleBranch:
    """The equilibria along the free parameter. `backward` gives the model in reversed time.

    It steps in the parameter itself, and does not use `continuation`: that builds on the orbit
    solvers, and goes round the folds at which this must stop.
    """

    forward: Model
    backward: Callable[[], Model]
    free: tuple[str, ...]
    bracket: np.ndarray

    @classmethod
    def of(cls, model: Model, free: tuple[str, ...], bracket: Any = ()) -> Self:
        fixed = stop_gradient(model)
        return cls(fixed, functools.cache(lambda: reversed_model(fixed)), free, bracket)

    def model_at(self, value: float, is_reversed: bool = False) -> Model:
        values: Any = np.array([value])
        return (self.backward() if is_reversed else self.forward).with_values(self.free, values)

    def at(self, value: float, guess: np.ndarray) -> SaddlePoint | None:
        """The equilibrium near `guess`, in reversed time if only that makes it the right kind."""
        model = self.model_at(value)
        tol = np.float64(START_DISTANCE**2)  # A simulation's start is no better.
        z, error, reason = find_equilibrium(model, guess, tol)
        if reason.failed:
            return None
        z, error = np.asarray(z), float(error)
        rates, vectors = np.linalg.eig(linearise(model, z[None])[1][0])
        if is_reversed := bool((rates.real > 0).sum() != 1 and (rates.real < 0).sum() == 1):
            model, rates = self.model_at(value, True), -rates
        order = np.argsort(-rates.real)
        return SaddlePoint(model, is_reversed, value, z, error, rates[order], vectors[:, order])

    def moved(self, saddle: SaddlePoint, value: float) -> SaddlePoint | None:
        """The same saddle at another value. Had Newton's method jumped to another equilibrium, it
        would not come back."""
        new = self.at(value, saddle.z)
        if new is None or new.unstable != 1:
            return None
        back = self.at(saddle.value, new.z)
        is_same = back is not None and (np.abs(back.z - saddle.z) < _SAME * saddle.scale).all()
        return new if is_same else None

    def follow(self, first: SaddlePoint) -> list[SaddlePoint]:
        """Saddles at rising values, as far both ways as they exist and keep their kind."""
        width, saddles = np.ptp(self.bracket), [first]
        for end in self.bracket:
            last, step = first, _LONGEST * width
            for _ in range(_MAX_STEPS):
                # An end near zero, such as a tiny eps, is approached in proportion to its size.
                size = min(width, max(abs(end), abs(last.value))) if end else width
                if last.value == end or step < _SHORTEST * size:
                    break
                new = self.moved(last, float(np.clip(end, last.value - step, last.value + step)))
                if new is not None and _is_small_step(last, new):
                    saddles.append(new)
                    last, step = new, min(2 * step, _LONGEST * width)
                else:
                    step = min(step, abs(end - last.value)) / 2
        return sorted(saddles, key=lambda saddle: saddle.value)

    def ranges(self, first: SaddlePoint) -> list[list[SaddlePoint]]:
        """An equilibrium, over each range of the bracket in which it is a saddle."""
        found = [self.follow(first)]
        for value in np.linspace(self.bracket[0], self.bracket[1], round(1 / _LONGEST) + 1):
            is_known = any(saddles[0].value <= value <= saddles[-1].value for saddles in found)
            if not is_known and (other := self.moved(first, value)) is not None:
                found.append(self.follow(other))
        return sorted(found, key=lambda saddles: saddles[0].value)

    def parts(self, saddles: list[SaddlePoint]) -> Iterator["Subinterval"]:
        """A range, divided so that the saddle's scale varies little in each part."""
        while len(saddles) > 1:
            logs = np.log([saddle.scale for saddle in saddles])
            spread = (np.maximum.accumulate(logs) - np.minimum.accumulate(logs)).max(axis=1)
            count = max(int((spread <= np.log(_SCALE_CHANGE)).sum()), 2)
            yield Subinterval(self, saddles[:count])
            saddles = saddles[count - 1 :]

    def nearest(self, state: Any) -> SaddlePoint:
        """The saddle nearest to `state`, which need not exist at the bracket's middle."""
        inner = self.bracket[0] + np.array([0.5, 0.1, 0.9]) * np.ptp(self.bracket)
        values, names = [*inner, *self.bracket, self._best_fit(state)], self.forward.names
        found = [one for value in values if (one := self.at(float(value), state)) is not None]
        if not found:
            raise SearchError(
                f"No equilibrium was found near {Named(state, names)}. Give a closer state, or "
                "check the bracket.",
                Arc.constant(state),
            )
        gaps = np.abs([one.z - state for one in found])
        scale = np.abs(state) + gaps.max(axis=0)
        # Distances are rounded, so that noise in a variable at zero does not choose.
        distances = (gaps / (scale + 1e-9 * scale.max() + TINY)).max(axis=1).round(3)
        for at in np.argsort(distances, kind="stable"):
            is_near = found[at].value in inner or distances[at] <= _TOO_FAR * distances.min()
            if is_near and found[at].unstable == 1:
                return found[at]
        nearest: Any = found[np.argmin(distances)]
        raise SearchError(
            f"The equilibrium at {Named(nearest.z, names)} has {nearest.unstable} unstable "
            f"directions of {len(state)}, but the search needs a saddle with one unstable or one "
            "stable direction. Check the state and the bracket.",
            Arc.constant(nearest.z),
        )

    def _best_fit(self, state: np.ndarray) -> float:
        """The value at which Newton's first step from `state` is shortest."""
        from scipy.optimize import minimize_scalar

        def first_step(fraction: float) -> np.ndarray:
            model = self.model_at(self.bracket[0] + fraction * np.ptp(self.bracket))
            (rates,), (jacobian,) = linearise(model, state[None])
            with contextlib.suppress(np.linalg.LinAlgError):
                return np.linalg.solve(jacobian, rates)
            return np.zeros(len(state))

        scale = np.abs([state, first_step(0), first_step(1)]).max(axis=0) + TINY
        best = minimize_scalar(
            lambda fraction: np.linalg.norm(first_step(fraction) / scale),
            bounds=(0, 1),
            options={"xatol": _SHORTEST},
        )
        return self.bracket[0] + best.x * np.ptp(self.bracket)


class Subinterval:
    """A part of the bracket, from saddles at rising values. The `middle` one's scale serves all."""

    def __init__(self, branch: SaddleBranch, saddles: list[SaddlePoint]) -> None:
        self._branch, self._saddles = branch, saddles
        self.low, self.high = saddles[0].value, saddles[-1].value
        self.middle = self.at((self.low + self.high) / 2) or saddles[len(saddles) // 2]

    def at(self, value: float) -> SaddlePoint | None:
        values, states = zip(*((saddle.value, saddle.z) for saddle in self._saddles), strict=True)
        guess = np.array([np.interp(value, values, x) for x in np.array(states).T])
        new = self._branch.at(value, guess)
        is_alike = new and new.unstable == 1 and new.is_reversed == self._saddles[0].is_reversed
        return new if is_alike else None


def _is_small_step(old: SaddlePoint, new: SaddlePoint) -> bool:
    before, after = (np.abs(saddle.rates).min() for saddle in (old, new))
    if old.is_reversed != new.is_reversed or max(before, after) > _RATE_CHANGE * min(before, after):
        return False
    error = (new.error * np.abs(new.z) / (START_DISTANCE * new.scale)).min()
    return error <= _MAX_ERROR or after >= before
