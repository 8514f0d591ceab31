"""A periodically forced system as an autonomous one, with the forcing's phase as a last variable.

The phase σ has the rate 1, and gains 1 in each period T. For smooth forcing `t = T σ`. If the
forcing has switches, each piece between two gets an equal share of σ, and `dt/dσ` vanishes to fifth
order at its ends. So the field in σ is smooth, however short a pulse is, and no switch moves in σ
when a parameter moves it in t (as in Sidi, *A new variable transformation for numerical
integration*, 1993).
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core.compiling import rounded_up
from smst_jax.core.failure import Reason
from smst_jax.core.inputs import Array, as_positive
from smst_jax.core.pytree import library_for, pytree, static, stop_gradient
from smst_jax.core.sharing import shared_jit
from smst_jax.core.tracing import Traced, call_user, trace
from smst_jax.numerics.crossings import bisect
from smst_jax.system import Model, System, jumps
from smst_jax.system.piecewise import Piecewise

MAX_SWITCHES = 64
_ORDER = 5
#: Times within this fraction of the period are the same.
SAME_TIME = 1e-13
#: Rates at the same phase must agree to this fraction of their largest.
_SAME_RATE = 1e-9
_NEWTON_STEPS = 8


def warp(x: Any) -> Any:
    """From 0 to 1, with a slope in proportion to `(x (1 - x))^_ORDER`."""
    n = 2 * _ORDER + 1
    return sum(math.comb(n, k) * x**k * (1 - x) ** (n - k) for k in range(_ORDER + 1, n + 1))


def unwarp(y: Any) -> Any:
    zeros = library_for(y).zeros_like(y)
    return bisect(lambda x: warp(x) - y, zeros, zeros + 1, -1.0, 52)


@pytree
class Pieces:
    """The forcing between T and 2T: before 0 it may differ, and a switch may lie at 0."""

    #: For each switch, padded: roughly its fraction of the period, its number and its level.
    fractions: Array
    switches: Array
    levels: Array
    #: The modes on each piece, and the number of pieces.
    modes: Array
    count: Array


@pytree
class ClockedModel(Model):
    """Its `rates` are the user's, which take the time."""

    #: A number, or a function of the parameters.
    forcing_period: Traced | Array = dataclasses.field(kw_only=True)
    pieces: Pieces | None = dataclasses.field(kw_only=True, default=None)
    #: The periods of the forcing in one of the orbit.
    turns: int = static(kw_only=True, default=1)

    @classmethod
    def forced(cls, system: System, params: Mapping[str, Any], period: Any) -> Self:
        """Without its `pieces`."""
        model = Model.of(system, params, time=np.zeros(()))
        if model.time is None:
            raise ValueError(
                "period is for a forced system, but this field does not depend on t. Leave it out: "
                "the period of an autonomous system's orbit is solved for."
            )
        if callable(period):
            function = period
            period = trace(lambda p: call_user(function, "period(p)", p.unpack()), model.params)
            if period.size != 1:
                raise ValueError(f"period(p) must return one number, not {period.size}.")
        else:
            period = as_positive(period, "period")
        phase = next(x for n in range(1, 1002) if (x := "t" + "'" * n) not in model.names)
        own = model.rates, model.params, (*model.names, phase), model.fast_count, model.has_eps
        return cls(*own, forcing_period=period)

    @property
    def period(self) -> Array:
        given: Any = self.forcing_period
        return given(self.params)[0] if callable(given) else given

    @property
    def user_field(self) -> Piecewise:
        field: Any = self.rates
        return field

    def boundaries(self) -> Array:
        """The times of the pieces' ends, from 0 to T."""
        if self.pieces is None:
            return self.period * np.array([0.0, 1.0])
        fixed, pieces = stop_gradient((self, self.pieces))
        is_used = np.arange(len(pieces.switches)) < pieces.count - 1

        def newton_step(model: ClockedModel, times: Array) -> Array:
            def offset(t: Array, switch: Array, level: Array, modes: Array) -> Array:
                field, z = model.user_field, jnp.zeros(model.user_field.size)
                found = field.with_modes(z, model.params, t, model._held(modes)).arguments
                return jnp.where(np.arange(len(modes)) == switch, found, 0.0).sum() - level

            def offsets(times: Array) -> Array:
                return jax.vmap(offset)(times, pieces.switches, pieces.levels, pieces.modes[1:])

            values, slopes = jax.jvp(offsets, (times,), (jnp.ones_like(times),))
            return times - jnp.where(is_used, values, 0.0) / jnp.where(is_used, slopes, 1.0)

        times = fixed.period * (1 + pieces.fractions)
        times = jax.lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: newton_step(fixed, x), times)
        # From a root, two steps give its first three derivatives.
        times = newton_step(self, newton_step(self, times)) - self.period
        return jnp.hstack([0.0, jnp.where(is_used, times, self.period), self.period])

    def piece_at(self, phase: Array) -> tuple[Array, Array]:
        """The piece's number, and how far through it the phase lies."""
        count = 1 if self.pieces is None else self.pieces.count
        position = (phase - jnp.floor(phase)) * count
        piece = jnp.minimum(jnp.floor(position), count - 1)
        return piece.astype(int), position - piece

    def time_at(self, phase: Array) -> tuple[Array, Array, Any]:
        """The time that the user's field is given, its rate in the phase, and the modes."""
        if self.pieces is None:
            return self.period * (1 + phase), self.period, np.nan
        (piece, x), ends = self.piece_at(phase), self.boundaries()
        fraction, slope = jax.jvp(warp, (x,), (jnp.ones_like(x),))
        length = ends[piece + 1] - ends[piece]
        t, modes = self.period + ends[piece] + length * fraction, self.pieces.modes
        return t, length * slope * self.pieces.count, self._held(jnp.asarray(modes)[piece])

    def own_field(self, z: Array, t: Any = 0.0, reference: Any = None) -> Array:
        time, rate, modes = self.time_at(z[-1])
        if self.pieces is None:
            rates = self.rates(z[:-1], self.params, time, stop_gradient(time))
        else:
            rates = self.user_field.with_modes(z[:-1], self.params, time, modes).rates
        return jnp.append(rate * rates, 1.0)

    def arguments(self, pairs: Array) -> tuple[Array, Array, Any]:
        times, _, modes = jax.vmap(self.time_at)(pairs[:, 0, -1])
        held = modes if self.pieces is not None else np.nan
        return pairs[..., :-1], jnp.stack([times, jnp.append(times[1:], times[-1])], axis=1), held

    def _held(self, modes: Array) -> Array:
        return jnp.where(self.user_field.of_time, modes, np.nan)


