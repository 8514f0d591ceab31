"""First answers in a new process, in units of B: the time of one that only sums an array in JAX."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import BASELINE, duration, environment, process_time, report

_CALL = "from benchmarks.burster import *\n{}(model({!r}))\n"
_IN_A_NOTEBOOK = """
import time
for version in ("number", "term"):
    start = time.perf_counter()
    sitting(model(version))
    print(time.perf_counter() - start)
"""


def run():
    baselines, times = [], {}

    def measure(what, program, cache):
        baselines.append(process_time(BASELINE))
        times[what] = min(process_time(program, cache), times.get(what, float("inf")))

    with tempfile.TemporaryDirectory() as scratch:
        filled = Path(scratch, "filled")
        measure("a sitting, nothing cached", _CALL.format("sitting", "first"), filled)
        for turn in range(2):
            empty = Path(scratch, f"empty{turn}")
            measure("a slow manifold, nothing cached", _CALL.format("manifold", "first"), empty)
            for call, edit in (("manifold", "term"), ("sitting", "term"), ("sitting", "number")):
                # A copy, so that the cache has never seen this edit.
                copy = shutil.copytree(filled, Path(scratch, f"{call}{edit}{turn}"))
                what = f"a {call.replace('manifold', 'slow manifold')}, after a {edit} was edited"
                measure(what, _CALL.format(call, edit), copy)
        command = [sys.executable, "-c", _CALL.format("sitting", "first") + _IN_A_NOTEBOOK]
        printed = subprocess.check_output(command, env=environment(filled), text=True)
        times["a sitting in a running process, after an edit"] = max(map(float, printed.split()))
    for what, time in sorted(times.items()):
        report(what, time / min(baselines), f"{duration(time)} against {duration(min(baselines))}")
