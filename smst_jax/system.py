"""Slow-fast systems and sections, and the checked, traced form in which solvers take them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.failure import Named, Reason
from smst_jax.core.inputs import (
    Array,
    ArrayLike,
    as_names,
    as_positive,
    as_scalar,
    check_function,
    check_unknowns,
    in_order,
    index_of,
)
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import pytree, static
from smst_jax.core.tracing import Traced, call_user, trace

Rate = Callable[[Array, Array, Any], ArrayLike]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SlowFast:
    """The system `eps x' = fast(x, y, p)`, `y' = slow(x, y, p)`.

    `x` and `y` are 1-d arrays with one entry per name, and `p` is the mapping of parameters. A
    state is the fast variables, then the slow ones: the order of `names`.
    """

    fast: Rate
    slow: Rate
    _: dataclasses.KW_ONLY
    fast_names: Sequence[str]
    slow_names: Sequence[str]

    def __post_init__(self) -> None:
        for kind in ("fast", "slow"):
            check_function(getattr(self, kind), f"{kind}(x, y, p)")
            names = as_names(getattr(self, f"{kind}_names"), f"{kind}_names")
            if not names:
                raise ValueError(f"A slow-fast system needs at least one {kind} variable.")
            object.__setattr__(self, f"{kind}_names", names)
        check_unknowns(len(as_names(self.names, "The variables' names")), "variables")

    @classmethod
    def from_field(
        cls,
        field: Callable[[Array, Array, Any], ArrayLike],
        *,
        names: Sequence[str],
        slow: Sequence[str],
    ) -> "SlowFast":
        """The system `z' = field(t, z, p)`, as written for scipy or diffrax.

        `names` lists the variables in the order in which `field` takes them, and `slow` those that
        are slow. Time is that of `field`, wherever it puts `eps`; if it has none, use `"eps": 1.0`.
        Starts and results have the fast variables first, as `system.names` shows.
        """
        check_function(field, "field(t, z, p)")
        names, slow_names = as_names(names, "names"), as_names(slow, "slow")
        slow_at = sorted(index_of(name, names) for name in slow_names)
        fast_at = [at for at in range(len(names)) if at not in slow_at]
        whole = _WholeField(field, tuple(fast_at + slow_at), len(fast_at))
        return cls(
            whole.fast,
            whole.slow,
            fast_names=[names[at] for at in fast_at],
            slow_names=[names[at] for at in slow_at],
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The names of a state's entries."""
        return (*self.fast_names, *self.slow_names)

    def field(self, z: ArrayLike, params: Mapping[str, Any]) -> Array:
        """The vector field `z' = (fast / eps, slow)` at the state `z`."""
        _require_eps(params)
        state, count = jnp.asarray(as_state(z, self.names, "z")), len(self.fast_names)
        rates = []
        for kind, names in (("fast", self.fast_names), ("slow", self.slow_names)):
            what = f"{kind}(x, y, p)"
            rates.append(call_user(getattr(self, kind), what, state[:count], state[count:], params))
            if len(rates[-1]) != len(names):
                raise ValueError(
                    f"{what} returns {len(rates[-1])} values, but {kind}_names has {len(names)}: "
                    f"{', '.join(names)}. Return one rate per {kind} variable."
                )
        return jnp.concatenate([rates[0] / params["eps"], rates[1]])

    def __repr__(self) -> str:
        return f"SlowFast(fast: {', '.join(self.fast_names)}; slow: {', '.join(self.slow_names)})"


@dataclasses.dataclass(frozen=True)
class _WholeField:
    """One function of the whole state, seen as a fast and a slow one."""

    field: Callable[[Array, Array, Any], ArrayLike]
    order: tuple[int, ...]
    fast_count: int

    def fast(self, x: Array, y: Array, params: Any) -> Array:
        return params["eps"] * self._rates(x, y, params)[: self.fast_count]

    def slow(self, x: Array, y: Array, params: Any) -> Array:
        return self._rates(x, y, params)[self.fast_count :]

    def _rates(self, x: Array, y: Array, params: Any) -> Array:
        state = [*x, *y]
        z = jnp.stack([state[at] for at in np.argsort(self.order)])
        rates = trace(
            lambda t: call_user(self.field, "field(t, z, p)", t, z, params),
            np.zeros(()),
        )
        if rates.uses_input(0):
            raise ValueError(
                "field(t, z, p) depends on t, but a slow-fast system is autonomous. "
                "Add time as a slow variable with rate 1."
            )
        if rates.size != len(z):
            raise ValueError(
                f"field(t, z, p) returns {rates.size} values, but names has {len(z)}. "
                "Return one rate per variable."
            )
        values = rates(np.zeros(()))
        return jnp.stack([values[at] for at in self.order])


