"""A sample of the generated fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from stress import fits
from stress.problems import problem


@pytest.mark.parametrize("number", [*range(60), 108, 396, 422])
def test_the_minimum_is_found(number):
    outcome = problem(number, "fit").run()
    assert outcome.failure == ""
    assert outcome.error_share <= 1, outcome.note


@pytest.mark.parametrize("number", [107, 3410], ids=["amplitude lost in its offset", "valley"])
def test_a_plateau_is_no_success(number):
    assert not problem(number, "fit").run().is_wrong


@pytest.mark.parametrize("number", range(20))
def test_scipy_agrees_with_the_known_minimum(number):
    case = problem(number, "fit")
    curve, truth = fits.CURVES[case.curve], case.plain(case.truth)
    data = curve(np, case.times, *truth) + case.errors()
    strict = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    found = least_squares(lambda x: curve(np, case.times, *x) - data, 1.02 * truth, "cs", **strict)
    assert_allclose(found.x, truth, rtol=1e-7, atol=0)
    assert_allclose(2 * found.cost / (fits.POINTS - len(truth)), case.noise**2, 1e-9, 1e-25)
