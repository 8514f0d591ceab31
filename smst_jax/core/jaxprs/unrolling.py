"""A jaxpr as a `Graph` of numbers. Each of its arrays becomes an array of nodes."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from smst_jax.core.jaxprs.parts import is_jaxpr
from smst_jax.core.native.code import OPERATIONS
from smst_jax.core.native.graph import Graph, Unsupported

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2")
_IDENTITIES = ("copy", "copy_p", "stop_gradient", "name", "real", "conj")
_REDUCTIONS = {"sum": ("add", 0.0), "prod": ("mul", 1.0), "or": ("max", 0.0), "and": ("min", 1.0)}
_REDUCTIONS |= {"max": ("max", -math.inf), "min": ("min", math.inf)}
_LOGIC = {"and": "min", "or": "max", "xor": "ne"}
#: What integers may take part in, since floats then give the same values.
_EXACT = {"add", "sub", "mul", "neg", "abs", "max", "min", "rem"}

#: Operations that only move entries, as numpy does them.
_MOVES: dict[str, Callable[..., Any]] = {
    "slice": lambda x, *, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or itertools.repeat(None)))
    ],
    "squeeze": lambda x, *, dimensions: np.squeeze(x, tuple(dimensions)),
    "reshape": lambda x, *, new_sizes, dimensions, **_: np.reshape(
        x if dimensions is None else x.transpose(dimensions), new_sizes
    ),
    "broadcast_in_dim": lambda x, *, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, tuple(set(range(len(shape))) - set(broadcast_dimensions))), shape
    ),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, tuple(dimensions)),
}
#: Others that only move entries, as JAX does them. Their further operands are indices.
_INDEXED = {"gather": (0,), "dynamic_slice": (0,), "dynamic_update_slice": (0, 1)}
_INDEXED |= {"scatter": (0, 2), "pad": (0, 1), "tile": (0,)}


def unrolled(graph: Graph, jaxpr: Any, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The nodes of a jaxpr's results, from those of its inputs."""
    nodes = dict(zip(jaxpr.invars, inputs, strict=True))
    constants = (_constants(graph, value) for value in getattr(jaxpr, "consts", ()))
    nodes |= zip(jaxpr.constvars, constants, strict=True)

    def read(atom: Any) -> np.ndarray:
        return _constants(graph, atom.val) if isinstance(atom, Literal) else nodes[atom]

    for equation in jaxpr.eqns:
        types = (np.dtype(var.aval.dtype) for var in (*equation.invars, *equation.outvars))
        if equation.effects or not all(x == np.float64 or x.kind in "bi" for x in types):
            raise Unsupported(f"{equation.primitive} has an effect, or is not in float64")
        results = _equation(graph, equation, *map(read, equation.invars))
        results = results if equation.primitive.multiple_results else [results]
        nodes |= zip(equation.outvars, (np.asarray(x, int) for x in results), strict=True)
    return list(map(read, jaxpr.outvars))


def _each(graph: Graph, function: Callable[..., int], *arrays: Any) -> np.ndarray:
    together = np.broadcast(*arrays)
    graph.allow(together.size)
    columns = (np.broadcast_to(x, together.shape).ravel().tolist() for x in arrays)
    return np.array(list(map(function, *columns)), int).reshape(together.shape)


def _constants(graph: Graph, values: Any) -> np.ndarray:
    return _each(graph, graph.constant, np.asarray(values))


def _equation(graph: Graph, equation: JaxprEqn, *operands: np.ndarray) -> Any:
    name, params = equation.primitive.name, equation.params
    shape, dtype = (getattr(equation.outvars[0].aval, key) for key in ("shape", "dtype"))
    group, _, reduction = name.partition("_")
    if name in _MOVES:
        return _MOVES[name](*operands, **params)
    if name in _IDENTITIES:
        return operands[0]
    if name in _CALLS:
        return unrolled(graph, next(filter(is_jaxpr, params.values())), operands)
    if name == "cond":
        cases = (unrolled(graph, branch, operands[1:]) for branch in params["branches"])
        choose = functools.partial(_select, graph)
        return [_each(graph, choose, operands[0], *x) for x in zip(*cases, strict=True)]
    if name == "iota":
        return _constants(
            graph, np.indices(shape, sparse=True)[params["dimension"]] + np.zeros(shape)
        )
    if name == "dot_general":
        return _dot(graph, *operands, *params["dimension_numbers"]).reshape(shape)
    if group == "reduce" and reduction in _REDUCTIONS:
        return _reduced(graph, operands[0], params["axes"], *_REDUCTIONS[reduction])
    if name == "cumsum" and not params["reverse"]:
        add = functools.partial(_each, graph, functools.partial(graph.apply, "add"))
        rows = itertools.accumulate(np.moveaxis(operands[0], params["axis"], 0), add)
        return np.stack(list(rows), params["axis"])
    if name in _INDEXED or name == "scatter-add":
        return _indexed(graph, equation, operands)
    return _each(graph, _elementwise(graph, equation, dtype.kind), *operands)


