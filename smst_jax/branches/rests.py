"""Families of equilibria, of their folds and of their Hopf points.

A vector holds the state; at a fold `v` with `J v = 0`; at a Hopf point `v`, `w` and `κ = ω²` with
`J v = w` and `J w = -κ v`, which stay regular as κ passes zero; then any free parameter; then the
branch's parameter.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.branches import hopf
from smst_jax.branches.family import Ending, Family, Outset, Point, Survey
from smst_jax.branches.results import Event
from smst_jax.core.failure import Named, Reason, spoil
from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.pytree import frozen, pytree, static
from smst_jax.manifolds.geometry.roots import Root, find_root
from smst_jax.orbits.equilibria import Equilibrium
from smst_jax.system import Model


@pytree
class Conditions:
    """The equations of an equilibrium of some `kind`: `""`, `"fold"` or `"hopf"`."""

    model: Model
    #: `gauge · v = 1` and `gauge · w = 0`.
    gauge: Array | np.ndarray
    kind: str = static()
    #: The parameters at the end of a vector.
    varied: tuple[str, ...] = static()

    def model_at(self, x: Array) -> Model:
        return self.model.with_values(self.varied, x[-len(self.varied) :])

    def __call__(self, x: Array) -> Array:
        size = len(self.model.names)
        if not self.kind:
            return self.model_at(x).field(x[:size])
        rates, jacobian = self.model_at(x).field_and_jacobian(x[:size])
        v = x[size : 2 * size]
        if self.kind == "fold":
            return jnp.hstack([rates, jacobian @ v, self.gauge @ v - 1])
        w, square = x[2 * size : 3 * size], x[3 * size]
        turning = jacobian @ v - w, jacobian @ w + square * v
        return jnp.hstack([rates, *turning, self.gauge @ v - 1, self.gauge @ w])

    def result(self, root: Root, least: Array, tol: Array, throw: Any, ends: bool) -> Any:
        """Errors are relative to each number, or to its `least` scale. If `ends`, a Hopf point
        that has lost its frequency is a failure."""
        size, x = len(self.model.names), root.value
        matters = np.r_[:size, len(x) - len(self.varied) : len(x)]
        error = root.error * (root.scale / jnp.maximum(jnp.abs(frozen(x)), least))[matters].max()
        square = x[3 * size] if self.kind == "hopf" else jnp.ones(())
        what = {"": "equilibrium", "fold": "fold", "hopf": "Hopf point"}[self.kind]
        checks = [
            (~jnp.isfinite(error) | (ends & (square <= 0)), _NOT_FOUND.replace("WHAT", what)),
            (~(error <= tol), _ROUNDING.replace("WHAT", what)),
        ]
        figures = {"tol": tol, "error": error, "last": Named(x[:size], self.model.names)}
        reason = Reason.of(checks, **figures) + self.model_at(x).invalid()
        x = spoil(x, reason.failed, values=throw)
        model, z = self.model_at(x), x[:size]
        return Equilibrium(reason, z, error, model, model.field_and_jacobian(z)[1])


_NOT_FOUND = (
    "No WHAT was found; Newton's method stopped at {last}. Check that the field is finite there, "
    "and that the parameters are near those of the guess."
)
_ROUNDING = (
    "tol = {tol:.1e} is out of reach: rounding errors limit the WHAT at {last} to about "
    "{error:.1e}. Use a larger tol."
)


@functools.partial(jax.jit, static_argnums=0)
def eigen_part(kind: str, jacobian: Array, frequency: ArrayLike) -> tuple[Array, Array]:
    """A gauge, and the guess for `v`, or for `v`, `w` and κ, by inverse iteration.

    The gauge picks the variable that takes the largest part in the mode, whatever its units.
    """
    shift = 1j * frequency + 1e-11 * jnp.sqrt(jnp.abs(jacobian * jacobian.T).max()) + 1e-100
    resolvent = jnp.linalg.inv(jacobian - shift * np.eye(len(jacobian)))
    gauge = 1.0 * (np.arange(len(jacobian)) == jnp.argmax(jnp.abs(jnp.diag(resolvent))))
    mode = resolvent @ gauge / (gauge @ resolvent @ gauge)
    if kind == "fold":
        return gauge, mode.real
    return gauge, jnp.hstack([mode.real, -frequency * mode.imag, frequency**2])


@functools.partial(jax.jit, static_argnums=(0, 1))
def solve_critical(
    kind: str,
    free: str,
    models: tuple[Model, Model],
    z: ArrayLike,
    frequency: ArrayLike,
    tol: ArrayLike,
    throw: Any,
) -> Event:
    """The fold or the Hopf point of the second model, from a state near that of the first."""
    first = frozen(models[0])
    gauge, vectors = eigen_part(kind, first.field_and_jacobian(z)[1], frequency)
    guess = jnp.hstack([z, vectors, first.params.values_of((free,))])
    conditions = Conditions(models[1], gauge, kind, (free,))
    root = find_root(conditions, frozen(guess))
    rest = conditions.result(root, root.scale, tol, throw, True)
    frequency = jnp.sqrt(root.value[3 * len(z)]) if kind == "hopf" else jnp.zeros(())
    frequency = spoil(frequency, ~rest.success, values=throw)
    error, unknown = root.error * root.scale[-1], jnp.zeros((), int)
    return Event(rest.params[free], error, rest, kind, free, frequency, _criticality=unknown)


@jax.jit
def _correct(
    conditions: Conditions, least: Array, guess: Array, row: Array, tol: Array, steps: Array
) -> tuple[Any, ...]:
    def bordered(x: Array) -> Array:
        return jnp.append(conditions(x), row @ (x - guess))

    root = find_root(bordered, guess)
    root = root._replace(value=jnp.where(steps > 0, root.value, guess))
    jacobian = jax.jacfwd(bordered)(root.value)
    sizes = jnp.abs(jacobian * jnp.where(jnp.isfinite(least), least, root.scale)).max(axis=1)
    sides = np.stack(
        [np.eye(len(guess))[-1], np.append(np.cos(1.0 + np.arange(len(guess) - 1)), 0)]
    )
    directions = jnp.linalg.solve(jacobian / sizes[:, None], sides.T).T
    result = conditions.result(root, jnp.minimum(least, root.scale), tol, False, False)
    return result, result.success, root.value, directions, root.scale


class Rests(Family):
    """A frame is the conditions, and the least scales against which errors are measured."""

    first_step, longest_step, longest_move = 0.0103, 0.0513, 0.0413

    def __init__(self, name: str, tol: float, kind: str) -> None:
        super().__init__(name, tol)
        self.kind, self.growth_shows_folds = kind, not kind
        self._units: np.ndarray | None = None

    def correct(self, frame: Any, guess: np.ndarray, row: np.ndarray, steps: int) -> Point:
        solution, success, *arrays = _correct(*frame, guess, row, self.tol, steps)
        x, directions, scale = map(np.asarray, arrays)
        return Point(
            *(solution, x, directions[0], directions[1]),
            converged=float(solution.error) < 1e-5 and bool(np.isfinite(directions[0]).all()),
            accurate=bool(success),
            newton_steps=3,
            scale=max(abs(x[-1]), min(scale[-1], frame[1][-1])),
            notes=(frame[0], scale),
            noise=1e3 * self.tol * np.minimum(scale, frame[1])[: len(solution.names)],
        )

    def outset(self, point: Point, survey: Survey) -> Outset:
        """Lengths are those of a diagram of the branch so far."""
        (conditions, scale), x, tangent = point.notes, point.x, point.tangent
        size = len(conditions.model.names)
        shown = np.r_[:size, len(x) - len(conditions.varied) : len(x)]
        if self._units is None:
            self._first = x
            expected = np.abs(tangent) * survey.span / (abs(tangent[-1]) + 1e-300)
            self._units = np.where(x == 0, expected, np.minimum(expected, np.abs(x)))
        self._units = np.maximum(self._units, np.abs(x - self._first))
        units = np.maximum(self._units, 1e-3 * np.maximum(np.abs(x), np.minimum(scale, 1.0)))
        units[-1] = survey.span
        weights = np.zeros(len(x))
        weights[shown] = 1 / units[shown]
        if self.kind:
            frequency = max(x[3 * size], 0.0) ** 0.5 if self.kind == "hopf" else 0.0
            gauge, vectors = eigen_part(self.kind, point.solution._jacobian, frequency)
            if not np.array_equal(gauge, conditions.gauge):
                conditions, x, tangent = dataclasses.replace(conditions, gauge=gauge), +x, +tangent
                x[size : shown[size]], tangent[size : shown[size]] = vectors, 0.0
        return Outset((conditions, 10 * units + np.abs(x)), x, tangent, weights)

    def growth(self, point: Point, fineness: float = 1.0) -> np.ndarray | None:
        if self.kind:
            return None
        rates = np.linalg.eigvals(np.asarray(point.solution._jacobian)).astype(complex)
        return rates[np.lexsort((-rates.imag, -rates.real))]

    def neutral_growth(self, growth: np.ndarray) -> float:
        return 1e-13 * np.abs(growth).max()

    def vitality(self, point: Point) -> tuple[float, str] | None:
        if self.kind != "hopf":
            return None
        return point.x[3 * len(point.solution.names)], "bogdanov_takens"

    def annotated(self, event: Event, survey: Survey) -> Event:
        return hopf.described(event) if event.kind == "hopf" else event

    def ends_at(self, event: Event) -> Ending | None:
        if event.kind != "bogdanov_takens":
            return None
        reason = (
            f"Bogdanov-Takens point: at {self.name} = {event.value:.12g} the frequency of the Hopf "
            "points falls to zero."
        )
        return Ending("bogdanov_takens", reason)
