"""The user's residuals and their derivatives: compiled if they can be traced, else call by call."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.pytree import has_tracer
from smst_jax.core.staging import FAILURES, Staged, stage, unjitted
from smst_jax.fitting.space import Space

#: Up to this many free numbers, a Jacobian costs about as much as a gradient.
FEW = 8
#: The relative rounding in a Jacobian, by differentiation and by differences.
_EXACT, _DIFFERENCED = 1e-13, 1e-9
_DIFFERENCE_STEP = 6e-6
_NOT_FINITE = (
    "The residuals are NaN or infinite. Check the data for NaN, and call residuals(params) there."
)
_NO_DERIVATIVE = (
    "The residuals' derivatives are NaN or infinite. That is so after a failed solve with "
    "throw=False, and for sqrt or a norm at zero."
)


class Request(NamedTuple):
    u: np.ndarray
    state: Any


@dataclasses.dataclass(frozen=True)
class Point:
    """The residuals at `u`, with derivatives in `u`. After a failure the loss is infinite."""

    u: np.ndarray
    loss: float = np.inf
    residuals: Any = None
    gradient: Any = None
    jacobian: Any = None
    state: Any = None
    failure: str = ""
    precision: float = _EXACT


class Objective:
    def __init__(self, residuals: Callable[..., Any], space: Space, state: Any) -> None:
        self._function, self.space, self.state = residuals, space, state
        self._has_state = state is not None
        self._staged: Staged | None = None
        self._methods: dict[bool, str] = {}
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
                self.state = self.call_first(starts)
                if _form(self.state) == before:
                    break
        if jit is not False:
            try:
                self._staged = self._stage()
            except Exception:
                # A true mistake shows in the plain call, with a plainer traceback.
                if jit:
                    raise
        if self._staged is None and not self._has_state:
            self.call_first(starts)

    def go_eager(self) -> None:
        self._staged, self._methods = None, {}

    def call_first(self, starts: Sequence[np.ndarray]) -> Any:
        """Call the function plainly, at the first place where that works, and give its state."""
        errors = []
        for x in [self.space.first, *(x for x in starts if x is not self.space.first)]:
            try:
                return self._call(unjitted(self._function), self.space.params_at(x), self.state)[1]
            except FAILURES as error:
                errors.append(error)
        if isinstance(errors[0], SolveError):
            raise SolveError(f"The fit cannot start. {errors[0]}") from errors[0]
        raise errors[0]

    def evaluate(self, requests: Sequence[Request], *, jacobian: bool, batch: int) -> list[Point]:
        """The point for each request. A compiled function runs `batch` of them under `vmap`."""
        if jacobian in self._methods:
            return self._evaluate(requests, self._methods[jacobian], batch)
        count = len(self.space.first)
        methods = ["forward", "reverse"][:: 1 if count <= max(FEW, self.size) else -1]
        for method in methods if jacobian else ["gradient", "forward"]:
            try:
                points = self._evaluate(requests, method, batch)
                break
            except (TypeError, ValueError, NotImplementedError):
                # A loop or a custom rule may allow only one mode, and numpy allows neither.
                continue
        else:
            method = "differences"
            points = self._evaluate(requests, method, batch)
        self._methods[jacobian] = method
        return points

    def _evaluate(self, requests: Sequence[Request], method: str, batch: int) -> list[Point]:
        if method == "differences":
            return [self._by_differences(request) for request in requests]
        if self._staged is None:
            return [self._eagerly(request, method) for request in requests]
        groups = (requests[at : at + batch] for at in range(0, len(requests), batch))
        return [point for group in groups for point in self._compiled(group, method, batch)]

    def _call(self, function: Callable[..., Any], params: Any, state: Any) -> tuple[Array, Any]:
        result = function(params, state) if self._has_state else (function(params), None)
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError("With state, residuals(params, state) must return (array, state).")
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
        rows = [(self.space.outward(u), _arrays(state)) for u, state in requests]
        rows += rows[-1:] * (batch - len(rows))
        x, arrays = rows[0] if batch == 1 else jax.tree.map(lambda *all_: np.stack(all_), *rows)
        outputs = _linearised(self._staged, x, self.space.parameters, arrays, method)
        outputs = jax.tree.map(np.asarray, outputs)
        points = []
        for at, (u, _) in enumerate(requests):
            own = outputs if batch == 1 else jax.tree.map(lambda leaf, at=at: leaf[at], outputs)
            derivative, (residuals, (arrays, reason)) = own
            if reason.failed:
                points.append(Point(u, failure=reason.text()))
            else:
                derivative = derivative * self.space.slopes(u)
                points.append(_point(u, residuals, derivative, _filled(self.state, arrays)))
        return points

    def _eagerly(self, request: Request, method: str) -> Point:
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
            if not self._methods and not self._plainly(request).failure:
                raise
            return Point(request.u, failure=str(error))
        derivative = np.asarray(derivative) * self.space.slopes(request.u)
        return _point(request.u, np.asarray(residuals), derivative, _filled(returned[0], arrays))

    def _plainly(self, request: Request) -> Point:
        params = self.space.params_at(self.space.outward(request.u))
        try:
            residuals, state = self._call(unjitted(self._function), params, request.state)
        except FAILURES as error:
            return Point(request.u, failure=str(error))
        return _point(request.u, np.asarray(residuals), np.zeros(len(request.u)), state)

    def _by_differences(self, request: Request) -> Point:
        """Central differences; one-sided at a bound, and beside a failure."""
        centre, space = self._plainly(request), self.space
        if centre.failure:
            return centre
        sizes = np.maximum(np.abs(centre.u), 1e-2 * space.typical(space.first) * ~space.is_positive)
        columns = []
        for at, size in enumerate(np.where(space.is_log, 1.0, sizes)):
            ends = []
            for step in (-_DIFFERENCE_STEP * size, _DIFFERENCE_STEP * size):
                u = centre.u + step * (np.arange(len(sizes)) == at)
                end = self._plainly(Request(np.clip(u, space.low, space.high), centre.state))
                ends.append(centre if end.failure else end)
            width = (ends[1].u[at] - ends[0].u[at]) or np.nan
            columns.append((ends[1].residuals - ends[0].residuals) / width)
        point = _point(centre.u, centre.residuals, np.stack(columns, axis=1), centre.state)
        return dataclasses.replace(point, precision=_DIFFERENCED)


def _point(u: np.ndarray, residuals: np.ndarray, derivative: np.ndarray, state: Any) -> Point:
    with np.errstate(over="ignore"):
        loss = float(residuals @ residuals) / 2
    if not np.isfinite(loss):
        return Point(u, failure=_NOT_FINITE)
    if not np.isfinite(derivative).all():
        return Point(u, failure=_NO_DERIVATIVE)
    if derivative.ndim == 1:
        return Point(u, loss, residuals, derivative, None, state)
    return Point(u, loss, residuals, residuals @ derivative, derivative, state)


def _derivative(function: Callable[[Array], tuple[Array, Any]], method: str) -> Callable[..., Any]:
    """A function that gives the Jacobian, or the loss's gradient, and then `function`'s result."""

    def repeated(x: Array) -> tuple[Array, Any]:
        result = function(x)
        return result[0] @ result[0] / 2 if method == "gradient" else result[0], result

    transform: Any = {"gradient": jax.grad, "forward": jax.jacfwd, "reverse": jax.jacrev}[method]
    return transform(repeated, has_aux=True)


@functools.partial(jax.jit, static_argnames="method")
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
