"""Many returns to a section at once, and the search for the jumps between them. It is numpy round
compiled runs, and needs concrete values."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from smst_jax.core.compiling import tuned_jit
from smst_jax.manifolds.flow.initial import BATCH_STEPS, steps_of
from smst_jax.manifolds.flow.progress import Progress, Status, Task
from smst_jax.manifolds.flow.run import run

#: Runs in one compiled batch. One width serves any number of points, and the search too.
LANES = 32
#: An explicit run that needs more steps is stiff: the implicit method is then the cheaper.
_EXPLICIT_STEPS = 4000
#: The two methods' returns differ by less than this many times `tol`, unless one missed a pulse.
_AGREEMENT = 1e3
MAX_JUMPS = 200
#: A jump keeps at least this share of its first height as its bracket shrinks.
_LASTING = 0.02


@tuned_jit
def _explicit(task: Task, starts: Any, wanted: Any) -> Progress:
    def one(start: Any, is_wanted: Any) -> Progress:
        return run(task, start, is_wanted, max_steps=_EXPLICIT_STEPS, explicit=True)

    return jax.vmap(one)(starts, wanted)


@dataclasses.dataclass
class Scanner:
    """Runs from points of a segment. It learns from the first batch whether they need the implicit
    method: because they are stiff, or meet pulses, which only that method looks out for."""

    task: Task
    ends: np.ndarray
    max_steps: int | None
    is_stiff: bool = False
    _is_checked: bool = False

    def starts(self, shares: np.ndarray) -> np.ndarray:
        return self.ends[0] + shares[:, None] * (self.ends[1] - self.ends[0])

    def __call__(self, shares: np.ndarray, *, stop_at_failure: bool = False) -> Progress:
        """The runs from these shares of the way along the segment."""
        starts, batches = self.starts(shares), []
        for at in range(0, len(starts), LANES):
            batches.append(self._batch(starts[at : at + LANES], stop_at_failure))
            if stop_at_failure and (batches[-1].status != Status.ARRIVED).any():
                break
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)

    def _batch(self, starts: np.ndarray, stop_at_failure: bool) -> Progress:
        count, limit = len(starts), self.max_steps or BATCH_STEPS
        if not self.is_stiff:
            filled = np.pad(starts, ((0, LANES - count), (0, 0)), mode="edge")
            found = _explicit(self.task, filled, np.arange(LANES) < count)
            found = jax.tree.map(lambda leaf: np.array(leaf)[:count], found)
            is_done = (found.status == Status.ARRIVED) & (found.steps <= limit)
            if not self._is_checked:
                self._check(starts[is_done], jax.tree.map(lambda leaf: leaf[is_done], found))
            if is_done.all() and not self.is_stiff:
                return found
        runs = []
        for at, start in enumerate(starts):
            if self.is_stiff or not is_done[at]:
                runs.append(steps_of(self.task, start, limit)[0])
            else:
                runs.append(jax.tree.map(lambda leaf, at=at: leaf[at], found))
            if stop_at_failure and int(runs[-1].status) != Status.ARRIVED:
                break
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
        if not self.is_stiff:
            rescued = (batch.status == Status.ARRIVED) & ~is_done[: len(runs)]
            self.is_stiff = bool(2 * rescued.sum() > count)
        return batch

    def _check(self, starts: np.ndarray, explicit: Progress) -> None:
        """Repeat the first and the last of these runs by the implicit method."""
        self._is_checked = True
        if len(starts):
            self.task = self.task._replace(least_time=explicit.t.min() / 2)
        for at in {0, len(starts) - 1} if len(starts) else ():
            implicit = steps_of(self.task, starts[at], self.max_steps or BATCH_STEPS)[0]
            gaps = np.append(implicit.z - explicit.z[at], implicit.t - explicit.t[at])
            sizes = np.append(implicit.peak, implicit.t)
            self.is_stiff |= bool((np.abs(gaps) > _AGREEMENT * self.task.tol * sizes).any())


class Bracket(NamedTuple):
    """Two shares of the segment, with their scaled returns and their spikes."""

    shares: np.ndarray
    marks: np.ndarray
    spikes: np.ndarray
    #: Its height when it was first suspected.
    height: float


def find_jumps(scanner: Scanner, shares: np.ndarray, runs: Progress) -> list[Bracket] | None:
    """Brackets, shrunk to rounding, across which the spikes differ or the return is not
    continuous; None if there are too many."""
    arrived = runs.status == Status.ARRIVED
    if not arrived.any():
        return []
    ranges = np.append((runs.high - runs.low)[arrived].max(axis=0), runs.t[arrived].max())
    ranges = np.where(ranges > 0, ranges, 1.0)

    def marks_of(runs: Progress) -> np.ndarray:
        marks = np.column_stack([runs.z, runs.t]) / ranges
        return np.where((runs.status == Status.ARRIVED)[:, None], marks, np.nan)

    marks = marks_of(runs)
    heights, changes = _steps(marks, runs.crossings)
    heights = np.nan_to_num(heights)
    # A jump stands out from the steps near it. The steep flanks beside it do not.
    near = sliding_window_view(np.pad(heights, 2, mode="edge"), 5)
    stands_out = (heights >= near[:, 1:4].max(axis=1)) & (heights > 1e4 * scanner.task.tol)
    stands_out &= (heights > 1.5 * near.min(axis=1)) | (len(heights) < 5)
    stands_out &= ~sliding_window_view(np.pad(changes, 1), 3).any(axis=1)
    parts = [slice(k, k + 2) for k in np.flatnonzero(changes)]
    parts += [_around(int(k), marks) for k in np.flatnonzero(stands_out)]
    active = [_cut(part, shares, marks, runs.crossings, heights[part][:2].max()) for part in parts]

    moves = np.abs(scanner.ends[1] - scanner.ends[0])
    sizes = np.maximum(np.abs(scanner.ends).max(axis=0), 1e-300)
    resolution = max(1e-3 * float(scanner.task.tol), 1e-15) / (moves / sizes).max()
    done: list[Bracket] = []
    while active:
        if len(active) + len(done) > MAX_JUMPS:
            return None
        is_counted = all(bracket.spikes[0] != bracket.spikes[1] for bracket in active)
        count = max(0 if scanner.is_stiff else LANES // len(active), 1 if is_counted else 8)
        grids = np.array([np.linspace(b.shares[0], b.shares[1], count + 2) for b in active])
        inner = scanner(grids[:, 1:-1].ravel())
        found = marks_of(inner).reshape(len(active), count, -1), inner.crossings.reshape(-1, count)
        rows: Any = zip(active, grids, *found, strict=True)
        smaller = [part for row in rows for part in _shrink(*row)]
        active = [bracket for bracket in smaller if np.ptp(bracket.shares) > resolution]
        done += [bracket for bracket in smaller if np.ptp(bracket.shares) <= resolution]
    return _merged(done, 100 * resolution)


def _steps(marks: np.ndarray, spikes: Any) -> tuple[np.ndarray, np.ndarray]:
    """How far neighbours' returns lie apart, and whether their spikes differ."""
    heights = np.abs(np.diff(marks, axis=0)).max(axis=1)
    return heights, (np.diff(spikes) != 0) & np.isfinite(heights)


