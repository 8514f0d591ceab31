"""Whether a field really depends on the time. A stimulus of size zero does not make it so."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from smst_jax.core.jaxprs.flattening import STATE, TIME, Flattened, Operation
from smst_jax.core.native.code import OPERATIONS

#: An entry's level is 0 if it is constant, 1 if it varies with the state alone, and this if with
#: the time. It is so large that levels may be added.
_TIMED = 2.0**30
_ELEMENTWISE = {
    *OPERATIONS,
    *("and", "or", "not", "xor", "sign", "round", "integer_pow", "square", "rsqrt", "logistic"),
    *("add_any", "convert_element_type", "stop_gradient", "copy", "select_n", "is_finite"),
}
#: Operations that move or add up entries, and the operands that are not indices, if some are.
_LINEAR: dict[str, tuple[int, ...] | None] = {
    **dict.fromkeys(("slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "stack")),
    **dict.fromkeys(("unstack", "split", "transpose", "rev", "pad", "tile")),
    **dict.fromkeys(("reduce_sum", "cumsum")),
    **{"gather": (0,), "dynamic_slice": (0,), "dynamic_update_slice": (0, 1)},
    **{"scatter": (0, 2), "scatter-add": (0, 2)},
}


class _Entries(NamedTuple):
    """A value, which is meaningful where its level is 0."""

    value: Any
    level: Any

    @classmethod
    def of(cls, value: Any, depends: int = 0) -> "_Entries":
        level = _TIMED if depends & TIME else float(depends & STATE)
        return cls(value, np.full(np.shape(value), level))

    @property
    def is_zero(self) -> Any:
        return (self.level == 0) & (self.value == 0)


def depends_on_time(field: Flattened, inputs: Sequence[Any]) -> Any:
    """False only if it does not, in any state. `inputs` may hold any state and time."""

    def rule(operation: Operation, *operands: _Entries) -> list[_Entries]:
        values = operation(*(x.value for x in operands))
        if not operation.depends:
            return list(map(_Entries.of, values))
        if operation.name in _ELEMENTWISE:
            return [_elementwise(operation.name, operands, values[0])]
        moved = _LINEAR.get(operation.name) or range(len(operands))
        indices = (x for at, x in enumerate(operation.operands) if at not in moved)
        if operation.name in _LINEAR and not any(field.depends[at] for at in indices):
            levels = (x.level if at in moved else x.value for at, x in enumerate(operands))
            sums = operation.equation.primitive.bind(*levels, **operation.equation.params)
            sums = sums if operation.equation.primitive.multiple_results else [sums]
        elif operation.name == "dot_general" and all(x.dtype == float for x in operation.types):
            (a, b), nonzero = operands, [1.0 * ~x.is_zero for x in operands]
            sums = [operation(a.level, nonzero[1])[0] + operation(nonzero[0], b.level)[0]]
        else:
            highest = jnp.stack([jnp.max(x.level, initial=0.0) for x in operands]).max()
            sums = [jnp.full(x.shape, highest) for x in values]
        levels = (jnp.where(x < _TIMED, jnp.minimum(x, 1.0), _TIMED) for x in sums)
        return list(map(_Entries, values, levels))

    given = list(map(_Entries.of, inputs, field.depends))
    return (field.run(given, rule, _Entries.of).level >= _TIMED).any()


def _elementwise(name: str, operands: Sequence[_Entries], value: Any) -> _Entries:
    level = functools.reduce(jnp.maximum, (x.level for x in operands))
    if name in ("mul", "and", "div"):
        vanishes = operands[0].is_zero | (name != "div" and operands[1].is_zero)
        value, level = (jnp.where(vanishes, jnp.zeros_like(x), x) for x in (value, level))
    if name == "select_n":
        which, first, *others = operands
        chosen, are_equal = first.level, first.level == 0
        for at, other in enumerate(others, 1):
            chosen = jnp.where(which.value == at, other.level, chosen)
            are_equal &= (other.level == 0) & (other.value == first.value)
        level = jnp.where(which.level == 0, chosen, jnp.where(are_equal, 0.0, level))
    return _Entries(value, jnp.broadcast_to(level, value.shape))
