"""Return maps of a spiral, whose returns are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from smst_jax import Section, SolveError

# x follows u closely, and (u, v) spirals in at the rate a.
SYSTEM = smst.SlowFast(
    lambda x, y, p: y[0] - x,
    lambda x, y, p: [-p["a"] * y[0] - y[1], y[0] - p["a"] * y[1]],
    fast_names="x",
    slow_names=("u", "v"),
)
SECTION, SEGMENT = Section("v", 0.0, 1), ([0, 1, 0], [0, 2, 0])
NEVER = Section("v", 9.0)


def spiral(a=0.1, eps=0.5, **options):
    options = {"until": SECTION, "count": 7, "spike": NEVER, **options}
    return smst.return_map(SYSTEM, {"eps": eps, "a": a}, SEGMENT, **options)


def top(a):
    """The greatest v from u = 1."""
    angle = jnp.arctan(1 / a)
    return jnp.exp(-a * angle) * jnp.sin(angle)


@pytest.mark.parametrize("eps", [0.5, 1e-8])
def test_a_smooth_map_stiff_or_not(eps):
    result = spiral(eps=eps)
    np.testing.assert_allclose(result.end[:, 1], np.linspace(1, 2, 7) * np.exp(-0.2 * np.pi), 1e-9)
    np.testing.assert_allclose(result.t, 2 * np.pi, rtol=1e-9)
    assert result.jumps.shape == (0, 3)


def test_derivatives_of_returns_and_of_a_grazing_jump():
    def numeric(a):
        result = spiral(a, spike=Section("v", 1.2, 1))
        return jnp.array([result.end[-1, 1], result.jumps[0, 1]]), result.jump_spikes

    def exact(a):
        return jnp.array([2 * jnp.exp(-2 * np.pi * a), 1.2 / top(a)])

    values, slopes, spikes = jax.jvp(numeric, (0.1,), (1.0,), has_aux=True)
    assert spikes.tolist() == [[0, 1]]
    np.testing.assert_allclose(values, exact(0.1), rtol=0, atol=1e-9)
    np.testing.assert_allclose(slopes, jax.jacfwd(exact)(0.1), rtol=1e-4)


def test_points_that_do_not_return():
    segment, until = ([0, 0, 1], [0, 1.2, 1]), Section("v", 1.0, -1)
    options = {"until": until, "count": 7, "spike": NEVER, "max_steps": 300}
    with pytest.raises(SolveError, match=r"From the point x = 0, u = 0, v = 1: .*never reaches"):
        smst.return_map(SYSTEM, {"eps": 0.5, "a": 0.1}, segment, **options)
    result = smst.return_map(SYSTEM, {"eps": 0.5, "a": 0.1}, segment, throw=False, **options)
    assert not result.success
    assert np.isfinite(result.t).tolist() == [False] + [True] * 6
    assert result.spikes.tolist() == [-1] + [0] * 6


def test_under_jit():
    ends = jax.jit(lambda a: spiral(a, jumps=False, max_steps=128).end)(0.2)
    np.testing.assert_allclose(ends[:, 1], np.linspace(1, 2, 7) * np.exp(-0.4 * np.pi), rtol=1e-10)
    with pytest.raises(TypeError, match="jumps=False"):
        jax.jit(spiral)(0.2)


@pytest.mark.parametrize(
    ("segment", "message"),
    [
        (([0, 1, 0], [0, 2, 0.1]), "must lie in the section"),
        (([0, 1, 0], [0, 1, 0]), "are the same"),
        ([0, 1, 0], "pair of states"),
    ],
)
def test_bad_segments(segment, message):
    with pytest.raises(ValueError, match=message):
        smst.return_map(SYSTEM, {"eps": 0.5, "a": 0.1}, segment, until=SECTION)


def test_a_pulse_that_the_explicit_method_would_step_over():
    def fast(x, y, p):
        phase = jnp.arctan2(y[1], y[0])
        return jnp.exp(-(((phase - 2) / 5e-4) ** 2)) / (5e-4 * np.pi**0.5) - 0.1 * x

    system = smst.SlowFast(fast, SYSTEM.slow, fast_names="x", slow_names=("u", "v"))
    segment = [1, 1, 0], [2, 1, 0]
    result = smst.return_map(system, {"eps": 1, "a": 0}, segment, until=SECTION, count=5)
    exact = (np.linspace(1, 2, 5) + np.exp(0.2 + 5e-5**2 / 4)) * np.exp(-0.2 * np.pi)
    np.testing.assert_allclose(result.end[:, 0], exact, atol=1e-9, rtol=0)
