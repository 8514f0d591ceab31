"""Homoclinic orbits."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from smst_jax.collocation.guesses import Sketch
from smst_jax.collocation.options import Options
from smst_jax.core.failure import Named
from smst_jax.core.inputs import Array, ArrayLike, as_count, as_floats, check_flags
from smst_jax.core.pytree import frozen
from smst_jax.core.tracing import trace
from smst_jax.orbits.connections import HomoclinicOrbit, Setting, solve_connection, turned
from smst_jax.orbits.equilibria import Equilibrium
from smst_jax.orbits.search.homoclinics import Candidate, Hunt, Saddle, count_humps
from smst_jax.orbits.search.paths import NotFound, Path, require_concrete
from smst_jax.orbits.solving import ORBIT_TOL
from smst_jax.system import Model, SlowFast, as_state

#: The bracket is searched from its ends, then from a grid with this many parts.
_GRIDS = (1, 12)
#: Candidates from the search on which Newton's method may fail.
_MAX_TRIALS = 6


def homoclinic_orbit(
    system: SlowFast,
    params: Mapping[str, Any],
    *,
    equilibrium: ArrayLike = None,
    free: str | None = None,
    bracket: tuple[float, float] | None = None,
    humps: int | None = None,
    guess: HomoclinicOrbit | None = None,
    tol: float = ORBIT_TOL,
    order: int | None = None,
    intervals: int | None = None,
    throw: bool = True,
) -> HomoclinicOrbit:
    """The orbit that leaves an equilibrium and returns to it, for a value of one parameter.

    The equilibrium may be a saddle or a saddle-focus, with one unstable or one stable direction.
    Both halves of that manifold are tried. The orbit is differentiable in `params`.

    Args:
        system: The slow-fast system. An ordinary one will do, with `"eps": 1.0`.
        params: Its parameters.
        equilibrium: A state near the equilibrium.
        free: The name of the parameter to solve for.
        bracket: The `(low, high)` values between which to search.
        humps: Chooses among several orbits in the bracket; by default it is one with the fewest. A
            hump is a peak of the first variable that reaches a tenth of its largest excursion
            from the equilibrium, on the same side.
        guess: An earlier orbit, in place of the search; needed under `jit` and `vmap`. It brings
            its own `free`, which may be given anew.
        tol: The bound on the result's `error`, which includes that of cutting the orbit off.
        order: The even order of the Lobatto IIIA scheme.
        intervals: The number of mesh intervals. By default the guess's, or the solver chooses.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    model = Model.of(system, params)
    options = Options.of(tol, order, intervals, size=len(model.names))
    if guess is not None:
        return _from_guess(model, guess, free, options, throw)
    if equilibrium is None or free is None or bracket is None:
        raise TypeError(
            "homoclinic_orbit needs equilibrium, free and bracket, or an earlier orbit as guess."
        )
    names = model.params.check_free_number(free)
    ends: Any
    state: Any = equilibrium.z if isinstance(equilibrium, Equilibrium) else equilibrium
    state, ends = as_state(state, model.names, "equilibrium"), as_floats(bracket, "bracket")
    require_concrete("homoclinic_orbit", model, state, ends, options)
    state, ends = np.asarray(frozen(state)), np.asarray(frozen(ends))
    if ends.shape != (2,) or not ends[0] < ends[1] or (free == "eps" and ends[0] <= 0):
        raise ValueError(
            f"bracket must be (low, high) with low < high, and eps positive, not {bracket}."
        )
    humps = None if humps is None else as_count(humps, "humps", 1, 1000)

    try:
        return _search(model, names, state, ends, humps, options, throw)
    except NotFound as failure:
        setting, refusal = Setting(model, state, state, names, False), failure.reason(throw)
        sketch = failure.path.sketch(options)
        return solve_connection(
            setting, sketch, ends.mean(), state, options, throw=False, refusal=refusal
        )


