"""What the orbit solvers share: the way from a guess, or from a failed search, to a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from smst_jax.collocation import engine
from smst_jax.collocation.curve import Guess
from smst_jax.collocation.guesses import InitialGuess
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.options import Options
from smst_jax.core.failure import NO_FAILURE, Reason
from smst_jax.core.inputs import Array, ArrayLike, as_floats
from smst_jax.core.pytree import is_staged, stop_gradient
from smst_jax.core.result import checked
from smst_jax.core.sharing import shared_jit
from smst_jax.orbits import homotopy
from smst_jax.orbits.search.arcs import Arc
from smst_jax.system import Model

#: The error is measured at a given time, and in a jump a shift in time counts 1/eps times. So an
#: orbit's default is looser than a manifold's. Periods and parameters are far more accurate.
ORBIT_TOL = 1e-9


def solve_orbit(
    problem: Any,
    initial: InitialGuess,
    first_values: Sequence[ArrayLike],
    options: Options,
    *,
    throw: bool,
    earlier: Any = None,
    refusal: Reason | None = None,
) -> Any:
    """The result of an orbit's `TrajectoryProblem`, from a curve and the free numbers.

    They may be the solution of an `earlier` problem. With a `refusal` nothing is solved, and the
    result is the guess, failed for that reason.
    """
    layout = options.layout(initial.intervals, initial.dimension)
    free = as_floats(stop_gradient(list(first_values)), "guess")
    guess, reason = _guess(*stop_gradient((problem.model, initial)), free, layout)
    if earlier is None:
        posed = problem.pose(guess)
        solution = engine.solve(posed, layout, guess, options, wanted=refusal is None)
    else:
        posed, solution, refusal = homotopy.follow(earlier, problem, layout, guess, options)
    return checked(
        posed.finish(solution, throw, reason + (refusal or NO_FAILURE), NO_FAILURE), throw
    )


@shared_jit
def _guess(
    model: Model, initial: InitialGuess, free: Array, layout: Layout
) -> tuple[Guess, Reason]:
    from_zero = InitialGuess(initial.t - initial.t[0], initial.values, is_result=True)
    return Guess(from_zero.on(layout), free), model.invalid()


class SearchError(Exception):
    """It carries a message and the search's last arc to `failed_orbit`. No user sees it."""

    def __init__(self, message: str, arc: Arc) -> None:
        super().__init__(message)
        self.arc = arc


def failed_orbit(
    error: SearchError, problem: Any, options: Options, *free: Any, throw: bool
) -> Any:
    """The last arc as a failed result, given what `problem.solve` needs of the free numbers."""
    reason = Reason.because(error)
    reason.raise_if_known(throw)  # Now, since making the result compiles the solver.
    return problem.solve(error.arc.as_guess(options), options, *free, throw=False, refusal=reason)


def should_give_up(failures: list[Any], most: int) -> bool:
    """After these failed solves. One with a finite error found the orbit, and only missed `tol`."""
    return len(failures) == most or any(np.isfinite(stop_gradient(one.error)) for one in failures)


def require_concrete(solver: str, *inputs: Any) -> None:
    if is_staged(inputs):
        raise ValueError(
            f"Under jit or vmap, {solver} cannot search for its orbit. Solve once outside, and "
            "pass that orbit as the guess."
        )