def _switch_times(model: ClockedModel, most: int) -> Array:
    """The first so many, in time from just before T; infinite past the last in the period."""
    period = model.period

    def following(last: Array, _: None) -> tuple[Array, Array]:
        span = jnp.minimum(last, period), period
        found = model.user_field.next_switch(model.params, (1 - SAME_TIME) * period, 1.0, span)
        return found, found

    return jax.lax.scan(following, jnp.zeros(()), length=most)[1]


def _middles(model: ClockedModel, most: int) -> tuple[Array, Array]:
    """The switches' times, and a time in each piece between them."""
    times, period = _switch_times(model, most), model.period
    ends = jnp.hstack([0.0, jnp.minimum(times, period), period])
    return times, (1 - SAME_TIME) * period + ends[:-1] + 0.4371 * jnp.diff(ends)


@shared_jit
def _changes(model: ClockedModel, z: Array) -> tuple[Any, ...]:
    field, (times, middles) = model.user_field, _middles(model, MAX_SWITCHES + 1)
    modes = jax.vmap(field.time_modes, (None, 0))(model.params, middles)
    pairs = np.arange(len(times))[:, None] + [0, 1]
    states = jnp.broadcast_to(z, (len(times), 2, len(z)))
    compared = jnp.where(jnp.isfinite(times)[:, None, None], modes[pairs], np.nan)
    brackets = jumps.Brackets(states, middles[pairs], compared, modes[1:] * np.nan)
    found = jumps.locate(field, model.params, brackets, 8 * MAX_SWITCHES)
    at_root = jax.vmap(field.with_modes, (None, None, 0, 0))(z, model.params, found.t, found.modes)
    return model.period, times, modes, found, at_root.arguments


