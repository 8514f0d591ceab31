"""What is too large is refused before any work, and what is done again and again leaves nothing."""

import gc
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import smst_jax as smst
from tests.limits.child import CALLS


@pytest.fixture(scope="module")
def refusals():
    output = subprocess.check_output(
        [sys.executable, "-m", "tests.limits.child"],
        cwd=Path(__file__).parents[2],
        # Each BLAS thread reserves memory that would count toward the cap.
        env=os.environ | {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"},
        timeout=600,
    )
    return json.loads(output)


@pytest.mark.parametrize("name", CALLS)
def test_a_call_past_a_limit_is_refused_at_once_under_a_memory_cap(refusals, name):
    kind, message, compilations = refusals[name]
    assert (kind, compilations) == ("ValueError", 0), message
    assert re.search(r"(limits? of|between \d+ and|at most|1 to) \d", message)


def test_calls_leave_nothing_behind(no_compilation):
    """As in a notebook: a model that is defined anew, with new values, and failures too."""

    def cell(number):
        neuron, params = smst.models.morris_lecar(k=-0.22 - 1e-5 * number)
        start, end = [-0.18, 0.02, 0.07], smst.Section("I", 0.0)
        assert smst.slow_manifold(neuron, params, start, until=end).success
        with pytest.raises(smst.SolveError, match="fold"):
            smst.slow_manifold(neuron, params, start, until=smst.Section("I", -1.0))

    def census(numbers):
        for number in numbers:
            cell(number)
        gc.collect()
        return len(gc.get_objects()), len(jax.live_arrays())

    before = census(range(20))
    with no_compilation():
        after = census(range(20, 220))
    assert after[0] - before[0] < 200
    assert after[1] <= before[1]
