"""A user's function that calls solvers, as one program that also says why they failed.

As in `tracing`, it is traced on every public call and looked up by what it computes. So new data in
an array that it closes over is neither stale nor a cause to compile again.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, jaxprs_in_params

from smst_jax.core.failure import Reason, SolveError, watching
from smst_jax.core.inputs import Array, require_float64
from smst_jax.core.mappings import make_room
from smst_jax.core.pytree import has_tracer, is_staged, pytree, static
from smst_jax.core.tracing import Program

#: What a function raises, with concrete values, where its compiled form gives NaN.
FAILURES = (SolveError, ValueError, ArithmeticError)


@pytree
class Staged:
    """A function that returns its own result and a `Reason`."""

    captured: tuple[Array, ...]
    program: Program = static()
    structure: Any = static()

    def __call__(self, *args: Any) -> tuple[Any, Reason]:
        run = jaxpr_as_fun(ClosedJaxpr(self.program.jaxpr, self.captured))
        return self.structure.unflatten(run(*jax.tree.leaves(args)))

    @property
    def shapes(self) -> Any:
        """The function's result, with a shape and a dtype in place of each array."""
        return self.structure.unflatten(var.aval for var in self.program.jaxpr.outvars)[0]

    @property
    def largest_array(self) -> int:
        """The number of entries in the largest array that the function makes."""
        return max(_sizes(self.program.jaxpr, set()), default=1)


def stage(function: Callable[..., Any], *examples: Any, source: Any) -> Staged:
    """Trace `function` for arguments like `examples`. `source` is as in `tracing.trace`."""
    make_room()

    def watched(*args: Any) -> tuple[Any, Reason]:
        with watching(jax.tree.leaves(args)[0]) as seen:
            result = function(*args)
        return result, functools.reduce(operator.add, seen or [Reason.of([(False, "")])])

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), examples)
    closed, result = jax.make_jaxpr(watched, return_shape=True)(*shapes)
    return Staged(tuple(closed.consts), Program(closed.jaxpr, source), jax.tree.structure(result))


def unjitted(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function inside a `jax.jit`, whose solvers can raise and be watched."""
    is_jitted = isinstance(function, jax.stages.Wrapped)
    return getattr(function, "__wrapped__", function) if is_jitted else function


def check_loop(call: str, function: Any, params: Any) -> None:
    """The checks that `fit` and `sweep` share."""
    require_float64()
    if not callable(function):
        raise TypeError(
            f"The first argument of {call} must be a function of params, not "
            f"{type(function).__name__}."
        )
    if not isinstance(params, Mapping):
        raise TypeError(f"params must be a mapping by name, not {type(params).__name__}.")
    if is_staged() or has_tracer(dict(params)):
        raise TypeError(
            f"{call} is a Python loop, and cannot run under jit, vmap or grad. It compiles its "
            "function by itself: call it outside."
        )


def _sizes(jaxpr: Jaxpr, seen: set[Jaxpr]) -> Iterator[int]:
    seen.add(jaxpr)
    for equation in jaxpr.eqns:
        yield from (int(np.prod(getattr(var.aval, "shape", ()))) for var in equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            if inner not in seen:
                yield from _sizes(inner, seen)
