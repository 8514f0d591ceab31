"""One solve on one mesh, with an estimate of its error.

The *working* scheme gives the solution, and the *reference*, with one more stage, its error. Only
the mesh's core counts (see `Layout`). A *border* is the extra equation of a continuation step.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import scheme
from smst_jax.collocation.curve import Curve, Guess, at_nodes, dense_values
from smst_jax.collocation.equations import Blocks, Equations
from smst_jax.collocation.extension import Border, Extension
from smst_jax.collocation.fixed_mesh import FixedMesh
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.linear import Factors, factorise
from smst_jax.collocation.problem import BoundaryValueProblem
from smst_jax.collocation.scaling import scales
from smst_jax.core.inputs import Array
from smst_jax.core.mistakes import lacks_jacobian
from smst_jax.core.pytree import pytree
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.newton import Linearisation
from smst_jax.numerics.polynomials import interpolation, lobatto_nodes
from smst_jax.numerics.scales import ULP, own_rates

#: The reference is only one order better than the curve, and is compared at its nodes alone.
_SAFETY = 2.0
#: Newton's method stops at this fraction of `tol`, within these bounds, so that its own error does
#: not count. The lower is rounding, and the upper keeps derivatives accurate for any `tol`.
_NEWTON_FRACTION, _NEWTON_BOUNDS = 1e-4, (1e-15, 1e-13)
#: A variable below this fraction of its scale is within Newton's tolerance of zero.
_NEGLIGIBLE = 1e-11
#: The linear solver's error in an entry that should be zero, relative to the whole correction.
_SOLVE_ERROR = 1e-10


class Tangents(NamedTuple):
    """What a factorisation with a border shows. Vectors hold the reference's unknowns, then for an
    orbit the log widths."""

    #: Along the curve of solutions, with a positive product with the border.
    tangent: Array
    #: Near a branch point: along the other curve, but normal to the border.
    kernel: Array
    ends_responses: Array


class _Diagnostics(NamedTuple):
    """What a factorisation shows about the problem. Most fields are those of `Attempt`."""

    scale: Array
    #: Each variable's present size. One that may be going to zero keeps an earlier, larger `scale`.
    own_scale: Array
    zeros_are_forced: Array
    sensitivities: Array
    #: The norm of each boundary condition's scaled row, and the size of the terms that it adds.
    boundary_norms: Array
    boundary_terms: Array
    probed: Array
    fastest_rates: Array
    relative_errors: Array
    finite: Array
    lacks_jacobian: Array
    #: Whether nothing has been factorised yet.
    is_initial: Array
    directions: Tangents | None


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
    no_correction: Array
    #: The field is finite everywhere, but its Jacobian is not.
    lacks_jacobian: Array
    error: Array
    #: The part of `error` that is rounding, which no mesh removes.
    noise: Array
    #: By how much a scaled error in a boundary condition can grow: by the working scheme, and by
    #: the reference.
    amplification: Array
    #: The largest scaled change in the core per unit change of each boundary condition.
    sensitivities: Array
    #: The values of the problem's `Probes`, on which its boundary conditions depend.
    probed: Array
    # For each interval: whether the field is finite, and the error that arises within it.
    finite: Array
    local_errors: Array
    #: The change across the interval of the error at the mesh points.
    error_jumps: Array
    #: Roughly the largest modulus of an eigenvalue of the field's Jacobian.
    fastest_rates: Array
    directions: Tangents | None


@shared_jit
def attempt(
    problem: BoundaryValueProblem,
    origin: BoundaryValueProblem,
    layout: Layout,
    guess: Guess,
    tol: Array,
    wanted: Array,
    border: Border | None = None,
) -> Attempt:
    """Solve on the guess's mesh, then take one Newton step of the scheme with one more stage.

    That step estimates the error of the whole curve, between the nodes too, and includes how the
    problem carries errors from one place to another. If `wanted` is false, return the guess.
    An orbit's first linearisation is that of `origin`, the problem that its guess solves.
    A `border` replaces the last condition of a problem with one more unknown than equations.
    """
    size, mesh, motion = guess.curve.values.shape[-1], guess.curve.mesh, problem.mesh_motion()
    max_steps: Any = motion.max_steps if border is None else border.max_steps
    tolerance = jnp.clip(_NEWTON_FRACTION * tol, *_NEWTON_BOUNDS)
    # An interval that belongs to a boundary condition keeps the working scheme in the reference.
    is_end = layout.is_end_interval[:, None, None]

    def solve(state: tuple[Array, Array, _Diagnostics, Array], use_reference: Array) -> Any:
        widths, start, previous, is_wanted = state
        equations = Equations.of(problem, layout, mesh, size, use_reference=use_reference)
        root, width_change = motion.newton(
            dataclasses.replace(equations, widths=widths),
            origin,
            functools.partial(_linearise, motion, border),
            start,
            previous,
            tolerance=jnp.where(use_reference, jnp.inf, tolerance),
            max_steps=is_wanted * jnp.where(use_reference, 1, max_steps),
        )
        widths, diagnostics = widths + width_change, root.diagnostics
        stages, free = layout.unpack(root.value, size)
        values = dense_values(layout, widths, stages)
        # A step of continuation that has failed is only shortened, and needs no diagnosis.
        is_wanted &= border is None or root.converged | (max_steps == 0)
        is_kept = jnp.abs(stages).max(axis=(0, 1)) > _NEGLIGIBLE * diagnostics.scale[:size]
        kept = jnp.where(is_end, stages, values) * (is_kept | diagnostics.is_initial)
        state = widths, layout.pack(kept, free), diagnostics, is_wanted
        return state, (root, values, width_change)

    to_working = interpolation(lobatto_nodes(layout.nodes), scheme.working(layout.stages).nodes)
    start = layout.pack(at_nodes(to_working, guess.curve.values), guess.free)
    initial = _initial_diagnostics(problem, layout, guess, border, len(start))
    # One loop over both schemes compiles Newton's method once.
    (_, _, diagnostics, _), (roots, both, width_changes) = jax.lax.scan(
        solve, (jnp.diff(mesh), start, initial, jnp.asarray(wanted)), jnp.array([False, True])
    )

    values, (stages, free) = both[0], layout.unpack(roots.value[0], size)
    reference, reference_free = layout.unpack(roots.value[1], size)
    differences = reference - jnp.where(is_end, stages, values)
    is_zero, scale = _final_scales(diagnostics, reference[layout.core], differences[layout.core])
    free_scale = diagnostics.scale[size:]
    differences /= scale
    across = differences[:, -1:] - differences[:, :1]
    trend = differences[:, :1] + lobatto_nodes(layout.nodes)[:, None] * across
    # The error that an interval inherits from the others is about linear across it.
    local_errors = jnp.abs(differences - trend).max(axis=(1, 2))
    # Both schemes share the rounding of the boundary values, so their difference misses it.
    boundary_noise = ULP / 2 * diagnostics.sensitivities @ diagnostics.boundary_terms
    speeds = (jnp.ptp(values, axis=1) / scale).max(axis=1)
    mesh, time_errors, more_noise = motion.moved(mesh, width_changes, speeds, boundary_noise)
    noise = 2 * ULP + roots.remainder[0] + more_noise
    errors = differences[layout.core].ravel(), (reference_free - free) / free_scale, time_errors
    error = jnp.maximum(_SAFETY * jnp.abs(jnp.concatenate(errors)).max(), noise)
    return Attempt(
        unknowns=layout.pack(jnp.where(is_zero, 0.0, stages), free),
        curve=Curve(mesh, jnp.where(is_zero, 0.0, values)),
        free=free,
        scale=jnp.append(scale, free_scale),
        converged=roots.converged[0],
        newton_steps=roots.steps[0],
        no_correction=(jnp.isinf(roots.remainder) & (roots.steps > 0)).any(),
        lacks_jacobian=roots.diagnostics.lacks_jacobian.any(),
        error=jnp.where(roots.converged.all() & jnp.isfinite(error), error, jnp.inf),
        noise=noise,
        amplification=roots.diagnostics.sensitivities.max(axis=1),
        sensitivities=diagnostics.sensitivities / diagnostics.boundary_norms,
        probed=diagnostics.probed,
        finite=roots.diagnostics.finite.all(axis=0),
        local_errors=jnp.maximum(local_errors, diagnostics.relative_errors),
        error_jumps=jnp.abs(across).max(axis=(1, 2)),
        fastest_rates=diagnostics.fastest_rates,
        directions=diagnostics.directions,
    )


def _final_scales(last: _Diagnostics, reference: Array, differences: Array) -> tuple[Array, Array]:
    """Which variables are zero, and the scales by which errors count.

    The reference starts with every negligible variable set to zero. If the equations leave them
    there, they are zero. If not, they are merely small, and each is measured by its own size.
    """
    kept = last.scale[: len(last.own_scale)]
    size, change = (jnp.abs(values).max(axis=(0, 1)) for values in (reference, differences))
    is_noise = size <= jnp.maximum(ULP, _SOLVE_ERROR * (change / kept).max()) * kept
    is_zero = (last.own_scale == 0) & ~last.zeros_are_forced & is_noise
    own = jnp.maximum(last.own_scale, size)
    return is_zero, jnp.where((last.own_scale < kept) & (own > 0) & ~is_zero, own, kept)


def _zeros_are_forced(blocks: Blocks, own_scale: Array) -> Array:
    """Whether the field, or a condition on them alone, moves any variable that is exactly zero."""
    is_zero = (blocks.stages == 0).all(axis=(0, 1))
    on_others = ((blocks.boundary_by_state != 0) & ~is_zero).any(axis=(1, 2, 3))
    on_others |= (blocks.boundary_by_free != 0).any(axis=1)
    return (is_zero & (own_scale > 0)).any() | ((blocks.boundary != 0) & ~on_others).any()


def _linearise(
    motion: FixedMesh,
    border: Border | None,
    equations: Equations,
    unknowns: Array,
    previous: _Diagnostics,
) -> Linearisation:
    """The factorised Jacobian that Newton's method asks for."""
    layout, size = equations.layout, equations.dimension
    blocks = equations.blocks(unknowns)
    vanishing = ~previous.is_initial * motion.vanishing
    scale, own_scale = scales(equations, blocks, previous.scale, vanishing)
    extras = motion.extras(equations, blocks, scale[:size], own_scale < scale[:size])
    extras += [] if border is None else [border.running_sum(scale)]
    factors = factorise(equations, blocks, scale, Extension.of(extras, blocks) if extras else None)

    local = 1.0 if factors.local_scales is None else factors.local_scales.max(axis=1, keepdims=True)
    weights = layout.error_weights[:, None, None] / (scale[:size] * local)
    weights = layout.pack(jnp.broadcast_to(weights, blocks.stages.shape), 1 / scale[size:])
    weights = jnp.append(weights, motion.weights(layout))
    # Probes of rates are left out: their rounding is already in Newton's last correction.
    of_states = (factors.probes.on_states != 0).any(axis=1)[:, None, None]
    terms = factors.boundary * of_states * factors.probes.pick(blocks.stages) / scale[:size]
    rates = own_rates(blocks.rates_by_state)
    diagnostics = _Diagnostics(
        scale=scale,
        own_scale=own_scale,
        zeros_are_forced=_zeros_are_forced(blocks, own_scale),
        sensitivities=factors.sensitivities(),
        boundary_norms=factors.boundary_norms,
        boundary_terms=jnp.abs(terms).sum(axis=(1, 2, 3)),
        probed=blocks.probed,
        fastest_rates=rates.max(axis=(1, 2)),
        relative_errors=motion.relative_errors(equations, blocks, factors.local_scales),
        finite=jnp.isfinite(blocks.rates + rates).all(axis=(1, 2)),
        lacks_jacobian=lacks_jacobian(blocks.rates, rates),
        is_initial=jnp.zeros((), bool),
        directions=None if border is None else _tangents(factors, len(weights)),
    )
    return Linearisation(lambda r: factors.solve(r)[: len(weights)], weights, diagnostics)


