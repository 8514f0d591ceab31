"""The user's residuals and their derivatives: compiled if they can be traced, else call by call."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.compiling import tuned_jit
from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import Array, ArrayLike, refuse_masked
from smst_jax.core.pytree import has_tracer
from smst_jax.core.staging import FAILURES, Staged, stage, unjitted
from smst_jax.fitting import masks
from smst_jax.fitting.differences import Differences
from smst_jax.fitting.point import Point, Request
from smst_jax.fitting.space import Space

#: Up to this many free numbers, a Jacobian costs about as much as a gradient.
FEW = 8


class Objective:
    def __init__(self, residuals: Callable[..., Any], space: Space, state: Any) -> None:
        refuse_masked(state, "state")
        self._function, self.space, self.state = residuals, space, state
        self._has_state = state is not None
        self._staged: Staged | None = None
        #: How to differentiate: by whether the call is eager, and whether it needs the Jacobian.
        self._methods: dict[tuple[bool, bool], str] = {}
        self._differences = Differences(self.plainly, space)
        self.shape: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def is_compiled(self) -> bool:
        return self._staged is not None

    def prepare(self, starts: Sequence[np.ndarray], jit: bool | None) -> None:
        """Find the residuals' shape, and trace them if that is possible and wanted."""
        if self._has_state:
            # A state's form may settle only after a call or two: a guess, a cold orbit, a warm one.
            for _ in range(3):
                before = _form(self.state)
                self.state = self.call_first(starts)[1]
                if _form(self.state) == before:
                    break
        masks.check_hidden_entries(self._function, lambda: self._first_residuals(starts))
        if jit is not False:
            try:
                self._staged = self._stage()
            except Exception:
                # A true mistake shows in the plain call, with a plainer traceback.
                if jit:
                    raise
        if self._staged is None and not self._has_state:
            self.call_first(starts)

    def _first_residuals(self, starts: Sequence[np.ndarray]) -> np.ndarray:
        return np.asarray(self.call_first(starts)[0])

    def call_first(self, starts: Sequence[np.ndarray]) -> tuple[Array, Any]:
        """Call the function plainly, at the first place where that works."""
        errors = []
        for x in [self.space.first, *(x for x in starts if x is not self.space.first)]:
            try:
                return self._call(unjitted(self._function), self.space.params_at(x), self.state)
            except FAILURES as error:
                errors.append(error)
        if isinstance(errors[0], SolveError):
            raise SolveError(f"The fit cannot start. {errors[0]}") from errors[0]
        raise errors[0]

    def evaluate(self, requests: Sequence[Request], *, jacobian: bool, batch: int) -> list[Point]:
        """The point for each request. A compiled function runs `batch` of them under `vmap`."""
        points: dict[int, Point] = {}
        for is_eager in (False, True):
            chosen = {
                at: request
                for at, request in enumerate(requests)
                if (request.is_eager or not self.is_compiled) == is_eager
            }
            if chosen:
                found = self._by_any_method(list(chosen.values()), is_eager, jacobian, batch)
                points |= zip(chosen, found, strict=True)
        return [points[at] for at in range(len(requests))]

    def _by_any_method(
        self, requests: Sequence[Request], is_eager: bool, jacobian: bool, batch: int
    ) -> list[Point]:
        def evaluate(method: str) -> list[Point]:
            if method == "differences":
                return [self._differences(request) for request in requests]
            if is_eager:
                return [self._eagerly(request, method, is_known) for request in requests]
            groups = (requests[at : at + batch] for at in range(0, len(requests), batch))
            return [point for group in groups for point in self._compiled(group, method, batch)]

        if is_known := (is_eager, jacobian) in self._methods:
            return evaluate(self._methods[is_eager, jacobian])
        count = len(self.space.first)
        methods = ["forward", "reverse"][:: 1 if count <= max(FEW, self.size) else -1]
        for method in methods if jacobian else ["gradient", "forward"]:
            try:
                points = evaluate(method)
                break
            except (TypeError, ValueError, NotImplementedError):
                # A loop or a custom rule may allow only one mode, and numpy allows neither.
                continue
        else:
            method = "differences"
            points = evaluate(method)
        self._methods[is_eager, jacobian] = method
        return points

    def _call(self, function: Callable[..., Any], params: Any, state: Any) -> tuple[Array, Any]:
        try:
            result = function(params, state) if self._has_state else (function(params), None)
        except ValueError as error:
            if masks.is_refusal_by_jax(error):
                raise ValueError(masks.REFUSAL) from error
            raise
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError("With state, residuals(params, state) must return (array, state).")
        if any(np.ma.is_masked(part) for part in jax.tree.leaves(result[0])):
            raise ValueError(masks.REFUSAL)
        library: Any = jnp if has_tracer(result[0]) else np
        try:
            array = library.asarray(result[0])
        except (TypeError, ValueError):
            array = np.asarray(None)
        if array.dtype.kind not in "fiu" or array.size == 0:
            raise TypeError(
                "residuals must return one array of real numbers, which is not empty. Join "
                "several with jnp.concatenate; to return a state too, give the first as state=."
            )
        self.shape = array.shape
        return array.astype(float).reshape(-1), result[1]

    def _stage(self) -> Staged:
        def function(x: Array, parameters: Any, arrays: list[Array]) -> tuple[Array, list[Array]]:
            params, state = self.space.traced_params(x, parameters), _filled(self.state, arrays)
            residuals, state = self._call(self._function, params, state)
            if _form(state) != _form(self.state):
                raise TypeError("To be compiled, residuals must return a state like its argument.")
            return residuals, _arrays(state)

        examples = self.space.first, self.space.parameters, _arrays(self.state)
        return stage(function, *examples)

    def _compiled(self, requests: Sequence[Request], method: str, batch: int) -> list[Point]:
        rows = [(self.space.outward(u), _arrays(state)) for u, state, _ in requests]
        rows += rows[-1:] * (batch - len(rows))
        x, arrays = rows[0] if batch == 1 else jax.tree.map(lambda *all_: np.stack(all_), *rows)
        outputs = _linearised(self._staged, x, self.space.parameters, arrays, method)
        outputs = jax.tree.map(np.asarray, outputs)
        points = []
        for at, (u, _, _) in enumerate(requests):
            own = outputs if batch == 1 else jax.tree.map(lambda leaf, at=at: leaf[at], outputs)
            derivative, (residuals, (arrays, reason)) = own
            if reason.failed:
                points.append(Point(u, failure=reason.text()))
            else:
                derivative = derivative * self.space.slopes(u)
                points.append(Point.of(u, residuals, derivative, _filled(self.state, arrays)))
        return points

    def _eagerly(self, request: Request, method: str, is_known_to_work: bool) -> Point:
        returned = []

        def function(x: Array) -> tuple[Array, list[Array]]:
            params = self.space.params_at(x)
            residuals, state = self._call(unjitted(self._function), params, request.state)
            returned.append(state)
            return jnp.asarray(residuals), _arrays(state)

        x = self.space.outward(request.u)
        try:
            derivative, (residuals, arrays) = _derivative(function, method)(x)
        except FAILURES as error:
            if not is_known_to_work and not self.plainly(request).failure:
                raise
            return Point(request.u, failure=str(error))
        derivative = np.asarray(derivative) * self.space.slopes(request.u)
        return Point.of(request.u, np.asarray(residuals), derivative, _filled(returned[0], arrays))

    def plainly(self, request: Request) -> Point:
        """The point without derivatives, from a call with concrete values."""
        params = self.space.params_at(self.space.outward(request.u))
        try:
            residuals, state = self._call(unjitted(self._function), params, request.state)
        except FAILURES as error:
            return Point(request.u, failure=str(error))
        return Point.of(request.u, np.asarray(residuals), np.zeros(len(request.u)), state)


