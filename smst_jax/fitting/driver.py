"""The public call `fit`: it checks the input, runs every start, and reports."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import as_count, as_floats, as_positive, check_flags
from smst_jax.core.progress import progress_bar
from smst_jax.core.staging import check_loop
from smst_jax.fitting.descent import OptaxDescent, final_status
from smst_jax.fitting.iterates import SUCCESSES, FitIterate, FitRun, Query, Task, Termination, norm
from smst_jax.fitting.marquardt import levenberg_marquardt
from smst_jax.fitting.objective import FEW_COLUMNS, Objective
from smst_jax.fitting.report import MISFIT, report
from smst_jax.fitting.result import Fit, is_misfit
from smst_jax.fitting.space import ParameterSpace

#: The most free numbers, and entries, of a Jacobian that is formed and decomposed.
MAX_COLUMNS, MAX_ENTRIES = 2000, 20_000_000
#: Starts that run in one `vmap`.
_MAX_BATCH = 32

_Evaluate = Callable[[Sequence[Query]], list[FitIterate]]


def fit(
    residuals: Callable[..., Any],
    params: Mapping[str, Any],
    *,
    free: str | Sequence[str],
    optimizer: Any = None,
    state: Any = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    log: str | Sequence[str] = (),
    starts: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    noise: float | None = None,
    stderr: bool = True,
    tol: float = 1e-10,
    max_steps: int | None = None,
    jit: bool | None = None,
    progress: bool | None = None,
) -> Fit:
    """The parameters that minimise the loss `Σ residuals(params)² / 2`.

    A step at which a solver fails, or a residual is NaN, is shortened. A fit that does not reach a
    minimum returns its best point, with `success` false; one that cannot start raises.

    Args:
        residuals: A function of `params` that returns an array, such as model minus data.
        params: All parameters, with a first guess for the free ones.
        free: The names of those to fit. Each is a number, an array or any pytree of them.
        optimizer: Any optax transformation; by default, Levenberg-Marquardt.
        state: Something to carry from step to step, such as an orbit. The function is then
            `residuals(params, state) -> (array, state)`, and gets the last accepted step's.
        bounds: `{name: (low, high)}`, with None for an open end. `eps` stays positive unasked.
        log: Names of positive parameters to vary on a log scale.
        starts: Several first guesses, as `{name: values}` or as a list of mappings. The result is
            the best fit, and holds them all.
        noise: The standard deviation of all residuals. By default it is estimated from them. If it
            is given, the result has a reduced chi-square, and one far above 1 gives a warning.
        stderr: False saves an optax fit of many parameters the Jacobian that their errors need.
        tol: The fit ends when a Gauss-Newton step would change no parameter by this fraction.
        max_steps: By default 200, or 1000 with an `optimizer`.
        jit: Whether to compile the function. By default it is compiled if it can be traced.
        progress: Whether to show a progress bar. By default it appears after some seconds.
    """
    check_flags(stderr=stderr, jit=jit, progress=progress)
    check_loop("fit", residuals, params)
    space = ParameterSpace(params, free, bounds, log, log_eps=optimizer is not None)
    guesses, tol = space.starts(starts), float(as_positive(tol, "tol"))
    if noise is not None and as_floats(noise, "noise").ndim:
        raise ValueError(
            "noise must be one number. If it differs between residuals, divide each by its own, "
            "and give noise=1."
        )
    noise = None if noise is None else float(as_positive(noise, "noise"))
    default_steps = 200 if optimizer is None else 1000
    limit = default_steps if max_steps is None else as_count(max_steps, "max_steps", 0, 10**8)
    descent = None if optimizer is None else OptaxDescent(optimizer, space)

    batch = 1 if descent and descent.evaluates_loss else min(len(guesses), _MAX_BATCH)
    objective = Objective(residuals, space, state, guesses, batch)
    is_compiled = objective.prepare(jit)
    rows, columns = math.prod(objective.shape), len(space.x0)
    is_small = columns <= MAX_COLUMNS and rows * columns <= MAX_ENTRIES
    if descent is None and not is_small:
        raise ValueError(
            f"{rows} residuals and {columns} free numbers are past Levenberg-Marquardt's limits of "
            f"{MAX_COLUMNS} numbers and {MAX_ENTRIES:.0e} Jacobian entries. Give an optimizer, "
            "such as optax.lbfgs()."
        )

    def evaluate(
        queries: Sequence[Query], wants_jacobian: bool = descent is None
    ) -> list[FitIterate]:
        return objective.evaluate(queries, is_small and (wants_jacobian or columns <= FEW_COLUMNS))

    def minimise(run: FitRun) -> Task[Termination]:
        return levenberg_marquardt(run) if descent is None else descent.minimise(run, evaluate)

    may_go_eager = jit is None and is_compiled
    queries = [Query(space.to_u(x), objective.state, not is_compiled) for x in guesses]
    firsts = _first_iterates(objective, queries, evaluate, may_go_eager)
    runs = [FitRun(first, space, tol, limit, is_eager) for first, is_eager in firsts]
    started = [run for run in runs if not run.first.failure]
    title = "fit, not compiled" if all(run.is_eager for run in started) else "fit"
    with progress_bar(progress, title, total=limit if descent else None, unit="step") as bar:
        _run_in_lockstep({run: minimise(run) for run in started}, evaluate, bar)
        blocked = [run for run in started if may_go_eager and _switch_to_eager(run, objective)]
        _run_in_lockstep({run: minimise(run) for run in blocked}, evaluate, bar)
        if descent is not None:
            tasks = {run: final_status(run, is_small, stderr) for run in started}
            _run_in_lockstep(tasks, lambda queries: evaluate(queries, True), bar)

    fits = tuple(report(run, objective.shape, noise) for run in runs)
    best = fits[runs.index(_best(started))]
    if is_misfit(best.p_value):
        warnings.warn(MISFIT.format(best.reduced_chi_square), RuntimeWarning, stacklevel=2)
    return best if starts is None else dataclasses.replace(best, starts=fits)


def _first_iterates(
    objective: Objective, queries: list[Query], evaluate: _Evaluate, may_go_eager: bool
) -> list[tuple[FitIterate, bool]]:
    """Each start's iterate, and whether that start must be evaluated eagerly.

    With concrete values a mesh can grow, and every error has its full message. So a start that
    fails when compiled is tried again, whatever becomes of the others.
    """
    found = []
    for query, first in zip(queries, evaluate(queries), strict=True):
        if may_go_eager and first.failure:
            query, first = query._replace(is_eager=True), objective.without_derivatives(query)
            first = first if first.failure else evaluate([query])[0]
        found.append((first, query.is_eager))
    if all(first.failure for first, _ in found):
        if may_go_eager:
            objective.first_call()  # It raises the function's own error, with its traceback.
        raise SolveError(Termination.NOT_STARTED.value.format(failure=found[0][0].failure))
    return found


def _switch_to_eager(run: FitRun, objective: Objective) -> bool:
    """Switch a blocked run to concrete values if they avoid its failure; say whether it was."""
    if run.is_eager or run.status is not Termination.BLOCKED:
        return False
    run.is_eager = not objective.without_derivatives(run.query(run.last_failed.u)).failure
    return run.is_eager


def _best(runs: list[FitRun]) -> FitRun:
    """The lowest; but of those that are equally low, one that has converged."""
    runs = sorted(runs, key=lambda run: norm(run.best.residuals))
    ties = (run for run in runs if run.status in SUCCESSES and runs[0].ties_best(run.best))
    return next(ties, runs[0])


def _run_in_lockstep(tasks: dict[FitRun, Task[Termination]], evaluate: _Evaluate, bar: Any) -> None:
    """Advance all tasks by one query at a time, until each has given its run a status."""
    answers: dict[FitRun, Any] = dict.fromkeys(tasks)
    while answers:
        queries = {}
        for run, answer in answers.items():
            try:
                # On a plateau steps overflow, which the optimisers expect.
                with np.errstate(all="ignore"):
                    queries[run] = tasks[run].send(answer)
            except StopIteration as end:
                run.status = end.value
        bar.set_postfix_str(f"loss {min(run.best.loss for run in tasks):.3g}", refresh=False)
        bar.update(max(0, max(run.steps for run in tasks) - bar.n))
        answers = dict(zip(queries, evaluate(list(queries.values())), strict=True))
