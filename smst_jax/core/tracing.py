"""A user's function as a pytree: its program is the structure, what it closes over the leaves.

The function is traced afresh on every public call, and compiled programs are looked up by what it
computes, not by its identity. So a lambda that is made again does not recompile, a global that has
changed in a notebook is never stale, and derivatives reach the values that a function closes over.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from smst_jax.core.inputs import Array, check_function, require_float64
from smst_jax.core.mappings import make_room
from smst_jax.core.mistakes import explaining
from smst_jax.core.pytree import pytree, static

T = TypeVar("T")


class Program:
    """A jaxpr that equals every other jaxpr which computes the same thing."""

    def __init__(self, jaxpr: Jaxpr, source: Callable[..., Any]) -> None:
        self.jaxpr = jaxpr
        self.source = source  # Keeps the id in the key from being reused.
        self._key = _fingerprint(jaxpr, id(source))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


@pytree
class Traced:
    """A function of float64 pytrees that returns one vector."""

    captured: tuple[Array, ...]
    program: Program = static()

    @property
    def size(self) -> int:
        return self.program.jaxpr.outvars[0].aval.size  # type: ignore[attr-defined]

    def uses_input(self, position: int) -> bool:
        jaxpr = self.program.jaxpr
        read = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
        return any(atom is jaxpr.invars[position] for atom in read)

    def __call__(self, *args: Any) -> Array:
        return _evaluate(self.program, self.captured, jax.tree.leaves(args))


@pytree
class Absent:
    """What a loaded result holds in place of a `Traced` function: files hold no code."""

    size: int = static()

    def __call__(self, *args: Any) -> Array:
        raise ValueError(
            "This result was loaded from a file, which does not hold the model's functions, and "
            "this call needs them. Solve again with the system, giving the result as the guess."
        )


def with_functions_of(tree: T, donor: Any) -> T:
    """`tree` with each `Absent` function taken from `donor`, if that is a pytree like it."""

    def is_function(node: Any) -> bool:
        return isinstance(node, Traced | Absent)

    (own, form), (theirs, their_form) = (jax.tree.flatten(x, is_function) for x in (tree, donor))
    if form != their_form:  # type: ignore[operator]
        return tree
    pairs = zip(own, theirs, strict=True)
    return jax.tree.unflatten(form, [new if isinstance(old, Absent) else old for old, new in pairs])


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(program: Program, captured: tuple[Array, ...], args: list[Array]) -> Array:
    return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, captured))(*args)[0]


def trace(function: Callable[..., Array], *examples: Any, source: Any) -> Traced:
    """Trace `function` for arguments shaped like `examples`.

    `source` is the user's own object behind it. Its identity stands in for any part of the program
    that cannot be compared, such as a custom derivative rule.
    """
    require_float64()
    make_room()
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), examples)
    # A new wrapper, because JAX would reuse its last trace of the same function object.
    closed = jax.make_jaxpr(lambda *args: function(*args))(*shapes)
    _check_indices(closed.jaxpr)
    return Traced(tuple(closed.consts), Program(closed.jaxpr, source))


def call_user(function: Callable[..., Any], what: str, *args: Any) -> Array:
    """Call a user's function while tracing. Its result becomes a vector, its mistakes advice."""
    check_function(function, what)
    with explaining(what, args):
        parts = jax.tree.leaves(function(*args), is_leaf=lambda x: isinstance(x, dict))
    if any(isinstance(part, dict | str) or jnp.ndim(part) > 1 for part in parts):
        raise TypeError(f"{what} must return a number, a 1-d array or a list of them.")
    if any(jnp.iscomplexobj(part) for part in parts):
        raise TypeError(
            f"{what} returns complex numbers. Split them into real and imaginary parts."
        )
    vectors = [jnp.asarray(part, dtype=float).reshape(-1) for part in parts]
    return jnp.concatenate(vectors) if vectors else jnp.zeros(0)


def _check_indices(jaxpr: Jaxpr) -> None:
    """JAX clamps an index that is out of range, which would silently change the model."""
    # Such an index is traced as a choice between itself and its wrapped form.
    indices = {
        equation.outvars[0]: equation.invars[1].val
        for equation in jaxpr.eqns
        if equation.primitive.name == "select_n" and isinstance(equation.invars[1], Literal)
    }
    for equation in jaxpr.eqns:
        if equation.primitive.name != "dynamic_slice":
            continue
        array: Any = equation.invars[0]
        for start, length in zip(equation.invars[1:], array.aval.shape, strict=False):
            index = start.val if isinstance(start, Literal) else indices.get(start, 0)
            if not -length <= index < length:
                raise IndexError(
                    f"The function reads index {int(index)} of an array of length {length}. "
                    "Check its indices against the number of variables."
                )


class _Key:
    """A fingerprint that is hashed once. That of a whole solver has thousands of equations."""

    def __init__(self, parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._parts == other._parts


#: The fingerprints of jitted functions' programs.
_KEPT: weakref.WeakKeyDictionary[Jaxpr, _Key] = weakref.WeakKeyDictionary()


def _fingerprint(item: Any, source: int | None) -> Hashable:
    if isinstance(item, ClosedJaxpr):
        return _fingerprint(item.jaxpr, source), _fingerprint(item.consts, source)
    if isinstance(item, Jaxpr) and source is None:
        if item not in _KEPT:
            _KEPT[item] = _Key(_fingerprint_jaxpr(item, None))
        return _KEPT[item]
    if isinstance(item, Jaxpr):
        return _fingerprint_jaxpr(item, source)
    if isinstance(item, tuple | list):
        return tuple(_fingerprint(part, source) for part in item)
    if isinstance(item, jax.core.Tracer):
        return object()
    if isinstance(item, np.ndarray | jax.Array):
        if jnp.issubdtype(item.dtype, jax.dtypes.prng_key):
            item = jax.random.key_data(item)
        return item.dtype, item.shape, np.asarray(item).tobytes()
    if callable(item) or hasattr(item, "call_wrapped") or not isinstance(item, Hashable):
        return id(item) if source is None else source
    return item


def _fingerprint_jaxpr(jaxpr: Jaxpr, source: int | None) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    variables = [*inputs, *(var for equation in jaxpr.eqns for var in equation.outvars)]
    numbering = {var: number for number, var in enumerate(variables)}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbering[atom]

    def settings(equation: Any) -> Hashable:
        # JAX keeps its traces of jitted functions, so what is opaque in them has a lasting id.
        is_kept = equation.primitive.name == "jit"
        return _fingerprint(list(equation.params.items()), None if is_kept else source)

    equations = tuple(
        (
            eqn.primitive,
            tuple(map(name, eqn.invars)),
            settings(eqn),
        )
        for eqn in jaxpr.eqns
    )
    signature = len(jaxpr.constvars), tuple(var.aval for var in inputs)
    return signature, equations, tuple(map(name, jaxpr.outvars))
