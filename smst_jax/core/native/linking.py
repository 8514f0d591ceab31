"""Kernels as machine code, and the handler through which XLA's foreign function interface (FFI)
calls them.

A custom call has the address of a table as its first operand, and a kernel's code number as its
first attribute. So the same compiled XLA program can run the kernels of any table.
"""

import ctypes
import functools
import itertools
import threading
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from smst_jax.core.native import code
from smst_jax.core.native.graph import Graph, Unsupported

TARGET = "smst_jax_kernel"
#: The kernels in one table. A function has one for each set of inputs in which it is varied.
_CAPACITY = 256
_LOCK, _NAMES = threading.RLock(), (f"kernel{number}" for number in itertools.count())

#: The structures are those of xla/ffi/api/c_api.h, which only ever adds fields at their ends.
_HANDLER = f"""
%Buffer = type {code.BUFFER}
%List = type {{i64, ptr, i64, ptr, ptr}}
%Attributes = type {{i64, ptr, i64, ptr, ptr, ptr}}
%Frame = type {{i64, ptr, ptr, ptr, i32, %List, %List, %Attributes}}
%Extension = type {{i64, i32, ptr, ptr}}
%Version = type {{i64, ptr, i32, i32}}
%Api = type {{i64, ptr, %Version}}
%Metadata = type {{i64, %Version, i32}}

define ptr @handler(ptr %frame) nounwind {{
entry:
    %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
    %extension = load ptr, ptr %extension.at
    %is_extended = icmp ne ptr %extension, null
    br i1 %is_extended, label %extended, label %execute
extended:
    %kind.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
    %kind = load i32, ptr %kind.at
    %asks_for_metadata = icmp eq i32 %kind, 1
    br i1 %asks_for_metadata, label %metadata, label %execute
metadata:
    %answer.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
    %answer = load ptr, ptr %answer.at
    %api.at = getelementptr %Frame, ptr %frame, i32 0, i32 2
    %api = load ptr, ptr %api.at
    %version.at = getelementptr %Api, ptr %api, i32 0, i32 2
    %version = load %Version, ptr %version.at
    %version.to = getelementptr %Metadata, ptr %answer, i32 0, i32 1
    store %Version %version, ptr %version.to
    %traits.to = getelementptr %Metadata, ptr %answer, i32 0, i32 2
    store i32 0, ptr %traits.to
    ret ptr null
execute:
    %call = load %Frame, ptr %frame
    %operands = extractvalue %Frame %call, 5, 4
    %first.at = load ptr, ptr %operands
    %first = load %Buffer, ptr %first.at
    %table.at = extractvalue %Buffer %first, 3
    %table = load ptr, ptr %table.at
    %attributes = extractvalue %Frame %call, 7, 5
    %scalar = load ptr, ptr %attributes
    %wanted.at.at = getelementptr {{i32, ptr}}, ptr %scalar, i32 0, i32 1
    %wanted.at = load ptr, ptr %wanted.at.at
    %wanted = load i64, ptr %wanted.at
    %results = extractvalue %Frame %call, 6, 4
    %result.at = load ptr, ptr %results
    %result = load %Buffer, ptr %result.at
    br label %search
search:
    %row = phi ptr [%table, %execute], [%next, %search]
    %next = getelementptr i64, ptr %row, i64 2
    %number = load i64, ptr %row
    %is_found = icmp eq i64 %number, %wanted
    br i1 %is_found, label %run, label %search
run:
    %kernel.at = getelementptr i64, ptr %row, i64 1
    %kernel = load ptr, ptr %kernel.at
    %dimensions = extractvalue %Buffer %result, 5
    %count = load i64, ptr %dimensions
    %data = extractvalue %Buffer %result, 3
    %inputs = getelementptr ptr, ptr %operands, i64 1
    call void %kernel(i64 %count, ptr %inputs, ptr %data)
    ret ptr null
}}
"""


@functools.cache
def _compiler() -> tuple[Any, Any]:
    """LLVM's compiler, and the handler's library, which must be kept."""
    try:
        from llvmlite import binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        # Optimised code is at most twice as fast, and its compile time is quadratic in its length.
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            opt=0, jit=True
        )
        compiler = llvm.create_lljit_compiler(machine)
        builder = llvm.JITLibraryBuilder().add_ir(_HANDLER).export_symbol("handler")
        library = builder.link(compiler, "handler")
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsupported(f"LLVM does not work here: {error}") from error
    handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(library["handler"])
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    return compiler, library


class KernelTable:
    """Rows of a code number and a kernel's address. The kernels are freed with the table."""

    def __init__(self) -> None:
        with _LOCK:
            self._compiler = _compiler()[0]
        self._rows = np.zeros((_CAPACITY, 2), np.int64)
        self._libraries: dict[int, Any] = {}
        self.address = np.int64(self._rows.ctypes.data)

    def __contains__(self, number: int) -> bool:
        return number in self._libraries

    def add(
        self, number: int, graph: Graph, results: Sequence[int], shapes: Sequence[tuple[int, ...]]
    ) -> None:
        from llvmlite import binding as llvm

        with _LOCK:
            if number in self:
                return
            if len(self._libraries) == _CAPACITY:
                raise Unsupported("too many derivatives")
            name = next(_NAMES)
            builder = llvm.JITLibraryBuilder().add_ir(code.kernel(name, graph, results, shapes))
            library = builder.add_current_process().export_symbol(name).link(self._compiler, name)
            self._rows[len(self._libraries)] = number, library[name]
            self._libraries[number] = library
