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
from smst_jax.core import display
from smst_jax.core.failure import Reason, spoil
from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.pytree import frozen, pytree, static
from smst_jax.manifolds.spectrum import spectrum
from smst_jax.orbits.solving import TIME_ROUNDING, solve_orbit
from smst_jax.system import Model

#: Steps in which the equilibrium's eigenvectors follow the free parameter.
_REFINEMENTS = 24
#: The field's rounding is sampled at these multiples of the first step from the equilibrium. The
#: worst case is taken to be this many times the largest sample.
_SAMPLES, _WORST_CASE = np.geomspace(0.3, 1.0, 8), 4.0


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

    def _facts(self) -> dict[str, str]:
        return {
            "solved for": self._setting.free[0],
            "equilibrium": display.state(self.equilibrium, self.names),
            "time": super()._facts()["time"],
        }


class _Saddle(NamedTuple):
    """The guess's equilibrium, with what refines its eigenvectors."""

    z: Array
    projector: Array
    #: The inverse of `J - μ` away from the eigenvector of μ.
    resolvent: Array
    rate: Array


@pytree
class _Connection(Problem):
    """The unknown curve is the displacement from the equilibrium, which so carries the orbit's ends
    with it when it moves. The free numbers are the parameter, then the equilibrium."""

    setting: Setting
    saddle: _Saddle
    length: Array
    #: A bound on the rounding error of each rate near the equilibrium.
    rounding: Array

    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        """Near the equilibrium a difference of rates loses most of its digits, and the noise would
        shift the whole orbit in time. So wherever the midpoint rule agrees with the difference to
        rounding, it gives the value. The derivatives are always those of the difference."""
        difference, correction = _change_of_field(self.model_at(free), free[1:], z)
        return difference + jnp.where(jnp.abs(correction) <= self.rounding, correction, 0.0)

    def boundary(self, probed: Array, free: Array) -> Array:
        rates, jacobian = self.model_at(free).field_and_jacobian(free[1:])
        right, left = self.eigenvectors(jacobian)
        step = right * (self.setting.gauge @ self.setting.head) / (self.setting.gauge @ right)
        return jnp.concatenate([probed[0] - step, (left @ probed[1])[None], rates])

    def time_rounding(self) -> Array:
        gauge = self.setting.gauge
        blur = jnp.abs(gauge) @ jnp.abs(self.saddle.z) / jnp.abs(gauge @ self.setting.head)
        return TIME_ROUNDING * (self.length + blur / self.saddle.rate)

    def model_at(self, free: Array) -> Model:
        return self.setting.model.with_values(self.setting.free, free[:1])

    def eigenvectors(self, jacobian: Array) -> tuple[Array, Array]:
        """The right and the left unstable one. These simplified Newton steps converge in their
        derivatives too, and run on any device."""
        saddle = frozen(self.saddle)

        def refine(_: Array, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
            right, left = vectors
            pushed, pulled = jacobian @ right, left @ jacobian
            rate = left @ pushed / (left @ right)
            right -= saddle.resolvent @ (pushed - rate * right)
            return right, left - (pulled - rate * left) @ saddle.resolvent

        first = saddle.projector @ self.setting.head, self.setting.gauge @ saddle.projector
        return jax.lax.fori_loop(0, _REFINEMENTS, refine, frozen(first))


def _change_of_field(model: Model, z: Array, step: Array) -> tuple[Array, Array]:
    """`F(z + step) - F(z)`, and what the midpoint rule `J(z + step / 2) step` differs by."""
    difference = model.field(z + step) - model.field(z)
    model, z, step = frozen((model, z, step))
    midpoint_rule = jax.jvp(model.field, (z + step / 2,), (step,))[1]
    return difference, midpoint_rule - frozen(difference)


def solve_connection(
    setting: Setting,
    sketch: Sketch,
    value: ArrayLike,
    rest: ArrayLike,
    options: Options,
    *,
    throw: bool,
    earlier: Setting | None = None,
    refusal: Reason | None = None,
) -> HomoclinicOrbit:
    """Solve from a sketch in the time of `setting.model`, a value of the free parameter, and the
    equilibrium `rest` for that value."""
    sketch = Sketch(sketch.t, sketch.values - rest, is_result=True)
    problem, solution, reason = solve_orbit(
        pose, setting, earlier, sketch, [value, *rest], options, refusal
    )
    error, own = verdict(frozen(problem), solution)
    (reason + own).raise_if_known(throw)
    return result(problem, solution, error, reason + own, throw)


@jax.jit
def pose(setting: Setting, guess: Guess) -> _Connection:
    model, z = frozen(setting.model).with_values(setting.free, guess.free[:1]), guess.free[1:]
    jacobian = model.field_and_jacobian(z)[1]
    projector = spectrum(jacobian).projector
    rate, others = jnp.trace(projector @ jacobian), np.eye(len(z)) - projector
    saddle = _Saddle(z, projector, inverse(jacobian - rate * others) @ others, rate)
    steps = _SAMPLES[:, None] * frozen(setting.head)
    noise = jax.vmap(lambda step: _change_of_field(model, z, step)[1])(steps)
    rounding = _WORST_CASE * jnp.abs(noise).max(axis=0)
    return _Connection(setting, saddle, guess.curve.mesh[-1], rounding)


@jax.jit
def verdict(problem: _Connection, solution: engine.Solution) -> tuple[Array, Reason]:
    last = solution.attempt
    model, z = problem.model_at(last.free), last.free[1:]
    jacobian = model.field_and_jacobian(z)[1]
    found, (right, left) = spectrum(jacobian), problem.eigenvectors(jacobian)
    scale, ends = last.scale[: len(z)], last.curve.points[np.array([0, -1])]
    remainders = (jax.vmap(model.field)(z + ends) - ends @ jacobian.T) @ found.inverse.T
    # What the eigenvectors still lack, times the distance at which they are used.
    rate = left @ jacobian @ right / (left @ right)
    askew = problem.saddle.resolvent @ (jacobian @ ends[0] - rate * ends[0])
    adrift = right * (left @ jacobian @ ends[1]) / (rate * (left @ right))
    truncation = jnp.abs(jnp.vstack([remainders, askew, adrift]) / scale).max()
    extent = jnp.abs(last.curve.values / scale).max()
    checks = [
        (
            found.unstable != 1,
            "The equilibrium's numbers of stable and unstable directions have changed. Solve at "
            "parameters nearer to the guess's.",
        ),
        (
            ~(jnp.abs(ends / scale).max() < 1e-2 * extent) | ~(truncation <= solution.tol),
            "The orbit's ends are too far from the equilibrium: cutting it off there costs "
            "{truncation:.1e}, with tol = {tol:.1e}. Solve without a guess, to set new ends.",
        ),
    ]
    reason = solution.reason() + Reason.of(checks, truncation=truncation, tol=solution.tol)
    return jnp.maximum(last.error, truncation), reason + model.invalid()


@jax.jit
def result(
    problem: _Connection, solution: engine.Solution, error: Array, reason: Reason, throw: Any
) -> HomoclinicOrbit:
    curve, free = derivative.attach(problem, solution)
    free, old = spoil(free, reason.failed, values=throw), problem.setting
    model, t, values = problem.model_at(free), curve.mesh, free[1:] + curve.values
    t, values = turned(t, values) if old.is_reversed else (t, values)
    return HomoclinicOrbit._of(
        *(t, values, model.params, model.names, reason, throw),
        error=error,
        newton_steps=solution.attempt.newton_steps,
        equilibrium=free[1:],
        _setting=Setting(model, old.head, old.gauge, old.free, old.is_reversed),
    )


def turned(t: Array, values: Array) -> tuple[Array, Array]:
    """A curve from time 0, run the other way."""
    return t[-1] - t[::-1], values[::-1, ::-1]
