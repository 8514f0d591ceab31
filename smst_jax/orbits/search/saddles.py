"""A saddle with one unstable direction, and the parts of a bracket over which it exists."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from smst_jax.core.failure import Named
from smst_jax.orbits.equilibria import find_rest
from smst_jax.orbits.search.passages import linear_reach, survey
from smst_jax.orbits.search.paths import NotFound, Path
from smst_jax.system import Model

#: Shots start this far from the equilibrium, as a share of the distance over which it is linear.
#: The error is its square, and in the slow variables it does not decay.
LAUNCH = 1e-4
#: A branch ends before its `blur` grows past this: rounding would choose the side of a shot.
_MAX_BLUR = 0.01
#: The longest and the shortest step along the branch, as shares of the bracket.
_LONGEST, _SHORTEST = 1 / 12, 1e-9
#: Steps tried toward each end. Closing in on a fold takes about 60.
_MAX_STEPS = 300
#: The factor by which the eigenvalue nearest to zero may change in a step, so none passes a fold.
_RATE_CHANGE = 2.0
#: Equilibria that are closer than this share of their scale are the same.
_SAME = 1e-2
#: The factor by which the saddle's scale may vary in one part, whose shots share a chart.
_SCALE_CHANGE = 6.0
#: An equilibrium this many times as far from the given state as another is not the one meant.
_TOO_FAR = 3.0


@dataclasses.dataclass(frozen=True)
class Saddle:
    """The equilibrium at one value of the free parameter. The search needs it to have one
    unstable direction in `model`, which runs backward if `is_reversed`."""

    model: Model
    is_reversed: bool
    value: float
    z: np.ndarray
    #: Relative to `z`.
    error: float
    #: The unstable one first.
    rates: np.ndarray
    vectors: np.ndarray

    @property
    def unstable(self) -> int:
        return int((self.rates.real > 0).sum())

    @functools.cached_property
    def step(self) -> np.ndarray:
        """Along the unstable direction, as far as the flow is about linear."""
        direction = self.vectors[:, 0].real
        return direction * linear_reach(self.model, self.z, direction, len(self.z))

    @functools.cached_property
    def scale(self) -> np.ndarray:
        """For each variable, the size of the saddle's linear neighbourhood."""
        rates, jacobians = survey(self.model, self.z + np.array([[0], [1], [-1]]) * self.step)
        # A variable that does not move at first order takes its scale from the second.
        shifted = 2 * self.rates[0].real * np.eye(len(self.z)) - jacobians[0]
        remainders = rates[1:] - np.array([[1], [-1]]) * (jacobians[0] @ self.step)
        scale = np.abs(self.step) + np.abs(np.linalg.solve(shifted, remainders.T)).max(axis=1)
        return 3 * np.where(scale > 1e-14 * scale.max(), scale, scale.max())

    @property
    def blur(self) -> float:
        """The equilibrium's error as a share of the launch. It grows without bound at a fold."""
        return float((self.error * np.abs(self.z) / (LAUNCH * self.scale)).min())

    def modes(self, z: np.ndarray) -> np.ndarray:
        """The terms of `z` less the equilibrium, one column for each eigenvector."""
        return self.vectors * np.linalg.solve(self.vectors, z - self.z)

    def head(self, start: np.ndarray, share: float) -> Path:
        """The linear flow up to `start`, from that share of its distance."""
        growths = np.log(1 / share)
        t = np.linspace(-growths, 0, 2 + int(growths / 1.5)) / self.rates[0].real
        return Path.sample(
            lambda t: self.z + np.exp(self.rates[0].real * t)[:, None] * (start - self.z), t
        )

    def tail(self, start: np.ndarray, goal: np.ndarray) -> Path:
        """The linear flow in the stable subspace, from `start` to within `goal` of the end."""
        terms = self.modes(start)
        # What there is of the unstable mode fades away too.
        rates = np.append(-self.rates[0].real, self.rates[1:])
        t, sizes = [0.0], np.abs(terms / goal[:, None]).max(axis=0)
        while len(t) < 3 or (sizes.sum() > 1 and len(t) < 5000):
            alive = np.abs(rates[sizes >= min(1e-3, sizes.max())]).max()
            t.append(t[-1] + min(2.5 / alive, 2 * t[-1] + 1 / np.abs(rates).max()))
            sizes = np.abs(terms / goal[:, None]).max(axis=0) * np.exp(rates.real * t[-1])
        return Path.sample(
            lambda t: self.z + (np.exp(t[:, None] * rates) @ terms.T).real, np.array(t)
        )


