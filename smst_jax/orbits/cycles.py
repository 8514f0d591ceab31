"""The boundary value problem of a periodic orbit, and its result. A canard adds one condition."""

from typing import Any

import jax
import jax.numpy as jnp

from smst_jax.collocation import derivative, engine
from smst_jax.collocation.attempt import ULP, Guess
from smst_jax.collocation.dense import inverse
from smst_jax.collocation.guesses import Sketch
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import Layout, Problem
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.failure import Reason, spoil
from smst_jax.core.inputs import Array, ArrayLike, as_floats
from smst_jax.core.pytree import frozen, pytree, static
from smst_jax.orbits import floquet
from smst_jax.system import Model

#: The error is measured at a given time, and in a jump a shift in time counts 1/eps times. So an
#: orbit's default is looser than a manifold's. Periods and parameters are far more accurate.
ORBIT_TOL = 1e-9
#: The share of an orbit's duration to which its times are known.
TIME_ROUNDING = 256 * ULP


@pytree
class Departure:
    """Where a canard leaves its sheet: `axis · z = axis · state`, and there
    `toward · offset(z) = distance`."""

    state: Array
    axis: Array
    toward: Array
    distance: Array


def offset(model: Model, z: Array) -> Array:
    """The fast variables' displacement from the slow manifold, to first order in it and in eps.

    With A the fast Jacobian, a displacement u gives the acceleration `A² u`, and the manifold's own
    is smaller by eps².
    """
    rates, jacobian = model.field_and_jacobian(z)
    count = model.fast_count
    solver = inverse(jacobian[:count, :count])
    return solver @ (rates[:count] + solver @ (jacobian[:count, count:] @ rates[count:]))


@pytree
class PeriodicOrbit(Trajectory):
    """One period of a closed orbit, from time 0. `orbit(t)` takes any time.

    Attributes:
        period: The period.
    """

    period: Array
    _model: Model
    _departure: Departure | None
    _free: tuple[str, ...] = static()

    @property
    def log_multipliers(self) -> Array:
        """The complex logarithms of the nontrivial Floquet multipliers, largest real part first.

        The orbit is stable if all real parts are negative; an imaginary part of π is a negative
        multiplier. They are computed on each request.
        """
        compute: Any = floquet.log_multipliers
        for _ in range(self.t.ndim - 1):
            compute = jax.vmap(compute)
        return compute(self._model, self.t, self._values)

    def __call__(self, t: ArrayLike) -> Array:
        if self.t.ndim > 1:
            return jax.vmap(lambda orbit: orbit(t))(self)
        return super().__call__(_wrapped(as_floats(t, "t"), self.period))

    def _summary(self) -> list[str]:
        solved = [f"{name} = {frozen(self.params[name]):.15g}" for name in self._free]
        return [*solved, f"period {frozen(self.period):.12g}", *super()._summary()[1:]]


@jax.jit
def _wrapped(t: Array, period: Array) -> Array:
    return t - jnp.where((t < 0) | (t > period), jnp.floor(t / period), 0.0) * jnp.nan_to_num(period)


@pytree
class _Cycle(Problem):
    """The free numbers are the period over the mesh's length, then the free parameter, if any."""

    model: Model
    #: The orbit starts on the plane through `anchor` with this normal.
    anchor: Array
    normal: Array
    departure: Departure | None
    length: Array
    free: tuple[str, ...] = static()

    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        return free[0] * self.model.with_values(self.free, free[1:]).field(z)

    def boundary(self, probed: Array, free: Array) -> Array:
        first, last = probed
        conditions = jnp.append(first - last, self.normal @ (first - self.anchor))
        if self.departure is None:
            return conditions
        away = offset(self.model.with_values(self.free, free[1:]), first)
        return jnp.append(conditions, self.departure.toward @ away - self.departure.distance)

    def time_rounding(self) -> Array:
        return TIME_ROUNDING * self.length


def solve_cycle(
    model: Model,
    sketch: Sketch,
    options: Options,
    *,
    throw: bool,
    departure: Departure | None = None,
    free: tuple[str, ...] = (),
    first_values: ArrayLike = (),
    refusal: Reason | None = None,
) -> PeriodicOrbit:
    """Solve from a sketch of one period. With a `refusal`, return the sketch as a failure."""
    layout = options.layout(sketch.intervals, len(model.names))
    guess, anchor, normal, length = _prepare(*frozen((sketch, first_values)), layout)
    if departure is not None:
        anchor, normal = departure.state, departure.axis
    problem = _Cycle(model, anchor, normal, departure, length, free)
    solution = engine.solve(problem, layout, guess, options, wanted=refusal is None)
    reason = _reason(frozen(problem), solution, guess)
    reason = reason if refusal is None else refusal + reason
    reason.raise_if_known(throw)
    return _result(problem, solution, reason, throw)


@jax.jit
def _prepare(sketch: Sketch, first_values: Any, layout: Layout) -> tuple[Guess, Array, Array, Array]:
    curve, _ = Sketch(sketch.t - sketch.t[0], sketch.values, sketch.is_result).on(layout)
    anchor = curve.values[0, 0]
    extent = jnp.ptp(curve.values, axis=(0, 1)) + 1e-6 * jnp.abs(curve.values).max(axis=(0, 1))
    normal = (curve.values[0, 1] - anchor) / jnp.where(extent > 1e-20 * extent.max(), extent, jnp.inf) ** 2
    return Guess(curve, jnp.append(1.0, jnp.asarray(first_values))), anchor, normal, curve.mesh[-1]


@jax.jit
def _reason(problem: _Cycle, solution: engine.Solution, guess: Guess) -> Reason:
    last = solution.attempt
    extent, before = (jnp.ptp(curve.values, axis=(0, 1)) for curve in (last.curve, guess.curve))
    collapsed = last.converged & ((extent <= 1e-6 * before).all() | (last.free[0] < 1e-6))
    message = (
        "The orbit has collapsed to a point or to a period of zero, so there may be no periodic "
        "orbit near the guess at these parameters. Take a smaller step from the guess's, or start "
        "from a state."
    )
    solved = problem.model.with_values(problem.free, jnp.where(last.converged, last.free, guess.free)[1:])
    return solved.invalid() + Reason.of([(collapsed, message)]) + solution.reason((0.0, last.free[0]))


@jax.jit
def _result(problem: _Cycle, solution: engine.Solution, reason: Reason, throw: Array) -> PeriodicOrbit:
    curve, free = derivative.attach(problem, solution)
    free = spoil(free, reason.failed, values=throw)
    model, t = problem.model.with_values(problem.free, free[1:]), free[0] * curve.mesh
    return PeriodicOrbit._of(
        *(t, curve.values, model.params, model.names, reason, throw),
        error=solution.attempt.error,
        newton_steps=solution.attempt.newton_steps,
        period=t[-1],
        _model=model,
        _departure=problem.departure,
        _free=problem.free,
    )
