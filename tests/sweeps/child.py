"""Sweeps that need a process of their own: `python -m tests.sweeps.child JOB FILE [ARGUMENTS]`."""

import os
import signal
import sys

import jax
import numpy as np

import smst_jax as smst
from smst_jax.sweeps import workers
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


def process(path, rank, port, checkpoint):
    jax.config.update("jax_num_cpu_devices", 2)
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


def killed(path):
    def fatal(a, b):
        if (a, b) == (2, 2):
            os.kill(os.getpid(), signal.SIGKILL)

    def function(params):
        jax.debug.callback(fatal, params["a"], params["b"])
        return problem.rest(params)

    smst.sweep(function, problem.PARAMS, over=problem.OVER, chunk=2, checkpoint=path)


if __name__ == "__main__":
    {"devices": devices, "process": process, "killed": killed}[sys.argv[1]](*sys.argv[2:])
