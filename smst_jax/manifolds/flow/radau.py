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
#: From values at the nodes to the coefficients of the polynomial in `2 * fraction - 1`.
TO_POWERS = np.linalg.inv(np.vander(2 * NODES - 1))
#: The Runge-Kutta matrix.
MATRIX = np.linalg.inv(SLOPES[1:, 1:])

#: A variable is followed to full relative accuracy down to this share of its peak.
_DEPTH = 1e-20
#: The same for one whose rate is proportional to itself, as a population's is: it may come back.
_OWN_DEPTH = 1e-100
#: Nor is one that others drive followed below this share of the largest variable. No choice of
#: units makes it that small, but the tail of a pulse does.
_TAIL = 1e-50
#: The share of the time so far to which the moment of a jump in the field can be found.
_TIME_ROUNDING = 3e-15
#: A step below this share of the time so far is taken to be closing in on a jump.
_SHORT = 1e-12
#: The rounding of a rate, relative to its terms.
_ROUNDING = 3e-15
#: The samples of a step that are taken side by side.
_BATCH = 128


def weights(fractions: Any) -> Any:
    """The matrix from values at the nodes to values at `fractions` of the step."""
    library: Any = np if isinstance(fractions, np.ndarray) else jnp
    factors = library.where(np.eye(len(NODES), dtype=bool), 1.0, fractions[..., None, None] - NODES)
    return factors.prod(axis=-1) / _GAPS


def apply(matrix: Any, values: Array) -> Array:
    """A matrix product that XLA fuses with its neighbours."""
    return (matrix[..., :, :, None] * values[..., None, :, :]).sum(axis=-2)


def horner(powers: Any, x: Any) -> Any:
    """The polynomial with these coefficients, highest first."""
    total = powers[0]
    for k in range(1, len(powers)):
        total = total * x + powers[k]
    return total


def _checkpoints() -> tuple[np.ndarray, np.ndarray]:
    """Where the defect is sampled, and its size there over the largest error that it causes."""
    shape, grid = Polynomial.fromroots(NODES[1:]), np.linspace(0, 1, 401)
    points = np.array([0.0, grid[np.argmax(np.abs(grid * shape(grid)))]])
    return points, np.abs(shape(points)) / np.abs(shape.integ()(grid)).max()


_CHECKS, _GAINS = _checkpoints()


class Step(NamedTuple):
    #: The states at the nodes, less the first.
    changes: Array
    #: The polynomial's largest scaled error; infinite if Newton's method failed.
    error: Array
    scale: Array
    #: The variables that are too small to be followed.
    lost: Array
    #: The step times the Jacobian, late in the step.
    jacobian: Array
    #: The field is finite at the stages, but its Jacobian is not.
    lacks_jacobian: Array


def stage_matrix(jacobians: Any) -> Any:
    """The Jacobian of the stage equations, from the step times the field's at each stage."""
    size = STAGES * jacobians.shape[-1]
    blocks = MATRIX[:, None, :, None] * jacobians.swapaxes(0, 1)
    return np.eye(size) - blocks.reshape(size, size)


