"""The Morris-Lecar saddle manifold on a grid of 100 values of eps by 100 of k, at `tol=1e-10`."""

import time

import numpy as np

import smst_jax as smst
from benchmarks import scipy_manifold as peer
from benchmarks.manifold import END, START, SYSTEM, point
from benchmarks.memory import in_new_process, peak_memory
from benchmarks.timing import checked, duration, report

PARAMS = {"eps": 2e-3, "k": -0.22}


def grid(eps_count, k_count=100):
    return {"eps": np.geomspace(1e-6, 2e-3, eps_count), "k": np.linspace(-0.3, -0.22, k_count)}


def ours(over, function=point):
    return smst.sweep(function, PARAMS, over=over, jit=True, progress=False)


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def speed():
    """scipy solves a sample that is spread like the grid: the centres of 10 by 5 blocks."""
    over = grid(100)
    sample = [(i, j) for i in range(5, 100, 10) for j in range(10, 100, 20)]

    def scipys(solver):
        return np.array([solver(over["eps"][i], over["k"][j]) for i, j in sample])

    ours(grid(3))
    before = timed(lambda: scipys(peer.plain))[1]
    values, seconds = timed(lambda: ours(over))
    assert np.isfinite(values).all()
    each = seconds / values.size
    for name, solver in (("plain", peer.plain), ("expert", peer.expert)):
        theirs, seconds = timed(lambda solver=solver: scipys(solver))
        seconds = (min(seconds, before) if name == "plain" else seconds) / len(sample)
        gap = np.abs(theirs - values[tuple(np.transpose(sample))]).max()
        detail = f"ours {duration(each)}; scipy {duration(seconds)}; {checked(gap, 1e-8)}"
        report(f"speed-up per solve on {name} scipy", seconds / each, detail)


def rough_end(params):
    """A coarse solve, so that 100,000 of them do not take minutes."""
    options = {"tol": 1e-3, "order": 6, "intervals": 8}
    return smst.slow_manifold(SYSTEM, params, START, until=END, **options).z[-1]


def print_peaks():
    """The process's peak in bytes, but for the results: after 10,000 points, then 100,000."""
    for count in (100, 1000):
        values = ours(grid(count), rough_end)
        assert np.isfinite(values).all()
        print(peak_memory() - values.nbytes)


def memory():
    few, many = (x / 1e6 for x in in_new_process("benchmarks.sweep", "print_peaks()"))
    detail = f"the process's peak, {many:.0f} MB against {few:.0f} MB"
    report("memory for 100,000 points over 10,000", many / few, detail)


def run():
    speed()
    memory()
