"""An XPP file as its statements: lines joined, arrays written out, and letters in lower case."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from smst_jax.readers.equations import Equations, ReadError, quoted

MAX_LENGTH, MAX_ARRAY, MAX_TEXT = 20_000, 2_000, 1_000_000
_RANGE = re.compile(r"\[\s*(-?\d{1,9})\s*\.\.+\s*(-?\d{1,9})\s*\]")
_SUBSCRIPT = re.compile(r"\[([^][]{0,40})\]")
#: The kernel of an integral equation, whose brackets hold no subscript.
INTEGRAL = re.compile(r"\bint\s*[{[]")


class Line(NamedTuple):
    text: str
    place: str
    #: What follows a `#`.
    comment: str = ""
    #: Whether it stands for one cell of a range that is written in the line itself.
    is_cell: bool = False


def statements(text: str, equations: Equations) -> Iterator[Line]:
    """Nothing is read beyond the last that is asked for, since any text may follow `done`."""
    lines, size = _joined(text, equations), 0
    for line in lines:
        ranges = list(_RANGE.finditer(line.text))
        if line.text.startswith("%") and not ranges:
            continue
        if line.text.startswith("@") or INTEGRAL.search(line.text):
            yield line
            continue
        if not ranges and re.match(r"[^=]*\]\s*\(0\)", line.text):
            equations.warn(line.place, "XPP skips a start with one subscript. Write it with init.")
            continue
        block, cells = _array(line, ranges[-1], lines) if ranges else ([line], [None])
        size += len(cells) * sum(len(one.text) + 20 for one in block)
        if size > MAX_TEXT:
            raise ReadError(
                f"{line.place}: with its arrays written out, the file has over {MAX_TEXT:,} "
                "characters, which is the limit. Use shorter arrays."
            )
        for cell in cells:
            yield from (_with_subscripts(one, cell, equations) for one in block)


def _joined(text: str, equations: Equations) -> Iterator[Line]:
    """XPP joins the next line on at any backslash, even in a comment."""
    rows = enumerate(text.split("\n"), 1)
    for first, row in rows:
        place, parts = f"line {first}", [row]
        while "\\" in parts[-1]:
            parts[-1], _, dropped = parts[-1].partition("\\")
            is_comment = "#" in parts[0] or parts[0].lstrip().startswith(('"', "%"))
            at, following = next(rows, (first, ""))
            if is_comment and following.strip()[:1] not in ("", "#", '"', "%"):
                doubt = "XPP takes this line for part of the comment above, which has a backslash."
                equations.warn(f"line {at}", f"{doubt} Remove that to use the line.")
            elif dropped.strip(" \t\\")[:1] not in ("", "#") and not is_comment:
                equations.warn(place, f"XPP drops {quoted(dropped)}, which follows a backslash.")
            parts.append(following)
        statement, _, comment = "".join(parts).strip().lower().partition("#")
        if "\0" in row:
            raise ReadError(f"{place}: it holds NUL characters. Save the file as plain UTF-8 text.")
        if not statement and re.match(r"include\s+\S+\.\w+$", comment):
            raise ReadError(f"{place}: other files are not included. Paste that one in here.")
        if len(statement) > MAX_LENGTH:
            raise ReadError(
                f"{place}: it has over {MAX_LENGTH:,} characters, which is the limit. Split it."
            )
        if statement and not statement.startswith('"'):
            yield Line(statement.strip(), place, comment)


def _array(line: Line, found: re.Match[str], rest: Iterator[Line]) -> tuple[list[Line], list[int]]:
    first, last = map(int, found.groups())
    if abs(last - first) >= MAX_ARRAY:
        raise ReadError(
            f"{line.place}: the array has over {MAX_ARRAY:,} cells, which is the limit. Use fewer."
        )
    step = 1 if last >= first else -1
    cells = list(range(first, last + step, step))
    if not line.text.startswith("%"):
        text = f"{line.text[: found.start()]}[j]{line.text[found.end() :]}"
        return [Line(text, line.place, is_cell=True)], cells
    block: list[Line] = []
    for inner in rest:
        if inner.text.startswith("%"):
            return block, cells
        block.append(inner)
    raise ReadError(f"{line.place}: this block has no end. Close it with a line that holds %.")


def _with_subscripts(line: Line, cell: int | None, equations: Equations) -> Line:
    def whole(text: str) -> int:
        match = re.match(r"[+-]?\d{1,9}", text)
        return int(match[0]) if match else 0

    def value(match: re.Match[str]) -> str:
        inside = "".join(match[1].split())
        if ".." in inside and not _RANGE.fullmatch(match[0]):
            raise ReadError(f"{line.place}: {match[0]} is no range. Give two whole numbers.")
        result = whole(inside)
        if inside.startswith("j"):
            if cell is None:
                raise ReadError(f"{line.place}: [j] stands outside an array. Give a range first.")
            amount, signs = whole(re.sub(r"[-+*]", "", inside[1:])), re.findall(r"[-+]", inside)
            result = (
                cell * amount if "*" in inside else cell + amount * (-1) ** (signs[-1:] == ["-"])
            )
        if not re.fullmatch(r"-?\d+|j([-+*]\d+)?", inside):
            doubt = f"XPP does not compute {match[0]}, but takes digits from it."
            equations.warn(line.place, f"{doubt} It knows only forms like [3], [j+1] and [j*2].")
        return str(result)

    return line._replace(text=_SUBSCRIPT.sub(value, line.text))