def step(
    model: Model, z: Array, h: Array, guess: Array, peak: Array, tol: Array, *, samples: Array,
    age: Array,
) -> Step:  # fmt: skip
    """A step of signed length `h` from `z`. `guess` is for the stages less `z`.

    The defect is checked at `samples` even points too. `age` is the time so far over the step.
    """
    # A step this short may hold a jump in the field, whose moment is known only to rounding.
    is_last_resort = age > 1 / _SHORT
    jump = is_last_resort * _TIME_ROUNDING * age / tol

    def residual(flat: Array) -> Array:
        changes = flat.reshape(guess.shape)
        return (changes - apply(MATRIX, h * jax.vmap(model.field)(z + changes))).ravel()

    def linearise(flat: Array, _: Any) -> Linearisation:
        stages = z + flat.reshape(guess.shape)
        rates, jacobians = jax.vmap(model.field_and_jacobian)(stages)
        scale = scale_of(stages, h * rates, h * jacobians, peak, tol, jump)[0]
        scaled = h * jacobians * scale / scale[:, None]
        factors, scales = lu_factor(stage_matrix(scaled)), jnp.tile(scale, STAGES)
        lacks_jacobian = jnp.isfinite(rates).all() & ~jnp.isfinite(jacobians).all()
        is_still = ((stages == 0) & (rates == 0)).all(axis=0)
        notes = scale, scaled[STAGES // 2], lacks_jacobian, is_still
        return Linearisation(lambda r: scales * lu_solve(factors, r / scales), 1 / scales, notes)

    tolerance, identity = jnp.maximum(1e-4 * tol, 1e-15), np.eye(len(z))
    blank = z, identity, jnp.zeros((), bool), z == 0
    root = newton(residual, linearise, guess.ravel(), blank, tolerance=tolerance, max_steps=2)
    changes = jnp.concatenate([jnp.zeros((1, len(z))), root.value.reshape(guess.shape)])
    stage_scale, jacobian, lacks_jacobian, is_still = root.notes
    # Pivoting leaks rounding into a variable at zero, which would take it off an invariant plane.
    changes *= ~(is_still & (jnp.abs(changes).max(axis=0) < _ROUNDING * stage_scale))
    worst = _worst_sample(model, z, h, changes, stage_scale, jacobian, samples * root.converged)

    # The defect drives the error through e' = J e + defect, which damps it where J is stiff.
    checks = jnp.concatenate([weights(_CHECKS), weights(worst[None])])
    points = z + apply(checks, changes)
    rates, jacobians = (h * part for part in jax.vmap(model.field_and_jacobian)(points))
    defects = apply(apply(checks, SLOPES), changes) - rates
    scale, lost = scale_of(points, rates, jacobians, peak, tol, jump)
    scale = jnp.maximum(scale, is_last_resort * stage_scale)
    scaled = jacobians * scale / scale[:, None]
    # An infinite slope at the start, as of sqrt(x) at 0, is no obstacle.
    scaled = jnp.where(jnp.isfinite(scaled), scaled, 0.0)
    # The start has the largest gain, so a smooth defect adds nothing at the worst sample.
    filters = jax.vmap(inverse)(_GAINS[[0, 1, 0], None, None] * identity - scaled)
    errors = jnp.abs((filters * (defects / scale)[:, None]).sum(axis=-1))
    error = jnp.where(root.converged & jnp.isfinite(errors).all(), errors.max(), jnp.inf)
    return Step(changes, error, scale, lost, scaled[1], lacks_jacobian)


def _worst_sample(
    model: Model, z: Array, h: Array, changes: Array, scale: Array, jacobian: Array, count: Array
) -> Array:
    """Among at least `count` even fractions of a step, that whose defect counts most. A pulse
    between the nodes shows nowhere else. One scaled `jacobian` is enough to rank them."""
    batches = jnp.where(count * np.diff(NODES).max() > 1, jnp.ceil(count / _BATCH), 0).astype(int)
    powers = apply(TO_POWERS, changes)[..., None]
    slopes = 2 * powers[:-1] * np.arange(STAGES, 0, -1)[:, None, None]
    damping = inverse(_GAINS[0] * np.eye(len(z)) - jacobian) / scale

    def batch(k: Array, worst: tuple[Array, Array]) -> tuple[Array, Array]:
        x = (k + (np.arange(_BATCH) + 0.5) / _BATCH) * (2 / batches) - 1
        rates = jax.vmap(model.field, 1, 1)(z[:, None] + horner(powers, x))
        sizes = jnp.abs(damping @ (horner(slopes, x) - h * rates))
        sizes = jnp.where(jnp.isnan(sizes), jnp.inf, sizes).max(axis=0)
        return jnp.maximum(sizes, worst[0]), jnp.where(sizes > worst[0], x, worst[1])

    sizes, x = jax.lax.fori_loop(0, batches, batch, (jnp.zeros(_BATCH), -jnp.ones(_BATCH)))
    return (jnp.where(sizes == sizes.max(), x, -1.0).max() + 1) / 2


def scale_of(
    states: Array, rates: Array, jacobians: Array, peak: Array, tol: Array, jump: Any = 0.0
) -> tuple[Array, Array]:
    """Each variable's size in this step, with a floor where its inputs cancel, and whether it has
    fallen below the depth to which it is followed."""
    jacobians = jnp.where(jnp.isfinite(jacobians), jacobians, 0.0)
    terms, is_own = jacobians * states[:, None], np.eye(len(peak), dtype=bool)
    inputs = jnp.abs(rates - (terms * is_own).sum(axis=-1))
    # An input that hardly changes in the step, such as a clock, brings no error but its rounding.
    changes = jnp.minimum(jnp.abs(states), jnp.abs(rates))
    doubts = jnp.maximum(FLOOR * changes, jnp.minimum(FLOOR, _ROUNDING / tol) * jnp.abs(states))
    drive = FLOOR * inputs + (jnp.abs(jacobians * ~is_own) * doubts[:, None]).sum(axis=-1)
    speeds = own_rates(jacobians)
    size = (jnp.abs(states) + drive / (1 + speeds)).max(axis=0)
    # Near a pole the steps are as short, but the rates grow with them.
    size += jump * (speeds.max() < 1e-3) * jnp.abs(rates).max(axis=0)
    is_alone = (inputs <= 1e-3 * jnp.abs(rates)).all(axis=0)
    depth = jnp.where(is_alone, _OWN_DEPTH * peak, _DEPTH * peak + _TAIL * size.max())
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
