import sys

import jax
import pytest

from smst_jax.core import mappings


@pytest.mark.parametrize(("share", "clears"), [(0.0, sys.platform == "linux"), (1.0, False)])
def test_compiled_programs_are_dropped_only_near_the_limit(monkeypatch, share, clears):
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(True))
    monkeypatch.setattr(mappings, "_SHARE", share)
    monkeypatch.setattr(mappings, "_next_count", 0.0)
    mappings.make_room()
    mappings.make_room()
    assert len(calls) == clears
