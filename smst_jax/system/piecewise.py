"""A field that depends on the time or has switches, as the functions that solvers need of it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from smst_jax.core import jaxprs
from smst_jax.core.compiling import rounded_up
from smst_jax.core.inputs import Array
from smst_jax.core.parameters import Parameters
from smst_jax.core.pytree import pytree, static, stop_gradient
from smst_jax.core.tracing import Function, Traced
from smst_jax.numerics.scales import ULP

#: The switches are padded to a power of this, so that models share compiled programs.
_PADDING = 4
#: Switches within this fraction of the time are at the same time; at t = 0, within the second.
SIMULTANEOUS, _EARLIEST = 16 * ULP, 1e-200
#: The bounds that a search may try. If they prove nothing, as for t > t, the ends' modes decide.
_MAX_BOUNDS = 400


class Modes(NamedTuple):
    rates: Array
    modes: Array
    arguments: Array


@pytree
class Piecewise(Function):
    """Called as `(z, params)` if it is autonomous, else as `(z, params, t, reference)`: the rates
    at `t`, with the switches in time as they are at `reference`."""

    rates: Traced
    #: `(z, params, t, modes)`: the vectors of `Modes`, joined.
    whole: Traced
    #: Which of the switches depend on the time alone.
    of_time: Any
    #: `(params, first, last)`: whether a switch in time may change, and whether one has.
    bounds: Traced | None
    #: For a field that is taken at t = 0. `(params)`: whether it depends on the time after all.
    dependence: Traced | None
    switches_in_state: bool = static()

    @property
    def size(self) -> int:
        return self.rates.size

    def __call__(self, *args: Any) -> Array:
        return self.rates(*args)

    def with_modes(self, z: Array, params: Parameters, t: Any, given: Any = np.nan) -> Modes:
        """A mode is the `given` one, or its own where that is NaN."""
        modes = jnp.broadcast_to(stop_gradient(given), self.of_time.shape)
        joined = self.whole(z, params, jnp.asarray(t, float), modes)
        return Modes(*jnp.split(joined, [self.size, self.size + len(modes)]))

    def time_modes(self, params: Parameters, t: Any) -> Array:
        """The modes of the switches in time, with NaN for the others."""
        modes = self.with_modes(jnp.zeros(self.size), params, t).modes
        return jnp.where(self.of_time, modes, np.nan)

    def next_switch(self, params: Parameters, origin: Array, sign: Any, span: Any) -> Array:
        """In time of travel from `origin`: the first switch in time within `span`, or infinity."""
        bounds, (start, stop) = self.bounds, span
        assert bounds is not None

        def resolution(travel: Array) -> Array:
            return SIMULTANEOUS * (jnp.abs(origin) + travel) + _EARLIEST

        def search(state: Any) -> Any:
            count, near, width, _ = state
            far = jnp.minimum(near + jnp.maximum(width, resolution(near) / 16), stop)
            may, does = bounds(params, origin + sign * near, origin + sign * far) > 0
            is_least = width <= resolution(near) / 16
            is_clear = ~does & (~may | is_least | (count > _MAX_BOUNDS))
            width = jnp.where(is_clear, 2.0, 0.5) * (far - near)
            found = jnp.where(does & is_least, far, np.inf)
            return count + 1, jnp.where(is_clear, far, near), width, found

        first = jnp.zeros((), int), start + resolution(start), stop - start, jnp.full((), np.inf)
        return jax.lax.while_loop(lambda x: (x[1] < stop) & jnp.isinf(x[3]), search, first)[3]


def field_of(traced: Traced, state_at: int, *, has_time: bool, keeps_time: bool) -> Any:
    """From a function of `(z, params)`, or of `(z, params, t)` if it `has_time`: one of the first
    kind if that is smooth, else a `Piecewise`. Unless it `keeps_time`, it is taken at t = 0."""
    parts = _analysed(traced.program, state_at, has_time, keeps_time)
    if parts is None:
        return traced

    def complete(part: Any) -> Any:
        own = isinstance(part, Traced)
        return Traced((*part.captured, *traced.captured), part.program) if own else part

    return jax.tree.map(complete, parts, is_leaf=lambda x: isinstance(x, Traced))


def switches_in_state(field: Any) -> bool:
    return isinstance(field, Piecewise) and field.switches_in_state


def is_timed(field: Any) -> bool:
    return isinstance(field, Piecewise) and field.bounds is not None


@functools.lru_cache(64)
def _analysed(program: jaxprs.Program, state_at: int, has_time: bool, keeps_time: bool) -> Any:
    """The functions of `field_of`, each still without the values that the program closes over."""
    shapes, time = program.inputs, jax.ShapeDtypeStruct((), float)
    shapes = shapes[: len(shapes) - has_time]
    closed, state, params = shapes[:state_at], shapes[state_at], shapes[state_at + 1 :]
    depends = [0] * len(closed) + [jaxprs.STATE] + [0] * len(params) + [jaxprs.TIME] * has_time
    field = program.flattened(depends)
    switches, reads_time = jaxprs.Switches(field), bool(field.depends[field.result] & jaxprs.TIME)
    count = rounded_up(len(switches.of_time), _PADDING, _PADDING)
    of_time, live = (
        np.append(switches.of_time, np.zeros(count, bool))[:count],
        np.full(count, np.nan),
    )

    def derived(function: Callable[..., Any], *arguments: Any) -> Traced:
        made, captured, _ = jaxprs.Program.of(function, closed, *arguments)
        return Traced(captured, made)

    def evaluate(closed: Sequence[Any], z: Any, params: Any, t: Any, given: Any) -> Any:
        return switches.evaluate([*closed, z, *params, *[t] * has_time], jnp.asarray(given))

    def at_zero(closed: Any, z: Array, params: Any) -> Array:
        return program(*closed, z, *params, *[jnp.zeros(())] * has_time)[0]

    def on_piece(closed: Any, z: Array, params: Any, t: Array, reference: Array) -> Array:
        modes = evaluate(closed, jnp.zeros(state.shape), params, reference, live)[1]
        return evaluate(closed, z, params, t, jnp.where(of_time, modes, np.nan))[0]

    def bounds(closed: Any, params: Any, first: Array, last: Array) -> Array:
        z = jnp.zeros(state.shape)
        before, after = (evaluate(closed, z, params, t, live)[1] for t in (first, last))
        may = jaxprs.may_switch(switches, [*closed, z, *params], first, last)
        return 1.0 * jnp.stack([may, (of_time & ((before < after) | (before > after))).any()])

    def dependence(closed: Any, params: Any) -> Array:
        inputs = [*closed, jnp.ones(state.shape), *params, jnp.ones(())]
        return 1.0 * jaxprs.depends_on_time(field, inputs)[None]

    if not (reads_time or switches.rules):
        return derived(at_zero, state, params) if has_time else None
    modes, in_state = jax.ShapeDtypeStruct((count,), float), not switches.of_time.all()
    whole = derived(lambda *x: jnp.concatenate(evaluate(*x)), state, params, time, modes)
    if reads_time and keeps_time:
        rates = derived(on_piece, state, params, time, time)
        interval = derived(bounds, params, time, time)
        return Piecewise(rates, whole, of_time, interval, None, in_state)
    guard = derived(dependence, params) if reads_time else None
    return Piecewise(derived(at_zero, state, params), whole, of_time, None, guard, in_state)
