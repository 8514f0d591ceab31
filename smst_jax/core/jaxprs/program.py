"""A traced function that can be run, and looked up by what it computes."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Jaxpr

from smst_jax.core.jaxprs.fingerprints import fingerprint
from smst_jax.core.jaxprs.flattening import Flattened
from smst_jax.core.jaxprs.indices import out_of_range
from smst_jax.core.jaxprs.parts import all_equations, shapes_of, without_constants


class Program:
    """A traced function, which equals every other that has the same values and derivatives.

    Its inputs are the arrays that the function closes over, then its arguments.
    """

    def __init__(self, jaxpr: Jaxpr) -> None:
        self._jaxpr = jaxpr
        self._key = fingerprint(jaxpr)

    @classmethod
    def of(
        cls, function: Callable[..., Any], *examples: Any
    ) -> tuple["Program", tuple[jax.Array, ...], Any]:
        """The program for arguments shaped like `examples`, the arrays that it closes over, and
        the structure of its result."""
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), examples)
        # A new wrapper, because JAX would reuse its last trace of the same function object.
        closed, result = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)
        jaxpr = without_constants(
            closed, [*closed.constvars, *closed.invars], closed.outvars, closed.eqns
        )
        return cls(jaxpr), tuple(closed.consts), jax.tree.structure(result)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    def __call__(self, *inputs: Any) -> list[jax.Array]:
        return jax.core.eval_jaxpr(self._jaxpr, (), *inputs)

    @property
    def inputs(self) -> list[jax.ShapeDtypeStruct]:
        return shapes_of(self._jaxpr.invars)

    @property
    def size(self) -> int:
        """The number of entries in its first result."""
        return self.outputs[0].size

    @property
    def outputs(self) -> list[jax.ShapeDtypeStruct]:
        return shapes_of(self._jaxpr.outvars)

    @property
    def largest_array(self) -> int:
        """The number of entries in the largest array that it makes."""
        made = (var for equation in all_equations(self._jaxpr, set()) for var in equation.outvars)
        return max((math.prod(getattr(var.aval, "shape", ())) for var in made), default=1)

    def flattened(self, depends: Sequence[int]) -> Flattened:
        return Flattened(self._jaxpr, depends)

    def bad_index(self, *inputs: Any) -> tuple[int, int] | None:
        """An index that is out of range whatever the floats among `inputs`, and its array's length.
        JAX would clamp it, or drop an assignment to it."""
        return next(out_of_range(self._jaxpr, inputs), None)
