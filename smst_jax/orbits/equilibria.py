"""Equilibria of the whole system."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.collocation.attempt import ULP
from smst_jax.collocation.dense import inverse
from smst_jax.collocation.newton import Linearisation, newton
from smst_jax.collocation.options import DEFAULT_TOL
from smst_jax.collocation.scaling import FLOOR
from smst_jax.core import display
from smst_jax.core.failure import Named, Reason, Result, spoil
from smst_jax.core.inputs import (
    Array,
    ArrayLike,
    as_positive,
    check_flags,
    index_of,
    require_float64,
)
from smst_jax.core.mistakes import NO_JACOBIAN
from smst_jax.core.pytree import frozen, is_traced, pytree
from smst_jax.core.tables import Columns, by_name, table
from smst_jax.system import Model, SlowFast, as_state

_SINGULAR = 1e13


@pytree
class Equilibrium(Result):
    """A state at which the field vanishes. `rest["v"]` is one of its coordinates.

    Attributes:
        z: The state.
        error: An estimate of its error, each variable divided by its scale.
    """

    z: Array
    error: Array
    _model: Model
    _jacobian: Array

    @property
    def params(self) -> Any:
        return self._model.params.unpack()

    @property
    def names(self) -> tuple[str, ...]:
        return self._model.names

    @property
    def eigenvalues(self) -> Array:
        """The Jacobian's eigenvalues in slow time, largest real part first."""
        require_float64()
        return _eigenvalues(self._jacobian)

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

    def __repr__(self) -> str:
        if not hasattr(self.z, "shape") or is_traced(self) or self.z.ndim > 1:
            return f"Equilibrium({', '.join(self.names)}; traced or batched)"
        state = f"{Named(frozen(self.z), self.names):.8g}"
        return f"Equilibrium({state if self.success else 'failed: ' + self.reason})"


def equilibrium(
    system: SlowFast,
    params: Mapping[str, Any],
    guess: ArrayLike,
    *,
    tol: float = DEFAULT_TOL,
    throw: bool = True,
) -> Equilibrium:
    """The equilibrium near `guess`, a state or an earlier equilibrium, by Newton's method."""
    check_flags(throw=throw)
    model = Model.of(system, params)
    state = as_state(guess.z if isinstance(guess, Equilibrium) else guess, model.names, "guess")
    z, error, reason = find_rest(*frozen((model, state, as_positive(tol, "tol"))))
    reason.raise_if_known(throw)
    return _result(model, z, error, reason, throw)


@jax.jit
def find_rest(model: Model, guess: Array, tol: Array) -> tuple[Array, Array, Reason]:
    """An equilibrium without derivatives, its error, and why it failed if it did."""

    def linearise(z: Array, previous: Array) -> Linearisation:
        rates, jacobian = model.field_and_jacobian(z)
        solver = inverse(jacobian)
        # The size that each variable would have if the terms of the equations did not cancel.
        drive = jnp.abs(solver) @ (jnp.abs(jacobian) @ jnp.abs(z) + jnp.abs(rates))
        size = jnp.abs(z) + jnp.abs(solver @ rates)
        scale = jnp.maximum(size, jnp.minimum(FLOOR * drive, 1e2 * previous[0]))
        scale = jnp.where(scale > 1e-22 * previous[0], scale, previous[0])
        return Linearisation(
            lambda residual: solver @ residual, 1 / scale, jnp.stack([scale, drive])
        )

    root = newton(model.field, linearise, guess, jnp.ones((2, len(guess))), tolerance=1e-15)
    error = root.remainder + ULP / 4 * (root.notes[1] / root.notes[0]).max()
    # How much the determinant's terms cancel, in any units. Newton's last Jacobian may be regular
    # although the root lies on a whole curve of equilibria.
    rates, jacobian = model.field_and_jacobian(root.value)
    cancellation = jnp.abs(inverse(jacobian).T * jacobian).sum()
    lacks_jacobian = jnp.isfinite(rates).all() & ~jnp.isfinite(jacobian).all()
    checks = [
        (lacks_jacobian, NO_JACOBIAN.format(place="at {last}")),
        (
            ~root.converged,
            "No isolated equilibrium was found from {guess}; Newton's method stopped at {last}. "
            "Give a closer guess, and check that there is one and that the field is finite there.",
        ),
        (
            ~(cancellation < _SINGULAR),
            "The equilibrium at {last} is not isolated, or lies at a fold: its Jacobian is "
            "singular. If the model conserves a quantity, eliminate a variable with it.",
        ),
        (
            ~(error <= tol),
            "tol = {tol:.1e} is out of reach: rounding errors limit the equilibrium at {last} to "
            "about {error:.1e}. It may be at a fold, or not isolated. Use a larger tol.",
        ),
    ]
    places = {"guess": Named(guess, model.names), "last": Named(root.value, model.names)}
    return root.value, error, model.invalid() + Reason.of(checks, tol=tol, error=error, **places)


@jax.jit
def _result(model: Model, z: Array, error: Array, reason: Reason, throw: Array) -> Equilibrium:
    def solve_linear(linear: Any, rhs: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(rhs), rhs)

    z = jax.lax.custom_root(model.field, z, lambda _, root: root, solve_linear)
    z, jacobian = spoil((z, model.field_and_jacobian(z)[1]), reason.failed, values=throw)
    return Equilibrium(reason, z, error, model, jacobian)


@jax.jit
def _eigenvalues(jacobian: Array) -> Array:
    is_finite = jnp.isfinite(jacobian).all(axis=(-1, -2))[..., None]
    values = jnp.linalg.eigvals(jnp.where(is_finite[..., None], jacobian, 0.0))
    order = jnp.lexsort((-frozen(values.imag), -frozen(values.real)))
    return jnp.take_along_axis(values, order, axis=-1) * jnp.where(is_finite, 1.0, np.nan)
