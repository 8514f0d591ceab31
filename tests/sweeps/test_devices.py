"""A sweep gives what the loop gives: on one device or four, in two processes, and after a kill."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import smst_jax as smst
from tests.sweeps.problem import (
    NEURON_OVER,
    NEURON_PARAMS,
    OVER,
    PARAMS,
    assert_is_right,
    manifold,
    rest,
)


@pytest.fixture
def start():
    """Start `child` with these arguments. None outlives the test."""
    children = []
    # The processes talk on loopback, which must not go through a proxy.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}

    def begin(*args):
        children.append(
            subprocess.Popen(
                [sys.executable, "-m", "tests.sweeps.child", *map(str, args)],
                cwd=Path(__file__).parents[2],
                env=environment | {"JAX_PLATFORMS": "cpu"},
                stdout=subprocess.PIPE,
                text=True,
            )
        )
        return children[-1]

    yield begin
    for child in children:
        child.kill()
        child.communicate()


@pytest.fixture(scope="module")
def swept():
    return smst.sweep(manifold, NEURON_PARAMS, over=NEURON_OVER, reasons=True, jit=True)


def test_a_sweep_of_manifolds_equals_the_loop(swept):
    values, reasons = swept
    for i, j in np.ndindex(reasons.shape):
        try:
            looped, reason = manifold({"k": NEURON_OVER["k"][i], "eps": NEURON_OVER["eps"][j]}), ""
        except smst.SolveError as error:
            looped, reason = dict.fromkeys(values, np.nan), str(error)
        assert reasons[i, j][:30] == reason[:30]
        for name, value in looped.items():
            np.testing.assert_allclose(values[name][i, j], value, rtol=1e-11)
    known = [-0.109854033586567, -0.109992707091576, -0.109999927073781]
    np.testing.assert_allclose(values["v"][1], known, atol=1e-13, rtol=0)
    assert all("reaches a fold" in reason for reason in reasons[2])


def test_four_devices_give_the_same(swept, start, tmp_path):
    child = start("devices", tmp_path / "out.npz")
    assert child.communicate(timeout=600)[0].strip() == "4"
    found = np.load(tmp_path / "out.npz")
    for name, values in swept[0].items():
        np.testing.assert_allclose(found[name], values, rtol=1e-13)
    np.testing.assert_array_equal(found["reasons"], swept[1])


def test_batched_lapack_finishes_with_a_device_on_every_core(start):
    assert start("crowded").wait(timeout=600) == 0


@pytest.mark.parametrize(("devices", "shares"), [((2, 2), (12, 9)), ((1, 3), (6, 15))])
def test_two_processes_share_the_points_and_both_get_all(start, tmp_path, devices, shares):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    paths, checkpoint = [tmp_path / f"{rank}.npz" for rank in (0, 1)], tmp_path / "checkpoint"
    for child in [start("process", paths[k], k, port, checkpoint, devices[k]) for k in (0, 1)]:
        assert "different sweeps" in child.communicate(timeout=600)[0]
        assert child.returncode == 0
    first, second = map(np.load, paths)
    for found in (first, second):
        assert_is_right(found, found["reasons"])
    assert (len(first["own"]), len(second["own"])) == shares
    assert_is_right(*smst.sweep(rest, PARAMS, over=OVER, reasons=True, checkpoint=checkpoint))


def test_a_new_process_knows_the_function_again(start):
    first, second = (start("digests").communicate(timeout=600)[0].split() for _ in range(2))
    assert len(first) == 2
    assert first == second


def test_a_killed_sweep_resumes(start, tmp_path):
    path = tmp_path / "checkpoint.npz"
    assert start("killed", path).wait(timeout=600) == -signal.SIGKILL
    assert 0 < len(np.load(path)["failed"]) <= 10
    assert_is_right(*smst.sweep(rest, PARAMS, over=OVER, reasons=True, checkpoint=path))
