"""One step of the Radau IIA method with 7 stages.

It is L-stable and of order 13 at the end of a step. Its polynomial, of degree 7, is the dense
output, and the error that is controlled is the polynomial's, so the ends are far more accurate than
the tolerance. diffrax's own stiff methods stop at order 5, and fall to order 2 on a slow manifold.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from numpy.polynomial import Polynomial, legendre

from smst_jax.collocation.dense import inverse
from smst_jax.collocation.newton import Linearisation, newton
from smst_jax.collocation.scaling import FLOOR, own_rates
from smst_jax.core.inputs import Array
from smst_jax.system import Model

STAGES = 7
#: The start of a step, then its stages.
NODES = np.append(0.0, (np.sort(legendre.legroots([0] * (STAGES - 1) + [-1, 1]).real) + 1) / 2)
NODES[-1] = 1.0
_GAPS = (NODES[:, None] - NODES + np.eye(len(NODES))).prod(axis=1)
_SLOPES = (
    (1 - np.eye(len(NODES)))
    * _GAPS[:, None]
    / _GAPS
    / (NODES[:, None] - NODES + np.eye(len(NODES)))
)
#: From values at the nodes to slopes there.
SLOPES = _SLOPES - np.diag(_SLOPES.sum(axis=1))
#: The Runge-Kutta matrix.
MATRIX = np.linalg.inv(SLOPES[1:, 1:])

#: A variable is followed to full relative accuracy down to this share of its peak.
_DEPTH = 1e-20
#: The same for one whose rate is proportional to itself, as a population's is: it may come back.
_OWN_DEPTH = 1e-100


def weights(fractions: Any) -> Any:
    """The matrix from values at the nodes to values at `fractions` of the step."""
    library: Any = np if isinstance(fractions, np.ndarray) else jnp
    factors = library.where(np.eye(len(NODES), dtype=bool), 1.0, fractions[..., None, None] - NODES)
    return factors.prod(axis=-1) / _GAPS


def apply(matrix: Any, values: Array) -> Array:
    """A matrix product that XLA fuses with its neighbours."""
    return (matrix[..., :, :, None] * values[..., None, :, :]).sum(axis=-2)


def _checkpoints() -> tuple[np.ndarray, np.ndarray]:
    """Where the defect is sampled, and its size there over the largest error that it causes."""
    shape, grid = Polynomial.fromroots(NODES[1:]), np.linspace(0, 1, 401)
    points = np.array([0.0, grid[np.argmax(np.abs(grid * shape(grid)))]])
    return points, np.abs(shape(points)) / np.abs(shape.integ()(grid)).max()


_CHECKS, _GAINS = _checkpoints()


class Step(NamedTuple):
    #: The states at the nodes.
    values: Array
    #: The polynomial's largest scaled error; infinite if Newton's method failed.
    error: Array
    scale: Array
    #: The variables that are too small to be followed.
    lost: Array
    #: The step times the Jacobian, late in the step.
    jacobian: Array


def stage_matrix(jacobians: Array) -> Array:
    """The Jacobian of the stage equations, from the step times the field's at each stage."""
    size = STAGES * jacobians.shape[-1]
    blocks = MATRIX[:, None, :, None] * jnp.swapaxes(jacobians, 0, 1)
    return np.eye(size) - blocks.reshape(size, size)


def step(model: Model, z: Array, h: Array, guess: Array, peak: Array, tol: Array) -> Step:
    """A step of signed length `h` from `z`. `guess` is for the stages less `z`."""

    def residual(flat: Array) -> Array:
        changes = flat.reshape(guess.shape)
        return (changes - apply(MATRIX, h * jax.vmap(model.field)(z + changes))).ravel()

    def linearise(flat: Array, _: None) -> Linearisation:
        stages = z + flat.reshape(guess.shape)
        rates, jacobians = jax.vmap(model.field_and_jacobian)(stages)
        scale = scale_of(stages, h * rates, h * jacobians, peak)[0]
        factors = lu_factor(stage_matrix(h * jacobians * scale / scale[:, None]))
        scales = jnp.tile(scale, STAGES)
        return Linearisation(lambda r: scales * lu_solve(factors, r / scales), 1 / scales, None)

    tolerance = jnp.maximum(1e-4 * tol, 1e-15)
    root = newton(residual, linearise, guess.ravel(), None, tolerance=tolerance, max_steps=2)
    changes = jnp.concatenate([jnp.zeros((1, len(z))), root.value.reshape(guess.shape)])

    # The defect drives the error through e' = J e + defect, which damps it where J is stiff.
    points = z + apply(weights(_CHECKS), changes)
    rates, jacobians = (h * part for part in jax.vmap(model.field_and_jacobian)(points))
    defects = apply(weights(_CHECKS) @ SLOPES, changes) - rates
    scale, lost = scale_of(points, rates, jacobians, peak)
    scaled = jacobians * scale / scale[:, None]
    # An infinite slope at the start, as of sqrt(x) at 0, is no obstacle.
    scaled = jnp.where(jnp.isfinite(scaled), scaled, 0.0)
    filters = jax.vmap(inverse)(_GAINS[:, None, None] * np.eye(len(z)) - scaled)
    errors = jnp.abs((filters * (defects / scale)[:, None]).sum(axis=-1))
    error = jnp.where(root.converged & jnp.isfinite(errors).all(), errors.max(), jnp.inf)
    return Step(z + changes, error, scale, lost, scaled[1])


def scale_of(states: Array, rates: Array, jacobians: Array, peak: Array) -> tuple[Array, Array]:
    """Each variable's size in this step, with a floor where its inputs cancel, and whether it has
    fallen below the depth to which it is followed."""
    jacobians = jnp.where(jnp.isfinite(jacobians), jacobians, 0.0)
    terms, is_own = jacobians * states[:, None], np.eye(len(peak), dtype=bool)
    inputs = jnp.abs(rates - (terms * is_own).sum(axis=-1))
    drive = inputs + jnp.abs(terms * ~is_own).sum(axis=-1)
    size = (jnp.abs(states) + FLOOR * drive / (1 + own_rates(jacobians))).max(axis=0)
    is_alone = (inputs <= 1e-3 * jnp.abs(rates)).all(axis=0)
    depth = jnp.where(is_alone, _OWN_DEPTH, _DEPTH) * peak
    # A variable that has been zero so far has no size of its own yet.
    unborn = 1e-10 * jnp.where(size.max() > 0, size.max(), 1.0)
    return size + jnp.where(peak > 0, depth, unborn) + 1e-280, size < depth


def extrapolate(values: Array, ratio: Array) -> Array:
    """A guess for a step `ratio` times as long as the one with `values`. It uses five nodes: more
    would amplify the last step's error past any use."""
    kept = np.array([0, 2, 4, 5, 7])
    nodes, is_own = NODES[kept], np.eye(len(kept), dtype=bool)
    factors = (1 + ratio * NODES[1:, None, None] - nodes) / (nodes[:, None] - nodes + is_own)
    return apply(jnp.where(is_own, 1.0, factors).prod(axis=-1), values[kept] - values[-1])
