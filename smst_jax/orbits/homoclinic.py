"""Homoclinic orbits."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from smst_jax.collocation.guesses import Sketch
from smst_jax.collocation.options import Options
from smst_jax.core.inputs import Array, ArrayLike, as_count, as_floats, check_flags
from smst_jax.core.pytree import frozen
from smst_jax.core.tracing import trace
from smst_jax.orbits.connections import HomoclinicOrbit, Setting, solve_connection, turned
from smst_jax.orbits.equilibria import Equilibrium
from smst_jax.orbits.search.homoclinics import Candidate, Hunt, count_humps
from smst_jax.orbits.search.paths import NotFound, Path, require_concrete
from smst_jax.orbits.search.saddles import Branch, Saddle
from smst_jax.orbits.solving import ORBIT_TOL
from smst_jax.system import Model, SlowFast, as_state

#: Each part of the bracket is searched from its ends, then from a grid of this many intervals.
_GRIDS = (1, 12)
#: Candidates from one part on which Newton's method may fail.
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
        bracket: The `(low, high)` values between which to search. If the saddle ends or changes
            its type between them, the search covers the values at which it is one.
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
    backward = functools.cache(lambda: reversed_model(model))
    branch = Branch(frozen(model), lambda: frozen(backward()), free)
    first = branch.nearest(state, bracket)
    ranges = branch.ranges(first, bracket)
    parts = [part for saddles in ranges for part in branch.parts(saddles)]
    parts.sort(key=lambda part: max(part.low - first.value, first.value - part.high))
    hunts = [Hunt(branch, part, float(options.tol)) for part in parts]
    failures: dict[Hunt, list[HomoclinicOrbit]] = {hunt: [] for hunt in hunts}

    def is_given_up(hunt: Hunt) -> bool:
        # A finite error shows that the orbit was found, and only missed the tolerance.
        errors = [frozen(orbit.error) for orbit in failures[hunt]]
        return len(errors) == _MAX_TRIALS or bool(np.isfinite(errors).any())

    def candidates() -> Iterator[tuple[Hunt, Candidate]]:
        for intervals, hunt in itertools.product(_GRIDS, hunts):
            if is_given_up(hunt):
                continue
            hunt.add_grid(intervals)
            for found in hunt:
                yield hunt, found
                # Orbits come shortest first: only a finer grid can show one with fewer humps.
                if best is not None or is_given_up(hunt):
                    hunt.search.clear()
                    break

    best: HomoclinicOrbit | None = None
    counts: set[int] = set()
    for hunt, found in candidates():
        count = count_humps(found.path.states, found.saddle.z)
        if count != humps and (humps is not None or (best is not None and count >= min(counts))):
            counts.add(count)
            continue
        head: Any = found.path.values[0, 0] - found.saddle.z
        gauge = head / hunt.part.middle.scale**2
        is_reversed = found.saddle.is_reversed
        own_model = backward() if is_reversed else model
        setting = Setting(own_model, head, gauge / np.abs(gauge).max(), free, is_reversed)
        orbit = solve_connection(
            setting,
            found.path.sketch(options),
            found.saddle.value,
            found.saddle.z,
            options,
            throw=False,
        )
        if not orbit.success:
            failures[hunt].append(orbit)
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
    if last_tries := [orbits[-1] for orbits in failures.values() if orbits]:
        closest = min(last_tries, key=lambda orbit: float(frozen(orbit.error)))
        return closest.check() if throw else closest
    is_spent = any(hunt.search.is_spent for hunt in hunts)
    message = _not_found(free[0], bracket, ranges, humps, counts, is_spent)
    raise NotFound(message, Path.at_rest(first.z))


def _not_found(
    name: str,
    bracket: np.ndarray,
    ranges: list[list[Saddle]],
    humps: int | None,
    counts: set[int],
    is_spent: bool,
) -> str:
    what = "homoclinic orbit" + (f" with {humps} humps" if humps else "")
    why = "the search ran out of steps" if is_spent else "the unstable manifold does not come back"
    why = f"those that were seen have {sorted(counts)} humps" if counts else why
    ends = [(saddles[0].value, saddles[-1].value) for saddles in ranges]
    if ends != [tuple(bracket)]:
        searched = " and ".join(f"from {low:.8g} to {high:.8g}" for low, high in ends)
        why = (
            "the saddle ends at a fold or changes its type inside the bracket, which was cut "
            f"there. It was searched {searched}, where {why}"
        )
    return (
        f"No {what} was found for {name} between {bracket[0]:.10g} and {bracket[1]:.10g}: {why}. "
        "Try another bracket; a narrower one is searched more closely."
    )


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
