"""A Jacobian by central differences, `(r(u + h) - r(u - h)) / 2h`, for residuals that JAX cannot
differentiate (Nocedal and Wright, *Numerical Optimization*, 2006)."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smst_jax.fitting.iterates import FitIterate, Query, norm
from smst_jax.fitting.space import ParameterSpace

#: The first relative step, the cube root of the rounding error; and the Jacobian's relative error.
_STEP, _ERROR = 6e-6, 1e-9
#: A parameter that has come near zero is taken to have this fraction of its first size.
_NEAR_ZERO = 1e-2
#: A second difference this small beside the first leaves an error of about its square. One this
#: large shows that the step tells nothing.
_STRAIGHT, _USELESS = 1e-4, 0.1
#: Other steps are tried at this ratio, and so many each way: enough for all digits of a float.
_RATIO, _MAX_TRIES = 30.0, 14
#: A step is searched for again once it is this many times worse, or the loss, and with it the
#: rounding, this many times lower. Until then, noisy residuals allow nothing better.
_WORSE, _LOWER = 3, 10


class _Difference(NamedTuple):
    step: float
    column: np.ndarray
    #: The second difference over the first, from truncation or rounding; infinite if both are zero.
    error: float


class FiniteDifferences:
    """A step in proportion to its parameter would jump over a feature at a large offset, and be
    lost in rounding near zero. So each is checked by the second difference, and changed to suit."""

    def __init__(self, evaluate: Callable[[Query], FitIterate], space: ParameterSpace) -> None:
        self._evaluate, self._space = evaluate, space
        #: For each parameter whose first step would not do: the best found, and the loss there.
        self._found: dict[int, tuple[_Difference, float]] = {}

    def __call__(self, query: Query) -> FitIterate:
        centre, space = self._evaluate(query), self._space
        if centre.failure:
            return centre
        sizes = space.magnitudes(centre.u, _NEAR_ZERO * space.typical(space.x0))
        columns = [self._column(centre, at, size) for at, size in enumerate(sizes)]
        iterate = FitIterate.of(centre.u, centre.residuals, np.stack(columns, axis=1), centre.state)
        return dataclasses.replace(iterate, jacobian_error=_ERROR)

    def _column(self, centre: FitIterate, at: int, size: float) -> np.ndarray:
        if at in self._found:
            known, loss = self._found[at]
            again = self._difference(centre, at, known.step)
            is_as_good = again.error <= _WORSE * known.error and _LOWER * centre.loss > loss
            if again.error <= _STRAIGHT or is_as_good:
                return again.column
            del self._found[at]
        best = first = self._difference(centre, at, _STEP * size)
        for ratio in (1 / _RATIO, _RATIO):
            last = first
            for _ in range(_MAX_TRIES):
                # If nothing changes, less will not do, nor is more than the parameter's size safe.
                is_futile = ratio < 1 or (centre.u[at] and last.step > size)
                if best.error <= _STRAIGHT or (last.error == np.inf and is_futile):
                    break
                last = self._difference(centre, at, last.step * ratio)
                if last.error < min(best.error, _USELESS):
                    best = last
                elif best.error < _USELESS:
                    break
        if first.error > _STRAIGHT and best.error < _USELESS:
            self._found[at] = best, centre.loss
        return best.column

    def _difference(self, centre: FitIterate, at: int, step: float) -> _Difference:
        """At a bound and beside a failure it is one-sided, over two steps."""
        space, stencil = self._space, {0: centre}
        for count in (1, -1, 2, -2):
            u = centre.u.copy()
            u[at] += count * step
            is_inside = space.low[at] <= u[at] <= space.high[at]
            is_inside &= u[at] > 0 or not space.is_positive[at]
            is_wanted = len(stencil) < 3 and count - np.sign(count) in stencil and is_inside
            if is_wanted and not (iterate := self._evaluate(Query(u, centre.state))).failure:
                stencil[count] = iterate
        if len(stencil) < 3:
            # With this error, `_column` tries other steps in both directions.
            return _Difference(step, np.full(len(centre.residuals), np.nan), 2 * _USELESS)
        places = np.array([stencil[count].u[at] - centre.u[at] for count in sorted(stencil)])
        changes = np.diff([stencil[count].residuals for count in sorted(stencil)], axis=0)
        if not (np.diff(places).all() and changes.any()):
            return _Difference(step, np.zeros(len(centre.residuals)), np.inf)
        left, right = changes / np.diff(places)[:, None]
        # The slope at the centre of the parabola through the three points.
        column = left - (right - left) * ((places[0] + places[1]) / (places[2] - places[0]))
        return _Difference(step, column, float(norm(right - left) / (norm(right) + norm(left))))
