"""Keys that are equal, within one process, for jaxprs with the same values and derivatives."""

import dataclasses
import types
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from smst_jax.core.jaxprs.parts import is_jaxpr, shapes_of, without_constants


def fingerprint(jaxpr: Jaxpr) -> Hashable:
    return _Key(_fingerprint_jaxpr(jaxpr, ()))


class _Key:
    """A fingerprint that is hashed once. That of a whole solver has thousands of equations.

    `owner` is kept alive, so that the ids of its parts are not reused.
    """

    def __init__(self, parts: Hashable, owner: Any = None) -> None:
        self._parts, self._hash, self._owner = parts, hash(parts), owner

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and (self._hash, self._parts) == (other._hash, other._parts)


def _by_identity(item: Any) -> _Key:
    return _Key(id(item), item)


#: The fingerprints of jitted functions.
_JITTED: weakref.WeakKeyDictionary[Any, _Key] = weakref.WeakKeyDictionary()
#: The custom derivative rules that enclose an equation. None inside a jitted function: JAX keeps
#: its trace, rules included, so there they are known by their identity.
_Rules = tuple[Hashable, ...] | None
#: The library takes at most this many derivatives of a user's function.
_HIGHEST_DERIVATIVE = 4


def _fingerprint(item: Any, rules: _Rules) -> Hashable:
    if is_jaxpr(item):
        if rules is not None:
            return _fingerprint_jaxpr(item, rules)
        if item not in _JITTED:
            _JITTED[item] = _Key(_fingerprint_jaxpr(item, None))
        return _JITTED[item]
    if isinstance(item, tuple | list):
        return tuple(_fingerprint(part, rules) for part in item)
    if isinstance(item, jax.core.Tracer):
        return object()
    if isinstance(item, np.ndarray | jax.Array):
        if jnp.issubdtype(item.dtype, jax.dtypes.prng_key):
            item = jax.random.key_data(item)
        return item.dtype, item.shape, np.asarray(item).tobytes()
    if callable(item) or hasattr(item, "call_wrapped") or not isinstance(item, Hashable):
        # A kept key must not hold its jaxpr alive. The jaxpr keeps these ids from being reused.
        return id(item) if rules is None else _fingerprint_callback(item)
    return item


def _fingerprint_callback(item: Any) -> Hashable:
    """A callback runs Python at every call. A lambda that is made again is the same one if it has
    the same code and reads the same variables."""
    if isinstance(item, types.FunctionType):
        defaults = [*(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
        reads = [item.__code__, item.__globals__, *(item.__closure__ or ()), *defaults]
        return tuple(map(_by_identity, reads))
    if isinstance(item, types.MethodType):
        return _fingerprint_callback(item.__func__), _by_identity(item.__self__)
    if dataclasses.is_dataclass(item) and type(item).__module__.startswith("jax."):
        parts = (getattr(item, field.name) for field in dataclasses.fields(item))
        return _by_identity(type(item)), tuple(_fingerprint(part, ()) for part in parts)
    return _by_identity(item)


def _fingerprint_jaxpr(jaxpr: Any, rules: _Rules) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    variables = [*inputs, *(var for equation in jaxpr.eqns for var in equation.outvars)]
    numbering = {var: number for number, var in enumerate(variables)}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbering[atom]

    def settings(equation: JaxprEqn) -> Hashable:
        kind = equation.primitive.name
        if kind in ("custom_jvp_call", "custom_vjp_call") and rules is not None:
            return _fingerprint_custom(jaxpr, equation, rules)
        return _fingerprint(list(equation.params.items()), None if kind == "jit" else rules)

    equations = tuple(
        (eqn.primitive, tuple(map(name, eqn.invars)), settings(eqn)) for eqn in jaxpr.eqns
    )
    constants = _fingerprint(getattr(jaxpr, "consts", ()), rules)
    return tuple(var.aval for var in inputs), constants, equations, tuple(map(name, jaxpr.outvars))


def _fingerprint_custom(jaxpr: Any, equation: JaxprEqn, rules: tuple[Hashable, ...]) -> Hashable:
    """A function with a custom derivative. JAX traces the rule only when it is first needed, so it
    is traced here: a value that it reads may have changed."""
    value = _fingerprint(equation.params["call_jaxpr"], rules)
    if len(rules) >= _HIGHEST_DERIVATIVE:
        return value
    inputs = list(dict.fromkeys(x for x in equation.invars if not isinstance(x, Literal)))
    alone = without_constants(jaxpr, inputs, equation.outvars, [equation])
    # The first operands are what the function closes over, in which it has no derivative.
    closed_over = equation.invars[: equation.params["num_consts"]]
    varies = [all(var is not x for x in closed_over) for var in inputs]

    def derivative(*values: jax.Array) -> Any:
        def function(varied: Sequence[jax.Array]) -> list[jax.Array]:
            given = [(varied if flag else values)[at] for at, flag in enumerate(varies)]
            return jax.core.eval_jaxpr(alone, (), *given)

        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, (values,), (_tangents(values),))
        result, pull_back = jax.vjp(function, values)
        return result, pull_back(list(_tangents(result)))

    try:
        traced = jax.make_jaxpr(derivative)(*shapes_of(inputs))
    except Exception:
        # The rule may never be needed. If it is, JAX raises its error there.
        return value, object()
    rule = _Key(_fingerprint_jaxpr(traced, (None,) * _HIGHEST_DERIVATIVE), traced)
    # A rule often calls its own function, whose rule then tells nothing new.
    return value, rule, None if rule in rules else _fingerprint_jaxpr(traced, (*rules, rule))


def _tangents(values: Sequence[jax.Array]) -> tuple[Any, ...]:
    return tuple(
        x if jnp.issubdtype(x.dtype, jnp.inexact) else np.zeros(x.shape, jax.dtypes.float0)
        for x in values
    )
