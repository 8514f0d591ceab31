"""The boundary value problem of an orbit that connects equilibria.

Each has one unstable direction; if they have one stable direction instead, time is reversed. The
orbit starts a small fixed step along that direction, and ends in the stable subspace. These
projection boundary conditions (Beyn, IMA J. Numer. Anal. 10, 1990) are wrong by the square of the
ends' distances, which `error` includes. Along a saddle-node's centre manifold the orbit is so slow
that this error dies out, so there it may be cut off far sooner.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import derivative, engine
from smst_jax.collocation.attempt import Attempt
from smst_jax.collocation.curve import Curve, Guess, node_times
from smst_jax.collocation.problem import PosedProblem
from smst_jax.collocation.trajectory import assemble
from smst_jax.core.failure import Reason, mask_with_nan
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.defining_systems import Bordering
from smst_jax.numerics.dense import inverse
from smst_jax.numerics.polynomials import lobatto_nodes
from smst_jax.numerics.projectors import Splitting, spectral_splitting
from smst_jax.numerics.scales import TINY
from smst_jax.orbits.moving_mesh import TIME_ROUNDING, MovingMesh
from smst_jax.system import Model

#: Steps in which the equilibrium's eigenvectors follow the free parameter.
_REFINEMENTS = 24
#: The field's rounding is sampled at these multiples of the first step from the equilibrium. The
#: worst case is taken to be this many times the largest sample.
_SAMPLES, _WORST_CASE = np.geomspace(0.3, 1.0, 8), 4.0
#: Beyond this fraction of the orbit's extent from the equilibrium, an end is outside the range in
#: which the error of cutting it off can be estimated.
_FARTHEST_END = 1e-2
#: The same along a centre manifold.
_FARTHEST_CENTRE = 0.15
#: Within this fraction of the extent, the midpoint rule is exact to rounding.
_LINEAR = 1e-6
_CHANGED_TYPE = (
    "The equilibrium's numbers of stable and unstable directions have changed. Solve at "
    "parameters nearer to the guess's."
)
_CUT_SHORT = (
    "The orbit's ends are too far from the equilibrium: cutting it off there costs "
    "{truncation:.1e}, with tol = {tol:.1e}. Solve without a guess, to set new ends."
)


def _splitting(problem: Any, jacobian: Array) -> Splitting:
    shift = 0.0 if problem.divide is None else problem.divide
    return spectral_splitting(jacobian - shift * np.eye(len(jacobian)))


class _Eigenspace(NamedTuple):
    """One of the guess's equilibria, with what refines its leading eigenvectors."""

    z: Array
    #: The right and the left one.
    vectors: tuple[Array, Array]
    #: The inverse of `J - μ` away from the eigenvector of μ.
    resolvent: Array
    rate: Array

    @classmethod
    def of(cls, problem: Any, model: Model, z: Array, is_source: bool) -> Self:
        jacobian = model.field_and_jacobian(z)[1]
        projector = _splitting(problem, jacobian).projector
        rate, others = jnp.trace(projector @ jacobian), np.eye(len(z)) - projector
        unit = 1.0 * (np.arange(len(z)) == jnp.argmax(jnp.abs(jnp.diag(projector))))
        right, left = (problem.head, problem.gauge) if is_source else (unit, unit)
        resolvent = inverse(jacobian - rate * others + _regular(problem) * projector) @ others
        return cls(z, (projector @ right, left @ projector), resolvent, rate)

    def refined(self, jacobian: Array) -> tuple[Array, Array]:
        """These simplified Newton steps converge in their derivatives too, on any device."""
        fixed = stop_gradient(self)

        def refine(_: Array, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
            right, left = vectors
            pushed, pulled = jacobian @ right, left @ jacobian
            rate = left @ pushed / (left @ right)
            right -= fixed.resolvent @ (pushed - rate * right)
            return right, left - (pulled - rate * left) @ fixed.resolvent

        return jax.lax.fori_loop(0, _REFINEMENTS, refine, fixed.vectors)


def _regular(problem: Any) -> Any:
    """What keeps a leading eigenvalue away from zero."""
    return 0.0 if problem.divide is None else jnp.abs(problem.divide)


@pytree
class Connection(PosedProblem):
    """The unknown curve is the displacement from the first equilibrium, which so carries the
    start with it when it moves. The free numbers are the parameters, then the equilibria."""

    problem: Any
    saddles: tuple[_Eigenspace, ...]
    length: Array
    #: A bound on the rounding error of each rate near the first equilibrium.
    rounding: Array
    #: For a saddle-node's zero eigenvalue.
    bordering: Bordering | None

    @classmethod
    def about(cls, problem: Any, guess: Guess) -> Self:
        fixed, count = stop_gradient(problem), len(problem.free)
        model = fixed.model.with_values(problem.free, guess.free[:count])
        states = guess.free[count:].reshape(-1, len(model.names))
        saddles = tuple(_Eigenspace.of(fixed, model, z, not at) for at, z in enumerate(states))
        steps = _SAMPLES[:, None] * fixed.head
        if problem.divide is not None:
            # Over a long first step, the midpoint rule's own error would pass for rounding.
            extent = jnp.abs(guess.curve.values).max(axis=(0, 1)) + TINY
            steps *= jnp.minimum(1.0, _LINEAR / jnp.abs(fixed.head / extent).max())
        noise = jax.vmap(lambda step: _change_of_field(model, states[0], step)[1])(steps)
        rounding, bordering = _WORST_CASE * jnp.abs(noise).max(axis=0), None
        if problem.divide is not None:
            bordering = Bordering.of(model.field_and_jacobian(states[0])[1])
        return cls(problem, saddles, guess.curve.mesh[-1], rounding, bordering)

    def parts(self, free: Array) -> tuple[Model, Array]:
        """The model, and the equilibria as rows."""
        model = self.problem.model.with_values(self.problem.free, free)
        return model, free[len(self.problem.free) :].reshape(len(self.saddles), -1)

    def field(self, t: Array, z: Array, free: Array, in_core: Array) -> Array:
        """Near the equilibrium a difference of rates loses most of its digits, and the noise would
        shift the whole orbit in time. So wherever the midpoint rule agrees with the difference to
        rounding, it gives the value. The derivatives are always those of the difference."""
        model, states = self.parts(free)
        difference, correction = _change_of_field(model, states[0], z)
        return difference + jnp.where(jnp.abs(correction) <= self.rounding, correction, 0.0)

    def boundary(self, probed: Array, free: Array) -> Array:
        model, states = self.parts(free)
        rates, jacobians = zip(*map(model.field_and_jacobian, states), strict=True)
        vectors = list(map(_Eigenspace.refined, self.saddles, jacobians))
        right, left, gauge = vectors[0][0], vectors[-1][1], self.problem.gauge
        step = right * (gauge @ self.problem.head) / (gauge @ right)
        zero = [] if self.bordering is None else [self.bordering.last_row(jacobians[0])[-1]]
        return jnp.hstack([probed[0] - step, left @ _from_last(probed[1], states), *rates, *zero])

    def mesh_motion(self) -> MovingMesh:
        gauge, source = self.problem.gauge, self.saddles[0]
        blur = jnp.abs(gauge) @ jnp.abs(source.z) / jnp.abs(gauge @ self.problem.head)
        slowness = 1 / source.rate if self.bordering is None else self.length
        return MovingMesh(TIME_ROUNDING * (self.length + blur * slowness))

    def truncation(self, last: Attempt, tol: Array) -> tuple[Array, Reason]:
        """The scaled error of cutting the orbit off, and whether that fails."""
        (model, states), points = self.parts(last.free), last.curve.points
        scale, errors, has_changed = last.scale[: len(model.names)], [], []
        ends = jnp.stack([points[0], _from_last(points[-1], states)])
        for at, end in zip((0, -1), ends, strict=True):
            if at == 0 or len(states) > 1:
                jacobian = model.field_and_jacobian(states[at])[1]
                found, saddle = _splitting(self.problem, jacobian), self.saddles[at]
                right, left = saddle.refined(jacobian)
                rate = left @ jacobian @ right / (left @ right)
                has_changed.append(found.unstable != 1)
            rates = model.field(states[at] + end)
            nonlinear = found.inverse @ (rates - jacobian @ end)
            if self.bordering is not None:
                farther = model.field_and_jacobian(states[at] + 2 * end)[1]
                gap = 2 * _regular(self.problem) - jnp.abs(jnp.trace(farther - jacobian))
                nonlinear *= jnp.exp(-jnp.maximum(gap, 0.0) * _time_near(last, at))
            # What the eigenvectors still lack, times the distance at which they are used.
            lack = saddle.resolvent @ (jacobian @ end - rate * end)
            if at:
                lack = (
                    right
                    * (left @ jacobian @ end)
                    / (rate + _regular(self.problem))
                    / (left @ right)
                )
            errors += [nonlinear, lack]
        error, extent = (jnp.abs(x / scale).max() for x in (jnp.stack(errors), last.curve.values))
        farthest = _FARTHEST_END if self.bordering is None else _FARTHEST_CENTRE
        is_near = (jnp.abs(ends / scale).max() < farthest * extent) & (error <= tol)
        checks = [(jnp.stack(has_changed).any(), _CHANGED_TYPE), (~is_near, _CUT_SHORT)]
        return error, Reason.of(checks, truncation=error, tol=tol) + model.invalid()

    @shared_jit
    def finish(self, solution: engine.Solution, throw: Any, before: Reason, after: Reason) -> Any:
        truncation, own = stop_gradient(self).truncation(solution.attempt, solution.tol)
        reason = before + solution.reason() + own + after
        curve, free = derivative.attach(self, solution)
        model, states = self.parts(mask_with_nan(free, reason.failed, values=throw))
        kind, ends = self.problem.result_parts(states)
        return assemble(
            kind,
            self.problem.oriented(Curve(curve.mesh, states[0] + curve.values)),
            model.params,
            model.names,
            reason,
            throw,
            error=jnp.maximum(solution.attempt.error, truncation),
            newton_steps=solution.attempt.newton_steps,
            problem=dataclasses.replace(self.problem, model=model),
            **ends,
        )


def _time_near(last: Attempt, at: int) -> Array:
    """For which a loop stays within twice the distance of its first end, or of its last."""
    order, size = -1 if at else 1, last.curve.values.shape[-1]
    distances = jnp.abs(last.curve.values / last.scale[:size]).max(axis=2)[::order, ::order]
    is_near = jnp.cumsum(distances.ravel() > 2 * distances[0, 0]) == 0
    times = node_times(last.curve.mesh, lobatto_nodes(distances.shape[1]))[::order, ::order]
    return (jnp.abs(times - times[0, 0]).ravel() * is_near).max()


def _from_last(displacement: Array, states: Array) -> Array:
    return displacement if len(states) == 1 else displacement - (states[1] - states[0])


def _change_of_field(model: Model, z: Array, step: Array) -> tuple[Array, Array]:
    """`F(z + step) - F(z)`, and what the midpoint rule `J(z + step / 2) step` differs by."""
    difference = model.field(z + step) - model.field(z)
    model, z, step = stop_gradient((model, z, step))
    midpoint_rule = jax.jvp(model.field, (z + step / 2,), (step,))[1]
    return difference, midpoint_rule - stop_gradient(difference)
