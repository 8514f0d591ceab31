"""A burster's name: the bifurcations that end its silent and its active phase (Izhikevich, *Neural
excitability, spiking and bursting*, 2000).

The attractor of the fast subsystem that the trajectory follows is continued the way that the slow
variables move, until it loses its stability. The name stands only if the trajectory comes to that
bifurcation, and changes its phase near it.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from smst_jax.analyses.averaging import averaged_flow
from smst_jax.analyses.following import followed
from smst_jax.analyses.phases import PLATEAU_SPIKE, SPIKE, Phases, Run
from smst_jax.bifurcations.event import Event
from smst_jax.bifurcations.kinds import KINDS
from smst_jax.branches.results import Branch, special_points
from smst_jax.core.failure import SolveError
from smst_jax.orbits.equilibria import equilibrium
from smst_jax.orbits.periodic import periodic_orbit
from smst_jax.orbits.search.attractor import attractor
from smst_jax.system import Model, SlowFast

#: Fractions of the slow variables' ranges: how near the trajectory must come to a bifurcation, how
#: far beyond it the phase may change, and how far it is looked for.
_REACHED, _OVERSHOOT, _SEARCHED = 0.2, 0.6, 1.5
#: Cycles are looked for this far past a fold, to see whether they end on it.
_PAST_FOLD = 0.02
#: Bifurcations within this fraction are one. Next to a homoclinic orbit, a fold of cycles can be
#: exponentially near.
_AT_FOLD, _AT_LOOP = 1e-6, 1e-3
#: With several slow variables, a trajectory cannot tell a homoclinic orbit this near to the fold of
#: its saddle from a saddle-node on the cycle: one spike moves it farther.
_UNRESOLVED = 0.01
#: The spikes from which the fast subsystem is simulated, and its steps; the steps of a branch.
_TRIED_SPIKES, _SIMULATED_STEPS, _BRANCH_STEPS = 5, 6000, 300
#: Spiking without a silent phase is tonic if its intervals are within this ratio.
_REGULAR = 2.0
#: An interval ends a burst if it is this fraction of the shortest that holds a silent phase.
_PAUSE = 0.8
_SINGLE = "The peaks come one at a time, as in a relaxation oscillation."
_TOO_CLOSE = "The time scales are too close for a name, or other variables are the slow ones"


@dataclasses.dataclass
class Name:
    kind: str | None = None
    reason: str = ""
    spikes: float = 0
    onset: Event | None = None
    offset: Event | None = None
    delay: float | None = None
    #: A state on the attractor of the fast subsystem that the active phase follows.
    active: np.ndarray | None = None


class _NoName(Exception):
    pass


class Naming:
    def __init__(self, system: SlowFast, params: Mapping[str, Any], phases: Phases) -> None:
        self._fast, self._params, self._phases = system.fast_subsystem(), params, phases
        self._slow, self._count = tuple(system.slow_names), phases.count
        self._system, self._units, self._remark = system, phases.units[self._count :], ""

    def name(self) -> Name:
        phases, found = self._phases, Name()
        gaps = list(itertools.pairwise(phases.silent))
        if phases.period:
            gaps = [pair for pair in gaps if phases.t[pair[0].last] // phases.period == 1]
        if not gaps:
            return self._without_silence()
        small, large = (self._in_each(gaps, size) for size in (PLATEAU_SPIKE, SPIKE))
        counts = np.array([len(x) for x in small])
        if counts.max() <= 1:
            return Name("tonic", _SINGLE, 1)
        found.spikes, bursts = self._median(small), np.flatnonzero(counts > 1)
        at = bursts[np.argsort(counts[bursts])[len(bursts) // 2]]
        try:
            active, place = self._active(gaps[at][0], large[at], small[at])
            found.active = np.append(np.atleast_2d(active.z)[0], phases.z[place, self._count :])
            if hasattr(active, "period"):
                if max(map(len, large)) <= 1:
                    return Name("tonic", _SINGLE, 1)
                found.spikes = self._median(large)
            first = (large[at] if len(large[at]) else small[at])[0]
            start, found.onset = self._onset(gaps[at][0], first)
            stop, found.offset = self._offset(active, first, gaps[at][1])
            self._check_hysteresis(found.onset, found.offset)
        except (_NoName, SolveError) as error:
            return dataclasses.replace(found, reason=str(error), onset=None, offset=None)
        if found.onset.kind == "hopf":
            ends = phases.z[[before.last for before, _ in gaps], self._count :]
            found.delay = float(np.median(np.linalg.norm(ends - self._place(found.onset), axis=1)))
        found.kind = f"{start}/{stop}"
        found.reason = (
            f"Rest ends at {self._described(found.onset)}, and spiking at "
            f"{self._described(found.offset)}.{self._remark}"
        )
        return found

    def _without_silence(self) -> Name:
        phases = self._phases
        large, small = phases.spikes(SPIKE), phases.spikes(PLATEAU_SPIKE)
        intervals = np.diff(phases.t[large])
        if len(intervals) and intervals.max() < _REGULAR * intervals.min():
            # Small peaks between the large ones are a plateau's, unless a fast cycle has them.
            is_plain = ((large[0] <= small) & (small <= large[-1])).sum() == len(large)
            if is_plain or self._frozen(phases.z[large[1]])[0] == "cycle":
                return Name("tonic", "The oscillation goes on without a silent phase.", 1)
        if phases.silent:
            return Name(reason="The run holds no whole burst between two silent phases.")
        return Name(
            reason="No silent phase follows a stable equilibrium. This is irregular spiking, or "
            "the time scales are too close for a name, or other variables are the slow ones."
        )

    def _in_each(self, gaps: list[tuple[Run, Run]], prominence: float) -> list[np.ndarray]:
        spikes = self._phases.spikes(prominence)
        return [spikes[(spikes > a.last) & (spikes < b.first)] for a, b in gaps]

    def _median(self, groups: list[np.ndarray]) -> float:
        """Of the bursts' spikes. A pause may turn back before it has come near the equilibrium."""
        if self._count == 1:
            return 0
        times = [self._phases.t[x] for x in groups if len(x)]
        starts = [x[0] for x in times[1:]] + [times[0][0] + (self._phases.period or np.inf)]
        pause = min(start - x[-1] for x, start in zip(times, starts, strict=True))
        bursts = (np.split(x, 1 + np.flatnonzero(np.diff(x) > _PAUSE * pause)) for x in times)
        median = float(np.median([len(x) for x in itertools.chain(*bursts)]))
        return int(median) if median.is_integer() else median

    def _at(self, z: np.ndarray) -> dict[str, Any]:
        return {**self._params, **dict(zip(self._slow, z[self._count :], strict=True))}

    def _place(self, event: Any) -> np.ndarray:
        return np.array([event.params[name] for name in self._slow], float)

    def _described(self, event: Event) -> str:
        place = ", ".join(f"{name} = {float(event.params[name]):.10g}" for name in self._slow)
        label = KINDS[event.kind].label + " of cycles" * _is_fold_of_cycles(event)
        return f"the {' '.join(filter(None, [event.criticality, label]))} bifurcation at {place}"

    def _frozen(self, z: np.ndarray) -> tuple[str, np.ndarray]:
        """The kind of the fast subsystem's attractor from a whole state, and a state on it."""
        model = Model.of(self._fast, self._at(z))
        kind, arc = attractor(model, z[: self._count], _SIMULATED_STEPS)
        return kind, arc.values[0, 0]

    def _active(self, silent: Run, large: np.ndarray, small: np.ndarray) -> tuple[Any, int]:
        """The latest cycle that attracts a spike, or else the plateau; and that spike."""
        if self._count == 1:
            raise _NoName("One fast variable has no cycles, so this is no burster. See signature.")
        spikes, plateau = large if len(large) > 1 else small, None
        # Towards the end the tried spikes are denser, since the offset is there.
        backward = np.geomspace(1, len(spikes), _TRIED_SPIKES).round().astype(int)
        for place in spikes[-np.unique(backward)]:
            z = self._phases.z[place]
            kind, x = self._frozen(z)
            if kind == "cycle":
                return periodic_orbit(self._fast, self._at(z), x), place
            if kind == "equilibrium" and not self._phases.is_along(silent, x):
                point = equilibrium(self._fast, self._at(z), x)
                # Only a focus makes spikes.
                plateau = plateau or ((point, place) if np.imag(point.eigenvalues).any() else None)
        if (plateau := plateau or self._encircled(silent, small)) is None:
            raise _NoName(f"{_TOO_CLOSE}: the spikes follow no attractor of the fast subsystem.")
        return plateau

    def _encircled(self, silent: Run, spikes: np.ndarray) -> tuple[Any, int] | None:
        """A stable focus round which the spikes wind. A pseudo-plateau ends before it settles."""
        for place, following in itertools.pairwise(spikes):
            z = self._phases.z[place:following]
            middle = (z.min(axis=0) + z.max(axis=0))[: self._count] / 2
            point = equilibrium(self._fast, self._at(z[0]), middle, throw=False)
            x, rates = np.asarray(point.z), np.asarray(point.eigenvalues)
            is_focus = point.success and rates.real.max() < 0 and rates.imag.any()
            if is_focus and z[:, 0].min() < x[0] < z[0, 0] and not self._phases.is_along(silent, x):
                return point, place
        return None

    def _onset(self, silent: Run, spike: int) -> tuple[str, Event]:
        phases = self._phases
        resting = silent.first + np.flatnonzero(phases.is_resting[silent.first : silent.last + 1])
        # A little before the last, which may be too near the bifurcation to tell the way to it.
        first, last = phases.t[resting[[0, -1]]]
        place = resting[np.searchsorted(phases.t[resting], last - 0.02 * (last - first)) - 1]
        place = min(place, resting[-1] - 1) if place > resting[0] else resting[0]
        z = phases.equilibria[place]
        point = equilibrium(self._fast, self._at(z), z[: self._count])
        motion = (phases.z[place + 1] - phases.z[place])[self._count :]
        event, way = self._first_loss(point, motion, "rest")
        self._check(event, int(place), spike, "Spiking starts")
        if event.kind == "fold" and (end := self._end_of_cycles(event, way)):
            if end.kind == "snic" and self._apart(end, event) < _AT_FOLD:
                return "circle", end
            if self._is_unresolved(end, event):
                return "circle", event
        return self._word(event, "rest"), event

    def _apart(self, a: Event, b: Event) -> float:
        return float(np.abs((self._place(a) - self._place(b)) / self._units).max())

    def _is_unresolved(self, loop: Event, fold: Event) -> bool:
        is_near = len(self._slow) > 1 and self._apart(loop, fold) < _UNRESOLVED
        if found := is_near and (loop.kind, fold.kind) == ("homoclinic", "fold"):
            self._remark = (
                f" A homoclinic orbit and the fold of its saddle are under {_UNRESOLVED:.0%} of "
                "the slow range apart, so they act as one saddle-node on the cycle."
            )
        return found

    def _end_of_cycles(self, fold: Event, way: float) -> Event | None:
        """That of the cycles just beyond a fold, if it is near."""
        column = self._slow.index(fold.name)
        unit, z = self._units[column], np.append(fold.solution.z, self._place(fold))
        z[self._count + column] += way * _PAST_FOLD * unit
        kind, x = self._frozen(z)
        if kind != "cycle":
            return None
        cycle = periodic_orbit(self._fast, self._at(z), x)
        return _follow(cycle, fold.name, float(fold.value - way * _PAST_FOLD * unit)).end

    def _offset(self, active: Any, spike: int, after: Run) -> tuple[str, Event]:
        if hasattr(active, "period"):
            motion = averaged_flow(self._system, self._params, active)
        else:
            state = np.append(active.z, self._place(active))
            motion = self._system.field(state, self._params)[self._count :]
        event, way = self._first_loss(active, np.asarray(motion), "spiking")
        self._check(event, spike, after.first, "Spiking stops")
        if event.kind == "homoclinic" and len(self._slow) > 1:
            saddle = equilibrium(self._fast, event.params, event.solution.equilibrium)
            back = event.value - way * _UNRESOLVED * self._units[self._slow.index(event.name)]
            folds = _follow(saddle, event.name, float(back)).events
            if folds and self._is_unresolved(event, folds[0]):
                return "circle", event
        return self._word(event, "spiking"), event

    def _losses(self, start: Any, motion: np.ndarray) -> Iterator[tuple[float, Event, float]]:
        """Along each slow variable: the distance to the first bifurcation, that, and the way."""
        for name, unit, way in zip(self._slow, self._units, np.sign(motion), strict=True):
            value = float(start.params[name])
            branch = _follow(start, name, value + (way or 1.0) * _SEARCHED * unit)
            if events := special_points(branch):
                first, end = events[0], branch.end
                if end is not None and abs(end.value - first.value) < _AT_LOOP * unit:
                    first = end if end.kind == "homoclinic" else first
                yield abs(float(first.value) - value) / unit, first, way
            elif not branch.success and len(self._slow) == 1:
                raise SolveError(branch.reason)

    def _first_loss(self, start: Any, motion: np.ndarray, what: str) -> tuple[Event, float]:
        if not (found := list(self._losses(start, motion))):
            raise _NoName(f"{_TOO_CLOSE}: {what} ends where the fast subsystem has no bifurcation.")
        return min(found, key=lambda loss: loss[0])[1:]

    def _check(self, event: Event, first: int, last: int, what: str) -> None:
        """Past a Hopf point the change is delayed however slow the passage is."""
        path = self._phases.z[first : last + 1, self._count :]
        distances = np.abs((path - self._place(event)) / self._units).max(axis=1)
        is_late = distances[-1] > _OVERSHOOT and event.kind != "hopf"
        if distances.min() > _REACHED or is_late:
            distance = distances[-1] if is_late else distances.min()
            raise _NoName(
                f"{_TOO_CLOSE}. {what} {distance:.0%} of the slow range from "
                f"{self._described(event)}."
            )

    def _check_hysteresis(self, onset: Event, offset: Event) -> None:
        """One slow variable goes to and fro between the two, unless a Hopf point delays it."""
        share, is_delayed = self._apart(onset, offset), "hopf" in (onset.kind, offset.kind)
        if len(self._slow) == 1 and not is_delayed and share < _REACHED:
            raise _NoName(
                f"{_TOO_CLOSE}. Only {share:.0%} of the slow range lies between "
                f"{self._described(onset)} and {self._described(offset)}."
            )

    def _word(self, event: Event, what: str) -> str:
        if event.kind == "hopf" and event.criticality != "degenerate":
            return "subHopf" if event.criticality == "subcritical" else "Hopf"
        words = {"fold": "fold", "snic": "circle", "homoclinic": "homoclinic"}
        if event.kind not in words:
            raise _NoName(f"No name fits: {what} ends at {self._described(event)}.")
        return "fold cycle" if _is_fold_of_cycles(event) else words[event.kind]


def _follow(start: Any, name: str, until: float) -> Branch:
    return followed(start, name, until=until, max_steps=_BRANCH_STEPS)


def _is_fold_of_cycles(event: Event) -> bool:
    return event.kind == "fold" and hasattr(event.solution, "period")
