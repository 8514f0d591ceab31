"""Solve, estimate the error, improve the mesh, and solve again until the error is within `tol`.

With concrete values the loop runs in Python, and the mesh can grow. Under `jit` and `vmap` it is a
`while_loop` around the same steps, in which the mesh points move and their number stays.

Each `attempt` solves by a *working* scheme, and compares with a *reference* of higher order. Its
*amplification* is the factor by which errors in the boundary conditions grow: a condition number.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.attempt import Attempt, attempt
from smst_jax.collocation.curve import Curve, Guess
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.mesh import better_mesh
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import BoundaryValueProblem
from smst_jax.core.compiling import targets_gpu
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.mistakes import NO_JACOBIAN
from smst_jax.core.pytree import (
    is_traced,
    library_for,
    pytree,
    select,
    static,
    stop_gradient,
    zeros_like_result,
)
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.scales import NOISE

#: New meshes of one size. A few equidistribute the error, but a thin layer takes more.
_MAX_ROUNDS = 12
#: A stall is a round that does not halve the error. This many end the rounds on one size of mesh.
_MAX_STALLS = 3
#: Sizes of mesh on which Newton's method may fail.
_MAX_FAILED_SIZES = 2
#: The entries in a Jacobian's blocks from which a batch gains nothing on a CPU.
_MAX_BATCHED_ENTRIES = 2**14
#: Below this error the curve is resolved, so a finer mesh that gains nothing has met rounding.
_RESOLVED = 1e-7
#: An amplification that leaves no digits, and one that may be the noise of a singular Jacobian.
_SINGULAR_AMPLIFICATION, _NEARLY_SINGULAR = 1 / NOISE, 1e-3 / NOISE
#: Above this amplification, a tenfold rise from the working scheme to the reference is a warning.
_ILL_CONDITIONED = 1e4


@pytree
class Solution:
    """The last attempt of `solve`. It carries no derivatives: see `derivative.attach`."""

    attempt: Attempt
    tol: Array
    #: A finer mesh did not lower an error that was already small.
    stagnant: Array
    layout: Layout = static()
    #: The differentiable curve and free numbers, if they come from an augmented problem.
    attached: tuple[Curve, Array] | None = None

    @property
    def is_final(self) -> bool:
        """For concrete values: whether a larger mesh is not needed, or would not help."""
        return bool(_is_final(jax.device_get(self.attempt), self.tol))

    def reason(self, clock: tuple[ArrayLike, ArrayLike] = (0.0, 1.0)) -> Reason:
        """Why it failed, if it did. The user's time is `clock[0] + clock[1] * mesh time`."""
        last, layout = self.attempt, self.layout
        errors = jnp.where(last.finite, jnp.nan_to_num(last.local_errors), jnp.inf)
        worst = jnp.argmax(errors * layout.error_weights)
        missed = ~(last.error <= self.tol)
        checks = [
            (missed & last.lacks_jacobian, NO_JACOBIAN.format(place="just after t = {t:.6g}")),
            (missed & ~last.finite.all(), _NOT_FINITE),
            (_is_singular(last), _SINGULAR),
            (~last.converged, _DIVERGED),
            (missed & (_is_rounding(last, self.tol) | self.stagnant), _ROUNDING),
            (_may_be_singular(last), _MAYBE_SINGULAR),
            (missed, _TOO_COARSE),
        ]
        return Reason.of(
            [(failed, text.replace("INTERVALS", str(layout.intervals))) for failed, text in checks],
            t=clock[0] + clock[1] * last.curve.mesh[worst],
            error=last.error,
            tol=self.tol,
            amplification=jnp.nan_to_num(last.amplification.max(), nan=jnp.inf, posinf=jnp.inf),
        )


_NOT_FINITE = (
    "The field or its derivative is NaN or infinite just after t = {t:.6g}. Check the parameters, "
    "and that the guess and the solution stay where the field is defined and smooth."
)
_SINGULAR = (
    "The problem is singular: an error in the boundary conditions grows by a factor of "
    "{amplification:.0e}. The solution is not isolated or does not exist, or the conditions are "
    "not transverse to the flow. Change the conditions; a nonlinear problem may need another guess."
)
_MAYBE_SINGULAR = (
    "The problem may be singular: an error in the boundary conditions grows by a factor of "
    "{amplification:.0e}, and by more at a higher order, so the solution may not be isolated. "
    "Check the conditions, or use more intervals."
)
_DIVERGED = (
    "Newton's method did not converge on INTERVALS intervals. There may be no solution near the "
    "guess: give a closer one, such as the result for nearby parameters, or more intervals."
)
_ROUNDING = (
    "tol = {tol:.1e} is out of reach: rounding errors limit this problem to about {error:.1e}. "
    "Use a larger tol. A jump in the field has the same effect: check that it is smooth."
)
_TOO_COARSE = (
    "The error is {error:.1e} on INTERVALS intervals, above tol = {tol:.1e}; it is worst near "
    "t = {t:.6g}. Use more intervals or a larger tol, and check that the field is smooth there."
)


class _Request(NamedTuple):
    problem: BoundaryValueProblem
    origin: BoundaryValueProblem
    guess: Guess
    tol: Array
    wanted: ArrayLike
    max_rounds: ArrayLike
    #: A failure of Newton's method counts as this many stalls.
    failure_cost: ArrayLike


