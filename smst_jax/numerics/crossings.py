"""Where a polynomial passes zero: cut it into monotone pieces, find one that changes sign, and
bisect that."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.core.pytree import library_for
from smst_jax.numerics.polynomials import Polynomial
from smst_jax.numerics.scales import ULP

#: A point this close to a plane, relative to the variable's size, lies on it.
ON_PLANE = 16 * ULP
#: This many bisections shrink a bracket to the rounding of its ends.
HALVINGS = 52
#: Newton steps from the middle of a cell to a turning point. They give its value to rounding.
_TURNING_STEPS = 3


def monotone_pieces(polynomial: Polynomial, last: Array, grid: np.ndarray) -> tuple[Array, Array]:
    """Points between which a polynomial is monotone, and its values there: the `grid`, and in each
    cell the turning point, of which there must be at most one. So a crossing that grazes is seen.

    The ends have exactly the values `base` and `last`, so that neighbours agree on their signs.
    """
    slope = polynomial.derivative()
    curvature = slope.derivative()

    def newton_step(_: Array, x: Array) -> Array:
        change = slope(x) / curvature(x)
        return jnp.clip(x - jnp.where(jnp.isnan(change), 0.0, change), grid[:-1], grid[1:])

    turns = jax.lax.fori_loop(0, _TURNING_STEPS, newton_step, jnp.asarray(grid[:-1] + grid[1:]) / 2)
    points = jnp.append(jnp.stack([grid[:-1], turns], axis=1), 1.0)
    values = jnp.where(points == 1, last, polynomial(points))
    return points, jnp.where(points == 0, polynomial.base, values)


def zero_leading(values: Array, rounding: Array) -> Array:
    """The values, with zeros before the first that is beyond `rounding`: a curve that starts on a
    plane does not cross it by leaving."""
    index = np.arange(len(values))
    first_clear = jnp.where(jnp.abs(values) > rounding, index, len(values)).min()
    return jnp.where(index >= first_clear, values, 0.0)


def bisect(
    function: Callable[[Any], Any], low: Any, high: Any, sign: Any, halvings: Any = HALVINGS
) -> Any:
    """Where `function` loses the `sign` with which it was bracketed at `low`; `high` if it never
    does. Evaluated anew, a root at `low` could show the other sign. It takes numpy or JAX."""
    library = library_for(low)

    def halve(_: Any, ends: tuple[Any, Any]) -> tuple[Any, Any]:
        middle = (ends[0] + ends[1]) / 2
        is_before = function(middle) * sign > 0
        return library.where(is_before, middle, ends[0]), library.where(is_before, ends[1], middle)

    if library is jnp:
        return jax.lax.fori_loop(0, halvings, halve, (low, high))[1]
    for count in range(halvings):
        low, high = halve(count, (low, high))
    return high
