"""A guard against a crash in a process that solves many different models.

Each kernel that XLA compiles for the CPU holds memory mappings, about 1,300 for one solver, and
Linux allows a process 65,530 by default. Past that the compiler dies with a segmentation fault.
Other mappings, such as the user's own, leave less room, but no clearing frees them.
"""

import gc
import re
import time
import warnings
from pathlib import Path

import jax

from smst_jax.core import executables

#: The fraction of the free mappings that compiled programs may take. One public call compiles far
#: less than the rest.
_FRACTION = 0.6
#: Fewer than this many are never worth compiling again: they are about one solver's.
_FEW = 2000
#: Counting takes milliseconds, and compiling adds only some hundreds of mappings a second.
_SECONDS_BETWEEN_COUNTS = 2.0
#: A kernel's code is executable and comes from no file. Its constants and data lie beside it.
_KERNEL, _PER_KERNEL = re.compile(rb" r-xp 00000000 00:00 0 *\n"), 3
_next_count, _has_warned = 0.0, False
#: The mappings of programs that outlived the last clearing, because the user holds them.
_kept = 0


def clear_caches_if_needed() -> None:
    """Drop JAX's compiled programs if they near the limit. They are compiled again when needed."""
    global _next_count, _has_warned, _kept
    if time.monotonic() < _next_count:
        return
    _next_count = time.monotonic() + _SECONDS_BETWEEN_COUNTS
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        used, compiled = _count()
    except OSError:
        return
    _kept = min(_kept, compiled)
    droppable = compiled - _kept
    if droppable <= max(_FEW, _FRACTION * (limit - used + droppable)):
        return
    jax.clear_caches()
    executables.clear()
    gc.collect()
    _kept = _count()[1]
    if not _has_warned:
        _has_warned = True
        warnings.warn(
            f"This process had {used} of the {limit} memory mappings that Linux allows, so JAX's "
            "compiled programs were dropped, and will be compiled again. That may recur. To avoid "
            "it, raise vm.max_map_count with sysctl, or solve fewer models in one process.",
            RuntimeWarning,
            stacklevel=2,
        )


def _count() -> tuple[int, int]:
    """All mappings, and at most how many are those of compiled kernels."""
    maps = Path("/proc/self/maps").read_bytes()
    return maps.count(b"\n"), _PER_KERNEL * len(_KERNEL.findall(maps))
