"""Linear conservation laws, `L F(z) = 0`, and how their totals are held.

Such a law makes every equilibrium and cycle one of a family. So the solvers take the field
`F(z) - κ R (L z - c)`, with `L R = I` (Baumgarte, Comput. Methods Appl. Mech. Eng. 1, 1972). It is
F where the totals are c, and draws all other states there. Each law's eigenvalue 0 becomes -κ.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.failure import Choice, Reason
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import library_for, pytree, static, stop_gradient
from smst_jax.numerics.dense import matvec, value_and_jacobian

#: A sum that should vanish, and is above this fraction of its terms, is no rounding error.
_BROKEN = 1e-10


@pytree
class Laws:
    """L is in reduced echelon form, and R has the unit vectors of its `pivots`."""

    #: L at the parameters at which it was found.
    found: Array
    decay: Array
    #: If L depends on the parameters: states, and for each the weights of the columns of
    #: `[J | F]` there. Those sums span the rates of the variables that take part.
    states: Array | None
    weights: Array | None
    #: The parameters that hold c.
    totals: tuple[str, ...] = static()
    pivots: tuple[int, ...] = static()
    #: The variables that take part and are no pivots.
    others: tuple[int, ...] = static()

    def matrix(self, model: Any) -> Array:
        """L at the model's parameters."""
        if self.states is None:
            return jnp.asarray(self.found)
        spans = matvec(jax.vmap(lambda z: columns(model, z))(self.states), self.weights)
        own, others = (spans @ self._units(at).T for at in (self.pivots, self.others))
        sizes = stop_gradient(jnp.abs(others).max(axis=1, keepdims=True))
        solved = jnp.linalg.solve(others / sizes, own / sizes).T @ self._units(self.others)
        return (self._units(self.pivots) - solved) * (self.found != 0)

    def pull(self, model: Any, z: Array) -> Array:
        """`κ R (L z - c)`."""
        excess = matvec(self.matrix(model), z) - model.params.values_of(self.totals)
        return self.decay * matvec(self._units(self.pivots).T, excess)

    def broken(self, model: Any, states: Array) -> Reason:
        matrix, states = self.matrix(model), stop_gradient(states)
        sampled = jax.vmap(lambda z: columns(model, z))(states)
        # At an equilibrium the rates are rounding errors of their terms, which J z shows.
        terms = jnp.abs(sampled).at[..., -1].add(matvec(jnp.abs(sampled[..., :-1]), abs(states)))
        excess = jnp.abs(matrix @ sampled) - _BROKEN * (jnp.abs(matrix) @ terms).max(axis=0)
        flags = (excess > 0).any(axis=(0, 2))
        return Reason.of([(flags.any(), _NOT_CONSERVED)], total=Choice(flags.argmax(), self.totals))

    def without_own(self, values: Any, time: Any = 1.0) -> Any:
        """Eigenvalues, or log multipliers over a `time`, less those of the totals."""
        library = library_for(values, time, self.decay)
        own = stop_gradient(-self.decay * time)[..., None]
        distances = library.abs(stop_gradient(values) - own)
        kept = library.sort(library.argsort(distances)[..., len(self.totals) :])
        return library.take_along_axis(library.asarray(values), kept, axis=-1)

    def _units(self, places: tuple[int, ...]) -> np.ndarray:
        return np.eye(self.found.shape[-1])[list(places)]


_NOT_CONSERVED = (
    "The solver held {total} fixed, but it is not conserved at this solution and these parameters. "
    "Solve again from a state near here, at these parameters."
)


def columns(model: Any, z: Array) -> Array:
    """`[J | F]` of the user's field. A law is normal to all its columns."""
    rates, jacobian = value_and_jacobian(model.own_field, z)
    return jnp.column_stack([jacobian, rates])
