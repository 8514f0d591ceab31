"""A Poincaré map at many points of a segment, and the search for its jumps. It is numpy around
compiled runs, and needs concrete values."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smst_jax.core.pytree import stack, take
from smst_jax.core.sharing import shared_jit
from smst_jax.ivp.dormand_prince import explicit_step
from smst_jax.ivp.integrate import steps_of
from smst_jax.ivp.run import drive
from smst_jax.ivp.step_control import InitialValueProblem, RunState, begin
from smst_jax.numerics.scales import TINY, or_one

MAX_JUMPS = 200
#: Runs in one compiled batch. One width serves any number of points, and the search too.
_BATCH = 32
#: An explicit run that needs more steps is stiff: the implicit method is then the cheaper.
_EXPLICIT_STEPS = 4000
#: The two methods' returns differ by less than this many times `tol`, unless one missed a pulse.
_AGREEMENT = 1e3
#: A jump is this many times `tol`, and so above that noise, and this many times a nearby height.
_LEAST_HEIGHT, _PROMINENCE = 10 * _AGREEMENT, 1.5
#: As its bracket shrinks, a jump keeps this fraction of its first height. A steep slope does not.
_LASTING = 0.02
#: Brackets shrink to this fraction of `tol`, or to the rounding of the state.
_RESOLUTION, _ROUNDING = 1e-3, 1e-15
#: Rounding makes the spikes flicker at a jump. Brackets within this many widths are one jump.
_FLICKER = 100


def point_at(ends: Any, fractions: Any) -> Any:
    return ends[0] + fractions[..., None] * (ends[1] - ends[0])


def relative_length(ends: np.ndarray) -> float:
    """The largest change of a variable along a segment, over its size."""
    return (np.abs(ends[1] - ends[0]) / (np.abs(ends).max(axis=0) + TINY)).max()


@shared_jit
def _run_explicitly(ivp: InitialValueProblem, starts: Any) -> RunState:
    return jax.vmap(lambda z: drive(explicit_step, ivp, begin(ivp, z), _EXPLICIT_STEPS)[0])(starts)


@dataclasses.dataclass
class SegmentFlow:
    """Runs from points of a segment. It learns from the first batch whether they need the implicit
    method: because they are stiff, or meet pulses, which only that method looks out for."""

    ivp: InitialValueProblem
    ends: np.ndarray
    max_steps: int
    is_implicit: bool
    _is_checked: bool = False

    def __call__(self, fractions: np.ndarray, *, stop_at_failure: bool = False) -> RunState:
        """The runs from these fractions of the way along the segment."""
        starts, batches = point_at(self.ends, fractions), []
        for at in range(0, len(starts), _BATCH):
            batches.append(self._batch(starts[at : at + _BATCH], stop_at_failure))
            if stop_at_failure and not batches[-1].arrived.all():
                break
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)

    def _batch(self, starts: np.ndarray, stop_at_failure: bool) -> RunState:
        count, is_done = len(starts), np.zeros(len(starts), bool)
        if not self.is_implicit:
            padded = np.pad(starts, ((0, _BATCH - count), (0, 0)), mode="edge")
            explicit = take(jax.device_get(_run_explicitly(self.ivp, padded)), slice(count))
            is_done = explicit.arrived & (explicit.steps <= self.max_steps)
            if not self._is_checked and is_done.any():
                self._check(starts[is_done], take(explicit, is_done))
            self._is_checked, is_done = True, is_done & (not self.is_implicit)
            if is_done.all():
                return explicit
        runs = []
        for at, start in enumerate(starts):
            runs.append(take(explicit, at) if is_done[at] else self._run_implicitly(start))
            if stop_at_failure and not runs[-1].arrived:
                break
        batch = stack(runs)
        # The problem is stiff if most points return only by the implicit method.
        self.is_implicit |= bool(2 * (batch.arrived & ~is_done[: len(runs)]).sum() > count)
        return batch

    def _run_implicitly(self, start: Any) -> RunState:
        return jax.device_get(steps_of(self.ivp, start, self.max_steps)[0])

    def _check(self, starts: np.ndarray, explicit: RunState) -> None:
        """Repeat the first and the last of these runs by the implicit method."""
        self.ivp = self.ivp._replace(least_time=explicit.t.min() / 2)
        for at in {0, len(starts) - 1}:
            implicit = self._run_implicitly(starts[at])
            gaps = np.append(implicit.z - explicit.z[at], implicit.t - explicit.t[at])
            sizes = np.append(implicit.peak, implicit.t)
            self.is_implicit |= bool((np.abs(gaps) > _AGREEMENT * self.ivp.tol * sizes).any())


class MapSamples(NamedTuple):
    """Points of the segment, in order. Two of them are a bracket."""

    fractions: np.ndarray
    #: The state and the time of each return, scaled; NaN if there is none.
    returns: np.ndarray
    spikes: np.ndarray

    def differences(self) -> tuple[np.ndarray, np.ndarray]:
        """How far neighbours' returns lie apart (the heights), and whether their spikes differ."""
        heights = np.abs(np.diff(self.returns, axis=0)).max(axis=1)
        return np.nan_to_num(heights), (np.diff(self.spikes) != 0) & np.isfinite(heights)

    def around(self, k: Any) -> list[int]:
        """Interval k and its neighbours: at a canard, the flank beside the jump may be higher."""
        has_return = np.pad(np.isfinite(self.returns).all(axis=1), 1)
        return [k - int(has_return[k]), k + 1 + int(has_return[k + 3])]


