"""Two operations on the jaxpr of a swept function: replacing primitives, and a lasting digest."""

import functools
import hashlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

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
            return jaxpr.replace(jaxpr=in_jaxpr(jaxpr.jaxpr))
        return jaxpr.replace(eqns=list(map(in_equation, jaxpr.eqns)))

    def in_param(item: Any) -> Any:
        if isinstance(item, tuple) and any(hasattr(part, "eqns") for part in item):
            return getattr(item, "_make", tuple)(map(in_param, item))
        return in_jaxpr(item) if hasattr(item, "eqns") else item

    def in_equation(equation: Any) -> JaxprEqn:
        primitive, params, operands = equation.primitive, equation.params, equation.invars
        shapes = [getattr(atom.aval, "shape", ()) for atom in operands]
        other = substitute(primitive.name, functools.partial(primitive.bind, **params), shapes)
        if other is None:
            return equation.replace(params={name: in_param(x) for name, x in params.items()})
        examples = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in operands]
        (call,) = jax.make_jaxpr(jax.jit(other))(*examples).eqns
        return equation.replace(primitive=call.primitive, params=call.params)

    def replaced(*args: Any) -> Any:
        closed, result = jax.make_jaxpr(function, return_shape=True)(*args)
        leaves = jaxpr_as_fun(in_jaxpr(closed))(*jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(result), leaves)

    return replaced


def digest(function: Callable[..., Any], args: Any, digest_of: Callable[[Any], str]) -> str:
    """The same text, in any process with this JAX, for the same arithmetic on the same constants.

    What the result does not depend on, such as `jax.debug.print`, does not count. `digest_of` is
    for arrays, and for the Python functions of callbacks.
    """

    @functools.cache
    def of_jaxpr(jaxpr: Any) -> str:
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        names = {var: f"{at} {var.aval}" for at, var in enumerate(inputs)}
        constants = map(digest_of, getattr(jaxpr, "consts", ()))
        names |= zip(jaxpr.constvars, constants, strict=False)

        def name(atom: Any) -> str:
            return digest_of(atom.val) if isinstance(atom, Literal) else names[atom]

        effects = []
        for equation in jaxpr.eqns:
            kind = equation.primitive.name
            if kind.startswith("debug_"):
                continue
            settings = [(key, of_param(key, x)) for key, x in sorted(equation.params.items())]
            own = _hashed(kind, settings, list(map(name, equation.invars)))
            names |= {var: f"{own} {at}" for at, var in enumerate(equation.outvars)}
            effects += [own] if equation.effects else []
        return _hashed(list(map(name, jaxpr.outvars)), effects)

    def of_param(key: str, item: Any) -> Any:
        if hasattr(item, "eqns"):
            return of_jaxpr(item)
        if isinstance(item, tuple | list):
            return [of_param(key, part) for part in item]
        if key == "callback":
            return digest_of(item)
        # Derivative rules have been used by now, and leave their mark in the equations.
        if key == "name" or callable(item) or hasattr(item, "call_wrapped"):
            return None
        return re.sub(r"0x[0-9a-f]+", "", repr(item))

    return of_jaxpr(jax.make_jaxpr(function)(*args))


def _hashed(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
