"""First guesses from what a user has: samples of a curve, or an earlier result."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from smst_jax.collocation.curve import Curve
from smst_jax.collocation.layout import Layout
from smst_jax.collocation.mesh import resized
from smst_jax.collocation.options import GROWTH, Options
from smst_jax.collocation.problem import BoundaryValueProblem
from smst_jax.collocation.trajectory import Trajectory, ascending, curve_of
from smst_jax.core.inputs import Array, ArrayLike, as_floats, in_order, known
from smst_jax.core.pytree import is_traced, pytree, static


@pytree
class InitialGuess:
    """A rough trajectory: times, and for each interval the values at its Lobatto nodes."""

    t: Array
    values: Array
    is_result: bool = static()

    @classmethod
    def of_samples(cls, t: ArrayLike, z: ArrayLike, names: Sequence[str] | None) -> Self:
        """Labelled columns are read by `names`, if there are any."""
        what = "The guess z"
        times, states = as_times(t), in_order(z, names, what) if names else as_floats(z, what)
        if states.ndim != 2 or len(states) != len(times) or states.shape[1] == 0:
            raise ValueError(
                f"The guess z must have shape (len(t), d) = ({len(times)}, d), but has shape "
                f"{states.shape}. It has one row for each time: the transpose of scipy's."
            )
        pairs = np.arange(len(times) - 1)[:, None] + [0, 1]
        return cls(times, states[pairs], is_result=False)

    @classmethod
    def of_result(cls, result: Trajectory, names: tuple[str, ...] | None = None) -> Self:
        """An earlier result, which must have as many variables as `names`, if given. With those
        names in another order, it is read by name."""
        if not isinstance(result, Trajectory):
            raise TypeError(f"guess must be an earlier result, not {type(result).__name__}.")
        if result.t.ndim != 1:
            raise ValueError("guess is a batch of results. Pass one of them, or use jax.vmap.")
        if names is not None and len(result.names) != len(names):
            raise ValueError(
                f"guess has the variables {', '.join(result.names)}, but the system has "
                f"{', '.join(names)}."
            )
        times = known(result.t)
        if times is not None and not np.isfinite(times).all():
            raise ValueError(f"guess is a failed result, which holds no curve: {result.reason}")
        values = curve_of(result).values
        if names is not None and names != result.names and set(names) == set(result.names):
            values = values[..., np.array([result.names.index(name) for name in names])]
        return cls(result.t, values, is_result=True)

    @property
    def intervals(self) -> int:
        return len(self.t) - 1

    @property
    def dimension(self) -> int:
        return self.values.shape[-1]

    def layout(
        self, options: Options, problem: BoundaryValueProblem, *, keep_size: bool = True
    ) -> Layout:
        """The first layout. With concrete values, guesses of many lengths share a few sizes."""
        intervals = options.smooth_intervals * GROWTH
        if (self.is_result and keep_size) or not options.adapt:
            intervals = self.intervals
        elif is_traced((self, problem, options)):
            intervals = max(self.intervals, intervals)
        elif self.intervals > intervals * options.stages:
            intervals *= GROWTH
        return options.layout(intervals, self.dimension)

    def on(self, layout: Layout) -> Curve:
        """The guess on an ascending mesh."""
        curve = ascending(self.t, self.values)[0]
        return Curve.sample(curve, resized(curve.mesh, layout.intervals), layout.nodes)


def as_times(t: ArrayLike) -> Array:
    times = as_floats(t, "t")
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(f"t must be a 1-d array of at least 2 times, but has shape {times.shape}.")
    values = known(times)
    if values is not None and abs(np.sign(np.diff(values)).sum()) != len(values) - 1:
        raise ValueError("t must be strictly increasing or strictly decreasing.")
    return times
