"""Whether a switch can change its mode between two times, by interval arithmetic (Moore, *Interval
Analysis*, 1966). No samples are taken, so no pulse is too short to be seen."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from smst_jax.core.jaxprs.flattening import STATE, Operation
from smst_jax.core.jaxprs.switches import Switches

#: Monotone in each operand, but not in the same sense.
_MIXED = ("sub", "mul", "div", "pow", "atan2")
#: The phase of each wave's maximum.
_CRESTS = {"sin": np.pi / 2, "cos": 0.0}


class _Range(NamedTuple):
    """A value at the first time, and its bounds until the second."""

    first: Any
    low: Any
    high: Any

    @classmethod
    def exact(cls, value: Any) -> "_Range":
        return cls(value, value, value)

    @property
    def ends(self) -> tuple[Any, ...]:
        return (self.low,) if self.low is self.high else (self.low, self.high)


def may_switch(switches: Switches, inputs: Sequence[Any], first: Any, last: Any) -> Any:
    """False only if no switch in time changes. `inputs` are the field's, but for the time, which is
    its last. An operation without a rule here is taken to be monotone."""
    doubts = [jnp.zeros((), bool)]

    def rule(operation: Operation, *operands: _Range) -> Sequence[Any]:
        if operation.depends & STATE:
            return [None] * len(operation.results)
        firsts = [x.first for x in operands]
        if (switch := switches.rules.get(operation)) is not None:
            mode = switch.mode(*map(jnp.asarray, firsts)).astype(float)
            for corner in itertools.product(*(x.ends for x in operands)):
                other = switch.mode(*map(jnp.asarray, corner)).astype(float)
                doubts.append(((other < mode) | (other > mode)).any())
            # If the mode does change, the answer is known already, and nothing later matters.
            value = functools.partial(switch.result, mode)
            first_value = value(*firsts)
            if first_value.dtype != float:
                return [_Range.exact(first_value)]
            return [_Range(first_value, *_over_corners(value, operands))]
        results = operation(*firsts)
        if all(x.low is x.high for x in operands) or results[0].dtype != float or len(results) > 1:
            return _by_ends(operation, operands, results)
        return [_Range(results[0], *_bounds(operation, operands))]

    time = _Range(first, jnp.minimum(first, last), jnp.maximum(first, last))
    switches.field.run([*map(_Range.exact, inputs), time], rule, _Range.exact)
    return jnp.stack(doubts).any()


def _by_ends(operation: Operation, operands: Sequence[_Range], results: Any) -> list[_Range]:
    """For constants, whole numbers, and operations with several results, such as `split`."""
    if all(x.low is x.high for x in operands):
        return list(map(_Range.exact, results))
    lows, highs = (operation(*(x[end] for x in operands)) for end in (1, 2))
    return [
        _Range(x, jnp.minimum(a, b), jnp.maximum(a, b)) if x.dtype == float else _Range.exact(x)
        for x, a, b in zip(results, lows, highs, strict=True)
    ]


def _hull(values: Sequence[Any]) -> tuple[Any, Any]:
    return functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values)


def _over_corners(function: Callable[..., Any], operands: Sequence[_Range]) -> tuple[Any, Any]:
    return _hull([function(*x) for x in itertools.product(*(x.ends for x in operands))])


def _bounds(operation: Operation, operands: Sequence[_Range]) -> tuple[Any, Any]:
    def function(*values: Any) -> Any:
        return operation(*values)[0]

    name, x, power = operation.name, operands[0], operation.equation.params.get("y", 2)
    if name == "dot_general":
        middles = [(one.low + one.high) / 2 for one in operands]
        reach = function(*(jnp.maximum(-one.low, one.high) for one in operands))
        radius = jnp.abs(reach - function(*map(jnp.abs, middles)))
        return function(*middles) - radius, function(*middles) + radius
    if name in _MIXED:
        low, high = _over_corners(function, operands)
    else:
        low, high = _hull([function(*(one[end] for one in operands)) for end in (1, 2)])
    if name in ("integer_pow", "square", "cosh", "pow"):
        nearest = x._replace(low=(zero := jnp.clip(0.0, x.low, x.high)), high=zero)
        low, high = _hull([low, high, *_over_corners(function, [nearest, *operands[1:]])])
    if name in _CRESTS:
        high = jnp.where(_passes(x, _CRESTS[name], 2 * np.pi), 1.0, high)
        low = jnp.where(_passes(x, _CRESTS[name] + np.pi, 2 * np.pi), -1.0, low)
    if name == "tan":
        has_pole = _passes(x, np.pi / 2, np.pi)
    elif name == "div" or (name == "integer_pow" and power < 0):
        has_pole = (operands[-1].low < 0) & (operands[-1].high > 0)
    else:
        return low, high
    return jnp.where(has_pole, -np.inf, low), jnp.where(has_pole, np.inf, high)


def _passes(x: _Range, phase: float, period: float) -> Any:
    return jnp.floor((x.low - phase) / period) != jnp.floor((x.high - phase) / period)