@dataclasses.dataclass(frozen=True)
class Section:
    """The plane where the variable `name` has the value `value`.

    `direction` is +1 to count only upward crossings, -1 for downward ones and 0 for both.
    """

    name: str | int
    value: ArrayLike
    direction: int = 0

    def __post_init__(self) -> None:
        if np.ndim(self.direction) or self.direction not in (-1, 0, 1):
            raise ValueError(f"A section's direction is -1, 0 or +1, not {self.direction!r}.")


jax.tree_util.register_dataclass(Section, ["value"], ["name", "direction"])


@pytree
class Plane:
    """A checked section. It is all numbers, so another section needs no new compilation."""

    normal: Array
    value: Array
    direction: Array

    @classmethod
    def of(cls, section: Section, names: tuple[str, ...]) -> Self:
        if not isinstance(section, Section):
            raise TypeError(
                f'Expected a section such as Section("{names[-1]}", 0.5), not {section!r}.'
            )
        normal = np.eye(len(names))[index_of(section.name, names)]
        value = as_scalar(section.value, "The section's value")
        return cls(normal, value, np.float64(section.direction))  # type: ignore[arg-type]

    def offset(self, z: Array) -> Array:
        return (z * self.normal).sum(axis=-1) - self.value

    def crossed(self, before: Array, after: Array) -> Array:
        """Whether going from one offset to the next is a crossing. Leaving the plane is none."""
        upward, downward = (before < 0) & (after >= 0), (before > 0) & (after <= 0)
        return (upward & (self.direction >= 0)) | (downward & (self.direction <= 0))

    def label(self, names: tuple[str, ...]) -> "PlaneLabel":
        return PlaneLabel(self, names)


@pytree
class PlaneLabel:
    """A plane that a message prints as `I = 0.5 (upward)`."""

    plane: Plane
    names: tuple[str, ...] = static()

    def __format__(self, spec: str) -> str:
        name = self.names[int(np.argmax(self.plane.normal))]
        way = ("", " (upward)", " (downward)")[int(self.plane.direction)]
        return f"{name} = {self.plane.value:.10g}{way}"


@pytree
class Model:
    """A system with its parameters, as a pytree that compiled solvers take as an argument."""

    rates: Traced
    params: Parameters
    names: tuple[str, ...] = static()
    fast_count: int = static()

    @classmethod
    def of(cls, system: SlowFast, params: Mapping[str, Any]) -> Self:
        if not isinstance(system, SlowFast):
            raise TypeError(f"The first argument must be a SlowFast, not {type(system).__name__}.")
        _require_eps(params)
        parameters = Parameters.of({**params, "eps": as_positive(params["eps"], 'params["eps"]')})
        state = np.zeros(len(system.names))
        rates = trace(lambda z, p: system.field(z, p.unpack()), state, parameters)
        return cls(rates, parameters, system.names, len(system.fast_names))

    def field(self, z: Array) -> Array:
        return self.rates(z, self.params)

    def field_and_jacobian(self, z: Array) -> tuple[Array, Array]:
        jacobian, rates = jax.jacfwd(lambda state: (self.field(state),) * 2, has_aux=True)(z)
        return rates, jacobian

    def with_values(self, free: tuple[str, ...], values: Array) -> Self:
        return dataclasses.replace(self, params=self.params.with_values(free, values))

    def place(self, z: Array) -> dict[str, Named]:
        """The figures `fast` and `slow` with which a message names a state."""
        count = self.fast_count
        return {
            "fast": Named(z[:count], self.names[:count]),
            "slow": Named(z[count:], self.names[count:]),
        }

    def invalid(self) -> Reason:
        """The check of eps that `of` cannot make under `jit` or `vmap`."""
        eps = self.params.unpack()["eps"]
        return Reason.of([(~(eps > 0), 'params["eps"] must be positive, but is {eps:g}.')], eps=eps)


def _require_eps(params: Any) -> None:
    if not isinstance(params, Mapping) or "eps" not in params:
        raise ValueError(
            'params must be a mapping with the key "eps". '
            'If the time scales are hidden in the rates, use "eps": 1.0.'
        )


def as_state(value: ArrayLike, names: tuple[str, ...], what: str) -> Array:
    """A state, from an array in the order of `names` or by name from a mapping or a Series."""
    state = in_order(value, names, what)
    if state.shape != (len(names),):
        raise ValueError(
            f"{what} must have one number for each of {', '.join(names)}, but has shape "
            f"{state.shape}. Give the fast variables, then the slow ones."
        )
    return state
