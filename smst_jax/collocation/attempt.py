"""One solve on one mesh, with an estimate of its error."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation import scheme, steering
from smst_jax.collocation.curve import Curve, dense_values, mix
from smst_jax.collocation.equations import Blocks, Equations
from smst_jax.collocation.linear import Factors, factorise
from smst_jax.collocation.newton import MAX_STEPS, Linearisation, Root, newton
from smst_jax.collocation.problem import Layout, Problem
from smst_jax.collocation.scaling import own_rates, scales
from smst_jax.collocation.steering import Border
from smst_jax.core.compiling import tuned_jit
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, select

ULP = float(np.finfo(float).eps)
#: The reference is only one order better than the curve, and is compared at its nodes alone.
_SAFETY = 2.0
#: An orbit's guess is close or useless, and there is a cheaper remedy than more steps.
_ORBIT_STEPS = 16
#: A variable that Newton's method takes below this share of its scale may be going to zero, as in
#: an invariant plane. On an orbit it counts so sooner, before what is left of it steers the mesh.
_FALL, _ORBIT_FALL = 1e-8, 0.2
#: Below this share it is within Newton's tolerance of zero.
_CANCELLED = 1e-11
#: The linear solver leaves at most this share of a correction in a variable that should get none.
_LEAK = 1e-10


@pytree
class Guess:
    curve: Curve
    free: Array


class Directions(NamedTuple):
    """What a factorisation with a border shows. Vectors hold the reference's unknowns, then for an
    orbit the log widths."""

    #: Along the curve of solutions, with a positive product with the border.
    tangent: Array
    #: Near a branch point: along the other curve, but normal to the border.
    kernel: Array
    ends_responses: Array


class _Notes(NamedTuple):
    """What a factorisation shows about the problem."""

    scale: Array
    #: The variables' own scales. They are smaller for those that may be going to zero.
    own_scale: Array
    drives_zeros: Array
    responses: Array
    boundary_sizes: Array
    boundary_rounding: Array
    probed: Array
    fastest_rates: Array
    trough_rates: Array
    finite: Array
    lacks_jacobian: Array
    is_blank: Array
    directions: Directions | None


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
    #: The field is finite everywhere, but its Jacobian is not.
    lacks_jacobian: Array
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
    directions: Directions | None


@tuned_jit
def attempt(
    problem: Problem,
    origin: Problem,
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
    A `border` stands in for the last condition of a problem with a free number to spare.
    """
    size, time_rounding = guess.curve.values.shape[-1], problem.time_rounding()
    mesh, is_cap = guess.curve.mesh, (layout.depth == 1)[:, None, None]
    max_steps: Any = MAX_STEPS if time_rounding is None else _ORBIT_STEPS
    max_steps = max_steps if border is None else border.max_steps

    def solve(state: tuple[Array, Array, _Notes, Array], use_reference: Array) -> tuple[Any, Any]:
        widths, start, notes, is_wanted = state
        equations = Equations.of(problem, layout, mesh, size, use_reference=use_reference)
        settings: dict[str, Any] = {
            "tolerance": jnp.where(use_reference, jnp.inf, jnp.clip(1e-4 * tol, 1e-15, 1e-13)),
            "max_steps": is_wanted * jnp.where(use_reference, 1, max_steps),
        }
        equations = dataclasses.replace(equations, widths=widths)
        root, growth = _newton(equations, origin, border, start, notes, settings)
        widths += growth
        stages, free = layout.unpack(root.value, size)
        values = dense_values(layout, widths, stages)
        # A step of continuation that has failed is only shortened, and needs no diagnosis.
        is_wanted &= border is None or root.converged | (max_steps == 0)
        is_kept = jnp.abs(stages).max(axis=(0, 1)) > _CANCELLED * root.notes.scale[:size]
        is_kept |= root.notes.is_blank
        following = layout.pack(jnp.where(is_cap, stages, values) * is_kept, free)
        return (widths, following, root.notes, is_wanted), (root, values, growth)

    to_working = scheme.interpolation(layout.slots, scheme.working(layout.stages).nodes)
    start = layout.pack(mix(to_working, guess.curve.values), guess.free)
    state = (
        jnp.diff(mesh),
        start,
        _first_notes(Equations.of(problem, layout, mesh, size), border, start),
    )
    (_, _, notes, _), (roots, both, growths) = jax.lax.scan(
        solve, (*state, jnp.asarray(wanted)), jnp.array([False, True])
    )

    values, (stages, free) = both[0], layout.unpack(roots.value[0], size)
    better, better_free = layout.unpack(roots.value[1], size)
    # A cap keeps the working scheme's nodes in the reference too.
    differences = better - jnp.where(is_cap, stages, values)
    is_zero, scale = _final_scales(notes, better[layout.core], differences[layout.core])
    differences /= scale
    across = differences[:, -1:] - differences[:, :1]
    trend = differences[:, :1] + scheme.lobatto_nodes(layout.slots)[:, None] * across
    # The relative error of an exponential. It decides when a variable comes out of its trough.
    in_troughs = (notes.trough_rates * jnp.diff(mesh) / 6) ** layout.slots
    in_troughs /= math.factorial(layout.slots)
    everything = jnp.append(differences[layout.core], (better_free - free) / notes.scale[size:])
    noise = 2 * ULP + roots.remainder[0]
    if time_rounding is None:
        # Both schemes share the rounding of the boundary values, so their difference misses it.
        noise += ULP / 2 * notes.responses @ notes.boundary_rounding
    else:
        # The reference's mesh slides too, and how far is the error in time.
        shifts = jnp.pad(jnp.cumsum(growths, axis=1), ((0, 0), (1, 0)))
        mesh += shifts[0]
        lateness = jnp.maximum(jnp.abs(shifts[1]) - time_rounding, 0.0)
        speeds = (jnp.ptp(values, axis=1) / scale).max(axis=1) / jnp.diff(mesh)
        everything = jnp.append(everything, jnp.maximum(lateness[:-1], lateness[1:]) * speeds)
    error = jnp.maximum(_SAFETY * jnp.abs(everything).max(), noise)
    return Attempt(
        unknowns=layout.pack(jnp.where(is_zero, 0.0, stages), free),
        curve=Curve(mesh, jnp.where(is_zero, 0.0, values)),
        free=free,
        scale=jnp.append(scale, notes.scale[size:]),
        converged=roots.converged[0],
        newton_steps=roots.steps[0],
        no_step=(jnp.isinf(roots.remainder) & (roots.steps > 0)).any(),
        lacks_jacobian=roots.notes.lacks_jacobian.any(),
        error=jnp.where(roots.converged.all() & jnp.isfinite(error), error, jnp.inf),
        noise=noise,
        amplification=roots.notes.responses.max(axis=1),
        responses=notes.responses / notes.boundary_sizes,
        probed=notes.probed,
        finite=roots.notes.finite.all(axis=0),
        local_errors=jnp.maximum(jnp.abs(differences - trend).max(axis=(1, 2)), in_troughs),
        jumps=jnp.abs(across).max(axis=(1, 2)),
        fastest_rates=notes.fastest_rates,
        directions=notes.directions,
    )


