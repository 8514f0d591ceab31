"""A script that is run as it is written, so that the page shows just what the script makes."""

import _thread
import contextlib
import signal
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

#: Once the time is up, the interruption is repeated at this interval, since a search that keeps its
#: work on Ctrl-C may go on to its next step.
_AGAIN = 5.0
#: A job in the background ignores SIGINT, so another signal is taken where there is one.
_SIGNAL = getattr(signal, "SIGUSR1", signal.SIGINT)


class TimeIsUp(Exception):
    pass


class Script:
    """The code is the library's own. Names and numbers from a file enter it only by `ascii`."""

    def __init__(self, path: Path) -> None:
        self.path, self._blocks = path, list[str]()
        self._names: dict[str, Any] = {"__file__": str(path)}

    def run(self, *lines: str) -> None:
        """Only lines that ran to their end are kept."""
        exec(compile("\n".join(lines), self.path.name, "exec"), self._names)
        self._blocks.append("\n".join(lines))

    def __getitem__(self, name: str) -> Any:
        return self._names[name]

    def get(self, name: str) -> Any:
        return self._names.get(name)

    @property
    def text(self) -> str:
        return "\n\n".join(self._blocks) + "\n"


@contextlib.contextmanager
def limited(seconds: float) -> Iterator[list[warnings.WarningMessage]]:
    """Interrupt the main thread after some time, as Ctrl-C would, and record its warnings."""
    is_done, is_late = threading.Event(), threading.Event()

    def watch() -> None:
        while not is_done.wait(_AGAIN if is_late.is_set() else seconds):
            is_late.set()
            _thread.interrupt_main(_SIGNAL)

    late = f"It was stopped after {seconds:g} s. Give a larger --time-limit."
    watcher = threading.Thread(target=watch, daemon=True)
    handler = signal.signal(_SIGNAL, signal.default_int_handler)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            for kind in (UserWarning, RuntimeWarning):
                warnings.simplefilter("always", kind)
            watcher.start()
            try:
                yield caught
            finally:
                is_done.set()
                watcher.join()
    except KeyboardInterrupt:
        if not is_late.is_set():
            raise
        raise TimeIsUp(late) from None
    finally:
        signal.signal(_SIGNAL, handler)
    # A diagram takes the interruption, and returns what it has.
    if is_late.is_set():
        raise TimeIsUp(late)
    if any("Interrupted" in str(x.message) for x in caught):
        raise KeyboardInterrupt
