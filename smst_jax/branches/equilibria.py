"""Families of equilibria, of their folds and of their Hopf points.

Their vectors are those of `DefiningSystem`, with the branch's parameter last.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.bifurcations import hopf
from smst_jax.bifurcations.equilibria import DefiningSystem
from smst_jax.bifurcations.event import Event
from smst_jax.branches.codim2 import codim2_points, polished
from smst_jax.branches.endings import at_asymptote
from smst_jax.branches.family import (
    FADING,
    RECENT_STEPS,
    Ending,
    Point,
    Predictor,
    Ranges,
    SolutionFamily,
    Spectrum,
    StepPoint,
)
from smst_jax.branches.probes import jacobians
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import select
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.defining_systems import mode_guess
from smst_jax.numerics.dense import undriven, value_and_jacobian
from smst_jax.numerics.roots import DenseRoot, find_root
from smst_jax.numerics.scales import NOISE, TINY, ULP, or_one
from smst_jax.orbits.equilibria import held_jacobian
from smst_jax.system import Model

#: Rounding is measured by this many trials, and taken to be this many times the largest.
_TRIALS, WORST_CASE = 3, 8.0
#: A relative change that makes the field round differently, and whose square is below rounding.
_PERTURBATION = 1e-11
#: For the null vector. Each cuts its error by the ratio of the two smallest eigenvalues.
_INVERSE_ITERATIONS = 3
#: A variable that falls to this fraction of its guess, and to within its error, may be zero.
_VANISHED = 1e-6
#: What is zero has the rounding of a number this large.
_SIZE_OF_ZERO = 1e-8
#: A point with a larger error is not near the branch.
_CONVERGED = 1e-5
#: A variable's unit of arclength is at least this fraction of it, and this many times its error.
_LEAST_UNIT, _ABOVE_ERROR = 1e-4, 1e4
#: Errors count against at least this fraction of a variable's scale, and ten times its range.
_LEAST_SCALE = 1e-3


class _Details(NamedTuple):
    system: DefiningSystem
    scale: np.ndarray
    #: The field's Jacobian at points that are off by rounding, and what that does to the relative
    #: size of the tangent's parameter.
    jacobians: np.ndarray
    rate_error: np.ndarray
    #: The state's relative error if every term's rounding pushed it the worst way.
    worst_error: np.ndarray


def fixed_random(*shape: int) -> np.ndarray:
    """Numbers of either sign in general position, the same every time."""
    return np.random.default_rng(0).normal(size=shape)


def _on_invariant_plane(system: DefiningSystem, root: DenseRoot, guess: Array) -> Array:
    """The root without the LU solve's rounding errors in variables that are exactly zero."""
    x = root.value
    is_zero = (jnp.abs(x) <= root.error * root.scale) & (
        np.arange(len(x)) < len(system.model.names)
    )
    is_zero &= (guess == 0) | (jnp.abs(x) < _VANISHED * jnp.abs(guess))
    is_driven = jnp.append(system(jnp.where(is_zero, 0.0, x)), 0.0) != 0
    return jnp.where(is_zero & ~(is_zero & is_driven).any(), 0.0, x)


