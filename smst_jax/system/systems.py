"""Systems of ODEs, with or without a split into fast and slow variables."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.inputs import (
    Array,
    ArrayLike,
    as_names,
    as_scalar,
    check_function,
    check_unknowns,
    in_order,
    index_of,
)
from smst_jax.core.tracing import call_user

Rate = Callable[[Array, Array, Any], ArrayLike]
_FIELD = "field(t, z, p)"


@jax.tree_util.register_static
class System:
    """The system `z' = field(t, z, p)`, as written for scipy or diffrax.

    `z` is a 1-d array with one entry for each of `names`, and `p` is the mapping of parameters.
    """

    def __init__(self, field: Rate, *, names: Sequence[str]) -> None:
        check_function(field, _FIELD)
        self._function, self._names = field, as_names(names, "names")
        if not self._names:
            raise ValueError("A system needs at least one variable. Give its name in names.")
        check_unknowns(len(self._names), "variables")

    @property
    def names(self) -> tuple[str, ...]:
        """The names of a state's entries."""
        return self._names

    def field(self, z: ArrayLike, params: Mapping[str, Any], t: ArrayLike = 0.0) -> Array:
        """The rates at the state `z` and the time `t`."""
        check_params(self, params)
        totals = {total_name(name) for name in self.names}
        if not totals.isdisjoint(params):
            params = {key: value for key, value in params.items() if key not in totals}
        state = jnp.asarray(as_state(z, self.names, "z"))
        return self._rates(jnp.asarray(as_scalar(t, "t")), state, params)

    def split(self, slow: Sequence[str]) -> "SlowFast":
        """The same system, in the same time, with these variables slow and the others fast.

        Starts and results then have the fast variables first, as `names` shows. It needs no
        parameter eps, and one of that name stays an ordinary one.
        """
        return _split(self._rates, self.names, slow, reads_eps=False)

    def freeze(self, t: ArrayLike = 0.0) -> "System":
        """The autonomous system whose field is this one's at the time `t`."""
        time = as_scalar(t, "t")
        return self._with_field(lambda _, z, p: self._rates(jnp.asarray(time), z, p))

    def fast_subsystem(self) -> "System":
        """The layer equations `x' = fast(x, y, p)` of a `SlowFast`, in its fast time `t / eps`.
        Each slow variable is a parameter of its own name."""
        raise TypeError(
            "Only a system with slow variables has a fast subsystem. Name them with "
            f'system.split(slow=["{self.names[-1]}"]); time_scales suggests them.'
        )

    def _with_field(self, field: Rate) -> "System":
        return System(field, names=self.names)

    def _rates(self, t: Array, z: Array, params: Any) -> Array:
        return _checked_rates(self._function, t, z, params)

    def __repr__(self) -> str:
        return f"System({', '.join(self.names)})"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SlowFast(System):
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
    def from_field(cls, field: Rate, *, names: Sequence[str], slow: Sequence[str]) -> "SlowFast":
        """`System(field, names=names).split(slow)`, except for a parameter called eps: if there
        is one, it must be positive, and `fast` is eps times the fast rates."""
        check_function(field, _FIELD)
        return _split(field, as_names(names, "names"), slow, reads_eps=True, cls=cls)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of a state's entries."""
        return (*self.fast_names, *self.slow_names)

    def fast_subsystem(self) -> System:
        """The layer equations `x' = fast(x, y, p)`, in the fast time `t / eps`. Each slow variable
        is a parameter of its own name."""

        def field(t: Array, x: Array, params: Any) -> Array:
            for name in (name for name in self.slow_names if name not in params):
                raise ValueError(
                    f"params lacks {name!r}, which in the fast subsystem is a parameter. Give it: "
                    f"params | {{{name!r}: value}}."
                )
            y = jnp.stack([jnp.asarray(params[name], float) for name in self.slow_names])
            own = {key: value for key, value in params.items() if key not in self.slow_names}
            if (whole := whole_field(self)) is None:
                return call_user(self.fast, "fast(x, y, p)", x, y, own)
            eps = own.get("eps", 1.0) if whole.reads_eps else 1.0
            return eps * whole.rates(eps * t, jnp.concatenate([x, y]), own)[: len(x)]

        return System(field, names=self.fast_names)

    def _with_field(self, field: Rate) -> "SlowFast":
        if (whole := whole_field(self)) is None:
            return self
        return _split(field, self.names, self.slow_names, reads_eps=whole.reads_eps)

    def _rates(self, t: Array, z: Array, params: Any) -> Array:
        if (whole := whole_field(self)) is not None:
            return whole.rates(t, z, params)
        rates, count = [], len(self.fast_names)
        for kind, names in (("fast", self.fast_names), ("slow", self.slow_names)):
            what = f"{kind}(x, y, p)"
            rates.append(call_user(getattr(self, kind), what, z[:count], z[count:], params))
            if len(rates[-1]) != len(names):
                raise ValueError(
                    f"{what} returns {len(rates[-1])} values, but {kind}_names has {len(names)}: "
                    f"{', '.join(names)}. Return one rate per {kind} variable."
                )
        return jnp.concatenate([rates[0] / params["eps"], rates[1]])

    def __repr__(self) -> str:
        return f"SlowFast(fast: {', '.join(self.fast_names)}; slow: {', '.join(self.slow_names)})"


