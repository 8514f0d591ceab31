"""Shooting for an intersection: Newton's method on `end of W^u - end of W^s = 0` in a section
(Guckenheimer and Kuehn, SIAM J. Appl. Dyn. Syst. 8, 2009).

A trajectory's coordinates are the time on the slow manifold at which it starts, then the rotations
of its side. One vector holds those of W^u, those of W^s, and the free parameters' values.
"""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.options import DEFAULT_TOL, Options
from smst_jax.collocation.trajectory import curve_of
from smst_jax.core.failure import mask_with_nan
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import is_staged, stop_gradient
from smst_jax.core.result import reason_of
from smst_jax.core.sharing import shared_jit
from smst_jax.invariant import bundle
from smst_jax.invariant.base import BaseTrajectory
from smst_jax.invariant.family import GlobalManifold, LocalManifold
from smst_jax.ivp.goal import Goal
from smst_jax.ivp.integrate import arrival, flow
from smst_jax.ivp.step_control import MIN_TOL, InitialValueProblem
from smst_jax.numerics.newton import Linearisation, newton
from smst_jax.numerics.scales import TINY, or_one
from smst_jax.slow.manifold import SlowProblem
from smst_jax.system import Model, Plane

#: Newton's method may stop early, since `polish` takes two more steps.
_NEWTON_TOL, _NEWTON_STEPS = 1e-9, 15


class _TraceShot(NamedTuple):
    problem: InitialValueProblem
    side: Array
    start: Array
    end: Array
    #: How far, in each variable, the start may be from the manifold.
    start_error: Array


class TraceShooting(NamedTuple):
    """The equations of one intersection."""

    manifolds: list[GlobalManifold]
    #: The sides from which the rotations are measured.
    sides: tuple[Array, Array]
    free: tuple[str, ...]
    #: The positions of the coordinates that are solved for.
    unknown: np.ndarray
    tol: Array

    @property
    def offsets(self) -> np.ndarray:
        """Where the coordinates of W^u, of W^s and of the parameters begin."""
        return np.cumsum([0, *map(len, self.sides)])

    def shots(self, coordinates: Array, shifts: Any = None, fine: bool = False) -> list[_TraceShot]:
        """Both trajectories, with `shifts` added to their starts. They are integrated well below
        `tol`, and `fine` ones further still, so that the difference estimates the error."""
        *own, values = jnp.split(coordinates, self.offsets[1:])
        model = self.manifolds[0].local.base.model.with_values(self.free, values)
        tol = (self.tol * (1e-4 if fine else 1e-2)).clip(MIN_TOL * (1 if fine else 10), 1e-6)
        shots = []
        for k, manifold in enumerate(self.manifolds):
            local = _solved_again(manifold.local, model) if self.free else manifold.local
            side = _rotated(self.sides[k], own[k])
            t = own[k][:1] * (local.base.t[-1] / manifold.local.base.t[-1])
            _, starts, errors = local.points(t, side[None])
            problem = InitialValueProblem(local.base.model, manifold.goal, tol)
            start = starts[0] if shifts is None else starts[0] + shifts[k]
            end = arrival(problem, start, manifold.max_steps)[2]
            shots.append(_TraceShot(problem, side, start, end, stop_gradient(errors[0])))
        return shots

    def ends(self, coordinates: Array, shifts: Any = None) -> Array:
        return jnp.stack([shot.end for shot in self.shots(coordinates, shifts)])

    def linearised(self, coordinates: Array) -> tuple[Array, Array, Array]:
        """The matrix from a gap between the ends to the change of the unknowns that closes it,
        and the derivatives of both ends in the coordinates and in the shifts."""
        normal = self.manifolds[0].goal.plane.normal
        slopes, by_shift = jax.jacfwd(self.ends, (0, 1))(coordinates, np.zeros((2, len(normal))))
        return _solver(slopes[..., self.unknown], normal), slopes, by_shift

    def scales(self, coordinates: Array) -> Array:
        """The base's duration for a time, 1 for a rotation, and its own size for a parameter."""
        scales = jnp.where(coordinates == 0, 1.0, jnp.abs(coordinates))
        durations = jnp.stack([jnp.ptp(manifold.local.base.t) for manifold in self.manifolds])
        return scales.at[: self.offsets[2]].set(1.0).at[self.offsets[:2]].set(durations)


def shoot(problem: TraceShooting, guess: Array, staged: bool) -> tuple[Array, Array]:
    """The coordinates of the root, without derivatives, and whether Newton's method converged."""
    problem, unknown = stop_gradient(problem), problem.unknown
    weights, start = 1 / problem.scales(guess)[unknown], guess[unknown]

    def gap(values: Array) -> Array:
        with jax.disable_jit(False):
            ends = problem.ends(guess.at[unknown].set(values))
            return ends[1] - ends[0]

    def linearise(values: Array, _: None) -> Linearisation:
        with jax.disable_jit(False):
            solver = problem.linearised(guess.at[unknown].set(values))[0]
        return Linearisation(lambda residual: solver @ residual, weights, None)

    # With concrete values Newton's loops run in Python, round programs that are compiled already.
    with contextlib.nullcontext() if staged else jax.disable_jit():
        root = newton(gap, linearise, start, None, tolerance=_NEWTON_TOL, max_steps=_NEWTON_STEPS)
    return guess.at[unknown].set(root.value), root.converged


