"""The public call `sweep`: it distributes the points in rounds, and assembles the results."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from smst_jax.core.failure import Reason, SolveError
from smst_jax.core.inputs import as_count, check_flags
from smst_jax.core.masks import masked_arrays, with_hidden_changed
from smst_jax.core.progress import progress_bar
from smst_jax.core.result import Result, reason_of, with_reason
from smst_jax.core.staging import check_loop
from smst_jax.sweeps import processes
from smst_jax.sweeps.checkpoint import Checkpoint
from smst_jax.sweeps.points import SweepPoints
from smst_jax.sweeps.rows import Rows
from smst_jax.sweeps.workers import Compiled, Eager, Worker, has_own_reason

MAX_CHUNK = 2**20
_RAISED = "The sweep's function raised an error at this point. Pass reasons=True to see it."


def sweep(
    function: Callable[[Any], Any],
    params: Mapping[str, Any],
    *,
    over: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    grid: bool = True,
    reasons: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk: int | None = None,
    jit: bool | None = None,
    progress: bool | None = None,
) -> Any:
    """`function(params)` at many values of the parameters, on all devices and processes.

    It returns the function's own pytree, in which each leaf is a numpy array with one leading axis
    for each name in `over`, in that order. Where a solver fails, the values are NaN.

    Args:
        function: A function of `params` that returns numbers or arrays, in any pytree.
        params: All parameters. Those named in `over` are replaced at each point.
        over: `{name: values}` for a grid, or a list of mappings for a list of points.
        grid: If false, the values in `over` are paired up as a list of points, with one axis.
        reasons: If true, return `(values, reasons)`: for each point why it failed, or "".
        checkpoint: A file that holds the results so far. The same call resumes from it.
        chunk: The points that one device takes at a time. By default it suits their memory.
        jit: Whether to compile the function. By default it is compiled if it can be traced.
        progress: Whether to show a progress bar. By default it appears after some seconds, in a
            terminal or a notebook.
    """
    check_flags(grid=grid, reasons=reasons, jit=jit, progress=progress)
    check_loop("sweep", function, params)
    points = SweepPoints(params, over, grid)
    chunk = None if chunk is None else as_count(chunk, "chunk", 1, MAX_CHUNK)
    if jax.process_count() > 1:
        processes.require_same(f"{points.digest()} {reasons} {checkpoint is None} {jit}")
    file = None if checkpoint is None else Checkpoint(checkpoint, function, points)

    worker = _worker(function, points, chunk, jit, explain=reasons or file is not None)
    _refuse_lost_masks((function, points.fixed_params), worker.current_digest)
    table = Rows(np.zeros(points.count, bool))
    if isinstance(worker, Compiled):
        table.reserve(worker.forms)
    done = 0 if file is None else file.restore(table, worker)
    _fill(table, done, worker, file, progress)

    if table.failed.all():
        message = f"All {points.count} points of the sweep failed. The first: {table.reasons[0]}"
        if table.leaves is None:
            raise SolveError(message)
        warnings.warn(message, stacklevel=2)
    if worker.structure is None:  # All of this process's own points failed.
        worker(np.flatnonzero(~table.failed)[:1])
    values = _assemble(table, worker, points.shape)
    if not reasons:
        return values
    texts = np.full(points.count, "", dtype=object)
    texts[list(table.reasons)] = list(table.reasons.values())
    return values, texts.reshape(points.shape)


def _worker(
    function: Any, points: SweepPoints, chunk: int | None, jit: bool | None, *, explain: bool
) -> Worker:
    if jit is False:
        return Eager(function, points, chunk, None)
    try:
        return Compiled(function, points, chunk, explain=explain)
    except Exception as error:
        # A true mistake shows in the first plain call, with a plainer traceback.
        if jit:
            raise
        return Eager(function, points, chunk, error)


def _refuse_lost_masks(root: Any, digest: Callable[[], str]) -> None:
    """`digest()` must not change with the values under the masks. Those that cannot be changed
    cannot be shown to be unused."""
    arrays = masked_arrays(root)
    is_writable = all(array.flags.writeable for array in arrays)
    if arrays and (not is_writable or digest() != with_hidden_changed(arrays, digest)):
        raise ValueError(
            "The function reads an array with masked entries, which would be used as numbers: JAX "
            "has no masks. Leave them out with .compressed(), or give them values with "
            ".filled(value), before the sweep."
        )


def _fill(
    table: Rows, done: int, worker: Worker, file: Checkpoint | None, progress: bool | None
) -> None:
    """In each round every process takes the next points for its devices, and all get the rows."""
    count, rank = len(table.failed), jax.process_index()
    sizes = [int(size) for size in processes.gather(str(worker.size).encode())]
    title = "sweep" if isinstance(worker, Compiled) else "sweep, not compiled"
    wanted, failures = progress if rank == 0 else False, int(table.failed[:done].sum())
    with progress_bar(wanted, title, total=count, initial=done, unit="point") as bar:
        try:
            while done < count:
                first = done + sum(sizes[:rank])
                numbers = np.arange(first, min(first + worker.size, count))
                own = worker(numbers) if len(numbers) else Rows(np.zeros(0, bool))
                for rows in processes.gather_rows(own):
                    table.put(done, rows)
                    done, failures = done + len(rows.failed), failures + int(rows.failed.sum())
                bar.set_postfix_str(f"{failures} failed", refresh=False)
                bar.update(done - bar.n)
                if file is not None:
                    file.save(table, done)
        finally:
            if file is not None:
                file.save(table, done, now=True)


def _assemble(table: Rows, worker: Worker, shape: tuple[int, ...]) -> Any:
    """The function's own pytree, with the grid's axes, and with NaN where it failed."""
    failed = table.failed.reshape(shape)
    leaves = [leaf.reshape(*shape, *leaf.shape[1:]) for leaf in table.leaves or ()]
    values = worker.structure.unflatten(leaves)
    if not failed.any():
        return values

    def blank(leaf: np.ndarray) -> np.ndarray:
        leaf[failed] = np.nan if leaf.dtype.kind in "fc" else 0
        return leaf

    def mark(node: Any) -> Any:
        if not has_own_reason(node):
            return blank(node.astype(float) if node.dtype.kind in "iu" else node)
        if isinstance(worker, Compiled) or not isinstance(node, Result):
            return node
        node, raised = jax.tree.map(blank, node), Reason.of_texts(("", _RAISED), failed.astype(int))
        return with_reason(node, raised + reason_of(node))

    return jax.tree.map(mark, values, is_leaf=has_own_reason)