def _final_scales(notes: _Notes, better: Array, differences: Array) -> tuple[Array, Array]:
    """Which variables are zero, and the scales by which errors count.

    The reference starts from exact zeros for all that may be. They are, if nothing then drives
    them. If something does, they are merely small, and each is measured by its own size.
    """
    kept = notes.scale[: len(notes.own_scale)]
    size, change = (jnp.abs(values).max(axis=(0, 1)) for values in (better, differences))
    is_noise = size <= jnp.maximum(ULP, _LEAK * (change / kept).max()) * kept
    is_zero = (notes.own_scale == 0) & ~notes.drives_zeros & is_noise
    own = jnp.maximum(notes.own_scale, size)
    return is_zero, jnp.where((notes.own_scale < kept) & (own > 0) & ~is_zero, own, kept)


def _drives_zeros(blocks: Blocks, own_scale: Array) -> Array:
    """Whether the field, or a condition on them alone, moves any variable that is exactly zero."""
    is_zero = (blocks.stages == 0).all(axis=(0, 1))
    on_others = ((blocks.boundary_by_state != 0) & ~is_zero).any(axis=(1, 2, 3))
    on_others |= (blocks.boundary_by_free != 0).any(axis=1)
    return (is_zero & (own_scale > 0)).any() | ((blocks.boundary != 0) & ~on_others).any()


