"""Homoclinic and heteroclinic orbits: the problems that they solve, and their results."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.curve import Curve, Guess
from smst_jax.collocation.guesses import InitialGuess
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import Problem, TrajectoryProblem
from smst_jax.collocation.trajectory import Trajectory, curve_of
from smst_jax.core import display
from smst_jax.core.inputs import Array, as_names
from smst_jax.core.pytree import library_for, pytree, static, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tracing import trace
from smst_jax.orbits.projection import Connection
from smst_jax.orbits.solving import ORBIT_TOL, solve_orbit
from smst_jax.system import Model


@pytree
class HomoclinicProblem(TrajectoryProblem):
    """A homoclinic orbit, for which one parameter is `free`. `model` runs backward if
    `is_reversed`."""

    model: Model
    #: About the step from the equilibrium to the start.
    head: Array
    #: The true step has the same product with `gauge` as `head`.
    gauge: Array
    free: tuple[str, ...] = static()
    is_reversed: bool = static(default=False)
    #: For a loop to a saddle-node, which has two free parameters: a rate between the leading
    #: eigenvalue and the next, of which one is zero.
    divide: Array | None = None

    default_tol, is_orbit = ORBIT_TOL, True

    @shared_jit(statics=["fixes_phase"])
    def pose(self, guess: Guess, *, fixes_phase: bool = True) -> "Connection":
        return Connection.about(self, guess)

    def equilibria(self, result: Any) -> Any:
        """A result's, as rows in the order in which `model` meets them."""
        return result.equilibrium[None]

    def result_parts(self, equilibria: Array) -> tuple[type, dict[str, Array]]:
        return HomoclinicOrbit, {"equilibrium": equilibria[0]}

    def as_guess(self, result: Any) -> Guess:
        curve, states = self.oriented(curve_of(result)), self.equilibria(result)
        free = jnp.append(self.model.params.values_of(self.free), states)
        return Guess(Curve(curve.mesh, curve.values - states[0]), free)

    def with_system(self, system: Any, params: Any) -> Self:
        new = Problem.with_system(self, system, params)
        return dataclasses.replace(new, model=new.forward_model()) if self.is_reversed else new

    def forward_model(self) -> Model:
        return reversed_model(self.model) if self.is_reversed else self.model

    def oriented(self, curve: Curve) -> Curve:
        """A curve from time 0, from the user's time to that of `model` or back."""
        t, values = curve.mesh, curve.values
        return Curve(t[-1] - t[::-1], values[::-1, ::-1]) if self.is_reversed else curve

    def solve(
        self, initial: InitialGuess, options: Options, values: Any, states: Any, **settings: Any
    ) -> Any:
        """From a curve in the time of `model`, values of the free parameters and the `equilibria`
        for those, with the settings of `solve_orbit`."""
        displacement = InitialGuess(initial.t, initial.values - states[0], is_result=True)
        return solve_orbit(self, displacement, [*values, *states.ravel()], options, **settings)


@pytree
class HeteroclinicProblem(HomoclinicProblem):
    """The orbit ends at another equilibrium, which has one unstable direction too."""

    def equilibria(self, result: Any) -> Any:
        ends = [result.source, result.target]
        return library_for(ends).stack(ends[:: -1 if self.is_reversed else 1])

    def result_parts(self, equilibria: Array) -> tuple[type, dict[str, Array]]:
        source, target = equilibria[:: -1 if self.is_reversed else 1]
        return HeteroclinicOrbit, {"source": source, "target": target}


class _ConnectingOrbit(Trajectory):
    def _details(self) -> list[str]:
        solved = [f"{name} = {stop_gradient(self.params[name]):.15g}" for name in self.problem.free]
        return [*solved, *super()._details()]

    def _facts(self) -> dict[str, str]:
        ends = self.problem.result_parts(self.problem.equilibria(self))[1]
        states = {name: display.state(z, self.names) for name, z in ends.items()}
        return {
            "solved for": ", ".join(self.problem.free),
            **states,
            "time": super()._facts()["time"],
        }


@pytree
class HomoclinicOrbit(_ConnectingOrbit):
    """An orbit from an equilibrium back to it, cut off where it is too near to matter.

    Attributes:
        equilibrium: The equilibrium's state.
    """

    equilibrium: Array
    problem: HomoclinicProblem = dataclasses.field(kw_only=True)


@pytree
class HeteroclinicOrbit(_ConnectingOrbit):
    """An orbit from one equilibrium to another, cut off where it is too near to matter.

    Attributes:
        source: The state that it leaves.
        target: The state that it approaches.
    """

    source: Array
    target: Array
    problem: HeteroclinicProblem = dataclasses.field(kw_only=True)


def reversed_model(model: Model) -> Model:
    def backward(z: Array, params: Any) -> Array:
        return -model.rates(z, params)

    rates = trace(backward, np.zeros(len(model.names)), model.params)
    return dataclasses.replace(model, rates=rates)


def from_guess(model: Model, guess: Any, free: Any, options: Options, throw: bool) -> Any:
    """The connecting orbit of the user's `model`, followed from an earlier one."""
    initial, old = InitialGuess.of_result(guess, model.names), stop_gradient(guess.problem)
    given = as_names(old.free if free is None else free, "free")
    names = model.params.check_free_number(given) if old.divide is None else given
    curve = old.oriented(Curve(initial.t, initial.values))
    values = [(model.params.unpack() | guess.params)[name] for name in names]
    earlier = dataclasses.replace(old, free=names)
    problem = dataclasses.replace(
        earlier, model=reversed_model(model) if old.is_reversed else model
    )
    initial, states = (
        InitialGuess(curve.mesh, curve.values, True),
        old.equilibria(stop_gradient(guess)),
    )
    return problem.solve(initial, options, values, states, throw=throw, earlier=earlier)
