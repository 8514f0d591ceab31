"""Formulas as text, which XPP would read the same, and as LaTeX."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from smst_jax.readers.equations import Equations
from smst_jax.readers.expressions import Expression, fold
from smst_jax.readers.operations import COMPARISONS

#: How tightly a formula holds together. Logic is loosest, so that it always gets brackets: XPP
#: ranks it in its own way.
_LOGIC, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_SIGNS = {"add": " + ", "sub": " - ", "mul": "*", "div": "/", "pow": "^", "and": " & ", "or": " | "}
_SIGNS |= {kind: f" {sign} " for kind, sign in COMPARISONS.items()}
_LATEX_SIGNS = {"add": " + ", "sub": " - ", "lt": r" \lt ", "gt": r" \gt ", "le": r" \le "}
_LATEX_SIGNS |= {"ge": r" \ge ", "eq": " = ", "ne": r" \ne ", "and": r" \land ", "or": r" \lor "}
_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|chi"
    "|psi|omega"
)
#: A notebook shows at most so many equations.
_MAX_SHOWN = 120


class _Printed(NamedTuple):
    text: str
    rank: int = _ATOM


def _ranks(kind: str) -> tuple[int, int, int]:
    """That of an operation, and the least that each side has without brackets."""
    if kind in ("add", "sub"):
        return _SUM, _SUM, _PRODUCT
    if kind in ("mul", "div"):
        return _PRODUCT, _PRODUCT, _POWER
    return (_POWER if kind == "pow" else _LOGIC), _ATOM, _ATOM


def _number(value: float) -> _Printed:
    return _Printed(repr(value).removesuffix(".0"), _SUM if repr(value)[0] == "-" else _ATOM)


def text(formula: Expression) -> str:
    def within(x: _Printed, rank: int) -> str:
        return x.text if x.rank >= rank else f"({x.text})"

    def rule(part: Expression, *operands: _Printed) -> _Printed:
        kind, texts = part.kind, [x.text for x in operands]
        if kind in _SIGNS:
            rank, *least = _ranks(kind)
            return _Printed(_SIGNS[kind].join(map(within, operands, least)), rank)
        if kind == "number":
            return _number(part.value)
        if kind in ("neg", "not"):
            negated = f"-{within(operands[0], _POWER)}" if kind == "neg" else f"not({texts[0]})"
            return _Printed(negated, _SUM)
        forms = {"name": "{0}", "time": "t", "index": "i'", "shift": "shift({0}, {1})"}
        forms |= {"if": "if({1})then({2})else({3})", "sum": "sum({1}, {2})of({3})"}
        if kind in forms:
            return _Printed(forms[kind].format(part.value, *texts))
        function = part.value or {"floor": "flr", "log": "ln"}.get(kind, kind)
        return _Printed(f"{function}({', '.join(texts)})")

    return fold([formula], rule)[0].text


def latex_name(name: str) -> str:
    """Only letters, digits and a few signs get through, so that a name stays text."""

    def upright(text: str) -> str:
        if _GREEK.fullmatch(text):
            return f"\\{text}"
        safe = re.sub(r"[^A-Za-z0-9_.+-]", "?", text).replace("_", r"\_")
        return safe if len(safe) == 1 else rf"\mathrm{{{safe}}}"

    if match := re.fullmatch(r"([A-Za-z]+)(?:_(.+)|(\d+))", name):
        return f"{{{upright(match[1])}}}_{{{upright(match[2] or match[3])}}}"
    return upright(name)


def latex(formula: Expression) -> str:
    def within(x: _Printed, rank: int) -> str:
        return x.text if x.rank >= rank else rf"\left({x.text}\right)"

    def rule(part: Expression, *operands: _Printed) -> _Printed:
        kind, texts = part.kind, [x.text for x in operands]
        if kind == "number":
            digits, rank = _number(part.value)
            if match := re.fullmatch(r"(.*)e([+-]\d+)", digits):
                return _Printed(rf"{match[1]} \cdot 10^{{{int(match[2])}}}", min(rank, _PRODUCT))
            return _Printed(digits, rank)
        if kind == "mul":
            left = within(operands[0], _SUM if part.operands[0].kind == "neg" else _PRODUCT)
            right = within(operands[1], _PRODUCT)
            sign = r" \cdot " if right[0].isdigit() else r" \, "
            return _Printed(left + sign + right, _SUM if left[0] == "-" else _PRODUCT)
        if kind in _LATEX_SIGNS:
            rank, *least = _ranks(kind)
            least = [_SUM, _SUM] if kind in COMPARISONS else least
            return _Printed(_LATEX_SIGNS[kind].join(map(within, operands, least)), rank)
        if kind == "neg":
            return _Printed(f"-{within(operands[0], _PRODUCT)}", _SUM)
        if kind == "div":
            return _Printed(rf"\frac{{{texts[0]}}}{{{texts[1]}}}", _POWER)
        if kind == "pow":
            return _Printed(f"{{{within(operands[0], _ATOM)}}}^{{{texts[1]}}}", _POWER)
        if kind == "sum":
            term = within(operands[2], _PRODUCT)
            return _Printed(rf"\sum_{{i' = {texts[0]}}}^{{{texts[1]}}} {term}", _SUM)
        if kind == "if":
            cases = rf"{texts[1]} & \text{{if }} {texts[0]} \\ {texts[2]} & \text{{otherwise}}"
            return _Printed(rf"\begin{{cases}} {cases} \end{{cases}}", _LOGIC)
        if kind in ("sqrt", "abs"):
            return _Printed((r"\sqrt{%s}" if kind == "sqrt" else r"\left|%s\right|") % texts[0])
        if not operands:
            return _Printed({"time": "t", "index": "i'"}.get(kind) or latex_name(part.value))
        texts = [latex_name(part.value), *texts] if kind == "shift" else texts
        function = latex_name(part.value if kind == "call" else {"log": "ln"}.get(kind, kind))
        return _Printed(rf"{function}\left({', '.join(texts)}\right)")

    return fold([formula], rule)[0].text


def lines(equations: Equations) -> Iterator[str]:
    for name, rate in equations.rates.items():
        yield f"{name}' = {text(rate.formula)}"
    for name, known in equations.definitions.items():
        arguments = f"({', '.join(known.arguments)})" if known.arguments else ""
        yield f"{'!' * known.is_initial}{name}{arguments} = {text(known.formula)}"
    for name, output in equations.outputs.items():
        yield from [f"aux {name} = {text(output.formula)}"] * (name not in equations.definitions)
    for name, start in equations.start.items():
        yield f"{name}(0)={text(start.formula)}"
    for keyword, values in (("par", equations.params), ("number", equations.numbers)):
        yield from (f"{keyword} {name}={_number(value).text}" for name, value in values.items())


def latex_block(equations: Equations) -> str:
    sides = [(rf"\frac{{d{{{latex_name(x)}}}}}{{dt}}", rate) for x, rate in equations.rates.items()]
    for name, known in equations.definitions.items():
        arguments = ", ".join(map(latex_name, known.arguments or ()))
        sides.append((latex_name(name) + (arguments and f"({arguments})"), known))
    rows = [f"{left} &= {latex(right.formula)}" for left, right in sides[:_MAX_SHOWN]]
    rows += [rf"&\text{{and {len(sides) - _MAX_SHOWN} more}}"] * (len(sides) > _MAX_SHOWN)
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"
