"""A guard against a crash in a process that solves many different models.

Each kernel that XLA compiles for the CPU holds memory mappings, about 1,300 for one solver, and
Linux allows a process 65,530 by default. Past that the compiler dies with a segmentation fault.
"""

import gc
import time
from pathlib import Path

import jax

#: One public call compiles far less than the rest of the allowance.
_SHARE = 0.6
#: Counting takes milliseconds, and compiling adds only some hundreds of mappings a second.
_SECONDS_BETWEEN_COUNTS = 2.0
_next_count = 0.0


def make_room() -> None:
    """Drop JAX's compiled programs if they near the limit. They are compiled again when needed."""
    global _next_count
    if time.monotonic() < _next_count:
        return
    _next_count = time.monotonic() + _SECONDS_BETWEEN_COUNTS
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return
    if used > _SHARE * limit:
        jax.clear_caches()
        gc.collect()
