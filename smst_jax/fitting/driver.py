"""The public call `fit`: it checks the input, runs every start, and reports."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import as_count, as_floats, as_positive, check_flags
from smst_jax.core.progress import progress_bar
from smst_jax.core.staging import check_loop
from smst_jax.fitting.descent import Descent, judge
from smst_jax.fitting.marquardt import marquardt
from smst_jax.fitting.objective import FEW, Objective
from smst_jax.fitting.point import Point, Request, norm
from smst_jax.fitting.result import Fit, is_misfit
from smst_jax.fitting.space import Space
from smst_jax.fitting.stationarity import Stationarity
from smst_jax.fitting.track import Run, Stop, Track
from smst_jax.fitting.uncertainty import Uncertainty, assess, chi_square

#: The most free numbers, and entries, of a Jacobian that is formed and decomposed.
MAX_COLUMNS, MAX_ENTRIES = 2000, 20_000_000
#: Starts that run in one `vmap`.
_MAX_BATCH = 32
_SUCCESSES = Stop.CONVERGED, Stop.CLOSE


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
        tol: The fit ends when a Gauss-Newton step would change no parameter by this share.
        max_steps: By default 200, or 1000 with an `optimizer`.
        jit: Whether to compile the function. By default it is compiled if it can be traced.
        progress: Whether to show a progress bar. By default it appears after some seconds.
    """
    check_flags(stderr=stderr, jit=jit, progress=progress)
    check_loop("fit", residuals, params)
    space = Space(params, free, bounds, log, log_eps=optimizer is not None)
    firsts, tol = space.starts(starts), float(as_positive(tol, "tol"))
    if noise is not None and as_floats(noise, "noise").ndim:
        raise ValueError(
            "noise must be one number. If it differs between residuals, divide each by its own, "
            "and give noise=1."
        )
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

    def evaluate_one(request: Request, wants_jacobian: bool) -> Point:
        return evaluate([request], with_jacobian or (wants_jacobian and is_small))[0]

    def begin(track: Track) -> Run[Stop]:
        return marquardt(track) if descent is None else descent.run(track, evaluate_one)

    may_go_eager = jit is None and objective.is_compiled
    tracks = [
        Track(point, space, tol, limit, is_eager=is_eager)
        for point, is_eager in _first_points(objective, firsts, evaluate, may_go_eager)
    ]
    started = [track for track in tracks if not track.first.failure]
    is_compiled = objective.is_compiled and not all(track.is_eager for track in started)
    title, total = "fit" if is_compiled else "fit, not compiled", None if descent is None else limit
    with progress_bar(progress, title, total=total, unit="step") as bar:
        _run_together({track: begin(track) for track in started}, evaluate, bar)
        if may_go_eager:
            blocked = [track for track in started if _go_on_eagerly(track, objective)]
            _run_together({track: begin(track) for track in blocked}, evaluate, bar)
        if descent is not None:
            runs = {
                track: judge(
                    track, may_linearise=is_small and (stderr or track.stop is Stop.CONVERGED)
                )
                for track in started
            }
            _run_together(runs, lambda requests: evaluate(requests, is_small), bar)

    fits = tuple(_report(track, objective.shape, noise) for track in tracks)
    best = fits[tracks.index(_best(started))]
    if is_misfit(best.p_value):
        warnings.warn(_misfit(best.reduced_chi_square), RuntimeWarning, stacklevel=2)
    return best if starts is None else dataclasses.replace(best, starts=fits)


_Evaluate = Callable[[Sequence[Request]], list[Point]]


def _first_points(
    objective: Objective, firsts: list[np.ndarray], evaluate: _Evaluate, may_go_eager: bool
) -> list[tuple[Point, bool]]:
    """Each start's point, and whether that start must go call by call.

    With concrete values a mesh can grow, and every error has its full message. So a start that
    fails when compiled is tried again, whatever becomes of the others.
    """
    requests = [Request(objective.space.inward(x), objective.state) for x in firsts]
    found = [(point, False) for point in evaluate(requests)]
    for at, request in enumerate(requests):
        if may_go_eager and found[at][0].failure:
            plain = objective.plainly(request)
            eager = request._replace(is_eager=True)
            found[at] = plain if plain.failure else evaluate([eager])[0], True
    if all(point.failure for point, _ in found):
        if may_go_eager:
            objective.call_first(firsts)
        raise SolveError(f"The fit cannot start. {found[0][0].failure}")
    return found


