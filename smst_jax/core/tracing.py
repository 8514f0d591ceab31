"""A user's function as a pytree: its program is the structure, what it closes over the leaves.

The function is traced afresh on every public call, and compiled programs are looked up by what it
computes, not by its identity. So a lambda that is made again does not recompile, a global that has
changed in a notebook is read again, and derivatives reach the values that a function closes over.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from smst_jax.core.inputs import Array, check_function, require_float64
from smst_jax.core.jaxprs import Program
from smst_jax.core.mappings import clear_caches_if_needed
from smst_jax.core.mistakes import explaining
from smst_jax.core.pytree import pytree, static

T = TypeVar("T")


class Function:
    """A user's function in any form. It returns one vector, and files do not hold it."""


@pytree
class Traced(Function):
    """A function of float64 pytrees that returns one vector."""

    captured: tuple[Array, ...]
    program: Program = static()

    @property
    def size(self) -> int:
        return self.program.size

    def __call__(self, *args: Any) -> Array:
        return _evaluate(self.program, self.captured, jax.tree.leaves(args))


@pytree
class Absent(Function):
    """What a loaded result holds in place of a `Traced` function: files hold no code."""

    size: int = static()

    def __call__(self, *args: Any) -> Array:
        raise ValueError(
            "This result was loaded from a file, which does not hold the model's functions, and "
            "this call needs them. Solve again with the system, giving the result as the guess."
        )


def with_functions_of(tree: T, source: Any) -> T:
    """`tree` with each `Absent` function taken from `source`, if that is a pytree like it."""

    def is_function(node: Any) -> bool:
        return isinstance(node, Function)

    (own, form), (theirs, their_form) = (jax.tree.flatten(x, is_function) for x in (tree, source))
    if form != their_form:  # type: ignore[operator]
        return tree
    pairs = zip(own, theirs, strict=True)
    return jax.tree.unflatten(form, [new if isinstance(old, Absent) else old for old, new in pairs])


@functools.partial(jax.jit, static_argnums=0)
def _evaluate(program: Program, captured: tuple[Array, ...], args: list[Array]) -> Array:
    return program(*captured, *args)[0]


def trace(function: Callable[..., Array], *examples: Any) -> Traced:
    """Trace `function` for arguments shaped like `examples`."""
    require_float64()
    clear_caches_if_needed()
    program, captured, _ = Program.of(function, *examples)
    if found := program.bad_index(*captured, *jax.tree.leaves(examples)):
        raise IndexError(
            f"The function reads index {found[0]} of an array of length {found[1]}. "
            "Check its indices against the number of variables. To clamp an index on purpose, "
            "write x[jnp.clip(i, 0, len(x) - 1)]."
        )
    return Traced(captured, program)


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
