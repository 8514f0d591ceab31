"""`save` and `load`: a result as one `.npz` file of arrays and JSON, with no pickle."""

from collections.abc import Mapping
from importlib import metadata
from typing import Any

from smst_jax.core.files import PathLike, as_path
from smst_jax.core.inputs import as_positive, require_float64
from smst_jax.core.pytree import is_traced, stop_gradient
from smst_jax.storage import archive
from smst_jax.storage.decoding import Decoder
from smst_jax.storage.encoding import Encoder


def save(path: PathLike, result: Any) -> None:
    """Write a result to one `.npz` file. An existing file is replaced only once the new is whole.

    The file holds all of the result but the model's code. An orbit's multipliers are computed now,
    so that they can be read without the model.

    Args:
        path: The file's path, which is used as given.
        result: Any result, or dicts, lists and tuples of results, arrays, numbers and strings.
    """
    path = as_path(path)
    if is_traced(result):
        raise TypeError("save needs concrete values. Return the result from jit or vmap first.")
    encoder = Encoder()
    header = {"written_by": _own_version(), "result": encoder.encode(stop_gradient(result), "")}
    archive.write(path, header, encoder.arrays)


def load(path: PathLike, *, like: Mapping[str, Any] | None = None, max_bytes: float = 4e9) -> Any:
    """Read what `save` wrote. It runs no code from the file.

    The result evaluates and plots as it did, and serves as a guess. To continue it, give
    `continuation` its `system`.

    Args:
        path: The file's path.
        like: Parameters in the form of the saved ones. It is needed only to rebuild values of your
            own classes, such as a neural network, which otherwise come back as named tuples.
        max_bytes: A file whose stated sizes add up to more is refused before it is unpacked.

    Raises:
        LoadError: The file is damaged, of another format, too large, or from a newer version.
    """
    require_float64()
    if like is not None and not isinstance(like, Mapping):
        raise TypeError(f"like must be a mapping of parameters, not {type(like).__name__}.")
    path = as_path(path)
    limit = float(as_positive(max_bytes, "max_bytes"))
    with archive.reading(path, limit) as (header, members, read):
        return Decoder(read, like or {}).whole(header["result"], members)


def _own_version() -> str:
    try:
        return metadata.version("smst-jax")
    except metadata.PackageNotFoundError:
        return "unknown"
