"""The function at some points: compiled for chunks on all local devices, or called one by one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from smst_jax.core import jaxprs, reads
from smst_jax.core.compiling import rounded_up, tuned_jit
from smst_jax.core.failure import Reason
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import take
from smst_jax.core.result import Result
from smst_jax.core.staging import FAILURES, Staged, stage, unjitted
from smst_jax.sweeps import lapack
from smst_jax.sweeps.points import SweepPoints, scaled
from smst_jax.sweeps.rows import SAME_FORM, Rows

#: For a CPU and for an accelerator: the entries of a chunk's largest array, and its most points.
#: A CPU is fastest while the chunk fits in its cache.
_CPU_LIMITS, _ACCELERATOR_LIMITS = (2**20, 256), (2**25, 4096)
#: Sweeps of up to this many points share one compiled program.
_LEAST_CHUNK = 16
#: The points at which a function that is not traced is tested for lost masks.
_MASK_TRIALS = 8
_UNEXPLAINED = (
    "The function returned NaN, though no solver that it calls outside its own jit or vmap failed. "
    "Call it with this point's parameters to see why."
)


class Compiled:
    def __init__(
        self, function: Callable[..., Any], points: SweepPoints, chunk: int | None, *, explain: bool
    ) -> None:
        self._function, self._points, self._explain = unjitted(function), points, explain
        self._example = take(points.swept_at(np.zeros(1, int)), 0), points.fixed
        self._staged = stage(self._at_point, *self._example)
        leaves, self.structure = jax.tree.flatten(self._staged.shapes)
        self.forms = [(leaf.shape, leaf.dtype) for leaf in leaves]
        self.row_shapes = [leaf.shape for leaf in leaves]
        self._devices = tuple(jax.local_devices())
        #: The points of one call.
        self.size = len(self._devices) * (chunk or self._default_chunk())

    def _at_point(self, swept: dict[str, Any], fixed: Parameters) -> Any:
        result = self._function(fixed.unpack() | swept)
        return jax.tree.map(lambda leaf: _as_numbers(leaf, jnp), result)

    def digest(self) -> str:
        return jaxprs.digest(self._staged, self._example, reads.digest)

    def current_digest(self) -> str:
        """That of the program if it is traced again, with the data that it reads now."""
        return jaxprs.digest(stage(self._at_point, *self._example), self._example, reads.digest)

    def _default_chunk(self) -> int:
        entries, most = _CPU_LIMITS if self._devices[0].platform == "cpu" else _ACCELERATOR_LIMITS
        room = max(1, entries // self._staged.program.largest_array)
        per_device = rounded_up(self._points.count / jax.device_count(), _LEAST_CHUNK, 2)
        return min(most, 1 << (room.bit_length() - 1), per_device)

    def __call__(self, numbers: np.ndarray, factor: float = 1.0) -> Rows:
        """The rows of these points, with the parameters `scaled` by `factor`."""
        count, fixed = len(numbers), self._points.fixed
        if factor != 1:
            fixed = Parameters.of(scaled(self._points.fixed_params, factor))
        swept = self._points.swept_at(np.pad(numbers, (0, self.size - count), mode="edge"))
        result, failed, reason = _run(self._staged, scaled(swept, factor), fixed, self._devices)
        leaves = [np.asarray(leaf)[:count] for leaf in jax.tree.leaves(result)]
        rows = Rows(np.asarray(failed)[:count], leaves)
        # Messages take time and memory. Unless they are wanted, one serves for a warning.
        if self._explain or numbers[0] == 0:
            texts = reason.text() if rows.failed.any() else ()
            for row in np.flatnonzero(rows.failed | _holds_nan(self.structure, leaves, count)):
                rows.reasons[int(row)] = texts[row] if rows.failed[row] else _UNEXPLAINED
        return rows


@functools.partial(tuned_jit, static_argnames="devices")
def _run(
    staged: Staged, swept: dict[str, Any], fixed: Parameters, devices: tuple[Any, ...]
) -> tuple[Any, jax.Array, Reason]:
    def on_device(staged: Staged, swept: dict[str, Any], fixed: Parameters) -> Any:
        result, reason = jax.vmap(lambda point: staged(point, fixed))(swept)
        return result, reason.failed, reason

    run = lapack.one_matrix_at_a_time(on_device) if lapack.can_deadlock(devices[0]) else on_device
    if len(devices) == 1:
        return run(staged, swept, fixed)
    # Each device runs its own loops to their own end, with no communication.
    split, whole = PartitionSpec("points"), PartitionSpec()
    return jax.shard_map(
        run,
        mesh=Mesh(np.array(devices), ("points",)),
        in_specs=(whole, split, whole),
        out_specs=split,
        check_vma=False,
    )(staged, swept, fixed)


class Eager:
    """`trace_error` is what tracing the function raised, if it was tried."""

    def __init__(
        self, function: Any, points: SweepPoints, chunk: int | None, trace_error: Exception | None
    ) -> None:
        self._function, self._points, self._trace_error = unjitted(function), points, trace_error
        self.size = chunk or 1
        self.structure: Any = None
        self.row_shapes: list[tuple[int, ...]] | None = None

    def current_digest(self) -> str:
        """A digest of what the function returns now, at some points."""
        spread = np.linspace(0, self._points.count - 1, _MASK_TRIALS).astype(int)
        rows = self(np.unique(spread))
        return reads.digest((rows.failed, rows.leaves))

    def __call__(self, numbers: np.ndarray, factor: float = 1.0) -> Rows:
        rows = Rows(np.zeros(len(numbers), bool))
        for row, number in enumerate(numbers):
            rows.put(row, self._one(scaled(self._points.params_at(number), factor)))
        return rows

    def _one(self, params: dict[str, Any]) -> Rows:
        try:
            result = self._function(params)
        except FAILURES as error:
            if repr(error) == repr(self._trace_error):
                raise  # It came without any values too, so it is a mistake in the function.
            return Rows(np.ones(1, bool), None, {0: str(error) or repr(error)})
        leaves, structure = jax.tree.flatten(result)
        if self.structure is not None and structure != self.structure:
            raise ValueError(SAME_FORM)
        self.structure = structure
        leaves = [_as_numbers(leaf, np)[None] for leaf in leaves]
        self.row_shapes = [leaf.shape[1:] for leaf in leaves]
        reasons = {0: _UNEXPLAINED} if _holds_nan(structure, leaves, 1)[0] else {}
        return Rows(np.zeros(1, bool), leaves, reasons)


Worker = Compiled | Eager


def has_own_reason(node: Any) -> bool:
    """Whether a part of the function's result says by itself whether it failed."""
    return isinstance(node, Result | Reason)


def _holds_nan(structure: Any, leaves: list[np.ndarray], count: int) -> np.ndarray:
    """The rows with a NaN that no solver's result explains."""
    found = np.zeros(count, bool)
    for node in jax.tree.leaves(structure.unflatten(leaves), is_leaf=has_own_reason):
        if not has_own_reason(node):
            found |= np.isnan(node).any(axis=tuple(range(1, node.ndim)))
    return found


def _as_numbers(leaf: Any, library: Any) -> Any:
    if not isinstance(leaf, jax.Array) and np.asarray(leaf).dtype.kind not in "biufc":
        raise TypeError(
            "The function must return numbers or arrays, in any pytree, but returns a "
            f"{type(leaf).__name__}. For the reasons of failures, pass reasons=True."
        )
    if np.ma.isMaskedArray(leaf):
        leaf = np.where(leaf.mask, np.nan, leaf.data) if np.ma.is_masked(leaf) else leaf.data
    return library.asarray(leaf)