def with_pieces(model: ClockedModel, z: np.ndarray) -> ClockedModel:
    """For concrete values. `z` is any state at which the field is finite."""
    period, times, modes, found, arguments = jax.tree.map(
        np.asarray, _changes(stop_gradient(model), z)
    )
    if not 0 < period < np.inf:
        raise ValueError(f"period must be positive, but is {period:g}.")
    kept: list[int] = []
    is_jump = (found.after != found.before).any(axis=1)
    for bracket in np.unique(found.bracket[found.is_used]):
        # Those at one time may part as a parameter changes, so each that is a jump stays.
        rows = np.flatnonzero(found.is_used & (found.bracket == bracket))
        kept += (rows[is_jump[rows]] if is_jump[rows].any() else rows[:1]).tolist()
    if np.isfinite(times[-1]) or found.overflows or len(kept) > MAX_SWITCHES:
        raise ValueError(
            f"The forcing switches more than {MAX_SWITCHES} times in a period, which is the limit. "
            "Check the period, or write the forcing as a smooth function."
        )
    if not kept:
        return model
    brackets, count = found.bracket[kept], len(kept)
    is_last = np.append(np.diff(brackets) > 0, True)[:, None]
    after = np.where(is_last, modes[brackets + 1], found.modes[kept])
    rows = np.minimum(np.arange(rounded_up(count, 4, 4)), count - 1)
    switches = found.switch[kept]
    pieces: Any = (
        (found.t[kept] / period - 1)[rows],
        switches[rows].astype(np.int64),
        np.round(2 * arguments[kept, switches])[rows] / 2,
        np.nan_to_num(np.vstack([modes[:1], after[rows]])),
        np.asarray(count + 1),
    )
    return dataclasses.replace(model, pieces=Pieces(*pieces))


@shared_jit
def misfit(model: ClockedModel, states: Array) -> Reason:
    """A failure unless the user's field, at these states, has the period and the pieces."""
    field, period, ends, pieces = model.user_field, model.period, model.boundaries(), model.pieces
    switches, middles = _middles(model, 1 if pieces is None else 4 * len(pieces.switches))
    lengths = jnp.diff(jnp.hstack([0.0, jnp.minimum(switches, period), period]))
    # In a piece that is only rounding long, nobody can say which modes are right.
    middles = jnp.where(lengths > 10 * SAME_TIME * period, middles, middles[lengths.argmax()])
    times = jnp.append(middles, period * (1 + np.arange(1, 33) * 0.6180339887 % 1))
    states = states[np.arange(len(times)) * 7 % len(states)]

    def rates(z: Array, t: Array) -> Array:
        modes: Any = np.full((4, len(field.of_time)), np.nan)
        if pieces is not None:
            piece = jnp.minimum((ends[1:] <= t - period).sum(), pieces.count - 1)
            own = jnp.where(field.of_time, jnp.asarray(pieces.modes)[piece], np.nan)
            modes = jnp.vstack([modes[1:], own])
        shifted = t + period * np.array([0, -1, 6, 0])
        return jax.vmap(field.with_modes, (None, None, 0, 0))(z, model.params, shifted, modes).rates

    found = jax.vmap(rates)(states, times)
    sizes = jnp.nan_to_num(jnp.abs(found)).max(axis=(0, 1))
    differs = (jnp.abs(found - found[:, :1]) > _SAME_RATE * sizes).any(axis=(0, 2))
    is_disordered = ~(jnp.diff(ends) >= -SAME_TIME * period).all() | jnp.isfinite(switches[-1])
    checks = [
        (~(period > 0), "period must be positive, but is {period:g}."),
        (differs[1] | differs[2], _NOT_PERIODIC),
        (differs[3] | is_disordered, _OTHER_PIECES),
    ]
    return Reason.of(checks, period=period)


_NOT_PERIODIC = (
    "The field does not have the period {period:.15g} in t. Give the forcing's period, or a "
    "multiple, to all its digits. If it changes with a parameter, give period as a function of "
    "params."
)
_OTHER_PIECES = (
    "The switches of the forcing have changed in number or in order since the guess, or one has "
    "passed t = 0. Solve again from a state at these parameters, outside jit."
)
