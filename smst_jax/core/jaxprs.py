"""All that the library knows of jaxprs: how to make, run, compare and inspect one.

JAX 0.10 wraps a `Jaxpr` and its constants in a `ClosedJaxpr`, and later versions have one class for
both. This module uses only what the two have in common.
"""

import dataclasses
import functools
import math
import types
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params


class Program:
    """A traced function, which equals every other that has the same values and derivatives.

    Its inputs are the arrays that the function closes over, then its arguments.
    """

    def __init__(self, jaxpr: Jaxpr) -> None:
        self._jaxpr = jaxpr
        self._key = _Key(_fingerprint_jaxpr(jaxpr, ()))

    @classmethod
    def of(
        cls, function: Callable[..., Any], *examples: Any
    ) -> tuple["Program", tuple[jax.Array, ...], Any]:
        """The program for arguments shaped like `examples`, the arrays that it closes over, and
        the structure of its result."""
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), examples)
        # A new wrapper, because JAX would reuse its last trace of the same function object.
        closed, result = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)
        jaxpr = _with(closed, [*closed.constvars, *closed.invars], closed.outvars, closed.eqns)
        return cls(jaxpr), tuple(closed.consts), jax.tree.structure(result)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __call__(self, *inputs: Any) -> list[jax.Array]:
        return jax.core.eval_jaxpr(self._jaxpr, (), *inputs)

    @property
    def outputs(self) -> list[jax.ShapeDtypeStruct]:
        return _shapes(self._jaxpr.outvars)

    @property
    def largest_array(self) -> int:
        """The number of entries in the largest array that it makes."""
        made = (var for equation in _equations(self._jaxpr, set()) for var in equation.outvars)
        return max((math.prod(getattr(var.aval, "shape", ())) for var in made), default=1)

    def uses_input(self, position: int) -> bool:
        jaxpr = self._jaxpr
        read = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
        return any(atom is jaxpr.invars[position] for atom in read)

    def bad_index(self, *inputs: Any) -> tuple[int, int] | None:
        """An index that is out of range whatever the floats among `inputs`, and its array's length.
        JAX would clamp it, or drop an assignment to it."""
        return next(_Indices(self._jaxpr, [_given(x) for x in inputs]).out_of_range(), None)


def _with(like: Any, inputs: Sequence[Any], outputs: Sequence[Any], equations: Any) -> Jaxpr:
    """A jaxpr that has no constants."""
    names = like.debug_info.with_unknown_names()
    return Jaxpr((), inputs, outputs, equations, like.effects, names, like.is_high)


def _shapes(atoms: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in atoms]


def _is_jaxpr(item: Any) -> bool:
    return hasattr(item, "eqns")


def _equations(jaxpr: Jaxpr, seen: set[Jaxpr]) -> Iterator[JaxprEqn]:
    seen.add(jaxpr)
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            if inner not in seen:
                yield from _equations(inner, seen)


# Fingerprints


class _Key:
    """A fingerprint that is hashed once. That of a whole solver has thousands of equations.

    `owner` is kept alive, so that the ids of its parts are not reused.
    """

    def __init__(self, parts: Hashable, owner: Any = None) -> None:
        self._parts, self._hash, self._owner = parts, hash(parts), owner

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._parts == other._parts


class _Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, item: Any) -> None:
        self._item = item

    def __hash__(self) -> int:
        return id(self._item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._item is other._item


#: The fingerprints of jitted functions.
_JITTED: weakref.WeakKeyDictionary[Any, _Key] = weakref.WeakKeyDictionary()
#: The custom derivative rules that enclose an equation. None inside a jitted function: JAX keeps
#: its trace, rules included, so there they are known by their identity.
_Rules = tuple[Hashable, ...] | None
#: The library takes at most this many derivatives of a user's function.
_HIGHEST_DERIVATIVE = 4


def _fingerprint(item: Any, rules: _Rules) -> Hashable:
    if _is_jaxpr(item):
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
        return tuple(map(_Identity, reads))
    if isinstance(item, types.MethodType):
        return _fingerprint_callback(item.__func__), _Identity(item.__self__)
    if dataclasses.is_dataclass(item) and type(item).__module__.startswith("jax."):
        parts = (getattr(item, field.name) for field in dataclasses.fields(item))
        return _Identity(type(item)), tuple(_fingerprint(part, ()) for part in parts)
    return _Identity(item)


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
    # A rule often calls its own function.
    if value in rules or len(rules) >= _HIGHEST_DERIVATIVE:
        return value
    inputs = list(dict.fromkeys(x for x in equation.invars if not isinstance(x, Literal)))
    alone = _with(jaxpr, inputs, equation.outvars, [equation])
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
        traced = jax.make_jaxpr(derivative)(*_shapes(inputs))
    except Exception:
        # The rule may never be needed. If it is, JAX raises its error there.
        return value, object()
    return value, _Key(_fingerprint_jaxpr(traced, (*rules, value)), traced)


def _tangents(values: Sequence[jax.Array]) -> tuple[Any, ...]:
    return tuple(
        x if jnp.issubdtype(x.dtype, jnp.inexact) else np.zeros(x.shape, jax.dtypes.float0)
        for x in values
    )


# Indices

#: A value that is worked out only if an index depends on it: an array, or None if it is unknown.
_Lazy = Callable[[], np.ndarray | None]
#: Primitives whose inner jaxprs take their last operands.
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "cond")
#: The iterations of a loop that are checked: as many as a system has variables, and one more.
_MOST_ITERATIONS = 1001


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