def _newton(
    equations: Equations,
    origin: Problem,
    border: Border | None,
    start: Array,
    notes: _Notes,
    settings: dict[str, Any],
) -> tuple[Root, Array]:
    """Newton's method, and how much each width has grown. For an orbit, the changes of the widths'
    logarithms are further unknowns."""
    if equations.problem.time_rounding() is None:
        fixed = functools.partial(_linearise, equations, False, border)
        return newton(equations.residual, fixed, start, notes, **settings), 0 * equations.widths
    count = len(start)

    def linearise(x: Array, old: _Notes) -> Linearisation:
        problem = select(old.is_blank, origin, equations.problem)
        current = steering.stretched(dataclasses.replace(equations, problem=problem), x[count:])
        return _linearise(current, True, border, x[:count], old)

    root = newton(
        lambda x: steering.stretched(equations, x[count:]).residual(x[:count]),
        linearise,
        jnp.pad(start, (0, equations.layout.total)),
        notes,
        **settings,
    )
    growth = jnp.where(root.converged, equations.widths * jnp.expm1(root.value[count:]), 0.0)
    return root._replace(value=root.value[:count]), growth


def _linearise(
    equations: Equations, slides: bool, border: Border | None, unknowns: Array, previous: _Notes
) -> Linearisation:
    layout, size = equations.layout, equations.dimension
    blocks = equations.blocks(unknowns)
    fall = ~previous.is_blank * (_ORBIT_FALL if slides else _FALL)
    scale, own_scale = scales(equations, blocks, previous.scale, fall)
    extension = steering.extension(
        equations, blocks, scale, own_scale < scale[:size], slides, border
    )
    factors = factorise(equations, blocks, scale, extension)
    shares: Any = np.ones((1, 1, 1))
    trough_rates = jnp.zeros(layout.total)
    if factors.shares is not None:
        shares, own = factors.shares, jnp.diagonal(blocks.rates_by_state, axis1=-2, axis2=-1)
        trough_rates = jnp.where(shares < 1, jnp.abs(own), 0.0).max(axis=(1, 2))
    weights = layout.importance[:, None, None] / (scale[:size] * shares.max(axis=1, keepdims=True))
    weights = layout.pack(jnp.broadcast_to(weights, blocks.stages.shape), 1 / scale[size:])
    weights = jnp.pad(weights, (0, slides * layout.total), constant_values=steering.STIFFNESS**0.5)
    # The rounding of rates is the field's, which Newton's remainder shows as it really is.
    of_states = (factors.probes.on_states != 0).any(axis=1)[:, None, None]
    terms = factors.boundary * of_states * factors.probes.pick(blocks.stages) / scale[:size]
    rates = own_rates(blocks.rates_by_state)
    notes = _Notes(
        scale=scale,
        own_scale=own_scale,
        drives_zeros=_drives_zeros(blocks, own_scale),
        responses=factors.responses(),
        boundary_sizes=factors.boundary_sizes,
        boundary_rounding=jnp.abs(terms).sum(axis=(1, 2, 3)),
        probed=blocks.probed,
        fastest_rates=rates.max(axis=(1, 2)),
        trough_rates=trough_rates,
        finite=jnp.isfinite(blocks.rates + rates).all(axis=(1, 2)),
        lacks_jacobian=jnp.isfinite(blocks.rates).all() & ~jnp.isfinite(rates).all(),
        is_blank=jnp.zeros((), bool),
        directions=None if border is None else _directions(factors, len(weights)),
    )
    return Linearisation(lambda r: factors.solve(r)[: len(weights)], weights, notes)


def _directions(factors: Factors, length: int) -> Directions:
    ends = factors.ends_responses
    order = np.arange(ends.shape[1])
    generic = np.where(order < len(factors.boundary), np.cos(1.0 + 2 * order), 0.0)
    both = jax.vmap(factors.response)(np.stack([1.0 * (order == order[-1]), generic]))
    return Directions(both[0, :length], both[1, :length], ends)


def _first_notes(equations: Equations, border: Border | None, start: Array) -> _Notes:
    slides = equations.problem.time_rounding() is not None
    count = equations.dimension + len(equations.layout.unpack(start, equations.dimension)[1])
    conditions = count if border is None else count - 1 - border.is_closed
    ones, total = jnp.ones(conditions), equations.layout.total
    probed = jnp.zeros(
        (len(equations.problem.probes(equations.layout).intervals), equations.dimension)
    )
    vector, columns = jnp.zeros(len(start) + slides * total), count + slides + 1
    ends = jnp.zeros((columns + equations.dimension + slides + 1, columns))
    return _Notes(
        *(
            jnp.ones(count),
            jnp.ones(equations.dimension),
            jnp.zeros((), bool),
            ones,
            ones,
            ones,
            probed,
        ),
        *(jnp.zeros(total), jnp.zeros(total)),
        *(jnp.ones(total, bool), jnp.zeros((), bool), jnp.ones((), bool)),
        None if border is None else Directions(vector, vector, ends),
    )
