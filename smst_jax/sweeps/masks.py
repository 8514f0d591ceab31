"""Masked arrays that a swept function reads. `jnp.array` and `jnp.dot` drop a mask in silence."""

from collections.abc import Callable
from typing import Any

import numpy as np

from smst_jax.core import reads


def refuse_if_unmasked(function: Any, outcome: Callable[[], Any]) -> None:
    """`outcome()` must not change with the values that lie under the masks."""
    arrays = reads.masked_arrays(function)
    if not arrays:
        return
    # Values that cannot be changed cannot be shown to be unused.
    if not all(array.flags.writeable for array in arrays) or outcome() != _altered(arrays, outcome):
        raise ValueError(
            "The function reads an array with masked entries, which would be used as numbers: JAX "
            "has no masks. Leave them out with .compressed(), or give them values with "
            ".filled(value), before the sweep."
        )


def _altered(arrays: list[Any], outcome: Callable[[], Any]) -> Any:
    hidden = [array.data[array.mask] for array in arrays]
    try:
        for array, values in zip(arrays, hidden, strict=True):
            array.data[array.mask] = np.where(values == 1, 2, 1)
        return outcome()
    finally:
        for array, values in zip(arrays, hidden, strict=True):
            array.data[array.mask] = values
