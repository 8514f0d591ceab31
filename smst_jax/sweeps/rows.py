"""The outputs at some points of a sweep, and their form in a file or a message."""

import dataclasses
import json
import math
from collections.abc import Sequence
from typing import IO, Any, Self

import numpy as np

from smst_jax.core.pytree import take

MAX_BYTES = 2**33
SAME_FORM = (
    "The function must return the same structure and shapes at every point. A mesh's size varies: "
    "return numbers, or a trajectory's values at fixed times."
)


@dataclasses.dataclass
class Rows:
    #: Whether a solver failed at each point.
    failed: np.ndarray
    #: The leaves of the function's result, with one row for each point. None until one succeeds.
    leaves: list[np.ndarray] | None = None
    #: By row, for those that failed or hold NaN.
    reasons: dict[int, str] = dataclasses.field(default_factory=dict)

    def reserve(self, forms: Sequence[tuple[tuple[int, ...], Any]]) -> None:
        """Make room for leaves of these shapes and dtypes."""
        count = len(self.failed)
        size = count * sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in forms)
        if size > MAX_BYTES:
            raise ValueError(
                f"The results at {count} points would take {size / 2**30:.1f} GiB, past the limit "
                f"of {MAX_BYTES / 2**30:.0f} GiB. Return less at each point, or sweep in parts."
            )
        self.leaves = [np.zeros((count, *shape), dtype) for shape, dtype in forms]

    def put(self, start: int, rows: "Rows") -> None:
        part = slice(start, start + len(rows.failed))
        self.failed[part] = rows.failed
        for row in range(part.start, part.stop) if self.reasons else ():
            self.reasons.pop(row, None)
        self.reasons.update({start + row: text for row, text in rows.reasons.items()})
        if rows.leaves is None:
            return
        if self.leaves is None:
            self.reserve([(leaf.shape[1:], leaf.dtype) for leaf in rows.leaves])
        assert self.leaves is not None
        if self.row_shapes != rows.row_shapes:
            raise ValueError(f"{SAME_FORM} It gave {self.row_shapes} and {rows.row_shapes}.")
        for at, leaf in enumerate(rows.leaves):
            common = np.result_type(self.leaves[at], leaf)
            self.leaves[at] = self.leaves[at].astype(common, copy=False)
            self.leaves[at][part] = leaf

    @property
    def row_shapes(self) -> list[tuple[int, ...]]:
        return [leaf.shape[1:] for leaf in self.leaves or ()]

    def head(self, count: int) -> "Rows":
        reasons = {row: text for row, text in self.reasons.items() if row < count}
        return Rows(self.failed[:count], take(self.leaves, slice(count)), reasons)

    def write(self, file: IO[bytes], **header: Any) -> None:
        """As a numpy archive, with the header and the reasons in JSON."""
        count = None if self.leaves is None else len(self.leaves)
        text = json.dumps(header | {"leaves": count, "reasons": self.reasons})
        leaves: Any = {f"leaf{at}": leaf for at, leaf in enumerate(self.leaves or ())}
        encoded = np.frombuffer(text.encode(), np.uint8)
        np.savez(file, header=encoded, failed=self.failed, allow_pickle=False, **leaves)

    @staticmethod
    def header_of(archive: Any) -> dict[str, Any]:
        return dict(json.loads(archive["header"].tobytes()))

    @classmethod
    def read(cls, archive: Any) -> Self:
        header = cls.header_of(archive)
        count, failed = header["leaves"], archive["failed"]
        if failed.dtype != bool or failed.ndim != 1:
            raise ValueError("its failures are not a list of flags")
        stored = sum(name.startswith("leaf") for name in archive.files)
        if (0 if count is None and failed.all() else count) != stored:
            raise ValueError(f"it states {count!r} arrays of values, but holds {stored}")
        leaves = None if count is None else [archive[f"leaf{at}"] for at in range(count)]
        reasons = {int(row): text for row, text in header["reasons"].items()}
        if any(len(x) != len(failed) or x.dtype.kind not in "biufc" for x in leaves or ()):
            raise ValueError("its arrays differ in length, or hold no numbers")
        if not all(0 <= k < len(failed) and x and type(x) is str for k, x in reasons.items()):
            raise ValueError("its reasons are not texts for points that it holds")
        return cls(failed, leaves, reasons)
