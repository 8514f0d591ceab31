"""Where a progress bar appears."""

import io
import sys
import types

import numpy as np
import pytest

from smst_jax.core import progress


class Stream(io.StringIO):
    is_terminal = False

    def isatty(self):
        return self.is_terminal


@pytest.fixture
def written(monkeypatch):
    """What a long loop writes to standard error."""
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)

    def run(wanted, place):
        stream = Stream()
        stream.is_terminal = place == "terminal"
        monkeypatch.setattr(sys, "stderr", stream)
        shell = types.SimpleNamespace(**({"kernel": object()} if place == "notebook" else {}))
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
        with progress.progress_bar(wanted, "work", total=50, mininterval=0) as bar:
            for _ in range(50):
                bar.update()
        return stream.getvalue()

    return run


@pytest.mark.parametrize("place", ["terminal", "notebook"])
@pytest.mark.parametrize("wanted", [None, True, 1])
def test_it_redraws_where_someone_watches(written, wanted, place):
    assert "\rwork: 100%" in written(wanted, place)


@pytest.mark.parametrize("wanted", [False, 0, np.False_])
def test_any_false_value_hides_it(written, wanted):
    assert written(wanted, "terminal") == ""


def test_a_log_gets_nothing_unasked_and_few_lines_if_asked(written, monkeypatch):
    assert written(None, "log") == ""
    monkeypatch.setattr(progress, "_LOG_INTERVAL", 1e9)
    (line,) = written(True, "log").splitlines()
    assert line.startswith("work:   0%")
    monkeypatch.setattr(progress, "_LOG_INTERVAL", 0.0)
    assert "50/50" in written(True, "log").split("\n")[50]


@pytest.mark.parametrize(("value", "is_shown"), [("1", False), ("True", False), ("0", True)])
@pytest.mark.parametrize("wanted", [None, True])
def test_tqdms_variable(written, monkeypatch, wanted, value, is_shown):
    monkeypatch.setenv("TQDM_DISABLE", value)
    assert bool(written(wanted, "terminal")) == is_shown
