"""A box of states, and the basic step of the search in it: settling onto `fast = 0`.

The search works in the unit cube of the box, so the variables' units do not matter.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.newton import MAX_STEPS, Linearisation, newton
from smst_jax.core.inputs import Array, ArrayLike, as_floats, known
from smst_jax.core.pytree import pytree
from smst_jax.manifolds.geometry.spectrum import Spectrum
from smst_jax.system import Model

#: The signature of a point outside the box. Inside, it is the number of unstable directions.
OUTSIDE = -1
#: A sheet may lie in a wall, as an extinct population's does.
SLACK = 1e-9
#: Long lists of points are handled this many at a time, which bounds the memory.
BATCH = 256
_CHUNK = 32
#: Larger rates count as infinite, which leaves room for sums of them.
_HUGE = 1e300
#: Newton's method aims at this distance from the manifold, as a share of the box.
_SETTLED = 1e-14
#: It takes a correction below 1e-7 that brings no progress for rounding. But a feature may be far
#: smaller than the box, so corrections are magnified by this factor.
_MAGNIFIED = 1e5
#: In a stiff system, a Jacobian from off the manifold can hide the distance that is left. So the
#: method runs again from its result until it stays there, at most this often.
_MAX_RUNS = 5


@pytree
class Box:
    """The states `low + u @ edges`, for u in the unit cube."""

    low: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, box: Mapping[str, ArrayLike] | ArrayLike, model: Model) -> Self:
        names = model.names
        if not isinstance(box, Mapping):
            if not hasattr(box, "__len__") or len(box) != len(names):
                raise ValueError(
                    f"box must give (low, high) for each of {', '.join(names)}: as a mapping by "
                    "name, or as a sequence in that order."
                )
            box = dict(zip(names, box, strict=True))
        if set(box) != set(names):
            raise ValueError(
                f"box must have the keys {list(names)}, but has {list(box)}. "
                "Give (low, high) for every variable, fast ones too."
            )
        is_slow = np.arange(len(names)) >= model.fast_count
        low, high = np.transpose(
            [_range(box[name], name, slow) for name, slow in zip(names, is_slow, strict=True)]
        )
        ranging = np.sum((high > low) & is_slow)
        if ranging not in (1, 2):
            raise ValueError(
                f"box gives a range to {ranging} slow variables, but curves need one and surfaces "
                "two. Give each of the others one number, at which it is held."
            )
        return cls(low, np.diag(high - low)[high > low])

    def states(self, u: ArrayLike) -> ArrayLike:
        return self.low + u @ self.edges

    @property
    def origin(self) -> np.ndarray:
        """The point of the cube that is nearest to the state zero."""
        return (-(np.sign(self.edges) @ self.low) / self.edges.max(axis=1)).clip(0, 1)

    @property
    def rounding(self) -> float:
        """The rounding error of a state, as a share of the box."""
        offset = np.abs(np.sign(self.edges) @ self.low) / self.edges.max(axis=1)
        return np.spacing(1.0) * max(offset.max(), 1.0)

    @property
    def noise(self) -> float:
        """A point that Newton's method cannot improve is on the manifold if it is this near."""
        return float(np.clip(100 * self.rounding, 1e-9, 1e-7))

    @property
    def shortest_step(self) -> float:
        """The direction of a shorter step is lost in the rounding of states."""
        return min(4e3 * self.rounding, 1e-8)


def _range(value: ArrayLike, name: str, may_be_fixed: bool) -> np.ndarray:
    limits = known(as_floats(value, f"box[{name!r}]"))
    if limits is None:
        raise TypeError("box must hold concrete numbers, not values that jit or vmap traces.")
    if limits.shape == () and may_be_fixed:
        return np.array([limits, limits])
    if limits.shape != (2,) or limits[0] >= limits[1]:
        raise ValueError(f"box[{name!r}] must be (low, high) with low < high, not {value!r}.")
    return limits


def is_inside(u: np.ndarray) -> np.ndarray:
    return (np.abs(u - 0.5) <= 0.5 + SLACK).all(axis=-1)


@dataclasses.dataclass(frozen=True)
class Points:
    """Points of the unit cube, with what the search needs to know of each."""

    u: np.ndarray
    is_finite: np.ndarray
    on_manifold: np.ndarray
    rates: np.ndarray
    #: That of the fast rates, in u.
    jacobian: np.ndarray
    #: The box's widths in the fast variables.
    widths: np.ndarray

    @property
    def normals(self) -> np.ndarray:
        """The rows of the Jacobian, each with the largest entry 1."""
        return self.jacobian / (np.abs(self.jacobian).max(axis=2, keepdims=True) + 1e-300)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum.of(self.jacobian[..., : len(self.widths)] / self.widths)

    @property
    def signature(self) -> np.ndarray:
        return np.where(is_inside(self.u), self.spectrum.unstable, OUTSIDE)


