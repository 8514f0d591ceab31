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
    """Refuse `function` if its result, `call()`, has lost the mask of an array that it uses.

    The masked entries are changed for a call or two, and then put back.
    """
    for array in _masked_arrays(function):
        data, mask = np.ma.getdata(array), np.ma.getmaskarray(array)
        is_writable = data.flags.writeable and mask.flags.writeable
        if is_writable and data.dtype.kind in "fiu" and _is_mask_lost(data, mask, call):
            raise ValueError(REFUSAL)


def _is_mask_lost(data: np.ndarray, mask: np.ndarray, call: Callable[[], np.ndarray]) -> bool:
    before, where, hidden = np.array(call()), mask.copy(), data[mask]

    def is_same_with(values: Any, *, is_masked: bool) -> bool:
        try:
            data[where], mask[where] = values, is_masked
            return np.array_equal(before, call(), equal_nan=True)
        except Exception:
            # Unmasked, the array may no longer match the others in length.
            return False
        finally:
            data[where], mask[where] = hidden, True

    other = np.where(hidden == 1, 2, 1)
    if not is_same_with(other, is_masked=True):
        # A random function differs anyway.
        return is_same_with(hidden, is_masked=True)
    # Under its mask, `model - data` holds the model, as if the data were zero there. A weight that
    # was filled with zero differs, since it would show a tiny number.
    return is_same_with(1e-200, is_masked=False) and not is_same_with(other, is_masked=False)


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
