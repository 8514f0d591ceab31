"""A system with its parameters, in the checked and traced form in which solvers take it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from smst_jax.core.failure import NO_FAILURE, Named, Reason
from smst_jax.core.inputs import Array, as_positive
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import is_staged, pytree, static, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tracing import Traced, trace
from smst_jax.numerics.dense import value_and_jacobian
from smst_jax.system.laws import Laws
from smst_jax.system.piecewise import Piecewise, field_of, is_timed
from smst_jax.system.systems import SlowFast, System, check_params, check_system, takes_time

_NOT_AUTONOMOUS = (
    "field(t, z, p) depends on t, but this analysis needs an autonomous system. Set the size of "
    "the stimulus to zero, or hold it as it is at one time with system.freeze(t). For periodic "
    "forcing, use periodic_orbit(..., period=...)."
)


@pytree
class Model:
    """A pytree that compiled solvers take. Without a split, all variables count as fast."""

    rates: Traced | Piecewise
    params: Parameters
    names: tuple[str, ...] = static()
    fast_count: int = static()
    #: Whether `params["eps"]` is the ratio of the time scales, and no ordinary parameter.
    has_eps: bool = static(default=True)
    #: The time from which that of `field` counts. None if the field is autonomous.
    time: Array | None = None
    #: The conserved totals that are held, if any.
    laws: Laws | None = None

    @classmethod
    def of(cls, system: System, params: Mapping[str, Any], *, time: Any = None) -> Self:
        """Only with a `time` may the field depend on it."""
        check_system(system)
        if has_eps := check_params(system, params):
            params = {**params, "eps": as_positive(params["eps"], 'params["eps"]')}
        parameters, names, has_time = Parameters.of(params), system.names, takes_time(system)
        examples = np.zeros(len(names)), parameters, *[np.zeros(())] * has_time
        traced = trace(lambda z, p, *t: system.field(z, p.unpack(), *t), *examples)
        rates = field_of(
            traced, len(traced.captured), has_time=has_time, keeps_time=time is not None
        )
        count = len(system.fast_names if isinstance(system, SlowFast) else names)
        model = cls(rates, parameters, names, count, has_eps, time if is_timed(rates) else None)
        if model.is_frozen and not is_staged(model) and is_forced(stop_gradient(model)):
            raise ValueError(_NOT_AUTONOMOUS)
        return model

    @classmethod
    def of_split(cls, system: SlowFast, params: Mapping[str, Any]) -> Self:
        """For an analysis that needs fast and slow variables."""
        if isinstance(system, System) and not isinstance(system, SlowFast):
            raise TypeError(
                "This analysis needs fast and slow variables. Name the slow ones with "
                f'system.split(slow=["{system.names[-1]}"]); time_scales suggests them.'
            )
        return cls.of(system, params)

    @property
    def eps(self) -> Any:
        return self.params.unpack()["eps"] if self.has_eps else 1.0

    @property
    def is_frozen(self) -> bool:
        """Whether its field reads the time, but is taken not to depend on it."""
        return isinstance(self.rates, Piecewise) and self.rates.dependence is not None

    def field(self, z: Array, t: Any = 0.0, reference: Any = None) -> Array:
        """The switches in time are as they are at `reference`, by default at `t`."""
        rates = self.own_field(z, t, reference)
        return rates if self.laws is None else rates - self.laws.pull(self, z)

    def own_field(self, z: Array, t: Any = 0.0, reference: Any = None) -> Array:
        """The user's field, without the terms that hold conserved totals."""
        if self.time is None:
            return self.rates(z, self.params)
        reference = stop_gradient(self.time + (t if reference is None else reference))
        return self.rates(z, self.params, jnp.asarray(self.time + t), jnp.asarray(reference))

    def arguments(self, pairs: Array) -> tuple[Array, Array, Any]:
        """For pairs of its states: the user's states and times, and the modes that are held."""
        return pairs, jnp.zeros(pairs.shape[:2]), np.nan

    def field_and_jacobian(self, z: Array, *times: Any) -> tuple[Array, Array]:
        return value_and_jacobian(lambda z: self.field(z, *times), z)

    def with_values(self, free: tuple[str, ...], values: Any) -> Self:
        return dataclasses.replace(self, params=self.params.with_values(free, values))

    def place(self, z: Array) -> dict[str, Named]:
        """The format fields `{fast}` and `{slow}` with which a `Reason` prints a state."""
        count = self.fast_count
        return {
            "fast": Named(z[:count], self.names[:count]),
            "slow": Named(z[count:], self.names[count:]),
        }

    def invalid(self) -> Reason:
        """The failures that `of` cannot check under `jit` or `vmap`."""
        reason, eps = NO_FAILURE, self.eps
        if self.has_eps:
            message = 'params["eps"] must be positive, but is {eps:g}.'
            reason += Reason.of([(~(eps > 0), message)], eps=eps)
        if self.is_frozen:
            reason += Reason.of([(is_forced(stop_gradient(self)), _NOT_AUTONOMOUS)])
        return reason

    def broken_laws(self, states: Array) -> Reason:
        """A failure if a total that is held is not conserved at one of these states."""
        return NO_FAILURE if self.laws is None else self.laws.broken(stop_gradient(self), states)


@shared_jit
def is_forced(model: Model) -> Array:
    """Whether a model that `is_frozen` depends on the time after all."""
    rates: Any = model.rates
    return rates.dependence(model.params)[0] > 0
