"""The user's parameters, split into numbers, which are traced, and everything else."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array, as_floats, as_names
from smst_jax.core.pytree import pytree, static


@pytree
class Parameters:
    """Any pytree as a valid argument and result of `jit`.

    Leaves such as strings, flags or a network's activation function stay in the structure.
    Python ints become floats, so that `k=0` and `k=0.5` share one compiled program.
    """

    numbers: tuple[Array | None, ...]
    others: tuple[Any, ...] = static()
    structure: Any = static()

    @classmethod
    def of(cls, params: Any) -> Self:
        tree = dict(params) if isinstance(params, Mapping) else params
        leaves, structure = jax.tree.flatten_with_path(tree)
        values = tuple(_as_number(leaf, path) for path, leaf in leaves)
        others = tuple(
            leaf if value is None else None for value, (_, leaf) in zip(values, leaves, strict=True)
        )
        return cls(values, others, structure)

    def unpack(self) -> Any:
        """The parameters in the user's own form."""
        pairs = zip(self.numbers, self.others, strict=True)
        return self.structure.unflatten(other if x is None else x for x, other in pairs)

    def check_free(self, free: Any) -> tuple[str, ...]:
        """The names of parameters to solve for, each a number or an array."""
        names, params = as_names(free, "free"), self.unpack()
        available = params if isinstance(params, dict) else {}
        for name in names:
            if name not in available:
                raise ValueError(
                    f"free names {name!r}, but params has only {list(available)}. "
                    "Add it to params with a first guess for its value."
                )
            if getattr(params[name], "dtype", None) != np.float64:
                raise TypeError(f"The free parameter {name!r} must be a number or a float array.")
        return names

    def check_free_number(self, free: Any) -> tuple[str, ...]:
        """`check_free` for a solver that takes exactly one number."""
        names = self.check_free(free)
        if len(names) != 1 or self.unpack()[names[0]].shape != ():
            raise ValueError(f"free must name one parameter that is one number, not {free!r}.")
        return names

    def values_of(self, names: tuple[str, ...]) -> Array:
        """The named parameters as one vector."""
        params = self.unpack()
        return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(params[name]) for name in names)])

    def with_values(self, names: tuple[str, ...], values: Array) -> Self:
        """The inverse of `values_of`."""
        if not names:
            return self
        params, used = self.unpack(), 0
        for name in names:
            old = params[name]
            params[name] = values[used : used + old.size].reshape(old.shape)
            used += old.size
        pairs = zip(self.numbers, self.structure.flatten_up_to(params), strict=True)
        return dataclasses.replace(self, numbers=tuple(None if x is None else y for x, y in pairs))


def _as_number(leaf: Any, path: jax.tree_util.KeyPath) -> Array | None:
    if isinstance(leaf, bool) or not isinstance(leaf, numbers.Real | np.ndarray | jax.Array):
        return None
    dtype = getattr(leaf, "dtype", np.dtype(float))
    is_integer_scalar = jnp.issubdtype(dtype, jnp.integer) and getattr(leaf, "ndim", 0) == 0
    if jnp.issubdtype(dtype, jnp.floating) or is_integer_scalar:
        return as_floats(leaf, f"params{jax.tree_util.keystr(path)}")
    return leaf  # type: ignore[return-value]