@shared_jit
def _correct(
    system: DefiningSystem, least: Array, guess: Array, row: Array, tol: Array, steps: Array
) -> tuple[Any, ...]:
    """The result, its success, and the arrays of a `Point`. Newton's method is `find_root`. The
    rest measures what rounding does to the root, and through its Jacobian to the tangent."""

    def bordered(x: Array) -> Array:
        return jnp.append(system(x), row @ (x - guess))

    root = find_root(bordered, guess)
    # On a branch point Newton's method has no step, but a trivial solution needs none.
    is_exact = ~jnp.isfinite(root.error) & (system(guess) == 0).all()
    root = select(is_exact, DenseRoot(guess, jnp.full((), NOISE), or_one(jnp.abs(guess))), root)
    x = jnp.where(steps > 0, _on_invariant_plane(system, root, guess), guess)
    jacobian = jax.jacfwd(bordered)(x)
    sizes = jnp.abs(jacobian * jnp.where(jnp.isfinite(least), least, root.scale)).max(axis=1)
    inverse = jnp.linalg.inv(jacobian / sizes[:, None])
    tangent, kernel = inverse[:, -1] / sizes[-1], fixed_random(len(x)) * root.scale
    for _ in range(_INVERSE_ITERATIONS):
        kernel = inverse[:, :-1] @ (kernel / sizes)[:-1]
        kernel /= jnp.abs(kernel / root.scale).max()

    # Terms that cancel inside the field show in no Jacobian, but they do in its value close by.
    pattern = fixed_random(_TRIALS, len(x))
    perturbed = x + _PERTURBATION * pattern * x
    noise = jax.vmap(system)(perturbed) - (perturbed - x) @ jacobian[:-1].T
    shifts = jnp.nan_to_num((noise / sizes[:-1]) @ inverse[:, :-1].T, posinf=0.0, neginf=0.0)
    own = jnp.maximum(jnp.abs(x), jnp.minimum(root.scale, _SIZE_OF_ZERO))
    least, errors = jnp.minimum(least, root.scale), WORST_CASE * jnp.abs(shifts).max(axis=0)
    # A shift along the branch is no error of the solution, only of its arclength.
    units = jnp.maximum(own, least).at[-1].set(own[-1])
    along = jnp.nan_to_num(tangent / units / jnp.linalg.norm(tangent / units))
    shifts += 2 * ULP * pattern * x - ((shifts / units) @ along)[:, None] * along * units
    moved = jax.vmap(lambda shift: value_and_jacobian(bordered, x + shift)[1])(shifts)
    rate_changes = ((moved - jacobian) @ tangent / sizes) @ inverse[-1]
    rate_terms = jnp.abs(inverse[-1]) @ (jnp.abs(jacobian) @ jnp.abs(tangent) / sizes)
    rate_error = WORST_CASE * (jnp.abs(rate_changes).max() + ULP * rate_terms) / tangent[-1]

    largest, is_root = jnp.abs(shifts).max(axis=0), jnp.where(jnp.isfinite(root.error), 1, jnp.inf)
    result = system.result(DenseRoot(x, is_root, NOISE * least + 2 * largest), least, tol)
    errors = NOISE * own + jnp.stack([errors, WORST_CASE * largest])
    size = len(system.model.names)
    terms = jnp.abs(inverse[:size, :-1]) @ (jnp.abs(jacobian[:-1]) @ jnp.abs(x) / sizes[:-1])
    bounds = jnp.abs(rate_error), ULP * (terms / units[:size]).max()
    details = root.scale, moved[:, :size, :size], *(jnp.nan_to_num(one, nan=1.0) for one in bounds)
    return result, result.success, (x, tangent, kernel, errors, jacobian, *details)


