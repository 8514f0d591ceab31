"""The branches in one parameter: those that bifurcate from each other, and those apart."""

import collections
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from smst_jax.analyses.isolas import equilibria_within
from smst_jax.analyses.sameness import extremes
from smst_jax.analyses.survey import Survey, junctions
from smst_jax.bifurcations.event import Event
from smst_jax.branches.results import Branch
from smst_jax.core.failure import SolveError
from smst_jax.ivp.integrate import integrate
from smst_jax.orbits.equilibria import equilibrium, find_equilibrium
from smst_jax.orbits.periodic import periodic_orbit
from smst_jax.orbits.search.arcs import Arc
from smst_jax.orbits.search.attractor import attractor
from smst_jax.orbits.search.linearisation import linearise

#: The steps of each simulation, and the starts drawn from `bounds` at each value.
_SIMULATED_STEPS, _DRAWN = 6000, 4
#: An unstable equilibrium is left by this fraction of the variables' ranges.
_KICK = 1e-2
#: A simulated cycle within this fraction of a known one is that one; within the second, its period
#: may be a multiple.
_ALIKE, _CASCADE = 1e-2, 0.08
_TOL = np.float64(1e-8)


class Line:
    """The parameter `name` varies, and any other of the diagram is `fixed`. Unless it has `cycles`,
    its branches are of equilibria."""

    def __init__(self, survey: Survey, name: str, fixed: dict[str, float], *, cycles: bool) -> None:
        self._survey, self.name, self.fixed, self._has_cycles = survey, name, fixed, cycles
        self._samples = survey.samples(name)
        self._tasks: collections.deque[Callable[[], Any]] = collections.deque()
        self.branches: list[Branch] = []
        for branch, depth in survey.lines:
            if branch.name == name and all(branch[0].params[x] == fixed[x] for x in fixed):
                self._add(branch, depth)

    def explore(self, guesses: list[tuple[float, Any]]) -> None:
        """From guesses for equilibria at values of the parameter, then from the diagram's start."""
        for value, z in [*guesses, *((value, self._survey.start) for value in self._samples)]:
            self._from_state(value, z)
        self._work()
        known = functools.partial(self._of_kind, "equilibrium")
        for value, z in equilibria_within(self._survey, self.name, self.fixed, known):
            self._from_state(value, z)
            self._work()
        for value in self._samples if self._has_cycles or not self.branches else ():
            self._simulate(value)

    def crossings(self, value: float) -> Iterator[Any]:
        """The equilibria at one of the survey's marks, or at an end of the range."""
        for branch in self._of_kind("equilibrium"):
            yield from (branch[at].z for at in np.flatnonzero(branch.params[self.name] == value))

    def _of_kind(self, kind: str) -> list[Branch]:
        return [branch for branch in self.branches if branch.kind == kind]

    def _at(self, value: float) -> dict[str, float]:
        return self.fixed | {self.name: float(value)}

    def _work(self) -> None:
        while self._tasks:
            self._tasks.popleft()()

    def _follow(self, start: Any, depth: int = 0) -> None:
        if (branch := self._survey.follow(start, self.name, depth)) is not None:
            self._add(branch, depth)

    def _add(self, branch: Branch, depth: int) -> None:
        self.branches.append(branch)
        for event in filter(self._survey.holds, [*branch.events, *junctions(branch)]):
            self._tasks.append(functools.partial(self._from_event, event, depth))

    def _from_event(self, event: Event, depth: int) -> None:
        survey, point = self._survey, event.solution
        if event.kind in ("hopf", "snic", "homoclinic", "heteroclinic") and not hasattr(
            point, "period"
        ):
            ends = [
                getattr(point, x) for x in ("equilibrium", "source", "target") if hasattr(point, x)
            ]
            for z, side in ((z, side) for z in ends or [point.z] for side in (1, -1)):
                self._from_state(survey.beside(self.name, float(event.value), side), z)
        if event.kind == "period_halving":
            self._from_halving(event)
        is_wanted = event.kind == "branch_point" or (event.kind == "hopf" and self._has_cycles)
        is_wanted |= event.kind == "period_doubling" and depth < survey.doublings
        if is_wanted and not survey.is_junction(event, self.branches):
            passes = [
                {x.index for x in branch.events if survey.same.events(event, x)}
                for branch in self.branches
            ]
            # Both branches through a branch point are known if it has been passed twice.
            if event.kind != "branch_point" or sum(map(len, passes)) < 2:
                self._follow(event, depth + (event.kind == "period_doubling"))

    def _from_halving(self, event: Event) -> None:
        survey, orbit = self._survey, event.solution
        doublings = (
            x for branch in self.branches for x in branch.events if x.kind == "period_doubling"
        )
        if not any(survey.same.events(event, other) for other in doublings):
            params = survey.params_at(self._at(survey.beside(self.name, float(event.value))))
            with self._noting(f"The cycles of half the period, at {survey.described(event)},"):
                turn = integrate(survey.system, params, orbit.z[0], duration=0.6 * orbit.period)
                self._follow(periodic_orbit(survey.system, params, turn))

    def _from_state(self, value: float, guess: Any) -> None:
        """Follow the equilibrium near a state, unless there is none or it is known."""
        survey, model = self._survey, self._survey.model_at(self._at(value))

        def solved(guess: Any) -> Any:
            z, _, reason = find_equilibrium(model, np.asarray(guess), _TOL)
            return None if reason.failed else np.asarray(z)

        if (z := solved(guess)) is None:
            return
        for branch in self._of_kind("equilibrium"):
            offsets = branch.params[self.name] - value
            for at in np.flatnonzero(offsets[:-1] * offsets[1:] <= 0):
                fraction = offsets[at] / (offsets[at] - offsets[at + 1] or 1.0)
                own = solved((1 - fraction) * branch[at].z + fraction * branch[at + 1].z)
                if own is not None and survey.same.states(own, z):
                    return
        point = equilibrium(survey.system, survey.params_at(self._at(value)), z, throw=False)
        if point.success:
            self._follow(point)

    def _simulate(self, value: float) -> None:
        model = self._survey.model_at(self._at(value))
        for state in self._starts(value):
            self._survey.bar.set_postfix_str(f"simulating at {self.name} = {value:.6g}")
            try:
                kind, arc = attractor(model, state, _SIMULATED_STEPS)
            except SolveError:
                continue
            if kind == "trajectory":
                return  # Chaos takes all the steps, and is likely to attract the other starts too.
            if kind == "equilibrium":
                self._from_state(value, arc.values[0, 0])
            elif self._has_cycles:
                self._from_cycle(value, arc)
            self._work()

    def _starts(self, value: float) -> list[np.ndarray]:
        survey, found = self._survey, [self._survey.start]
        for z in map(np.asarray, self.crossings(value)):
            rates, vectors = np.linalg.eig(
                linearise(survey.model_at(self._at(value)), z[None])[1][0]
            )
            if rates.real.max() > 0:
                vector, ranges = (
                    vectors[:, rates.real.argmax()].real,
                    np.ptp(survey.same.covered, axis=0),
                )
                sizes = (ranges + np.abs(z))[vector != 0] / np.abs(vector[vector != 0])
                kick = _KICK * (sizes[sizes > 0].min() if sizes.any() else 1.0) * vector
                found += [z + kick, z - kick][: 1 + (rates[rates.real.argmax()].imag == 0)]
        if survey.bounds:
            pairs = zip(survey.model.names, survey.start, strict=True)
            low, high = np.array([survey.bounds.get(name, (z, z)) for name, z in pairs]).T
            rng = np.random.default_rng(int(np.argmax(self._samples == value)))
            found += list(rng.uniform(low, high, (_DRAWN, len(low))))
        return found

    def _from_cycle(self, value: float, arc: Arc) -> None:
        survey, cycles = self._survey, self._of_kind("cycle")
        rough = np.stack([arc.states.min(axis=0), arc.states.max(axis=0)])
        for branch in cycles:
            has_doubled = any(event.kind == "period_doubling" for event in branch.events)
            for at in np.flatnonzero(branch.params[self.name] == value):
                own, turns = extremes(branch[at]), np.log2(arc.t[-1] / branch[at].period)
                if abs(turns) < _ALIKE and survey.same.states(own, rough, _ALIKE):
                    return
                # A later cycle of the same cascade is followed from its doubling, or not at all.
                is_later = turns > 0.5 and abs(turns - round(turns)) < _CASCADE and has_doubled
                if (
                    is_later
                    and not branch.stable[at]
                    and survey.same.states(own, rough, 2 * _CASCADE)
                ):
                    return
        with self._noting(f"A cycle that was simulated at {self.name} = {value:.8g}"):
            orbit = periodic_orbit(
                survey.system, survey.params_at(self._at(value)), arc.values[0, 0]
            )
            if not any(survey.same.is_point_of(orbit, branch) for branch in cycles):
                self._follow(orbit)

    @contextlib.contextmanager
    def _noting(self, what: str) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            self._survey.failures[f"{what} could not be solved for. {error}"] = None