def polish(problem: TraceShooting, root: Array) -> tuple[Array, Array, Array, Any, Any]:
    """The root, the point, its error, both trajectories and their sides, after two chord steps.

    The steps remove the noise along the traces, and give the root its first and second derivatives
    by the implicit function theorem. `numerics.roots` would trace the equations, and so compile the
    integrations and slow manifolds again as one program.
    """
    fixed, unknown = stop_gradient(problem), problem.unknown
    solver, slopes, by_shift = fixed.linearised(root)
    shots = problem.shots(root, fine=True)
    end_errors = stop_gradient(jnp.stack([shot.end for shot in shots])) - fixed.ends(root)
    root = root.at[unknown].add(solver @ (shots[0].end - shots[1].end))
    shots = problem.shots(root, fine=True)
    step = solver @ (shots[0].end - shots[1].end)
    root, z = root.at[unknown].add(step), shots[0].end + slopes[0][:, unknown] @ step
    plane = problem.manifolds[0].goal.plane
    z = jnp.where(plane.normal != 0, plane.value, z)

    paths = [
        flow(shot.problem, shot.start, max_steps=manifold.max_steps, throw=False)
        for shot, manifold in zip(shots, problem.manifolds, strict=True)
    ]
    peak = jnp.maximum(*(jnp.abs(stop_gradient(path.z)).max(axis=0) for path in paths))
    errors = end_errors, [shot.start_error for shot in shots], stop_gradient(step)
    scales = peak, fixed.scales(stop_gradient(root))
    error = _error(solver, slopes, by_shift, errors, scales, unknown, problem.offsets)
    return root, z, error, paths, stop_gradient((shots[0].side, shots[1].side))


@shared_jit
def _solver(slopes: Array, normal: Array) -> Array:
    return -jnp.linalg.inv(jnp.column_stack([slopes[0] - slopes[1], normal]))[:-1]


@shared_jit
def _error(
    solver: Array, slopes: Array, by_shift: Array, errors: Any, scales: Any, unknown: Any, at: Any
) -> Array:
    """The effect on the point and the free values of the integration's and the starts' errors,
    plus that of stopping Newton's method. `at` are the `offsets`."""
    end_errors, start_errors, last_step = errors
    peak, own_scales = or_one(scales[0]), scales[1][unknown]
    on_values = (unknown >= at[2])[:, None] * solver / own_scales[:, None]
    total = jnp.zeros(())
    for k in range(2):
        shifts = jnp.column_stack([end_errors[k], by_shift[k, :, k] * start_errors[k]])
        # A shift along its own trace leaves an end on its manifold.
        tangent = slopes[k, :, at[k]] / peak
        tangential = tangent @ (shifts / peak[:, None]) / (tangent @ tangent + TINY)
        shifts -= jnp.outer(slopes[k, :, at[k]], tangential)
        moves = slopes[1 - k][:, unknown] @ solver @ shifts / peak[:, None]
        total += jnp.abs(jnp.vstack([moves, on_values @ shifts])).sum(axis=1)
    return jnp.max(total) + jnp.abs(last_step / own_scales).max() ** 2


def _solved_again(local: LocalManifold, model: Model) -> LocalManifold:
    """The local manifold for other parameters; NaN if there is no slow manifold."""
    old, options = local.base, Options.of(DEFAULT_TOL, None, None)
    if is_staged(model, old):  # The mesh cannot grow, so it takes the old order and size.
        options = Options.of(DEFAULT_TOL, 2 * old.values.shape[1] - 4, len(old.values))
    gamma = SlowProblem(model, old.values[0, 0], _goal_of(old)).solve(options, throw=False)
    values = _mask_with_nan(curve_of(gamma).values, reason_of(gamma).failed)
    base = BaseTrajectory(model, gamma.t, values, stop_gradient(gamma.error))
    bases = bundle.eigenbases(stop_gradient(base), local.sign, local.eigenbases.shape[-1])
    return dataclasses.replace(local, base=base, eigenbases=bases)


@shared_jit
def _mask_with_nan(values: Array, failed: Array) -> Array:
    return mask_with_nan(values, failed)


@shared_jit
def _goal_of(base: BaseTrajectory) -> Goal:
    """The end of a slow manifold, as a section if a slow variable is monotone. For other
    parameters, the same duration might run past a fold."""
    z, columns = stop_gradient(base.points), np.arange(len(base.model.names))
    changes = z[1:] - z[:-1]
    is_usable = (changes > 0).all(axis=0) | (changes < 0).all(axis=0)
    is_usable &= (columns >= base.model.fast_count) & (base.t[-1] > 0)
    final_speeds = jnp.where(is_usable, jnp.abs(changes[-1] / (z[-1] - z[0])), -1.0)
    normal = ((columns == jnp.argmax(final_speeds)) & is_usable).astype(float)
    plane = Plane(normal, normal @ base.values[-1, -1], jnp.zeros(()))
    return Goal(plane, jnp.where(is_usable.any(), 1.0, base.t[-1]))


@shared_jit
def _rotated(side: Array, coordinates: Array) -> Array:
    normals = jnp.linalg.qr(stop_gradient(side)[:, None], mode="complete")[0][:, 1:]
    rotated = side + normals @ coordinates[1:]
    return rotated / jnp.linalg.norm(rotated)
