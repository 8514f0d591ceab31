"""The boundary value problem of a periodic orbit, and its result. A canard adds one condition."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from smst_jax.collocation import derivative, engine
from smst_jax.collocation.attempt import Guess
from smst_jax.collocation.dense import inverse
from smst_jax.collocation.guesses import Sketch
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import Problem
from smst_jax.collocation.steering import drift_units, orbit_units
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core import display
from smst_jax.core.failure import Reason, SolveError, spoil
from smst_jax.core.inputs import Array, ArrayLike, as_floats, require_float64
from smst_jax.core.pytree import frozen, pytree, static
from smst_jax.orbits import floquet
from smst_jax.orbits.solving import TIME_ROUNDING, solve_orbit
from smst_jax.system import Model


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
    _setting: "Setting"
    #: `log_multipliers`, where they are known already, as in a loaded orbit.
    _log_multipliers: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def log_multipliers(self) -> Array:
        """The complex logarithms of the nontrivial Floquet multipliers, largest real part first.

        The orbit is stable if all real parts are negative; an imaginary part of π is a negative
        multiplier. They are computed on each request.
        """
        require_float64()
        if self._log_multipliers is not None:
            return self._log_multipliers
        compute: Any = floquet.log_multipliers
        for _ in range(self.t.ndim - 1):
            compute = jax.vmap(compute)
        return compute(self._setting.model, self.t, self._values)

    def __call__(self, t: ArrayLike) -> Array:
        if self.t.ndim > 1:
            return jax.vmap(lambda orbit: orbit(t))(self)
        return super().__call__(_wrapped(as_floats(t, "t"), self.period))

    def _summary(self) -> list[str]:
        solved = [f"{name} = {frozen(self.params[name]):.15g}" for name in self._setting.free]
        return [*solved, f"period {frozen(self.period):.12g}", *super()._summary()[1:]]

    def _facts(self) -> dict[str, str]:
        facts = {"solved for": self._setting.free[0]} if self._setting.free else {}
        facts["period"] = f"{self.period:.12g}, in {len(self.t) - 1} intervals"
        try:
            logs = self.log_multipliers
        except (SolveError, ValueError) as error:  # Too costly, or missing from a file.
            return facts | {"stability": f"unknown. {error}"}
        return facts | {
            "stability": display.stability(logs),
            "log multipliers": display.numbers(logs),
        }


@jax.jit
def _wrapped(t: Array, period: Array) -> Array:
    return t - jnp.where((t < 0) | (t > period), jnp.floor(t / period), 0.0) * jnp.nan_to_num(
        period
    )


@pytree
class _Cycle(Problem):
    """The free numbers are the period over the mesh's length, then the free parameter, if any."""

    model: Model
    #: The orbit starts on the plane through `anchor` with this normal, or anywhere without one.
    anchor: Array
    normal: Array | None
    departure: Departure | None
    length: Array
    #: The guess's extent in each variable.
    extent: Array
    free: tuple[str, ...] = static()

    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        return free[0] * self.model.with_values(self.free, free[1:]).field(z)

    def boundary(self, probed: Array, free: Array) -> Array:
        first, last = probed
        if self.normal is None:
            return first - last
        conditions = jnp.append(first - last, self.normal @ (first - self.anchor))
        if self.departure is None:
            return conditions
        away = offset(self.model.with_values(self.free, free[1:]), first)
        return jnp.append(conditions, self.departure.toward @ away - self.departure.distance)

    @property
    def has_pace(self) -> bool:
        return True

    def time_rounding(self) -> Array:
        return TIME_ROUNDING * self.length


@pytree
class Setting:
    """All that says which cycle is wanted."""

    model: Model
    departure: Departure | None = None
    free: tuple[str, ...] = static(default=())


def solve_cycle(
    setting: Setting,
    sketch: Sketch,
    options: Options,
    *,
    throw: bool,
    first_values: ArrayLike = (),
    earlier: Setting | None = None,
    refusal: Reason | None = None,
) -> PeriodicOrbit:
    """Solve from a sketch of one period, which may be the solution for an `earlier` setting."""
    problem, solution, reason = solve_orbit(
        pose, setting, earlier, sketch, (1.0, *first_values), options, refusal
    )
    reason += verdict(frozen(problem), solution)
    reason.raise_if_known(throw)
    return result(problem, solution, reason, throw)


@jax.jit
def pose(setting: Setting, guess: Guess) -> _Cycle:
    values, departure = guess.curve.values, setting.departure
    extent = jnp.ptp(values, axis=(0, 1))
    if departure is None:
        # A variable that only ripples must not tilt the plane: the orbit may lie far off in it.
        magnitude = jnp.abs(values).max(axis=(0, 1))
        size = orbit_units(guess.curve.points, magnitude + 1e-300) + 1e-6 * magnitude
        size = jnp.where(magnitude > 0, jnp.maximum(size, drift_units(values)), jnp.inf)
        anchor = values[0, 0]
        normal = (values[0, 1] - anchor) / size / size
    else:
        anchor, normal = departure.state, departure.axis
    return _Cycle(
        setting.model, anchor, normal, departure, guess.curve.mesh[-1], extent, setting.free
    )


@jax.jit
def verdict(problem: _Cycle, solution: engine.Solution) -> Reason:
    last = solution.attempt
    shrunk = (jnp.ptp(last.curve.values, axis=(0, 1)) <= 1e-6 * problem.extent).all()
    message = (
        "The orbit has collapsed to a point or to a period of zero, so there may be no periodic "
        "orbit near the guess at these parameters. Give a closer guess, or start from a state."
    )
    is_brief = last.curve.mesh[-1] < 1e-6 * problem.length
    collapsed = Reason.of([(last.converged & (shrunk | is_brief), message)])
    solved = problem.model.with_values(problem.free, last.free[1:])
    return collapsed + solution.reason((0.0, last.free[0])) + solved.invalid()


@jax.jit
def result(
    problem: _Cycle, solution: engine.Solution, reason: Reason, throw: Array
) -> PeriodicOrbit:
    curve, free = derivative.attach(problem, solution)
    free = spoil(free, reason.failed, values=throw)
    model, t = problem.model.with_values(problem.free, free[1:]), free[0] * curve.mesh
    return PeriodicOrbit._of(
        *(t, curve.values, model.params, model.names, reason, throw),
        error=solution.attempt.error,
        newton_steps=solution.attempt.newton_steps,
        period=t[-1],
        _setting=Setting(model, problem.departure, problem.free),
    )
