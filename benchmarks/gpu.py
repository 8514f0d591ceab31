"""A sweep of 100,000 Morris-Lecar saddle manifolds on a GPU, beside all cores of the same machine.

Each platform runs in a process of its own. `python -m benchmarks.gpu cpu 300` tries the benchmark
itself, with the CPU on both sides and 300 manifolds.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

from benchmarks import scipy_manifold as peer
from benchmarks.sweep import grid, ours, timed
from benchmarks.timing import checked, duration, report


def save_sweep(path, count):
    ours(grid(count // 100 // 10 or 1))
    values, seconds = timed(lambda: ours(grid(count // 100)))
    devices = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    np.savez(path, values=values, seconds=seconds, devices=devices)


def _on(platform, count):
    settings = {"JAX_PLATFORMS": "cuda,cpu"}
    if platform == "cpu":
        settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(os.cpu_count())}
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "sweep.npz"))
        program = f"from benchmarks.gpu import save_sweep; save_sweep({path!r}, {count})"
        subprocess.run([sys.executable, "-c", program], env=os.environ | settings, check=True)
        with np.load(path) as saved:
            return saved["values"], float(saved["seconds"]), str(saved["devices"])


def run(platform="cuda", count=100_000):
    count = int(count)
    (values, *gpu), (expected, *cpu) = _on(platform, count), _on("cpu", count)
    over = grid(count // 100)
    checked(values[-1, -1] - peer.plain(over["eps"][-1], over["k"][-1]), 1e-8)
    details = [f"{devices} {duration(seconds)}" for seconds, devices in (gpu, cpu)]
    details.append(checked(np.abs(values - expected).max(), 1e-10))
    report(f"speed-up on the CPU, {values.size:,} manifolds", cpu[0] / gpu[0], "; ".join(details))


if __name__ == "__main__":
    run(*sys.argv[1:])
