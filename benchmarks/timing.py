"""Timing on a noisy machine, and the table of results."""

import os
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


def environment(cache="off"):
    """For a new process that has no compiled programs but those in the folder `cache`."""
    return os.environ | {"SMST_JAX_CACHE": str(cache), "JAX_ENABLE_COMPILATION_CACHE": "false"}


def process_time(program, cache="off"):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", program], env=environment(cache), check=True)
    return time.perf_counter() - start


def process_times(*programs, rounds=3):
    """The least wall time of a new Python process for `BASELINE` and for each program."""
    times = [[process_time(program) for program in (BASELINE, *programs)] for _ in range(rounds)]
    return [min(own) for own in zip(*times, strict=True)]


def duration(seconds):
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def checked(error, limit):
    """A time counts only if its answer is right."""
    assert abs(error) <= limit, f"An answer is off by {error:.1e}, and may be by {limit:.0e}."
    return f"error {abs(error):.0e}"


def report(measure, ratio, detail):
    print(f"| {measure} | {ratio:.3g} | {detail} |", flush=True)
