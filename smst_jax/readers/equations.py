"""What a reader finds in a file, whatever its format."""

import dataclasses
from typing import NamedTuple

from smst_jax.readers.expressions import Expression

IGNORABLE = ("resets", "noise")


class ReadError(ValueError):
    """Its message starts with the place in the file."""


class Definition(NamedTuple):
    formula: Expression
    #: As a message gives it, such as "line 12".
    place: str
    #: For a function.
    arguments: tuple[str, ...] | None = None
    #: Whether it is computed once, with the variables and the time as they are at the start.
    is_initial: bool = False


@dataclasses.dataclass
class Equations:
    """Names are in the file's order."""

    ignore: tuple[str, ...]
    rates: dict[str, Definition] = dataclasses.field(default_factory=dict)
    start: dict[str, Definition] = dataclasses.field(default_factory=dict)
    params: dict[str, float] = dataclasses.field(default_factory=dict)
    #: Constants that are no parameters.
    numbers: dict[str, float] = dataclasses.field(default_factory=dict)
    definitions: dict[str, Definition] = dataclasses.field(default_factory=dict)
    outputs: dict[str, Definition] = dataclasses.field(default_factory=dict)
    #: Random quantities, each with the formula that stands for it if noise is ignored.
    noise: dict[str, Definition] = dataclasses.field(default_factory=dict)
    #: Names and functions that the rates may not use, each with its place and what it is.
    unsupported: dict[str, tuple[str, str]] = dataclasses.field(default_factory=dict)
    #: Lists of names, within which `shift` moves.
    neighbours: tuple[list[str], ...] = ()
    duration: float | None = None
    t0: float = 0.0
    #: What stands for a constant divisor of 0, as in a stimulus that is turned off by its period.
    zero_divisor: float | None = None
    #: Warnings, by their texts.
    doubts: dict[str, None] = dataclasses.field(default_factory=dict)

    def warn(self, place: str, text: str) -> None:
        self.doubts[f"{place}: {text}"] = None

    def meet(self, kind: str, place: str, what: str) -> None:
        """Refuse resets or noise, unless they are ignored."""
        if kind not in self.ignore:
            raise ReadError(
                f"{place}: {what}, and only plain ODEs can be analysed. To read the model without "
                f'its {kind}, add ignore=["{kind}"].'
            )


def refusal(place: str, what: str) -> ReadError:
    return ReadError(
        f"{place}: {what}, and only plain ODEs can be analysed. Write it as a formula in the "
        "variables and t, or remove it."
    )


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else f"{text[:37]}...")
