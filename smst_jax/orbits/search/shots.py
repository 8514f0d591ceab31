"""Simulations that go on only as far as a search asks."""

import functools

import jax
import numpy as np

from smst_jax.manifolds.flow import radau
from smst_jax.manifolds.flow.progress import Status, Task, begin
from smst_jax.manifolds.flow.run import resume
from smst_jax.manifolds.goal import Goal
from smst_jax.orbits.search.paths import NODES, Path
from smst_jax.system import Model

#: The ends of the steps are several digits better than this.
_TOL = 1e-8
#: Steps tried in one compiled call.
CHUNK = 48
#: Only a run that has come to rest gets this far.
FOREVER = 1e50
#: A decaying variable sticks below this size, where its changes underflow. It is recorded as zero.
_UNDERFLOW = 1e-290
_TO_LOBATTO = radau.weights(NODES)
_begin = jax.jit(begin)


@functools.lru_cache(maxsize=16)
def _endless(names: tuple[str, ...]) -> Goal:
    return Goal.of(None, FOREVER, names)


class Shot:
    """The forward trajectory from a state. With a `least_time`, as in `Task`, it looks out for
    narrow pulses in the field, which takes about as long as the run itself."""

    def __init__(
        self, model: Model, start: np.ndarray, *, tol: float = _TOL, least_time: float | None = None
    ) -> None:
        self.model, self.start = model, start
        task = Task(model, _endless(model.names), np.float64(tol))  # type: ignore[arg-type]
        self._task = task._replace(
            samples=task.samples * (least_time is not None), least_time=np.float64(least_time or 0)
        )
        self._progress = _begin(self._task, start, True)
        self._times, self._values = [np.zeros(1)], [Path.at_rest(start).values[:0]]
        self.status, self.tried = Status.GOING, 0

    @property
    def has_ended(self) -> bool:
        return self.status != Status.GOING

    @property
    def path(self) -> Path:
        if len(self._times) > 1:
            self._times, self._values = (
                [np.concatenate(self._times)],
                [np.concatenate(self._values)],
            )
        return (
            Path(self._times[0], self._values[0])
            if len(self._values[0])
            else Path.at_rest(self.start)
        )

    def extend(self) -> None:
        self._progress, steps = resume(self._task, self._progress, CHUNK)
        number = int(steps.number)
        self._times.append(np.asarray(steps.t)[1 : number + 1])
        values = _TO_LOBATTO @ np.asarray(steps.values)[:number]
        self._values.append(values * (np.abs(values) > _UNDERFLOW))
        self.status, self.tried = Status(int(self._progress.status)), self.tried + CHUNK
