import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smst_jax as smst
from smst_jax import Section


def wave(amplitude=1.0):
    """`(u, du) = amplitude (sin t, cos t)` for t from 0 to 7."""
    return smst.solve_bvp(
        lambda t, z, p: [z[1], -z[0]],
        lambda a, b, p: [a[0], a[1] - p["amplitude"]],
        *([0, 7], np.zeros((2, 2)), {"amplitude": amplitude}),
        names=("u", "du"),
        intervals=24,
    )


@pytest.fixture(scope="module")
def gamma():
    return wave()


def test_shapes_columns_and_repr(gamma):
    assert (gamma(1).shape, gamma([1, 2, 3]).shape, gamma.z.shape) == ((2,), (3, 2), (25, 2))
    np.testing.assert_allclose(gamma["du"], np.cos(gamma.t), rtol=0, atol=1e-13)
    assert repr(gamma).startswith("Trajectory(u, du; t from 0 to 7, 24 intervals, error")
    assert gamma.check() is gamma
    assert gamma.reason == ""
    with pytest.raises(dataclasses.FrozenInstanceError):
        gamma.error = 0


@given(level=st.floats(0.001, 0.999))
def test_crossings_follow_their_direction(gamma, level):
    angle = np.arcsin(level)
    for direction, time in ((0, angle), (1, angle), (-1, np.pi - angle)):
        section = Section("u", level, direction)
        assert gamma.crossing_time(section) == pytest.approx(time, abs=1e-12)
        np.testing.assert_allclose(
            gamma.crossing(section), [level, np.cos(time)], rtol=0, atol=1e-12
        )


def test_a_section_that_is_barely_crossed_is_found(gamma):
    time = gamma.crossing_time(Section("u", 1 - 1e-8))
    assert time == pytest.approx(np.arcsin(1 - 1e-8), abs=1e-9)


def test_the_start_is_no_crossing(gamma):
    assert gamma.crossing_time(Section("u", 0)) == pytest.approx(np.pi, abs=1e-13)
    assert gamma.crossing_time(Section("u", 1e-17, 1)) == pytest.approx(2 * np.pi, abs=1e-13)


def test_extremes_are_those_of_the_curve(gamma):
    assert gamma["u"].max() < 1 - 1e-4
    assert [gamma.min("u"), gamma.max("u"), gamma.max("du")] == pytest.approx([-1, 1, 1], abs=1e-13)


def test_questions_without_an_answer(gamma):
    with pytest.raises(smst.SolveError, match="never crosses the section u = 2"):
        gamma.crossing(Section("u", 2))
    with pytest.raises(ValueError, match="outside the trajectory"):
        gamma([1, 8])
    with pytest.raises(ValueError, match="The variables are u, du"):
        gamma["v"]
    assert np.isnan(jax.jit(lambda g: g.crossing(Section("u", 2)))(gamma)).all()
    assert np.isnan(jax.jit(lambda t: gamma(t))(8.0)).all()


def test_second_derivatives_of_crossings_and_peaks(gamma):
    bend = jax.hessian(lambda level: gamma.crossing_time(Section("u", level)))(0.6)
    assert bend == pytest.approx(0.6 / 0.8**3, rel=1e-9, abs=0)

    def peak(share):
        values = gamma._values.at[..., 0].add(share * gamma._values[..., 1])
        return dataclasses.replace(gamma, _values=values).min("u")

    assert jax.hessian(peak)(0.75) == pytest.approx(-1 / 1.25**3, rel=1e-9, abs=0)


def test_a_crossing_within_rounding_of_a_mesh_point(gamma):
    for at in range(1, 5):
        for shift in np.arange(-4, 5) * np.finfo(float).eps:
            time = gamma.crossing_time(Section("u", gamma["u"][at] * (1 + shift)))
            assert time == pytest.approx(float(gamma.t[at]), abs=1e-13)
