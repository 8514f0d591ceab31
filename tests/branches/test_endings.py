"""Where cycles start and end."""

import jax.numpy as jnp
import numpy as np
import pytest

import smst_jax as smst
from tests.branches.checks import assert_is_whole, assert_located, kinds, only
from tests.branches.models import equilibrium, ordinary, rotating

BAUTIN = rotating(lambda r2, p: p["m"] + p["b"] * r2 - r2**2)


def both_ways(b):
    hopf = only(smst.continuation(equilibrium(BAUTIN, [0, 0], m=-1, b=b), "m", until=1), "hopf")
    forward = smst.continuation(hopf, "m", until=1)
    return forward, smst.continuation(forward[-1], "m", until=-1)


@pytest.mark.parametrize("b", [1e-2, 1e-4, 1e-6])
def test_a_fold_next_to_the_hopf_point(b):
    forward, backward = both_ways(b)
    assert (kinds(forward), kinds(backward)) == (["fold"], ["fold", "hopf"])
    for branch in (forward, backward):
        assert abs(branch.events[0].value + b**2 / 4) <= branch.events[0].error < 1e-12
    assert forward.unstable_dimension[[0, -1]].tolist() == [1, 0]


def test_a_fold_within_rounding_of_the_hopf_point_is_not_passed_in_silence():
    for branch in both_ways(1e-9):
        assert branch.events[0].kind in ("fold", "unresolved")
        assert abs(branch.events[0].value) <= branch.events[0].error < 1e-9


def test_a_degenerate_hopf_point_has_no_fold():
    forward, backward = both_ways(0)
    assert (kinds(forward), kinds(backward)) == ([], ["hopf"])
    assert backward.events[0].criticality == "degenerate"


def bottleneck(z, p):
    """The unit circle, with `θ' = c + m² - sin θ`."""
    speed = p["c"] + p["m"] ** 2 - z[1]
    return [(1 - z @ z) * z[0] - speed * z[1], (1 - z @ z) * z[1] + speed * z[0]]


BOTTLENECK = ordinary(bottleneck, 2)


@pytest.mark.parametrize("until", [1, 200])
def test_a_period_that_peaks_and_one_that_does_not(until):
    def follow(c):
        start = smst.periodic_orbit(BOTTLENECK, {"eps": 1, "m": -1, "c": c}, [1, 0])
        return smst.continuation(start, "m", until=until, at=[0])

    peaked, ended = follow(1.0001), follow(0.75)
    assert_is_whole(peaked)
    period = float(only(peaked, "value").solution.period)
    assert period == pytest.approx(2 * np.pi / (1.0001**2 - 1) ** 0.5, rel=1e-9, abs=0)
    assert_is_whole(ended, ending="infinite_period")
    assert ended[-1].params["m"] == pytest.approx(-0.5, abs=1e-5)


def test_cycles_from_a_hopf_point_beside_a_fold():
    def field(z, p):
        rate = p["D"] * (1 - z[0]) * jnp.exp(z[1])
        return [rate - z[0], 7.06 * rate - 1.74 * z[1]]

    steady = smst.continuation(equilibrium(ordinary(field, 2), [0, 0], D=0), "D", until=0.2)
    assert kinds(steady) == ["fold", "fold", "hopf", "hopf"]
    assert steady.events[2].value == pytest.approx(0.1315512862, abs=1e-10)
    cycles = smst.continuation(steady.events[2], "D", until=0.132)
    assert_is_whole(cycles)
    assert cycles.period[-1] == pytest.approx(13.5759946866, abs=1e-9)


BRUSSELATOR = ordinary(
    lambda z, p: [1 - (p["b"] + 1) * z[0] + z[0] ** 2 * z[1], p["b"] * z[0] - z[0] ** 2 * z[1]], 2
)


@pytest.mark.parametrize(("b", "until"), [(2.5, 1.5), (2.4, 1), (3, -100), (2.2, 1.99), (2.5, 2)])
def test_the_brusselator_s_cycles_end_at_its_hopf_point(b, until):
    start = smst.periodic_orbit(BRUSSELATOR, {"eps": 1, "b": b}, [1, 1])
    branch = smst.continuation(start, "b", until=until)
    assert_is_whole(branch, ending="hopf")
    assert kinds(branch) == ["hopf"]
    assert_located(branch.events[0], 2, 1e-12)
    assert len(branch) < 70
