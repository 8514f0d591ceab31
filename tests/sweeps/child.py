"""Sweeps that need a process of their own: `python -m tests.sweeps.child JOB FILE [ARGUMENTS]`."""

import dataclasses
import logging
import os
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np

import smst_jax as smst
from smst_jax.sweeps import workers
from smst_jax.sweeps.points import SweepPoints
from smst_jax.sweeps.resuming import FunctionDigests
from tests.sweeps import problem


def _save(path, values, reasons):
    np.savez(path, reasons=reasons.astype(str), **values)


def devices(path):
    jax.config.update("jax_num_cpu_devices", 4)
    run = workers._run

    def watched(*args):
        result = run(*args)
        print(len({shard.device for shard in result[1].addressable_shards if shard.data.size == 3}))
        return result

    workers._run = watched
    call = problem.manifold, problem.NEURON_PARAMS
    _save(path, *smst.sweep(*call, over=problem.NEURON_OVER, reasons=True, chunk=3, jit=True))


def crowded():
    """A device for each thread of XLA's pool, and matrices that jaxlib 0.10 shares among them."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    jax.config.update("jax_num_cpu_devices", 2)
    rates, a = np.linspace(1, 2, 12) * (-1) ** np.arange(12), np.linspace(1, 2, 32)
    system = smst.SlowFast(
        lambda x, y, p: rates * (x - p["a"] * y[0]),
        lambda x, y, p: 1.0,
        fast_names=[f"x{i}" for i in range(12)],
        slow_names="y",
    )
    ones = np.ones((16, 40, 40))

    def function(p):
        matrices = ones + p["a"] * np.eye(40)
        end = smst.slow_manifold(system, p, np.zeros(13), duration=1).z[-1, :12]
        return end, jnp.linalg.inv(matrices).sum(), jnp.linalg.eigvalsh(matrices).max()

    ends, sums, largest = smst.sweep(function, {"eps": 0.01, "a": 1}, over={"a": a}, jit=True)
    np.testing.assert_allclose(ends, np.outer(a, 1 + 0.01 / rates), rtol=0, atol=1e-10)
    np.testing.assert_allclose([sums, largest], [640 / (40 + a), 40 + a], rtol=1e-11, atol=0)


def process(path, rank, port, checkpoint, device_count):
    jax.config.update("jax_num_cpu_devices", int(device_count))
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(rank),
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
    )
    own = []

    def noted(params):
        jax.debug.callback(lambda a, b: own.append((float(a), float(b))), params["a"], params["b"])
        return problem.rest(params)

    options = {"over": problem.OVER, "reasons": True}
    values, reasons = smst.sweep(noted, problem.PARAMS, chunk=2, checkpoint=checkpoint, **options)
    jax.effects_barrier()
    _save(path, values | {"own": np.unique(own, axis=0)}, reasons)
    problem.assert_is_right(*smst.sweep(problem.rest, problem.PARAMS, jit=False, **options))
    try:
        smst.sweep(problem.rest, problem.PARAMS, over={"a": [1 + int(rank)]})
    except ValueError as error:
        print(error)


def digests():
    """Of a function that closes over a result, a class, a set and a logger, and has a callback."""

    @dataclasses.dataclass
    class Settings:
        names: set
        log: logging.Logger

    settings = Settings({"v", "time", "other"}, logging.getLogger("scan"))
    rest = smst.equilibrium(problem.SYSTEM, problem.PARAMS, [1, 1])

    def function(p):
        settings.log.debug("started")
        gain = jax.pure_callback(np.exp, p["k"], p["k"], vmap_method="sequential")
        return problem.manifold(p)["v"] * gain + rest.z[0]

    points = SweepPoints(problem.NEURON_PARAMS, problem.NEURON_OVER, True)
    code = FunctionDigests.of(function, points).code
    print(*code, workers.Compiled(function, points, 1, explain=True).digest())


def killed(path):
    def fatal(a, b):
        if (a, b) == (2, 2):
            os.kill(os.getpid(), signal.SIGKILL)

    def function(params):
        jax.debug.callback(fatal, params["a"], params["b"])
        return problem.rest(params)

    smst.sweep(function, problem.PARAMS, over=problem.OVER, chunk=2, checkpoint=path)


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (devices, crowded, process, digests, killed)}
    jobs[sys.argv[1]](*sys.argv[2:])
