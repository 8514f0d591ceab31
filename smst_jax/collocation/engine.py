"""Solve, estimate the error, improve the mesh, and solve again until the error is within `tol`.

With concrete values the loop runs in Python, and the mesh can grow. Under `jit` and `vmap` it is a
`while_loop` around the same steps, in which the mesh points move and their number stays.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.attempt import Attempt, Guess, attempt
from smst_jax.collocation.curve import Curve
from smst_jax.collocation.linear import is_parallel
from smst_jax.collocation.mesh import better_mesh
from smst_jax.collocation.options import Options
from smst_jax.collocation.problem import Layout, Problem
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.mistakes import NO_JACOBIAN
from smst_jax.core.pytree import frozen, is_traced, pytree, select, static, zeros_like_result

_MAX_ROUNDS = 12
#: Rounds on one size of mesh that may fail to halve the error.
_PATIENCE = 3
#: Sizes of mesh on which Newton's method may fail.
_MAX_FAILED_SIZES = 2
#: The entries in a Jacobian's blocks from which a batch gains nothing on a CPU.
_LARGE = 2**14


@pytree
class Solution:
    """The engine's last attempt. It carries no derivatives: see `derivative.attach`."""

    attempt: Attempt
    tol: Array
    #: A finer mesh did not lower an error that was already small.
    stagnant: Array
    layout: Layout = static()
    #: What `attach` would give, if a larger problem has given the derivatives already.
    attached: tuple[Curve, Array] | None = None

    @property
    def is_final(self) -> bool:
        """For concrete values: whether a larger mesh is not needed, or would not help."""
        return bool(_is_final(_on_host(self.attempt), self.tol))

    def reason(self, clock: tuple[ArrayLike, ArrayLike] = (0.0, 1.0)) -> Reason:
        """Why it failed, if it did. The user's time is `clock[0] + clock[1] * mesh time`."""
        last, layout = self.attempt, self.layout
        badness = jnp.where(last.finite, jnp.nan_to_num(last.local_errors), jnp.inf)
        worst = jnp.argmax(badness * layout.importance)
        missed = ~_is_accurate(last, self.tol)
        checks = [
            (missed & last.lacks_jacobian, NO_JACOBIAN.format(place="just after t = {t:.6g}")),
            (missed & ~last.finite.all(), _NOT_FINITE),
            (_is_singular(last), _SINGULAR),
            (~last.converged, _DIVERGED),
            (missed & (_is_rounding(last, self.tol) | self.stagnant), _ROUNDING),
            (_hides_singularity(last), _MAYBE_SINGULAR),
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


class _Task(NamedTuple):
    problem: Problem
    origin: Problem
    guess: Guess
    tol: Array
    wanted: ArrayLike
    rounds: ArrayLike
    #: The setbacks that a failure of Newton's method counts for.
    penalty: ArrayLike


def solve(
    problem: Problem,
    layout: Layout,
    guess: Guess,
    options: Options,
    *,
    wanted: ArrayLike = True,
    origin: Problem | None = None,
    persist: bool = True,
) -> Solution:
    """Solve a problem from a guess on `layout`. If `wanted` is false, return the guess.

    `origin` is a nearby problem that the guess solves. Unless `persist`, a failure of Newton's
    method is final, with no try on another mesh: the caller has a better remedy.
    """
    rounds, penalty = _MAX_ROUNDS if options.adapt else 1, 1 if persist else _PATIENCE
    task = frozen(_Task(problem, origin or problem, guess, options.tol, wanted, rounds, penalty))
    if is_traced(task):
        return Solution(_adapt_traced(task, layout), task.tol, jnp.zeros((), bool), layout)

    task = task._replace(wanted=np.bool_(wanted))
    start, previous_error, failed_sizes = task.guess, np.inf, 0
    while True:
        last = _adapt_eagerly(task, layout, start)
        error = float(last.error)
        stagnant: Any = np.bool_(previous_error / 2 < error < 1e-7)
        solution = Solution(last, task.tol, stagnant, layout)
        failed_sizes += not np.isfinite(error)
        larger = options.grown(layout, guess.curve.values.shape[-1])
        gives_up = not wanted or stagnant or failed_sizes >= (_MAX_FAILED_SIZES if persist else 1)
        if larger is None or gives_up or solution.is_final:
            return solution
        start = _next_guess(layout, larger, last, task.guess, task.tol)
        layout, previous_error = larger, error


class _Progress(NamedTuple):
    rounds: Array
    setbacks: Array
    best: Array
    going: Array

    def after(self, last: Attempt, task: _Task) -> "_Progress":
        """Written so that it runs on numpy values and on traced ones."""
        setbacks = (
            self.setbacks + 1 * ~(last.error < self.best / 2) + task.penalty * ~last.converged
        )
        going = (self.rounds + 1 < task.rounds) & (setbacks < _PATIENCE) & task.wanted
        best = (np if isinstance(last.error, np.ndarray) else jnp).minimum(last.error, self.best)
        return _Progress(self.rounds + 1, setbacks, best, going & ~_is_final(last, task.tol))


_START = _Progress(np.int64(0), np.int64(0), np.float64(np.inf), np.True_)  # type: ignore[arg-type]


def _adapt_eagerly(task: _Task, layout: Layout, start: Guess) -> Attempt:
    progress, origin = _START, task.origin
    while True:
        last = attempt(task.problem, origin, layout, start, task.tol, task.wanted)
        progress = progress.after(_on_host(last), task)
        if not progress.going:
            return last
        start, origin = _next_guess(layout, layout, last, task.guess, task.tol), task.problem


@jax.jit
def _adapt_traced(task: _Task, layout: Layout) -> Attempt:
    """Under `vmap`, a CPU solves large problems in turn: each then stays in its cache, and one
    that needs many steps holds up no other."""
    values = task.guess.curve.values
    if is_parallel() or values.size * values[0].size < _LARGE:
        return _adapt_in_a_loop(task, layout)
    return jax.custom_batching.sequential_vmap(_adapt_in_a_loop)(task, layout)


def _adapt_in_a_loop(task: _Task, layout: Layout) -> Attempt:
    problem, guess, tol = task.problem, task.guess, task.tol

    def one_round(state: tuple[Attempt, _Progress]) -> tuple[Attempt, _Progress]:
        last, progress = state
        is_first = progress.rounds == 0
        start = jax.lax.cond(
            is_first, lambda: guess, lambda: _next_guess(layout, layout, last, guess, tol)
        )
        last = attempt(
            problem, select(is_first, task.origin, problem), layout, start, tol, task.wanted
        )
        return last, progress.after(last, task)

    blank = zeros_like_result(attempt, problem, problem, layout, guess, tol, task.wanted)
    return jax.lax.while_loop(lambda state: state[1].going, one_round, (blank, _START))[0]


@jax.jit
def _next_guess(old: Layout, new: Layout, last: Attempt, first: Guess, tol: Array) -> Guess:
    """The last solution on a better mesh, or the first guess again if Newton's method failed."""
    mesh = better_mesh(old, new, last, tol)
    solved = Guess(last.curve, last.free)
    if first.curve.values.shape == last.curve.values.shape:
        source = select(last.converged, solved, first)
        return Guess(Curve.sample(source.curve, mesh, new.slots), source.free)
    both = (Guess(Curve.sample(one.curve, mesh, new.slots), one.free) for one in (solved, first))
    return select(last.converged, *both)


def _on_host(last: Attempt) -> Attempt:
    return jax.tree.map(np.asarray, last)


def _is_singular(last: Attempt) -> Array:
    """A singular Jacobian's amplification is rounding noise: huge, and never twice the same."""
    working, reference = last.amplification[0], last.amplification[1]
    differs = (working > 1.1 * reference) | (reference > 1.1 * working)
    return last.no_step | (reference > 1e14) | ((reference > 1e11) & (working > 1e11) & differs)


def _hides_singularity(last: Attempt) -> Array:
    """A coarse mesh makes a singular problem regular, but less so at a higher order."""
    working, reference = last.amplification[0], last.amplification[1]
    return (reference > 1e4) & (reference > 10 * working)


def _is_accurate(last: Attempt, tol: Array) -> Array:
    return last.error <= tol


def _is_rounding(last: Attempt, tol: Array) -> Array:
    return last.converged & (last.error < 1e-14 + 10 * last.noise) & (last.noise > tol / 30)


def _is_final(last: Attempt, tol: Array) -> Array:
    """Whether no other mesh is needed, or none would help."""
    settled = (_is_accurate(last, tol) | _is_rounding(last, tol)) & ~_hides_singularity(last)
    return settled | (_is_singular(last) & (last.converged | last.no_step))
