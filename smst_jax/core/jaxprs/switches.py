"""The switches of a piecewise smooth field: comparisons, `sign`, `floor`, `mod` and the like.

Each has a *mode*, a whole number that says which smooth piece applies, and an *argument*, a smooth
function at whose level the mode changes. With its modes given, the field is smooth.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.jaxprs.flattening import STATE, TIME, Flattened, Operation


class Switch(NamedTuple):
    """Functions of an operation's operands. `result` takes the mode first."""

    mode: Callable[..., Any]
    argument: Callable[..., Any]
    result: Callable[..., Any]


def _quotient(a: Any, b: Any) -> Any:
    return jnp.floor((a - jax.lax.rem(a, b)) / b + 0.5)


def _remainder(mode: Any, a: Any, b: Any) -> Any:
    """On its own piece it is exact, as `a - mode * b` is not."""
    linear = a - mode * b
    rounding = jnp.where(mode == _quotient(a, b), jax.lax.rem(a, b) - linear, 0.0)
    return linear + jax.lax.stop_gradient(rounding)


def _past_nearest(table: Any, x: Any) -> Any:
    return x - jnp.asarray(table)[jnp.abs(jnp.asarray(x)[..., None] - table).argmin(axis=-1)]


#: These are continuous. In the state they need no mode, but a step should end at a kink in time.
_KINKS = {
    "abs": Switch(lambda x: x >= 0, lambda x: x, lambda mode, x: jnp.where(mode > 0, x, -x)),
    "max": Switch(operator.ge, operator.sub, lambda mode, a, b: jnp.where(mode > 0, a, b)),
    "min": Switch(operator.le, operator.sub, lambda mode, a, b: jnp.where(mode > 0, a, b)),
}
#: The arguments of the operations whose result is their mode.
_ARGUMENTS: dict[str, Callable[..., Any]] = {"searchsorted": _past_nearest}
_ARGUMENTS |= dict.fromkeys(("lt", "le", "gt", "ge"), operator.sub)
_ARGUMENTS |= dict.fromkeys(("sign", "floor", "ceil", "round", "convert_element_type"), jnp.asarray)


def switch_of(operation: Operation) -> Switch | None:
    name, (*operands, result) = operation.name, operation.types
    if not (operation.depends and operands and getattr(operands[-1], "dtype", None) == np.float64):
        return None
    if name == "convert_element_type" and result.dtype.kind not in "iu":
        return None
    if name in _ARGUMENTS:
        return Switch(
            lambda *x: operation(*x)[0], _ARGUMENTS[name], lambda m, *_: m.astype(result.dtype)
        )
    if name == "rem":
        return Switch(_quotient, operator.truediv, _remainder)
    return _KINKS.get(name) if operation.depends == TIME else None


class Switches:
    """Those of a field, in the order in which it computes them, each array's entries in turn."""

    def __init__(self, field: Flattened) -> None:
        self.field = field
        found = {operation: switch_of(operation) for operation in field.operations}
        self.rules = {operation: switch for operation, switch in found.items() if switch}
        sizes = [math.prod(operation.types[-1].shape) for operation in self.rules]
        #: For each, whether it depends on the time and not on the state.
        self.of_time = np.repeat([not x.depends & STATE for x in self.rules], sizes).astype(bool)

    def evaluate(self, inputs: Sequence[Any], given: Any) -> tuple[Any, Any, Any]:
        """The field, its modes and their arguments. A mode is `given`, or is its own where that is
        NaN. All three vectors are as long as `given`, which may be padded."""
        modes: list[Any] = []
        arguments: list[Any] = []

        def rule(operation: Operation, *operands: Any) -> Sequence[Any]:
            if (switch := self.rules.get(operation)) is None:
                return operation(*operands)
            shape, first = operation.types[-1].shape, sum(map(len, modes))
            operands = tuple(map(jnp.asarray, operands))
            wanted = given[first : first + math.prod(shape)].reshape(shape)
            mode = jnp.where(wanted == wanted, wanted, switch.mode(*operands).astype(float))
            mode = jax.lax.stop_gradient(mode)
            modes.append(mode.ravel())
            arguments.append(jnp.broadcast_to(switch.argument(*operands), shape).ravel())
            return [switch.result(mode, *operands)]

        rates = self.field.run(inputs, rule)
        padded = functools.partial(_padded, len(given) - len(self.of_time))
        return rates, padded(modes), padded(arguments)


def _padded(missing: int, parts: list[Any]) -> Any:
    return jnp.concatenate([*parts, jnp.zeros(missing)])
