import numpy as np
import pytest

from stress import zero_cycles
from stress.problems import problem


@pytest.mark.parametrize("number", [0, 3, 4, 5, 6, 9, 10, 13, 14, 32])
def test_cycles_are_right(number):
    outcome = problem(number, "zero-cycle").run()
    assert outcome.failure == ""
    assert outcome.error_share <= 1, outcome.note
    assert outcome.gradient_share <= 1


@pytest.mark.parametrize("number", range(5))
def test_the_known_cycles_solve_their_equations(number):
    case = problem(number, "zero-cycle")
    before, here, after = case.exact(0.7, case.period * (0.4 + np.array([-1e-6, 0, 1e-6])))
    rates = case.period * zero_cycles.SYSTEM.field(here, case.params)
    gap = ((after - before) / 2e-6 - rates) / case.params["units"]
    np.testing.assert_allclose(gap, 0, atol=1e-6, rtol=0)
