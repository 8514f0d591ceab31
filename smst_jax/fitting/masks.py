"""Masked arrays that the residuals close over.

JAX refuses one in most operations, but `jnp.array`, `np.concatenate`, `np.where` and others drop
its mask silently, and what the mask hid is then fitted as data.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from smst_jax.core import reads

REFUSAL = (
    "residuals uses a masked array, whose hidden entries would be read as data. Leave them out "
    "beforehand: keep = ~np.ma.getmaskarray(data), then use t[keep] and data.compressed()."
)


def is_refusal_by_jax(error: Exception) -> bool:
    """JAX advises `.filled()`, which would turn the fill value into data."""
    return isinstance(error, ValueError) and "masked arrays are not supported" in str(error)


def check_hidden_entries(function: Any, call: Callable[[], np.ndarray]) -> None:
    """Refuse `function` if its result, `call()`, has lost the mask of an array that it uses.

    The masked entries are changed for a call or two, and then put back.
    """
    for array in reads.masked_arrays(function):
        data, mask = np.ma.getdata(array), np.ma.getmaskarray(array)
        is_writable = data.flags.writeable and mask.flags.writeable
        if is_writable and _is_mask_lost(data, mask, call):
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
