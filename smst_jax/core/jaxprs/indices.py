"""Indices that are out of range whatever a function's floats are."""

import functools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from smst_jax.core.jaxprs.parts import all_equations, is_jaxpr

#: A value that is worked out only if an index depends on it: an array, or None if it is unknown.
_Lazy = Callable[[], np.ndarray | None]
#: Primitives whose inner jaxprs take their last operands.
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "cond")
#: The iterations of a loop that are checked: as many as a system has variables, and one more.
_MAX_ITERATIONS = 1001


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


def out_of_range(jaxpr: Jaxpr, inputs: Sequence[Any]) -> Iterator[tuple[int, int]]:
    """Each such index, with its array's length. Integers among `inputs` are taken as they are."""
    return _Indices(jaxpr, [_given(x) for x in inputs]).out_of_range()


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
                for inner in filter(is_jaxpr, param if isinstance(param, tuple) else [param]):
                    yield from self._inside(equation, inner)

    def _read_by(self, equation: Any) -> Iterator[tuple[np.ndarray, int]]:
        """The known indices of an equation, for each axis with its length."""
        kind, operands, params = equation.primitive.name, equation.invars, equation.params
        if kind == "dynamic_slice":
            for start, length in zip(operands[1:], operands[0].aval.shape, strict=False):
                if (index := self[start]()) is not None:
                    yield index, length
            return
        modes = jax.lax.GatherScatterMode
        if kind == "gather":
            axes = params["dimension_numbers"].start_index_map
            # `vmap` turns a plain index into a clipped one, which unlike a user's keeps its axis.
            is_plain = not params["dimension_numbers"].collapsed_slice_dims
            if params["mode"] not in (modes.PROMISE_IN_BOUNDS, modes.CLIP if is_plain else None):
                return
        elif kind.startswith("scatter") and params["mode"] != modes.CLIP:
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
        first_carried = first_scanned - carried
        fixed, carry = values[:first_carried], values[first_carried:first_scanned]
        order = range(equation.params["length"])[:: -1 if equation.params["reverse"] else 1]
        for k in order[:_MAX_ITERATIONS]:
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
    """Most inner jaxprs index nothing, and need not be searched again on every call."""
    if jaxpr not in _INDEXING:
        kinds = (equation.primitive.name for equation in all_equations(jaxpr, set()))
        _INDEXING[jaxpr] = any(k.startswith(("dynamic_slice", "gather", "scatter")) for k in kinds)
    return _INDEXING[jaxpr]
