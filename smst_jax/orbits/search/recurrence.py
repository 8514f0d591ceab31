"""One least period of a cycle, from a trajectory's close returns to a Poincaré section."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from smst_jax.core.failure import Named
from smst_jax.core.mistakes import NO_JACOBIAN
from smst_jax.ivp.step_control import Status
from smst_jax.numerics.scales import TINY
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.envelope import Envelope
from smst_jax.orbits.search.poincare import invariant_part, with_zeros
from smst_jax.orbits.search.simulation import Simulation
from smst_jax.orbits.solving import SearchError
from smst_jax.system import Model

#: The run is examined after this many steps, then each time it is half as long again, up to this.
_FIRST_STEPS, MAX_STEPS = 150, 60_000
#: Returns this close, relative to the cycle's extent, are to the same point.
_SAME = 1e-6
#: Returns this close may be. Once the run has had this many steps, so many are worth following.
_NEAR, _TRANSIENT_STEPS, _MAX_RETURNS = 3e-3, 700, 8
#: A fast oscillation whose slow variables still drift misses by one over its revolutions, and
#: settles only after 1/eps of them. After this many steps, a gap this wide is worth following too.
_DRIFTING_STEPS, _DRIFTING = 5000, 0.1
#: At the last step, an oscillation is dying if its extent has fallen to this fraction.
_SHRINKING = 0.9
#: A run that ends after this time, with a last step that hardly moves, is at an equilibrium.
_ENDLESS = 1e40
#: The gaps that a user's guess may have: at a return within it, and between its own ends.
_GUESS_RETURN, _GUESS_ENDS = 0.1, 0.2
#: Gaps below this all count as closed in a guess. Gaps within this factor are comparable.
_SMALL_GAP, _COMPARABLE = 1e-4, 10
#: A guess whose own ends are this near is cut short only at a return that is as near.
_TIGHT = 3 * _NEAR


class Settles(SearchError):
    """On an equilibrium."""


class NeverRepeats(SearchError):
    """Within `MAX_STEPS`."""


class CloseReturn(NamedTuple):
    """An arc that nearly closes, with the `gap` between its ends in `units`."""

    arc: Arc
    gap: float
    units: np.ndarray
    #: Whether the Poincaré map shows that it is the stable cycle to which the run tends.
    is_attractor: bool = False

    @property
    def has_closed(self) -> bool:
        return self.gap < _SAME

    def improves_on(self, earlier: list["CloseReturn"]) -> bool:
        """Whether an earlier one had the same period and a wider gap. In chaos that is rare."""
        alike = [old for old in earlier if abs(old.arc.t[-1] / self.arc.t[-1] - 1) < _NEAR]
        return any(old.gap > self.gap for old in alike)

    def is_close_to(self, start: np.ndarray) -> bool:
        """Whether a few more revolutions would bring it to one that begins at `start`."""
        distance = np.abs((start - self.arc.values[0, 0]) / self.units).max()
        return bool(distance <= _COMPARABLE * max(self.gap, _SAME))


def cycle_candidates(
    model: Model, start: np.ndarray, max_steps: int = MAX_STEPS
) -> Iterator[CloseReturn]:
    """Ever later guesses for the attracting cycle, shortest first. It ends in `SearchError`. A
    brief search, with fewer steps, does not look out for narrow pulses in the field."""
    run = Simulation(model, start, least_time=0 if max_steps >= MAX_STEPS else None)
    envelope, steps = Envelope(model), _FIRST_STEPS
    earlier: list[CloseReturn] = []
    while True:
        while run.steps_tried < steps and not run.has_ended:
            run.extend()
        arc = run.arc
        peak = arc.peak
        _check_moving(run, arc, is_last=False)

        found = list(itertools.islice(_close_returns(arc, _NEAR, peak), _MAX_RETURNS))
        if not found and steps > _DRIFTING_STEPS:
            found = list(itertools.islice(_close_returns(arc, _DRIFTING, peak), 1))
        # A closed return after a near one may be a doubled cycle, or the same one twice.
        for one in found if steps > _TRANSIENT_STEPS or (found and found[0].has_closed) else ():
            is_promising = one.has_closed or (one.improves_on(earlier) and one.gap < _NEAR)
            if not (is_promising or one is found[0]):
                continue
            reached, is_cycle = envelope.follow(one.arc, peak)
            if is_cycle:
                yield one._replace(arc=reached, is_attractor=True)
            elif reached.is_stationary(peak):
                raise _settles(model, reached)
            elif is_promising and one.is_close_to(reached.values[0, 0]):
                yield one
        _check_moving(run, arc, is_last=steps >= max_steps)
        earlier, steps = found, min(int(1.5 * steps), max_steps)


def _check_moving(run: Simulation, arc: Arc, *, is_last: bool) -> None:
    """Raise if the run cannot lead to a cycle, or `is_last` says that it is over."""
    before, end = arc.values[-1, [0, -1]]
    where = f"t = {arc.t[-1]:.4g}, at {Named(end, run.model.names)}"
    if run.status == Status.REFUSED:
        raise SearchError("The field is not finite at the start. Check it and the parameters.", arc)
    if run.status == Status.NO_JACOBIAN:
        raise SearchError(NO_JACOBIAN.format(place=f"just after {where}"), arc)
    if run.has_ended and not (arc.t[-1] > _ENDLESS and np.allclose(before, end, _SAME, 1e-30)):
        raise SearchError(
            f"The trajectory diverges, or reaches a singularity of the field ({where}). "
            "Start nearer to the orbit, or check the model.",
            arc,
        )
    recent = _part(arc, 0.5, 1)
    is_shrinking = is_last and (recent.extent < _SHRINKING * _part(arc, 0.25, 0.5).extent).all()
    # Steps that shrink towards an obstacle do not move either, but they take no time.
    has_settled = recent.is_stationary(arc.peak) and recent.t[-1] > _SAME * arc.t[-1]
    if run.has_ended or (has_settled and len(arc.values) > 1) or is_shrinking:
        raise _settles(run.model, arc)
    if is_last:
        raise NeverRepeats(
            f"The trajectory never repeats in {MAX_STEPS} steps (up to {where}). It may be "
            "chaotic or quasi-periodic, or its cycles may not be isolated, or attract too weakly. "
            "For such an orbit, or an unstable one, give a trajectory over about one period as "
            "the guess.",
            arc,
        )


def _part(arc: Arc, first: float, last: float) -> Arc:
    """The steps between two fractions of their number."""
    begin = int(first * len(arc.values))
    end = max(int(last * len(arc.values)), begin + 1)
    return Arc(arc.t[begin : end + 1] - arc.t[begin], arc.values[begin:end])


def _settles(model: Model, arc: Arc) -> SearchError:
    return Settles(
        f"The trajectory settles on an equilibrium near {Named(arc.values[-1, -1], model.names)}, "
        "not on a periodic orbit. Start elsewhere, or check the parameters.",
        arc,
    )


def _close_returns(
    arc: Arc, within: float, peak: np.ndarray, *, to_end: bool = False
) -> Iterator[CloseReturn]:
    """Those that end at the arc's latest peak of speed, or at its end; shortest first.

    The section is normal to the flow there. Distances are relative to each variable's extent in
    the arc's second half, so that the spikes of a burst differ by their slow variables.
    """
    times, states, units = arc.times, arc.states, _part(arc, 0.5, 1).units(peak)
    points = states / units
    velocities = np.diff(points, axis=0) / np.maximum(np.diff(times), TINY)[:, None]
    speeds = np.linalg.norm(velocities, axis=1)
    speeds[: len(speeds) // 2] = 0
    padded = np.pad(speeds, 1, constant_values=np.inf)
    is_peak = (speeds >= padded[:-2]) & (speeds >= padded[2:]) & (speeds > speeds.max() / 2)
    end = int(np.flatnonzero(is_peak)[-1] if is_peak.any() else np.argmax(speeds))
    end = len(speeds) - 1 if to_end else end
    returns = arc.crossings(states[end], velocities[end] / units)
    returns = returns[returns < times[max(end - 2, 0)]][::-1]
    gaps = np.abs(arc(returns) / units - points[end]).max(axis=1)
    for first, gap in zip(returns[gaps < within], gaps[gaps < within], strict=True):
        yield CloseReturn(arc.between(first, times[end]), gap, units)


def one_period(model: Model, arc: Arc) -> Arc | None:
    """The least period in a user's guess, if it nearly closes but for variables that are on their
    way to zero."""
    is_tried = np.zeros(len(model.names), bool)
    for kept in np.eye(len(is_tried), dtype=bool):
        if (kept & is_tried).any():
            continue
        is_ignored = invariant_part(model, arc, ~kept)
        is_tried |= ~is_ignored
        if arc.peak[is_ignored].any() and arc.extent[~is_ignored].any():
            period = _one_period(model, arc, np.where(is_ignored, np.inf, arc.peak))
            if period is not None and not period.peak[is_ignored].any():
                return period
    return _one_period(model, arc, arc.peak)


def _one_period(model: Model, arc: Arc, peak: np.ndarray) -> Arc | None:
    found = list(_close_returns(arc, _GUESS_RETURN, peak))
    # In less than two revolutions, the peak of speed may come only once.
    found = found or list(_close_returns(arc, _GUESS_RETURN, peak, to_end=True))
    whole = np.abs((arc.values[-1, -1] - arc.values[0, 0]) / arc.units(peak)).max()
    good = max(_COMPARABLE * min([whole, *(one.gap for one in found)]), _SMALL_GAP)
    for one in found:
        if one.gap <= good and (whole > _TIGHT or one.gap < _TIGHT):
            return with_zeros(model, one.arc, arc.peak)
    return with_zeros(model, arc, arc.peak) if whole < _GUESS_ENDS else None


def shortened(orbit: Arc, error: float) -> Arc | None:
    """The least period of a closed arc, accurate to `error`, if it goes round more than once."""
    periods = orbit.t[-1] / np.arange(len(orbit.values) // 2, 1, -1)
    gaps = np.abs(orbit(periods) - orbit.values[0, 0])
    closes = (gaps <= _SAME * orbit.extent + 3 * error * orbit.peak).all(axis=1)
    return orbit.between(0.0, periods[np.argmax(closes)]) if closes.any() else None
