"""A box of states, and the one compiled step of the search in it: settling onto `fast = 0`.

The search works in the unit cube of the box, so the variables' units do not matter.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.newton import MAX_STEPS, Linearisation, newton
from smst_jax.core.inputs import Array, ArrayLike, as_floats, known
from smst_jax.core.pytree import pytree
from smst_jax.system import Model

#: The signature of a point outside the box. Inside, it is the number of unstable directions.
OUTSIDE = -1
#: A sheet may lie in a wall, as an extinct population's does.
SLACK = 1e-9
_CHUNK = 64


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


def _range(value: ArrayLike, name: str, may_be_fixed: bool) -> np.ndarray:
    limits = known(as_floats(value, f"box[{name!r}]"))
    if limits is None:
        raise TypeError("box must hold concrete numbers, not values that jit or vmap traces.")
    if limits.shape == () and may_be_fixed:
        return np.array([limits, limits])
    if limits.shape != (2,) or limits[0] >= limits[1]:
        raise ValueError(f"box[{name!r}] must be (low, high) with low < high, not {value!r}.")
    return limits


class Points(NamedTuple):
    """Points of the unit cube, with what the search needs to know of each."""

    u: np.ndarray
    on_manifold: np.ndarray
    #: The rows of the fast rates' Jacobian in u, each of length 1.
    normals: np.ndarray
    eigenvalues: np.ndarray

    @property
    def signature(self) -> np.ndarray:
        sizes = np.abs(self.eigenvalues)
        rounding = 1e-13 * sizes + 1e-15 * sizes.max(axis=1, keepdims=True)
        inside = (np.abs(self.u - 0.5) <= 0.5 + SLACK).all(axis=1)
        return np.where(inside, (self.eigenvalues.real > rounding).sum(axis=1), OUTSIDE)

    @property
    def margin(self) -> np.ndarray:
        """The distance of the spectrum from the imaginary axis."""
        return np.abs(self.eigenvalues.real).min(axis=1)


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
        padded = -(-max(len(u), 1) // _CHUNK) * _CHUNK
        inputs = np.zeros((padded, 1 + self.dimension, size))
        for row, vectors in enumerate((u, *held)):
            inputs[: len(u), row] = vectors
        chunks = [
            _settle(self.model, self.box, inputs[at : at + _CHUNK], min(len(u) - at, _CHUNK), steps)
            for at in range(0, padded, _CHUNK)
        ]
        table = np.concatenate([np.asarray(chunk) for chunk in chunks])[: len(u)]
        finite = np.isfinite(table).all(axis=(1, 2))
        table[~finite] = 0.0
        jacobian, rates = table[:, 1:, :size], table[:, 1:, size]
        lengths = np.linalg.norm(jacobian, axis=2) + 1e-300
        # A least-squares step also vanishes at a minimum of |fast| that is no root.
        found = finite & (table[:, 0, size] == 1) & (np.abs(rates) <= 1e-7 * lengths).all(axis=1)
        eigenvalues = np.linalg.eigvals(jacobian[..., :count] / np.diag(self.box.edges)[:count])
        return Points(table[:, 0, :size], found, jacobian / lengths[..., None], eigenvalues)


@jax.jit
def _settle(model: Model, box: Box, inputs: Array, used: Array, steps: Array) -> Array:
    """For each point a table: (u, converged), then a row (gradient, rate) per fast variable."""
    count = model.fast_count

    def rates(u: Array) -> Array:
        return model.field(box.states(u))[:count]

    def one(at: Array, tables: Array) -> Array:
        start, held = inputs[at, 0], inputs[at, 1:]

        def linearise(u: Array, _: None) -> Linearisation:
            matrix = jnp.concatenate([jax.jacfwd(rates)(u), held])
            lengths = jnp.linalg.norm(matrix, axis=1)
            lengths = jnp.where(lengths > 0, lengths, 1.0)
            solver = jnp.linalg.pinv(jnp.nan_to_num(matrix / lengths[:, None])) / lengths
            return Linearisation(lambda residual: solver @ residual, jnp.ones(()), None)

        def residual(u: Array) -> Array:
            return jnp.concatenate([rates(u), held @ (u - start)])

        root = newton(residual, linearise, start, None, tolerance=1e-14, max_steps=steps)
        rows = jnp.column_stack([jax.jacfwd(rates)(root.value), rates(root.value)])
        return tables.at[at].set(jnp.vstack([jnp.append(root.value, root.converged), rows]))

    return jax.lax.fori_loop(0, used, one, jnp.zeros((_CHUNK, 1 + count, inputs.shape[2] + 1)))


def scattered(count: int, size: int) -> np.ndarray:
    """Points that fill the unit cube evenly: multiples of an irrational vector, modulo 1."""
    root = 2.0
    for _ in range(60):
        root = (1 + root) ** (1 / (size + 1))
    points = (0.5 + np.arange(1, count + 1)[:, None] / root ** np.arange(1, size + 1)) % 1
    # In many dimensions the first multiples are correlated, so each column is shuffled.
    return points if size <= 4 else np.random.default_rng(0).permuted(points, axis=0)
