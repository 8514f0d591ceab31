"""The grammar of XPP's formulas.

It ranks operators as XPP does: comparisons bind like `^`, `&` like `*` and `|` like `+`, and all
group from the left. It also takes a sign after an operator, which XPP refuses.
"""

import functools
import itertools
import math
import re
from collections.abc import Collection
from typing import Any

import lark

from smst_jax.readers import expressions
from smst_jax.readers.equations import Equations, ReadError, quoted
from smst_jax.readers.expressions import Expression, make
from smst_jax.readers.operations import COMPARISONS

MAX_NESTING = 100
_GRAMMAR = r"""
?sum: product | sum (PLUS | MINUS | OR) product -> binary
?product: unary | product TIMES unary -> binary
?unary: power | (PLUS | MINUS) unary -> signed | _NOT unary -> negated
?power: atom | power RAISED exponent -> binary
?exponent: atom | (PLUS | MINUS) exponent -> signed
?atom: NUMBER -> number
    | NAME -> name
    | _INDEX -> index
    | "(" sum ")"
    | NAME "(" sum ("," sum)* ")" -> call
    | _IF "(" sum ")" _THEN "(" sum ")" _ELSE "(" sum ")" -> choice
    | _SUM "(" sum "," sum ")" _OF "(" sum ")" -> series

PLUS: "+"
MINUS: "-"
OR: "|"
TIMES: /[*\/&]/
RAISED.2: /\^|\*\*|[<>=!]=|[<>]/
NUMBER: /(\d+\.?\d*|\.\d+)(e([+-]?\d+)?)?/
NAME: /[a-z_][a-z0-9_]*/
_INDEX.2: "i'"
_NOT.2: /not(?=\()/
_IF.2: /if(?=\()/
_THEN.2: /then(?=\()/
_ELSE.2: /else(?=\()/
_SUM.2: /sum(?=\()/
_OF.2: /of(?=\()/
"""
_OPERATORS = {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow", "**": "pow"}
_OPERATORS |= {"&": "and", "|": "or"} | {sign: kind for kind, sign in COMPARISONS.items()}
_ONE_ARGUMENT = (
    "sin cos tan asin acos atan sinh cosh tanh abs exp log log10 sqrt heav sign erf erfc"
)
#: XPP's functions: the operation, and its number of arguments.
FUNCTIONS = {name: (name, 1) for name in _ONE_ARGUMENT.split()}
FUNCTIONS |= {"ln": ("log", 1), "flr": ("floor", 1), "lgamma": ("lgamma", 1), "shift": ("shift", 2)}
FUNCTIONS |= {name: (name, 2) for name in ("atan2", "max", "min", "mod")}
PLAIN_NAME = re.compile(r"[a-z_][a-z0-9_]*")
#: A name with other characters stands in a formula as this, followed by its bytes.
_ENCODED = "_encoded_"


class _Mistake(Exception):
    pass


def _decoded(token: str) -> str:
    match = re.fullmatch(f"{_ENCODED}((?:[2-7][0-9a-f])+)", token)
    return bytes.fromhex(match[1]).decode() if match else str(token)


@lark.v_args(inline=True)
class _Builder(lark.Transformer[Any, Expression]):
    def binary(self, left: Expression, sign: str, right: Expression) -> Expression:
        return make(_OPERATORS[sign], left, right)

    def signed(self, sign: str, operand: Expression) -> Expression:
        return operand if sign == "+" else -operand

    def negated(self, operand: Expression) -> Expression:
        return make("not", operand)

    def number(self, token: str) -> Expression:
        if math.isinf(value := float(token.removesuffix("e"))):
            raise _Mistake(f"{quoted(str(token))} is too large for a float")
        return expressions.number(value)

    def name(self, token: str) -> Expression:
        return expressions.name(_decoded(token))

    def index(self) -> Expression:
        return make("index")

    def choice(self, *operands: Expression) -> Expression:
        return make("if", *operands)

    def series(self, *operands: Expression) -> Expression:
        return make("sum", *operands)

    def call(self, token: str, *operands: Expression) -> Expression:
        if (name := _decoded(token)) not in FUNCTIONS:
            return make("call", *operands, value=name)
        kind, count = FUNCTIONS[name]
        if len(operands) != count:
            raise _Mistake(f"{name} takes {count} arguments, but has {len(operands)}")
        if kind == "shift" and operands[0].kind != "name":
            raise _Mistake("the first argument of shift must be a name")
        if kind == "shift":
            return make(kind, operands[1], value=operands[0].value)
        return make(kind, *operands)


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, start="sum", parser="lalr", transformer=_Builder())


def parse(text: str, place: str, equations: Equations, odd_names: Collection[str]) -> Expression:
    """XPP takes the longest known name at each point, so `odd_names` such as `k-1` are whole."""
    for gap in re.findall(r"[\w.]\s+[\w.]", text)[:1]:
        equations.warn(place, f"XPP drops the space in {gap!r}. Check that no operator is missing.")
    text = shown = "".join(text.split()).rstrip(";")
    for name in sorted((name for name in odd_names if name in text), key=len, reverse=True):
        pattern = rf"(?<![\w.]){re.escape(name)}(?![\w.])"
        text = re.sub(pattern, _ENCODED + name.encode().hex(), text)
    depths = [0, *itertools.accumulate(1 if x == "(" else -1 for x in re.findall(r"[()]", text))]
    try:
        if max(depths) > MAX_NESTING:
            raise _Mistake(f"brackets are nested over {MAX_NESTING} deep, which is the limit")
        if depths[-1] or min(depths) < 0:
            raise _Mistake("the brackets do not match")
        if odd := re.search(r"[^ -~]", text):
            raise _Mistake(f"{odd[0]!r} is no character of XPP's")
        formula: Any = _parser().parse(text)
    except _Mistake as error:
        raise ReadError(f"{place}: {error}. Correct the formula {quoted(shown)}.") from None
    except lark.UnexpectedInput as error:
        is_end = getattr(getattr(error, "token", None), "type", "") == "$END"
        where = "at its end" if is_end else f"from {quoted(text[error.pos_in_stream :])} on"
        raise ReadError(
            f"{place}: the formula {quoted(shown)} cannot be read {where}. Check that no operator "
            "or operand is missing."
        ) from None
    if _compares_within_arithmetic(text):
        doubt = f"in {quoted(shown)}, XPP compares before it adds or multiplies: t<a+b is (t<a)+b."
        equations.warn(place, f"{doubt} So does this reader. Put brackets round each side.")
    return formula


def _compares_within_arithmetic(text: str) -> bool:
    levels, text = [], re.sub(r"(?<=[\d.])e[+-]\d|(?<=[<>=])[+-]", "", text)
    while "<" in text or ">" in text or "=" in text:
        levels += re.findall(r"\(([^()]*)\)", text) or [text]
        text = re.sub(r"\([^()]*\)", "x", text) if "(" in text else ""
    parts = (part for level in levels for part in re.split("[,&|]", level))
    return any(re.search("[<>=]", part) and re.search("[-+*/]", part) for part in parts)
