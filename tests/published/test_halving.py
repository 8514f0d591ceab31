"""Koper's mixed-mode cycle, followed until its two canards become one."""

import numpy as np
import pytest

import smst_jax as smst
from tests.published import equations


def test_a_branch_ends_where_a_canard_s_period_halves():
    """The multiplier that passes 1 there is above e^300 on both sides."""
    system = smst.SlowFast.from_field(equations.koper, names=("x", "y", "z"), slow=("y", "z"))
    orbit = smst.periodic_orbit(system, {"eps": 0.01, "k": -10, "lam": -6.9}, [2, 0, 0])
    branch = smst.continuation(orbit, "lam", until=-6)
    assert branch.ending == branch.events[-1].kind == "period_halving"
    last = branch[-1]
    np.testing.assert_allclose(last(last.t + last.period / 2), last.z, rtol=0, atol=0.03)
    assert branch.params["lam"].max() == pytest.approx(float(last.params["lam"]), abs=1e-6)