def _elementwise(graph: Graph, equation: JaxprEqn, kind: str) -> Callable[..., int]:
    name, do, zero, one = equation.primitive.name, graph.apply, graph.zero, graph.one
    if name == "convert_element_type":
        if kind == "i" and equation.invars[0].aval.dtype.kind == "f":  # type: ignore[attr-defined]
            raise Unsupported("a float is made an integer")
        return lambda x: do("ne", x, zero) if kind == "b" else x
    if kind == "b" and name in ("not", *_LOGIC):
        return lambda x, y=one: do(_LOGIC.get(name, "ne"), x, y)
    if name in OPERATIONS and (kind != "i" or name in _EXACT):
        return functools.partial(do, name)
    composites: dict[str, Callable[..., int]] = {
        "add_any": lambda x, y: do("add", x, y),
        "square": lambda x: do("mul", x, x),
        "one_minus_square": lambda x: do("mul", do("add", one, x), do("sub", one, x)),
        "integer_pow": lambda x: _power(graph, x, equation.params["y"]),
        "rsqrt": lambda x: do("div", one, do("sqrt", x)),
        "logistic": lambda x: do("div", one, do("add", one, do("exp", do("neg", x)))),
        "is_finite": lambda x: do("lt", do("abs", x), graph.constant(math.inf)),
        "clamp": lambda low, x, high: do("min", do("max", low, x), high),
        "sign": lambda x: do(
            "select",
            do("gt", do("abs", x), zero),
            x,
            do("sub", do("gt", x, zero), do("lt", x, zero)),
        ),
        "select_n": functools.partial(_select, graph),
    }
    if name not in composites:
        raise Unsupported(f"no rule for {name}")
    return composites[name]


def _select(graph: Graph, which: int, *cases: int) -> int:
    chosen = cases[0]
    for at, case in enumerate(cases[1:], 1):
        is_reached = which if len(cases) == 2 else graph.apply("ge", which, graph.constant(at))
        chosen = graph.apply("select", is_reached, chosen, case)
    return chosen


def _power(graph: Graph, x: int, exponent: int) -> int:
    if exponent < 0:
        return graph.apply("div", graph.one, _power(graph, x, -exponent))
    if exponent == 0:
        return graph.one
    half = _power(graph, x, exponent // 2)
    return graph.apply("mul", graph.apply("mul", half, half), x if exponent % 2 else graph.one)


def _reduced(graph: Graph, x: np.ndarray, axes: Sequence[int], name: str, start: float) -> Any:
    kept = tuple(np.delete(x.shape, list(axes)).astype(int))
    count = math.prod(x.shape[axis] for axis in axes)
    rows = np.moveaxis(x, axes, range(len(axes))).reshape(count, math.prod(kept)).T.tolist()
    graph.allow(x.size)
    step, first = functools.partial(graph.apply, name), graph.constant(start)
    return np.reshape([functools.reduce(step, row or [first]) for row in rows], kept)


def _dot(graph: Graph, a: np.ndarray, b: np.ndarray, summed: Any, batched: Any) -> np.ndarray:
    def arranged(x: np.ndarray, side: int) -> np.ndarray:
        groups = batched[side], summed[side]
        sizes = [math.prod(x.shape[axis] for axis in group) for group in groups]
        first = [*groups[0], *groups[1]]
        return np.moveaxis(x, first, range(len(first))).reshape(*sizes, -1)

    times = functools.partial(graph.apply, "mul")
    terms = _each(graph, times, arranged(a, 0)[..., None], arranged(b, 1)[:, :, None])
    return _reduced(graph, terms, (1,), "add", 0.0)


def _indexed(graph: Graph, equation: JaxprEqn, operands: Sequence[np.ndarray]) -> np.ndarray:
    """JAX runs the operation on the nodes' numbers. Its indices must be constants."""
    moved = _INDEXED.get(equation.primitive.name, (0, 2))
    run = functools.partial(equation.primitive.bind, **equation.params)
    arguments = []
    for at, (x, atom) in enumerate(zip(operands, equation.invars, strict=True)):
        if at not in moved and not all(node in graph.values for node in x.flat):
            raise Unsupported("an index is not constant")
        values = x.ravel() if at in moved else [graph.values[node] for node in x.flat]
        dtype = float if at in moved else atom.aval.dtype  # type: ignore[attr-defined]
        arguments.append(np.array(values, dtype).reshape(x.shape))
    if equation.primitive.name == "scatter-add":
        # The transpose tells each update where it goes, counting from 1.
        places = np.arange(1.0, operands[0].size + 1).reshape(operands[0].shape)
        targets = jax.vjp(functools.partial(run, *arguments[:2]), arguments[2])[1](places)[0]
        result = operands[0].flatten()
        for to, node in zip(np.ravel(targets).astype(int), operands[2].flat, strict=True):
            if to:
                result[to - 1] = graph.apply("add", int(result[to - 1]), int(node))
        return result.reshape(operands[0].shape)
    fills = {"fill_value": math.nan} if "fill_value" in equation.params else {}
    numbers = np.asarray(run(*arguments, **fills))
    if np.isnan(numbers).any():
        raise Unsupported("an index is out of range")
    return numbers
