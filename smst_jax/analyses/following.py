"""`continuation` as a part of a longer analysis."""

import warnings
from collections.abc import Callable
from typing import Any

from smst_jax.branches.continuation import continuation
from smst_jax.branches.results import Branch


def followed(
    start: Any, name: str, keep: Callable[[Branch], None] = lambda branch: None, **options: Any
) -> Branch:
    """The analysis reports a branch that was cut short, so this does not warn. Ctrl-C ends the
    whole analysis, once it could `keep` the branch so far."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Step limit|Interrupted|Failure", RuntimeWarning)
        keep(branch := continuation(start, name, progress=False, **options))
    if branch.ending == "interrupted":
        raise KeyboardInterrupt
    return branch
