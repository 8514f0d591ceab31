"""Masked arrays that the residuals close over.

JAX refuses one in most operations, but `jnp.array`, `np.concatenate`, `np.where` and others drop
its mask silently, and what the mask hid is then fitted as data.
"""

import functools
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

REFUSAL = (
    "residuals uses a masked array, whose hidden entries would be read as data. Leave them out "
    "beforehand: keep = ~np.ma.getmaskarray(data), then use t[keep] and data.compressed()."
)
#: The search ends after so many objects, which keeps it within milliseconds.
_MOST_OBJECTS = 5000


def is_refusal_by_jax(error: Exception) -> bool:
    """JAX advises `.filled()`, which would turn the fill value into data."""
    return isinstance(error, ValueError) and "masked arrays are not supported" in str(error)


def check_hidden_entries(function: Any, call: Callable[[], np.ndarray]) -> None:
    """Refuse `function` if its result, `call()`, depends on what a mask hides.

    The hidden entries are changed for one call, and then put back.
    """
    for array in _masked_arrays(function):
        data, mask = np.ma.getdata(array), np.ma.getmaskarray(array)
        if not data.flags.writeable or data.dtype.kind not in "fiu":
            continue
        before, hidden = np.array(call()), data[mask]
        try:
            data[mask] = np.where(hidden == 1, 2, 1)
            after = np.array(call())
        finally:
            data[mask] = hidden
        is_changed = not np.array_equal(before, after, equal_nan=True)
        if is_changed and np.array_equal(before, call(), equal_nan=True):
            raise ValueError(REFUSAL)


def _masked_arrays(function: Any) -> Iterator[np.ndarray]:
    """Those with masked entries that a function can reach, nearest first."""
    queue, seen = [function], {id(function)}
    for item in queue:
        if isinstance(item, np.ma.MaskedArray):
            if item.dtype.names is None and np.ma.is_masked(item):
                yield item
            continue
        for part in _parts(item)[: _MOST_OBJECTS - len(queue)]:
            if id(part) not in seen:
                seen.add(id(part))
                queue.append(part)


def _parts(item: Any) -> list[Any]:
    if isinstance(item, types.FunctionType):
        if _is_library(item.__globals__.get("__name__")):
            return [getattr(item, "__wrapped__", None)]
        named = [item.__globals__.get(name) for name in _names(item.__code__)]
        return [*(item.__closure__ or ()), *named, item.__defaults__, item.__kwdefaults__]
    if isinstance(item, types.CellType):
        try:
            return [item.cell_contents]
        except ValueError:
            return []
    if isinstance(item, types.MethodType):
        return [item.__func__, item.__self__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, dict | list | tuple):
        return list(item.values() if isinstance(item, dict) else item)
    if isinstance(item, types.ModuleType | type):
        return []
    return list(getattr(item, "__dict__", {}).values())


def _is_library(module: Any) -> bool:
    return str(module).partition(".")[0] in ("jax", "numpy", "scipy", "smst_jax")


def _names(code: types.CodeType) -> list[str]:
    inner = (part for part in code.co_consts if isinstance(part, types.CodeType))
    return [*code.co_names, *(name for part in inner for name in _names(part))]
