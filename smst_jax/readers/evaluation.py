"""Inlined formulas as a JAX function. Those of one form in the cells of an array become one array
operation, so that a network's program is hardly longer than one cell's."""

import collections
import re
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from smst_jax.readers.expressions import Expression, in_order
from smst_jax.readers.operations import FUNCTIONS

#: Fewer formulas of one form are computed one by one.
_FEWEST = 8
_MAX_INTEGER_POWER = 64


def _stem(name: str) -> str:
    return re.sub(r"\d+", "#", name)


class Evaluator:
    def __init__(self, formulas: Sequence[Expression], variables: Sequence[str]) -> None:
        self._formulas, self._places = formulas, {name: at for at, name in enumerate(variables)}
        parts = in_order(*formulas)
        names = [part.value for part in parts if part.kind == "name"]
        #: The parameters that it reads.
        self.params = [name for name in names if name not in self._places]
        stems = collections.Counter((_stem(name), name in self._places) for name in names)
        forms: dict[Any, int] = {}
        numbers: dict[Expression, int] = {}
        groups: dict[int, list[Expression]] = collections.defaultdict(list)
        in_array: set[int] = set()
        for part in parts:
            operands = tuple(numbers[x] for x in part.operands)
            form, is_cell = (part.kind, *operands), not in_array.isdisjoint(operands)
            if part.kind == "name":
                stem = _stem(part.value), part.value in self._places
                form = ("name", stem) if (is_cell := stems[stem] >= _FEWEST) else (part,)
            elif part.kind == "pow":
                form = (*form, *(x for x in part.operands if x.kind == "number"))
            elif part.kind == "total":
                form = "total", len(operands), frozenset(operands)
            numbers[part] = forms.setdefault(form, len(forms))
            groups[numbers[part]].append(part)
            in_array.update([numbers[part]] * is_cell)
        #: Parts that are computed together, each group after those of its operands.
        self._groups: list[list[Expression]] = []
        for number, group in groups.items():
            if group[0].kind == "name":
                group.sort(key=lambda part: self._places.get(part.value, 0))
            is_array = number in in_array and len(group) >= _FEWEST
            self._groups += [group] if is_array else [[part] for part in group]

    def __call__(self, t: Any, z: Any, params: Mapping[str, Any]) -> Any:
        values = _Values()
        for group in self._groups:
            kind, names = group[0].kind, [part.value for part in group]
            if kind == "name" and names[0] in self._places:
                result = _taken(z, [self._places[name] for name in names])
            elif kind == "name":
                result = _joined([jnp.asarray(params[name], float) for name in names])
            elif kind in ("number", "time"):
                result = np.float64(names[0]) if kind == "number" else t
            elif kind == "total":
                terms = values.vector([x for part in group for x in part.operands])
                result = terms.reshape(len(group), -1).sum(axis=1)
            else:
                columns = zip(*(part.operands for part in group), strict=True)
                result = _apply(group[0], [values.operand(column) for column in columns])
            values.keep(group, result)
        return values.vector(self._formulas)


def _apply(part: Expression, operands: list[Any]) -> Any:
    if part.kind == "pow" and part.operands[1].kind == "number":
        power = part.operands[1].value
        is_whole = abs(power) <= _MAX_INTEGER_POWER and power == int(power)
        return lax.integer_pow(operands[0], int(power)) if is_whole else lax.pow(*operands)
    if part.kind == "pow" and part.operands[0].kind == "number" and part.operands[0].value > 0:
        return lax.pow(*operands)
    return FUNCTIONS[part.kind](*operands)


def _taken(vector: Any, places: Sequence[int]) -> Any:
    if list(places) == list(range(places[0], places[0] + len(places))):
        return lax.slice(vector, [places[0]], [places[-1] + 1])
    return vector[np.array(places)]


def _joined(parts: Sequence[Any]) -> Any:
    if len(parts) == 1 or all(isinstance(x, np.float64) for x in parts):
        return parts[0] if len(parts) == 1 else np.array(parts)
    return jnp.hstack(parts)


class _Values:
    """A group of one has a scalar, and any other a vector."""

    def __init__(self) -> None:
        self._arrays: list[Any] = []
        self._places: dict[Expression, tuple[int, int]] = {}

    def keep(self, group: Sequence[Expression], value: Any) -> None:
        self._places |= {part: (len(self._arrays), at) for at, part in enumerate(group)}
        self._arrays.append(value.reshape(()) if len(group) == 1 and value.ndim else value)

    def operand(self, parts: Sequence[Expression]) -> Any:
        """A scalar if they are all the same."""
        if len(set(parts)) > 1:
            return self.vector(parts)
        number, at = self._places[parts[0]]
        if self._arrays[number].ndim:
            return _taken(self._arrays[number], [at]).reshape(())
        return self._arrays[number]

    def vector(self, parts: Sequence[Expression]) -> Any:
        places = [self._places[part] for part in parts]
        offsets, size = {}, 0
        for number in dict.fromkeys(number for number, _ in places):
            offsets[number], size = size, size + self._arrays[number].size
        joined = _joined([self._arrays[number] for number in offsets]).reshape(-1)
        wanted = [offsets[number] + at for number, at in places]
        if isinstance(joined, np.ndarray) or wanted == list(range(size)):
            return joined[wanted] if isinstance(joined, np.ndarray) else joined
        return _taken(joined, wanted)