class Terrain(NamedTuple):
    """The critical manifold of a model in a box."""

    model: Model
    box: Box

    @property
    def dimension(self) -> int:
        return len(self.box.edges) - self.model.fast_count

    def settle(self, u: np.ndarray, *held: np.ndarray, steps: int = MAX_STEPS) -> Points:
        """The nearest points of the manifold, moving at right angles to the vectors `held`."""
        count, size = self.model.fast_count, u.shape[1]
        inputs = np.zeros((len(u), 1 + self.dimension, size))
        for row, vectors in enumerate((u, *held)):
            inputs[:, row] = vectors
        table = in_chunks(_settle, self, inputs, steps, self.box.noise)
        widths = np.diag(self.box.edges)[:count]
        finite = (np.abs(table) < _HUGE * min(widths.min(), 1.0)).all(axis=(1, 2))
        table[~finite] = 0.0
        jacobian, rates = table[:, 1:, :size], table[:, 1:, size]
        # A least-squares step also vanishes at a minimum of |fast| that is no root.
        is_root = (np.abs(rates) <= 1e-7 * np.abs(jacobian).max(axis=2)).all(axis=1)
        found = finite & (table[:, 0, size] == 1) & is_root
        # A view of the points would keep all the Jacobians in memory.
        return Points(table[:, 0, :size].copy(), finite, found, rates, jacobian, widths)


def in_chunks(
    kernel: Callable[..., Array], terrain: Terrain, inputs: np.ndarray, *shared: Any
) -> np.ndarray:
    """The rows of `kernel(model, box, chunk, rows in use, *shared)`, which sees only one shape."""
    parts = []
    for at in range(0, max(len(inputs), 1), _CHUNK):
        chunk, used = np.zeros((_CHUNK, *inputs.shape[1:])), min(len(inputs) - at, _CHUNK)
        chunk[:used] = inputs[at : at + used]
        parts.append(np.asarray(kernel(*terrain, chunk, used, *shared))[:used])
    return np.concatenate(parts)


class _Settling(NamedTuple):
    u: Array
    converged: Array
    in_doubt: Array
    runs: Array


@jax.jit
def _settle(
    model: Model, box: Box, inputs: Array, used: Array, steps: Array, noise: Array
) -> Array:
    """For each point a table: (u, converged), then a row (gradient, rate) per fast variable."""
    count = model.fast_count

    def rates(u: Array) -> Array:
        return model.field(box.states(u))[:count]

    def one(at: Array, tables: Array) -> Array:
        start, held = inputs[at, 0], inputs[at, 1:]

        def linearise(u: Array, _: None) -> Linearisation:
            matrix = jnp.concatenate([jax.jacfwd(rates)(u), held])
            lengths = jnp.abs(matrix).max(axis=1)
            lengths = jnp.where(lengths > 0, lengths, 1.0)
            inverse = jnp.linalg.pinv(jnp.nan_to_num(matrix / lengths[:, None]))
            weight = jnp.full((), _MAGNIFIED)
            return Linearisation(lambda residual: inverse @ (residual / lengths), weight, None)

        def residual(u: Array) -> Array:
            return jnp.concatenate([rates(u), held @ (u - start)])

        def solve(state: _Settling) -> _Settling:
            tolerance = _SETTLED * _MAGNIFIED
            root = newton(residual, linearise, state.u, None, tolerance=tolerance, max_steps=steps)
            converged = root.remainder <= noise * _MAGNIFIED
            moved = jnp.abs(root.value - state.u).max()
            in_doubt = converged & (moved > 100 * _SETTLED)
            return _Settling(root.value, converged & (moved <= noise), in_doubt, state.runs + 1)

        first = _Settling(start, jnp.zeros((), bool), jnp.ones((), bool), jnp.zeros((), int))
        end = jax.lax.while_loop(lambda at: at.in_doubt & (at.runs < _MAX_RUNS), solve, first)
        rows = jnp.column_stack([jax.jacfwd(rates)(end.u), rates(end.u)])
        return tables.at[at].set(jnp.vstack([jnp.append(end.u, end.converged), rows]))

    return jax.lax.fori_loop(0, used, one, jnp.zeros((_CHUNK, 1 + count, inputs.shape[2] + 1)))


def scattered(count: int, size: int) -> np.ndarray:
    """Points that fill the unit cube evenly: multiples of an irrational vector, modulo 1."""
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (size + 1))
    points = (0.5 + np.arange(1, count + 1)[:, None] / root ** np.arange(1, size + 1)) % 1
    # In many dimensions the first multiples are correlated, so each column is shuffled.
    return points if size <= 4 else np.random.default_rng(0).permuted(points, axis=0)
