"""The container: a zip of `header.json` and `.npy` arrays, whose sizes are checked before use."""

import contextlib
import json
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from smst_jax.core.files import DAMAGE, LoadError, replacing

FORMAT, VERSION, HEADER = "smst_jax", 1, "header.json"
#: Booleans, integers, floats, complex numbers and text. Objects would need pickle.
DTYPE_KINDS = "biufcU"
#: Parsed JSON takes about this many times the memory of its text.
_JSON_GROWTH = 16


def write(path: Path, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **header}, allow_nan=False)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as bundle:
        bundle.writestr(_entry(HEADER), text)
        for name, array in arrays.items():
            with bundle.open(_entry(f"{name}.npy"), "w", force_zip64=array.nbytes > 1e9) as member:
                npy.write_array(member, array, allow_pickle=False)


def _entry(name: str) -> zipfile.ZipInfo:
    """It has no date of its own, so that the same result gives the same file."""
    entry = zipfile.ZipInfo(name)
    entry.compress_type = zipfile.ZIP_DEFLATED
    return entry


@contextlib.contextmanager
def reading(
    path: Path, limit: float
) -> Iterator[tuple[Any, list[str], Callable[[str], np.ndarray]]]:
    """The checked header, the arrays' names, and a function that reads one. Errors in the block
    become `LoadError`."""
    with path.open("rb") as file:
        try:
            start = file.read(4)
            if not b"PK\x03\x04".startswith(start) and start != b"PK\x05\x06":
                raise LoadError(f"it is not an .npz file. {_ONLY_OURS}")
            with zipfile.ZipFile(file) as bundle:
                names = [name[:-4] for name in bundle.namelist() if name.endswith(".npy")]
                yield _header(bundle, limit), names, lambda name: _array(bundle, f"{name}.npy")
        except LoadError as error:
            raise LoadError(f"Cannot load {path}: {error}") from None
        except DAMAGE as error:
            raise LoadError(
                f"Cannot load {path}: it is truncated or damaged ({type(error).__name__}: "
                f"{error}). Copy it again, in binary mode, or compute and save the result again."
            ) from error


def _header(bundle: zipfile.ZipFile, limit: float) -> Any:
    if HEADER not in bundle.namelist():
        raise LoadError(f"it has no {HEADER}. {_ONLY_OURS} For plain arrays, use numpy.load.")
    size = sum(entry.file_size for entry in bundle.infolist())
    size += _JSON_GROWTH * bundle.getinfo(HEADER).file_size
    if size > limit:
        raise LoadError(
            f"it would unpack to {size:.3g} bytes, past the limit of {limit:.3g}. If you trust it "
            "and have the memory, raise max_bytes."
        )
    with _member(bundle, HEADER) as member:
        header = json.loads(member.read(bundle.getinfo(HEADER).file_size))
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise LoadError(f"its {HEADER} is another program's. {_ONLY_OURS}")
    if type(header["version"]) is not int or header["version"] < 1:
        raise ValueError(f"its version is {header['version']!r}")
    if header["version"] > VERSION:
        raise LoadError(
            f"it has format version {header['version']}, from smst-jax {header.get('written_by')}, "
            f"and this smst-jax reads up to version {VERSION}. Upgrade smst-jax."
        )
    return header


def _member(bundle: zipfile.ZipFile, name: str) -> Any:
    # zipfile bounds the output of no other method by the size that is asked for.
    if bundle.getinfo(name).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} is neither stored nor deflated")
    return bundle.open(name)


def _array(bundle: zipfile.ZipFile, name: str) -> np.ndarray:
    """numpy would allocate whatever the array's own header states, so that is checked first."""
    with _member(bundle, name) as member:
        is_short = npy.read_magic(member) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0)(
            member
        )
        if dtype.kind not in DTYPE_KINDS or not dtype.itemsize:
            raise ValueError(f"{name} has the dtype {dtype}, which save never writes")
        stated, held = math.prod(shape) * dtype.itemsize, bundle.getinfo(name).file_size
        if stated != held - member.tell():
            raise ValueError(f"{name} states {stated} bytes, but holds {held - member.tell()}")
        member.seek(0)
        array = npy.read_array(member, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


_ONLY_OURS = "load reads only what smst_jax.save wrote."
