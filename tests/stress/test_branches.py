"""A sample of the generated branches."""

import numpy as np
import pytest

from stress import branch_models, disguise
from stress.problems import problem

HARD = {
    0: "a step that turns onto the other branch at a crossing",
    1: "a broken pitchfork beside two double branch points",
    28: "a cubic that leaves the field's domain",
    118: "branch points of a weak eigenvalue, with tight errors",
    221: "a branch point far from zero, with a tight error",
    337: "a torus point beside a multiplier that is not quite separated",
    413: "a broken pitchfork of cycles",
    522: "a branch point of cycles that the parameter hardly moves, with a tight error",
}


@pytest.mark.parametrize("number", [*HARD, 2, 5, 10, 16, 34], ids=HARD.get)
def test_events_and_endings_are_right(number):
    outcome = problem(number, "branch").run()
    assert (outcome.failure, outcome.note) == ("", "")
    assert outcome.error_share <= 1


@pytest.mark.parametrize("number", [0, 1, 2, 5, 10])
def test_the_known_spectra_are_those_of_the_system(number):
    case = problem(number, "branch")
    point, p = case._start(), case.params
    exact = case._exact_at(point)[1] / (disguise.true_eps(p) * p["clock"])
    assert point.names == branch_models.system(False).names
    np.testing.assert_allclose(point.eigenvalues.real, exact, rtol=1e-8)
