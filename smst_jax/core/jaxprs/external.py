"""A function that a compiled program calls, but does not contain.

The program knows only the function's shapes. It asks for *jets*: the value with its derivatives in
some inputs, then all that with its derivatives in some inputs, and so on. JAX's own rules give each
jet, and it is compiled into a native kernel, which takes milliseconds where XLA takes seconds.
"""

import ast
import dataclasses
import functools
import hashlib
import math
import re
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from smst_jax.core.jaxprs.program import Program
from smst_jax.core.jaxprs.unrolling import unrolled
from smst_jax.core.native.graph import Graph, Unsupported
from smst_jax.core.native.linking import TARGET, KernelTable

#: For each order of derivative, the inputs that are varied.
Jet = tuple[tuple[int, ...], ...]
#: The programs whose kernels are kept when nothing else uses them.
_KEPT = 32


@dataclasses.dataclass(frozen=True)
class External:
    """What stands for the `number`th `Program` of a call. Its first input is the address of that
    program's `Kernels`."""

    number: int
    shapes: tuple[tuple[int, ...], ...]
    size: int

    @classmethod
    def of(cls, program: Program, number: int) -> "External":
        return cls(number, tuple(x.shape for x in program.inputs), program.size)

    def __call__(self, address: jax.Array, *inputs: Any) -> list[jax.Array]:
        floats = [jnp.asarray(x, float) for x in inputs]
        assert tuple(x.shape for x in floats) == self.shapes
        return [_jet.bind(address, *floats, function=self, jet=(), batch=())]

    def length(self, jet: Jet) -> int:
        counts = (1 + sum(math.prod(self.shapes[at]) for at in varied) for varied in jet)
        return self.size * math.prod(counts)


def jets_in(lowered: jax.stages.Lowered) -> set[tuple[int, Jet]]:
    """Each `External` that a program calls, by its number, with the jet that it asks for."""
    return set(map(ast.literal_eval, set(re.findall(r'jet = "([^"]*)"', lowered.as_text()))))


def _code_number(jet: Jet) -> int:
    return int.from_bytes(hashlib.sha256(repr(jet).encode()).digest()[:7])


class Kernels:
    """The jets of one program as native code."""

    def __init__(self, program: Program) -> None:
        self._program, self._table = program, KernelTable()
        self._refused: set[Jet] = set()
        self.address = jax.device_put(self._table.address)

    def require(self, jet: Jet) -> None:
        if jet in self._refused:
            raise Unsupported("as before")
        if _code_number(jet) in self._table:
            return
        try:
            graph, results = _graph_of(self._program, jet)
            shapes = [x.shape for x in self._program.inputs]
            self._table.add(_code_number(jet), graph, results, shapes)
        except Exception as error:
            # If the fault is the function's, such as a missing derivative, JAX will name it.
            self._refused.add(jet)
            raise Unsupported(str(error)) from error


kernels_of = functools.lru_cache(_KEPT)(Kernels)


def _graph_of(program: Program, jet: Jet) -> tuple[Graph, list[int]]:
    """JAX differentiates along one direction for each order, which becomes each unit vector."""

    def nested(inputs: Sequence[Any], directions: Sequence[Any]) -> Any:
        if not directions:
            return program(*inputs)[0]

        def lower(*varied: Any) -> Any:
            new = dict(zip(jet[len(directions) - 1], varied, strict=True))
            return nested([new.get(at, x) for at, x in enumerate(inputs)], directions[:-1])

        return jax.jvp(lower, [inputs[at] for at in jet[len(directions) - 1]], directions[-1])

    graph, types = Graph(), program.inputs
    arguments = types, [[types[at] for at in varied] for varied in jet]
    flat, structure = jax.tree.flatten(arguments)
    inputs = [graph.input(number, x.shape) for number, x in enumerate(flat)]
    results = np.array(unrolled(graph, jax.make_jaxpr(nested)(*arguments), inputs))
    results = results.reshape(*[2] * len(jet), -1)
    for axis, direction in enumerate(jax.tree.unflatten(structure, inputs)[1][::-1]):
        vector = [node for x in direction for node in x.ravel().tolist()]
        value, change = np.moveaxis(results, axis, 0)
        results = np.stack([value, *graph.at_unit_vectors(change, vector)], axis)
    return graph, results.ravel().tolist()


#: Each operand has its own shape, or `batch` and then that. The result is `batch` and a vector.
_jet = Primitive("jet")


@_jet.def_abstract_eval
def _shape(*_: Any, function: External, jet: Jet, batch: tuple[int, ...]) -> Any:
    return jax.core.ShapedArray((*batch, function.length(jet)), np.float64)


def _derivative(primals: Any, tangents: Any, *, function: External, jet: Jet, batch: Any) -> Any:
    """The next jet holds the Jacobian. XLA multiplies by it, so JAX can transpose that."""
    changes = {at: x for at, x in enumerate(tangents[1:]) if not isinstance(x, ad.Zero)}
    both = _jet.bind(*primals, function=function, jet=(*jet, tuple(changes)), batch=batch)
    both = both.reshape(*batch, -1, function.length(jet))
    rows = []
    for at, x in changes.items():
        own = function.shapes[at]
        row = x.reshape(*x.shape[: x.ndim - len(own)], math.prod(own), 1)
        rows.append(jnp.broadcast_to(row, (*batch, math.prod(own), 1)))
    return both[..., 0, :], (both[..., 1:, :] * jnp.concatenate(rows, -2)).sum(axis=-2)


def _batched(operands: Any, axes: Any, *, function: External, jet: Jet, batch: Any) -> Any:
    count = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)

    def spread(x: jax.Array, axis: int | None, own: tuple[int, ...]) -> jax.Array:
        if axis is None and x.ndim == len(own):
            return x
        x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        x = jnp.expand_dims(x, range(1, 1 + len(batch))) if x.ndim == 1 + len(own) else x
        return jnp.broadcast_to(x, (count, *batch, *own))

    inputs = map(spread, operands[1:], axes[1:], function.shapes)
    return _jet.bind(operands[0], *inputs, function=function, jet=jet, batch=(count, *batch)), 0


def _custom_call(*operands: jax.Array, function: External, jet: Jet, batch: Any) -> jax.Array:
    result = jax.ShapeDtypeStruct((math.prod(batch), function.length(jet)), np.float64)
    # Attributes are sorted by name. The handler reads the first, and `jets_in` the second.
    names = {"code": np.int64(_code_number(jet)), "jet": repr((function.number, jet))}
    return jax.ffi.ffi_call(TARGET, result)(*operands, **names).reshape(*batch, result.shape[1])


ad.primitive_jvps[_jet] = _derivative
batching.primitive_batchers[_jet] = _batched
mlir.register_lowering(_jet, mlir.lower_fun(_custom_call, multiple_results=False))
