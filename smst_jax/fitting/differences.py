"""A Jacobian by central differences, for residuals that JAX cannot differentiate."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smst_jax.fitting.point import Point, Request, norm
from smst_jax.fitting.space import Space

#: The first step, relative to the parameter: the cube root of the rounding error.
_STEP = 6e-6
#: The relative error of such a Jacobian.
_PRECISION = 1e-9
#: A second difference this small beside the first leaves an error of about its square.
_STRAIGHT = 1e-4
#: A second difference this large beside the first shows that the step tells nothing.
_USELESS = 0.1
#: Other steps are tried at this ratio, and so many each way: enough for all digits of a float.
_RATIO, _MOST_TRIES = 30.0, 14


class _Difference(NamedTuple):
    step: float
    column: np.ndarray
    #: The second difference over the first. Curvature and rounding both add to it.
    bend: float


class Differences:
    """A step in proportion to its parameter would jump over a feature at a large offset, and be
    lost in rounding near zero. So each is checked by the second difference, and changed to suit."""

    def __init__(self, plainly: Callable[[Request], Point], space: Space) -> None:
        self._plainly, self._space = plainly, space
        #: For each parameter whose first step would not do: the best found, and the loss there.
        self._found: dict[int, tuple[_Difference, float]] = {}

    def __call__(self, request: Request) -> Point:
        centre, space = self._plainly(request), self._space
        if centre.failure:
            return centre
        floor = 1e-2 * space.typical(space.first) * ~space.is_positive
        sizes = np.where(space.is_log, 1.0, np.maximum(np.abs(centre.u), floor))
        columns = [self._column(centre, at, size) for at, size in enumerate(sizes)]
        point = Point.of(centre.u, centre.residuals, np.stack(columns, axis=1), centre.state)
        return dataclasses.replace(point, precision=_PRECISION)

    def _column(self, centre: Point, at: int, size: float) -> np.ndarray:
        if at in self._found:
            known, loss = self._found[at]
            again = self._difference(centre, at, known.step)
            # Noisy residuals allow nothing better, but rounding shrinks with the loss.
            is_as_good = again.bend <= 3 * known.bend and 10 * centre.loss > loss
            if again.bend <= _STRAIGHT or is_as_good:
                return again.column
        best = first = self._difference(centre, at, _STEP * size)
        for ratio in (1 / _RATIO, _RATIO):
            last = first
            for _ in range(_MOST_TRIES):
                if best.bend <= _STRAIGHT:
                    break
                # If nothing changes, less will not do, nor is more than the parameter's size safe.
                if last.bend == np.inf and (ratio < 1 or (centre.u[at] and last.step > size)):
                    break
                last = self._difference(centre, at, last.step * ratio)
                if last.bend < min(best.bend, _USELESS):
                    best = last
                elif best.bend < _USELESS:
                    break
        if first.bend > _STRAIGHT and best.bend < _USELESS:
            self._found[at] = best, centre.loss
        else:
            self._found.pop(at, None)
        return best.column

    def _difference(self, centre: Point, at: int, step: float) -> _Difference:
        """One-sided, over two steps, at a bound and beside a failure."""
        points = {0: centre}
        for count in (1, -1, 2, -2):
            u = centre.u.copy()
            u[at] += count * step
            is_inside = self._space.low[at] <= u[at] <= self._space.high[at]
            is_inside &= u[at] > 0 or not self._space.is_positive[at]
            is_wanted = len(points) < 3 and count - np.sign(count) in points and is_inside
            if is_wanted and not (point := self._plainly(Request(u, centre.state))).failure:
                points[count] = point
        if len(points) < 3:
            return _Difference(step, np.full(len(centre.residuals), np.nan), 2 * _USELESS)
        places = np.array([points[count].u[at] - centre.u[at] for count in sorted(points)])
        values = np.array([points[count].residuals for count in sorted(points)])
        if not (np.diff(places).all() and np.diff(values, axis=0).any()):
            return _Difference(step, np.zeros(len(centre.residuals)), np.inf)
        left, right = np.diff(values, axis=0) / np.diff(places)[:, None]
        # The slope at the centre of the parabola through the three points.
        column = left - (right - left) * ((places[0] + places[1]) / (places[2] - places[0]))
        bend = norm(right - left) / (norm(right) + norm(left))
        return _Difference(step, column, float(bend))
