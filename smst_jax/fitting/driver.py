"""The public call `fit`: it checks the input, runs every start, and reports."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import as_count, as_positive, check_flags
from smst_jax.core.progress import progress_bar
from smst_jax.core.staging import check_loop
from smst_jax.fitting.descent import Descent
from smst_jax.fitting.marquardt import marquardt
from smst_jax.fitting.objective import FEW, Objective, Point, Request
from smst_jax.fitting.result import Fit
from smst_jax.fitting.space import Space
from smst_jax.fitting.track import Run, Stop, Track
from smst_jax.fitting.uncertainty import Uncertainty, assess

#: The most free numbers, and entries, of a Jacobian that is formed and decomposed.
MAX_COLUMNS, MAX_ENTRIES = 2000, 20_000_000
#: Starts that run in one `vmap`.
_MAX_BATCH = 32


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
        noise: The standard deviation of each residual. By default it is estimated from them.
        stderr: False saves an optax fit of many parameters the Jacobian that their errors need.
        tol: The fit ends when a Gauss-Newton step would change no parameter by this share.
        max_steps: By default 200, or 1000 with an `optimizer`.
        jit: Whether to compile the function. By default it is compiled if it can be traced.
        progress: Whether to show a progress bar. By default it appears after some seconds.
    """
    check_flags(stderr=stderr, jit=jit, progress=progress)
    check_loop("fit", residuals, params)
    space = Space(params, free, bounds, log, log_eps=optimizer is not None)
    firsts, tol = space.starts(starts), float(as_positive(tol, "tol"))
    noise = None if noise is None else float(as_positive(noise, "noise"))
    default_steps = 200 if optimizer is None else 1000
    limit = default_steps if max_steps is None else as_count(max_steps, "max_steps", 0, 10**8)
    descent = None if optimizer is None else Descent(optimizer, space)

    objective = Objective(residuals, space, state)
    objective.prepare(firsts, jit)
    rows, columns = objective.size, len(space.first)
    is_small = columns <= MAX_COLUMNS and rows * columns <= MAX_ENTRIES
    if descent is None and not is_small:
        raise ValueError(
            f"{rows} residuals and {columns} free numbers are past Levenberg-Marquardt's limits of "
            f"{MAX_COLUMNS} numbers and {MAX_ENTRIES:.0e} Jacobian entries. Give an optimizer, "
            "such as optax.lbfgs()."
        )
    batch = 1 if descent is not None and descent.searches else min(len(firsts), _MAX_BATCH)
    with_jacobian = descent is None or (columns <= FEW and is_small)

    def evaluate(requests: Sequence[Request], jacobian: bool = with_jacobian) -> list[Point]:
        return objective.evaluate(requests, jacobian=jacobian, batch=batch)

    def begin(track: Track) -> Run:
        if descent is None:
            return marquardt(track)
        return descent.run(track, lambda request: evaluate([request])[0])

    points = _first_points(objective, firsts, evaluate, may_go_eager=jit is None)
    tracks = [Track(point, space, tol, limit) for point in points]
    started = [track for track in tracks if not track.first.failure]
    title = "fit" if objective.is_compiled else "fit, not compiled"
    with progress_bar(
        progress, title, total=None if descent is None else limit, unit="step"
    ) as bar:
        _run_together({track: begin(track) for track in started}, evaluate, bar)

    if stderr and is_small and not with_jacobian:
        finals = evaluate([Request(track.best.u, track.best.state) for track in started], True)
        for track, final in zip(started, finals, strict=True):
            track.best = track.best if final.failure else final
    fits = tuple(_report(track, objective.shape, noise) for track in tracks)
    best = min(fits, key=lambda one: one.loss)
    return best if starts is None else dataclasses.replace(best, starts=fits)


_Evaluate = Callable[[Sequence[Request]], list[Point]]


def _first_points(
    objective: Objective, firsts: list[np.ndarray], evaluate: _Evaluate, *, may_go_eager: bool
) -> list[Point]:
    requests = [Request(objective.space.inward(x), objective.state) for x in firsts]
    points = evaluate(requests)
    if all(point.failure for point in points) and objective.is_compiled and may_go_eager:
        # With concrete values a mesh can grow, and every error has its full message.
        objective.call_first(firsts)
        objective.go_eager()
        points = evaluate(requests)
    if all(point.failure for point in points):
        raise SolveError(f"The fit cannot start. {points[0].failure}")
    return points


def _run_together(runs: dict[Track, Run], evaluate: _Evaluate, bar: Any) -> None:
    """Advance all runs by one request at a time, until each has stopped."""
    answers: dict[Track, Any] = dict.fromkeys(runs)
    while answers:
        requests = {}
        for track, answer in answers.items():
            try:
                requests[track] = runs[track].send(answer)
            except StopIteration as end:
                track.stop = end.value
        bar.set_postfix_str(f"loss {min(track.best.loss for track in runs):.3g}", refresh=False)
        bar.update(max(track.steps for track in runs) - bar.n)
        answers = dict(zip(requests, evaluate(list(requests.values())), strict=True))


def _report(track: Track, shape: tuple[int, ...], noise: float | None) -> Fit:
    space, best = track.space, track.best
    x = space.outward(best.u)
    found = Uncertainty.unknown(len(x))
    if best.jacobian is not None:
        jacobian = best.jacobian / space.slopes(best.u)
        found = assess(jacobian, best.residuals, x, track.typical, noise, best.precision)
    undetermined = tuple(name for name in space.names if name in space.owners[found.undetermined])
    success, reason = _verdict(track)
    is_held = (best.u <= space.low) | (best.u >= space.high)
    if held := [name for name in space.names if name in space.owners[is_held]]:
        reason += f" At a bound: {', '.join(held)}."
    if undetermined:
        reason += f" The data do not determine {', '.join(undetermined)}."

    def shaped(point: Point) -> np.ndarray:
        return np.full(shape, np.nan) if point.failure else point.residuals.reshape(shape)

    return Fit(
        params=space.params_at(x),
        stderr=space.as_tree(found.stderr),
        correlation=found.correlation,
        history=np.array(track.losses),
        path=dict(zip(space.scalars, np.array(track.path).T, strict=True)),
        residuals=shaped(best),
        first_residuals=shaped(track.first),
        state=best.state,
        starts=(),
        labels=space.labels if found.correlation.size else (),
        undetermined=undetermined,
        success=success,
        reason=reason,
    )


def _verdict(track: Track) -> tuple[bool, str]:
    best, stop = track.best, track.stop
    if stop is Stop.NOT_STARTED:
        return False, f"The fit cannot start. {track.failure}"
    if best.jacobian is not None and not best.jacobian.any() and best.loss > 0:
        return False, (
            "The residuals do not change with the free parameters here. Check that the function "
            "reads them from its argument, or start elsewhere."
        )
    if stop is Stop.CONVERGED:
        return True, "Converged: a further step would change neither the parameters nor the loss."
    if best.jacobian is not None and track.is_near_minimum(best):
        return True, f"Converged, though only to within {track.tol**0.5:.0e}."
    if stop is Stop.BLOCKED:
        return False, f"Stopped, since every step toward a lower loss fails. {track.failure}"
    if stop is Stop.STALLED:
        return False, (
            "Stopped, since no step lowers the loss, though its gradient is not zero. The "
            "residuals may jump or be noisy here: smooth them, or start elsewhere."
        )
    return False, f"Stopped at max_steps = {track.max_steps}. To go on, fit again from the result."