def solve(
    problem: BoundaryValueProblem,
    first: Layout,
    guess: Guess,
    options: Options,
    *,
    wanted: ArrayLike = True,
    origin: BoundaryValueProblem | None = None,
    retry: bool = True,
) -> Solution:
    """Solve from a guess on the `first` layout. If `wanted` is false, return the guess: traced
    code cannot skip the call after an earlier failure.

    `origin` is a nearby problem that the guess solves. Unless `retry`, a failure of Newton's
    method is final, with no try on another mesh: the caller has a better remedy.
    """
    rounds, failure_cost = _MAX_ROUNDS if options.adapt else 1, 1 if retry else _MAX_STALLS
    request = stop_gradient(
        _Request(problem, origin or problem, guess, options.tol, wanted, rounds, failure_cost)
    )
    if is_traced(request):
        return Solution(_adapt_traced(request, first), request.tol, jnp.zeros((), bool), first)

    request = request._replace(wanted=np.bool_(wanted))
    solution, start, failed_sizes = None, request.guess, 0
    for layout in options.layouts(first, guess.curve.values.shape[-1]):
        before = np.inf
        if solution is not None:
            start = _next_guess(
                solution.layout, layout, solution.attempt, request.guess, request.tol
            )
            before = float(solution.attempt.error)
        last = _adapt_eagerly(request, layout, start)
        stagnant: Any = np.bool_(before / 2 < float(last.error) < _RESOLVED)
        solution = Solution(last, request.tol, stagnant, layout)
        failed_sizes += not np.isfinite(float(last.error))
        gives_up = not wanted or stagnant or failed_sizes >= (_MAX_FAILED_SIZES if retry else 1)
        if gives_up or solution.is_final:
            break
    return cast(Solution, solution)


class _Refinement(NamedTuple):
    """The state of the loop over meshes of one size."""

    rounds: Array
    stalls: Array
    #: The least error so far.
    best: Array
    running: Array

    def after(self, last: Attempt, request: _Request) -> "_Refinement":
        """Written so that it runs on numpy values and on traced ones."""
        has_halved = last.error < self.best / 2
        stalls = self.stalls + 1 * ~has_halved + request.failure_cost * ~last.converged
        running = (self.rounds + 1 < request.max_rounds) & (stalls < _MAX_STALLS) & request.wanted
        best = library_for(last.error).minimum(last.error, self.best)
        return _Refinement(self.rounds + 1, stalls, best, running & ~_is_final(last, request.tol))


_START = _Refinement(np.int64(0), np.int64(0), np.float64(np.inf), np.True_)  # type: ignore[arg-type]


def _adapt_eagerly(request: _Request, layout: Layout, start: Guess) -> Attempt:
    progress, origin = _START, request.origin
    while True:
        last = attempt(request.problem, origin, layout, start, request.tol, request.wanted)
        progress = progress.after(jax.device_get(last), request)
        if not progress.running:
            return last
        start = _next_guess(layout, layout, last, request.guess, request.tol)
        origin = request.problem


@jax.jit
def _adapt_traced(request: _Request, layout: Layout) -> Attempt:
    """Under `vmap`, a CPU solves large problems in turn: each then stays in its cache, and one
    that needs many steps holds up no other."""
    values = request.guess.curve.values
    if targets_gpu() or values.size * values[0].size < _MAX_BATCHED_ENTRIES:
        return _adapt_in_a_loop(request, layout)
    return jax.custom_batching.sequential_vmap(_adapt_in_a_loop)(request, layout)


def _adapt_in_a_loop(request: _Request, layout: Layout) -> Attempt:
    problem, guess, tol = request.problem, request.guess, request.tol

    def one_round(state: tuple[Attempt, _Refinement]) -> tuple[Attempt, _Refinement]:
        last, progress = state
        is_first = progress.rounds == 0
        start = jax.lax.cond(
            is_first, lambda: guess, lambda: _next_guess(layout, layout, last, guess, tol)
        )
        last = attempt(
            problem, select(is_first, request.origin, problem), layout, start, tol, request.wanted
        )
        return last, progress.after(last, request)

    placeholder = zeros_like_result(attempt, problem, problem, layout, guess, tol, request.wanted)
    return jax.lax.while_loop(lambda state: state[1].running, one_round, (placeholder, _START))[0]


@shared_jit
def _next_guess(old: Layout, new: Layout, last: Attempt, first: Guess, tol: Array) -> Guess:
    """The last solution on a better mesh, or the first guess again if Newton's method failed."""
    mesh = better_mesh(old, new, last, tol)
    solved = Guess(last.curve, last.free)
    if first.curve.values.shape == last.curve.values.shape:
        source = select(last.converged, solved, first)
        return Guess(Curve.sample(source.curve, mesh, new.nodes), source.free)
    both = (Guess(Curve.sample(one.curve, mesh, new.nodes), one.free) for one in (solved, first))
    return select(last.converged, *both)


def _is_singular(last: Attempt) -> Array:
    """A singular Jacobian's amplification is rounding noise: huge, and never twice the same."""
    working, reference = last.amplification[0], last.amplification[1]
    is_huge = (reference > _NEARLY_SINGULAR) & (working > _NEARLY_SINGULAR)
    differs = (working > 1.1 * reference) | (reference > 1.1 * working)
    return last.no_correction | (reference > _SINGULAR_AMPLIFICATION) | (is_huge & differs)


def _may_be_singular(last: Attempt) -> Array:
    """A coarse mesh makes a singular problem regular, but less so at a higher order."""
    working, reference = last.amplification[0], last.amplification[1]
    return (reference > _ILL_CONDITIONED) & (reference > 10 * working)


def _is_rounding(last: Attempt, tol: Array) -> Array:
    """Whether the error is about the rounding noise, and that is not far below `tol`."""
    return last.converged & (last.error < NOISE + 10 * last.noise) & (last.noise > tol / 30)


def _is_final(last: Attempt, tol: Array) -> Array:
    """Whether no other mesh is needed, or none would help."""
    settled = ((last.error <= tol) | _is_rounding(last, tol)) & ~_may_be_singular(last)
    return settled | (_is_singular(last) & (last.converged | last.no_correction))
