"""The folder in which compiled programs are kept from one process to the next.

Whatever goes wrong with it, the program is compiled again: the cache never causes an error.
"""

import contextlib
import contextvars
import functools
import gzip
import hashlib
import os
import platform
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib
import numpy as np
import platformdirs

from smst_jax.core.files import DAMAGE, replacing

#: The environment variable that names the folder. If it is empty or "off", nothing is kept.
SETTING = "SMST_JAX_CACHE"
#: Beyond this many bytes, the entries that were used longest ago are deleted.
MAX_BYTES = 500_000_000
_SUFFIX = ".program"
#: A draft that is this many seconds old was left by a process that was killed.
_ABANDONED = 3600
_CHOSEN: contextvars.ContextVar[str | None] = contextvars.ContextVar("cache", default=None)


@contextlib.contextmanager
def using(setting: str | None) -> Iterator[None]:
    """A context in which `setting`, unless it is None, stands for the environment variable."""
    token = _CHOSEN.set(setting)
    try:
        yield
    finally:
        _CHOSEN.reset(token)


def folder() -> Path | None:
    chosen = os.environ.get(SETTING) if _CHOSEN.get() is None else _CHOSEN.get()
    if chosen is None:
        return platformdirs.user_cache_path("smst-jax", False) / "programs"
    return None if chosen.strip().lower() in ("", "off") else Path(os.path.expanduser(chosen))


def name_of(description: bytes) -> str:
    """An entry's name. It covers all else on which a compiled program depends."""
    return hashlib.sha256(_environment() + description).hexdigest()


@functools.cache
def _environment() -> bytes:
    package = Path(__file__).parents[1]
    source = [path.read_bytes() for path in sorted(package.rglob("*.py"))]
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    # Machines that share a home folder may have different instructions.
    processor = [platform.node()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        lines = (line for line in file if line.startswith(("flags", "Features")))
        processor = [next(lines, processor[0])]
    facts = versions, platform.machine(), processor, os.environ.get("XLA_FLAGS")
    return hashlib.sha256(b"".join([repr(facts).encode(), *source])).digest()


def read(name: str) -> bytes | None:
    """An entry, unless it is missing or fails its checksum."""
    with contextlib.suppress(*DAMAGE):
        if (where := folder()) is not None:
            path = where / f"{name}{_SUFFIX}"
            own, _, content = gzip.decompress(path.read_bytes()).partition(b"\n")
            with contextlib.suppress(OSError):
                os.utime(path)
            return content if own == name.encode() else None
    return None


def writable_folder() -> Path | None:
    with contextlib.suppress(OSError, RuntimeError):
        if (where := folder()) is not None:
            # Its entries are run, so nobody else may write to it.
            where.mkdir(mode=0o700, parents=True, exist_ok=True)
            return where if os.access(where, os.W_OK) else None
    return None


def write(name: str, content: bytes) -> None:
    with contextlib.suppress(OSError):
        if (where := writable_folder()) is not None:
            with replacing(where / f"{name}{_SUFFIX}") as file:
                file.write(gzip.compress(name.encode() + b"\n" + content, compresslevel=1))
            _trim(where)


def _trim(where: Path) -> None:
    """Only the library's own files are touched, and another process may delete them meanwhile."""
    entries = []
    for path in (*where.glob(f"*{_SUFFIX}"), *where.glob(f".{'[0-9a-f]' * 32}.part")):
        with contextlib.suppress(FileNotFoundError):
            status = path.stat()
            if path.suffix == _SUFFIX:
                entries.append((status.st_mtime, status.st_size, path))
            elif status.st_mtime < time.time() - _ABANDONED:
                path.unlink()
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
