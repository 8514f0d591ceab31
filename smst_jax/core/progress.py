"""The progress bar of every long loop."""

import math
import os
import sys
import time
from typing import Any

#: Seconds for which a loop runs before its bar appears unasked.
_DELAY = 3.0
#: Seconds between the lines that a bar adds to a log.
_LOG_INTERVAL = 60.0


def progress_bar(wanted: bool | None, description: str, **options: Any) -> Any:
    """A tqdm bar: shown at once if `wanted`, never if it is false, and if None for long runs in a
    terminal or a notebook. `TQDM_DISABLE` in the environment hides it in any case."""
    from tqdm import tqdm

    is_interactive = _is_interactive()
    is_shown = is_interactive if wanted is None else bool(wanted)
    # tqdm reads its variables only at import, and only for arguments that are not given.
    is_forbidden = os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false", "no", "off")
    file: Any = sys.stderr if is_interactive else _Log()
    return tqdm(
        desc=description,
        disable=is_forbidden or not is_shown,
        delay=_DELAY if wanted is None else 0.0,
        leave=False,
        file=file,
        **options,
    )


def _is_interactive() -> bool:
    """Whether standard error is a terminal or a notebook's cell, where a bar redraws in place."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    in_marimo = getattr(sys.modules.get("marimo"), "running_in_notebook", lambda: False)()
    return hasattr(shell, "kernel") or in_marimo or getattr(sys.stderr, "isatty", lambda: False)()


class _Log:
    """Standard error where it keeps all that is written: a plain line now and then."""

    def __init__(self) -> None:
        self._last = -math.inf

    def write(self, text: str) -> None:
        line, now = text.replace("\x1b[A", "").strip(), time.monotonic()
        if line and now >= self._last + _LOG_INTERVAL and sys.stderr is not None:
            self._last = now
            print(line, file=sys.stderr, flush=True)
