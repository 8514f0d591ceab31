"""A process's peak memory never falls, so each measurement gets a process of its own."""

import resource
import subprocess
import sys

from benchmarks.timing import environment


def peak_memory():
    """In bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_new_process(module, call):
    """The numbers that a call in this module prints, with no compilation cache."""
    program = f"from {module} import *\n{call}"
    # Linux hands a peak on through exec, so a small shell forks the process in place of this one.
    command = ["sh", "-c", '"$0" -c "$1" && :', sys.executable, program]
    printed = subprocess.check_output(command, env=environment(), text=True)
    return [float(word) for word in printed.split()]
