"""A vector field's jaxpr as one list of operations, each marked by what it depends on."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal

from smst_jax.core.jaxprs.parts import is_jaxpr, without_constants

#: Bits that say whether a value depends on the state and on the time.
STATE, TIME = 1, 2
_CALLS = ("jit", "closed_call", "remat2")
_WITH_OWN_RULES = ("custom_jvp_call", "custom_vjp_call")


@dataclasses.dataclass(frozen=True, eq=False)
class Operation:
    """An equation, whose operands and results are numbered values."""

    name: str
    equation: JaxprEqn
    operands: tuple[int, ...]
    results: tuple[int, ...]
    depends: int
    #: The jaxpr that it came from.
    owner: Any

    def __call__(self, *operands: Any) -> list[Any]:
        own = self.equation
        given = {
            atom: x
            for atom, x in zip(own.invars, operands, strict=True)
            if not isinstance(atom, Literal)
        }
        alone = without_constants(self.owner, list(given), own.outvars, [own])
        return jax.core.eval_jaxpr(alone, (), *given.values())

    @functools.cached_property
    def types(self) -> list[Any]:
        """The shapes and types of its operands, and then of its results."""
        return [atom.aval for atom in (*self.equation.invars, *self.equation.outvars)]


class Flattened:
    """Values are numbered from the inputs on. `depends` has the bits for each input.

    Calls are opened, except those that have their own derivative rule and read the state.
    """

    def __init__(self, jaxpr: Any, depends: Sequence[int]) -> None:
        self.depends = list(depends)
        self._constants: dict[int, Any] = {}
        self._made: list[Operation] = []
        (self.result,) = self._open(jaxpr, range(len(depends)))
        needed, self.operations = {self.result}, []
        for operation in reversed(self._made):
            if operation.equation.effects or not needed.isdisjoint(operation.results):
                needed.update(operation.operands)
                self.operations.append(operation)
        self.operations.reverse()

    def run(
        self,
        inputs: Sequence[Any],
        rule: Callable[..., Sequence[Any]],
        lift: Callable[[Any], Any] = lambda constant: constant,
    ) -> Any:
        """The result, if `rule(operation, *operands)` gives each operation's."""
        values = dict(enumerate(inputs)) | {at: lift(x) for at, x in self._constants.items()}
        for operation in self.operations:
            results = rule(operation, *(values[at] for at in operation.operands))
            values.update(zip(operation.results, results, strict=True))
        return values[self.result]

    def _new(self, depends: int) -> int:
        self.depends.append(depends)
        return len(self.depends) - 1

    def _constant(self, value: Any) -> int:
        self._constants[number := self._new(0)] = value
        return number

    def _open(self, jaxpr: Any, inputs: Sequence[int]) -> list[int]:
        numbers = dict(zip(jaxpr.invars, inputs, strict=True))
        constants = map(self._constant, getattr(jaxpr, "consts", ()))
        numbers |= zip(jaxpr.constvars, constants, strict=True)

        def read(atom: Any) -> int:
            return self._constant(atom.val) if isinstance(atom, Literal) else numbers[atom]

        for equation in jaxpr.eqns:
            name, operands = equation.primitive.name, tuple(map(read, equation.invars))
            depends = functools.reduce(int.__or__, (self.depends[at] for at in operands), 0)
            if name == "jit" and equation.params["name"] == "searchsorted" and len(operands) == 2:
                name = "searchsorted"
            if (name in _CALLS and depends) or (name in _WITH_OWN_RULES and depends == TIME):
                results = self._open(next(filter(is_jaxpr, equation.params.values())), operands)
            else:
                results = [self._new(depends) for _ in equation.outvars]
                self._made.append(
                    Operation(name, equation, operands, tuple(results), depends, jaxpr)
                )
            numbers |= zip(equation.outvars, results, strict=True)
        return list(map(read, jaxpr.outvars))
