"""The user's residuals and their derivatives: compiled if they can be traced, else call by call."""

import contextlib
import functools
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.compiling import tuned_jit
from smst_jax.core.failure import SolveError
from smst_jax.core.inputs import Array, ArrayLike, refuse_masked
from smst_jax.core.masks import masked_arrays, with_hidden_changed
from smst_jax.core.pytree import library_for, stack, take
from smst_jax.core.staging import FAILURES, Staged, stage, unjitted
from smst_jax.fitting.differences import FiniteDifferences
from smst_jax.fitting.iterates import FitIterate, Query, Termination
from smst_jax.fitting.space import ParameterSpace

#: Up to this many free numbers, a Jacobian costs about as much as a gradient.
FEW_COLUMNS = 8
#: A state's form settles within this many calls: a guess, an orbit found from it, one from that.
_SETTLING_CALLS = 3
_MASKED = (
    "residuals uses a masked array, whose hidden entries would be read as data. Leave them out "
    "beforehand: keep = ~np.ma.getmaskarray(data), then use t[keep] and data.compressed()."
)
#: A stand-in for zero data: it vanishes in a sum, but not in a product.
_NEARLY_ZERO = 1e-200


class Objective:
    """`starts` are the first values of x. A compiled call takes `batch` queries under `vmap`."""

    def __init__(
        self, function: Any, space: ParameterSpace, state: Any, starts: list[np.ndarray], batch: int
    ) -> None:
        refuse_masked(state, "state")
        self._function, self._space, self._starts, self._batch = function, space, starts, batch
        self.state, self._has_state = state, state is not None
        self.shape: tuple[int, ...] = ()
        self._staged: Staged | None = None
        #: How to differentiate: by whether the call is eager, and whether it needs the Jacobian.
        self._modes: dict[tuple[bool, bool], str] = {}
        self._differences = FiniteDifferences(self.without_derivatives, space)

    def prepare(self, jit: bool | None) -> bool:
        """Find the residuals' shape, and trace them if `jit` allows. It returns whether it did."""
        for _ in range(_SETTLING_CALLS if self._has_state else 0):
            before, self.state = _form(self.state), self.first_call()[1]
            if _form(self.state) == before:
                break
        for array in masked_arrays(self._function):
            if _is_mask_lost(array, lambda: self.first_call()[0]):
                raise ValueError(_MASKED)
        if jit is not False:
            # A true mistake shows in the plain call, with a plainer traceback.
            with contextlib.nullcontext() if jit else contextlib.suppress(Exception):
                self._staged = self._stage()
        if self._staged is None and not self._has_state:
            self.first_call()
        return self._staged is not None

    def first_call(self) -> tuple[Array, Any]:
        """The residuals and the state from concrete values, at the first start that has them."""
        errors = []
        for x in [self._space.x0, *(x for x in self._starts if x is not self._space.x0)]:
            try:
                return self._call_at(x, self.state)
            except FAILURES as error:
                errors.append(error)
        if isinstance(errors[0], SolveError):
            raise SolveError(Termination.NOT_STARTED.value.format(failure=errors[0])) from errors[0]
        raise errors[0]

    def without_derivatives(self, query: Query) -> FitIterate:
        try:
            residuals, state = self._call_at(self._space.to_x(query.u), query.state)
        except FAILURES as error:
            return FitIterate(query.u, failure=str(error))
        return FitIterate.of(query.u, np.asarray(residuals), np.zeros(len(query.u)), state)

    def evaluate(self, queries: Sequence[Query], needs_jacobian: bool) -> list[FitIterate]:
        """The iterate for each query, with its Jacobian or at least its gradient."""
        answers = {}
        for is_eager in (False, True):
            if chosen := [query for query in queries if query.is_eager == is_eager]:
                answers[is_eager] = iter(self._in_any_mode(chosen, is_eager, needs_jacobian))
        return [next(answers[query.is_eager]) for query in queries]

    def _in_any_mode(self, queries: list[Query], is_eager: bool, needs_jacobian: bool) -> Any:
        def evaluate(mode: str) -> list[FitIterate]:
            if mode == "differences":
                return [self._differences(query) for query in queries]
            if is_eager:
                return [self._eagerly(query, mode, key in self._modes) for query in queries]
            batches = (queries[at : at + self._batch] for at in range(0, len(queries), self._batch))
            return [iterate for batch in batches for iterate in self._compiled(batch, mode)]

        if (key := (is_eager, needs_jacobian)) not in self._modes:
            is_wide = len(self._space.x0) > max(FEW_COLUMNS, math.prod(self.shape))
            modes = ["reverse", "forward"] if is_wide else ["forward", "reverse"]
            for mode in modes if needs_jacobian else ["gradient", "forward"]:
                # A loop or a custom rule may allow only one mode, and numpy allows neither.
                with contextlib.suppress(TypeError, ValueError, NotImplementedError):
                    iterates, self._modes[key] = evaluate(mode), mode
                    return iterates
        return evaluate(self._modes.setdefault(key, "differences"))

    def _call_at(self, x: ArrayLike, state: Any) -> tuple[Array, Any]:
        return self._call(unjitted(self._function), self._space.params_at(x), state)

    def _call(self, function: Callable[..., Any], params: Any, state: Any) -> tuple[Array, Any]:
        try:
            result = function(params, state) if self._has_state else (function(params), None)
        except ValueError as error:
            # JAX advises `.filled()`, which would turn the fill value into data.
            if "masked arrays are not supported" in str(error):
                raise ValueError(_MASKED) from error
            raise
        if not isinstance(result, tuple) or len(result) != 2:
            raise TypeError("With state, residuals(params, state) must return (array, state).")
        if any(np.ma.is_masked(part) for part in jax.tree.leaves(result[0])):
            raise ValueError(_MASKED)
        try:
            array = library_for(result[0]).asarray(result[0])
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
            params, state = self._space.traced_params(x, parameters), _filled(self.state, arrays)
            residuals, state = self._call(self._function, params, state)
            if _form(state) != _form(self.state):
                raise TypeError("To be compiled, residuals must return a state like its argument.")
            return residuals, _arrays(state)

        return stage(function, self._space.x0, self._space.parameters, _arrays(self.state))

    def _compiled(self, queries: list[Query], mode: str) -> Iterator[FitIterate]:
        space, is_batched = self._space, self._batch > 1
        inputs = [(space.to_x(query.u), _arrays(query.state)) for query in queries]
        inputs += inputs[-1:] * (self._batch - len(inputs))
        x, arrays = stack(inputs) if is_batched else inputs[0]
        outputs = _linearised(self._staged, x, space.parameters, arrays, mode)
        outputs = jax.tree.map(np.asarray, outputs)
        for at, (u, _, _) in enumerate(queries):
            derivative, (residuals, (arrays, reason)) = take(outputs, at) if is_batched else outputs
            if reason.failed:
                yield FitIterate(u, failure=reason.text())
            else:
                state = _filled(self.state, arrays)
                yield FitIterate.of(u, residuals, derivative * space.dx_du(u), state)

    def _eagerly(self, query: Query, mode: str, is_known_to_work: bool) -> FitIterate:
        states = []

        def function(x: Array) -> tuple[Array, list[Array]]:
            residuals, state = self._call_at(x, query.state)
            states.append(state)
            return jnp.asarray(residuals), _arrays(state)

        try:
            derivative, (residuals, arrays) = _derivative(function, mode, self._space.to_x(query.u))
        except FAILURES as error:
            if not is_known_to_work and not self.without_derivatives(query).failure:
                raise  # It is the mode that fails, not the solver.
            return FitIterate(query.u, failure=str(error))
        derivative = np.asarray(derivative) * self._space.dx_du(query.u)
        return FitIterate.of(query.u, np.asarray(residuals), derivative, _filled(states[0], arrays))


