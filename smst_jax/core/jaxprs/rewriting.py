"""Replacing primitives inside a traced function."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun

from smst_jax.core.jaxprs.parts import is_jaxpr, shapes_of

#: From a primitive's name, the primitive as a function, and its operands' shapes: a function to
#: take its place, or None.
Substitute = Callable[
    [str, Callable[..., Any], Sequence[tuple[int, ...]]], Callable[..., Any] | None
]


def with_substitutes(function: Callable[..., Any], substitute: Substitute) -> Callable[..., Any]:
    """`function` with primitives replaced, inside its loops, branches and calls too."""

    @functools.cache
    def in_jaxpr(jaxpr: Any) -> Any:
        if not isinstance(jaxpr, Jaxpr):  # JAX 0.10 wraps it with its constants.
            return jaxpr.map_jaxpr(in_jaxpr)
        return jaxpr.replace(eqns=list(map(in_equation, jaxpr.eqns)))

    def in_param(item: Any) -> Any:
        if isinstance(item, tuple) and any(is_jaxpr(part) for part in item):
            return getattr(item, "_make", tuple)(map(in_param, item))
        return in_jaxpr(item) if is_jaxpr(item) else item

    def in_equation(equation: Any) -> JaxprEqn:
        primitive, params, operands = equation.primitive, equation.params, equation.invars
        shapes = [getattr(atom.aval, "shape", ()) for atom in operands]
        other = substitute(primitive.name, functools.partial(primitive.bind, **params), shapes)
        if other is None:
            return equation.replace(params={name: in_param(x) for name, x in params.items()})
        (call,) = jax.make_jaxpr(jax.jit(other))(*shapes_of(operands)).eqns
        return equation.replace(primitive=call.primitive, params=call.params)

    def replaced(*args: Any) -> Any:
        closed, result = jax.make_jaxpr(function, return_shape=True)(*args)
        leaves = jaxpr_as_fun(in_jaxpr(closed))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(result), leaves)

    return replaced
