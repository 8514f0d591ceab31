"""The boundary value problem of a periodic orbit, and its result. A canard adds one condition."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import derivative, engine, measures
from smst_jax.collocation.curve import Curve, Guess
from smst_jax.collocation.guesses import InitialGuess
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import PosedProblem, TrajectoryProblem
from smst_jax.collocation.trajectory import Trajectory, assemble
from smst_jax.core import display
from smst_jax.core.failure import Reason, SolveError, mask_with_nan
from smst_jax.core.inputs import Array, ArrayLike, as_floats, as_positive, require_float64
from smst_jax.core.pytree import pytree, static, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.critical.sheet import slow_manifold_offset
from smst_jax.numerics.dense import inverse
from smst_jax.numerics.scales import TINY
from smst_jax.orbits import floquet
from smst_jax.orbits.floquet import CONSTANT
from smst_jax.orbits.moving_mesh import TIME_ROUNDING, PeriodicMesh, drift_units, orbit_units
from smst_jax.orbits.solving import ORBIT_TOL, solve_orbit
from smst_jax.system import Model, Section
from smst_jax.system.jumps import crossed_jump


@pytree
class Departure:
    """Where a canard leaves its sheet: `axis · z = axis · state`, and there
    `toward · slow_manifold_offset(z) = distance`."""

    state: Array
    axis: Array
    toward: Array
    distance: Array


@pytree
class PeriodicProblem(TrajectoryProblem):
    """A cycle; with a `departure` a canard, for which one parameter is `free`."""

    model: Model
    departure: Departure | None = None
    free: tuple[str, ...] = static(default=())

    default_tol, is_orbit, is_autonomous = ORBIT_TOL, True, True

    @shared_jit(statics=["fixes_phase"])
    def pose(self, guess: Guess, *, fixes_phase: bool = True) -> "Cycle":
        """The phase condition is a plane: the departure's, or that normal to the guess's start."""
        values, normal = guess.curve.values, None
        anchor, extent = values[0, 0], jnp.ptp(values, axis=(0, 1))
        if self.departure is not None:
            anchor, normal = self.departure.state, self.departure.axis
        elif fixes_phase:
            # A variable that only ripples must not tilt the plane: the orbit may lie far off in it.
            magnitude = jnp.abs(values).max(axis=(0, 1))
            size = orbit_units(guess.curve.points, magnitude + TINY) + CONSTANT * magnitude
            size = jnp.maximum(size, floquet.orbit_scale(*stop_gradient((self.model, guess.curve))))
            size = jnp.where(magnitude > 0, jnp.maximum(size, drift_units(values)), jnp.inf)
            normal = (values[0, 1] - anchor) / size / size
        return Cycle(self, anchor, normal, guess.curve.mesh[-1], extent)

    def as_guess(self, result: Trajectory) -> Guess:
        return Guess(self.curve_of(result), jnp.append(1.0, self.model.params.values_of(self.free)))

    def doubled(self, values: np.ndarray) -> tuple[Self, np.ndarray]:
        """The problem of twice the period, and an orbit's values twice round."""
        return self, np.vstack([values] * 2)

    def solve(
        self, initial: InitialGuess, options: Options, first_values: ArrayLike = (), **settings: Any
    ) -> "PeriodicOrbit":
        """From one period and a value of any free parameter, with the settings of `solve_orbit`."""
        return solve_orbit(self, initial, (1.0, *first_values), options, **settings)


