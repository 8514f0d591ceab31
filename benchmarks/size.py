"""Large problems and many calls, each in a new process with no compilation cache."""

import time

import jax.numpy as jnp
import numpy as np

import smst_jax as smst
from benchmarks.memory import in_new_process, peak_memory
from benchmarks.timing import duration, report

_CALLS, _WARM_CALLS = 10_000, 1_000


def _fast(x, y, p):
    """Coupled variables, half of them unstable, around the manifold `x = sin(y + phases)`."""
    away = x - jnp.sin(y[0] + p["phases"])
    return p["rates"] @ (away + 0.2 * away**2) + p["eps"] * jnp.cos(y[0] + p["phases"])


def print_solve(count, intervals):
    """The CPU seconds to trace and compile, those of a solve, the error and the peak memory."""
    names = [f"x{k}" for k in range(count)]
    system = smst.SlowFast(_fast, lambda x, y, p: 1.0, fast_names=names, slow_names="y")
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(count, count)))[0]
    rates = axes * np.linspace(1, 10, count) * (-1) ** np.arange(count) @ axes.T
    params = {"eps": 1e-3, "phases": np.arange(count, dtype=float), "rates": rates}
    start, seconds = np.append(np.sin(params["phases"]), 0), []
    for _ in range(2):
        begun = time.process_time()
        gamma = smst.slow_manifold(system, params, start, duration=2, intervals=intervals)
        t, z = np.asarray(gamma.t), np.asarray(gamma.z)
        seconds.append(time.process_time() - begun)
    error = np.abs(z[:, :-1] - np.sin(t[:, None] + params["phases"])).max()
    print(seconds[0] - seconds[1], seconds[1], error, peak_memory())


def print_many_calls():
    """The peak memory after some calls, and after all. Each defines its model anew."""
    for number in range(1, _CALLS + 1):
        system, params = smst.models.morris_lecar(k=-0.22 - 1e-6 * number)
        end = smst.Section("I", -1.0 if number % 10 == 0 else 0.0)
        try:
            smst.slow_manifold(system, params, [-0.18, 0.02, 0.07], until=end).max("w")
        except smst.SolveError:
            assert end.value < 0
        if number in (_WARM_CALLS, _CALLS):
            print(peak_memory())


def large():
    usual = in_new_process(__name__, "print_solve(3, None)")[0]
    for name, size in (("50 fast variables", "50, None"), ("10,000 intervals", "3, 10_000")):
        compiling, seconds, error, peak = in_new_process(__name__, f"print_solve({size})")
        detail = f"a solve takes {duration(seconds)}, error {error:.0e}"
        report(f"{name}: the process's peak in GB", peak / 1e9, detail)
        detail = f"{duration(compiling)} against {duration(usual)} for 3 and 16 intervals"
        report(f"{name}: compile time over a small problem's", compiling / usual, detail)


def many_calls():
    few, many = (x / 1e6 for x in in_new_process(__name__, "print_many_calls()"))
    detail = f"the process's peak, {many:.0f} MB against {few:.0f} MB"
    report("memory after 10,000 calls over 1,000", many / few, detail)


def run():
    large()
    many_calls()
