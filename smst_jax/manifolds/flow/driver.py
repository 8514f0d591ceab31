"""Runs by `diffeqsolve`. Import this only when a run is traced: diffrax is slow to import."""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp

from smst_jax.core.inputs import Array
from smst_jax.manifolds.flow import radau
from smst_jax.manifolds.flow.progress import Progress, Status, Task, Verdict, attempt, implicit_step


class _Polynomial(diffrax.AbstractLocalInterpolation):
    t0: Any  # type: ignore[misc]
    t1: Any  # type: ignore[misc]
    values: Array

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Array:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        return radau.weights(jnp.asarray((t0 - self.t0) / (self.t1 - self.t0))) @ self.values


def _explicit_step(task: Task, old: Progress, h: Array) -> tuple[radau.Step, Array]:
    """A step of Dormand and Prince's method of order 8. Only its end has that order."""
    model, solver, h = task.model, diffrax.Dopri8(), task.goal.direction * h
    term = diffrax.ODETerm(lambda t, z, args: h * model.field(z))
    rates, jacobian = (h * part for part in model.field_and_jacobian(old.z))
    first_stage = jnp.zeros((), bool), rates
    end, error, dense, _, _ = solver.step(term, 0.0, 1.0, old.z, None, first_stage, False)
    curve = solver.interpolation_cls(t0=0.0, t1=1.0, **dense)
    values = jnp.vstack([old.z, jax.vmap(curve.evaluate)(radau.NODES[1:-1]), end])
    scale, lost = radau.scale_of(old.z[None], rates[None], jacobian[None], old.peak)
    # A variable that passes through zero needs no smaller steps there.
    scale = jnp.maximum(jnp.minimum(30 * scale, jnp.maximum(scale, old.peak)), jnp.abs(end))
    # A margin, because the Radau method's ends are far better than its tolerance.
    size = jnp.clip(task.tol / 1e-14, 1.0, 3.0) * jnp.abs(error / scale).max()
    size = jnp.where(jnp.isfinite(values).all() & jnp.isfinite(size), size, jnp.inf)
    return radau.Step(values, size, scale, lost, jacobian), jnp.zeros(())


class _Solver(diffrax.AbstractSolver):
    explicit: bool

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = _Polynomial

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Progress:
        return args[1]

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Array:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, ...]:
        method = _explicit_step if self.explicit else implicit_step
        new, verdict = attempt(method, args[0], solver_state, t1)
        # Only a failure lets a solver end diffrax's loop. The true cause is in `new.status`.
        results = diffrax.RESULTS
        result = results.where(
            new.status == Status.GOING, results.successful, results.dt_min_reached
        )
        error = jnp.stack([verdict.accepted, verdict.next_length])
        return new.z, error, {"values": new.values}, new, result


class _Controller(diffrax.AbstractStepSizeController):
    """It passes on the solver's verdict, which also aims the last step at the section."""

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(
        self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, args: Any, *_: Any
    ) -> tuple[Array, None]:
        return t0 + args[1].proposal, None

    def adapt_step_size(  # type: ignore[override]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Array, *_: Any
    ) -> tuple[Any, ...]:
        verdict = Verdict(error[0] > 0, error[1])
        t = jnp.where(verdict.accepted, t1, t0)
        return verdict.accepted, t, t + verdict.next_length, False, None, diffrax.RESULTS.successful


def _field(t: Any, z: Any, args: Any) -> Array:
    return args[0].goal.direction * args[0].model.field(z)


def drive(
    task: Task, progress: Progress, attempts: int, *, record: bool, explicit: bool = False
) -> tuple[Progress, tuple[Array, Array] | None]:
    """Go on for at most `attempts` steps. The record has the times and the values of those that
    were accepted, and then filler."""
    end = jnp.where(task.goal.is_timed, jnp.abs(task.goal.duration), 1e300)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        _Solver(explicit),
        t0=progress.t,
        t1=jnp.where(end > progress.t, end, 1e300),
        dt0=None,
        y0=progress.z,
        args=(task, progress),
        saveat=diffrax.SaveAt(t1=True, dense=record, solver_state=True),
        stepsize_controller=_Controller(),
        adjoint=diffrax.ForwardMode(),
        max_steps=attempts,
        throw=False,
    )
    dense: Any = solution.interpolation
    last: Any = solution.solver_state
    return last, ((dense.ts, dense.infos["values"]) if record else None)
