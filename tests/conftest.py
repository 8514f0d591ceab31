import contextlib

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

#: What `make test` runs: every layer once. A test's time is that of compiling its models.
QUICK = (
    "tests/core/",
    "tests/numerics/",
    "tests/system/test_slow_fast.py",
    "tests/system/test_any_ode.py",
    "tests/readers/test_xpp.py",
    "tests/readers/test_cellml.py",
    "tests/bad_input/test_arguments.py",
    "tests/collocation/",
    "tests/slow/test_known_manifolds.py",
    "tests/ivp/test_dormand_prince.py",
    "tests/ivp/test_integrate.py",
    "tests/ivp/test_pulses.py",
    "tests/critical/test_points.py",
    "tests/orbits/test_equilibria.py",
    "tests/branches/test_hidden_events.py",
    "tests/branches/test_van_der_pol.py",
    "tests/fitting/test_fit.py",
    "tests/sweeps/test_sweep.py",
    "tests/storage/test_files.py",
    "tests/plot/test_branches.py",
)


def pytest_itemcollected(item):
    if item.nodeid.startswith(QUICK):
        item.add_marker(pytest.mark.quick)


@pytest.fixture
def no_compilation():
    """A context in which compiling anything fails the test."""

    @contextlib.contextmanager
    def watch():
        compiled = []

        def listener(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                compiled.append(details)

        jax.monitoring.register_event_duration_secs_listener(listener)
        try:
            yield compiled
        finally:
            jax.monitoring.unregister_event_duration_listener(listener)
        assert not compiled

    return watch
