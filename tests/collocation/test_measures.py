import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import smst_jax as smst
from smst_jax import Section
from smst_jax.collocation import measures

SPRING = smst.System(lambda t, z, p: [z[1], -(p["w"] ** 2) * z[0]], names=("x", "v"))


def sine(w=2.0, duration=10.0):
    return smst.integrate(SPRING, {"w": w}, [0.0, 2.0], duration=duration)


def test_crossings_peaks_and_means_of_a_sine():
    run, turns = sine(), np.pi * np.arange(4)
    assert_allclose(run.crossing_times(Section("x", 0.5, 1)), np.pi / 12 + turns, 1e-9, 0)
    assert_allclose(run.crossings(Section("x", 0.5))[:, 1] ** 2, np.full(7, 3.0), 1e-8, 0)
    assert_allclose(run.peaks("x"), np.ones(3), rtol=1e-9, atol=0)
    assert_allclose(run.peak_times("x"), np.pi / 4 + turns[:3], rtol=1e-8, atol=0)
    assert_allclose(run.mean("v"), np.sin(20) / 10, rtol=1e-8, atol=0)
    assert_allclose(run.mean(lambda z: z[0] ** 2), 0.5 - np.sin(40) / 80, rtol=1e-9, atol=0)
    assert run.crossings(Section("x", 2)).shape == (0, 2)
    assert_allclose(sine(duration=-4.0).peak_times("x"), [-0.75 * np.pi], rtol=1e-8, atol=0)


def test_their_derivatives():
    def measured(w):
        run = sine(w)
        times = run.crossing_times(Section("x", 0, -1))[0], run.peak_times("x")[1]
        return jnp.stack([*times, run.peaks("x")[2], run.mean("v")])

    expected = [-np.pi / 4, -2.5 * np.pi / 4, -0.5, np.cos(20) - np.sin(20) / 20]
    assert_allclose(jax.jvp(measured, (2.0,), (1.0,))[1], expected, rtol=1e-7, atol=0)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda run: run.peaks("x"))(sine())


def test_bursts_round_a_period_and_cut_by_the_ends():
    times = np.array([0.5, 10, 11, 20, 21, 22.2, 29.5])
    assert measures.bursts(times, 30.0, None).tolist() == [[1, 2], [3, 5], [6, 7]]
    assert measures.bursts(times, None, None).tolist() == [[1, 2], [3, 5]]
    assert measures.bursts(np.array([1.0]), 3.0, None).tolist() == [[1, 1]]
    assert measures.bursts(np.zeros(0), 3.0, None).shape == (0, 2)


def test_intervals_without_a_clear_gap_are_a_warning():
    with pytest.warns(RuntimeWarning, match="from 1 to 3.38 with no clear gap"):
        measures.bursts(np.cumsum([0, *1.5 ** np.arange(4)]), None, None)


@pytest.mark.parametrize("shift", range(8))
def test_a_signature_does_not_depend_on_the_phase(shift):
    is_large = np.roll(np.array([1, 0, 0, 0, 1, 1, 0, 0], bool), shift)
    assert measures.signature(is_large) == ((2, 2), (1, 3))
