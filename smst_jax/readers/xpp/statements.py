"""What each statement of an XPP file means."""

import math
import re
from collections.abc import Iterator

from smst_jax.core.inputs import MAX_UNKNOWNS
from smst_jax.readers import expressions
from smst_jax.readers.equations import Definition, Equations, ReadError, quoted, refusal
from smst_jax.readers.expressions import TIME, ZERO, Expression, make, number
from smst_jax.readers.xpp import formulas, lines
from smst_jax.readers.xpp.lines import Line

_WORD = r"([^\s=/'(]+)"
_RATE = re.compile(rf"(?:d\s*{_WORD}\s*/\s*d\s*\w+|{_WORD}\s*'(?:\([^()]*\))?)\s*=(.*)")
_QUANTITY = re.compile(rf"(!\s*)?{_WORD}\s*=(.*)")
_FUNCTION = re.compile(rf"{_WORD}\s*\(([^()]*)\)\s*=(.*)")
_COMMAND = re.compile(rf"{_WORD}(?:\s+(.*))?")
_NAME = re.compile(r"(?!\d+e[+-]?\d*$)\d{0,9}[a-z_][!$-'*+\--<>-~]{0,99}")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_RESERVED = {"t", "pi", *formulas.FUNCTIONS}
_UNSUPPORTED = {
    **dict.fromkeys(("delay", "del_shft"), "the rates have a delay"),
    **{f"bessel{x}": "the rates have a Bessel function, which JAX lacks" for x in "ijy"},
}
#: XPP's default duration, and what it divides by in place of 0.
_TOTAL, _ZERO_DIVISOR = 20.0, 2.23e-15


def read_xpp(text: str, ignore: tuple[str, ...]) -> Equations:
    reader = _Reader(Equations(ignore, duration=_TOTAL, zero_divisor=_ZERO_DIVISOR))
    reader.read(lines.statements(text, reader.file))
    return reader.finished()