@dataclasses.dataclass(frozen=True, eq=False)
class _WholeField:
    """One function of the whole state, seen as a fast and a slow one."""

    field: Rate
    order: tuple[int, ...]
    fast_count: int
    reads_eps: bool

    def fast(self, x: Array, y: Array, params: Any) -> Array:
        eps = params.get("eps", 1.0) if self.reads_eps else 1.0
        return eps * self.rates(jnp.zeros(()), jnp.stack([*x, *y]), params)[: self.fast_count]

    def slow(self, x: Array, y: Array, params: Any) -> Array:
        return self.rates(jnp.zeros(()), jnp.stack([*x, *y]), params)[self.fast_count :]

    def rates(self, t: Array, z: Array, params: Any) -> Array:
        own = _reordered(z, np.argsort(self.order).tolist())
        return _reordered(_checked_rates(self.field, t, own, params), self.order)


def _reordered(vector: Array, order: Sequence[int]) -> Array:
    """By slices, which compile sooner than a gather."""
    runs = np.split(np.array(order), np.flatnonzero(np.diff(order) != 1) + 1)
    return jnp.concatenate([vector[run[0] : run[-1] + 1] for run in runs])


def _checked_rates(field: Rate, t: Array, z: Array, params: Any) -> Array:
    rates = call_user(field, _FIELD, t, z, params)
    if len(rates) != len(z):
        raise ValueError(
            f"{_FIELD} returns {len(rates)} values, but names has {len(z)}. "
            "Return one rate per variable."
        )
    return rates


def _split(
    field: Rate, names: tuple[str, ...], slow: Any, *, reads_eps: bool, cls: Any = SlowFast
) -> SlowFast:
    slow_at = sorted(index_of(name, names) for name in as_names(slow, "slow"))
    fast_at = [at for at in range(len(names)) if at not in slow_at]
    whole = _WholeField(field, tuple(fast_at + slow_at), len(fast_at), reads_eps)
    fast_names, slow_names = ([names[at] for at in part] for part in (fast_at, slow_at))
    return cls(whole.fast, whole.slow, fast_names=fast_names, slow_names=slow_names)


def whole_field(system: SlowFast) -> _WholeField | None:
    """The one function that it was split from, if any."""
    whole = getattr(system.fast, "__self__", None)
    return whole if isinstance(whole, _WholeField) and system.slow == whole.slow else None


def takes_time(system: System) -> bool:
    return not isinstance(system, SlowFast) or whole_field(system) is not None


def check_system(system: Any) -> None:
    if not isinstance(system, System):
        raise TypeError(
            f"The first argument must be a SlowFast or a System, not {type(system).__name__}."
            + " Give its .system." * hasattr(system, "system")
        )


def check_params(system: System, params: Any) -> bool:
    """Whether `params["eps"]` is the ratio of the system's time scales."""
    if not isinstance(params, Mapping):
        raise ValueError(
            f"params must be a mapping from names to values, not {type(params).__name__}. "
            'Give one such as {"eps": 0.01}, or {} for none.'
        )
    if not isinstance(system, SlowFast):
        return False
    if (whole := whole_field(system)) is not None:
        return whole.reads_eps and "eps" in params
    if "eps" not in params:
        raise ValueError(
            'params must be a mapping with the key "eps". '
            'If the time scales are hidden in the rates, use "eps": 1.0, or a System.'
        )
    return True


def total_name(variable: str) -> str:
    """The parameter that holds the conserved total in which this variable leads."""
    return f"total({variable})"


def as_state(value: ArrayLike, names: tuple[str, ...], what: str) -> Array:
    """A state, from an array in the order of `names` or by name from a mapping or a Series."""
    state = in_order(value, names, what)
    if len(names) == 1 and state.shape == ():
        return state[None]
    if state.shape != (len(names),):
        raise ValueError(
            f"{what} must have one number for each of {', '.join(names)}, but has shape "
            f"{state.shape}. Give them in that order, or by name."
        )
    return state
