"""The boundary value problem of a homoclinic orbit, and its result.

The equilibrium has one unstable direction; if it has one stable direction instead, time is
reversed. The orbit starts a small fixed step along that direction, and ends in the stable subspace.
These linear conditions are wrong by the square of the ends' distances, which `error` includes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import derivative, engine
from smst_jax.collocation.attempt import Guess
from smst_jax.collocation.dense import inverse
from smst_jax.collocation.guesses import Sketch
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import Problem
from smst_jax.collocation.trajectory import Trajectory
from smst_jax.core.failure import Reason, spoil
from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.pytree import frozen, pytree, static
from smst_jax.manifolds.spectrum import spectrum
from smst_jax.orbits.equilibria import find_rest
from smst_jax.orbits.solving import TIME_ROUNDING, solve_orbit
from smst_jax.system import Model

#: Steps in which the equilibrium and its eigenvectors follow the free parameter.
_REFINEMENTS = 24


@pytree
class Setting:
    """All that says which connection is wanted. `model` runs backward if `is_reversed`."""

    model: Model
    #: About the step from the equilibrium to the start.
    head: Array
    #: The true step has the same product with `gauge` as `head`.
    gauge: Array
    free: tuple[str, ...] = static()
    is_reversed: bool = static()


@pytree
class HomoclinicOrbit(Trajectory):
    """An orbit from an equilibrium back to it, cut off where it is too near to matter.

    Attributes:
        equilibrium: The equilibrium's state.
    """

    equilibrium: Array
    _setting: Setting

    def _summary(self) -> list[str]:
        name = self._setting.free[0]
        return [f"{name} = {frozen(self.params[name]):.15g}", *super()._summary()]


class _Saddle(NamedTuple):
    """The equilibrium for the guess's value of the free parameter, with what refines it."""

    z: Array
    inverse: Array
    projector: Array
    #: The inverse of `J - μ` away from the eigenvector of μ.
    resolvent: Array
    rate: Array
    is_saddle: Array


