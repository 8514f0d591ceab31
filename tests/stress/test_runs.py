import numpy as np
import pytest

from stress import runs
from stress.problems import problem


@pytest.mark.parametrize("number", [*range(20), 32, 61, 87, 108, 123, 137, 194])
def test_runs_are_right(number):
    outcome = problem(number, "integrate").run()
    assert outcome.failure == ""
    assert outcome.error_share <= 1


@pytest.mark.parametrize("shape", runs.SHAPES)
@pytest.mark.parametrize("k", [1e-3, 1.0, 300.0])
def test_the_known_responses_solve_their_equation(shape, k):
    x, step = np.array([-0.3, 0.1, 0.45, 0.7]), 1e-6
    before, here, after = (runs._response(shape, x + shift, k) for shift in (-step, 0, step))
    pulse = runs._pulse(x, 1.0 * (np.array(runs.SHAPES) == shape))
    np.testing.assert_allclose((after - before) / (2 * step), pulse - k * here, atol=1e-8, rtol=0)
    assert abs(runs._response(shape, np.array(-5.0), k)) < 1e-100
