"""A box of states, and the basic step of the search in it: projection onto `fast = 0`.

The search works in the box's unit cube, so every distance is a fraction of the box, and the
variables' units do not matter.
"""

import dataclasses
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import Array, ArrayLike, as_floats, known
from smst_jax.core.pytree import pytree, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.dense import value_and_jacobian
from smst_jax.numerics.eigenvalues import Spectrum
from smst_jax.numerics.newton import MAX_STEPS, Linearisation, newton
from smst_jax.numerics.scales import NOISE, TINY, ULP, or_one
from smst_jax.system import Model

#: Stands for the number of unstable directions at a point outside the box.
OUTSIDE = -1
#: A point this far beyond a face is inside: a sheet may lie in one, as an extinct population's.
SLACK = 1e-9
#: Points nearer to each other than this are one.
SAME_POINT = 1e-7
#: The points in a batch, which bounds the memory, and in a call of a compiled kernel.
_BATCH, _CHUNK = 256, 32
#: `newton` takes a correction below 1e-7 that brings no progress for rounding. But a feature may
#: be far smaller than the box, so corrections get this weight.
_WEIGHT = 1e5
#: In a stiff system, a Jacobian from off the manifold, however little, can hide the distance that
#: is left. So Newton's method runs again from its result, at most this often, until it stays there
#: twice: the first short move may be only the one that makes the Jacobian right.
_MAX_RUNS = 6


@dataclasses.dataclass(frozen=True)
class CubePoints:
    """Points u of the unit cube, with the fast rates there and their Jacobians in u."""

    u: np.ndarray
    is_finite: np.ndarray
    on_manifold: np.ndarray
    rates: np.ndarray
    jacobian: np.ndarray
    #: The box's widths in the fast variables.
    widths: np.ndarray

    def normals(self, planes: np.ndarray) -> np.ndarray:
        """Those of a curve: the Jacobian's rows, each with the largest entry 1, and `planes`."""
        sizes = np.abs(self.jacobian).max(axis=2, keepdims=True) + TINY
        return np.concatenate([self.jacobian / sizes, planes], axis=1)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum.of(self.jacobian[..., : len(self.widths)] / self.widths)

    @property
    def unstable(self) -> np.ndarray:
        return np.where(is_inside(self.u), self.spectrum.unstable, OUTSIDE)


@pytree
class SearchDomain:
    """A model on the states `low + u @ edges`, for u in the unit cube."""

    model: Model
    low: np.ndarray
    edges: np.ndarray

    @classmethod
    def of(cls, model: Model, box: Mapping[str, ArrayLike] | ArrayLike) -> Self:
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
        ranges = [_range(box[name], name, bool(is_slow[at])) for at, name in enumerate(names)]
        low, high = np.array(ranges).T
        ranging = np.sum((high > low) & is_slow)
        if ranging not in (1, 2):
            raise ValueError(
                f"box gives a range to {ranging} slow variables, but curves need one and surfaces "
                "two. Give each of the others one number, at which it is held."
            )
        return cls(stop_gradient(model), low, np.diag(high - low)[high > low])

    def states(self, u: ArrayLike) -> ArrayLike:
        return self.low + u @ self.edges

    def in_cube(self, z: np.ndarray) -> np.ndarray:
        return (z - self.low) @ np.sign(self.edges).T / self.edges.max(axis=1)

    def fast_rates(self, u: Array) -> Array:
        return self.model.field(self.states(u))[: self.model.fast_count]

    @property
    def dimension(self) -> int:
        """That of the manifold."""
        return len(self.edges) - self.model.fast_count

    @cached_property
    def rounding(self) -> float:
        """The rounding error of a state, which is larger in a box far from zero."""
        return ULP * max(np.abs(self.in_cube(0 * self.low)).max(), 1.0)

    @cached_property
    def noise(self) -> float:
        """A point that Newton's method cannot improve is on the manifold if it is this near."""
        return float(np.clip(100 * self.rounding, SLACK, SAME_POINT))

    def project(
        self, u: np.ndarray, planes: Any = 0.0, direction: Any = 0.0, steps: int = MAX_STEPS
    ) -> CubePoints:
        """Points of the manifold near u, by Gauss-Newton steps of least length. These are at right
        angles to `direction` and, on a surface, to the normal of a slice in `planes`."""
        count, size = self.model.fast_count, u.shape[1]
        inputs = np.zeros((len(u), 1 + self.dimension, size))
        inputs[:, 0], inputs[:, 1:-1], inputs[:, -1] = u, planes, direction
        table = in_chunks(_project, self, inputs, steps, self.noise)
        widths = np.diag(self.edges)[:count]
        # Rates that are nearly infinite would overflow in a sum, or divided by the widths.
        finite = (np.abs(table) < min(widths.min(), 1.0) / TINY).all(axis=(1, 2))
        table[~finite] = 0.0
        jacobian, rates = table[:, 1:, :size], table[:, 1:, size]
        # A least-squares step also vanishes at a minimum of |fast| that is no root.
        is_root = (np.abs(rates) <= SAME_POINT * np.abs(jacobian).max(axis=2)).all(axis=1)
        found = finite & (table[:, 0, size] == 1) & is_root
        # A view of the points would keep all the Jacobians in memory.
        return CubePoints(table[:, 0, :size].copy(), finite, found, rates, jacobian, widths)

    def evaluate(self, u: np.ndarray) -> CubePoints:
        return self.project(u, steps=0)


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


