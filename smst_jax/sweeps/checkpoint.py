"""The file from which a sweep resumes: its first rows, and what identifies it."""

import io
import os
import tempfile
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from smst_jax.sweeps import processes
from smst_jax.sweeps.points import Points
from smst_jax.sweeps.rows import Rows

FORMAT, VERSION = "smst_jax sweep checkpoint", 1
#: The sweep runs this many times as long as a write took before it writes again.
_REST = 30
_REMEDY = "Give another path, or delete the file to start again."


class Checkpoint:
    """Only the first process touches the file, so machines need not share a disk."""

    def __init__(self, path: Any, points: Points) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, not {path!r}.")
        self.path, self._digest = Path(path).expanduser(), points.digest()
        self._is_writer = jax.process_index() == 0
        self._written, self._next_write = 0, 0.0

    def load(self) -> Rows | None:
        """The rows that are done, if the file exists. It also checks that it can be written."""
        content = processes.gather(self._bytes() if self._is_writer else b"")[0]
        if not content:
            return None
        if not content.startswith(b"PK"):
            raise ValueError(f"{self.path} is not the checkpoint of a sweep. {_REMEDY}")
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                objection = self._objection(archive)
                rows = None if objection else Rows.read(archive)
        except (zipfile.BadZipFile, ValueError, KeyError, TypeError, EOFError, OSError) as error:
            objection, rows = f"is truncated or damaged ({error})", None
        if rows is None:
            raise ValueError(f"{self.path} {objection}. {_REMEDY}")
        self._written = len(rows.failed)
        return rows

    def _bytes(self) -> bytes:
        try:
            tempfile.TemporaryFile(dir=self.path.parent).close()
            return self.path.read_bytes() if self.path.exists() else b""
        except OSError as error:
            raise type(error)(
                f"The checkpoint {self.path} cannot be used: {error.strerror}. Give the path of a "
                "file in a folder that exists and can be written."
            ) from None

    def _objection(self, archive: Any) -> str:
        header = Rows.header_of(archive) if "header" in archive.files else {}
        if header.get("format") != FORMAT:
            return "is not the checkpoint of a sweep"
        if header["version"] != VERSION:
            return f"has format {header['version']}, but this smst_jax reads only {VERSION}"
        if header["sweep"] != self._digest:
            return "belongs to another sweep: its points or its fixed parameters differ"
        return ""

    def verify(self, saved: Rows, numbers: np.ndarray, fresh: Rows) -> None:
        """A function has no lasting name, so it is known by its values at some saved points."""
        both = ~saved.failed[numbers] & ~fresh.failed
        same = 2 * (saved.failed[numbers] == fresh.failed).sum() > len(numbers)
        if both.any():
            same &= saved.row_shapes == fresh.row_shapes and all(
                _agree(old[numbers][both], new[both])
                for old, new in zip(saved.leaves or (), fresh.leaves or (), strict=True)
            )
        if not same:
            raise ValueError(
                f"{self.path} belongs to another sweep: the function now gives other values at "
                f"points that it holds. {_REMEDY}"
            )

    def save(self, table: Rows, done: int, *, now: bool = False) -> None:
        """Replace the file in one step, so that a kill at any time leaves a whole one."""
        begun = time.monotonic()
        if not self._is_writer or done == self._written or not (now or begun >= self._next_write):
            return
        draft = self.path.with_name(self.path.name + ".part")
        try:
            with draft.open("wb") as file:
                table.head(done).write(file, format=FORMAT, version=VERSION, sweep=self._digest)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)
        self._written, self._next_write = done, begun + _REST * (time.monotonic() - begun)


def _agree(old: np.ndarray, new: np.ndarray) -> bool:
    """Up to the rounding that another chunk size or another machine brings."""
    old, new = old.astype(complex), new.astype(complex)
    scale = np.abs(old[np.isfinite(old)]).max(initial=0.0)
    return np.allclose(old, new, rtol=0, atol=1e-8 * scale + 1e-13, equal_nan=True)
