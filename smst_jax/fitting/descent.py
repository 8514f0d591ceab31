"""Descent by any optax transformation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.staging import Staged, stage
from smst_jax.fitting.objective import Point, Request
from smst_jax.fitting.space import Space
from smst_jax.fitting.track import Run, Stop, Track

#: The shares of an update that are tried in turn while a solver fails.
_SHARES = 3.0 ** -np.arange(7)
#: Steps in a row that may fail: momentum needs some to turn.
_MAX_BLOCKED = 20
#: Line searches in a row that may find nothing lower.
_MAX_IDLE = 3


class _WantsValues(Exception):
    """The transformation evaluates the loss by itself, as a line search does."""


class Descent:
    """The transformation sees the free parameters in their own pytree, and the loss `Σ r² / 2`.

    Its update is compiled by itself. One with a line search runs op by op instead, and calls the
    objective with concrete values: so the solvers are compiled once, and need not be traceable.
    """

    def __init__(self, optimizer: Any, space: Space) -> None:
        import optax  # type: ignore[import-untyped]

        if not all(callable(getattr(optimizer, part, None)) for part in ("init", "update")):
            raise TypeError(
                "optimizer must be an optax transformation, such as optax.adam(1e-2) or "
                f"optax.lbfgs(), or None for Levenberg-Marquardt, not {optimizer!r}."
            )
        self._optimizer, self._space = optax.with_extra_args_support(optimizer), space
        self._staged: Staged | None = None

        def refuse(*args: Any, **options: Any) -> Array:
            raise _WantsValues

        u = space.first
        examples = u, u, np.zeros(()), jax.eval_shape(self._begin, u)
        try:
            self._staged = stage(functools.partial(self._update, refuse), *examples)
        except _WantsValues:
            return

    @property
    def searches(self) -> bool:
        return self._staged is None

    def run(self, track: Track, evaluate: Callable[[Request], Point]) -> Run:
        space = self._space
        memory, blocked, idle = self._begin(jnp.asarray(track.current.u)), 0, 0
        while True:
            point, lowest = track.current, track.best.loss
            gradient = self._projected(point.u, point)
            if not gradient.any() or (
                point.jacobian is not None and track.has_converged(point, track.propose(point))
            ):
                return Stop.CONVERGED
            if track.steps == track.max_steps:
                return Stop.OUT_OF_STEPS

            seen: dict[bytes, Point] = {}
            inputs = point.u, gradient, np.float64(point.loss), memory
            if self._staged is None:
                with jax.disable_jit():
                    loss = self._loss(point, evaluate, seen)
                    update, memory = self._update(loss, *jax.tree.map(jnp.asarray, inputs))
            else:
                update, memory = _apply(self._staged, *inputs)
            if not np.isfinite(step := np.asarray(update)).all():
                return Stop.STALLED

            for share in _SHARES:
                u = np.clip(point.u + share * step, space.low, space.high)
                trial = seen.get(u.tobytes()) or (yield Request(u, point.state))
                if not trial.failure:
                    break
            failures = [tried.failure for tried in (*seen.values(), trial) if tried.failure]
            track.failure = failures[-1] if failures else track.failure
            track.accept(point if trial.failure else trial)
            blocked = blocked + 1 if trial.failure else 0
            idle = idle + 1 if self.searches and trial.loss >= lowest else 0
            if blocked == _MAX_BLOCKED or idle == _MAX_IDLE:
                return Stop.BLOCKED if failures else Stop.STALLED

    def _begin(self, u: Array) -> Any:
        return self._optimizer.init(self._space.as_tree(u))

    def _update(
        self, value_fn: Callable[..., Array], u: Array, gradient: Array, loss: Array, memory: Any
    ) -> tuple[Array, Any]:
        slopes, here = self._space.as_tree(gradient), self._space.as_tree(u)
        updates, memory = self._optimizer.update(
            slopes, memory, here, value=loss, grad=slopes, value_fn=value_fn
        )
        return self._space.as_vector(updates, jnp), memory

    def _loss(
        self, base: Point, evaluate: Callable[[Request], Point], seen: dict[bytes, Point]
    ) -> Callable[[Any], Array]:
        """The loss for a line search: right in its value and gradient, and NaN after a failure."""
        space = self._space

        def loss(tree: Any) -> Array:
            vector = space.as_vector(tree, jnp)
            asked = np.asarray(jax.lax.stop_gradient(vector))
            u = np.clip(asked, space.low, space.high)
            with jax.disable_jit(False):
                point = seen[u.tobytes()] = evaluate(Request(u, base.state))
            if point.failure:
                return jnp.nan * vector.sum()
            return point.loss + (vector - asked) @ self._projected(asked, point)

        return loss

    def _projected(self, u: np.ndarray, point: Point) -> np.ndarray:
        """The gradient at `u` of the loss that is constant beyond the bounds."""
        low, high, gradient = self._space.low, self._space.high, point.gradient
        held = (u < low) | (u > high) | ((u == low) & (gradient > 0))
        return np.where(held | ((u == high) & (gradient < 0)), 0.0, gradient)


@jax.jit
def _apply(staged: Staged, *inputs: ArrayLike) -> tuple[Array, Any]:
    return staged(*inputs)[0]