def batches(rows: np.ndarray) -> list[np.ndarray]:
    return [rows[at : at + _BATCH] for at in range(0, len(rows), _BATCH)]


def in_chunks(
    kernel: Callable[..., Array], domain: SearchDomain, inputs: np.ndarray, *shared: Any
) -> np.ndarray:
    """The rows of `kernel(domain, chunk, rows in use, *shared)`, which sees only one shape."""
    parts = []
    for at in range(0, max(len(inputs), 1), _CHUNK):
        chunk, used = np.zeros((_CHUNK, *inputs.shape[1:])), min(len(inputs) - at, _CHUNK)
        chunk[:used] = inputs[at : at + used]
        parts.append(np.asarray(kernel(domain, chunk, used, *shared))[:used])
    return np.concatenate(parts)


@shared_jit
def _project(domain: SearchDomain, inputs: Array, used: Array, steps: Array, noise: Array) -> Array:
    """For each point a table: (u, converged), then a row (gradient, rate) per fast variable."""

    def one(at: Array, tables: Array) -> Array:
        start, normals = inputs[at, 0], inputs[at, 1:]

        def residual(u: Array) -> Array:
            return jnp.concatenate([domain.fast_rates(u), normals @ (u - start)])

        def linearise(u: Array, _: None) -> Linearisation:
            matrix = jnp.concatenate([jax.jacfwd(domain.fast_rates)(u), normals])
            sizes = or_one(jnp.abs(matrix).max(axis=1))
            inverse = jnp.linalg.pinv(jnp.nan_to_num(matrix / sizes[:, None]))
            return Linearisation(lambda side: inverse @ (side / sizes), jnp.full((), _WEIGHT), None)

        def run(state: tuple[Array, ...]) -> tuple[Array, ...]:
            runs_left, u, last_move, _ = state
            root = newton(residual, linearise, u, None, tolerance=NOISE * _WEIGHT, max_steps=steps)
            converged, move = root.remainder <= noise * _WEIGHT, jnp.abs(root.value - u).max()
            moved = jnp.maximum(move, last_move)
            again, settled = converged & (moved > 100 * NOISE), converged & (moved <= noise)
            return jnp.where(again, runs_left - 1, 0), root.value, move, settled

        first: tuple[Any, ...] = _MAX_RUNS, start, jnp.inf, False
        _, u, _, converged = jax.lax.while_loop(lambda state: state[0] > 0, run, first)
        rates, jacobian = value_and_jacobian(domain.fast_rates, u)
        rows = jnp.column_stack([jacobian, rates])
        return tables.at[at].set(jnp.vstack([jnp.append(u, converged), rows]))

    shape = _CHUNK, 1 + domain.model.fast_count, inputs.shape[2] + 1
    return jax.lax.fori_loop(0, used, one, jnp.zeros(shape))


def quasi_random(count: int, size: int) -> np.ndarray:
    """Points that fill the unit cube evenly, the same in each call: a scrambled Halton sequence."""
    from scipy.stats import qmc

    return qmc.Halton(size, rng=0).random(count)
