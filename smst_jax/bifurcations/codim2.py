"""Equilibria of codimension two, as roots in the state and two parameters.

Each has the `mode_equations` of its critical eigenvalues. Where there is only one mode, a further
number vanishes: the fold's quadratic coefficient, the frequency's square, or `Re c₁`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.bifurcations.centre_manifold import CentreManifold, Mode
from smst_jax.bifurcations.derivatives import Derivatives
from smst_jax.bifurcations.equilibria import DefiningSystem, exact_root
from smst_jax.bifurcations.event import Event
from smst_jax.bifurcations.kinds import KINDS
from smst_jax.core.failure import mask_with_nan
from smst_jax.core.inputs import Array
from smst_jax.core.pytree import pytree, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.numerics.defining_systems import mode_equations, mode_guess
from smst_jax.numerics.dense import value_and_jacobian
from smst_jax.orbits.equilibria import Equilibrium, held_jacobian
from smst_jax.orbits.search.linearisation import linearise
from smst_jax.system import Model

#: Two frequencies whose squares differ by less than this fraction are one.
_SAME = 1e-8
_FULL_STEPS, _SETTLED = 5, 1e-6


class Unfolding(NamedTuple):
    """What does not quite vanish, at a point nearby from which a curve is started."""

    #: The real part of each mode's eigenvalue, the further number, and minus the field.
    growths: Any
    level: Any
    forcing: Any


@pytree
class _System(DefiningSystem):
    """`gauge` has a row for each mode."""

    forms: Derivatives | None
    unfolding: Unfolding

    def modes(self, x: Array) -> list[Array]:
        size = len(self.model.names)
        lengths = [size if kind == "fold" else 2 * size + 1 for kind in KINDS[self.kind].modes]
        return jnp.split(x, np.cumsum([size, *lengths]))[1:-1]

    def squares(self, x: Array) -> Array:
        """Those of two frequencies, or zeros."""
        pairs = zip(KINDS[self.kind].modes, self.modes(x), strict=True)
        return jnp.hstack([*(mode[-1] for kind, mode in pairs if kind == "hopf"), 0.0, 0.0])[:2]

    def __call__(self, x: Array) -> Array:
        model, z, modes = self.model_at(x), x[: len(self.model.names)], self.modes(x)
        rates, jacobian = model.field_and_jacobian(z)
        equations = [rates + self.unfolding.forcing]
        for at, kind in enumerate(KINDS[self.kind].modes):
            shifted = jacobian - self.unfolding.growths[at] * np.eye(len(z))
            equations.append(mode_equations(kind, shifted, modes[at], self.gauge[at]))
        if len(modes) > 1:
            return jnp.hstack(equations)
        further, v = modes[0][-1], modes[0][: len(z)]
        if self.forms is not None and self.kind == "cusp":
            further = CentreManifold(model, z, jacobian, [Mode("fold", 0.0, v)], self.forms).g(2)
        elif self.forms is not None:
            frequency = jnp.sqrt(further)
            mode = Mode("hopf", frequency, modes[0][len(z) : -1] + 1j * frequency * v)
            further = CentreManifold(model, z, jacobian, [mode], self.forms).g(2, 1)
        return jnp.hstack([*equations, further.real - self.unfolding.level])

    def lacks_frequency(self, x: Array) -> Any:
        first, second = self.squares(x)
        if self.kind == "double_hopf":
            return ~(jnp.minimum(first, second) > 0) | (jnp.abs(first - second) < _SAME * first)
        return self.kind in ("bautin", "zero_hopf") and first <= 0


def solve_codim2(
    kind: str,
    free: tuple[str, ...],
    model: Model,
    near: Any,
    frequencies: Any,
    tol: Any,
    *,
    throw: Any = False,
    unfolding: Unfolding | None = None,
) -> Event:
    """The point `near` a state at the model's parameters, or near an equilibrium at its own."""
    if isinstance(near, Equilibrium):
        z, jacobian, params = near.z, held_jacobian(near), near.params
    else:
        z, jacobian = near, linearise(model, np.asarray(near)[None])[1][0]
        params = model.params.unpack()
    forms = Derivatives.of(model, 3) if kind in ("cusp", "bautin") else None
    unfolding = unfolding or Unfolding(np.zeros(2), np.float64(0), np.zeros(len(z)))
    given = [x if hasattr(x, "dtype") else np.float64(x) for x in frequencies]
    guess = stop_gradient((z, jacobian, given, [params[name] for name in free]))
    return _solve(kind, free, model, guess, forms, unfolding, tol, np.bool_(throw))


@shared_jit(statics=["kind", "free"])
def _solve(
    kind: str,
    free: tuple[str, ...],
    model: Model,
    guess: tuple[Any, ...],
    forms: Derivatives | None,
    unfolding: Unfolding,
    tol: Array,
    throw: Any,
) -> Event:
    z, jacobian, frequencies, values = guess
    pairs = zip(KINDS[kind].modes, frequencies, strict=False)
    guesses = [mode_guess(own, jacobian, 1j * x * (own == "hopf")) for own, x in pairs]
    gauges, modes = zip(*guesses, strict=True)
    system = _System(model, jnp.stack(gauges), kind, free, forms, unfolding)
    root = exact_root(
        system, _after_full_steps(stop_gradient(system), jnp.hstack([z, *modes, *values]))
    )
    point = system.result(root, root.scale, tol, throw, True)
    count = KINDS[kind].modes.count("hopf") * (kind != "bogdanov_takens")
    found = [
        jnp.sqrt(x) if at < count else jnp.zeros(())
        for at, x in enumerate(system.squares(root.value))
    ]
    found = mask_with_nan(found, ~point.success, values=throw)
    return Event(
        *(point.params[free[0]], root.error * root.scale[-2], point, kind, free[0], found[0]),
        _criticality=jnp.zeros((), int),
        _second=free[1],
        _second_frequency=found[1],
    )


def _after_full_steps(system: _System, guess: Array) -> Array:
    """Where undamped Newton steps lead, if they converge. Damping measures each unknown by its own
    size, and so stalls at a normal form's origin, where most are zero but for rounding."""

    def step(x: Array, _: None) -> tuple[Array, Array]:
        values, jacobian = value_and_jacobian(system, x)
        change = jnp.linalg.solve(jacobian, values)
        return x - change, jnp.abs(change)

    x, changes = jax.lax.scan(step, guess, length=_FULL_STEPS)
    is_settled = changes[-1] <= _SETTLED * (jnp.abs(x) + changes.max(axis=0))
    return jnp.where(is_settled.mean() > 0.5, jnp.where(jnp.isfinite(x).all(), x, guess), guess)
