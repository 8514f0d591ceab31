"""One step of the Radau IIA method with 7 stages: `zᵢ = z + h Σⱼ aᵢⱼ F(zⱼ)` (Hairer and Wanner,
*Solving Ordinary Differential Equations II*). It is L-stable, and of order 13 at a step's end.

Its polynomial u, of degree 7, is the dense output. What is controlled is u's error, estimated from
the defect `u' - F(u)`, so the ends are far more accurate than the tolerance.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve

from smst_jax.core.inputs import Array
from smst_jax.core.mistakes import lacks_jacobian
from smst_jax.numerics.dense import inverse, matmul, matvec
from smst_jax.numerics.newton import Linearisation, newton
from smst_jax.numerics.polynomials import differentiation, interpolation
from smst_jax.numerics.projectors import unstable_radius
from smst_jax.numerics.radau import radau_matrix, radau_nodes, stage_matrix
from smst_jax.numerics.scales import FLOOR, LEAST_SCALE, or_one, own_rates
from smst_jax.system import Model
from smst_jax.system.piecewise import SIMULTANEOUS

STAGES = 7
#: The start of a step, then its stages.
NODES = np.append(0.0, radau_nodes(STAGES))

#: A variable is followed to full relative accuracy down to this fraction of its peak; further if
#: its rate is proportional to itself, as a population's is, since it may then grow back.
_DEPTH, _PROPORTIONAL_DEPTH = 1e-20, 1e-100
#: Nor is one that others drive followed below this fraction of the largest variable. No choice of
#: units makes it that small, but the tail of a pulse does.
_TAIL = 1e-50
#: The scale of a variable that has been zero so far, relative to the largest.
_SCALE_OF_ZERO = 1e-10
#: A step below this fraction of the time so far is taken to be closing in on a jump of the field.
_SHORT = 1e-12
#: A step can misplace a jump by a seventh of its length, of which its defect may show only an
#: eighth. So beyond this fraction of the time, its allowance for rounding falls with its length.
_SHORTEST = 1e-14
#: The rounding of a rate relative to its terms, and of a jump's moment relative to the time.
_ROUNDING = 3e-15
#: A rate times the step, or a term over its whole rate, that counts as zero.
_NEGLIGIBLE = 1e-3
#: Newton's method stops at this fraction of `tol`, since the ends are that good, or at rounding.
_NEWTON_FRACTION, _NEWTON_FLOOR = 1e-4, 1e-15
#: The samples of a step that are taken side by side.
_BATCH = 128
#: Where in a step its switches are read. At the middle, a round time might lie just on one.
_REFERENCE = 0.4371


def _checkpoints() -> tuple[np.ndarray, np.ndarray]:
    """Where the defect is sampled, and its size there over the largest error that it causes."""
    shape, grid = np.polynomial.Polynomial.fromroots(NODES[1:]), np.linspace(0, 1, 401)
    points = np.array([0.0, grid[np.argmax(np.abs(grid * shape(grid)))]])
    return points, np.abs(shape(points)) / np.abs(shape.integ()(grid)).max()


_CHECKS, _GAINS = _checkpoints()


class Step(NamedTuple):
    #: The states at the nodes, less the first.
    changes: Array
    #: The largest error over `scale`; infinite if the step failed.
    error: Array
    scale: Array
    #: The variables that are too small to be followed.
    lost: Array
    #: The step times the Jacobian.
    jacobian: Array
    #: The largest `h |λ|` of a growing mode; zero for a method that cannot damp one.
    growth: Array
    #: The field is finite at the stages, but its Jacobian is not.
    lacks_jacobian: Array


def step_times(model: Model, t: Array, h: Array, fractions: Any) -> tuple[Array, Array]:
    """The times at fractions of a step from `t`, and one at which its switches are read. They lie
    a few roundings inside it, since the field of one piece may not be finite beyond its end."""
    reference, origin = t + _REFERENCE * h, 0.0 if model.time is None else model.time
    margin = SIMULTANEOUS / 4 * (jnp.abs(origin) + jnp.abs(t) + jnp.abs(h)) / or_one(jnp.abs(h))
    margin = jax.lax.stop_gradient(jnp.minimum(margin, _REFERENCE))
    return t + h * jnp.clip(fractions, margin, 1 - margin), reference


def step(
    model: Model, z: Array, h: Array, guess: Array, peak: Array, tol: Array, count: Array, t: Array
) -> Step:
    """A step of signed length `h` from `z`, after the time of travel `t`. `guess` is for the stages
    less `z`. The defect is checked at `count` equally spaced points too."""
    # A jump in the field is located only to the rounding of t, so that much error is allowed.
    is_at_jump = jnp.abs(h) < _SHORT * t
    time_error = is_at_jump * _ROUNDING * (t / jnp.abs(h)) / tol
    time_error *= jnp.minimum(1.0, _SHORTEST * t / jnp.abs(h))

    def at(function: Any, states: Array, fractions: Any, axis: int = 0) -> Any:
        if model.time is None:
            return jax.vmap(function, axis, axis)(states)
        times = step_times(model, jnp.sign(h) * t, h, fractions)
        return jax.vmap(function, (axis, 0, None), axis)(states, *times)

    def residual(flat: Array) -> Array:
        changes = flat.reshape(guess.shape)
        rates = h * at(model.field, z + changes, NODES[1:])
        return (changes - matmul(radau_matrix(STAGES), rates)).ravel()

    def linearise(flat: Array, _: Any) -> Linearisation:
        stages = z + flat.reshape(guess.shape)
        rates, jacobians = at(model.field_and_jacobian, stages, NODES[1:])
        scale = error_scale(stages, h * rates, h * jacobians, peak, tol, time_error)[0]
        scaled = h * jacobians * scale / scale[:, None]
        factors, scales = lu_factor(stage_matrix(scaled)), jnp.tile(scale, STAGES)
        stays_zero = ((stages == 0) & (rates == 0)).all(axis=0)
        kept = scale, scaled[STAGES // 2], lacks_jacobian(rates, jacobians), stays_zero
        return Linearisation(lambda r: scales * lu_solve(factors, r / scales), 1 / scales, kept)

    tolerance, identity = jnp.maximum(_NEWTON_FRACTION * tol, _NEWTON_FLOOR), np.eye(len(z))
    blank = z, identity, jnp.zeros((), bool), z == 0
    root = newton(residual, linearise, guess.ravel(), blank, tolerance=tolerance, max_steps=2)
    changes = jnp.concatenate([jnp.zeros((1, len(z))), root.value.reshape(guess.shape)])
    stage_scale, jacobian, no_jacobian, stays_zero = root.diagnostics
    # Pivoting leaks rounding into a variable at zero, which would take it off an invariant plane.
    changes *= ~(stays_zero & (jnp.abs(changes).max(axis=0) < _ROUNDING * stage_scale))
    field = functools.partial(at, model.field, axis=1)
    worst = _worst_sample(field, z, h, changes, stage_scale, jacobian, count * root.converged)

    # The defect drives the error through e' = J e + defect, which damps it where J is stiff.
    checks = jnp.concatenate([interpolation(NODES, _CHECKS), interpolation(NODES, worst[None])])
    points = z + matmul(checks, changes)
    linearised = at(model.field_and_jacobian, points, jnp.append(_CHECKS, worst))
    rates, jacobians = (h * part for part in linearised)
    defects = matmul(matmul(checks, differentiation(NODES)), changes) - rates
    scale, lost = error_scale(points, rates, jacobians, peak, tol, time_error)
    scale = jnp.maximum(scale, is_at_jump * stage_scale)
    scaled = jacobians * scale / scale[:, None]
    # An infinite slope at the start, as of sqrt(x) at 0, is no obstacle.
    scaled = jnp.where(jnp.isfinite(scaled), scaled, 0.0)
    # The start has the largest gain, so a smooth defect adds nothing at the worst sample.
    filters = jax.vmap(inverse)(_GAINS[[0, 1, 0], None, None] * identity - scaled)
    errors = jnp.abs(matvec(filters, defects / scale))
    error = jnp.where(root.converged & jnp.isfinite(errors).all(), errors.max(), jnp.inf)
    growth = unstable_radius(scaled[1], _NEGLIGIBLE)
    return Step(changes, error, scale, lost, scaled[1], growth, no_jacobian)


def _worst_sample(
    field: Any, z: Array, h: Array, changes: Array, scale: Array, jacobian: Array, count: Array
) -> Array:
    """Among at least `count` even fractions of a step, that whose defect counts most. A pulse
    between the nodes shows nowhere else. One scaled `jacobian` is enough to rank them."""
    batches = jnp.where(count * np.diff(NODES).max() > 1, jnp.ceil(count / _BATCH), 0).astype(int)
    # In powers of x on [-1, 1]: for so many samples Horner's rule is the cheapest.
    powers = matmul(np.linalg.inv(np.vander(2 * NODES - 1)), changes)[..., None]
    slopes = 2 * powers[:-1] * np.arange(STAGES, 0, -1)[:, None, None]
    damping = inverse(_GAINS[0] * np.eye(len(z)) - jacobian) / scale

    def batch(k: Array, worst: tuple[Array, Array]) -> tuple[Array, Array]:
        x = (k + (np.arange(_BATCH) + 0.5) / _BATCH) * (2 / batches) - 1
        rates = field(z[:, None] + jnp.polyval(powers, x), (x + 1) / 2)
        sizes = jnp.abs(damping @ (jnp.polyval(slopes, x) - h * rates))
        sizes = jnp.where(jnp.isnan(sizes), jnp.inf, sizes).max(axis=0)
        return jnp.maximum(sizes, worst[0]), jnp.where(sizes > worst[0], x, worst[1])

    sizes, x = jax.lax.fori_loop(0, batches, batch, (jnp.zeros(_BATCH), -jnp.ones(_BATCH)))
    return (jnp.where(sizes == sizes.max(), x, -1.0).max() + 1) / 2


def error_scale(
    states: Array, rates: Array, jacobians: Array, peak: Array, tol: Array, time_error: Any = 0.0
) -> tuple[Array, Array]:
    """Each variable's size in this step, with a floor where its inputs cancel, and whether it has
    fallen below the depth to which it is followed. `rates` and `jacobians` are times the step."""
    jacobians = jnp.where(jnp.isfinite(jacobians), jacobians, 0.0)
    is_diagonal = np.eye(len(peak), dtype=bool)
    inputs = jnp.abs(rates - matvec(jacobians * is_diagonal, states))
    # An input that hardly changes in the step, such as a clock, brings no error but its rounding.
    changes = jnp.minimum(jnp.abs(states), jnp.abs(rates))
    errors = jnp.maximum(FLOOR * changes, jnp.minimum(FLOOR, _ROUNDING / tol) * jnp.abs(states))
    forcing = FLOOR * inputs + matvec(jnp.abs(jacobians * ~is_diagonal), errors)
    speeds = own_rates(jacobians)
    size = (jnp.abs(states) + forcing / (1 + speeds)).max(axis=0)
    # Steps are as short near a pole as at a jump, but there `h J` is not small.
    size += time_error * (speeds.max() < _NEGLIGIBLE) * jnp.abs(rates).max(axis=0)
    is_proportional = (inputs <= _NEGLIGIBLE * jnp.abs(rates)).all(axis=0)
    depth = peak * jnp.where(is_proportional, _PROPORTIONAL_DEPTH, _DEPTH)
    depth += jnp.where(is_proportional, 0.0, _TAIL * size.max())
    floor = jnp.where(peak > 0, depth, _SCALE_OF_ZERO * or_one(size.max()))
    return size + floor + LEAST_SCALE, size < depth


def extrapolate(values: Array, ratio: Array) -> Array:
    """A guess for a step `ratio` times as long as the one with `values`. It uses five nodes: more
    would amplify the last step's error past any use."""
    kept = np.array([0, 2, 4, 5, 7])
    return matmul(interpolation(NODES[kept], 1 + ratio * NODES[1:]), values[kept] - values[-1])
