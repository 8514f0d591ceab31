"""The progress bar of every long loop."""

from typing import Any

#: Seconds for which a loop runs before its bar appears unasked.
_PATIENCE = 3.0


def progress_bar(wanted: bool | None, description: str, **options: Any) -> Any:
    """A tqdm bar: shown at once if `wanted`, never if it is false, and for long runs if None."""
    from tqdm import tqdm

    delay = _PATIENCE if wanted is None else 0.0
    return tqdm(desc=description, disable=wanted is False, delay=delay, leave=False, **options)
