"""Bifurcations that are solved again from an event, with derivatives."""

from collections.abc import Mapping
from typing import Any

from smst_jax.branches import critical, hopf
from smst_jax.branches.corrector import Shape
from smst_jax.branches.origins import check_parameter, default_options, with_system
from smst_jax.branches.rests import solve_critical
from smst_jax.branches.results import Event
from smst_jax.branches.subjects import subject_of, vector_of
from smst_jax.collocation.homotopy import are_alike
from smst_jax.collocation.options import Options
from smst_jax.core.inputs import check_flags
from smst_jax.core.pytree import frozen, is_staged
from smst_jax.core.tracing import with_functions_of
from smst_jax.orbits.equilibria import Equilibrium

KINDS = ("fold", "hopf", "period_doubling", "torus")
#: How often a mesh may double, with concrete values.
_DOUBLINGS = 2


def bifurcation_point(
    system: Any,
    params: Mapping[str, Any],
    guess: Event,
    *,
    free: str | None = None,
    tol: float | None = None,
    order: int | None = None,
    intervals: int | None = None,
    throw: bool = True,
) -> Event:
    """A fold, Hopf, period-doubling or torus point at other parameters, differentiable in them.

    It works under `jit` and `vmap`, and returns an event that can be the next guess.

    Args:
        system: The slow-fast system; for a result of `solve_bvp`, the pair `(field, boundary)`.
        params: Its parameters. The value of the free one is not used.
        guess: An event of a branch, or an earlier result.
        free: The parameter to solve for; by default that of the guess.
        tol: The bound on the `error` of the event's solution; by default that of its solver.
        order: The even order of the Lobatto IIIA scheme; by default the guess's.
        intervals: The number of mesh intervals; by default the guess's.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    if not isinstance(guess, Event) or guess.kind not in KINDS:
        what = repr(guess.kind) if isinstance(guess, Event) else f"a {type(guess).__name__}"
        raise TypeError(f"guess must be an event of the kind {', '.join(KINDS)}, not {what}.")
    posed = with_system(frozen(guess.solution), system, params)
    free = guess.name if free is None else free
    check_parameter(posed, free, "free")
    options = default_options(guess.solution, tol, order, intervals)
    event = relocate(frozen(guess), posed, free, options, throw)
    event.solution._reason.raise_if_known(throw)
    is_known = event.kind == "hopf" and not is_staged(event) and event.success
    return hopf.described(event) if is_known else event


def relocate(guess: Event, posed: Any, free: str, options: Options, throw: bool) -> Event:
    """`bifurcation_point` for checked arguments. `posed` is the guess's solution with the new
    model."""
    earlier = with_functions_of(guess.solution, frozen(posed))
    earlier = earlier if are_alike(earlier, posed) else frozen(posed)
    if isinstance(posed, Equilibrium):
        models = earlier._model, posed._model
        return solve_critical(
            guess.kind, free, models, posed.z, guess.frequency, options.tol, throw
        )

    subjects, size = (subject_of(earlier), subject_of(posed)), len(posed.names)
    count = len(posed.t) - 1
    for _ in range(_DOUBLINGS + 1):
        shape = Shape(options.layout(count, size), size)
        first, chunks = vector_of(earlier, free, shape), guess._chunks
        solution, error = critical.locate(
            guess.kind, free, shape, chunks, subjects, first, options.tol, throw
        )
        if is_staged(solution) or options.intervals or not options.tol < frozen(solution.error) < 1:
            break
        count *= 2
    return Event(solution.params[free], error, solution, guess.kind, free, _chunks=chunks)