def _tangents(factors: Factors, length: int) -> Tangents:
    """The responses to a change of the border's equation, and to one in general position of the
    boundary conditions, which a nearly singular Jacobian turns into its null vector."""
    ends = factors.ends_responses
    order = np.arange(ends.shape[1])
    generic = np.where(order < len(factors.boundary), np.cos(1.0 + 2 * order), 0.0)
    both = jax.vmap(factors.response)(np.stack([1.0 * (order == order[-1]), generic]))
    return Tangents(both[0, :length], both[1, :length], ends)


def _initial_diagnostics(
    problem: BoundaryValueProblem, layout: Layout, guess: Guess, border: Border | None, length: int
) -> _Diagnostics:
    """The loop's first carry. It is written out, to avoid tracing `_linearise` twice."""
    motion, size = problem.mesh_motion(), guess.curve.values.shape[-1]
    count, widths = size + len(guess.free), len(motion.weights(layout))
    conditions = jnp.ones(count - (border is not None) - motion.missing_conditions)
    vector, extras = jnp.zeros(length + widths), 1 + (widths > 0)
    ends = jnp.zeros((count + size + 2 * extras, count + extras))
    return _Diagnostics(
        scale=jnp.ones(count),
        own_scale=jnp.ones(size),
        zeros_are_forced=jnp.zeros((), bool),
        sensitivities=conditions,
        boundary_norms=conditions,
        boundary_terms=conditions,
        probed=jnp.zeros((len(problem.probes(layout).intervals), size)),
        fastest_rates=jnp.zeros(layout.total),
        relative_errors=jnp.zeros(layout.total),
        finite=jnp.ones(layout.total, bool),
        lacks_jacobian=jnp.zeros((), bool),
        is_initial=jnp.ones((), bool),
        directions=None if border is None else Tangents(vector, vector, ends),
    )