class Equilibria(SolutionFamily):
    """A chart is the equations, and the least scales against which errors are measured."""

    first_step, least_step = 0.0103, 1e-14
    #: Points are cheap, so there are enough for a smooth diagram.
    longest_move, wanted_correction, widest_gap = 0.0413, 0.12, 0.04

    def __init__(self, system: DefiningSystem, tol: float) -> None:
        super().__init__(system.varied[-1], tol)
        self.kind, self._free = system.kind, system.varied[0]
        self.test_kind = "bogdanov_takens" * (self.kind == "hopf")
        self.has_spectrum = self.spectrum_shows_folds = not self.kind
        #: The first and the latest vector, each entry's range, and the size of its recent steps.
        self._history: tuple[np.ndarray, ...] | None = None

    def correct(self, chart: Any, guess: np.ndarray, row: np.ndarray, steps: int) -> Point:
        solution, success, arrays = _correct(*chart, guess, row, self.tol, steps)
        x, tangent, kernel, errors, jacobian, *details = map(np.asarray, arrays)
        if not self.kind:
            tangent = np.where(undriven(np.append(x[:-1] == 0, False), jacobian), 0.0, tangent)
        return Point(
            *(solution, x, tangent, kernel),
            converged=float(solution.error) < _CONVERGED,
            accurate=bool(success),
            newton_steps=2,  # They are cheap and not counted. So few let the next step grow.
            scale=max(abs(x[-1]), min(details[0][-1], chart[1][-1])),
            value_error=errors[1, -1],
            details=_Details(chart[0], *details),
            errors=errors[0],
        )

    def predictor(self, point: Point, ranges: Ranges) -> Predictor:
        """Each variable is measured by its recent steps. By its whole range, a branch that comes
        from afar would seem to have a corner wherever it turns."""
        (system, scale, *_), x, tangent = point.details, point.x, point.tangent
        assert point.errors is not None
        size = len(system.model.names)
        if self._history is None:
            expected = np.abs(tangent) * ranges.unit / (abs(tangent[-1]) + TINY)
            if point.details.rate_error >= 1:
                expected = np.where(tangent != 0, 1.0, 0.0)
            units = np.where(np.abs(x) <= point.errors, expected, np.minimum(expected, np.abs(x)))
            self._history = x, x, units, units / RECENT_STEPS
        first, latest, covered, motion = self._history
        if x is not latest:
            covered = np.maximum(covered, np.abs(x - first))
            motion = np.maximum(np.abs(x - latest), FADING * motion)
            self._history = first, x, covered, motion
        units = np.append(RECENT_STEPS * motion[:-1], ranges.unit)
        units = np.maximum(units, np.maximum(_LEAST_UNIT * np.abs(x), _ABOVE_ERROR * point.errors))
        weights = np.append(motion[:-1] > point.errors[:-1], True) / units
        weights[size : -len(system.varied)] = 0.0
        if not (weights * tangent).any():
            weights = 1 / units
        least = np.maximum(covered, _LEAST_SCALE * np.maximum(np.abs(x), np.minimum(scale, 1.0)))
        least = 10 * np.append(least[:-1], ranges.span) + np.abs(x)
        system, x, tangent = self.regauged(point)
        return Predictor((system, least), x, tangent, weights)

    def regauged(self, point: Point) -> tuple[DefiningSystem, np.ndarray, np.ndarray]:
        """The equations whose gauge suits a point, and its vector and tangent in them."""
        system, x, tangent = point.details.system, point.x, point.tangent
        if self.kind:
            size = len(system.model.names)
            frequency = max(x[3 * size], 0.0) ** 0.5 if self.kind == "hopf" else 0.0
            gauge, mode = mode_guess(self.kind, held_jacobian(point.solution), 1j * frequency)
            if not np.array_equal(gauge, system.gauge):
                system, x, tangent = dataclasses.replace(system, gauge=gauge), +x, +tangent
                x[size:-2], tangent[size:-2] = mode, 0.0
        return system, x, tangent

    def rounding(self, point: Point) -> float:
        return max(float(point.solution.error), float(point.details.worst_error))

    def rate_error(self, point: Point, rate: float) -> float:
        return abs(rate) * min(float(point.details.rate_error), 1e10)

    def spectrum(self, point: Point) -> Spectrum:
        moved = point.details.jacobians
        moved = np.nan_to_num(moved * (1 + 2 * ULP * fixed_random(*moved.shape)))
        values, *others = _eigenvalues(np.vstack([held_jacobian(point.solution)[None], moved]))
        changes = np.abs(np.array(others)[..., None] - values).min(axis=1).max(axis=0)
        errors = WORST_CASE * changes + NOISE * np.abs(values)
        return Spectrum(values, errors, errors / 4)

    def displaced_spectrum(self, point: Point, step: float) -> np.ndarray:
        model, names, row = self.probes([point.details.system], point.x + step * point.tangent)
        jacobian = np.asarray(jacobians(model, names, row[None]))[0]
        return _eigenvalues(jacobian) if np.isfinite(jacobian).all() else jacobian[0] * np.nan

    def probes(self, chart: Any, x: np.ndarray) -> tuple[Model, tuple[str, ...], np.ndarray]:
        return chart[0].model, chart[0].varied, x

    def test_function(self, a: Point, b: Point) -> tuple[float, float]:
        """On a curve of Hopf points, the square of the frequency."""
        return (a.x[-3], b.x[-3]) if self.kind == "hopf" else (1.0, 1.0)

    def ending(self, points: list[Point], ranges: Ranges, is_stuck: bool) -> Ending | None:
        return at_asymptote(self.name, points)

    def annotated(self, event: Event) -> Event:
        if event.kind == "bogdanov_takens":
            return polished(event, self._free) or dataclasses.replace(event, _second=self._free)
        return hopf.described(event) if event.kind == "hopf" else event

    def codim2(self, steps: list[Any], ending: Ending) -> list[tuple[int, StepPoint, Event]]:
        loses_frequency = ending.kind == "bogdanov_takens"
        return list(codim2_points(steps, loses_frequency)) if self.kind and steps else []


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    values = np.linalg.eigvals(matrices)
    return values.real + 1j * np.abs(values.imag)
