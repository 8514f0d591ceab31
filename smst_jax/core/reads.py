"""What a Python function reads: its code, and the variables, functions and objects that it names.

The code of installed packages is known by its name alone. Files that a function opens are not seen.
"""

import dis
import functools
import hashlib
import os
import site
import sys
import sysconfig
import types
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from smst_jax.core.jaxprs import Program

_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
    Path(__file__).parents[1],
)
_INSTALLED = tuple(f"{folder}{os.sep}" for folder in _FOLDERS)
#: Past this many objects, which take some seconds, a function counts as unlike any other.
_MAX_OBJECTS = 500_000
_PLAIN = (type(None), type(...), bool, int, float, complex, str)
#: What Python keeps in a class for its own use, or to say where the class stands in its file.
_BOOKKEEPING = ("__doc__", "__firstlineno__", "__slotnames__", "__dataclass_fields__", "_abc_impl")


def digest(root: Any) -> str:
    """The same text, in any process of this Python, for the same code and data."""
    total = hashlib.sha256()
    for item in reachable(root):
        if isinstance(item, np.ndarray) and not item.dtype.hasobject:
            total.update(f"{item.dtype} {item.shape}".encode() + np.asarray(item).tobytes())
        elif isinstance(item, bytes):
            total.update(item)
        elif type(item) is int:
            total.update(hex(item).encode())  # A long one has no decimal form.
        else:
            total.update((repr(item) if type(item) in _PLAIN else type(item).__name__).encode())
        total.update(b"\0")
    return total.hexdigest()


def reachable(root: Any) -> Iterator[Any]:
    """`root` and all that it refers to, depth first. A repeated item is given by its number."""
    seen: dict[int, tuple[int, Any]] = {}  # It keeps each item alive, so that no id is reused.
    pending = [root]
    while pending:
        if len(seen) > _MAX_OBJECTS:
            yield uuid.uuid4().hex
            return
        item = pending.pop()
        if type(item) in (*_PLAIN, bytes):
            yield item
        elif id(item) in seen:
            yield f"the same as {seen[id(item)][0]}"
        else:
            # Whether equal tuples are one object is the interpreter's choice.
            if type(item) not in (tuple, frozenset):
                seen[id(item)] = len(seen), item
            parts = _parts(item)
            yield from (item, len(parts))
            pending += reversed(parts)


def _parts(item: Any) -> list[Any]:
    if type(item) in (tuple, list):
        return list(item)
    if type(item) in (dict, types.MappingProxyType):
        return list(item.items())
    if type(item) in (set, frozenset):
        return sorted(item, key=lambda x: repr(x) if type(x) in (*_PLAIN, tuple) else "")
    if isinstance(item, jax.core.Tracer | Program):
        return []
    if isinstance(item, jax.Array):
        is_key = jax.dtypes.issubdtype(item.dtype, jax.dtypes.prng_key)
        is_readable = not item.is_deleted() and item.is_fully_addressable
        return [np.asarray(jax.random.key_data(item) if is_key else item)] if is_readable else []
    if isinstance(item, np.ndarray):
        mask = [np.ma.getmaskarray(item)] if np.ma.isMaskedArray(item) else []
        return [*mask, *(item.ravel().tolist() if item.dtype.hasobject else ())]
    if isinstance(item, types.CodeType):
        return [item.co_code, item.co_consts, item.co_names]
    if isinstance(item, types.FunctionType):
        return _function_parts(item)
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, staticmethod | classmethod | functools.cached_property):
        return [getattr(item, "__func__", None) or getattr(item, "func", None)]
    if isinstance(item, types.ModuleType):
        return [item.__name__]
    if isinstance(item, type):
        if _is_installed(sys.modules.get(item.__module__)):
            return [item.__module__, item.__qualname__]
        return [
            item.__bases__,
            *(pair for pair in vars(item).items() if pair[0] not in _BOOKKEEPING),
        ]
    return _object_parts(item)


def _function_parts(function: types.FunctionType) -> list[Any]:
    code = function.__code__
    values = [function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # The variable has no value yet.
            values.append(None)
    if code.co_filename.startswith((*_INSTALLED, "<frozen")):
        return [function.__module__, code.co_qualname, *values]

    uses = list(dict.fromkeys(_uses(code)))
    names, scope = [name for _, name in uses], function.__globals__
    values += [scope.get(name) for use, name in uses if use in ("LOAD_GLOBAL", "LOAD_NAME")]
    imported = [sys.modules.get(name) for use, name in uses if use == "IMPORT_NAME"]
    # Of the user's own modules, the members that the code may name. The list grows as it is read.
    modules = set()
    for value in (found := [*values, *imported]):
        if isinstance(value, types.ModuleType) and not (_is_installed(value) or value in modules):
            modules.add(value)
            members = [vars(value)[name] for name in names if name in vars(value)]
            found += members
            values += members
    return [code, vars(function), *values]


def _uses(code: types.CodeType) -> Iterator[tuple[str, str]]:
    """Each instruction that takes a name, with the name."""
    steps = dis.get_instructions(code)
    yield from ((step.opname, step.argval) for step in steps if step.opcode in dis.hasname)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _uses(constant)


def _object_parts(item: Any) -> list[Any]:
    """Its class, and the state that a copy of it would be given."""
    try:
        if isinstance(item, jax.stages.Wrapped):
            return [getattr(item, "__wrapped__", None)]
        reduced = item.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced, getattr(item, "__wrapped__", None)]
        return [type(item), *reduced[1:3], *(list(entries or ()) for entries in reduced[3:5])]
    except Exception:  # It cannot be copied, like a file or a lock.
        return [type(item)]


def _is_installed(module: types.ModuleType | None) -> bool:
    if module is None:
        return False
    file = vars(module).get("__file__") or ""
    return file.startswith(_INSTALLED) or module.__name__ in sys.builtin_module_names
