"""Equilibria, their folds and their Hopf points, as roots in the state and some parameters."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from smst_jax.bifurcations.event import Event
from smst_jax.bifurcations.kinds import KINDS
from smst_jax.core.failure import Named, Reason, mask_with_nan
from smst_jax.core.inputs import Array, ArrayLike
from smst_jax.core.pytree import pytree, static, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.defining_systems import mode_equations, mode_guess
from smst_jax.numerics.roots import DenseRoot, find_root
from smst_jax.orbits.equilibria import assembled
from smst_jax.system import Model


@pytree
class DefiningSystem:
    """The equations of an equilibrium of some `kind`: `""`, `"fold"` or `"hopf"`. A vector holds
    the state, any unknowns of `mode_equations`, and the `varied` parameters."""

    model: Model
    gauge: Array | np.ndarray
    kind: str = static()
    varied: tuple[str, ...] = static()

    def model_at(self, x: Array) -> Model:
        return self.model.with_values(self.varied, x[-len(self.varied) :])

    def __call__(self, x: Array) -> Array:
        size = len(self.model.names)
        if not self.kind:
            return self.model_at(x).field(x[:size])
        rates, jacobian = self.model_at(x).field_and_jacobian(x[:size])
        mode = x[size : -len(self.varied)]
        return jnp.append(rates, mode_equations(self.kind, jacobian, mode, self.gauge))

    def lacks_frequency(self, x: Array) -> Any:
        return self.kind == "hopf" and x[3 * len(self.model.names)] <= 0

    def result(
        self, root: DenseRoot, least: Array, tol: Array, throw: Any = False, ends: bool = False
    ) -> Any:
        """Errors are relative to each number, or to its `least` scale. If `ends`, a Hopf point
        that has lost its frequency is a failure."""
        size, x = len(self.model.names), root.value
        matters = np.r_[:size, len(x) - len(self.varied) : len(x)]
        sizes = jnp.maximum(jnp.abs(stop_gradient(x)), least)
        error = root.error * (root.scale / sizes)[matters].max()
        what = {"": "equilibrium", "fold": "fold"}.get(
            self.kind
        ) or f"{KINDS[self.kind].label} point"
        checks = [
            (
                ~jnp.isfinite(error) | (ends & self.lacks_frequency(x)),
                _NOT_FOUND.replace("WHAT", what),
            ),
            (~(error <= tol), _ROUNDING.replace("WHAT", what)),
        ]
        figures = {"tol": tol, "error": error, "last": Named(x[:size], self.model.names)}
        reason = Reason.of(checks, **figures) + self.model_at(x).invalid()
        reason += self.model_at(x).broken_laws(x[None, :size])
        x = mask_with_nan(x, reason.failed, values=throw)
        return assembled(self.model_at(x), x[:size], error, reason)


_NOT_FOUND = (
    "No WHAT was found; Newton's method stopped at {last}. Check that the field is finite there, "
    "and that the parameters are near those of the guess."
)


_ROUNDING = (
    "tol = {tol:.1e} is out of reach: rounding errors limit the WHAT at {last} to about "
    "{error:.1e}. Use a larger tol."
)


def exact_root(system: DefiningSystem, guess: Array) -> DenseRoot:
    """Rounding in a variable that is zero would decide the criticality of a degenerate point."""
    root = find_root(system, stop_gradient(guess))
    noise = stop_gradient(root.value) * (jnp.abs(root.value) <= root.error * root.scale)
    return root._replace(value=root.value - jnp.where(jnp.isfinite(root.error), noise, 0.0))


@shared_jit(statics=["kind", "free"])
def solve_bifurcation(
    kind: str,
    free: str,
    models: tuple[Model, Model],
    z: ArrayLike,
    frequency: ArrayLike,
    tol: ArrayLike,
    throw: Any,
) -> Event:
    """The fold or the Hopf point of the second model, from a state near that of the first."""
    first = stop_gradient(models[0])
    gauge, mode = mode_guess(kind, first.field_and_jacobian(z)[1], 1j * frequency)
    guess = jnp.hstack([z, mode, first.params.values_of((free,))])
    system = DefiningSystem(models[1], gauge, kind, (free,))
    root = exact_root(system, guess)
    point = system.result(root, root.scale, tol, throw, True)
    frequency = jnp.sqrt(root.value[3 * len(z)]) if kind == "hopf" else jnp.zeros(())
    frequency = mask_with_nan(frequency, ~point.success, values=throw)
    error, unknown = root.error * root.scale[-1], jnp.zeros((), int)
    return Event(point.params[free], error, point, kind, free, frequency, _criticality=unknown)