@dataclasses.dataclass(frozen=True)
class Branch:
    """The equilibria along the free parameter. `backward` gives the model in reversed time."""

    forward: Model
    backward: Callable[[], Model]
    free: tuple[str, ...]

    def model_at(self, value: float, is_reversed: bool = False) -> Model:
        values: Any = np.array([value])
        return (self.backward() if is_reversed else self.forward).with_values(self.free, values)

    def at(self, value: float, guess: np.ndarray) -> Saddle | None:
        """The equilibrium near `guess`, in reversed time if only that makes it the right kind."""
        model = self.model_at(value)
        z, error, reason = find_rest(model, guess, np.float64(1e-8))
        if reason.failed:
            return None
        rates, vectors = np.linalg.eig(survey(model, np.asarray(z)[None])[1][0])
        if is_reversed := bool((rates.real > 0).sum() != 1 and (rates.real < 0).sum() == 1):
            model, rates = self.model_at(value, True), -rates
        order = np.argsort(-rates.real)
        z, error = np.asarray(z), float(error)
        return Saddle(model, is_reversed, value, z, error, rates[order], vectors[:, order])

    def moved(self, saddle: Saddle, value: float) -> Saddle | None:
        """The same saddle at another value. Had Newton's method jumped to another equilibrium, it
        would not come back."""
        new = self.at(value, saddle.z)
        if new is None or new.unstable != 1:
            return None
        back = self.at(saddle.value, new.z)
        is_same = back is not None and (np.abs(back.z - saddle.z) < _SAME * saddle.scale).all()
        return new if is_same else None

    def follow(self, first: Saddle, bracket: np.ndarray) -> list[Saddle]:
        """Saddles at rising values, as far both ways as they exist and keep their kind."""
        width, saddles = bracket[1] - bracket[0], [first]
        for end in bracket:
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

    def ranges(self, first: Saddle, bracket: np.ndarray) -> list[list[Saddle]]:
        """An equilibrium, over each range of the bracket in which it is a saddle."""
        found = [self.follow(first, bracket)]
        for value in np.linspace(bracket[0], bracket[1], round(1 / _LONGEST) + 1):
            is_known = any(saddles[0].value <= value <= saddles[-1].value for saddles in found)
            if not is_known and (other := self.moved(first, value)) is not None:
                found.append(self.follow(other, bracket))
        return sorted(found, key=lambda saddles: saddles[0].value)

    def parts(self, saddles: list[Saddle]) -> list["Part"]:
        """A range, divided so that the saddle's scale varies little in each part."""
        parts, first = [], 0
        while first < len(saddles) - 1:
            logs = np.log([saddle.scale for saddle in saddles[first:]])
            spread = (np.maximum.accumulate(logs) - np.minimum.accumulate(logs)).max(axis=1)
            count = max(int((spread <= np.log(_SCALE_CHANGE)).sum()), 2)
            own, first = saddles[first : first + count], first + count - 1
            part = Part(own, own[len(own) // 2])
            middle = self.on(part, (part.low + part.high) / 2)
            parts.append(Part(own, middle or part.middle))
        return parts

    def on(self, part: "Part", value: float) -> Saddle | None:
        """The saddle at any value of a part."""
        values, states = zip(*((saddle.value, saddle.z) for saddle in part.saddles), strict=True)
        saddle = self.at(value, np.array([np.interp(value, values, x) for x in np.array(states).T]))
        is_right = saddle and (saddle.unstable, saddle.is_reversed) == (1, part.middle.is_reversed)
        return saddle if is_right else None

    def nearest(self, state: np.ndarray, bracket: np.ndarray) -> Saddle:
        """The saddle nearest to `state`, which need not exist at the bracket's middle."""
        inner = bracket[0] + np.array([0.5, 0.1, 0.9]) * (bracket[1] - bracket[0])
        values = [*inner, *bracket, self._best_fit(state, bracket)]
        found = [one for value in values if (one := self.at(float(value), state)) is not None]
        if not found:
            raise NotFound(
                f"No equilibrium was found near {Named(state, self.forward.names)}. Give a closer "  # type: ignore[arg-type]
                "state, or check the bracket.",
                Path.at_rest(state),
            )
        gaps = np.abs([one.z - state for one in found])
        scale = np.abs(state) + gaps.max(axis=0)
        # Distances are rounded, so that noise in a variable at zero does not choose.
        distances = (gaps / (scale + 1e-9 * scale.max() + 1e-300)).max(axis=1).round(3)
        for at in np.argsort(distances, kind="stable"):
            is_near = found[at].value in inner or distances[at] <= _TOO_FAR * distances.min()
            if is_near and found[at].unstable == 1:
                return found[at]
        nearest = found[np.argmin(distances)]
        place: Any = nearest.z
        raise NotFound(
            f"The equilibrium at {Named(place, self.forward.names)} has {nearest.unstable} "
            f"unstable directions of {len(state)}, but the search needs a saddle with one unstable "
            "or one stable direction. Check the state and the bracket.",
            Path.at_rest(place),
        )

    def _best_fit(self, state: np.ndarray, bracket: np.ndarray) -> float:
        """The value at which Newton's first step from `state` is shortest."""
        from scipy.optimize import minimize_scalar

        def first_step(share: float) -> np.ndarray:
            model = self.model_at(bracket[0] + share * (bracket[1] - bracket[0]))
            (rates,), (jacobian,) = survey(model, state[None])
            is_regular = np.linalg.slogdet(jacobian)[0] != 0
            return np.linalg.solve(jacobian, rates) if is_regular else np.zeros(len(state))

        scale = np.abs([state, first_step(0), first_step(1)]).max(axis=0) + 1e-300
        best = minimize_scalar(
            lambda share: np.linalg.norm(first_step(share) / scale),
            bounds=(0, 1),
            options={"xatol": _SHORTEST},
        )
        return bracket[0] + best.x * (bracket[1] - bracket[0])


class Part(NamedTuple):
    """Saddles at rising values, and the one whose scale serves for all."""

    saddles: list[Saddle]
    middle: Saddle

    @property
    def low(self) -> float:
        return self.saddles[0].value

    @property
    def high(self) -> float:
        return self.saddles[-1].value


def _is_small_step(old: Saddle, new: Saddle) -> bool:
    slowest = [np.abs(saddle.rates).min() for saddle in (old, new)]
    return (
        old.is_reversed == new.is_reversed
        and max(slowest) <= _RATE_CHANGE * min(slowest)
        and (new.blur <= _MAX_BLUR or slowest[1] >= slowest[0])
    )