def _search(
    model: Model,
    free: tuple[str, ...],
    state: np.ndarray,
    bracket: np.ndarray,
    humps: int | None,
    options: Options,
    throw: bool,
) -> HomoclinicOrbit:
    saddle = _saddle(frozen(model), free, state, bracket)
    if is_reversed := saddle.unstable != 1:
        model = reversed_model(model)
        saddle = _saddle(frozen(model), free, state, bracket)
    hunt = Hunt(saddle, free, float(options.tol))
    families = [hunt.family(side) for side in (1.0, -1.0)]

    def candidates() -> Iterator[Candidate]:
        for parts in _GRIDS:
            for family in families:
                hunt.search.add(family, np.linspace(bracket[0], bracket[1], parts + 1))
            for found in hunt:
                yield found
                if best is not None:
                    # Orbits come shortest first: only a finer grid can show one with fewer humps.
                    hunt.search.clear()

    best: HomoclinicOrbit | None = None
    failures: list[HomoclinicOrbit] = []
    counts: set[int] = set()
    for found in candidates():
        count = count_humps(found.path.states, found.saddle.z)
        if count != humps and (humps is not None or (best is not None and count >= min(counts))):
            counts.add(count)
            continue
        head: Any = found.path.values[0, 0] - found.saddle.z
        gauge = head / hunt.chart.scale**2
        setting = Setting(model, head, gauge / np.abs(gauge).max(), free, is_reversed)
        orbit = solve_connection(
            setting,
            found.path.sketch(options),
            found.saddle.value,
            found.saddle.z,
            options,
            throw=False,
        )
        if not orbit.success:
            failures.append(orbit)
            if len(failures) == _MAX_TRIALS or np.isfinite(frozen(orbit.error)):
                break
            continue
        values, rest = map(np.asarray, frozen((orbit._values, orbit.equilibrium)))
        count = count_humps(values.reshape(-1, len(rest)), rest)
        if bracket[0] <= frozen(orbit.params[free[0]]) <= bracket[1]:
            if count == (humps or 1):
                return orbit
            if humps is None and count < min(counts, default=count + 1):
                best = orbit
            counts.add(count)
    if best is not None:
        return best
    if failures:
        return failures[-1].check() if throw else failures[-1]
    raise NotFound(
        _not_found(free[0], bracket, humps, counts, hunt.search.is_spent), Path.at_rest(saddle.z)
    )


def _not_found(
    name: str, bracket: np.ndarray, humps: int | None, counts: set[int], is_spent: bool
) -> str:
    what = "homoclinic orbit" + (f" with {humps} humps" if humps else "")
    why = "the search ran out of steps" if is_spent else "the unstable manifold does not come back"
    why = f"those that were seen have {sorted(counts)} humps" if counts else why
    return (
        f"No {what} was found for {name} between {bracket[0]:.10g} and {bracket[1]:.10g}: {why}. "
        "Try another bracket; a narrower one is searched more closely."
    )


def _saddle(model: Model, free: tuple[str, ...], state: np.ndarray, bracket: np.ndarray) -> Saddle:
    """The equilibrium at the middle of the bracket, or else at a value nearer to an end."""
    saddle = None
    for value in bracket[0] + np.array([0.5, 0.1, 0.9]) * (bracket[1] - bracket[0]):
        found = Saddle.near(model.with_values(free, np.array([value])), value, state)  # type: ignore[arg-type]
        if found is not None and found.unstable in (1, len(state) - 1):
            return found
        saddle = saddle or found
    place: Any = state if saddle is None else saddle.z
    if saddle is None:
        message = "No equilibrium was found near {}. Give a closer state, or check the bracket."
    else:
        message = (
            f"The equilibrium at {{}} has {saddle.unstable} unstable directions of {len(state)}, "
            "but the search needs a saddle with one unstable or one stable direction. Check the "
            "state and the bracket."
        )
    raise NotFound(message.format(Named(place, model.names)), Path.at_rest(place))


def reversed_model(model: Model) -> Model:
    def backward(z: Array, params: Any) -> Array:
        return -model.rates(z, params)

    rates = trace(backward, np.zeros(len(model.names)), model.params)
    return dataclasses.replace(model, rates=rates)


def _from_guess(
    model: Model, guess: HomoclinicOrbit, free: str | None, options: Options, throw: bool
) -> HomoclinicOrbit:
    if not isinstance(guess, HomoclinicOrbit):
        raise TypeError("guess must be an earlier result of homoclinic_orbit.")
    sketch, old = Sketch.of_result(guess, model.names), frozen(guess._setting)
    names = model.params.check_free_number(old.free if free is None else free)
    if old.is_reversed:
        model, sketch = reversed_model(model), Sketch(*turned(sketch.t, sketch.values), True)
    source = guess.params if names[0] in guess.params else model.params.unpack()
    earlier = dataclasses.replace(old, free=names)
    setting = dataclasses.replace(earlier, model=model)
    return solve_connection(
        setting,
        sketch,
        source[names[0]],
        frozen(guess.equilibrium),
        options,
        throw=throw,
        earlier=earlier,
    )
