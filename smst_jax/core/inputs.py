"""Checks of what users pass. They use numpy where they can, so that nothing is compiled."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.pytree import is_traced, library_for, stop_gradient

Array = jax.Array
#: A number, a list, a tuple, a numpy array or a JAX array.
ArrayLike = Any
MAX_UNKNOWNS = 1000


def require_float64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise RuntimeError(
            "smst_jax needs 64-bit floats, and they have been switched off since it was imported. "
            'Call jax.config.update("jax_enable_x64", True).'
        )


def as_floats(value: ArrayLike, what: str) -> Array:
    """A real, finite float64 array. `what` names the value in an error."""
    require_float64()
    refuse_masked(value, what)
    library = library_for(value)
    try:
        array = library.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a rectangular array of numbers: {error}") from None
    if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iu"):
        raise TypeError(f"{what} must hold real numbers, not {value!r}.")
    array = library.asarray(array, dtype=np.float64)
    values = known(array)
    if values is not None and not np.isfinite(values).all():
        raise ValueError(f"{what} holds NaN or infinity. Give finite numbers.")
    return array


def refuse_masked(value: Any, what: str) -> None:
    """Converting a masked array drops its mask, and leaves whatever the mask hid as data."""
    if any(np.ma.is_masked(leaf) for leaf in jax.tree.leaves(value)):
        raise ValueError(
            f"{what} has masked entries, which would be read as numbers. Leave them out with "
            ".compressed(), or give them values with .filled(value)."
        )


def labels_of(value: Any) -> list[Any] | None:
    """The names by which a mapping, a Series, a DataFrame or a record array holds its values. None
    for other arrays, and for labels that are only numbers, as pandas gives by default."""
    if isinstance(value, Mapping):
        return list(value)
    fields = getattr(getattr(value, "dtype", None), "names", None)
    labels = list(value.keys() if hasattr(value, "keys") else fields or ())
    return labels if any(isinstance(label, str) for label in labels) else None


def in_order(value: ArrayLike, names: Sequence[str], what: str) -> Array:
    """`as_floats` for an array whose last axis runs over `names`. What has labels is read by them,
    and so is each labelled row in a list."""
    labels = labels_of(value)
    if labels is None:
        is_list = isinstance(value, list | tuple)
        if is_list and any(labels_of(row) is not None for row in value):
            value = [in_order(row, names, what) for row in value]
        return as_floats(value, what)
    if len(labels) != len(names) or set(labels) != set(names):
        raise ValueError(f"{what} must have the keys {list(names)}, but has {labels}.")
    columns = [as_floats(value[name], f"{what}[{name!r}]") for name in names]
    if len({column.shape for column in columns} - {()}) > 1:
        raise ValueError(f"The arrays in {what} must all have the same length.")
    library = library_for(columns)
    return library.stack(library.broadcast_arrays(*columns), axis=-1)


def as_ranges(ranges: Any, what: str) -> dict[str, tuple[float, float]]:
    """`(low, high)` by name."""
    if not isinstance(ranges, Mapping) or not all(isinstance(name, str) for name in ranges):
        raise TypeError(f'{what} must be a mapping such as {{"k": (0, 1)}}, not {ranges!r}.')
    found = {
        name: require_known(as_floats(x, f"{what}[{name!r}]"), what) for name, x in ranges.items()
    }
    for name, pair in found.items():
        if pair.shape != (2,) or not pair[0] < pair[1]:
            raise ValueError(f"{what}[{name!r}] must be (low, high) with low < high, not {pair}.")
    return {name: (float(low), float(high)) for name, (low, high) in found.items()}


def as_scalar(value: ArrayLike, what: str) -> Array:
    array = as_floats(value, what)
    if array.shape != ():
        raise ValueError(
            f"{what} must be one number, but has shape {array.shape}. "
            "For several values, use jax.vmap."
        )
    return array


def as_positive(value: ArrayLike, what: str) -> Array:
    array = as_scalar(value, what)
    number = known(array)
    if number is not None and number <= 0:
        raise ValueError(f"{what} must be positive, but is {number:g}.")
    return array


def as_count(value: Any, what: str, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{what} must be an int (a static one under jit), not {value!r}.")
    if not low <= int(value) <= high:
        raise ValueError(f"{what} must be between {low} and {high}, but is {value}.")
    return int(value)


def check_flags(**flags: Any) -> None:
    """Options that are true or false. Text such as "no" would count as true."""
    for name, value in flags.items():
        is_known = value is None or isinstance(value, int | np.bool_)
        if not (is_known or (isinstance(value, jax.Array) and value.shape == ())):
            raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_function(function: Any, what: str) -> None:
    if not callable(function):
        raise TypeError(f"{what} must be a function, not {type(function).__name__}.")


def check_unknowns(count: int, what: str) -> None:
    if count > MAX_UNKNOWNS:
        raise ValueError(
            f"There are {count} {what}, past the limit of {MAX_UNKNOWNS}: every solver uses dense "
            "Jacobians. Reduce the model, or use a sparse solver."
        )


def as_names(names: str | Iterable[str], what: str) -> tuple[str, ...]:
    """Distinct names. A single string is one name."""
    result = (
        tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    )
    if not all(isinstance(name, str) and name for name in result):
        raise TypeError(f"{what} must be a name or a sequence of names, not {names!r}.")
    if len(set(result)) < len(result):
        raise ValueError(f"{what} must all differ, but are {result}.")
    return result


def index_of(name: str | int, names: tuple[str, ...]) -> int:
    """The position of a variable that is given by name or by position."""
    if isinstance(name, str) and name in names:
        return names.index(name)
    if isinstance(name, numbers.Integral) and -len(names) <= name < len(names):
        return int(name) % len(names)
    raise ValueError(f"There is no variable {name!r}. The variables are {', '.join(names)}.")


def known(value: ArrayLike) -> np.ndarray | None:
    """The value as a numpy array, or None under `jit` or `vmap`."""
    return None if is_traced(value) else np.asarray(stop_gradient(value))


def require_known(value: ArrayLike, what: str) -> np.ndarray:
    """`known`, for a `what` that cannot be made from traced values."""
    array = known(value)
    if array is None:
        raise TypeError(f"{what} needs concrete values. Return the result from jit or vmap first.")
    return array
