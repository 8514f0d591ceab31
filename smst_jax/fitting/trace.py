"""`fit_trace`: the parameters whose periodic orbit matches a recording of unknown phase."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import ArrayLike, as_count, as_positive, check_flags, require_known
from smst_jax.core.progress import progress_bar
from smst_jax.core.pytree import has_tracer, is_staged
from smst_jax.fitting.recording import Recording, randomness
from smst_jax.fitting.result import Fit, TraceFit
from smst_jax.fitting.smoothing import profiled_errors
from smst_jax.fitting.space import ParameterSpace
from smst_jax.fitting.trace_search import PHASE, TraceSearch
from smst_jax.system import Model, System, as_state
from smst_jax.system.conservation import holding_totals
from smst_jax.system.systems import check_system

#: Below the first chance a fit is a failure. Below the second, the search goes on.
_MISFIT, _DOUBTFUL = 1e-4, 1e-2
#: Residuals below this fraction of the recording's range are the solvers' errors, and no pattern.
_EXACT = 1e-6
#: The samples that each fitted number needs, the phase included.
_SAMPLES_PER_NUMBER = 5
_PATTERN = (
    "The orbit does not fit the recording: {cause}, so the standard errors mean nothing. This may "
    "be a local minimum: try another start. Otherwise the model or a fixed parameter is wrong, or "
    "the noise is correlated, as after a filter."
)


def fit_trace(
    system: System,
    params: Mapping[str, Any],
    start: ArrayLike,
    t: ArrayLike,
    observed: Mapping[str, ArrayLike],
    *,
    free: str | Sequence[str],
    noise: float | Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    log: str | Sequence[str] = (),
    max_steps: int = 30,
    progress: bool | None = None,
) -> TraceFit:
    """Fit a stable periodic orbit to a recording of some variables, whose phase is unknown.

    The first parameters may give another period or number of spikes, or no oscillation. It is a
    success only if it has converged and the residuals look like independent noise.

    Args:
        system: An autonomous system.
        params: All parameters, with a first guess for the free ones.
        start: A rough state.
        t: The times of the samples, even or not, and in any order. They should span two periods.
        observed: The samples of one variable or more, as a mapping or a DataFrame. NaN is a gap.
        free: The names of the parameters to fit.
        noise: Its standard deviation, or one for each name. By default it is estimated.
        bounds: `{name: (low, high)}`, with None for an open end.
        log: Names of positive parameters to vary on a log scale.
        max_steps: The most steps of each least-squares fit on the way.
        progress: Whether to show a progress bar; by default after a few seconds.
    """
    check_flags(progress=progress)
    check_system(system)
    state = require_known(as_state(start, system.names, "start"), "fit_trace")
    if is_staged() or has_tracer((start, params, t, observed)):
        raise TypeError("fit_trace is a Python loop, and cannot run under jit, vmap or grad.")
    data, order = Recording.of(t, observed, system.names)
    names = [system.names[at] for at in data.columns]
    sigma, max_steps = _noise(noise, names), as_count(max_steps, "max_steps", 1, 10**6)
    model = holding_totals(functools.partial(Model.of, system), params, jnp.asarray(state), None)
    space = ParameterSpace(params, free, bounds, log, log_eps=False)
    model.params.check_free(space.names)
    if (fewest := data.is_known.sum(axis=0).min()) < (
        need := _SAMPLES_PER_NUMBER * (len(space.x0) + 1)
    ):
        raise ValueError(f"An observed variable has {fewest} samples, but this fit needs {need}.")

    options = {"bounds": bounds, "log": log, "max_steps": max_steps}
    found: list[tuple[Fit, float, float, str]] = []
    with progress_bar(progress, "fit_trace", unit=" solves") as bar:
        search = TraceSearch(system, model, space.names, state, data, sigma, options, bar)
        for attempt in search.attempts():
            with contextlib.suppress(SolveError):
                found.append((fit := attempt(), *_judged(search, fit, sigma)))
                if found[-1][2] > _DOUBTFUL and fit.success and not found[-1][3]:
                    break
    if not found:
        raise SolveError(
            "The fit cannot start: no periodic orbit was found, at the first parameters or at "
            f"those that the recording suggests. Give nearer ones. {search.last_failure}"
        )
    best, reduced, chance, cause = min(found, key=lambda x: (bool(x[3]), search.size(x[0])))
    if cause:
        warnings.warn(_PATTERN.format(cause=cause), RuntimeWarning, stacklevel=2)
    reason = f"{_PATTERN.format(cause=cause)} {best.reason}" if cause else best.reason
    success = best.success and not cause
    best = dataclasses.replace(
        best, success=success, reduced_chi_square=reduced, p_value=chance, reason=reason
    )
    result = _as_given(search, best, params, names, order)
    if not result.success:
        return result
    x, errors = (np.asarray(space.as_vector(tree)) for tree in (result.params, result.stderr))
    errors = profiled_errors(search, result, x, errors)
    return dataclasses.replace(result, stderr=space.as_tree(errors))


def _noise(noise: Any, names: list[str]) -> np.ndarray | None:
    if isinstance(noise, Mapping) and set(noise) != set(names):
        raise ValueError(f"noise must have the keys {names}, or be one number.")
    each = [noise[name] if isinstance(noise, Mapping) else noise for name in names]
    return None if noise is None else np.array([as_positive(x, "noise") for x in each])


def _judged(search: TraceSearch, fit: Fit, sigma: np.ndarray | None) -> tuple[float, float, str]:
    """The reduced chi-square, its chance, and what is wrong with the fit if anything is."""
    data, orbit = search.data, fit.state.orbit
    residuals, phases = search.table(fit.residuals, fit), data.t / float(orbit.period) % 1
    chances, ratios = [1.0], []
    for r, y, is_known in zip(residuals.T, data.values.T, data.is_known.T, strict=True):
        if np.std(r[is_known]) + abs(np.mean(r[is_known])) > _EXACT * np.ptp(y[is_known]):
            chance, variance = randomness(r[is_known], phases[is_known])
            chances.append(chance * len(data.columns))
            ratios.append(np.mean(r[is_known] ** 2) / variance)
    reduced, chance = max(ratios, default=1.0), min(chances)
    cause = f"the residuals have a pattern, with a reduced chi-square of {reduced:.3g}"
    if sigma is not None and fit.reduced_chi_square is not None and fit.p_value is not None:
        reduced = fit.reduced_chi_square
        if fit.p_value < chance:
            chance, cause = (
                fit.p_value,
                f"the residuals' variance is {reduced:.3g} times the noise's",
            )
    if chance >= _MISFIT:
        is_stable = (np.asarray(orbit.log_multipliers).real < 0).all()
        cause = "" if is_stable else "the orbit that matches it is unstable"
    return float(reduced), float(chance), cause


def _as_given(
    search: TraceSearch, fit: Fit, params: Mapping[str, Any], names: list[str], order: np.ndarray
) -> TraceFit:
    """Without the phase as a parameter, and with the samples in the user's order."""
    back, orbit, data = np.argsort(order), fit.state.orbit, search.data

    def shaped(residuals: np.ndarray) -> np.ndarray:
        return search.table(residuals, fit)[back][:, 0 if len(names) == 1 else slice(None)]

    shift = (fit.params[PHASE] * float(orbit.period) - fit.state.centre) % float(orbit.period)
    changed = {
        "params": dict(params) | {name: fit.params[name] for name in search.free},
        "stderr": {name: fit.stderr[name] for name in search.free},
        "path": {name: x for name, x in fit.path.items() if name != PHASE},
        "undetermined": tuple(name for name in fit.undetermined if name != PHASE),
        "correlation": fit.correlation[:-1, :-1],
        "labels": fit.labels[:-1],
        "residuals": shaped(fit.residuals),
        "first_residuals": shaped(fit.first_residuals),
        "state": orbit,
    }
    observed = dict(zip(names, data.values[back].T, strict=True))
    return TraceFit(**vars(fit) | changed, shift=float(shift), t=data.t[back], observed=observed)
