"""Compiled programs that serve every model: those in memory, and their form in the cache."""

import contextlib
import copyreg
import functools
import pickle
import threading
import uuid
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from smst_jax.core import cache


class Executable(NamedTuple):
    run: jax.stages.Compiled
    #: Whatever its caller needs to know, which must be picklable.
    details: Any


_LOADED: dict[str, Executable] = {}
_LOCK = threading.Lock()


def find(name: str) -> Executable | None:
    if name not in _LOADED and (content := cache.read(name)) is not None:
        # An entry that cannot be loaded is compiled again, and then replaced.
        with contextlib.suppress(Exception):
            serialised, uses_lapack, details = pickle.loads(content)
            if uses_lapack:
                _load_lapack()
            run = serialize_executable.deserialize_and_load(*serialised)
            _LOADED[name] = Executable(run, details)
    return _LOADED.get(name)


def title(name: str) -> str:
    """What to call a program that will be kept. One that JAX has read from its own cache is
    serialised without its code, so it gets a title that is not there."""
    is_jax_caching = jax.config.jax_compilation_cache_dir and cache.writable_folder()
    return f"{name}_{uuid.uuid4().hex}" if is_jax_caching else name


def keep(name: str, executable: Executable) -> None:
    _LOADED[name] = executable
    if cache.writable_folder():
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            serialised = _serialised(executable.run)
            uses_lapack = b"lapack_" in serialised[0]
            cache.write(name, pickle.dumps((serialised, uses_lapack, executable.details)))


def _serialised(run: jax.stages.Compiled) -> Any:
    """JAX 0.12 compares the types of arrays by identity, and its own way to pickle them loses that.
    The results of a loaded program would then match no other array in a loop or a derivative."""
    kind = jax.core.ShapedArray
    with _LOCK:
        copyreg.pickle(kind, lambda x: (kind, (x.shape, x.dtype, x.weak_type)))
        try:
            return serialize_executable.serialize(run)
        finally:
            del copyreg.dispatch_table[kind]


def clear() -> None:
    _LOADED.clear()


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK's functions when it lowers a call of one, and a loaded program is never
    lowered. Without this it would crash."""
    jax.jit(jnp.linalg.eigvals).lower(np.eye(2))