class _Reader:
    """Formulas are parsed last, when all names are known."""

    def __init__(self, equations: Equations) -> None:
        self.file = equations
        #: Where each name is defined.
        self._places: dict[str, str] = {}
        self._texts: list[tuple[dict[str, Definition], str, str, Definition]] = []
        self._variables: list[str] = []
        self._quantities: list[str] = []
        self._constants: list[str] = []
        #: Starts by name, then those of arrays, which XPP computes and applies last.
        self._starts: dict[str, Definition] = {}
        self._array_starts: dict[str, Definition] = {}
        #: Parameters that XPP finds in comments or without a value. Only those in use are kept.
        self._stray: dict[str, tuple[float, str, str]] = {}

    def read(self, statements: Iterator[Line]) -> None:
        for line in statements:
            if line.text.startswith("@"):
                self._options(line)
            elif lines.INTEGRAL.search(line.text) and not line.text.startswith("au"):
                raise refusal(line.place, "this is an integral equation")
            elif match := _RATE.fullmatch(line.text):
                self._rate(match[1] or match[2], match[3], line.place)
            elif match := _QUANTITY.fullmatch(line.text):
                self._quantity(match[2], match[3], line.place, bool(match[1]))
            elif match := _FUNCTION.fullmatch(line.text):
                self._function(match[1], "".join(match[2].split()), match[3], line)
            elif not (match := _COMMAND.fullmatch(line.text)):
                raise ReadError(
                    f"{line.place}: {quoted(line.text)} is no statement. Write an equation as "
                    "x'=..., and start a comment with #."
                )
            elif not match[1].startswith("d"):
                self._command(match[1], match[2] or "", line, statements)
            else:
                word = match[1].rstrip(".;")
                if not "done".startswith(word) or (match[2] and word != "done"):
                    doubt = f"XPP takes {quoted(match[1])} for done, and reads no further."
                    self.file.warn(line.place, f"{doubt} Start a comment with #.")
                return

    def _declare(self, name: str, place: str) -> None:
        if name in _RESERVED or not _NAME.fullmatch(name):
            raise ReadError(
                f"{place}: {quoted(name)} cannot be a name. Use plain letters, digits and _, and "
                "none of XPP's own words."
            )
        if name in self._places:
            raise ReadError(
                f"{place}: {name} is defined at {self._places[name]} too, and XPP ignores letter "
                "case. Remove or rename one of the two."
            )
        self._places[name] = place

    def _rate(self, name: str, text: str, place: str) -> None:
        self._declare(name, place)
        self._variables.append(name)
        self._texts.append((self.file.rates, name, text, Definition(ZERO, place)))
        if len(self._variables) > MAX_UNKNOWNS:
            raise ReadError(
                f"{place}: there are over {MAX_UNKNOWNS} variables, which is the limit. Use fewer."
            )

    def _quantity(self, name: str, text: str, place: str, is_derived: bool) -> None:
        if name == "0":
            raise refusal(place, "this is an algebraic equation")
        self._declare(name, place)
        (self._constants if is_derived else self._quantities).append(name)
        self._texts.append(
            (self.file.definitions, name, text, Definition(ZERO, place, None, is_derived))
        )

    def _function(self, name: str, inside: str, text: str, line: Line) -> None:
        place, arguments = line.place, tuple(inside.split(","))
        if inside == "0" and line.is_cell:
            self._texts.append(
                (self._array_starts, name, text, Definition(ZERO, place, None, True))
            )
        elif inside == "0":
            self._starts[name] = Definition(number(self._start_value(name, text, place)), place)
        elif inside == "t+1":
            raise refusal(place, "this is a map")
        elif not all(map(_NAME.fullmatch, arguments)) or len(set(arguments)) < len(arguments):
            raise ReadError(
                f"{place}: {quoted(inside)} is no list of distinct arguments. Name each."
            )
        else:
            self._declare(name, place)
            self._texts.append(
                (self.file.definitions, name, text, Definition(ZERO, place, arguments))
            )

    def _start_value(self, name: str, text: str, place: str) -> float:
        """For `x(0)=...`, where XPP sees a sign only if it is a minus just after the `=`."""
        dense = "".join(text.split())
        is_negative = re.match(r"-[\d.]", text) is not None
        if is_negative or not (match := _NUMBER.match(dense)):
            return self._value(f"{name}(0)", dense, place)
        if dense[0] not in "+-" and dense[match.end() : match.end() + 1] in "+-*^/,)|><&=;":
            return self._value(f"{name}(0)", dense, place)
        if float(match[0]):
            doubt = f"XPP reads {quoted(f'{name}(0)={text}')} as 0, and so does this reader."
            self.file.warn(place, f"{doubt} Write init {name}={match[0]} if that is meant.")
        return 0.0

    def _value(self, name: str, text: str, place: str) -> float:
        """XPP reads as much of a number as there is, and no formula."""
        match = _NUMBER.match(text)
        if not math.isfinite(value := float(match[0]) if match else 0.0) or not text.isascii():
            raise ReadError(
                f"{place}: {quoted(text)} is no finite number in plain digits. Retype it."
            )
        if not _NUMBER.fullmatch(text.rstrip(";")):
            doubt = (
                f"XPP reads {name}={quoted(text)} as {value:g}, since it takes only a number here."
            )
            self.file.warn(place, f"{doubt} So does this reader. Write the number that is meant.")
        return value

    def _assignments(self, text: str, place: str) -> Iterator[tuple[str, str | None]]:
        """Names, and the texts of their values if they have any."""
        text = re.sub(r"\s*=\s*", "=", " ".join(text.split()))
        if comma := re.search(r"=[+-]?\d+,\d[\de+-]*(?![^\s,])", text):
            raise ReadError(f"{place}: {comma[0][1:]} is not one number. Use a decimal point.")
        for word in filter(None, re.split(r"[ ,]", text)):
            name, equals, value = word.partition("=")
            if equals or formulas.PLAIN_NAME.fullmatch(name):
                yield name, value if equals else None
            elif word != ";":
                self.file.warn(
                    place, f"{quoted(word)} sets nothing. XPP takes only name=number here."
                )

    def _command(self, word: str, rest: str, line: Line, following: Iterator[Line]) -> None:
        """XPP knows its keywords by their first letter or two."""
        file, place = self.file, line.place
        name, equals, text = (part.strip() for part in rest.partition("="))
        first = next(iter(name.split()), "")
        if word.startswith(("p", "n")):
            self._constants_in(rest, line, file.params if word[0] == "p" else file.numbers)
        elif word.startswith("i"):
            for name, value in self._assignments(rest, place):
                if value is None:
                    file.warn(place, f"{quoted(name)} has no value, and is skipped.")
                else:
                    start = number(self._value(name, value, place))
                    self._starts[name.removesuffix("(0)")] = Definition(start, place)
        elif word.startswith("au") and equals and name:
            self._texts.append((file.outputs, "".join(name.split()), text, Definition(ZERO, place)))
        elif word.startswith("w"):
            for name, _ in self._assignments(rest, place):
                self._declare(name, place)
                self._constants.append(name)
                file.noise[name] = Definition(ZERO, place)
        elif word.startswith("ma") and (match := re.fullmatch(r"(\S+)\s+(\d{1,3})", rest)):
            self._declare(match[1], place)
            file.noise[match[1]] = Definition(ZERO, place)
            for _ in range(int(match[2])):
                next(following, None)
        elif word.startswith("g") and equals:
            file.meet("resets", place, "global resets variables")
        elif word.startswith(("ta", "sp", "so")) and first:
            what = {"ta": "a table", "sp": "a network's special sum", "so": "an algebraic unknown"}
            file.unsupported[first] = place, f"the rates use {first}, which is {what[word[:2]]}"
        elif (word.startswith("v") and equals) or (word.startswith("ex") and "{" in rest):
            raise refusal(place, f"{word} gives an integral equation, a vector or compiled code")
        elif not word.startswith(("b", "se", "on")):
            file.warn(
                place, f"{quoted(line.text)} is skipped, as XPP skips it. Is a \\ or # missing?"
            )

    def _constants_in(self, text: str, line: Line, values: dict[str, float]) -> None:
        for name, given in self._assignments(text, line.place):
            if given is None:
                self._stray[name] = 0.0, line.place, f"{name} has no value, and XPP takes it for 0."
                continue
            if name.isascii() and not _NAME.fullmatch(name) and not _NUMBER.fullmatch(name):
                hint = " If it is meant as a start, write it with init." * name.endswith("(0)")
                self.file.warn(line.place, f"{quoted(name)} is no name for a formula to use.{hint}")
                continue
            value = self._value(name, given, line.place)
            if values.get(name) != value:
                self._declare(name, line.place)
                self._constants.append(name)
                values[name] = value
        for name, given, *_ in re.findall(rf"(?<!\w)(\w+)=({_NUMBER.pattern})", line.comment):
            self._stray[name] = float(given), line.place, f"XPP takes {name} from the comment."

    def _options(self, line: Line) -> None:
        for name, value in re.findall(r"(?<!\w)(\w+)\s*=\s*([^\s,]*)", line.text):
            if name.startswith("meth") and value.startswith("d"):
                raise refusal(line.place, f"the method {quoted(value)} makes the equations a map")
            if name.startswith("total"):
                self.file.duration = self._value(name, value, line.place)
            elif name == "t0":
                self.file.t0 = self._value(name, value, line.place)

    def finished(self) -> Equations:
        file = self.file
        odd = [name for name in self._places if not formulas.PLAIN_NAME.fullmatch(name)]
        used: set[str] = set()
        for table, name, text, blank in self._texts:
            try:
                formula = formulas.parse(text, blank.place, file, odd)
            except ReadError as error:
                if table is not file.outputs:
                    raise
                file.warn(blank.place, f"the output {name} is left out. At {error}")
                continue
            table[name] = blank._replace(formula=self._with_builtins(formula, blank, used))
        for name, (value, place, doubt) in self._stray.items():
            if name in used and name not in self._places and math.isfinite(value):
                file.params[name] = value
                file.warn(place, doubt)

        file.start = {name: Definition(ZERO, self._places[name]) for name in self._variables}
        for name, start in (self._starts | self._array_starts).items():
            if name in file.start or name in file.noise:
                (file.start if name in file.start else file.noise)[name] = start
            elif name not in self._array_starts:
                raise ReadError(
                    f"{start.place}: {quoted(name)} gets a start, but has no differential "
                    "equation. Check its spelling, or give it with par."
                )
        for name, what in _UNSUPPORTED.items():
            if name not in self._places:
                file.unsupported[name] = "", what
        file.neighbours = self._variables + self._quantities, self._constants
        return file

    def _with_builtins(self, formula: Expression, owner: Definition, used: set[str]) -> Expression:
        """With XPP's own names read as such, unless the file or a function's arguments use them."""

        def rule(part: Expression, *operands: Expression) -> Expression:
            if part.kind == "name" and part.value not in (owner.arguments or ()):
                used.add(part.value)
                return {"t": TIME, "pi": number(math.pi)}.get(part.value, part)
            if part.value == "ceil" and len(operands) == 1 and "ceil" not in self._places:
                return make("ceil", *operands)
            return part if operands == part.operands else part.with_operands(operands)

        return expressions.fold([formula], rule)[0]
