"""LLVM's text for a kernel: a loop that evaluates a `Graph` for each member of a batch.

A kernel is `void(i64 count, XLA_FFI_Buffer **inputs, double *results)`. An input with more
dimensions than its own has one value for each member, and the others are common to all.
"""

import math
import struct
from collections.abc import Sequence

from smst_jax.core.native.graph import Graph

#: `XLA_FFI_Buffer` of xla/ffi/api/c_api.h: size, extension, dtype, data, rank, dimensions.
BUFFER = "{i64, ptr, i32, ptr, i64, ptr}"

_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "rem": "frem"}
_COMPARISONS = {"eq": "oeq", "ne": "une", "lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge"}
#: Functions of LLVM and of the C library.
_FUNCTIONS = {
    **{"abs": "llvm.fabs.f64", "max": "llvm.maximum.f64", "min": "llvm.minimum.f64"},
    **{name: f"llvm.{name}.f64" for name in ("sqrt", "floor", "ceil", "trunc")},
    **{name: name for name in ("exp", "exp2", "expm1", "log", "log1p", "pow", "cbrt")},
    **{name: name for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "erf")},
    **{name: name for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erfc")},
}
#: The operations of a graph that JAX has under the same name.
OPERATIONS = {*_INSTRUCTIONS, *_COMPARISONS, *_FUNCTIONS, "neg"}


def kernel(
    name: str, graph: Graph, results: Sequence[int], shapes: Sequence[tuple[int, ...]]
) -> str:
    """A function that stores the nodes `results`, for inputs of the given `shapes`."""
    needed = [(number, graph.nodes[number]) for number in graph.needed(results)]
    arrays = sorted({node[1] for _, node in needed if node[0] == "input"})
    declarations: set[str] = set()

    def operand(number: int) -> str:
        value = graph.values.get(number)
        return f"%v{number}" if value is None else "0x" + struct.pack(">d", value).hex()

    def instruction(own: str, kind: str, operands: list[str]) -> str:
        plain, typed = ", ".join(operands), ", ".join(f"double {x}" for x in operands)
        if kind in _FUNCTIONS:
            arguments = ", ".join(["double"] * len(operands))
            declarations.add(f"declare double @{_FUNCTIONS[kind]}({arguments})")
            return f"{own} = call double @{_FUNCTIONS[kind]}({typed})"
        if kind in _COMPARISONS:
            test = f"{own}.test = fcmp {_COMPARISONS[kind]} double {plain}"
            return f"{test}\n{own} = select i1 {own}.test, double 1.0, double 0.0"
        if kind == "select":
            test = f"{own}.test = fcmp oeq double {operands[0]}, 0.0"
            return f"{test}\n{own} = select i1 {own}.test, {typed.partition(', ')[2]}"
        return f"{own} = {_INSTRUCTIONS.get(kind, 'fneg')} double {plain}"

    body = [_member_of(array) for array in arrays]
    for number, (kind, *parts) in needed:
        if kind == "input":
            body.append(f"%at{number} = getelementptr double, ptr %own{parts[0]}, i64 {parts[1]}")
            body.append(f"%v{number} = load double, ptr %at{number}")
        elif kind != "constant":
            body.append(instruction(f"%v{number}", kind, [operand(x) for x in parts]))
    body.append(f"%row = getelementptr [{len(results)} x double], ptr %results, i64 %member")
    for at, number in enumerate(results):
        body.append(f"%to{at} = getelementptr double, ptr %row, i64 {at}")
        body.append(f"store double {operand(number)}, ptr %to{at}")
    return _LOOP.format(
        name=name,
        declarations="\n".join(sorted(declarations)),
        inputs="\n".join(_input(array, shapes[array]) for array in arrays),
        body="\n".join(body),
    )


def _input(array: int, shape: tuple[int, ...]) -> str:
    return f"""
        %slot{array} = getelementptr ptr, ptr %inputs, i64 {array}
        %buffer{array} = load ptr, ptr %slot{array}
        %fields{array} = load {BUFFER}, ptr %buffer{array}
        %data{array} = extractvalue {BUFFER} %fields{array}, 3
        %rank{array} = extractvalue {BUFFER} %fields{array}, 4
        %is_batch{array} = icmp sgt i64 %rank{array}, {len(shape)}
        %stride{array} = select i1 %is_batch{array}, i64 {math.prod(shape)}, i64 0"""


def _member_of(array: int) -> str:
    return f"""
        %offset{array} = mul i64 %member, %stride{array}
        %own{array} = getelementptr double, ptr %data{array}, i64 %offset{array}"""


_LOOP = """
{declarations}
define void @{name}(i64 %count, ptr %inputs, ptr noalias %results) nounwind {{
entry:
    {inputs}
    %is_empty = icmp eq i64 %count, 0
    br i1 %is_empty, label %done, label %loop
loop:
    %member = phi i64 [0, %entry], [%next, %loop]
    {body}
    %next = add i64 %member, 1
    %is_last = icmp eq i64 %next, %count
    br i1 %is_last, label %done, label %loop
done:
    ret void
}}
"""
