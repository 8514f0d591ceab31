"""Whether the rows in a checkpoint are those that the function gives now.

Digests tell whether the function was edited, even if that matters at one point only. Computing some
points again tells of what no digest sees, such as a file that the function reads.
"""

import dataclasses
import platform
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from smst_jax.core import reads
from smst_jax.sweeps.points import Points
from smst_jax.sweeps.rows import Rows
from smst_jax.sweeps.workers import Compiled, Eager, is_report

#: Each entry must repeat to this fraction of its own size, which leaves room for a solver's error.
_SAME = 1e-9
#: A change by this fraction of the largest number at a point is not the work of another machine.
_OTHER = 1e-6
#: To tell rounding noise from a small value, the parameters are scaled by these factors. Noise
#: then changes wholly, and a value hardly at all.
_FACTORS = 1 + 2.0**-48 * np.array([3, 7, 13, 19, 29, 37, 43, 53])
#: Noise may differ by this many times the range that those few trials show.
_NOISE = 100
#: The points that are computed again: at most this many, and this share of those that are held.
#: The share is larger if no digest vouches for the function.
_MOST_SAMPLES, _SHARE, _SHARE_WITHOUT_DIGEST = 64, 1 / 8, 1 / 4

Verdict = Literal["resume", "recompute", "refuse"]


@dataclasses.dataclass(frozen=True)
class Identity:
    """What a checkpoint keeps of its function."""

    #: Digests of its Python code and data. There are several if it changes its own data as it
    #: runs, as a counter or a cache does.
    code: tuple[str, ...]
    #: The digest of its traced program, or "".
    program: str
    #: The machine and the JAX that traced it. Others give other programs.
    tracer: str

    @classmethod
    def of(cls, function: Callable[..., Any], points: Points, program: str = "") -> "Identity":
        fixed = sorted(points.fixed_params.items(), key=lambda pair: str(pair[0]))
        tracer = reads.digest((platform.node(), jax.__version__, jax.default_backend()))
        return cls((reads.digest((function, fixed)),), program, tracer)

    def matches(self, other: "Identity") -> bool:
        if self.program and other.program:
            if self.program == other.program:
                return True
            if self.tracer == other.tracer:
                return False
        return not set(self.code).isdisjoint(other.code)


def judge(saved: Rows, worker: Compiled | Eager, is_same: bool | None) -> Verdict:
    """`is_same` is whether the digests match; None for a file without any."""
    numbers = _samples(saved, worker.size, _SHARE if is_same else _SHARE_WITHOUT_DIGEST)
    old, new = saved.take(numbers), _computed(worker, numbers)
    flipped, both = old.failed != new.failed, ~old.failed & ~new.failed
    is_other = bool(flipped.all())
    differs = bool(flipped.any())
    if old.leaves is not None and new.leaves is not None and old.row_shapes != new.row_shapes:
        is_other = differs = True
    elif both.any():
        before, now = _numbers(old)[both], _numbers(new)[both]
        with np.errstate(invalid="ignore", over="ignore"):
            equal = (before == now) | (np.isnan(before) & np.isnan(now))
            change = np.where(equal, 0.0, np.nan_to_num(np.abs(before - now), nan=np.inf))
            sizes = np.nan_to_num(np.abs(now), posinf=0.0)
            change[change <= _SAME * sizes] = 0
            if change.any():
                change[change <= _NOISE * _noise(worker, numbers[both], new.row_shapes)] = 0
        differs |= bool(change.any())
        is_other |= bool((change > _OTHER * sizes.max(axis=1, initial=0)[:, None]).any())
    if _holds_results(worker):
        # A result's mesh and private parts may be others on another machine or in a later release.
        is_other = False
        differs |= isinstance(worker, Compiled) and _has_empty_rows(saved)
    if is_other and not is_same:
        return "refuse"
    return "recompute" if differs or is_same is False else "resume"


def _holds_results(worker: Compiled | Eager) -> bool:
    if (structure := worker.structure) is None:
        return False
    tree = structure.unflatten([0] * structure.num_leaves)
    return any(map(is_report, jax.tree.leaves(tree, is_leaf=is_report)))


def _has_empty_rows(saved: Rows) -> bool:
    """A call that raised leaves zeros, which in a compiled sweep's result would read as success."""
    failures = [leaf[saved.failed] for leaf in saved.leaves or ()]
    is_filled = np.zeros(saved.failed.sum(), bool)
    for leaf in failures:
        is_filled |= leaf.any(axis=tuple(range(1, leaf.ndim)))
    return not is_filled.all()


def _samples(saved: Rows, chunk: int, share: float) -> np.ndarray:
    """Points spread evenly from the last, of which half failed or gave NaN, if so many did."""
    is_bad = saved.failed.copy()
    is_bad[list(saved.reasons)] = True
    least = 1 if share == _SHARE else 2
    count = max(least, chunk, min(_MOST_SAMPLES, int(share * len(is_bad))))
    good, bad = np.flatnonzero(~is_bad), np.flatnonzero(is_bad)
    bad = _spread(bad, max(count // 2, count - len(good)))
    return np.sort(np.concatenate([bad, _spread(good, count - len(bad))]))


def _spread(pool: np.ndarray, count: int) -> np.ndarray:
    return pool[np.linspace(len(pool) - 1, 0, min(count, len(pool))).round().astype(int)]


def _computed(worker: Compiled | Eager, numbers: np.ndarray, factor: float = 1.0) -> Rows:
    rows = Rows(np.zeros(len(numbers), bool))
    for start in range(0, len(numbers), worker.size):
        rows.put(start, worker(numbers[start : start + worker.size], factor))
    return rows


def _numbers(rows: Rows) -> np.ndarray:
    """All entries of each point in one row, with NaN where it failed."""
    count = len(rows.failed)
    leaves = [leaf.reshape(count, leaf.size // count) for leaf in rows.leaves or ()]
    return np.where(rows.failed[:, None], np.nan, np.hstack([np.zeros((count, 0)), *leaves]))


def _noise(worker: Compiled | Eager, numbers: np.ndarray, shapes: Any) -> Any:
    """How far each entry moves when the parameters move by a few roundings."""
    try:
        trials = [_computed(worker, numbers, factor) for factor in _FACTORS]
    except Exception:  # The function may take only its own values, as keys of a table.
        return 0.0
    tables = np.array([_numbers(rows) for rows in trials if rows.row_shapes == shapes])
    if not len(tables):
        return 0.0
    return np.nan_to_num(np.abs(tables - tables[0]), posinf=0.0).max(axis=0)
