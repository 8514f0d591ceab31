"""Bifurcations that are solved again from an event, with derivatives."""

import itertools
from collections.abc import Mapping
from typing import Any

from smst_jax.bifurcations import hopf
from smst_jax.bifurcations.codim2 import solve_codim2
from smst_jax.bifurcations.equilibria import solve_bifurcation
from smst_jax.bifurcations.event import (
    Event,
    chunks_of,
    frequencies_of,
    parameters_in,
    with_coefficients,
)
from smst_jax.bifurcations.kinds import DEFINED, GLOBAL, KINDS
from smst_jax.branches import locate
from smst_jax.branches.arguments import check_parameter, default_options
from smst_jax.branches.corrector import Shape, vector_of
from smst_jax.collocation.options import Options
from smst_jax.core.inputs import as_names, check_flags
from smst_jax.core.pytree import is_staged, stop_gradient
from smst_jax.core.result import checked
from smst_jax.core.tracing import with_functions_of
from smst_jax.orbits.connections import HomoclinicProblem, from_guess
from smst_jax.orbits.equilibria import Equilibrium
from smst_jax.orbits.homotopy import are_alike

#: The guess's mesh nearly suffices, so with concrete values it may double, and only twice.
_MAX_MESHES = 3
_SOLVED = (*DEFINED, *GLOBAL, *(name for name, kind in KINDS.items() if kind.curves))


def bifurcation_point(
    system: Any,
    params: Mapping[str, Any],
    guess: Event,
    *,
    free: str | tuple[str, str] | None = None,
    tol: float | None = None,
    order: int | None = None,
    intervals: int | None = None,
    throw: bool = True,
) -> Event:
    """A bifurcation at other parameters, differentiable in them.

    It is a fold, Hopf, period-doubling or torus point, the `end` of cycles of infinite period, or a
    point of codimension two. It works under `jit` and `vmap`, and returns an event that can be
    the next guess.

    Args:
        system: The system; for a result of `solve_bvp`, the pair `(field, boundary)`.
        params: Its parameters. The value of the free one is not used.
        guess: An event of a branch, or an earlier result.
        free: The parameter to solve for, or a pair in codimension two; by default the guess's.
            The event's `value` is that of the first.
        tol: The bound on the `error` of the event's solution; by default that of its solver.
        order: The even order of the Lobatto IIIA scheme; by default the guess's.
        intervals: The number of mesh intervals; by default the guess's.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    if not isinstance(guess, Event) or guess.kind not in _SOLVED:
        what = repr(guess.kind) if isinstance(guess, Event) else f"a {type(guess).__name__}"
        raise TypeError(f"guess must be an event of the kind {', '.join(_SOLVED)}, not {what}.")
    if guess.kind in GLOBAL and hasattr(guess.solution, "period"):
        raise ValueError(f"The {guess.kind} orbit of this guess could not be solved for.")
    names = parameters_in(guess) if free is None else as_names(free, "free")
    if len(names) != 1 + bool(KINDS[guess.kind].curves):
        count = "a pair of parameters" if KINDS[guess.kind].curves else "one parameter"
        raise ValueError(f"For a {KINDS[guess.kind].label} point, free must be {count}.")
    earlier = stop_gradient(guess.solution)
    problem = earlier.problem.with_system(system, params)
    posed, is_connection = problem.carried_by(earlier), isinstance(problem, HomoclinicProblem)
    for name in names:
        if not (is_connection and name in problem.free):
            check_parameter(posed, name, "free")
    options = default_options(guess.solution, tol, order, intervals)
    if is_connection:
        orbit = from_guess(problem.forward_model(), earlier, names, options, throw)
        value, second = orbit.params[names[0]], (*names, None)[1]
        error = orbit.error * abs(stop_gradient(value))
        return Event(value, error, orbit, guess.kind, names[0], _second=second)
    event = _relocate(stop_gradient(guess), posed, names, options, throw)
    checked(event.solution, throw)
    if is_staged(event) or not event.success:
        return event
    if event.kind == "hopf":
        return hopf.described(event)
    return with_coefficients(event) if KINDS[event.kind].modes else event


def _relocate(
    guess: Event, posed: Any, names: tuple[str, ...], options: Options, throw: bool
) -> Event:
    """`bifurcation_point` for checked arguments. `posed` is the guess's solution with the new
    model."""
    earlier = with_functions_of(guess.solution, stop_gradient(posed))
    earlier = earlier if are_alike(earlier, posed) else stop_gradient(posed)
    kind, free = "fold" if guess.kind == "snic" else guess.kind, names[0]
    if isinstance(posed, Equilibrium):
        models, tol = (earlier.problem.model, posed.problem.model), options.tol
        if KINDS[kind].modes:
            near = guess.solution if set(names) <= set(guess.params) else stop_gradient(posed)
            return solve_codim2(
                kind, names, models[1], near, frequencies_of(guess), tol, throw=throw
            )
        return solve_bifurcation(kind, free, models, posed.z, guess.frequency, tol, throw)

    problems = tuple(one.problem.restarted(one) for one in (earlier, posed))
    (count, _, size), chunks = posed.problem.curve_of(posed).values.shape, chunks_of(guess)
    layouts = options.layouts(options.layout(count, size), size, factor=2)
    for layout in itertools.islice(layouts, _MAX_MESHES):
        shape = Shape(layout, size)
        first = vector_of(earlier, free, shape)
        solution, error = locate.locate(
            guess.kind, free, shape, chunks, problems, first, options.tol, throw
        )
        if is_staged(solution) or not options.tol < stop_gradient(solution.error) < 1:
            break
    return Event(solution.params[free], error, solution, guess.kind, free, _chunks=chunks)
