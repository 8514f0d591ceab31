import pytest

from stress.problems import problem

SAMPLES = {
    "stimulus": range(6),
    "forced": range(3),
    "kinks": range(4),
    "conservation": [0, 1, 13, 15, 65, 79, 108, 162],
    "time-scales": range(4),
    "folded": range(2),
    "trace": [1],
}


@pytest.mark.parametrize(("suite", "number"), [(x, n) for x in SAMPLES for n in SAMPLES[x]])
def test_values_and_gradients_are_right(suite, number):
    outcome = problem(number, suite).run()
    assert outcome.failure == ""
    assert outcome.error_share <= 1
    assert outcome.gradient_share <= 1
