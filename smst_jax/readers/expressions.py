"""Formulas as graphs in which equal parts are one object. No walk over them is recursive, since a
long sum is as deep as it is long."""

import weakref
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

T = TypeVar("T")


class Expression:
    """`kind` is an operation of `operations.FUNCTIONS`, or one of these, with this `value`:

    - "number", a float; "name", a string; "time"; "index", the counter of the enclosing sum;
    - "call", the name of a file's own function;
    - "sum", whose operands are its two bounds and its term; "shift", a name, and how far from it.
    """

    __slots__ = ("__weakref__", "kind", "operands", "value")
    kind: str
    operands: tuple["Expression", ...]
    value: Any

    def __add__(self, other: "Expression") -> "Expression":
        return make("add", self, other)

    def __sub__(self, other: "Expression") -> "Expression":
        return make("sub", self, other)

    def __mul__(self, other: "Expression") -> "Expression":
        return other if self is ONE else self if other is ONE else make("mul", self, other)

    def __truediv__(self, other: "Expression") -> "Expression":
        return self if other is ONE else make("div", self, other)

    def __neg__(self) -> "Expression":
        return make("neg", self)

    def with_operands(self, operands: Iterable["Expression"]) -> "Expression":
        return make(self.kind, *operands, value=self.value)


_MADE: weakref.WeakValueDictionary[Any, Expression] = weakref.WeakValueDictionary()


def make(kind: str, *operands: Expression, value: Any = None) -> Expression:
    key = kind, repr(value), *map(id, operands)
    if (made := _MADE.get(key)) is None:
        made = Expression()
        made.kind, made.operands, made.value = kind, operands, value
        _MADE[key] = made
    return made


def number(value: Any) -> Expression:
    return make("number", value=float(value))


def name(text: str) -> Expression:
    return make("name", value=text)


ZERO, ONE, TWO, TIME = number(0), number(1), number(2), make("time")


def in_order(*roots: Expression) -> list[Expression]:
    """All their parts, each once and after its operands."""
    done: dict[Expression, None] = {}
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        part, is_ready = stack.pop()
        if is_ready:
            done[part] = None
        elif part not in done:
            stack += [(part, True), *((x, False) for x in reversed(part.operands))]
    return list(done)


def fold(roots: Iterable[Expression], rule: Callable[..., T]) -> list[T]:
    """The roots' values, if `rule(part, *its operands' values)` gives each part's."""
    values: dict[Expression, T] = {}
    for part in in_order(*(roots := list(roots))):
        values[part] = rule(part, *(values[x] for x in part.operands))
    return [values[root] for root in roots]


#: A recursive function that yields each of its inner calls, and is sent that call's result.
Recursion = Generator[Any, Any, Expression]


def finished(call: Recursion) -> Expression:
    """Its result, at any depth."""
    stack: list[Recursion] = [call]
    result: Any = None
    while stack:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as end:
            stack.pop()
            result = end.value
    return result