def find_jumps(flow: SegmentFlow, fractions: np.ndarray, runs: RunState) -> list[MapSamples] | None:
    """Brackets, shrunk to rounding, across which the spikes differ or the return is not
    continuous; None if there are too many."""
    if not runs.arrived.any():
        return []
    ranges = or_one(np.column_stack([runs.high - runs.low, runs.t])[runs.arrived].max(axis=0))

    def sampled(fractions: np.ndarray, runs: Any) -> MapSamples:
        returns = np.where(runs.arrived[:, None], np.column_stack([runs.z, runs.t]), np.nan)
        return MapSamples(fractions, returns / ranges, runs.crossings)

    tol = float(flow.ivp.tol)
    resolution = max(_RESOLUTION * tol, _ROUNDING) / relative_length(flow.ends)
    active = _first_brackets(sampled(fractions, runs), tol)
    done: list[tuple[MapSamples, float]] = []
    while active:
        if len(active) + len(done) > MAX_JUMPS:
            return None
        # Bisection finds a change of spikes. A discontinuity needs a grid, to be told from a slope.
        least = 1 if all(np.ptp(bracket.spikes) for bracket, _ in active) else 8
        count = max(0 if flow.is_implicit else _BATCH // len(active), least)
        lows, highs = stack([bracket.fractions for bracket, _ in active]).T
        grids = np.linspace(lows, highs, count + 2, axis=1)[:, 1:-1].ravel()
        inner, previous, active = sampled(grids, flow(grids)), active, []
        for k, (bracket, height) in enumerate(previous):
            for new in _shrink(bracket, height, take(inner, slice(k * count, (k + 1) * count))):
                (active if np.ptp(new.fractions) > resolution else done).append((new, height))
    return _merged([bracket for bracket, _ in done], _FLICKER * resolution)


def _first_brackets(samples: MapSamples, tol: float) -> list[tuple[MapSamples, float]]:
    """Where the spikes change, or a height stands out from those near it. Each has its height."""
    heights, changes = samples.differences()
    near = sliding_window_view(np.pad(heights, 2, mode="edge"), 5)
    stands_out = (heights >= near[:, 1:4].max(axis=1)) & (heights > _LEAST_HEIGHT * tol)
    stands_out &= (heights > _PROMINENCE * near.min(axis=1)) | (len(heights) < 5)
    stands_out &= ~sliding_window_view(np.pad(changes, 1), 3).any(axis=1)
    pairs: list[Any] = [[k, k + 1] for k in np.flatnonzero(changes)]
    pairs += [samples.around(k) for k in np.flatnonzero(stands_out)]
    return [(take(samples, pair), heights[pair[0] : pair[0] + 2].max()) for pair in pairs]


def _shrink(old: MapSamples, first_height: float, inner: MapSamples) -> list[MapSamples]:
    samples = jax.tree.map(lambda ends, new: np.insert(ends, [1], new, axis=0), old, inner)
    # A point that does not return is passed over: it may lie on the jump itself.
    samples = take(samples, np.isfinite(samples.returns).all(axis=1))
    heights, changes = samples.differences()
    pairs = [[k, k + 1] for k in np.flatnonzero(changes)]
    if not pairs and heights.max() > _LASTING * first_height:
        pairs = [samples.around(heights.argmax())]
    # A bracket that hardly shrinks spans points without a return, and would never finish.
    brackets = (take(samples, pair) for pair in pairs)
    return [new for new in brackets if np.ptp(new.fractions) < 0.9 * np.ptp(old.fractions)]


def _merged(brackets: list[MapSamples], distance: float) -> list[MapSamples]:
    """In order, with those within `distance` of each other joined."""
    merged: list[MapSamples] = []
    for new in sorted(brackets, key=lambda bracket: bracket.fractions[0]):
        if merged and new.fractions[0] - merged[-1].fractions[1] < distance:
            new = stack([take(merged.pop(), 0), take(new, 1)])
        merged.append(new)
    return merged
