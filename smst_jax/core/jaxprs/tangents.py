"""Derivatives of a function by further calls, so that JAX need not trace through it.

Its tangent is one linear primitive, whose value and transpose are the functions of a `Derivatives`.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Arrays = Sequence[Any]


class Derivatives(Protocol):
    """In the inputs that vary, and of the results that depend on them. It must be hashable."""

    def forward(self, inputs: Arrays, changes: Arrays) -> Arrays: ...

    def reverse(self, inputs: Arrays, weights: Arrays) -> Arrays:
        """A weight is None if it is known to be zero."""


def tangent(derivatives: Derivatives, inputs: Arrays, changes: Arrays, results: Arrays) -> Arrays:
    """`derivatives.forward`, which has the shapes of `results`."""
    types = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in results)
    return _tangent.bind(*inputs, *changes, derivatives=derivatives, count=len(inputs), types=types)


def _value(*operands: Any, derivatives: Derivatives, count: int, types: Any) -> list[Any]:
    return list(derivatives.forward(operands[:count], operands[count:]))


def _transpose(weights: Any, *operands: Any, derivatives: Derivatives, count: int, **_: Any) -> Any:
    given = [None if isinstance(x, ad.Zero) else x for x in weights]
    if all(x is None for x in given):
        return [None] * len(operands)
    pairs = zip(operands[count:], derivatives.reverse(operands[:count], given), strict=True)
    return [None] * count + [x if ad.is_undefined_primal(own) else None for own, x in pairs]


def _derivative(operands: Any, tangents: Any, **params: Any) -> Any:
    changes = {at: x for at, x in enumerate(tangents) if not isinstance(x, ad.Zero)}

    def function(varied: dict[int, Any]) -> list[Any]:
        return _value(*(varied.get(at, x) for at, x in enumerate(operands)), **params)

    return jax.jvp(function, ({at: operands[at] for at in changes},), (changes,))


def _batched(operands: Any, axes: Any, **params: Any) -> Any:
    results = jax.vmap(lambda *xs: _value(*xs, **params), tuple(axes))(*operands)
    return results, [0] * len(results)


_tangent = Primitive("tangent")
_tangent.multiple_results = True
_tangent.def_impl(_value)
_tangent.def_abstract_eval(lambda *_, types, **__: types)
ad.primitive_transposes[_tangent] = _transpose
ad.primitive_jvps[_tangent] = _derivative
batching.primitive_batchers[_tangent] = _batched
mlir.register_lowering(_tangent, mlir.lower_fun(_value))
