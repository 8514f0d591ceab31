import mmap
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

from smst_jax.core import mappings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has this limit")


@pytest.fixture
def clearings(monkeypatch):
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(True))
    for name in ("_SECONDS_BETWEEN_COUNTS", "_next_count", "_kept", "_has_warned"):
        monkeypatch.setattr(mappings, name, 0)
    return calls


def limit():
    return int(Path("/proc/sys/vm/max_map_count").read_text())


def test_compiled_kernels_are_told_from_the_user_s_mappings():
    before = mappings._count()
    own = [mmap.mmap(-1, 1) for _ in range(1000)]
    between = mappings._count()
    program = jax.jit(lambda x: jnp.sort(jnp.sin(1.234 * x)))
    program(jnp.ones(3))
    assert between[0] - before[0] >= 0.9 * len(own)
    assert between[1] <= before[1]
    assert mappings._count()[1] > between[1]


def test_the_user_s_own_mappings_clear_nothing(monkeypatch, clearings):
    monkeypatch.setattr(mappings, "_count", lambda: (limit() - 20_000, 5000))
    mappings.clear_caches_if_needed()
    assert not clearings


@pytest.mark.parametrize(("freed", "count"), [(True, 3), (False, 1)])
def test_programs_are_dropped_near_the_limit_with_one_warning(monkeypatch, clearings, freed, count):
    def counts():
        is_cleared = freed and len(clearings) > cleared_before
        return (limit() - 25_000, 0) if is_cleared else (limit() - 5000, 20_000)

    monkeypatch.setattr(mappings, "_count", counts)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        for _ in range(3):
            cleared_before = len(clearings)
            mappings.clear_caches_if_needed()
    assert len(clearings) == count
    assert ["vm.max_map_count" in str(one.message) for one in seen] == [True]