@pytree
class _Connection(Problem):
    setting: Setting
    saddle: _Saddle
    length: Array

    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        return self.model_at(free).field(z)

    def boundary(self, probed: Array, free: Array) -> Array:
        z, _, right, left = self.linearisation(free)
        step = right * (self.setting.gauge @ self.setting.head) / (self.setting.gauge @ right)
        return jnp.append(probed[0] - z - step, left @ (probed[1] - z))

    def time_rounding(self) -> Array:
        gauge = self.setting.gauge
        blur = jnp.abs(gauge) @ jnp.abs(self.saddle.z) / jnp.abs(gauge @ self.setting.head)
        return TIME_ROUNDING * (self.length + blur / self.saddle.rate)

    def model_at(self, free: Array) -> Model:
        return self.setting.model.with_values(self.setting.free, free)

    def linearisation(self, free: Array) -> tuple[Array, ...]:
        """The equilibrium, its Jacobian, and its right and left unstable eigenvectors.

        Simplified Newton steps converge in their derivatives too, and compile small.
        """
        model, saddle = self.model_at(free), frozen(self.saddle)
        z = jax.lax.fori_loop(
            0, _REFINEMENTS, lambda _, z: z - saddle.inverse @ model.field(z), saddle.z
        )
        jacobian = model.field_and_jacobian(z)[1]

        def refine(_: Array, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
            right, left = vectors
            rate = left @ jacobian @ right / (left @ right)
            right -= saddle.resolvent @ (jacobian @ right - rate * right)
            return right, left - (left @ jacobian - rate * left) @ saddle.resolvent

        first = saddle.projector @ self.setting.head, self.setting.gauge @ saddle.projector
        return z, jacobian, *jax.lax.fori_loop(0, _REFINEMENTS, refine, frozen(first))


def solve_connection(
    setting: Setting,
    sketch: Sketch,
    value: ArrayLike,
    options: Options,
    *,
    throw: bool,
    earlier: Setting | None = None,
    refusal: Reason | None = None,
) -> HomoclinicOrbit:
    """Solve from a sketch in the time of `setting.model`, and a value of the free parameter."""
    problem, solution, reason = solve_orbit(
        _pose, setting, earlier, sketch, [value], options, refusal
    )
    error, own = _verdict(frozen(problem), solution)
    (reason + own).raise_if_known(throw)
    return _result(problem, solution, error, reason + own, throw)


@jax.jit
def _pose(setting: Setting, guess: Guess) -> _Connection:
    model = frozen(setting.model).with_values(setting.free, guess.free)
    z, _, lost = find_rest(model, guess.curve.values[-1, -1], 1e-8)
    jacobian = model.field_and_jacobian(z)[1]
    found = spectrum(jacobian)
    rate, rest = jnp.trace(found.projector @ jacobian), np.eye(len(z)) - found.projector
    resolvent = inverse(jacobian - rate * rest) @ rest
    saddle = _Saddle(
        z, found.inverse, found.projector, resolvent, rate, ~lost.failed & (found.unstable == 1)
    )
    return _Connection(setting, saddle, guess.curve.mesh[-1])


@jax.jit
def _verdict(problem: _Connection, solution: engine.Solution) -> tuple[Array, Reason]:
    last = solution.attempt
    model, (z, jacobian, right, left) = (
        problem.model_at(last.free),
        problem.linearisation(last.free),
    )
    scale, solver = last.scale[: len(z)], inverse(jacobian)
    ends = last.curve.points[np.array([0, -1])]
    remainders = (jax.vmap(model.field)(ends) - (ends - z) @ jacobian.T) @ solver.T
    # What the eigenvectors still lack, times the distance at which they are used.
    rate = left @ jacobian @ right / (left @ right)
    askew = problem.saddle.resolvent @ (jacobian @ (ends[0] - z) - rate * (ends[0] - z))
    adrift = right * (left @ jacobian @ (ends[1] - z)) / (rate * (left @ right))
    truncation = jnp.abs(jnp.vstack([remainders, askew, adrift]) / scale).max()
    extent = (jnp.ptp(last.curve.values, axis=(0, 1)) / scale).max()
    is_saddle = problem.saddle.is_saddle & (~last.converged | (spectrum(jacobian).unstable == 1))
    checks = [
        (
            ~(jnp.abs((ends - z) / scale).max() < 1e-2 * extent) | ~(truncation <= solution.tol),
            "The orbit's ends are too far from the equilibrium: cutting it off there costs "
            "{truncation:.1e}, with tol = {tol:.1e}. Solve without a guess, to set new ends.",
        )
    ]
    message = (
        "The equilibrium is lost, or its numbers of stable and unstable directions have changed. "
        "Solve at parameters nearer to the guess's."
    )
    reason = Reason.of([(~is_saddle, message)]) + solution.reason()
    reason += Reason.of(checks, truncation=truncation, tol=solution.tol) + model.invalid()
    return jnp.maximum(last.error, truncation), reason


@jax.jit
def _result(
    problem: _Connection, solution: engine.Solution, error: Array, reason: Reason, throw: Any
) -> HomoclinicOrbit:
    curve, free = derivative.attach(problem, solution)
    free, old = spoil(free, reason.failed, values=throw), problem.setting
    model = problem.model_at(free)
    t, values = turned(curve.mesh, curve.values) if old.is_reversed else (curve.mesh, curve.values)
    return HomoclinicOrbit._of(
        *(t, values, model.params, model.names, reason, throw),
        error=error,
        newton_steps=solution.attempt.newton_steps,
        equilibrium=spoil(problem.linearisation(free)[0], reason.failed, values=throw),
        _setting=Setting(model, old.head, old.gauge, old.free, old.is_reversed),
    )


def turned(t: Array, values: Array) -> tuple[Array, Array]:
    """A curve from time 0, run the other way."""
    return t[-1] - t[::-1], values[::-1, ::-1]
