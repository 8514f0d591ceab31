import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst

#: Each is 1 from `on` for the time `width`, and 0 at other times.
PULSES = {
    "where": lambda t, on, width: jnp.where((t > on) & (t < on + width), 1.0, 0.0),
    "heaviside": lambda t, on, width: jnp.heaviside(t - on, 1) * jnp.heaviside(on + width - t, 1),
    "cond": lambda t, on, width: jax.lax.cond(jnp.abs(t - on - width / 2) < width / 2, *_ONE_ZERO),
    "table": lambda t, on, width: jnp.array([0.0, 1, 0])[
        jnp.searchsorted(jnp.stack([on, on + width]), t)
    ],
    "product": lambda t, on, width: 1.0 * ((t - on) * (t - on - width) < 0),
}
_ONE_ZERO = (lambda: 1.0, lambda: 0.0)
PARAMS = {"on": 500.0, "width": 1e-5}


def charged(pulse):
    return smst.System(lambda t, z, p: pulse(t, p["on"], p["width"]) * 1e5 - z / 500, names="v")


def exact(p):
    return -5e7 * jnp.expm1(-p["width"] / 500) * jnp.exp((p["on"] + p["width"] - 1000) / 500)


@pytest.mark.parametrize("name", PULSES)
def test_no_pulse_is_skipped_and_its_gradients_are_right(name):
    def end(p):
        return smst.integrate(charged(PULSES[name]), p, 0.0, duration=1000)["v"][-1]

    found, expected = (jax.tree.leaves(jax.value_and_grad(f)(PARAMS)) for f in (end, exact))
    # The pulse's ends are known to the rounding of t, which is 1e-8 of its width.
    assert_allclose(found, expected, rtol=5e-7, atol=0)


def test_under_jit_and_vmap():
    def end(on):
        p = PARAMS | {"on": on}
        return smst.integrate(charged(PULSES["where"]), p, 0.0, duration=1000, max_steps=256).z[-1]

    onsets = np.array([3.0, 500.0, 999.0])
    expected = exact(PARAMS | {"on": onsets})
    assert_allclose(jax.jit(jax.vmap(end))(onsets)[:, 0], expected, rtol=5e-7, atol=0)


def test_a_narrow_triangle_from_interp():
    times = 500 + np.array([0, 1, 2]) / 1024
    system = smst.System(lambda t, z, p: jnp.interp(t, times, np.array([0, 1024.0, 0])), names="q")
    assert_allclose(smst.integrate(system, {}, 0.0, duration=1e4).z[-1], 1, rtol=1e-9, atol=0)


def test_t0_breaks_and_backward_time():
    system = smst.System(lambda t, z, p: jnp.cos(t) + (t > 11), names="x")

    def end(t0, duration):
        return smst.integrate(system, {}, 0.0, t0=t0, duration=duration, breaks=[10.5])

    run, change = end(10.0, 3.0), np.sin(13) - np.sin(10) + 2
    assert (run.t[0], run.t[-1], 10.5 in run.t) == (10, 13, True)
    assert_allclose([run(13.0), end(13.0, -3.0)(10.0)], [[change], [-change]], rtol=1e-10, atol=0)
    slopes = jax.grad(lambda *times: end(*times)["x"][-1], (0, 1))(10.0, 3.0)
    assert_allclose(slopes, np.cos(13) + 1 - np.array([np.cos(10), 0]), rtol=1e-8, atol=0)


@pytest.mark.parametrize("on_the_jump", [0.0, 0.5, 1.0])
def test_a_jump_in_the_state_enters_the_gradient(on_the_jump):
    def field(t, z, p):
        return 1 + 2 * jnp.heaviside(z - p["level"], on_the_jump)

    system = smst.System(field, names="x")

    def end(start, level):
        return smst.integrate(system, {"level": level}, start, duration=2)["x"][-1]

    found = jax.tree.leaves(jax.value_and_grad(end, (0, 1))(0.25, 1.0))
    assert_allclose(found, [4.75, 3, -2], rtol=1e-9, atol=0)
