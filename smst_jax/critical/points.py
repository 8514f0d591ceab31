"""Folds and Hopf points of the fast subsystem, and folded singularities, as roots."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.options import DEFAULT_TOL
from smst_jax.collocation.problem import Problem
from smst_jax.core.failure import Named, Reason, mask_with_nan
from smst_jax.core.inputs import Array, ArrayLike, as_positive, check_flags, index_of
from smst_jax.core.pytree import is_traced, pytree, static, stop_gradient
from smst_jax.core.result import Result, checked
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.critical.fields import Parts, folded_equations, trace_and_determinant
from smst_jax.numerics.defining_systems import Bordering
from smst_jax.numerics.roots import DenseRoot, find_root
from smst_jax.numerics.scales import NOISE
from smst_jax.system import Model, SlowFast, as_state

#: An eigenvalue ratio that the default `tol` cannot tell from zero is zero.
_SADDLE_NODE = DEFAULT_TOL


@pytree
class SpecialPoint(Result):
    """A point of the critical manifold. `point["v"]` is one of its coordinates.

    Attributes:
        z: The state, differentiable in the parameters.
        error: An estimate of its error, each variable divided by its scale.
    """

    z: Array
    error: Array
    names: tuple[str, ...] = static()

    def __getitem__(self, name: str | int) -> Array:
        return self.z[..., index_of(name, self.names)]

    def _summary(self) -> str:
        return f"{Named(self.z, self.names):.8g}"

    def to_dict(self) -> Columns:
        """One row: each variable, and `error`."""
        return table(self.z.shape[:-1], {}, by_name(self.z, self.names), {"error": self.error})

    def _facts(self) -> dict[str, str]:
        return {"point": self._summary()}


@pytree
class FastFold(SpecialPoint):
    """A fold of the critical manifold."""


@pytree
class FastHopf(SpecialPoint):
    """A Hopf point of the fast subsystem, where `∂fast/∂x` has the eigenvalues `±i frequency`."""

    frequency: Array

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"frequency": f"{self.frequency:.10g}"}


@pytree
class FoldedProblem(Problem):
    model: Model

    def with_system(self, system: Any, params: Any) -> Self:
        return self.with_model(Model.of_split(system, params))

    def carried_by(self, result: Any) -> Any:
        return dataclasses.replace(result, problem=self)


@pytree
class FoldedSingularity(SpecialPoint):
    """An equilibrium of the desingularised flow on a fold.

    Attributes:
        eigenvalues: Those of `desingularised_field` on the manifold, as (weak, strong); complex.
        ratio: The weak one over the strong one: in (0, 1] for a node, negative for a saddle, and
            NaN for a focus.
        problem: What it solves, for `continuation`. Its own members are not public.
    """

    eigenvalues: Array
    ratio: Array
    problem: FoldedProblem | None = dataclasses.field(default=None, kw_only=True)

    @property
    def params(self) -> Any:
        """The parameters; None if it was loaded from a file that lacks them."""
        return self.problem and self.problem.model.params.unpack()

    @property
    def kind(self) -> Any:
        """One of "node", "saddle", "focus" and "saddle-node"; "" after a failure."""
        if is_traced(self):
            raise RuntimeError("kind is a string, so read it outside jit and vmap, or use ratio.")
        ratio = np.asarray(stop_gradient(self.ratio))
        failed = ~np.asarray(self.success)
        cases = [failed, np.isnan(ratio), ratio > _SADDLE_NODE, ratio < -_SADDLE_NODE]
        kinds = np.array(["", "focus", "node", "saddle", "saddle-node"], dtype=object)
        return kinds[np.select(cases, np.arange(len(cases)), len(cases))]

    def _summary(self) -> str:
        ratio = "" if self.kind == "focus" else f", ratio {self.ratio:.6g}"
        return f"{self.kind} at {super()._summary()}{ratio}"


def fast_fold(
    system: SlowFast,
    params: Mapping[str, Any],
    guess: ArrayLike,
    *,
    vary: str | None = None,
    tol: float = DEFAULT_TOL,
    throw: bool = True,
) -> FastFold:
    """The fold of the critical manifold near a state: `fast = 0` with `∂fast/∂x` singular.

    Args:
        system: The slow-fast system.
        params: Its parameters.
        guess: A state, a mapping by name, or an earlier result.
        vary: The slow variable to solve for, by default the first. The others keep their values.
        tol: The bound on the result's `error`.
        throw: If false, a failure returns the last attempt instead of raising `SolveError`.
    """
    check_flags(throw=throw)
    model = Model.of_split(system, params)
    result = locate_fold(model, _state(guess, model), _moving(model, vary), _tol(tol), throw)
    return checked(result, throw)


def fast_hopf(
    system: SlowFast,
    params: Mapping[str, Any],
    guess: ArrayLike,
    *,
    vary: str | None = None,
    tol: float = DEFAULT_TOL,
    throw: bool = True,
) -> FastHopf:
    """The Hopf point of the fast subsystem near a state. It takes the arguments of `fast_fold`."""
    check_flags(throw=throw)
    model = Model.of_split(system, params)
    if model.fast_count < 2:
        raise ValueError(
            "A Hopf point of the fast subsystem needs two fast variables, but there is only "
            f"{model.names[0]}."
        )
    result = locate_hopf(model, _state(guess, model), _moving(model, vary), _tol(tol), throw)
    return checked(result, throw)


def folded_singularity(
    system: SlowFast,
    params: Mapping[str, Any],
    guess: ArrayLike,
    *,
    tol: float = DEFAULT_TOL,
    throw: bool = True,
) -> FoldedSingularity:
    """The folded singularity near a state: a fold at which the slow flow stays finite.

    The system must have two slow variables. The arguments are those of `fast_fold`.
    """
    check_flags(throw=throw)
    model = Model.of_split(system, params)
    if (slow := len(model.names) - model.fast_count) != 2:
        raise ValueError(
            f"Folded singularities are isolated points only with two slow variables, but the "
            f"system has {slow}. Make a parameter a slow variable, or the others parameters."
        )
    result = locate_singularity(model, _state(guess, model), _tol(tol), throw)
    return checked(result, throw)


def _state(guess: ArrayLike, model: Model) -> Array:
    return as_state(guess.z if isinstance(guess, SpecialPoint) else guess, model.names, "guess")


def _tol(tol: float) -> Array:
    return stop_gradient(as_positive(tol, "tol"))


def _moving(model: Model, vary: str | None) -> np.ndarray:
    """The rows of the identity for the fast variables and one slow one."""
    count = model.fast_count
    column = count if vary is None else index_of(vary, model.names)
    if column < count:
        raise ValueError(f"vary must be a slow variable: one of {', '.join(model.names[count:])}.")
    return np.eye(len(model.names))[[*range(count), column]]


@shared_jit
def locate_fold(model: Model, guess: Array, moving: Array, tol: Array, throw: Array) -> FastFold:
    held, border = guess * (1 - moving.sum(axis=0)), Bordering.of(Parts.of(model, guess).matrix)

    def equations(u: Array) -> Array:
        parts = Parts.of(model, held + u @ moving)
        return jnp.append(parts.fast, border.last_row(parts.matrix)[-1])

    root = find_root(equations, moving @ guess)
    reason = _reason(model, guess, root, tol, "fold")
    z = mask_with_nan(held + root.value @ moving, reason.failed, values=throw)
    return FastFold(reason, z, root.error, model.names)


@shared_jit
def locate_hopf(model: Model, guess: Array, moving: Array, tol: Array, throw: Array) -> FastHopf:
    held, matrix = guess * (1 - moving.sum(axis=0)), stop_gradient(Parts.of(model, guess).matrix)
    values, identity = jnp.linalg.eigvals(jnp.nan_to_num(matrix)), np.eye(model.fast_count)
    nearest = values[jnp.argmin(jnp.where(values.imag > 0, jnp.abs(values.real / values), 2))]
    border = Bordering.of(matrix - nearest * identity)

    def equations(u: Array) -> Array:
        parts = Parts.of(model, held + u[:-1] @ moving)
        test = border.last_row(parts.matrix - 1j * u[-1] * identity)[-1]
        return jnp.concatenate([parts.fast, test.real[None], test.imag[None]])

    root = find_root(equations, jnp.append(moving @ guess, nearest.imag))
    frequency = jnp.abs(root.value[-1])
    # The same equations hold at a fold, with frequency zero.
    is_real = ~(nearest.imag > 0) | (stop_gradient(frequency) < NOISE**0.5 * nearest.imag)
    real = Reason.of([(is_real, _REAL)], guess=Named(guess, model.names))
    reason = real + _reason(model, guess, root, tol, "Hopf point")
    z, frequency = mask_with_nan(
        (held + root.value[:-1] @ moving, frequency), reason.failed, values=throw
    )
    return FastHopf(reason, z, root.error, model.names, frequency)


@shared_jit
def locate_singularity(model: Model, guess: Array, tol: Array, throw: Array) -> FoldedSingularity:
    border = Bordering.of(Parts.of(model, guess).matrix)
    root = find_root(lambda z: folded_equations(model, border, z), guess)
    return as_singularity(model, guess, root, tol, throw)


def as_singularity(
    model: Model, guess: Array, root: DenseRoot, tol: Array, throw: Any
) -> FoldedSingularity:
    total, product = trace_and_determinant(model, root.value)
    discriminant = total**2 - 4 * product
    strong = (total + jnp.where(total < 0, -1, 1) * jnp.sqrt(discriminant + 0j)) / 2
    weak = product / strong
    ratio = (weak / strong).real * jnp.where(discriminant < -10 * NOISE * total**2, jnp.nan, 1.0)
    reason = _reason(model, guess, root, tol, "folded singularity")
    z, *rest = mask_with_nan(
        (root.value, jnp.stack([weak, strong]), ratio), reason.failed, values=throw
    )
    return FoldedSingularity(
        reason, z, root.error, model.names, *rest, problem=FoldedProblem(model)
    )


def _reason(model: Model, guess: Array, root: DenseRoot, tol: Array, what: str) -> Reason:
    checks = [
        (~jnp.isfinite(root.error), _NOT_FOUND.replace("WHAT", what)),
        (root.error > tol, _ROUNDING),
    ]
    place = Named(guess, model.names)
    return model.invalid() + Reason.of(checks, guess=place, error=root.error, tol=tol)


_NOT_FOUND = (
    "Newton's method found no isolated WHAT from {guess}. Give a closer guess: "
    "critical_manifold() lists all of them in a box."
)
_ROUNDING = (
    "tol = {tol:.1e} is out of reach: rounding errors limit this point to about {error:.1e}. "
    "Use a larger tol."
)
_REAL = (
    "The fast subsystem has no complex eigenvalues that reach the imaginary axis near {guess}. "
    "Give a closer guess: critical_manifold() lists the Hopf points in a box."
)
