"""Equilibria of the whole system."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.options import DEFAULT_TOL
from smst_jax.collocation.problem import Problem
from smst_jax.core import display
from smst_jax.core.failure import Named, Reason, mask_with_nan
from smst_jax.core.inputs import (
    Array,
    ArrayLike,
    as_positive,
    check_flags,
    index_of,
    require_float64,
)
from smst_jax.core.mistakes import NO_JACOBIAN, lacks_jacobian
from smst_jax.core.pytree import pytree, select, stop_gradient
from smst_jax.core.result import Result, checked
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.numerics.dense import inverse
from smst_jax.numerics.roots import Conditioning, root_error, solve_dense, with_implicit_derivative
from smst_jax.numerics.scales import FLOOR, NOISE, ULP
from smst_jax.system import Model, System, as_state
from smst_jax.system.conservation import holding_totals
from smst_jax.system.systems import check_system

#: A determinant that is this much smaller than its terms is zero but for rounding.
_SINGULAR = 0.1 / NOISE
#: Each gains about 16 decades, so this many reach any size that a model in odd units has.
_MAX_SOLVES = 8


@pytree
class EquilibriumProblem(Problem):
    """`F(z) = 0`."""

    model: Model

    def carried_by(self, result: "Equilibrium") -> "Equilibrium":
        return dataclasses.replace(result, _model=self.model)


@pytree
class Equilibrium(Result):
    """A state at which the field vanishes. `point["v"]` is one of its coordinates.

    Attributes:
        z: The state.
        error: An estimate of its error, each variable divided by its scale.
        jacobian: The field's Jacobian there, in slow time.
    """

    z: Array
    error: Array
    _model: Model
    jacobian: Array
    #: That of the model's field, where it differs because totals are held.
    _held_jacobian: Array | None = None

    @property
    def problem(self) -> EquilibriumProblem:
        """What it solves, for `continuation`. Its own members are not public."""
        return EquilibriumProblem(self._model)

    @property
    def params(self) -> Any:
        return self._model.params.unpack()

    @property
    def names(self) -> tuple[str, ...]:
        return self._model.names

    @property
    def eigenvalues(self) -> Array:
        """The Jacobian's eigenvalues in slow time, largest real part first. A conserved total,
        whose own would be zero, has none."""
        require_float64()
        values, laws = _eigenvalues(held_jacobian(self)), self._model.laws
        return values if laws is None else laws.without_own(values)

    def __getitem__(self, name: str | int) -> Array:
        return self.z[..., index_of(name, self.names)]

    def to_dict(self) -> Columns:
        """One row: each variable, and `error`."""
        return table(self.z.shape[:-1], {}, by_name(self.z, self.names), {"error": self.error})

    def _facts(self) -> dict[str, str]:
        return {
            "state": display.state(self.z, self.names),
            "stability": display.stability(self.eigenvalues),
            "eigenvalues": display.numbers(self.eigenvalues),
        }

    def _summary(self) -> str:
        return f"{Named(self.z, self.names):.8g}"


def held_jacobian(point: Equilibrium) -> Array:
    """The Jacobian of its model, in which no conserved total gives an eigenvalue 0."""
    return point.jacobian if point._held_jacobian is None else point._held_jacobian


def assembled(model: Model, z: Array, error: Array, reason: Reason) -> Equilibrium:
    held = None if model.laws is None else model.field_and_jacobian(z)[1]
    return Equilibrium(reason, z, error, model, jax.jacfwd(model.own_field)(z), held)


def equilibrium(
    system: System,
    params: Mapping[str, Any],
    guess: ArrayLike,
    *,
    tol: float = DEFAULT_TOL,
    throw: bool = True,
) -> Equilibrium:
    """The equilibrium near `guess`, a state or an earlier equilibrium, by Newton's method.

    Any linear conserved totals are held at the guess's values: see `conservation_laws`.
    """
    check_flags(throw=throw)
    check_system(system)
    earlier = guess.problem.model if isinstance(guess, Equilibrium) else None
    state = as_state(guess if earlier is None else guess.z, system.names, "guess")
    model = holding_totals(functools.partial(Model.of, system), params, state, earlier)
    z, error, reason = find_equilibrium(*stop_gradient((model, state, as_positive(tol, "tol"))))
    return checked(_result(model, z, error, reason, throw), throw)


def _scales(now: Conditioning, previous: Conditioning) -> Array:
    """A variable's size. Where terms cancel it has a floor, which rises only gradually, since near
    a fold it is huge. It falls only gradually too, so that a root at zero converges."""
    before = jnp.where(previous.has_size, previous.scale, 1.0)
    floor = jnp.minimum(FLOOR * (now.terms + now.unmet), before / FLOOR)
    return jnp.maximum(now.size + now.step, jnp.maximum(floor, FLOOR * before * previous.has_size))


def _solve(model: Model, guess: Array) -> tuple[Array, Array, Array]:
    """The root, its error, and whether Newton's method converged. A root that is far smaller than
    its guess is accurate only beside that, so it is the guess for another solve."""

    def solve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, kept = state
        root = solve_dense(model.field, kept[0], _scales, NOISE / 10)
        error, scale = root_error(model.field, root)
        rounding = ULP / 4 * (root.diagnostics.terms / scale).max()
        converged, size = jnp.isfinite(error), jnp.abs(root.value)
        found = root.value, jnp.where(converged, error, root.remainder) + rounding, converged
        is_kept = (count == 0) | (converged & (error <= NOISE))
        has_shrunk = (size > 0) & (size < FLOOR * jnp.minimum(scale, jnp.abs(kept[0])))
        return count + 1, is_kept & converged & has_shrunk.any(), select(is_kept, found, kept)

    start = 0, True, (guess, jnp.zeros(()), jnp.zeros((), bool))
    return jax.lax.while_loop(lambda state: state[1] & (state[0] < _MAX_SOLVES), solve, start)[2]


@shared_jit
def find_equilibrium(model: Model, guess: Array, tol: Array) -> tuple[Array, Array, Reason]:
    """An equilibrium without derivatives, its error, and why it failed if it did."""
    z, error, converged = _solve(model, guess)
    # How much the determinant's terms cancel, in any units. Newton's last Jacobian may be regular
    # although the root lies on a whole curve of equilibria.
    rates, jacobian = model.field_and_jacobian(z)
    cancellation = jnp.abs(inverse(jacobian).T * jacobian).sum()
    checks = [
        (lacks_jacobian(rates, jacobian), NO_JACOBIAN.format(place="at {last}")),
        (
            ~converged,
            "No isolated equilibrium was found from {guess}; Newton's method stopped at {last}. "
            "Give a closer guess, such as the end of a run of integrate, and check that there is "
            "one and that the field is finite there.",
        ),
        (
            ~(cancellation < _SINGULAR),
            "The equilibrium at {last} is not isolated, or lies at a fold: its Jacobian is "
            "singular. If the model conserves a quantity that is not linear, eliminate a variable "
            "with it.",
        ),
        (
            ~(error <= tol),
            "tol = {tol:.1e} is out of reach: rounding errors limit the equilibrium at {last} to "
            "about {error:.1e}. It may be at a fold, or not isolated. Use a larger tol.",
        ),
    ]
    places = {"guess": Named(guess, model.names), "last": Named(z, model.names)}
    reason = model.invalid() + Reason.of(checks, tol=tol, error=error, **places)
    return z, error, reason + model.broken_laws(z[None])


@shared_jit
def _result(model: Model, z: Array, error: Array, reason: Reason, throw: Array) -> Equilibrium:
    z = with_implicit_derivative(model.field, z)
    point = assembled(model, z, error, reason)
    parts = {name: getattr(point, name) for name in ("z", "jacobian", "_held_jacobian")}
    return dataclasses.replace(point, **mask_with_nan(parts, reason.failed, values=throw))


@shared_jit
def _eigenvalues(jacobian: Array) -> Array:
    is_finite = jnp.isfinite(jacobian).all(axis=(-1, -2))[..., None]
    values = jnp.linalg.eigvals(jnp.where(is_finite[..., None], jacobian, 0.0))
    order = jnp.lexsort((-stop_gradient(values.imag), -stop_gradient(values.real)))
    return jnp.take_along_axis(values, order, axis=-1) * jnp.where(is_finite, 1.0, np.nan)
