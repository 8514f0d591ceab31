"""Results as tables: columns that pandas takes, and CSV that a spreadsheet reads as it is meant."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smst_jax.core.files import PathLike, replacing
from smst_jax.core.inputs import ArrayLike, require_known

Columns = dict[str, np.ndarray]

#: Text that a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_CONVERTED = re.compile(
    r"\s*([=+\-@.\d]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W?\d+$)",
    re.IGNORECASE,
)


class Tabular:
    """A result that can be written as a table."""

    def to_dict(self) -> Columns:
        """The result as 1-d numpy arrays of one length, which `pandas.DataFrame` takes."""
        raise TypeError(f"A {type(self).__name__} is not a table. Read its attributes, or save it.")

    def to_csv(self, path: PathLike, **options: Any) -> None:
        """Write `to_dict(**options)` as CSV, in UTF-8 and with every digit.

        NaN is an empty cell. A name that a spreadsheet would take for a formula, a number or a
        date gets an apostrophe in front.
        """
        columns = self.to_dict(**options)
        # The byte order mark is how Excel knows UTF-8.
        with replacing(path) as file:
            text = io.TextIOWrapper(file, encoding="utf-8-sig", newline="")
            writer = csv.writer(text)
            writer.writerow(map(_cell, columns))
            rows = zip(*(column.tolist() for column in columns.values()), strict=True)
            writer.writerows(map(_cell, row) for row in rows)
            text.detach()


def table(
    batch: tuple[int, ...],
    before: Mapping[str, ArrayLike],
    states: Mapping[str, ArrayLike],
    after: Mapping[str, ArrayLike] | None = None,
) -> Columns:
    """Flat columns from arrays that broadcast, the `batch` axes first.

    A batch gains the column "member". The names in `states` are the user's, so they are kept, and
    any other that clashes with one gains an underscore.
    """
    given = before, states, after or {}
    parts = [{name: require_known(x, "A table") for name, x in part.items()} for part in given]
    shape = np.broadcast_shapes(*(x.shape for part in parts for x in part.values()))
    if batch:
        padded = batch + (1,) * (len(shape) - len(batch))
        parts[0] = {"member": np.arange(np.prod(batch)).reshape(padded), **parts[0]}
    columns: Columns = {}
    for part in parts:
        for name, values in part.items():
            while part is not parts[1] and (name in states or name in columns):
                name += "_"
            columns[name] = np.broadcast_to(values, shape).flatten()
    return columns


def by_name(z: ArrayLike, names: Sequence[str], pattern: str = "{}") -> Columns:
    """The columns of an array of states."""
    states = require_known(z, "A table")
    return {pattern.format(name): states[..., at] for at, name in enumerate(names)}


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if _CONVERTED.match(value) else value
    return "" if value != value else value
