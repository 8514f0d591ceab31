"""Periodic orbits of a forced system: cycles of its `ClockedModel`, seen in the forcing's time."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import engine
from smst_jax.collocation.curve import Curve, Guess, node_times
from smst_jax.collocation.problem import totals_of
from smst_jax.collocation.trajectory import assemble, curve_of
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, stop_gradient
from smst_jax.core.result import reason_of
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tracing import Absent
from smst_jax.numerics.polynomials import interpolation, lobatto_nodes
from smst_jax.numerics.scales import ULP, or_one
from smst_jax.orbits.clock import SAME_TIME, ClockedModel, misfit, unwarp, warp
from smst_jax.orbits.cycles import Cycle, PeriodicOrbit, PeriodicProblem

#: Each interval in the phase makes this many in time, where the polynomials are others.
_PARTS = 3


@pytree
class ForcedProblem(PeriodicProblem):
    model: ClockedModel

    is_autonomous = False

    @shared_jit(statics=["fixes_phase"])
    def pose(self, guess: Guess, *, fixes_phase: bool = True) -> "_ForcedCycle":
        """The forcing fixes the phase."""
        values = guess.curve.values
        normal: Any = np.eye(values.shape[-1])[-1]
        extent = jnp.ptp(values, axis=(0, 1))
        return _ForcedCycle(self, 0 * normal, normal, guess.curve.mesh[-1], extent)

    def curve_of(self, result: Any) -> Curve:
        return Curve(result._phases, result._states)

    def doubled(self, values: np.ndarray) -> tuple[Self, np.ndarray]:
        model = dataclasses.replace(self.model, turns=2 * self.model.turns)
        later = values + self.model.turns * np.eye(values.shape[-1])[-1]
        return dataclasses.replace(self, model=model), np.vstack([values, later])

    def with_system(self, system: Any, params: Any) -> Self:
        old, is_pair = self.model, isinstance(system, tuple) and len(system) == 2
        if not is_pair and isinstance(old.forcing_period, Absent):
            raise ValueError(
                "The period of this orbit was a function, which its file does not hold. Give the "
                "pair (system, period) as the system."
            )
        given = system if is_pair else (system, 1.0)
        model = ClockedModel.forced(given[0], totals_of(old) | dict(params), given[1])
        if not is_pair and len({jax.tree.structure(x.params) for x in (model, old)}) > 1:
            raise ValueError("params must have the same keys as those of the forced orbit.")
        period = (model if is_pair else old).forcing_period
        model = dataclasses.replace(
            model, forcing_period=period, pieces=old.pieces, turns=old.turns
        )
        return self.with_model(model)


@pytree
class ForcedOrbit(PeriodicOrbit):
    """A periodic orbit whose time is that of the forcing. No multiplier is trivial."""

    _phases: Array = dataclasses.field(kw_only=True)
    _states: Array = dataclasses.field(kw_only=True)


@pytree
class _ForcedCycle(Cycle):
    def boundary(self, probed: Array, free: Array) -> Array:
        (first, last), model = probed, self.model_at(free)
        assert isinstance(model, ClockedModel)
        return jnp.append((first - last).at[-1].add(model.turns), first[-1])

    @shared_jit
    def finish(
        self, solution: engine.Solution, throw: Any, before: Reason, after: Reason
    ) -> ForcedOrbit:
        last = solution.attempt
        before += misfit(stop_gradient(self.model_at(last.free)), last.curve.points[:, :-1])
        cycle = Cycle.finish(self, solution, throw, before, after)
        model, own = cycle.problem.model, curve_of(cycle)
        curve, error = _in_time(model, own)
        error = jnp.maximum(cycle.error, error)
        checks = [(~(error <= solution.tol), _TOO_COARSE)]
        return assemble(
            ForcedOrbit,
            curve,
            model.params,
            model.names[:-1],
            reason_of(cycle) + Reason.of(checks, error=error),
            throw,
            error=error,
            newton_steps=cycle.newton_steps,
            period=curve.mesh[-1],
            problem=cycle.problem,
            _phases=own.mesh,
            _states=own.values,
        )


def _in_time(model: ClockedModel, own: Curve) -> tuple[Curve, Array]:
    """The curve with each switch as a mesh point, and the error of its new polynomials."""
    mesh = stop_gradient(own.mesh / own.mesh[-1] * model.turns)
    states = Curve(mesh, own.values[..., :-1])
    if model.pieces is None:
        return Curve(model.period * mesh, states.values), jnp.zeros(())

    count, nodes = model.pieces.count, lobatto_nodes(own.values.shape[1])
    most = model.turns * len(model.pieces.modes)
    cuts = node_times(mesh, np.arange(_PARTS) / _PARTS).ravel() * count
    # In units of one piece, where a switch lies at a whole number.
    points = jnp.minimum(jnp.append(cuts, np.arange(1.0, most + 1)), model.turns * count).sort()
    piece = jnp.minimum(jnp.floor(points[:-1]), model.turns * count - 1).astype(int)
    left, right = (warp(x - piece) for x in (points[:-1], points[1:]))

    def sampled(fractions: np.ndarray) -> Array:
        inner = unwarp(left[:, None] + (right - left)[:, None] * fractions) + piece[:, None]
        inner = jnp.where(fractions == 0, points[:-1, None], inner)
        inner = jnp.where(fractions == 1, points[1:, None], inner)
        return jax.vmap(jax.vmap(states))(inner / count)

    ends, turn = model.boundaries(), piece // count
    first, after = ends[piece % count], ends[piece % count + 1]
    t = jnp.append(turn * model.period + first + (after - first) * left, model.turns * model.period)
    # Rounding must not make a piece of no length run backward.
    t += stop_gradient(jax.lax.cummax(jnp.clip(stop_gradient(t), 0, stop_gradient(t[-1]))) - t)
    values, checks = sampled(nodes), (nodes[:-1] + nodes[1:])[[0, len(nodes) // 2]] / 2
    misses = jnp.abs(interpolation(nodes, checks) @ values - sampled(checks)).max(axis=(0, 1))
    # The shorter a pulse, the more the rounding of its ends' times changes its effect.
    lengths, at_ends = jnp.diff(ends), jax.vmap(states)(jnp.arange(len(ends)) / count)
    is_real = (lengths > SAME_TIME * model.period) & (np.arange(len(lengths)) < count)
    relative = jnp.where(is_real, ULP * model.period / or_one(lengths), 0.0)
    misses += jnp.where(is_real[:, None], jnp.abs(jnp.diff(at_ends, axis=0)), 0.0).T @ relative
    return Curve(t, values), stop_gradient(misses / or_one(jnp.abs(values).max(axis=(0, 1)))).max()


_TOO_COARSE = (
    "Between the switches of the forcing, the orbit is resolved only to {error:.1e}. Use more "
    "intervals. If a pulse is so short that the rounding of t matters, use a larger tol."
)