def _is_mask_lost(array: np.ma.MaskedArray, call: Callable[[], Any]) -> bool:
    """Whether the result of `call()` uses the masked entries, as far as changing them shows."""
    if not (array.flags.writeable and array.mask.flags.writeable):
        return False
    before = np.array(call())

    def is_same() -> bool:
        try:
            return np.array_equal(before, call(), equal_nan=True)
        except Exception:  # Unmasked, the array may no longer match the others in length.
            return False

    if not with_hidden_changed([array], is_same):
        return is_same()  # A random function differs anyway.
    # Under its mask, `model - data` holds the model, as if the data were zero there.
    reads_zero = with_hidden_changed([array], is_same, _NEARLY_ZERO, unmask=True)
    return reads_zero and not with_hidden_changed([array], is_same, unmask=True)


def _derivative(function: Callable[[Array], tuple[Array, Any]], mode: str, x: ArrayLike) -> Any:
    """The Jacobian, or the loss's gradient, and then `function`'s own result."""

    def repeated(x: Array) -> tuple[Array, Any]:
        result = function(x)
        return result[0] @ result[0] / 2 if mode == "gradient" else result[0], result

    transform: Any = {"gradient": jax.grad, "forward": jax.jacfwd, "reverse": jax.jacrev}[mode]
    return transform(repeated, has_aux=True)(x)


@functools.partial(tuned_jit, static_argnames="mode")
def _linearised(staged: Staged, x: Array, parameters: Any, arrays: list[Array], mode: str) -> Any:
    def one(x: Array, arrays: list[Array]) -> Any:
        def function(x: Array) -> tuple[Array, Any]:
            (residuals, state), reason = staged(x, parameters, arrays)
            return residuals, (state, reason)

        return _derivative(function, mode, x)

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
    """All of a state that a compiled function cannot change."""
    others = [id(leaf) for leaf in jax.tree.leaves(state) if not _is_array(leaf)]
    return jax.tree.structure(state), others, [(x.shape, x.dtype) for x in _arrays(state)]
