"""The file from which a sweep resumes: its first rows, and what identifies it."""

import io
import logging
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from smst_jax.core.files import DAMAGE, LoadError, replacing
from smst_jax.sweeps import processes
from smst_jax.sweeps.points import SweepPoints
from smst_jax.sweeps.resuming import FunctionDigests, decide
from smst_jax.sweeps.rows import Rows
from smst_jax.sweeps.workers import Compiled, Worker

FORMAT, VERSION = "smst_jax sweep checkpoint", 1
#: The sweep runs this many times as long as a write took before the next, so writing costs 3%.
_RUN_PER_WRITE = 30
_REMEDY = "Give another path, or delete the file to start again."


class Checkpoint:
    """Only the first process touches the file, so machines need not share a disk."""

    def __init__(self, path: Any, function: Callable[..., Any], points: SweepPoints) -> None:
        """Read the file, if it exists, and check that it can be written."""
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path, self._sweep = Path(path).expanduser(), points.digest()
        self._function, self._points = function, points
        self._is_writer = jax.process_index() == 0
        self._digests = FunctionDigests.of(function, points)
        self._saved: Rows | None = None
        self._saved_digests: FunctionDigests | None = None
        #: How many rows the file holds, and how many of the first are known to be valid.
        self._held, self._valid, self._next_write = 0, 0, 0.0
        if content := processes.gather(self._bytes() if self._is_writer else b"")[0]:
            self._read(content)

    def _bytes(self) -> bytes:
        try:
            target = self.path.resolve()
            tempfile.TemporaryFile(dir=target.parent).close()
            if target.exists() and not target.is_file():
                raise OSError(0, "it is a folder or a device")
            return target.read_bytes() if target.exists() else b""
        except OSError as error:
            raise type(error)(
                f"The checkpoint {self.path} cannot be used: {error.strerror}. Give the path of a "
                "file in a folder that exists and can be written."
            ) from None

    def _read(self, content: bytes) -> None:
        mismatch = "is not the checkpoint of a sweep"
        if content.startswith(b"PK"):
            try:
                with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                    header = Rows.header_of(archive) if "header" in archive.files else {}
                    if not (mismatch := self._mismatch(header)):
                        self._accept(header, Rows.read(archive))
            except (*DAMAGE, MemoryError) as error:
                mismatch = f"is truncated or damaged ({type(error).__name__}: {error})"
        if mismatch:
            raise LoadError(f"{self.path} {mismatch}. {_REMEDY}")

    def _mismatch(self, header: dict[str, Any]) -> str:
        if header.get("format") != FORMAT:
            return "is not the checkpoint of a sweep"
        if header["version"] != VERSION:
            return f"has format {header['version']}, but this smst_jax reads only {VERSION}"
        if header["sweep"] != self._sweep:
            return "belongs to another sweep: its points or its fixed parameters differ"
        return ""

    def _accept(self, header: dict[str, Any], rows: Rows) -> None:
        held = len(rows.failed)
        current = header.get("current", held)
        if type(current) is not int or not 0 < current <= held <= self._points.count:
            raise ValueError(f"it has {held} rows, {current!r} current, of {self._points.count}")
        if not rows.reasons.keys() >= set(np.flatnonzero(rows.failed).tolist()):
            raise ValueError("a failed point has no reason")
        if "function" in header:
            code, program, tracer = (header["function"][k] for k in ("code", "program", "tracer"))
            if type(code) is not list or {*map(type, [*code, program, tracer])} != {str}:
                raise TypeError("its digests are not text")
            self._saved_digests = FunctionDigests(tuple(code), program, tracer)
        self._saved, self._held, self._valid = rows, held, current

    def restore(self, table: Rows, worker: Worker) -> int:
        """Put the saved rows in `table`, and return how many of them need no computing."""
        if isinstance(worker, Compiled):
            self._digests = self._digests._replace(program=worker.digest())
        saved, saved_digests, self._saved = self._saved, self._saved_digests, None
        if saved is None:
            return 0
        is_same = None if saved_digests is None else self._digests.matches(saved_digests)
        own = decide(saved.head(self._valid), worker, is_same)
        decision = processes.gather(own.encode())[0].decode()
        if decision == "refuse":
            raise LoadError(
                f"{self.path} belongs to another sweep: the function now gives other values at "
                f"points that it holds. {_REMEDY}"
            )
        if decision == "recompute":
            self._valid = 0
            if self._is_writer:
                logging.getLogger("smst_jax").warning(
                    "The function, or data that it reads, has changed since %s was written. Its "
                    "%d points are computed again.",
                    self.path,
                    self._held,
                )
        elif saved_digests is not None:
            # A function may change its own data. In a new process it has its first digest again.
            code = (*saved_digests.code[:1], *self._digests.code)
            self._digests = self._digests._replace(code=code)
        # Rows stay in the file until they are computed again, unless their form is out of date.
        if saved.leaves is not None and saved.row_shapes != worker.row_shapes:
            saved = Rows(saved.failed, None, saved.reasons)
            self._held = self._valid = self._valid if saved.failed.all() else 0
        table.put(0, saved.head(self._held))
        return self._valid

    def save(self, table: Rows, done: int, *, now: bool = False) -> None:
        """Replace the file in one step, so that a kill at any time leaves a whole one."""
        begun = time.monotonic()
        if not self._is_writer or done == self._valid or not (now or begun >= self._next_write):
            return
        latest = FunctionDigests.of(self._function, self._points).code
        code = list(dict.fromkeys([*self._digests.code, *latest]))
        header = {"format": FORMAT, "version": VERSION, "sweep": self._sweep, "current": done}
        function = self._digests._asdict() | {"code": code}
        with replacing(self.path) as file:
            table.head(max(done, self._held)).write(file, **header, function=function)
        self._valid, self._next_write = done, begun + _RUN_PER_WRITE * (time.monotonic() - begun)
