"""Descent by any optax transformation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array
from smst_jax.core.staging import Staged, stage
from smst_jax.fitting.iterates import FitIterate, FitRun, Query, Task, Termination
from smst_jax.fitting.plateaus import check_for_plateau
from smst_jax.fitting.space import ParameterSpace
from smst_jax.fitting.stationarity import Stationarity

#: The fractions of an update that are tried in turn while a solver fails.
_BACKTRACKING = 3.0 ** -np.arange(7)
#: Steps in a row that may fail, since momentum needs some to turn; and line searches in a row that
#: may find nothing lower.
_MAX_BLOCKED, _MAX_STALLED = 20, 3
#: The sets of extra arguments that are offered in turn. Some transformations refuse any that they
#: do not know. The first suits most, and line searches; the others SAM and Sophia.
_EXTRAS = ("value", "grad", "value_fn"), ("grad_fn",), ("value", "obj_fn")

#: The iterates for some queries; with Jacobians, where that is possible, if the flag is true.
_Evaluate = Callable[[list[Query], bool], list[FitIterate]]
#: The loss as a function of the free parameters; with its curvature if the flag is true.
_Loss = Callable[[Any, bool], Array]


class _EvaluatesLoss(Exception):
    """The transformation evaluates the loss by itself, as a line search does."""


class OptaxDescent:
    """The transformation sees the free parameters in their own pytree, and the loss `Σ r² / 2`.

    Its update is compiled by itself. One that evaluates the loss runs op by op instead, and calls
    the objective with concrete values: so the solvers are compiled once, and need not be traceable.
    """

    def __init__(self, optimizer: Any, space: ParameterSpace) -> None:
        import optax  # type: ignore[import-untyped]

        if not all(callable(getattr(optimizer, part, None)) for part in ("init", "update")):
            raise TypeError(
                "optimizer must be an optax transformation, such as optax.adam(1e-2) or "
                f"optax.lbfgs(), or None for Levenberg-Marquardt, not {optimizer!r}."
            )
        self._optax, self._space = optax, space
        self._optimizer = optax.with_extra_args_support(optimizer)
        self._staged: Staged | None = None
        self._looks_ahead = self._has_lookahead()

        def refuse(*args: Any) -> Array:
            raise _EvaluatesLoss

        errors, u = [], space.x0
        for self._extras in _EXTRAS:
            try:
                examples = u, u, np.zeros(()), jax.eval_shape(self._begin, u)
                self._staged = stage(functools.partial(self._update, refuse), *examples)
                return
            except _EvaluatesLoss:
                return
            except Exception as error:
                errors.append(error)
        errors[0].add_note(
            "The optimizer raised this. fit gives it the gradient of the whole loss, the free "
            "parameters as a dict by name, and value, grad, value_fn, grad_fn or obj_fn."
        )
        raise errors[0]

    @property
    def evaluates_loss(self) -> bool:
        return self._staged is None

    def minimise(self, run: FitRun, evaluate: _Evaluate) -> Task[Termination]:
        """Until the gradient vanishes or the run must end. `final_status` then tests the result."""
        opt_state, blocked, stalled = self._begin(jnp.asarray(run.current.u)), 0, 0
        has_line_search = self.evaluates_loss and self._extras == _EXTRAS[0]
        while True:
            iterate, lowest = run.current, run.best
            gradient = self._projected_gradient(iterate.u, iterate)
            # A stationary point above an earlier iterate is no reason to stop.
            is_candidate = iterate.jacobian is not None and run.ties_best(iterate)
            if not gradient.any() or (is_candidate and Stationarity(run, iterate).has_converged()):
                return Termination.CONVERGED
            if run.steps == run.max_steps:
                return Termination.MAX_STEPS

            seen: dict[bytes, FitIterate] = {}
            inputs = iterate.u, gradient, np.float64(iterate.loss), opt_state
            if self._staged is None:
                with jax.disable_jit():
                    loss = functools.partial(self._loss, run, evaluate, seen)
                    update, opt_state = self._update(loss, *jax.tree.map(jnp.asarray, inputs))
            else:
                update, opt_state = _apply(self._staged, *inputs)
            if not np.isfinite(step := np.asarray(update)).all():
                return Termination.STALLED

            for fraction in _BACKTRACKING:
                u = run.space.clip(iterate.u + fraction * step)
                trial = seen.get(u.tobytes()) or (yield run.query(u))
                if not trial.failure:
                    break
            if failures := [tried for tried in (*seen.values(), trial) if tried.failure]:
                run.last_failed = failures[-1]
            run.accept(iterate if trial.failure else trial)
            blocked = blocked + 1 if trial.failure else 0
            stalled = stalled + 1 if has_line_search and lowest.actual_reduction(trial) <= 0 else 0
            if blocked == _MAX_BLOCKED or stalled == _MAX_STALLED:
                return Termination.BLOCKED if failures else Termination.STALLED

    def _has_lookahead(self) -> bool:
        """`optax.lookahead` takes a pair of parameters, fast and slow, and updates both."""
        optax = self._optax
        pair = optax.LookaheadParams.init_synced(self._space.as_tree(self._space.x0))
        try:
            state = jax.eval_shape(self._optimizer.init, pair)
        except Exception:
            # Labels or masks by name do not match a pair. A true mistake shows again later.
            return False
        parts = jax.tree.leaves(state, lambda part: isinstance(part, optax.LookaheadState))
        return any(isinstance(part, optax.LookaheadState) for part in parts)

    def _parameters(self, u: Array, lag: Array) -> Any:
        tree = self._space.as_tree
        return self._optax.LookaheadParams(tree(u), tree(u + lag)) if self._looks_ahead else tree(u)

    def _begin(self, u: Array) -> tuple[Any, Array]:
        """The transformation's state, and the slow parameters of a lookahead minus the fast."""
        lag = jnp.zeros_like(u)
        return self._optimizer.init(self._parameters(u, lag)), lag

    def _update(
        self, loss: _Loss, u: Array, gradient: Array, value: Array, opt_state: Any
    ) -> tuple[Array, Any]:
        (state, lag), space = opt_state, self._space
        slopes = space.as_tree(gradient)
        extras = {
            "value": value,
            "grad": slopes,
            "value_fn": lambda tree: loss(tree, False),
            "grad_fn": lambda tree, step: jax.grad(loss)(tree, False),
            "obj_fn": lambda tree: loss(tree, True),
        }
        given = {name: extras[name] for name in self._extras}
        updates, state = self._optimizer.update(slopes, state, self._parameters(u, lag), **given)
        if not self._looks_ahead:
            return space.as_vector(updates), (state, lag)
        fast, slow = space.as_vector(updates.fast), space.as_vector(updates.slow)
        return fast, (state, lag + slow - fast)

    def _loss(
        self,
        run: FitRun,
        evaluate: _Evaluate,
        seen: dict[bytes, FitIterate],
        tree: Any,
        curved: bool,
    ) -> Array:
        """The Gauss-Newton model about `tree`: it has the loss's value and gradient there, and is
        NaN after a failure. The iterate is noted in `seen`."""
        vector = self._space.as_vector(tree)
        asked = np.asarray(jax.lax.stop_gradient(vector))
        u = self._space.clip(asked)
        with jax.disable_jit(False):
            iterate = seen[u.tobytes()] = evaluate([run.query(u)], curved)[0]
        if iterate.failure:
            return jnp.nan * vector.sum()
        value = iterate.loss + (vector - asked) @ self._projected_gradient(asked, iterate)
        if curved and iterate.jacobian is not None:
            value += ((iterate.jacobian @ (vector - asked)) ** 2).sum() / 2
        return value

    def _projected_gradient(self, u: np.ndarray, iterate: FitIterate) -> np.ndarray:
        """The gradient at `u` of the loss that is constant beyond the bounds."""
        low, high, gradient = self._space.low, self._space.high, iterate.gradient
        is_active = ((u == low) & (gradient > 0)) | ((u == high) & (gradient < 0))
        return np.where(is_active | (u < low) | (u > high), 0.0, gradient)


def final_status(run: FitRun, may_linearise: bool, wants_stderr: bool) -> Task[Termination]:
    """How a descent has ended, by Levenberg-Marquardt's tests at its best iterate."""
    status, best = run.status, run.best
    may_linearise &= bool(wants_stderr) or status is Termination.CONVERGED
    if status is Termination.CONVERGED and run.ties_best(run.current):
        best = run.current
    elif status is Termination.CONVERGED:
        status = Termination.STALLED
    run.current = run.best = best
    if best.jacobian is None and may_linearise and not (final := (yield run.query(best.u))).failure:
        run.current = run.best = best = final
    if best.jacobian is None:
        # A gradient that is exactly zero, where the residuals are not, has most likely underflowed.
        return Termination.PLATEAU if best.residuals.any() and not best.gradient.any() else status
    tests = Stationarity(run, best)
    if tests.has_converged():
        status = Termination.CONVERGED
    elif (yield from tests.is_acceptable()):
        status = Termination.ACCEPTABLE
    elif status is Termination.CONVERGED:
        status = Termination.STALLED
    return (yield from check_for_plateau(tests, status))[0]


_apply = jax.jit(lambda staged, *inputs: staged(*inputs)[0])
