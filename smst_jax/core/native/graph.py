"""An expression graph of float64 numbers, in which equal expressions are one node.

Integers and truth values are floats too. Nothing is simplified that could change a result: `0 * x`
stays, because x may be infinite.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

#: The most operations that a graph is asked for, and that one kernel holds. Beyond them, XLA's own
#: loops compile sooner than unrolled code.
_MAX_WORK, _MAX_NODES = 400_000, 20_000
#: Operations on constants that are done at once, because indices are computed with them.
_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{"max": np.maximum, "min": np.minimum, "trunc": np.trunc},
}
#: An operation's name and its operands' nodes; or "constant" and its value in hexadecimal; or
#: "input", an array's number and an index into it.
Node = tuple[Any, ...]


class Unsupported(Exception):
    """A function has no native code. It is left to XLA."""


class Graph:
    """Nodes are numbered in order, so operands come before their uses."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        #: The constants' values, by node.
        self.values: dict[int, float] = {}
        self._numbers: dict[Node, int] = {}
        self._work = 0
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def _number(self, node: Node) -> int:
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number

    def constant(self, value: Any) -> int:
        number = self._number(("constant", float(value).hex()))
        self.values[number] = float(value)
        return number

    def input(self, array: int, shape: tuple[int, ...]) -> np.ndarray:
        self.allow(int(np.prod(shape)))
        numbers = [self._number(("input", array, at)) for at in range(int(np.prod(shape)))]
        return np.array(numbers, int).reshape(shape)

    def allow(self, operations: int) -> None:
        self._work += operations
        if self._work > _MAX_WORK:
            raise Unsupported("too much arithmetic")

    def apply(self, name: str, *operands: int) -> int:
        values, first, last = self.values, operands[0], operands[-1]
        if name == "select":
            if first in values or operands[1] == last:
                return last if values.get(first) else operands[1]
        elif first in values and last in values and name in _FOLDED:
            return self.constant(_FOLDED[name](*(values[x] for x in operands)))
        elif name in ("add", "mul"):
            neutral = self.zero if name == "add" else self.one
            if neutral in operands:
                return first if last == neutral else last
            operands = min(operands), max(operands)
        return self._number((name, *operands))

    def needed(self, results: Sequence[int]) -> list[int]:
        """The nodes on which `results` depend, in order."""
        found = set(results)
        for number in range(max(found, default=-1), -1, -1):
            if number in found and self.nodes[number][0] not in ("constant", "input"):
                found.update(self.nodes[number][1:])
        if max(len(found), len(results)) > _MAX_NODES:
            raise Unsupported("too much arithmetic")
        return sorted(found)

    def at_unit_vectors(self, results: np.ndarray, vector: list[int]) -> Iterator[np.ndarray]:
        """`results`, which are linear in the inputs `vector`, at each unit vector in turn. Its
        zeros are exact, so that a derivative that is not finite spoils no other."""
        flat, varying = results.ravel().tolist(), set(vector)
        steps: list[tuple[int, str, list[int]]] = []
        for number in self.needed(flat):
            name, *operands = self.nodes[number]
            if name not in ("constant", "input") and not varying.isdisjoint(operands):
                varying.add(number)
                steps.append((number, name, operands))
        self.allow((len(steps) + len(vector) + len(flat)) * len(vector))
        for chosen in vector:
            new = dict.fromkeys(vector, self.zero) | {chosen: self.one}
            for number, name, operands in steps:
                is_zero = all(self.values.get(new[x]) == 0 for x in operands if x in new)
                if is_zero and name in ("mul", "div", "neg"):
                    new[number] = self.zero
                else:
                    new[number] = self.apply(name, *[new.get(x, x) for x in operands])
            yield np.array([new.get(x, x) for x in flat], int).reshape(results.shape)
