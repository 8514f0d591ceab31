"""Masked arrays that a user's function reads. `jnp.array`, `np.concatenate`, `np.where` and others
drop a mask silently, and what it hid is then used as data. Changing that data shows it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from smst_jax.core.reads import reachable


def masked_arrays(root: Any) -> list[np.ma.MaskedArray]:
    """The arrays of numbers with masked entries that `root` refers to."""
    arrays = (x for x in reachable(root) if np.ma.isMaskedArray(x) and x is not np.ma.masked)
    return [array for array in arrays if array.dtype.kind in "iufc" and np.ma.is_masked(array)]


def with_hidden_changed(
    arrays: list[Any], call: Callable[[], Any], value: Any = None, unmask: bool = False
) -> Any:
    """`call()`, while the masked entries hold `value`, by default anything but their own."""
    saved = [(array, array.mask.copy(), array.data[array.mask]) for array in arrays]
    try:
        for array, mask, hidden in saved:
            array.data[mask] = np.where(hidden == 1, 2, 1) if value is None else value
            if unmask:
                array.mask[mask] = False
        return call()
    finally:
        for array, mask, hidden in saved:
            array.data[mask] = hidden
            if unmask:
                array.mask[mask] = True
