"""Cycles whose period grows without bound, and the loop or the fold in which they end."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from smst_jax.bifurcations.equilibria import solve_bifurcation
from smst_jax.bifurcations.event import Event
from smst_jax.branches.family import Ending, Point, Ranges
from smst_jax.collocation.guesses import InitialGuess
from smst_jax.collocation.options import Options
from smst_jax.orbits.equilibria import find_equilibrium
from smst_jax.orbits.homoclinic import solve_loop
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.linearisation import linearise
from smst_jax.orbits.search.saddles import SaddleBranch, SaddlePoint, cut_for

#: A parameter that changes by less than this fraction has all but reached its limit.
_SETTLED = 1e-6
#: Within rounding of a fold, Newton's method cannot tell whether there is a saddle. So that must
#: also exist this fraction of the parameter away, on both sides.
_BESIDE = 1e-8
#: The fraction of its extent by which a cycle may differ from its limit.
_AGREES = 1e-2
#: The growth of the period over which all else must stand still, and that over which the
#: parameter's change shows its scale.
_GROWTHS = 1.3, 4.0
#: A state stands still if at its speed it would cover this fraction of the cycle in a period. Once
#: rounding stops the steps, this and `_SETTLED` may be the second factor larger.
_STILL, _IF_STUCK = 2e-3, 100.0
#: A curve of bifurcations whose cycles come this near a saddle cannot be told from a curve of
#: homoclinic orbits.
_MERGED = 1e-7
#: The slowest places on a cycle that are tried as saddles, and the distance that is far from one.
_MAX_PAUSES, _AWAY = 16, 0.1
#: It has turned into a saddle's unstable direction if the other modes are below this fraction.
_TURNED = 1e-2


def at_infinite_period(
    name: str, points: list[Point], ranges: Ranges, is_stuck: bool, free: str | None = None
) -> Ending | None:
    """The period must grow while all else stands still, and an equilibrium must be what slows the
    cycle: a saddle beside it, or a fold about to appear on it. Else the period may only peak. A
    curve of bifurcations has a `free` parameter."""
    last, slack = points[-1], _IF_STUCK if is_stuck else 1.0
    t, z = np.asarray(last.solution.t), np.asarray(last.solution.z)
    extents = np.maximum(np.ptp(last.extremes, axis=0), _SETTLED * ranges.variables)
    speeds = (np.abs(np.diff(z, axis=0)) / extents).max(axis=1) / np.diff(t)
    # On a canard, too, the period grows while the parameter stands still, but no state does.
    if speeds.min() * t[-1] > slack * _STILL:
        return None
    before, long_before = (
        next((x for x in reversed(points) if factor * float(x.solution.period) < t[-1]), points[0])
        for factor in _GROWTHS
    )
    if _GROWTHS[0] * float(before.solution.period) >= t[-1]:
        return None
    has_moved = (np.abs(before.extremes - last.extremes) > _AGREES * extents).any()
    move = abs(before.value - last.value)
    scale = max(last.scale, abs(long_before.value - last.value))
    model, slowest = last.solution.problem.model, z[np.argmin(speeds)]
    state, _, failure = find_equilibrium(model, slowest, np.float64(_SETTLED))
    distance = np.inf if failure.failed else (np.abs(state - slowest) / extents).max()
    reason = (
        f"Period growing without bound: it has reached {t[-1]:.6g} at {name} = "
        f"{last.value:.12g}, where the cycles end in "
    )
    if distance <= _AGREES:
        has_merged = free is not None and distance < _MERGED * slack**2
        if not (has_merged or (not has_moved and move <= slack * _SETTLED * scale)):
            return None
        for shift in _BESIDE * last.scale * np.array([[-1], [1]] if free is None else []):
            beside = model.with_values((name,), last.value + shift)
            if find_equilibrium(beside, slowest, np.float64(_SETTLED))[2].failed:
                return None
        solved = free or name
        value, earlier = (np.float64(x.solution.params[solved]) for x in (last, before))
        rough = Event(
            value, abs(value - earlier) + last.value_error, last.solution, "homoclinic", solved
        )
        return Ending("infinite_period", reason + "a homoclinic or heteroclinic loop.", end=rough)
    if has_moved:
        return None
    fold = solve_bifurcation("fold", name, (model, model), slowest, 0.0, _SETTLED, False)
    is_confirmed = bool(fold.success) and abs(float(fold.value) - last.value) <= 10 * move
    if not (is_confirmed and (np.abs(fold.solution.z - slowest) <= _AGREES * extents).all()):
        return None
    end = Event(fold.value, fold.error, fold.solution, "snic", name)
    return Ending(
        "infinite_period", reason + "a saddle-node on the cycle.", float(fold.value), end=end
    )


def solved_end(ending: Ending, options: Options) -> Event | None:
    """The connecting orbit in place of the last cycle, if it can be solved for. In a loop through
    several saddles, that is the first connection which the parameter breaks."""
    if (rough := ending.end) is None or rough.kind != "homoclinic":
        return rough
    model, name, value = rough.solution.problem.model, rough.name, float(rough.value)
    cycle = Arc.of_guess(InitialGuess.of_result(rough.solution))
    passes = _passes(cycle, SaddleBranch.of(model, (name,)), value)
    kind = "homoclinic" if len({id(saddle) for _, saddle in passes}) < 2 else "heteroclinic"
    for saddles, leg in _legs(cycle, passes, float(options.tol)):
        with contextlib.suppress(np.linalg.LinAlgError):
            orbit = solve_loop(
                model, (name,), leg, saddles, saddles[0].scale, options, len(cycle.values)
            )
            found = np.float64(orbit.params[name])
            if orbit.success and abs(found - value) <= 10 * rough.error + _SETTLED * abs(value):
                error = max(
                    float(orbit.error) * abs(found), _SETTLED * min(rough.error, abs(found - value))
                )
                return Event(found, np.float64(error), orbit, kind, name)
    return Event(rough.value, rough.error, rough.solution, kind, name)


def _passes(cycle: Arc, branch: SaddleBranch, value: float) -> list[tuple[int, SaddlePoint]]:
    """The nodes at which the cycle is nearest to a saddle, in order."""
    states, units = cycle.states[:-1], cycle.units(cycle.peak)
    speeds = np.abs(linearise(branch.model_at(value), states)[0] / units).max(axis=1)
    pauses = np.flatnonzero((speeds <= np.roll(speeds, 1)) & (speeds < np.roll(speeds, -1)))
    passes: list[tuple[int, SaddlePoint]] = []
    for at in pauses[np.argsort(speeds[pauses])][:_MAX_PAUSES]:
        is_known = any(np.abs((states[at] - x.z) / units).max() < _AGREES for _, x in passes)
        if is_known or (saddle := branch.at(value, states[at])) is None:
            continue
        distances = np.abs((states - saddle.z) / units).max(axis=1)
        if distances[at] < 2 * _AGREES:
            order = np.roll(np.arange(len(states)), -int(np.argmax(distances)))
            visits = np.split(order, np.flatnonzero(np.diff(distances[order] < _AWAY)) + 1)
            nearest = (int(x[np.argmin(distances[x])]) for x in visits)
            passes += [(node, saddle) for node in nearest if distances[node] < 2 * _AGREES]
    return sorted(passes, key=lambda pair: pair[0])


def _legs(cycle: Arc, passes: list[Any], tol: float) -> Iterator[tuple[list[SaddlePoint], Arc]]:
    """From each saddle to the next, in the time in which they have one unstable direction."""
    twice, count, units = cycle + cycle, len(cycle.states) - 1, cycle.units(cycle.peak)
    following = [*passes[1:], *((node + count, saddle) for node, saddle in passes[:1])]
    for (first, source), (last, target) in zip(passes, following, strict=True):
        if {source.unstable, target.unstable} != {1} or source.is_reversed != target.is_reversed:
            continue
        leg = twice.between(*twice.times[[first, last]])
        if source.is_reversed:
            leg, source, target = leg.reversed(), target, source
        away, near = (np.abs((leg.states - x.z) / units).max(axis=1) for x in (source, target))
        unstable = np.array(
            [source.modes(z)[:, 0].real for z in leg.states[: np.argmax(away > _AWAY) + 1]]
        )
        others = np.abs((leg.states[: len(unstable)] - source.z - unstable) / units).max(axis=1)
        is_out = (np.abs(unstable / source.scale).max(axis=1) > 10 * cut_for(tol)) & (
            others < _TURNED * away[: len(unstable)]
        )
        begin = np.argmax(is_out) if is_out.any() else np.argmin(others / away[: len(unstable)])
        end = np.flatnonzero(near > min(max(10 * near[-1], 10 * cut_for(tol)), _AWAY))[-1]
        if begin < end:
            arc = source.with_ends(leg.between(*leg.times[[begin, end]]), target, tol)
            yield [source] if source is target else [source, target], arc
