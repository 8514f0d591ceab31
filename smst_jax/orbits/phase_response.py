"""The phase response of a cycle: the periodic solution of the adjoint equation `Z' = -Jᵀ Z`.

It is solved together with the cycle, so that one mesh resolves both: on a relaxation cycle Z has
layers of its own. A term `α Z`, whose factor comes out as zero, makes room for `Z · F = 1`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import derivative, engine
from smst_jax.collocation.curve import Curve, Guess
from smst_jax.collocation.equations import Blocks
from smst_jax.collocation.guesses import InitialGuess
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import PosedProblem
from smst_jax.collocation.trajectory import Trajectory, assemble, curve_of
from smst_jax.core.failure import NO_FAILURE, Reason
from smst_jax.core.inputs import Array, ArrayLike, as_floats, check_flags, require_float64
from smst_jax.core.pytree import is_staged, pytree, stop_gradient
from smst_jax.core.result import checked, reason_of
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.scales import or_one
from smst_jax.orbits.cycles import Cycle, PeriodicOrbit, PeriodicProblem, wrapped
from smst_jax.orbits.moving_mesh import TIME_ROUNDING, PeriodicMesh, orbit_units
from smst_jax.orbits.solving import ORBIT_TOL
from smst_jax.system import System


@pytree
class PhaseResponse(Trajectory):
    """`Z(t)`: the time by which a small kick at `orbit(t)` advances the cycle, per unit of each
    variable. It is called like a trajectory, and takes any time.

    Attributes:
        period: The cycle's period.
    """

    period: Array

    def __call__(self, t: ArrayLike) -> Array:
        if self.t.ndim > 1:
            return jax.vmap(lambda response: response(t))(self)
        return super().__call__(wrapped(as_floats(t, "t"), self.period))


def phase_response(
    orbit: PeriodicOrbit,
    *,
    system: System | None = None,
    tol: float = ORBIT_TOL,
    intervals: int | None = None,
    throw: bool = True,
) -> PhaseResponse:
    """The infinitesimal phase response curve, on the orbit's time and with `Z · F = 1`.

    It is differentiable in whatever the orbit is. With conserved totals, it holds for kicks that
    keep them.

    Args:
        orbit: A cycle of an autonomous system.
        system: The system of an orbit that was loaded.
        tol: The bound on the result's `error`.
        intervals: The number of mesh intervals. By default the solver chooses; under `jit` and
            `vmap` it is four times the orbit's.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    require_float64()
    if not isinstance(orbit, PeriodicOrbit) or not orbit.problem.is_autonomous:
        raise TypeError(
            f"phase_response needs a cycle of an autonomous system, not a {type(orbit).__name__}. "
            "Give a result of periodic_orbit without period."
        )
    initial, model = InitialGuess.of_result(orbit), orbit.problem.model
    order, size = 2 * initial.values.shape[1] - 4, 2 * len(orbit.names)
    options = Options.of(tol, order, intervals, size=size)
    model = model if system is None else orbit.problem.with_system(system, orbit.params).model
    reason_of(orbit).raise_if_known(throw)
    layout = options.layout(initial.intervals * (4 if is_staged(orbit) else 1), size)
    problem, guess = _posed(PeriodicProblem(model), curve_of(orbit), layout)
    solution = engine.solve(problem, layout, guess, options)
    return checked(problem.finish(solution, throw, reason_of(orbit), NO_FAILURE), throw)


@shared_jit
def _posed(problem: PeriodicProblem, own: Curve, layout: Layout) -> tuple["_Adjoint", Guess]:
    fixed = stop_gradient(own)
    curve = InitialGuess(fixed.mesh, fixed.values, is_result=True).on(layout)
    cycle = problem.pose(Guess(curve, jnp.ones(1)))
    # Any guess with `Z · F = 1` will do, since the equations are then linear in Z.
    rates = jax.vmap(jax.vmap(stop_gradient(problem.model).field))(curve.values)
    units = orbit_units(curve.points, or_one(jnp.abs(curve.values).max(axis=(0, 1))))
    adjoint = rates / units**2 / ((rates / units) ** 2).sum(axis=-1, keepdims=True)
    values = jnp.concatenate([curve.values, adjoint], axis=-1)
    # The orbit's own start, with its derivative, keeps the two on one time.
    posed = _Adjoint(dataclasses.replace(cycle, anchor=own.values[0, 0]))
    return posed, Guess(Curve(curve.mesh, values), jnp.array([1.0, 0.0]))


@dataclasses.dataclass
class _Mesh(PeriodicMesh):
    """It moves with the cycle alone."""

    def local_scales(self, blocks: Blocks, scale: Array) -> Array:
        return jnp.where(_is_cycle(scale), super().local_scales(blocks, scale), 1.0)

    def _units(self, units: Array, values: Array) -> Array:
        return jnp.where(_is_cycle(units), units, jnp.inf)


def _is_cycle(vector: Array) -> np.ndarray:
    return np.arange(len(vector)) < len(vector) // 2


@pytree
class _Adjoint(PosedProblem):
    """The variables are z and Z. The free numbers are the period's factor and `α T`."""

    cycle: Cycle

    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        state, adjoint = jnp.split(z, 2)
        rates, jacobian = self.cycle.problem.model.field_and_jacobian(state)
        growth = free[1] / self.cycle.length * adjoint
        return free[0] * jnp.append(rates, growth - (adjoint[:, None] * jacobian).sum(axis=0))

    def boundary(self, probed: Array, free: Array) -> Array:
        states, adjoints = jnp.split(probed, 2, axis=1)
        product = adjoints[0] @ self.cycle.problem.model.field(states[0])
        return jnp.hstack(
            [self.cycle.boundary(states, free), adjoints[0] - adjoints[1], product - 1]
        )

    def mesh_motion(self) -> PeriodicMesh:
        return _Mesh(TIME_ROUNDING * self.cycle.length, 0)

    @shared_jit
    def finish(self, solution: engine.Solution, throw: Any, before: Reason, after: Reason) -> Any:
        last, model = solution.attempt, self.cycle.problem.model
        curve, free = derivative.attach(self, solution)
        return assemble(
            PhaseResponse,
            Curve(free[0] * curve.mesh, curve.values[..., len(model.names) :]),
            model.params,
            model.names,
            before + solution.reason((0.0, last.free[0])) + after,
            throw,
            error=last.error,
            newton_steps=last.newton_steps,
            period=free[0] * curve.mesh[-1],
        )
