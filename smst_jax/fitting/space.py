"""The free parameters as one vector: `x` in the user's units, and `u` as an optimiser sees it."""

import dataclasses
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from smst_jax.core.inputs import ArrayLike, as_floats, as_names, refuse_masked
from smst_jax.core.parameters import Parameters

MAX_STARTS = 10_000


class _Slot(NamedTuple):
    """One free leaf of the parameters."""

    name: str
    label: str
    leaf: int
    shape: tuple[int, ...]
    part: slice


class Space:
    """`u` is `log x` for parameters on a log scale, and `x` for the others."""

    def __init__(
        self, params: Mapping[str, Any], free: Any, bounds: Any, log: Any, *, log_eps: bool
    ) -> None:
        self.params, self.parameters = dict(params), Parameters.of(params)
        refuse_masked(self.params, "params")
        self.names = as_names(free, "free")
        self._slots = _slots(self.params, self.parameters, self.names)
        numbers: Any = self.parameters.numbers
        self.first = np.concatenate([np.ravel(numbers[slot.leaf]) for slot in self._slots])
        self.owners = np.array([s.name for s in self._slots for _ in np.ndindex(s.shape)])

        logged = self._among_free(as_names(log, "log"), "log")
        is_eps = self.owners == "eps"
        self.is_log = np.isin(self.owners, logged) | (is_eps & log_eps)
        #: Positive by the optimiser's care, not by a log scale.
        self.is_positive = is_eps & ~self.is_log
        self._bounds = self._read_bounds({} if bounds is None else bounds)
        self._check(self.first, "params")
        self.low, self.high = map(self.inward, self._bounds)

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry of the vector, such as `k` or `net['w'][0, 1]`."""
        return tuple(
            slot.label + (str(list(index)) if index else "")
            for slot in self._slots
            for index in np.ndindex(slot.shape)
        )

    @property
    def scalars(self) -> dict[str, int]:
        """Where the parameters that are single numbers lie in the vector."""
        return {s.name: s.part.start for s in self._slots if s.label == s.name and not s.shape}

    def inward(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self.is_log, np.log(np.maximum(x, 0.0)), x)

    def outward(self, u: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            x = np.where(self.is_log, np.exp(u), u)
        return np.where(u <= self.low, self._bounds[0], np.minimum(x, self._bounds[1]))

    def slopes(self, u: np.ndarray) -> np.ndarray:
        """`dx/du`."""
        return np.where(self.is_log, self.outward(u), 1.0)

    def typical(self, x: np.ndarray) -> np.ndarray:
        """A positive size for each entry. Zeros, and a matrix's entries, take their leaf's."""
        sizes = np.abs(x)
        for slot in self._slots:
            own = sizes[slot.part]
            own[(own == 0) | (len(slot.shape) > 1)] = own.max(initial=0.0) or 1.0
        return sizes

    def traced_params(self, x: ArrayLike, parameters: Parameters) -> dict[str, Any]:
        numbers = list(parameters.numbers)
        for slot in self._slots:
            numbers[slot.leaf] = x[slot.part].reshape(slot.shape)[()]
        return dataclasses.replace(parameters, numbers=tuple(numbers)).unpack()

    def params_at(self, x: ArrayLike) -> dict[str, Any]:
        """The user's parameters, in which only the free ones are replaced."""
        changed = self.traced_params(x, self.parameters)
        return self.params | {name: changed[name] for name in self.names}

    def as_tree(self, vector: ArrayLike) -> dict[str, Any]:
        """A vector in the form of the free parameters, with None for what is no free number."""
        leaves: list[Any] = [None] * len(self.parameters.numbers)
        for slot in self._slots:
            leaves[slot.leaf] = vector[slot.part].reshape(slot.shape)[()]
        tree = self.parameters.structure.unflatten(leaves)
        return {name: tree[name] for name in self.names}

    def as_vector(self, tree: Mapping[str, Any], library: Any = np) -> Any:
        leaves = [leaf for name in self.names for leaf in jax.tree.leaves(tree[name])]
        return library.concatenate([library.ravel(leaf) for leaf in leaves])

    def starts(self, starts: Any) -> list[np.ndarray]:
        """The first `x` of each start, from `{name: values}` or from a list of mappings."""
        if starts is None:
            return [self.first]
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
            starts = [
                dict(zip(starts, row, strict=True)) for row in zip(*starts.values(), strict=True)
            ]
        if not isinstance(starts, list | tuple) or not all(isinstance(s, Mapping) for s in starts):
            raise TypeError('starts must be like {"k": [1, 2]}, or like [{"k": 1}, {"k": 2}].')
        _check_count(len(starts))
        return [self._start(start, f"starts[{number}]") for number, start in enumerate(starts)]

    def _start(self, start: Mapping[str, Any], what: str) -> np.ndarray:
        self._among_free(tuple(start), what)
        other = Parameters.of(self.params | dict(start))
        if other.structure != self.parameters.structure or any(
            other.numbers[s.leaf] is None or np.shape(other.numbers[s.leaf]) != s.shape  # type: ignore[arg-type]
            for s in self._slots
        ):
            raise ValueError(f"{what} must give each parameter in the shape that it has in params.")
        numbers: Any = other.numbers
        x = as_floats(np.concatenate([np.ravel(numbers[slot.leaf]) for slot in self._slots]), what)
        return self._check(np.asarray(x), what)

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
        ends = np.array([[-np.inf], [np.inf]]).repeat(len(self.first), axis=1)
        for slot in (slot for slot in self._slots if slot.name in bounds):
            try:
                for row, end in zip(ends, bounds[slot.name], strict=True):
                    if end is not None:
                        row[slot.part] = np.broadcast_to(end, slot.shape).ravel()
                is_valid = (ends[0] < ends[1]).all()
            except (TypeError, ValueError):
                is_valid = False
            if not is_valid:
                raise ValueError(
                    f"bounds[{slot.name!r}] must be (low, high) with low < high, each a number, "
                    f"None or an array like the parameter, not {bounds[slot.name]!r}."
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


def _slots(params: dict[str, Any], parameters: Parameters, names: tuple[str, ...]) -> list[_Slot]:
    if not names:
        raise ValueError(f"free is empty. Name the parameters to fit, from {list(params)}.")
    paths: Any = [path for path, _ in jax.tree.leaves_with_path(params)]
    slots: list[_Slot] = []
    used = 0
    for name in names:
        if name not in params:
            raise ValueError(
                f"free names {name!r}, but params has only {list(params)}. "
                "Add it to params with a first guess for its value."
            )
        before = used
        for leaf, (path, number) in enumerate(zip(paths, parameters.numbers, strict=True)):
            if path[0].key == name and number is not None and number.dtype == np.float64:
                label, part = name + jax.tree_util.keystr(path[1:]), slice(used, used + number.size)
                slots.append(_Slot(name, label, leaf, number.shape, part))
                used += number.size
        if used == before:
            raise TypeError(
                f"The free parameter {name!r} holds no floats. It must be a number, a float array "
                "or a pytree of them."
            )
    return slots
