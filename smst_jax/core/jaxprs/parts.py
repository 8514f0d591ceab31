"""The parts of a jaxpr, in every version of JAX.

JAX 0.10 wraps a `Jaxpr` and its constants in a second class, and later versions have one class for
both. These functions use only what the two have in common.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params


def without_constants(
    like: Any, inputs: Sequence[Any], outputs: Sequence[Any], equations: Any
) -> Jaxpr:
    """A jaxpr that has no constants."""
    names = like.debug_info.with_unknown_names()
    return Jaxpr((), inputs, outputs, equations, like.effects, names, like.is_high)


def shapes_of(atoms: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in atoms]


def is_jaxpr(item: Any) -> bool:
    return hasattr(item, "eqns")


def all_equations(jaxpr: Jaxpr, seen: set[Jaxpr]) -> Iterator[JaxprEqn]:
    seen.add(jaxpr)
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            if inner not in seen:
                yield from all_equations(inner, seen)
