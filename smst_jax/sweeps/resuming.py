"""Whether the rows in a checkpoint are those that the function gives now.

Digests tell whether the function was edited, even if that matters at one point only. Computing some
points again tells of what no digest sees, such as a file that the function reads.
"""

import platform
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from smst_jax.core import reads
from smst_jax.core.pytree import take
from smst_jax.sweeps.points import SweepPoints
from smst_jax.sweeps.rows import Rows
from smst_jax.sweeps.workers import Compiled, Worker, has_own_reason

#: Each entry must repeat to this fraction of its own size, which leaves room for a solver's error.
_REPEATED = 1e-9
#: A change by this fraction of the largest number at a point is more than another machine makes.
_DIFFERENT = 1e-6
#: To tell rounding noise from a small value, the parameters are scaled by these factors. Noise
#: then changes wholly, and a value hardly at all.
_FACTORS = 1 + 2.0**-48 * np.array([3, 7, 13, 19, 29, 37, 43, 53])
#: Noise may differ by this many times the range that those few trials show.
_NOISE_RANGE = 100
#: The points that are computed again: at most this many, and one in 8 of those that are held, or
#: one in 4 if the digests do not match.
_MAX_SAMPLES, _STRIDE, _STRIDE_WITHOUT_DIGEST = 64, 8, 4

Decision = Literal["resume", "recompute", "refuse"]


class FunctionDigests(NamedTuple):
    """What a checkpoint keeps of its function. The fields' names are those in the file."""

    #: Digests of its Python code and data. There are several if it changes its own data as it
    #: runs, as a counter or a cache does.
    code: tuple[str, ...]
    #: The digest of its traced program, or "".
    program: str
    #: The machine and the JAX that traced it. Others give other programs.
    tracer: str

    @classmethod
    def of(cls, function: Callable[..., Any], points: SweepPoints) -> "FunctionDigests":
        fixed = sorted(points.fixed_params.items(), key=lambda pair: str(pair[0]))
        tracer = reads.digest((platform.node(), jax.__version__, jax.default_backend()))
        return cls((reads.digest((function, fixed)),), "", tracer)

    def matches(self, other: "FunctionDigests") -> bool:
        if self.program and other.program:
            if self.program == other.program:
                return True
            if self.tracer == other.tracer:
                return False
        return not set(self.code).isdisjoint(other.code)


def decide(saved: Rows, worker: Worker, is_same: bool | None) -> Decision:
    """`is_same` is whether the digests match; None for a file without any."""
    numbers = _samples(saved, worker.size, bool(is_same))
    old, new = Rows(*take((saved.failed, saved.leaves), numbers)), _computed(worker, numbers)
    flipped, both = old.failed != new.failed, ~old.failed & ~new.failed
    is_other_function, differs = bool(flipped.all()), bool(flipped.any())
    if old.leaves is not None and new.leaves is not None and old.row_shapes != new.row_shapes:
        is_other_function = differs = True
    elif both.any():
        before, now = _entries(old)[both], _entries(new)[both]
        with np.errstate(invalid="ignore", over="ignore"):
            equal = (before == now) | (np.isnan(before) & np.isnan(now))
            change = np.where(equal, 0.0, np.nan_to_num(np.abs(before - now), nan=np.inf))
            sizes = np.nan_to_num(np.abs(now), posinf=0.0)
            change[change <= _REPEATED * sizes] = 0
            if change.any():
                change[change <= _NOISE_RANGE * _noise(worker, numbers[both], new.row_shapes)] = 0
        differs |= bool(change.any())
        largest = sizes.max(axis=1, initial=0, keepdims=True)
        is_other_function |= bool((change > _DIFFERENT * largest).any())
    if _holds_results(worker):
        # A result's mesh and private parts may differ on another machine or in a later release.
        is_other_function = False
        differs |= isinstance(worker, Compiled) and _has_empty_rows(saved)
    if is_other_function and not is_same:
        return "refuse"
    return "recompute" if differs or is_same is False else "resume"


def _holds_results(worker: Worker) -> bool:
    if (structure := worker.structure) is None:
        return False
    tree = structure.unflatten([0] * structure.num_leaves)
    return any(map(has_own_reason, jax.tree.leaves(tree, is_leaf=has_own_reason)))


def _has_empty_rows(saved: Rows) -> bool:
    """A call that raised leaves zeros, which in a compiled sweep's result would read as success."""
    failures = [leaf[saved.failed] for leaf in saved.leaves or ()]
    is_filled = np.zeros(saved.failed.sum(), bool)
    for leaf in failures:
        is_filled |= leaf.any(axis=tuple(range(1, leaf.ndim)))
    return not is_filled.all()


def _samples(saved: Rows, chunk: int, is_same: bool) -> np.ndarray:
    """Points spread evenly from the last, of which half failed or gave NaN, if so many did."""
    is_bad = saved.failed.copy()
    is_bad[list(saved.reasons)] = True
    least, stride = (1, _STRIDE) if is_same else (2, _STRIDE_WITHOUT_DIGEST)
    count = max(least, chunk, min(_MAX_SAMPLES, len(is_bad) // stride))
    good, bad = np.flatnonzero(~is_bad), np.flatnonzero(is_bad)
    bad = _evenly(bad, max(count // 2, count - len(good)))
    return np.sort(np.concatenate([bad, _evenly(good, count - len(bad))]))


def _evenly(pool: np.ndarray, count: int) -> np.ndarray:
    return pool[np.linspace(len(pool) - 1, 0, min(count, len(pool))).round().astype(int)]


def _computed(worker: Worker, numbers: np.ndarray, factor: float = 1.0) -> Rows:
    rows = Rows(np.zeros(len(numbers), bool))
    for start in range(0, len(numbers), worker.size):
        rows.put(start, worker(numbers[start : start + worker.size], factor))
    return rows


def _entries(rows: Rows) -> np.ndarray:
    """All entries of each point in one row, with NaN where it failed."""
    count = len(rows.failed)
    leaves = [leaf.reshape(count, leaf.size // count) for leaf in rows.leaves or ()]
    return np.where(rows.failed[:, None], np.nan, np.hstack([np.zeros((count, 0)), *leaves]))


def _noise(worker: Worker, numbers: np.ndarray, shapes: Any) -> Any:
    """How far each entry moves when the parameters move by a few roundings."""
    try:
        trials = [_computed(worker, numbers, factor) for factor in _FACTORS]
    except Exception:  # The function may take only its own values, as keys of a table.
        return 0.0
    tables = np.array([_entries(rows) for rows in trials if rows.row_shapes == shapes])
    if not len(tables):
        return 0.0
    return np.nan_to_num(np.abs(tables - tables[0]), posinf=0.0).max(axis=0)
