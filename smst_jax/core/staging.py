"""A user's function that calls solvers, as one program that also says why they failed.

As in `tracing`, it is traced on every public call and looked up by what it computes. So new data in
an array that it closes over is neither stale nor a cause to compile again.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax

from smst_jax.core.failure import Reason, SolveError, collecting_failures
from smst_jax.core.inputs import Array, check_function, require_float64
from smst_jax.core.jaxprs import Program
from smst_jax.core.mappings import clear_caches_if_needed
from smst_jax.core.pytree import has_tracer, is_in_scope, is_staged, pytree, static

#: What a function raises, with concrete values, where its compiled form gives NaN.
FAILURES = (SolveError, ValueError, ArithmeticError)


@pytree
class Staged:
    """A function that returns its own result and a `Reason`."""

    captured: tuple[Array, ...]
    program: Program = static()
    structure: Any = static()

    def __call__(self, *args: Any) -> tuple[Any, Reason]:
        return self.structure.unflatten(self.program(*self.captured, *jax.tree.leaves(args)))

    @property
    def shapes(self) -> Any:
        """The function's result, with a shape and a dtype in place of each array."""
        return self.structure.unflatten(self.program.outputs)[0]


def stage(function: Callable[..., Any], *examples: Any) -> Staged:
    """Trace `function` for arguments like `examples`."""
    clear_caches_if_needed()

    def with_reason(*args: Any) -> tuple[Any, Reason]:
        with collecting_failures() as collected:
            result = function(*args)
        outer_tracer = jax.tree.leaves(args)[0]
        own = [reason for reason in collected if is_in_scope(reason, outer_tracer)]
        return result, functools.reduce(operator.add, own or [Reason.of([(False, "")])])

    program, captured, structure = Program.of(with_reason, *examples)
    return Staged(captured, program, structure)


def unjitted(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function inside a `jax.jit`, whose solvers can raise and report their failures."""
    is_jitted = isinstance(function, jax.stages.Wrapped)
    return getattr(function, "__wrapped__", function) if is_jitted else function


def check_loop(call: str, function: Any, params: Any) -> None:
    """The checks that `fit` and `sweep` share."""
    require_float64()
    check_function(function, f"The first argument of {call}")
    if not isinstance(params, Mapping):
        raise TypeError(f"params must be a mapping by name, not {type(params).__name__}.")
    if is_staged() or has_tracer(dict(params)):
        raise TypeError(
            f"{call} is a Python loop, and cannot run under jit, vmap or grad. It compiles its "
            "function by itself: call it outside."
        )
