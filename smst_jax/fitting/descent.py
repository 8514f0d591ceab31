"""Descent by any optax transformation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.staging import Staged, stage
from smst_jax.fitting.plateaus import verdict
from smst_jax.fitting.point import Point, Request
from smst_jax.fitting.space import Space
from smst_jax.fitting.stationarity import Stationarity
from smst_jax.fitting.track import Run, Stop, Track

#: The shares of an update that are tried in turn while a solver fails.
_SHARES = 3.0 ** -np.arange(7)
#: Steps in a row that may fail: momentum needs some to turn.
_MAX_BLOCKED = 20
#: Line searches in a row that may find nothing lower.
_MAX_IDLE = 3
#: The sets of extra arguments that are offered in turn. Some transformations refuse any that they
#: do not know. The first suits most, and line searches; the others SAM and Sophia.
_EXTRAS = ("value", "grad", "value_fn"), ("grad_fn",), ("value", "obj_fn")

#: The point at a request; with its Jacobian, where that is possible, if the flag is true.
Evaluate = Callable[[Request, bool], Point]
#: The loss as a function of the free parameters; with its curvature if the flag is true.
_Loss = Callable[[Any, bool], Array]


class _WantsValues(Exception):
    """The transformation evaluates the loss by itself, as a line search does."""


class Descent:
    """The transformation sees the free parameters in their own pytree, and the loss `Σ r² / 2`.

    Its update is compiled by itself. One that evaluates the loss runs op by op instead, and calls
    the objective with concrete values: so the solvers are compiled once, and need not be traceable.
    """

    def __init__(self, optimizer: Any, space: Space) -> None:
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
            raise _WantsValues

        errors, u = [], space.first
        for self._extras in _EXTRAS:
            try:
                examples = u, u, np.zeros(()), jax.eval_shape(self._begin, u)
                self._staged = stage(functools.partial(self._update, refuse), *examples)
                return
            except _WantsValues:
                return
            except Exception as error:
                errors.append(error)
        errors[0].add_note(
            "The optimizer raised this. fit gives it the gradient of the whole loss, the free "
            "parameters as a dict by name, and value, grad, value_fn, grad_fn or obj_fn."
        )
        raise errors[0]

    @property
    def searches(self) -> bool:
        return self._staged is None

    def run(self, track: Track, evaluate: Evaluate) -> Run[Stop]:
        """Until the gradient vanishes or the run must end. `judge` then has the last word."""
        space = self._space
        memory, blocked, idle = self._begin(jnp.asarray(track.current.u)), 0, 0
        while True:
            point, lowest = track.current, track.best
            gradient = self._projected(point.u, point)
            if not gradient.any() or _has_converged(track, point):
                return Stop.CONVERGED
            if track.steps == track.max_steps:
                return Stop.OUT_OF_STEPS

            seen: dict[bytes, Point] = {}
            inputs = point.u, gradient, np.float64(point.loss), memory
            if self._staged is None:
                with jax.disable_jit():
                    loss = self._loss(track, evaluate, seen)
                    update, memory = self._update(loss, *jax.tree.map(jnp.asarray, inputs))
            else:
                update, memory = _apply(self._staged, *inputs)
            if not np.isfinite(step := np.asarray(update)).all():
                return Stop.STALLED

            for share in _SHARES:
                u = np.clip(point.u + share * step, space.low, space.high)
                trial = seen.get(u.tobytes()) or (yield track.request(u))
                if not trial.failure:
                    break
            failures = [tried for tried in (*seen.values(), trial) if tried.failure]
            for failed in failures:
                track.note_failure(failed)
            track.accept(point if trial.failure else trial)
            blocked = blocked + 1 if trial.failure else 0
            is_idle = (
                self.searches and self._extras == _EXTRAS[0] and lowest.actual_gain(trial) <= 0
            )
            idle = idle + 1 if is_idle else 0
            if blocked == _MAX_BLOCKED or idle == _MAX_IDLE:
                return Stop.BLOCKED if failures else Stop.STALLED

    def _has_lookahead(self) -> bool:
        """`optax.lookahead` takes a pair of parameters, fast and slow, and updates both."""
        optax = self._optax
        pair = optax.LookaheadParams.init_synced(self._space.as_tree(self._space.first))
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
        self, loss: _Loss, u: Array, gradient: Array, value: Array, memory: Any
    ) -> tuple[Array, Any]:
        (state, lag), space = memory, self._space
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
            return space.as_vector(updates, jnp), (state, lag)
        fast, slow = (space.as_vector(part, jnp) for part in (updates.fast, updates.slow))
        return fast, (state, lag + slow - fast)

    def _loss(self, track: Track, evaluate: Evaluate, seen: dict[bytes, Point]) -> _Loss:
        """The loss for a line search: right in its value and gradient, and NaN after a failure.
        Its curvature is that of Gauss-Newton."""
        space = self._space

        def loss(tree: Any, is_curved: bool) -> Array:
            vector = space.as_vector(tree, jnp)
            asked = np.asarray(jax.lax.stop_gradient(vector))
            u = np.clip(asked, space.low, space.high)
            with jax.disable_jit(False):
                point = seen[u.tobytes()] = evaluate(track.request(u), is_curved)
            if point.failure:
                return jnp.nan * vector.sum()
            value = point.loss + (vector - asked) @ self._projected(asked, point)
            if is_curved and point.jacobian is not None:
                value += ((point.jacobian @ (vector - asked)) ** 2).sum() / 2
            return value

        return loss

    def _projected(self, u: np.ndarray, point: Point) -> np.ndarray:
        """The gradient at `u` of the loss that is constant beyond the bounds."""
        low, high, gradient = self._space.low, self._space.high, point.gradient
        held = (u < low) | (u > high) | ((u == low) & (gradient > 0))
        return np.where(held | ((u == high) & (gradient < 0)), 0.0, gradient)


def _has_converged(track: Track, point: Point) -> bool:
    """A stationary point above one that was passed earlier is no reason to stop."""
    if point.jacobian is None or track.best.actual_gain(point) < -track.tol:
        return False
    return Stationarity(track, point).has_converged()


def judge(track: Track, *, may_linearise: bool) -> Run[Stop]:
    """How a descent has ended, by the Jacobian at its best point."""
    stop, best = track.stop, track.best
    if stop is Stop.CONVERGED and track.current is not best:
        is_as_low = best.actual_gain(track.current) >= -track.tol
        best, stop = (track.current, stop) if is_as_low else (best, Stop.STALLED)
    track.current = track.best = best
    if best.jacobian is None and may_linearise:
        final = yield track.request(best.u)
        track.current = track.best = best = best if final.failure else final
    if best.jacobian is None:
        # A gradient that is exactly zero, where the residuals are not, has most likely underflowed.
        is_flat = best.residuals.any() and not best.gradient.any()
        return Stop.PLATEAU if is_flat else stop
    here = Stationarity(track, best)
    if here.has_converged():
        stop = Stop.CONVERGED
    elif (yield from here.is_close()):
        stop = Stop.CLOSE
    elif stop is Stop.CONVERGED:
        stop = Stop.STALLED
    return (yield from verdict(track, here, stop))[0]


@jax.jit
def _apply(staged: Staged, *inputs: ArrayLike) -> tuple[Array, Any]:
    return staged(*inputs)[0]
