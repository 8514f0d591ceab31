"""Timing on a noisy machine, and the table of results."""

import subprocess
import sys
import time

import jax

BASELINE = "import jax.numpy as jnp; jnp.ones(3).sum().block_until_ready()"


def best_times(*calls, seconds=4.0, least=3):
    """The least time of each call. They take turns, so a slow spell of the machine hits all."""
    best = [float("inf")] * len(calls)
    for call in calls:
        jax.block_until_ready(call())
    rounds, end = 0, time.perf_counter() + seconds
    while rounds < least or time.perf_counter() < end:
        rounds += 1
        for at, call in enumerate(calls):
            turn_ends = time.perf_counter() + 0.03
            while True:
                start = time.perf_counter()
                jax.block_until_ready(call())
                best[at] = min(best[at], time.perf_counter() - start)
                if time.perf_counter() > turn_ends:
                    break
    return best


def process_times(*programs, rounds=3):
    """The least wall time of a new Python process for `BASELINE` and for each program."""
    best = [float("inf")] * (len(programs) + 1)
    for _ in range(rounds):
        for at, program in enumerate((BASELINE, *programs)):
            start = time.perf_counter()
            setup = "import jax; jax.config.update('jax_enable_compilation_cache', False)\n"
            subprocess.run([sys.executable, "-c", setup + program], check=True)
            best[at] = min(best[at], time.perf_counter() - start)
    return best


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def report(measure, ratio, detail, *, at_least=None, at_most=None):
    target = ""
    if at_least is not None:
        target = f"≥ {at_least:g}: {'met' if ratio >= at_least else 'MISSED'}"
    if at_most is not None:
        target = f"≤ {at_most:g}: {'met' if ratio <= at_most else 'MISSED'}"
    print(f"| {measure} | {ratio:.3g} | {target} | {detail} |", flush=True)