def _shrink(
    old: Bracket, shares: np.ndarray, marks: np.ndarray, spikes: np.ndarray
) -> list[Bracket]:
    marks = np.vstack([old.marks[:1], marks, old.marks[1:]])
    spikes = np.concatenate([old.spikes[:1], spikes, old.spikes[1:]])
    # A point that does not return is passed over: it may lie on the jump itself.
    kept = np.isfinite(marks).all(axis=1)
    shares, marks, spikes = shares[kept], marks[kept], spikes[kept]
    heights, changes = _steps(marks, spikes)
    parts = [slice(k, k + 2) for k in np.flatnonzero(changes)]
    if not parts and heights.max() > _LASTING * old.height:
        parts = [_around(int(heights.argmax()), marks)]
    smaller = (_cut(part, shares, marks, spikes, old.height) for part in parts)
    return [new for new in smaller if np.ptp(new.shares) < 0.9 * np.ptp(old.shares)]


def _around(k: int, marks: np.ndarray) -> slice:
    """A step with its neighbours: at a canard, the flank beside the jump may be the higher."""
    has_return = np.pad(np.isfinite(marks).all(axis=1), 1)
    return slice(k - int(has_return[k]), k + 2 + int(has_return[k + 3]))


def _cut(part: slice, shares: Any, marks: Any, spikes: Any, height: float) -> Bracket:
    return Bracket(shares[part][[0, -1]], marks[part][[0, -1]], spikes[part][[0, -1]], height)


def _merged(brackets: list[Bracket], noise: float) -> list[Bracket]:
    """In order. Rounding makes the spikes flicker at a jump, which is still one jump."""
    merged: list[Bracket] = []
    for new in sorted(brackets, key=lambda bracket: bracket.shares[0]):
        if merged and new.shares[0] - merged[-1].shares[1] < noise:
            old = merged.pop()
            shares, marks, spikes = (
                np.stack([a[0], b[1]]) for a, b in zip(old[:3], new[:3], strict=True)
            )
            new = Bracket(shares, marks, spikes, old.height)
        merged.append(new)
    return merged