@pytree
class PeriodicOrbit(Trajectory):
    """One period of a closed orbit, from time 0. `orbit(t)` takes any time.

    Attributes:
        period: The period.
    """

    period: Array
    problem: PeriodicProblem = dataclasses.field(kw_only=True)
    #: `log_multipliers`, where they are known already, as in a loaded orbit.
    _log_multipliers: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def log_multipliers(self) -> Array:
        """The complex logarithms of the nontrivial Floquet multipliers, largest real part first.

        The orbit is stable if all real parts are negative; an imaginary part of π is a negative
        multiplier. A conserved total has none. They are computed on each request.
        """
        require_float64()
        model, curve = self.problem.model, self.problem.curve_of(self)
        if (logs := self._log_multipliers) is None:
            compute: Any = floquet.log_multipliers
            for _ in range(self.t.ndim - 1):
                compute = jax.vmap(compute)
            logs = compute(model, curve.mesh, curve.values)
        if model.laws is None or logs.shape[-1] < len(model.names) - 1:
            return logs
        return model.laws.without_own(logs, curve.mesh[..., -1])

    def __call__(self, t: ArrayLike) -> Array:
        if self.t.ndim > 1:
            return jax.vmap(lambda orbit: orbit(t))(self)
        return super().__call__(wrapped(as_floats(t, "t"), self.period))

    def signature(self, name: str | int, *, large: float = 0.5) -> tuple[tuple[int, int], ...]:
        """The mixed-mode pattern: `((2, 3), (1, 3))` for 2³1³. A peak is large if it stands out by
        the fraction `large` of the variable's range."""
        heights = self._peaks(name, None)[2]
        return measures.signature(
            heights >= float(as_positive(large, "large")) * heights.max(initial=0)
        )

    def active_share(self, section: Section, *, gap: float | None = None) -> Array:
        """The fraction of the period between the first and the last spikes of its bursts, which are
        those of `spikes`. It is also called the duty cycle."""
        times, bursts = self._bursts(section, gap)
        turns, spikes = np.divmod(bursts, max(len(times), 1))
        return ((times[spikes] / self.period + turns) @ np.array([-1.0, 1.0])).sum()

    def _details(self) -> list[str]:
        solved = [f"{name} = {stop_gradient(self.params[name]):.15g}" for name in self.problem.free]
        return [*solved, f"period {stop_gradient(self.period):.12g}", *super()._details()[1:]]

    def _facts(self) -> dict[str, str]:
        facts = {"solved for": self.problem.free[0]} if self.problem.free else {}
        facts["period"] = f"{self.period:.12g}, in {len(self.t) - 1} intervals"
        try:
            logs = self.log_multipliers
        except (SolveError, ValueError) as error:  # Too costly, or missing from a file.
            return facts | {"stability": f"unknown. {error}"}
        return facts | {
            "stability": display.stability(logs),
            "log multipliers": display.numbers(logs),
        }


@shared_jit
def wrapped(t: Array, period: Array) -> Array:
    turns = jnp.where((t < 0) | (t > period), jnp.floor(t / period), 0.0)
    return t - turns * jnp.nan_to_num(period)


@pytree
class Cycle(PosedProblem):
    """`z' = s F(z)`, `z(0) = z(L)` and a phase condition, on a mesh of length L (Kuznetsov,
    *Elements of Applied Bifurcation Theory*, section 10.1). The free numbers are s, the period over
    L, and then any free parameter."""

    problem: PeriodicProblem
    #: The orbit starts on the plane through `anchor` with this normal, or anywhere without one.
    anchor: Array
    normal: Array | None
    length: Array
    #: The guess's extent in each variable.
    extent: Array

    def model_at(self, free: Array) -> Model:
        return self.problem.model.with_values(self.problem.free, free[1:])

    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        return free[0] * self.model_at(free).field(z)

    def boundary(self, probed: Array, free: Array) -> Array:
        first, last = probed
        if self.normal is None:
            return first - last
        conditions = jnp.append(first - last, self.normal @ (first - self.anchor))
        if (departure := self.problem.departure) is None:
            return conditions
        rates, jacobian = self.model_at(free).field_and_jacobian(first)
        count = self.problem.model.fast_count
        offset = slow_manifold_offset(rates, jacobian, inverse(jacobian[:count, :count]))
        return jnp.append(conditions, departure.toward @ offset - departure.distance)

    def mesh_motion(self) -> PeriodicMesh:
        return PeriodicMesh(TIME_ROUNDING * self.length, int(self.normal is None))

    @shared_jit
    def finish(
        self, solution: engine.Solution, throw: Any, before: Reason, after: Reason
    ) -> PeriodicOrbit:
        last = solution.attempt
        is_point = (jnp.ptp(last.curve.values, axis=(0, 1)) <= _COLLAPSE * self.extent).all()
        is_brief = last.curve.mesh[-1] < _COLLAPSE * self.length
        reason = before + Reason.of([(last.converged & (is_point | is_brief), _COLLAPSED)])
        model = stop_gradient(self.model_at(last.free))
        reason += crossed_jump(model, last.curve.values) + solution.reason((0.0, last.free[0]))
        reason += model.invalid() + model.broken_laws(last.curve.points) + after
        curve, free = derivative.attach(self, solution)
        free = mask_with_nan(free, reason.failed, values=throw)
        model, t = self.model_at(free), free[0] * curve.mesh
        return assemble(
            PeriodicOrbit,
            Curve(t, curve.values),
            model.params,
            model.names,
            reason,
            throw,
            error=last.error,
            newton_steps=last.newton_steps,
            period=t[-1],
            problem=dataclasses.replace(self.problem, model=model),
        )


#: An orbit that has shrunk to this fraction of its guess is an equilibrium, which solves the same
#: equations.
_COLLAPSE = 1e-6
_COLLAPSED = (
    "The orbit has collapsed to a point or to a period of zero, so there may be no periodic orbit "
    "near the guess at these parameters. Give a closer guess, or start from a state."
)
