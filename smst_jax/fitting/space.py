"""The free parameters as one vector: `x` in the user's units, and `u` as an optimiser sees it."""

import dataclasses
import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import ArrayLike, as_floats, as_names, refuse_masked
from smst_jax.core.parameters import Parameters

MAX_STARTS = 10_000


class _Leaf(NamedTuple):
    """A free leaf of the parameters: its position among all leaves, and its part of the vector."""

    name: str
    label: str
    position: int
    shape: tuple[int, ...]
    part: slice


class ParameterSpace:
    """`u` is `log x` for parameters on a log scale, and `x` for the others."""

    def __init__(
        self, params: Mapping[str, Any], free: Any, bounds: Any, log: Any, *, log_eps: bool
    ) -> None:
        self.params, self.parameters = dict(params), Parameters.of(params)
        refuse_masked(self.params, "params")
        self.names = as_names(free, "free")
        self._leaves = leaves = _free_leaves(self.params, self.parameters, self.names)
        self.x0 = self._vector_of(self.parameters.numbers)
        self._owners = np.array([leaf.name for leaf in leaves for _ in np.ndindex(leaf.shape)])
        scalars = [leaf for leaf in leaves if leaf.label == leaf.name and not leaf.shape]
        #: Where the parameters that are single numbers lie in the vector.
        self.scalars = {leaf.name: leaf.part.start for leaf in scalars}

        logged = self._among_free(as_names(log, "log"), "log")
        # In a system without a split, eps is an ordinary parameter, which may have any sign.
        is_eps = (self._owners == "eps") & (self.x0 > 0)
        self.is_log = np.isin(self._owners, logged) | (is_eps & log_eps)
        #: Kept positive by the optimiser, not by a log scale.
        self.is_positive = is_eps & ~self.is_log
        self._bounds = self._read_bounds({} if bounds is None else bounds)
        self._check(self.x0, "params")
        self.low, self.high = map(self.to_u, self._bounds)

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry of the vector, such as `k` or `net['w'][0, 1]`."""
        entries = ((leaf.label, at) for leaf in self._leaves for at in np.ndindex(leaf.shape))
        return tuple(f"{label}{list(at) or ''}" for label, at in entries)

    def names_of(self, chosen: np.ndarray) -> tuple[str, ...]:
        return tuple(name for name in self.names if name in self._owners[chosen])

    @np.errstate(divide="ignore")
    def to_u(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.is_log, np.log(np.maximum(x, 0.0)), x)

    @np.errstate(over="ignore")
    def to_x(self, u: np.ndarray) -> np.ndarray:
        x = np.where(self.is_log, np.exp(u), u)
        return np.where(u <= self.low, self._bounds[0], np.minimum(x, self._bounds[1]))

    def dx_du(self, u: np.ndarray) -> np.ndarray:
        return np.where(self.is_log, self.to_x(u), 1.0)

    def scalars_at(self, u: np.ndarray) -> np.ndarray:
        return self.to_x(u)[list(self.scalars.values())]

    def clip(self, u: np.ndarray) -> np.ndarray:
        return np.clip(u, self.low, self.high)

    def magnitudes(self, u: np.ndarray, floor: np.ndarray | float = 0.0) -> np.ndarray:
        """The change of each coordinate that would double its parameter, or add `floor` to it."""
        floor = np.where(self.is_positive, 0.0, floor)
        return np.where(self.is_log, 1.0, np.maximum(np.abs(u), floor))

    def typical(self, x: np.ndarray) -> np.ndarray:
        """A positive size for each entry. Zeros, and a matrix's entries, take their leaf's."""
        sizes = np.abs(x)
        for leaf in self._leaves:
            own = sizes[leaf.part]
            own[(own == 0) | (len(leaf.shape) > 1)] = own.max(initial=0.0) or 1.0
        return sizes

    def as_tree(self, vector: ArrayLike) -> dict[str, Any]:
        """A vector in the form of the free parameters, with None for what is no free number."""
        numbers = self._placed(vector, [None] * len(self.parameters.numbers))
        tree = self.parameters.structure.unflatten(numbers)
        return {name: tree[name] for name in self.names}

    def as_vector(self, tree: Mapping[str, Any]) -> jax.Array:
        leaves = jax.tree.leaves([tree[name] for name in self.names])
        return jnp.concatenate([jnp.ravel(leaf) for leaf in leaves])

    def traced_params(self, x: ArrayLike, parameters: Parameters) -> dict[str, Any]:
        return dataclasses.replace(parameters, numbers=self._placed(x, parameters.numbers)).unpack()

    def params_at(self, x: ArrayLike) -> dict[str, Any]:
        """The user's parameters, in which only the free ones are replaced."""
        changed = self.traced_params(x, self.parameters)
        return self.params | {name: changed[name] for name in self.names}

    def _placed(self, vector: ArrayLike, numbers: Sequence[Any]) -> tuple[Any, ...]:
        free = {leaf.position: vector[leaf.part].reshape(leaf.shape)[()] for leaf in self._leaves}
        return tuple(free.get(position, number) for position, number in enumerate(numbers))

    def _vector_of(self, numbers: Sequence[Any]) -> np.ndarray:
        return np.concatenate([np.ravel(numbers[leaf.position]) for leaf in self._leaves])

    def starts(self, starts: Any) -> list[np.ndarray]:
        """The first `x` of each start, from `{name: values}` or from a list of mappings."""
        if starts is None:
            return [self.x0]
        refuse_masked(dict(starts) if isinstance(starts, Mapping) else starts, "starts")
        if isinstance(starts, Mapping):
            lengths = {operator.length_hint(v) if np.iterable(v) else -1 for v in starts.values()}
            if len(lengths) != 1 or -1 in lengths:
                raise ValueError("starts must have a list of the same length for each name.")
            _check_count(lengths.pop())
            labels = [list(v.keys()) for v in starts.values() if hasattr(v, "keys")]
            if any(own != labels[0] for own in labels):
                raise ValueError(
                    "starts is read by position, but one name's values have other labels than "
                    "another's, or another order. Take them from one table, or give lists."
                )
            rows = zip(*starts.values(), strict=True)
            starts = [dict(zip(starts, row, strict=True)) for row in rows]
        if not isinstance(starts, list | tuple) or not all(isinstance(s, Mapping) for s in starts):
            raise TypeError('starts must be like {"k": [1, 2]}, or like [{"k": 1}, {"k": 2}].')
        _check_count(len(starts))
        return [self._start(start, f"starts[{number}]") for number, start in enumerate(starts)]

    def _start(self, start: Mapping[str, Any], what: str) -> np.ndarray:
        self._among_free(tuple(start), what)
        other = Parameters.of(self.params | dict(start))
        shapes = [getattr(number, "shape", None) for number in other.numbers]
        is_alike = other.structure == self.parameters.structure
        if not is_alike or any(shapes[leaf.position] != leaf.shape for leaf in self._leaves):
            raise ValueError(f"{what} must give each parameter in the shape that it has in params.")
        return self._check(np.asarray(as_floats(self._vector_of(other.numbers), what)), what)

    def _among_free(self, names: tuple[str, ...], what: str) -> tuple[str, ...]:
        for name in names:
            if name not in self.names:
                raise ValueError(f"{what} names {name!r}, but free has only {list(self.names)}.")
        return names

    def _read_bounds(self, bounds: Any) -> np.ndarray:
        if not isinstance(bounds, Mapping):
            raise TypeError('bounds must be a mapping such as {"k": (low, high)}.')
        self._among_free(tuple(bounds), "bounds")
        refuse_masked(dict(bounds), "bounds")
        ends = np.array([[-np.inf], [np.inf]]).repeat(len(self.x0), axis=1)
        for leaf in (leaf for leaf in self._leaves if leaf.name in bounds):
            try:
                for row, end in zip(ends, bounds[leaf.name], strict=True):
                    if end is not None:
                        row[leaf.part] = np.broadcast_to(end, leaf.shape).ravel()
                is_valid = bool((ends[0] < ends[1]).all())
            except (TypeError, ValueError):
                is_valid = False
            if not is_valid:
                raise ValueError(
                    f"bounds[{leaf.name!r}] must be (low, high) with low < high, each a number, "
                    f"None or an array like the parameter, not {bounds[leaf.name]!r}."
                )
        return ends

    def _check(self, x: np.ndarray, what: str) -> np.ndarray:
        low, high = self._bounds
        for at in np.flatnonzero((self.is_log | self.is_positive) & (x <= 0))[:1]:
            raise ValueError(
                f"{self.labels[at]} must be positive, as eps and parameters on a log scale are, "
                f"but is {x[at]:g} in {what}."
            )
        for at in np.flatnonzero((x < low) | (x > high))[:1]:
            raise ValueError(
                f"{self.labels[at]} = {x[at]:g} in {what} is outside its bounds, "
                f"({low[at]:g}, {high[at]:g}). Start within them."
            )
        return x


def _check_count(starts: int) -> None:
    if not 1 <= starts <= MAX_STARTS:
        raise ValueError(f"There must be 1 to {MAX_STARTS} starts, not {starts}.")


def _free_leaves(params: Any, parameters: Parameters, names: tuple[str, ...]) -> list[_Leaf]:
    if not names:
        raise ValueError(f"free is empty. Name the parameters to fit, from {list(params)}.")
    paths: Any = [path for path, _ in jax.tree.leaves_with_path(params)]
    leaves, used = [], 0
    for name in names:
        if name not in params:
            raise ValueError(
                f"free names {name!r}, but params has only {list(params)}. "
                "Add it to params with a first guess for its value."
            )
        before = used
        for position, (path, number) in enumerate(zip(paths, parameters.numbers, strict=True)):
            if path[0].key == name and number is not None and number.dtype == np.float64:
                label, part = name + jax.tree_util.keystr(path[1:]), slice(used, used + number.size)
                leaves.append(_Leaf(name, label, position, number.shape, part))
                used += number.size
        if used == before:
            raise TypeError(
                f"The free parameter {name!r} holds no floats. It must be a number, a float array "
                "or a pytree of them."
            )
    return leaves