#: The arithmetic of indices in numpy, where JAX would compile each operation.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "neg": lambda a, **_: -a,
    "lt": lambda a, b, **_: a < b,
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases),
    "convert_element_type": lambda a, new_dtype, **_: a.astype(new_dtype),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "squeeze": lambda a, dimensions, **_: a.squeeze(dimensions),
    "reshape": lambda a, new_sizes, dimensions, **_: a.transpose(
        dimensions or range(a.ndim)
    ).reshape(new_sizes),
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
}


def _given(value: Any) -> _Lazy:
    is_known = value is not None and not isinstance(value, jax.core.Tracer)
    is_whole = is_known and any(
        jnp.issubdtype(getattr(value, "dtype", type(value)), kind) for kind in (np.integer, bool)
    )
    return lambda: np.asarray(value) if is_whole else None


class _Indices:
    """The integers in one jaxpr that do not depend on any float."""

    def __init__(self, jaxpr: Any, inputs: Sequence[_Lazy]) -> None:
        self._jaxpr = jaxpr
        self._values = dict(zip(jaxpr.invars[::-1], inputs[::-1], strict=False))
        constants = map(_given, getattr(jaxpr, "consts", ()))
        self._values |= zip(jaxpr.constvars, constants, strict=False)
        for equation in jaxpr.eqns:
            if equation.primitive.name in _ARITHMETIC:
                result: Any = equation.outvars[0]
                if not jnp.issubdtype(result.aval.dtype, jnp.inexact):
                    self._values[result] = functools.cache(functools.partial(self._apply, equation))

    def __getitem__(self, atom: Any) -> _Lazy:
        if isinstance(atom, Literal):
            return _given(atom.val)
        return self._values.get(atom, lambda: None)

    def _apply(self, equation: JaxprEqn) -> np.ndarray | None:
        operands = [self[atom]() for atom in equation.invars]
        if any(operand is None for operand in operands):
            return None
        return np.asarray(_ARITHMETIC[equation.primitive.name](*operands, **equation.params))

    def out_of_range(self) -> Iterator[tuple[int, int]]:
        for equation in self._jaxpr.eqns:
            for indices, length in self._read_by(equation):
                for index in indices[(indices < 0) | (indices >= length)]:
                    # A negative index has had the length added.
                    yield int(index - length * (index < 0)), length
            for param in equation.params.values():
                for inner in filter(_is_jaxpr, param if isinstance(param, tuple) else [param]):
                    yield from self._inside(equation, inner)

    def _read_by(self, equation: Any) -> Iterator[tuple[np.ndarray, int]]:
        """The known indices of an equation, for each axis with its length."""
        kind, operands, params = equation.primitive.name, equation.invars, equation.params
        if kind == "dynamic_slice":
            for start, length in zip(operands[1:], operands[0].aval.shape, strict=False):
                if (index := self[start]()) is not None:
                    yield index, length
            return
        if kind == "gather" and params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
            axes = params["dimension_numbers"].start_index_map
        elif kind.startswith("scatter") and params["mode"] != jax.lax.GatherScatterMode.CLIP:
            axes = params["dimension_numbers"].scatter_dims_to_operand_dims
        else:
            return
        if (indices := self[operands[1]]()) is not None:
            # `segment_sum` marks what it should leave out by a negative index.
            indices = indices if kind == "gather" else indices.clip(0)
            yield from ((indices[..., k], operands[0].aval.shape[at]) for k, at in enumerate(axes))

    def _inside(self, equation: Any, inner: Any) -> Iterator[tuple[int, int]]:
        kind, operands = equation.primitive.name, [self[atom] for atom in equation.invars]
        if not _may_index(inner):
            return
        if kind != "scan":
            yield from _Indices(inner, operands if kind in _CALLS else []).out_of_range()
            return
        # The operands are constants, the carry and what is scanned, which has one more axis.
        scanned = _count_stacked(equation.invars, inner.invars)
        carried = len(inner.outvars) - _count_stacked(equation.outvars, inner.outvars)
        values = [operand() for operand in operands]
        first_scanned = len(values) - scanned
        fixed, carry = (
            values[: first_scanned - carried],
            values[first_scanned - carried :][:carried],
        )
        order = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
        for k in order[:_MOST_ITERATIONS]:
            rows = [None if xs is None else xs[k] for xs in values[first_scanned:]]
            body = _Indices(inner, [_given(x) for x in (*fixed, *carry, *rows)])
            yield from body.out_of_range()
            carry = [body[atom]() for atom in inner.outvars[:carried]]
            if all(x is None for x in (*carry, *rows)):
                return


def _count_stacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.ndim != b.aval.ndim for a, b in zip(outer, inner, strict=True))


_INDEXING: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def _may_index(jaxpr: Any) -> bool:
    """Most inner jaxprs are functions of `jax.numpy` that need no look on every call."""
    if jaxpr not in _INDEXING:
        kinds = (equation.primitive.name for equation in _equations(jaxpr, set()))
        _INDEXING[jaxpr] = any(k.startswith(("dynamic_slice", "gather", "scatter")) for k in kinds)
    return _INDEXING[jaxpr]