def _go_on_eagerly(track: Track, objective: Objective) -> bool:
    """Switch a start to concrete values if they get past the failure that has stopped it."""
    if track.is_eager or track.stop is not Stop.BLOCKED:
        return False
    track.is_eager = not objective.plainly(track.request(track.failed_at)).failure
    return track.is_eager


def _best(tracks: list[Track]) -> Track:
    """The lowest; but of those that are equally low, one that has converged."""
    lowest = min(tracks, key=lambda track: norm(track.best.residuals))
    rivals = [
        track
        for track in tracks
        if track.stop in _SUCCESSES and lowest.best.actual_gain(track.best) >= -track.tol
    ]
    return min(rivals, key=lambda track: norm(track.best.residuals), default=lowest)


def _run_together(runs: dict[Track, Run[Stop]], evaluate: _Evaluate, bar: Any) -> None:
    """Advance all runs by one request at a time, until each has stopped."""
    answers: dict[Track, Any] = dict.fromkeys(runs)
    while answers:
        requests = {}
        for track, answer in answers.items():
            try:
                # On a plateau steps overflow, which the optimisers expect.
                with np.errstate(all="ignore"):
                    requests[track] = runs[track].send(answer)
            except StopIteration as end:
                track.stop = end.value
        bar.set_postfix_str(f"loss {min(track.best.loss for track in runs):.3g}", refresh=False)
        bar.update(max(0, max(track.steps for track in runs) - bar.n))
        answers = dict(zip(requests, evaluate(list(requests.values())), strict=True))


@np.errstate(all="ignore")
def _report(track: Track, shape: tuple[int, ...], noise: float | None) -> Fit:
    space, best = track.space, track.best
    x = space.outward(best.u)
    found = Uncertainty.unknown(len(x))
    is_held = (best.u <= space.low) | (best.u >= space.high)
    if best.jacobian is not None:
        here = Stationarity(track, best)
        is_held |= here.at_bounds
        # A weak column that has converged with the others is real: theirs hold an offset.
        matters = (norm(best.jacobian) > 0) & (~here.is_weak | here.is_settled)
        jacobian = best.jacobian / np.where(matters, space.slopes(best.u), 1.0)
        found = assess(jacobian, best.residuals, x, track.typical, noise, best.precision, matters)
    undetermined = _owners(space, found.undetermined)
    reason = _reason(track)
    if held := _owners(space, is_held):
        reason += f" At a bound: {', '.join(held)}."
    if undetermined:
        reason += f" The data do not determine {', '.join(undetermined)}."
    reduced = p_value = None
    if noise is not None and not best.failure:
        reduced, p_value = chi_square(best.residuals, noise, found.rank)
        reason += f" {_misfit(reduced)}" * is_misfit(p_value)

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
        success=track.stop in _SUCCESSES,
        reason=reason,
        reduced_chi_square=reduced,
        p_value=p_value,
    )


def _owners(space: Space, chosen: np.ndarray) -> tuple[str, ...]:
    return tuple(name for name in space.names if name in space.owners[chosen])


def _misfit(reduced_chi_square: float | None) -> str:
    return (
        f"The model does not fit the data: the reduced chi-square is {reduced_chi_square:.3g}, "
        "where noise alone would give about 1, so the standard errors mean nothing. This may be a "
        "local minimum: try other starts. Otherwise the model is wrong, or noise is too small."
    )


def _reason(track: Track) -> str:
    stop = track.stop
    if stop is Stop.NOT_STARTED:
        return f"The fit cannot start. {track.failure}"
    if stop is Stop.CONVERGED:
        return "Converged: a further step would change neither the parameters nor the loss."
    if stop is Stop.CLOSE:
        return f"Converged, though only to within {track.tol**0.5:.0e}."
    if stop is Stop.PLATEAU and track.is_flat.any():
        return (
            "Stopped on a plateau: the loss hardly changes with "
            f"{', '.join(_owners(track.space, track.is_flat))} here, though it does elsewhere. "
            "Start elsewhere, or give bounds."
        )
    if stop is Stop.PLATEAU:
        return (
            "The residuals do not change with the free parameters here. Check that the function "
            "reads them from its argument. If it does, this is a plateau: start elsewhere."
        )
    if stop is Stop.BLOCKED:
        return f"Stopped, since every step toward a lower loss fails. {track.failure}"
    if stop is Stop.STALLED:
        return (
            "Stopped, since no step lowers the loss, though this is not shown to be a minimum. The "
            "residuals may be flat, jump or be noisy here: start elsewhere, or smooth them."
        )
    return f"Stopped at max_steps = {track.max_steps}. To go on, fit again from the result."
