"""The points of a sweep, by number. A grid is never built."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from smst_jax.core.inputs import as_floats, refuse_masked
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import take

MAX_POINTS = 100_000_000


class SweepPoints:
    def __init__(self, params: Mapping[str, Any], over: Any, grid: bool) -> None:
        if isinstance(over, list | tuple) and over and all(isinstance(p, Mapping) for p in over):
            if any(point.keys() != over[0].keys() for point in over):
                raise ValueError(f"Each point in over must have the same names: {list(over[0])}.")
            over, grid = {name: [point[name] for point in over] for name in over[0]}, False
        if not isinstance(over, Mapping) or not over:
            raise TypeError(
                'over must be a grid such as {"eps": values, "k": values}, or a list of points '
                'such as [{"eps": 0.01, "k": 1}, ...].'
            )
        for name in over:
            if name not in params:
                raise ValueError(
                    f"over names {name!r}, but params has only {list(params)}. Check the name, or "
                    "add it to params with any value."
                )
        # Before any array is made: a range can be too long for memory.
        lengths = [_length(values, name) for name, values in over.items()]
        if not grid and len(set(lengths)) > 1:
            raise ValueError(
                f"With grid=False each name in over needs as many values, but they have {lengths}."
            )
        self.shape = tuple(lengths if grid else lengths[:1])
        self.count = math.prod(self.shape)
        if self.count > MAX_POINTS:
            raise ValueError(
                f"The sweep has {self.count:.3g} points, past the limit of {MAX_POINTS:.0e}. Use "
                "fewer values; if they are meant as a list of points, pass grid=False."
            )
        self._axes = {name: _as_axis(values, name) for name, values in over.items()}
        self.params = dict(params)
        self.fixed_params = {k: v for k, v in params.items() if k not in over}
        for name, value in self.fixed_params.items():
            refuse_masked(value, f"params[{name!r}]")
        self.fixed = Parameters.of(self.fixed_params)

    def swept_at(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        """The swept values at these points, each with one leading axis."""
        indices = np.unravel_index(numbers, self.shape)
        return {
            name: values[indices[axis if len(indices) > 1 else 0]]
            for axis, (name, values) in enumerate(self._axes.items())
        }

    def params_at(self, number: int) -> dict[str, Any]:
        return self.params | take(self.swept_at(np.array([number])), 0)

    def digest(self) -> str:
        """The same text for the same points and fixed parameters, in any process."""
        plain = [x if isinstance(x, str | bool) else None for x in self.fixed.others]
        names = [list(self._axes), sorted(map(str, self.params))]
        digest = hashlib.sha256(repr((self.shape, names, plain)).encode())
        for array in [*self._axes.values(), *jax.tree.leaves(self.fixed)]:
            is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
        return digest.hexdigest()


def scaled(tree: Any, factor: float) -> Any:
    """The same parameters with each float64 times `factor`."""

    def scale(leaf: Any) -> Any:
        is_float = isinstance(leaf, float) or getattr(leaf, "dtype", bool) == np.float64
        return leaf * float(factor) if is_float else leaf

    return tree if factor == 1 else jax.tree.map(scale, tree)


def _length(values: Any, name: str) -> int:
    if isinstance(values, str | Mapping | set) or getattr(values, "ndim", 1) == 0:
        values = None
    if not hasattr(values, "__len__") or len(values) == 0:
        raise ValueError(f"over[{name!r}] must be a list or an array with at least one value.")
    return len(values)


def _as_axis(values: Any, name: str) -> np.ndarray:
    """Floats, except that ints stay so, for seeds and counts."""
    floats = np.asarray(as_floats(values, f"over[{name!r}]"))
    given = np.asarray(values)
    return given.astype(np.int64) if given.dtype.kind in "iu" else floats
