"""The summaries that results show in a notebook."""

import html
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

#: Longer lists of numbers or of parameters are cut short.
_MAX_SHOWN = 12
_CELL = '<{0} style="text-align:left;padding:2px 8px">{1}</{0}>'


def card(title: str, facts: Mapping[str, str]) -> str:
    """A title over a table of facts. It sets no colour, so that it suits any theme."""
    rows = "".join(
        f"<tr>{_cells('th', [name])}{_cells('td', [text])}</tr>" for name, text in facts.items()
    )
    return f"<div><strong>{html.escape(title)}</strong><table>{rows}</table></div>"


def grid(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table with a row of headings."""
    body = "".join(f"<tr>{_cells('td', row)}</tr>" for row in rows)
    return f"<table><tr>{_cells('th', heads)}</tr>{body}</table>"


def numbers(values: Any, digits: int = 6) -> str:
    """A list of real or complex numbers."""
    flat = np.ravel(values)
    shown = [f"{x.real if x.imag == 0 else x:.{digits}g}" for x in flat[:_MAX_SHOWN]]
    return _listed([text.replace("j", "i") for text in shown], len(flat))


def assignments(values: Any, digits: int = 12) -> str:
    """Parameters or coordinates as `eps = 0.01, k = 2`. Arrays and pytrees show their size."""
    if not isinstance(values, Mapping):
        return _brief(values, digits)
    shown = [f"{name} = {_brief(x, digits)}" for name, x in list(values.items())[:_MAX_SHOWN]]
    return _listed(shown, len(values))


def state(z: Any, names: Sequence[str]) -> str:
    return assignments(dict(zip(names, np.asarray(z), strict=True)), 10)


def stability(growth: Any) -> str:
    """In words, from eigenvalues or from logarithms of Floquet multipliers."""
    rates = np.real(growth)
    if not np.isfinite(rates).all():
        return "unknown"
    if count := int((rates > 0).sum()):
        return f"unstable in {count} of {rates.size} directions"
    return "stable" if (rates < 0).all() else "neutral"


def _brief(value: Any, digits: int) -> str:
    if isinstance(value, str | bool):
        return repr(value)
    kinds = float | int | np.number | np.ndarray | jax.Array
    leaves = [x for x in jax.tree.leaves(value) if isinstance(x, kinds)]
    if len(leaves) == 1 and leaves[0] is value and np.size(value) == 1 and not _is_key(value):
        return numbers(np.asarray(value) * 1.0, digits)
    return f"({sum(map(np.size, leaves))} numbers)" if leaves else f"({type(value).__name__})"


def _is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def _listed(shown: list[str], count: int) -> str:
    return ", ".join(shown + [f"and {count - len(shown)} more"] * (count > len(shown))) or "none"


def _cells(tag: str, texts: Iterable[str]) -> str:
    return "".join(_CELL.format(tag, html.escape(text)) for text in texts)
