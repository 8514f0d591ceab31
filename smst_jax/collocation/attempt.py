"""One solve on one mesh, with an estimate of its error."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import scheme, sliding
from smst_jax.collocation.curve import Curve, mix
from smst_jax.collocation.equations import Equations
from smst_jax.collocation.linear import factorise
from smst_jax.collocation.newton import MAX_STEPS, Linearisation, Root, newton
from smst_jax.collocation.problem import Layout, Problem
from smst_jax.collocation.scaling import own_rates, scales
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, select

ULP = float(np.finfo(float).eps)
#: The reference is only one order better than the curve, and is compared at its nodes alone.
_SAFETY = 2.0
#: An orbit's guess is close or useless, and there is a cheaper remedy than more steps.
_ORBIT_STEPS = 16


@pytree
class Guess:
    curve: Curve
    free: Array


class _Notes(NamedTuple):
    """What a factorisation shows about the problem."""

    scale: Array
    responses: Array
    boundary_sizes: Array
    boundary_rounding: Array
    probed: Array
    fastest_rates: Array
    finite: Array
    is_blank: Array


@pytree
class Attempt:
    """A solution on one mesh, or the last iterate if `converged` is false."""

    unknowns: Array
    curve: Curve
    free: Array
    scale: Array
    converged: Array
    newton_steps: Array
    #: Newton's method found no finite correction: the Jacobian is singular or not finite.
    no_step: Array
    error: Array
    #: The part of `error` that is rounding, which no mesh removes.
    noise: Array
    #: By how much a scaled error in a boundary condition can grow: by the working scheme, and by
    #: the reference.
    amplification: Array
    #: The largest scaled change in the core per unit change of each boundary condition.
    responses: Array
    probed: Array
    # For each interval:
    finite: Array
    local_errors: Array
    #: The change across the interval of the error at the mesh points.
    jumps: Array
    fastest_rates: Array


@jax.jit
def attempt(
    problem: Problem, origin: Problem, layout: Layout, guess: Guess, tol: Array, wanted: Array
) -> Attempt:
    """Solve on the guess's mesh, then take one Newton step of the scheme with one more stage.

    That step estimates the error of the whole curve, between the nodes too, and includes how the
    problem carries errors from one place to another. If `wanted` is false, return the guess.
    An orbit's first linearisation is that of `origin`, the problem that its guess solves.
    """
    size, time_rounding = guess.curve.values.shape[-1], problem.time_rounding()
    is_cap = (layout.depth == 1)[:, None, None]

    def solve(state: tuple[Array, Array, _Notes], use_reference: Array) -> tuple[Any, Any]:
        mesh, start, notes = state
        equations = Equations.of(problem, layout, mesh, size, use_reference=use_reference)
        settings: dict[str, Any] = {
            "tolerance": jnp.where(use_reference, jnp.inf, jnp.clip(1e-4 * tol, 1e-15, 1e-13)),
            "max_steps": jnp.where(wanted, MAX_STEPS if time_rounding is None else _ORBIT_STEPS, 0),
        }
        if time_rounding is None:
            linearise = functools.partial(_linearise, equations, None)
            root = newton(equations.residual, linearise, start, notes, **settings)
        else:
            limit = jnp.where(use_reference, time_rounding, jnp.inf)
            root, mesh = _newton_sliding(equations, origin, limit, start, notes, settings)
        stages, free = layout.unpack(root.value, size)
        curve = Curve(mesh, jnp.where(is_cap, stages, Curve.through(layout, mesh, stages).values))
        return (mesh, layout.pack(curve.values, free), root.notes), (root, curve)

    to_working = scheme.interpolation(layout.slots, scheme.working(layout.stages).nodes)
    start = layout.pack(mix(to_working, guess.curve.values), guess.free)
    state = guess.curve.mesh, start, _first_notes(problem, layout, size, len(guess.free))
    (_, _, notes), (roots, curves) = jax.lax.scan(solve, state, jnp.array([False, True]))

    mesh, values = curves.mesh[0], curves.values[0]
    _, free = layout.unpack(roots.value[0], size)
    better, better_free = layout.unpack(roots.value[1], size)
    differences = (better - values) / notes.scale[:size]
    across = differences[:, -1:] - differences[:, :1]
    trend = differences[:, :1] + scheme.lobatto_nodes(layout.slots)[:, None] * across
    everything = jnp.append(differences[layout.core], (better_free - free) / notes.scale[size:])
    noise = 2 * ULP + roots.remainder[0]
    if time_rounding is None:
        # Both schemes share the rounding of the boundary values, so their difference misses it.
        noise += ULP / 2 * notes.responses @ notes.boundary_rounding
    error = jnp.maximum(_SAFETY * jnp.abs(everything).max(), noise)
    return Attempt(
        unknowns=roots.value[0],
        curve=Curve(mesh, values),
        free=free,
        scale=notes.scale,
        converged=roots.converged[0],
        newton_steps=roots.steps[0],
        no_step=jnp.isinf(roots.remainder).any(),
        error=jnp.where(roots.converged.all() & jnp.isfinite(error), error, jnp.inf),
        noise=noise,
        amplification=roots.notes.responses.max(axis=1),
        responses=notes.responses / notes.boundary_sizes,
        probed=notes.probed,
        finite=roots.notes.finite.all(axis=0),
        local_errors=jnp.abs(differences - trend).max(axis=(1, 2)),
        jumps=jnp.abs(across).max(axis=(1, 2)),
        fastest_rates=notes.fastest_rates,
    )


def _newton_sliding(
    equations: Equations,
    origin: Problem,
    limit: Array,
    start: Array,
    notes: _Notes,
    settings: dict[str, Any],
) -> tuple[Root, Array]:
    """Newton's method with the logarithms of the widths' changes as further unknowns."""
    count, mesh = len(start), equations.mesh

    def linearise(x: Array, old: _Notes) -> Linearisation:
        problem = select(old.is_blank, origin, equations.problem)
        current = sliding.stretched(dataclasses.replace(equations, problem=problem), x[count:])
        return _linearise(current, limit, x[:count], old)

    root = newton(
        lambda x: sliding.stretched(equations, x[count:]).residual(x[:count]),
        linearise,
        jnp.pad(start, (0, equations.layout.total)),
        notes,
        **settings,
    )
    shifts = jnp.pad(jnp.cumsum(equations.widths * jnp.expm1(root.value[count:])), (1, 0))
    return root._replace(value=root.value[:count]), jnp.where(root.converged, mesh + shifts, mesh)


def _linearise(
    equations: Equations, slide_limit: Array | None, unknowns: Array, previous: _Notes
) -> Linearisation:
    layout, size = equations.layout, equations.dimension
    blocks = equations.blocks(unknowns)
    scale = scales(equations, blocks, previous.scale)
    factors = factorise(equations, blocks, scale)
    weights = layout.importance[:, None, None] / scale[:size]
    weights = layout.pack(jnp.broadcast_to(weights, blocks.stages.shape), 1 / scale[size:])
    terms = factors.boundary * factors.probes.pick(blocks.stages) / scale[:size]
    rates = own_rates(blocks.rates_by_state)
    notes = _Notes(
        scale=scale,
        responses=factors.responses(),
        boundary_sizes=factors.boundary_sizes,
        boundary_rounding=jnp.abs(terms).sum(axis=(1, 2, 3)),
        probed=blocks.probed,
        fastest_rates=rates.max(axis=(1, 2)),
        finite=jnp.isfinite(blocks.rates + rates).all(axis=(1, 2)),
        is_blank=jnp.zeros((), bool),
    )
    if slide_limit is None:
        return Linearisation(factors.solve, weights, notes)
    weights = jnp.pad(weights, (0, layout.total), constant_values=sliding.STIFFNESS**0.5)
    return Linearisation(sliding.solver(equations, blocks, factors, slide_limit), weights, notes)


def _first_notes(problem: Problem, layout: Layout, size: int, free: int) -> _Notes:
    ones = jnp.ones(size + free)
    probed = jnp.zeros((len(problem.probes(layout).intervals), size))
    return _Notes(
        ones,
        ones,
        ones,
        ones,
        probed,
        jnp.zeros(layout.total),
        jnp.ones(layout.total, bool),
        jnp.ones((), bool),
    )
