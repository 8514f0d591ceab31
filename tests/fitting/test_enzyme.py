"""Michaelis-Menten kinetics from several starts, one of which needs a finer mesh."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import smst_jax as smst
from smst_jax.core.pytree import is_traced

ENZYME = smst.SlowFast(
    lambda c, s, p: s[0] - (s[0] + p["K"]) * c[0],
    lambda c, s, p: -s[0] + (s[0] + p["K"] - p["lam"]) * c[0],
    fast_names="c",
    slow_names="s",
)
TRUTH, TIMES = {"eps": 0.01, "K": 1.0, "lam": 0.5}, np.linspace(0.5, 5, 12)


def substrate():
    """By scipy, from a point that a run-in has put on the slow manifold at s = 1."""

    def field(t, z):
        c, s = z
        return [(s - (s + 1) * c) / 0.01, -s + (s + 0.5) * c]

    options = {"method": "Radau", "rtol": 1e-11, "atol": 1e-13}
    start = solve_ivp(field, (0, 2), [0.5, 1.2], events=lambda t, z: z[1] - 1, **options).y_events
    return solve_ivp(field, (0, 5), start[0][0], t_eval=TIMES, **options).y[1]


def test_a_start_that_needs_a_finer_mesh_runs_beside_the_others():
    data = substrate()

    def residuals(params):
        return smst.slow_manifold(ENZYME, params, [0.5, 1], duration=5)(TIMES)[:, 1] - data

    starts = {"K": [0.6, 0.2, 1.2], "lam": [0.3, 5, 0.6]}
    options = {"free": ["K", "lam"], "starts": starts, "max_steps": 5}
    assert "Use more intervals" in smst.fit(residuals, TRUTH, **options, jit=True).starts[1].reason
    first, steep, last = smst.fit(residuals, TRUTH, **options).starts
    assert steep.steps == 5
    assert (np.diff(steep.history) < 0).all()
    for found in (first, last):
        assert_allclose([found.check().params["K"], found.params["lam"]], [1, 0.5], 1e-6, 0)


@pytest.mark.parametrize("start", [0.5, 1.0])
def test_a_fit_that_only_its_compiled_form_blocks_goes_on(start):
    def residuals(p):
        if not is_traced(p["k"]):
            return p["k"] - 2
        return (p["k"] - 2) / (p["k"] <= 1)

    found = smst.fit(residuals, {"k": start}, free="k").check()
    assert_allclose(found.params["k"], 2, rtol=1e-12, atol=0)


def test_the_closed_form_from_far_starts():
    s = np.geomspace(0.05, 20, 15)
    found = smst.fit(
        lambda p: p["V"] * s / (p["K"] + s) - 2 * s / (0.7 + s),
        {"V": 1, "K": 1},
        free=["V", "K"],
        starts={"V": [1e-6, 0, 100, 1], "K": [1, 1, 1e4, 1e15]},
    )
    for one in found.starts:
        assert_allclose([one.check().params["V"], one.params["K"]], [2, 0.7], rtol=1e-9, atol=0)
