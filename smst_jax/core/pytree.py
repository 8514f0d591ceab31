"""Frozen dataclasses that are pytrees, and small operations on whole pytrees."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the pytree's structure: it is hashed, not traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    record = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    return jax.tree_util.register_dataclass(record)


def has_tracer(tree: Any) -> bool:
    """Whether any value is under a transformation, plain `grad` included."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_traced(tree: Any) -> bool:
    """Whether any value is unknown, as under `jit` or `vmap`. Under plain `grad` none is."""
    return has_tracer(stop_gradient(tree))


def is_staged(*trees: Any) -> bool:
    """Like `is_traced`, but also true under `jit` for constants, whose results are traced."""
    return is_traced((trees, _zero()))


@jax.jit
def _zero() -> jax.Array:
    return jnp.zeros(())


def is_in_scope(tree: Any, outer: jax.Array) -> bool:
    """Whether no value has escaped from a `jit`, `vmap` or loop inside the trace of `outer`."""
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    if any(type(leaf) is not type(outer) for leaf in tracers):
        return False
    try:
        jax.lax.optimization_barrier(tracers)
    except jax.errors.UnexpectedTracerError:
        return False
    return True


def stop_gradient(tree: T) -> T:
    """The same values without their derivatives. Concrete values cost no JAX operation."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf,
        tree,
    )


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def zeros_like_result(function: Callable[..., T], *args: Any) -> T:
    """Zeros in the shape of `function(*args)`: a loop's first carry, without a second copy of
    `function` in the compiled program."""
    shapes = jax.eval_shape(function, *args)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def library_for(*trees: Any) -> Any:
    """`jax.numpy` if any value is under a transformation, else numpy, which compiles nothing."""
    return jnp if has_tracer(trees) else np


def stack(trees: Sequence[T]) -> T:
    """A batch from its members."""
    return jax.tree.map(lambda *leaves: library_for(leaves).stack(leaves), *trees)


def take(batch: T, index: Any) -> T:
    """Some members of a batch, or one."""
    return jax.tree.map(lambda leaf: leaf[index], batch)
