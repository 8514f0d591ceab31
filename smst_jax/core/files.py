"""Writing a file so that a crash leaves the old one or the whole new one; failing to read one."""

import contextlib
import os
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]
#: All that zipfile, json and numpy raise on bad bytes, and decoding on a bad description.
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, tokenize.TokenError, SyntaxError),
    *(ValueError, TypeError, LookupError, AttributeError, RuntimeError, ArithmeticError),
)


class LoadError(ValueError):
    """A file cannot be loaded. The message has the cause and a remedy."""


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"The first argument must be a file's path, not {type(path).__name__}. "
            'Give one such as "orbit.npz".'
        )
    return Path(path).expanduser()


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` if the block ends without an error."""
    target = as_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Make it first.")
    if target.exists() and not target.is_file():
        raise OSError(f"{target} is a folder or a device. Give the path of a file.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
