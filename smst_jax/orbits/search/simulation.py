"""Simulations that go on only as far as a search asks."""

import functools
from typing import Any

import numpy as np

from smst_jax.ivp import radau
from smst_jax.ivp.goal import Goal
from smst_jax.ivp.run import resume
from smst_jax.ivp.step_control import InitialValueProblem, Status, begin
from smst_jax.numerics.polynomials import interpolation
from smst_jax.orbits.search.arcs import NODES, Arc
from smst_jax.system import Model

#: Enough for a guess. The ends of the steps are several digits better.
_TOL = 1e-8
#: Steps tried in one compiled call.
CHUNK = 48
#: Only a trajectory that has reached an equilibrium gets to this time.
FOREVER = 1e50
#: A decaying variable sticks below this size, where its changes underflow. It is recorded as zero.
_UNDERFLOW = 1e-290
_TO_LOBATTO = interpolation(radau.NODES, NODES)


@functools.lru_cache(maxsize=16)
def _endless(names: tuple[str, ...]) -> Goal:
    return Goal.of(None, FOREVER, names)


class Simulation:
    """The forward trajectory from a state. With a `least_time`, as in `InitialValueProblem`, it
    looks out for narrow pulses in the field, which takes about as long as the steps themselves."""

    def __init__(
        self, model: Model, start: np.ndarray, *, tol: Any = _TOL, least_time: float | None = None
    ) -> None:
        self.model, self.start, self.steps_tried = model, start, 0
        tol = np.float64(tol)
        problem = InitialValueProblem(model, _endless(model.names), tol)
        samples = problem.samples * (least_time is not None)
        self._problem = problem._replace(samples=samples, least_time=np.float64(least_time or 0))
        self._state = begin(self._problem, start)
        self._times = [np.zeros(1)]
        self._values: list[np.ndarray] = []
        self.extend()

    @property
    def arc(self) -> Arc:
        t, values = np.concatenate(self._times), np.concatenate(self._values)
        return Arc(t, values) if len(values) else Arc.constant(self.start)

    def extend(self) -> None:
        self._state, steps = resume(self._problem, self._state, CHUNK)
        number = int(steps.number)
        self._times.append(np.asarray(steps.t)[1 : number + 1])
        values = _TO_LOBATTO @ np.asarray(steps.values)[:number]
        self._values.append(values * (np.abs(values) > _UNDERFLOW))
        self.steps_tried += CHUNK
        self.status = Status(int(self._state.status))
        self.has_ended = self.status != Status.GOING
