"""The field's higher derivatives along given directions, by automatic differentiation.

A whole tensor of order 5 in d variables has d⁶ entries. Along directions, the cost is 32 times
that of the field, whatever d is.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.core.jaxprs import Program
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import library_for, pytree, static
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tracing import Traced
from smst_jax.system import Model


@pytree
class Derivatives:
    """The multilinear forms B, C, ... of a model's field, up to an `order`."""

    #: `(params, z, directions)`: the forms of the first 2, 3, ... directions, joined.
    function: Traced
    order: int = static()

    @classmethod
    def of(cls, model: Model, order: int) -> Self:
        leaves, structure = jax.tree.flatten(model)
        shapes = tuple(jax.ShapeDtypeStruct(np.shape(x), x.dtype) for x in leaves)
        own = _traced(structure, shapes, order)
        return cls(Traced((*own.captured, *_constants(model)[0]), own.program), order)

    def __call__(self, params: Parameters, z: Any, vectors: Sequence[Any]) -> Any:
        """The form of as many arguments as there are complex `vectors`."""
        xp, count = library_for(params, z, vectors, self), len(vectors)
        is_imaginary = np.array(list(itertools.product([False, True], repeat=self.order)))
        padded = xp.stack([*vectors, *[0 * vectors[0]] * (self.order - count)])
        parts = xp.where(is_imaginary[..., None], padded.imag, padded.real)
        forms = _at_each(self.function, params, z, parts)
        forms = library_for(forms).asarray(forms).reshape(len(parts), -1, len(z))[:, count - 2]
        return (1j ** is_imaginary.sum(axis=1) * ~is_imaginary[:, count:].any(axis=1)) @ forms


def _constants(model: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(dataclasses.replace(model, params=None))


@functools.lru_cache(32)
def _traced(structure: Any, shapes: tuple[Any, ...], order: int) -> Traced:
    model = structure.unflatten(shapes)
    constants, without_params = _constants(model)

    def forms(constants: Any, params: Parameters, z: Array, directions: Array) -> Array:
        field = dataclasses.replace(without_params.unflatten(constants), params=params).field

        def up_to(count: int, z: Array) -> list[Array]:
            if not count:
                return [field(z)]
            lower = functools.partial(up_to, count - 1)
            values, changes = jax.jvp(lower, (z,), (directions[count - 1],))
            return [*values, changes[-1]]

        return jnp.concatenate(up_to(order, z)[2:])

    size = len(model.names)
    examples = constants, model.params, np.zeros(size), np.zeros((order, size))
    program, captured, _ = Program.of(forms, *examples)
    return Traced(captured, program)


@shared_jit
def _at_each(function: Traced, params: Parameters, z: Array, directions: Array) -> Array:
    return jax.vmap(lambda own: function(params, z, own))(directions)