def _derivative(function: Callable[[Array], tuple[Array, Any]], method: str) -> Callable[..., Any]:
    """A function that gives the Jacobian, or the loss's gradient, and then `function`'s result."""

    def repeated(x: Array) -> tuple[Array, Any]:
        result = function(x)
        return result[0] @ result[0] / 2 if method == "gradient" else result[0], result

    transform: Any = {"gradient": jax.grad, "forward": jax.jacfwd, "reverse": jax.jacrev}[method]
    return transform(repeated, has_aux=True)


@functools.partial(tuned_jit, static_argnames="method")
def _linearised(staged: Staged, x: Array, parameters: Any, arrays: list[Array], method: str) -> Any:
    def one(x: Array, arrays: list[Array]) -> Any:
        def function(x: Array) -> tuple[Array, Any]:
            (residuals, state), reason = staged(x, parameters, arrays)
            return residuals, (state, reason)

        return _derivative(function, method)(x)

    return (one if x.ndim == 1 else jax.vmap(one))(x, arrays)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number | np.ndarray | np.bool_ | jax.Array)


def _arrays(state: Any) -> list[ArrayLike]:
    leaves = filter(_is_array, jax.tree.leaves(state))
    return [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]


def _filled(state: Any, arrays: list[ArrayLike]) -> Any:
    """A state like `state`, with these arrays in place of its own."""
    remaining = iter(arrays)
    return jax.tree.map(lambda leaf: next(remaining) if _is_array(leaf) else leaf, state)


def _form(state: Any) -> Any:
    others = [id(leaf) for leaf in jax.tree.leaves(state) if not _is_array(leaf)]
    return jax.tree.structure(state), others, [(x.shape, x.dtype) for x in _arrays(state)]
