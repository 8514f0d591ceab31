"""The options that every collocation solver takes, their defaults and their limits."""

from collections.abc import Iterator
from typing import Any, Self

from smst_jax.collocation.layout import Layout
from smst_jax.core.compiling import rounded_up
from smst_jax.core.inputs import Array, as_count, as_positive
from smst_jax.core.pytree import pytree, static, stop_gradient

DEFAULT_TOL = 1e-10
DEFAULT_ORDER = 16
MAX_ORDER = 40
MAX_INTERVALS = 200_000
#: The most numbers in a Jacobian's blocks. The solve needs about 40 bytes for each.
MAX_ENTRIES = 200_000_000
#: A mesh that grows by itself stops here, so that a hopeless solve ends soon.
MAX_GROWN_NODES = 150_000
#: The ratio of the sizes through which a mesh grows. Each size is compiled anew.
GROWTH = 4

#: Intervals that give about 1e-11 on a smooth curve, by order. Order 2 cannot.
_SMOOTH_INTERVALS = {2: 4096, 4: 1024, 6: 256, 8: 128, 10: 64, 12: 48, 14: 32}


@pytree
class Options:
    tol: Array
    stages: int = static()
    #: The user's number of intervals, if any.
    intervals: int | None = static()
    adapt: bool = static(default=True)

    @classmethod
    def of(cls, tol: Any, order: Any, intervals: Any, *, adapt: bool = True, size: int = 1) -> Self:
        """A solver that searches first gives its number of variables, to be refused before that."""
        order = DEFAULT_ORDER if order is None else as_count(order, "order", 2, MAX_ORDER)
        if order % 2:
            raise ValueError(f"order must be even, but is {order}. Use {order - 1} or {order + 1}.")
        if intervals is not None:
            intervals = as_count(intervals, "intervals", 1, MAX_INTERVALS)
        options = cls(
            stop_gradient(as_positive(tol, "tol")), order // 2 + 1, intervals, bool(adapt)
        )
        options.layout(options.smooth_intervals, size)
        return options

    @property
    def smooth_intervals(self) -> int:
        return _SMOOTH_INTERVALS.get(2 * self.stages - 2, 16)

    def layout(self, otherwise: int, dimension: int, *, has_buffers: bool = False) -> Layout:
        """The first layout: with the user's number of intervals, else `otherwise`."""
        layout = Layout(self.stages, self.intervals or otherwise, has_buffers)
        if layout.intervals > MAX_INTERVALS or _entries(layout, dimension) > MAX_ENTRIES:
            raise ValueError(
                f"{layout.intervals} intervals for {dimension} variables at order "
                f"{2 * self.stages - 2} are past the limits of {MAX_INTERVALS} intervals and "
                f"{MAX_ENTRIES:.0e} Jacobian entries. Use fewer intervals or a lower order."
            )
        return layout

    def grown(self, layout: Layout, dimension: int, factor: int = GROWTH) -> Layout | None:
        """The next of the few sizes through which a mesh grows, if it may."""
        intervals = rounded_up(2 * layout.intervals, self.smooth_intervals, factor)
        larger = Layout(layout.stages, intervals, layout.has_buffers)
        fits = intervals * layout.stages <= MAX_GROWN_NODES
        fits &= _entries(larger, dimension) <= MAX_ENTRIES / GROWTH
        return larger if fits and self.adapt and self.intervals is None else None

    def layouts(self, first: Layout, dimension: int, factor: int = GROWTH) -> Iterator[Layout]:
        """`first`, then each larger layout that a solver may try."""
        yield first
        if (larger := self.grown(first, dimension, factor)) is not None:
            yield from self.layouts(larger, dimension, factor)


def _entries(layout: Layout, dimension: int) -> int:
    return layout.total * layout.stages * layout.nodes * dimension**2
