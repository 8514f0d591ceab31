"""The problems that results solve, and the boundary value problems that collocation takes.

A `Problem` holds a model and the conditions that single out a solution. Every result that can be
continued carries one. Posed about a guess, which fixes such things as an orbit's phase, it becomes
a `BoundaryValueProblem` for `engine.solve`.
"""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.curve import Curve, Guess
from smst_jax.collocation.fixed_mesh import FixedMesh
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.options import DEFAULT_TOL
from smst_jax.collocation.trajectory import curve_of
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, static
from smst_jax.system import Model


@pytree
class Probes:
    """The vectors on which boundary conditions depend.

    Probe k is `Σ_j on_states[k, j] z_j + on_rates[k, j] F(z_j)` over the nodes j of the interval
    `intervals[k]`.
    """

    on_states: Array | np.ndarray
    on_rates: Array | np.ndarray
    intervals: tuple[int, ...] = static()

    def pick(self, per_interval: Array) -> Array:
        return jnp.stack([per_interval[interval] for interval in self.intervals])

    def read(self, stages: Array, rates: Array) -> Array:
        terms = self.on_states[..., None] * self.pick(stages)
        return (terms + self.on_rates[..., None] * self.pick(rates)).sum(axis=1)


class BoundaryValueProblem(abc.ABC):
    """`z' = field(t, z, free)` with `boundary(probed, free) = 0`: one condition for each variable
    and each *free number*, an unknown parameter such as a period. Subclasses are pytrees, and
    solutions are differentiable in their leaves.
    """

    @abc.abstractmethod
    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        """The rate in the time of the mesh. `in_core` is false in the buffers of a `Layout`."""

    @abc.abstractmethod
    def boundary(self, probed: Array, free: Array) -> Array:
        """The conditions, given one row for each probe."""

    def mesh_motion(self) -> FixedMesh:
        """How the mesh takes part in Newton's method."""
        return FixedMesh()

    def row_scaling(self) -> tuple[Array, Array] | None:
        """Factors, for each variable's equations and for each condition, that clear them of 1/eps.

        The root does not depend on them, but the derivative of rounding noise over eps would be
        that noise over eps².
        """
        return None

    def probes(self, layout: Layout) -> Probes:
        """By default, the states at the two ends of the core."""
        ends = np.eye(layout.nodes)[[0, -1]]
        return Probes(ends, 0 * ends, (layout.core.start, layout.core.stop - 1))


class PosedProblem(BoundaryValueProblem):
    """What `TrajectoryProblem.pose` gives. It turns its own solutions into results."""

    @abc.abstractmethod
    def finish(self, solution: Any, throw: Any, before: Reason, after: Reason) -> Any:
        """The result of an `engine.Solution`, with derivatives. It fails for the solution's own
        reasons, and for those that are checked `before` and `after` them."""


def totals_of(model: Model) -> dict[str, Any]:
    """The parameters that hold its conserved totals."""
    params = model.params.unpack()
    return {name: params[name] for name in getattr(model.laws, "totals", ())}


class Problem:
    """What a result solves. Subclasses are pytrees, most with a `model`."""

    #: The parameters that are solved for.
    free: tuple[str, ...] = ()
    default_tol: ClassVar[float] = DEFAULT_TOL

    def with_system(self: Any, system: Any, params: Any) -> Any:
        """The same conditions, for the user's system and parameters."""
        is_mapping = isinstance(params, Mapping)
        given = totals_of(self.model) | dict(params) if is_mapping else params
        return self.with_model(Model.of(system, given))

    def with_model(self: Any, model: Model) -> Any:
        if model.names != self.model.names:
            raise ValueError(
                f"The system has the variables {', '.join(model.names)}, but the result has "
                f"{', '.join(self.model.names)}. Give the system that it was computed with."
            )
        return dataclasses.replace(self, model=dataclasses.replace(model, laws=self.model.laws))

    def carried_by(self: Any, result: Any) -> Any:
        """The result with this problem in place of its own, and so only a guess for it."""
        return dataclasses.replace(result, problem=self, _params=self.model.params)


class TrajectoryProblem(Problem, abc.ABC):
    """A problem that is one boundary value problem, so that it has pseudo-arclength branches."""

    #: Whether its times are unknown, so that the mesh moves with the solution.
    is_orbit: ClassVar[bool] = False

    @abc.abstractmethod
    def pose(self, guess: Guess, *, fixes_phase: bool = True) -> PosedProblem:
        """Its equations about a guess. Unless `fixes_phase`, a cycle has no phase condition."""

    @abc.abstractmethod
    def as_guess(self, result: Any) -> Guess:
        """A result that solves this problem, in the unknowns of `pose`."""

    def curve_of(self, result: Any) -> Curve:
        """A result's curve, in the variables of the problem's model."""
        return curve_of(result)

    def restarted(self, result: Any) -> Self:
        """The problem that goes with `as_guess(result)`."""
        return self
