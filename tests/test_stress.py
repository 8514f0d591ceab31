"""A sample of the generated problems, from two families so that little is compiled."""

import numpy as np
import pytest

from stress import cycles, disguise, manifolds
from stress.outcome import STEP, Outcome
from stress.problems import COUNT, problem

HARD = {
    224: "a second mesh hard by a fold",
    365: "a second mesh by a fold, with stiff rates",
    785: "rounding in a gradient at tol = 1e-12",
    815: "rounding in a gradient, with a stiff focus",
    94: "rounding in a gradient, by a fold",
    279: "a fast cycle that settles over 1/eps rounds",
}


@pytest.mark.parametrize("number", [*range(4, 200, 10), 9, 19, *HARD], ids=HARD.get)
def test_values_and_gradients_are_right(number):
    outcome = problem(number).run()
    assert outcome.failure == ""
    assert outcome.error_share <= 1
    assert outcome.gradient_share <= 1


def test_an_unstable_cycle_from_little_more_than_one_round():
    outcome = problem(18).run()
    assert outcome.failure == ""
    assert outcome.error_share <= 1


@pytest.mark.parametrize("number", range(20))
def test_the_known_answers_solve_their_equations(number):
    case = problem(number)
    if isinstance(case, manifolds.Manifold):
        system, time = manifolds.system(case.sizes), case.duration
    else:
        system, time = cycles.system(case.is_fast), case.period() / (2 * np.pi)
    p = case.params
    for place in (0.0, 1.0):
        z = case.exact(place + 1j * STEP)
        gap = (time * np.asarray(system.field(z.real, p)) - z.imag / STEP) / p["units"]
        fastest = max(np.abs(p["rates"]).max(), abs(p.get("pull", 0))) / disguise.true_eps(p)
        assert np.abs(gap).max() < 1e-13 * max(fastest * abs(time) / p["clock"], 1e3)


def test_the_problems_span_their_ranges():
    cases = [problem(number) for number in range(0, COUNT, 3)]
    eps = [disguise.true_eps(case.params) for case in cases]
    units = np.concatenate([case.params["units"] for case in cases])
    assert (min(eps) < 2e-10, max(eps) > 0.04) == (True, True)
    assert (units.min() < 2e-6, units.max() > 5e5) == (True, True)


def test_a_wrong_answer_or_nan_is_counted():
    assert not Outcome(1e-10, error=2e-9, ambiguity=2e-9, gradient_error=0.0).is_wrong
    assert Outcome(1e-10, error=2e-9, ambiguity=2e-10).is_wrong
    assert Outcome(1e-10).is_wrong
    assert Outcome(1e-10, error=0.0).has_wrong_gradient
