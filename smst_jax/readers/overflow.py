"""Formulas that stay finite where an exponential inside them overflows, as in `1 / (1 + exp(x))`.

A part that holds an exponential is also written as `mantissa * exp(shift)`. Its shift is zero
unless an exponent is large, and counts as a constant in derivatives. A quotient or a logarithm is
computed from that form, in which the shifts cancel.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from smst_jax.readers import expressions
from smst_jax.readers.expressions import ONE, TWO, ZERO, Expression, make, number

#: The largest exponent in a mantissa. Its 20th power is still finite.
_LARGEST = number(30)


class _Forms(NamedTuple):
    plain: Expression
    mantissa: Expression
    shift: Expression = ZERO
    #: Whether the plain form may overflow.
    is_large: bool = False

    def at(self, shift: Expression) -> Expression:
        """The mantissa for another shift."""
        return self.mantissa * _exp(_less(self.shift, shift))


def without_overflow(formulas: Sequence[Expression]) -> list[Expression]:
    logistic = expressions.fold(formulas, _as_logistic)
    return [forms.plain for forms in expressions.fold(logistic, _forms)]


def _as_logistic(part: Expression, *operands: Expression) -> Expression:
    """Where `1 ± tanh(x)` is tiny it is only rounding, which a solver would try to follow."""
    if part.kind in ("add", "sub") and ONE in operands:
        other = operands[operands[0] is ONE]
        if other.kind == "tanh" and (part.kind == "add" or operands[0] is ONE):
            return TWO / (ONE + _exp(number(-2 if part.kind == "add" else 2) * other.operands[0]))
    return part.with_operands(operands)


def _exp(x: Expression) -> Expression:
    return ONE if x is ZERO else make("exp", x)


def _less(a: Expression, b: Expression) -> Expression:
    return ZERO if a is b else a if b is ZERO else -b if a is ZERO else a - b


def _excess(x: Expression) -> Expression:
    return make("constant", make("max", x - _LARGEST, ZERO))


def _scaled(mantissa: Expression, shift: Expression, is_large: bool) -> _Forms:
    return _Forms(mantissa * _exp(shift), mantissa, shift, is_large)


def _forms(part: Expression, *operands: _Forms) -> _Forms:
    plain = part.with_operands(x.plain for x in operands)
    if found := _exponential(plain):
        return _Forms(plain, *found, True)
    if all(x.shift is ZERO for x in operands):
        return _Forms(plain, plain)
    kind, a, b = part.kind, operands[0], operands[-1]
    if kind == "neg":
        return a._replace(plain=plain, mantissa=-a.mantissa)
    if kind == "mul":
        shift = b.shift if a.shift is ZERO else a.shift if b.shift is ZERO else a.shift + b.shift
        forms = _scaled(a.mantissa * b.mantissa, shift, a.is_large or b.is_large)
        may_cancel = a.is_large != b.is_large and ZERO not in (a.shift, b.shift)
        return forms if may_cancel else forms._replace(plain=plain)
    if kind == "div":
        if not b.is_large:
            return a._replace(plain=plain, mantissa=a.mantissa / b.plain)
        return _scaled(a.mantissa / b.mantissa, _less(a.shift, b.shift), a.is_large)
    if kind in ("add", "sub") and (a.is_large or b.is_large):
        a, b = (x if x.is_large else _Forms(x.plain, x.plain) for x in operands)
        shift = a.shift if a.shift is b.shift else make("max", a.shift, b.shift)
        return _Forms(plain, make(kind, a.at(shift), b.at(shift)), shift, True)
    if kind in ("log", "log10") and a.is_large:
        plain = make(kind, a.mantissa) + a.shift / number(1 if kind == "log" else math.log(10))
    if kind == "sqrt":
        return _scaled(make(kind, a.mantissa), a.shift / TWO, a.is_large)
    if kind == "pow" and not a.is_large and a.shift is not ZERO:
        # A root of a part that underflows may be of ordinary size.
        is_number = (power := b.plain).kind == "number"
        if not (is_number and power.value >= 1):
            is_large = not is_number or power.value < 0
            return _scaled(make(kind, a.mantissa, power), a.shift * power, is_large)
    if kind == "pow" and a.is_large:
        power = b.plain
        forms = _scaled(make(kind, a.mantissa, power), a.shift * power, True)
        if power.kind != "number":
            return forms
        return (
            forms._replace(plain=plain)
            if power.value >= 1
            else forms._replace(is_large=power.value > 0)
        )
    return _Forms(plain, plain)


def _exponential(part: Expression) -> tuple[Expression, Expression] | None:
    """The mantissa and the shift of an exponential of any kind."""
    kind, operands = part.kind, part.operands
    if kind == "pow" and operands[0].kind == "number" and operands[0].value > 0:
        kind, operands = "exp", (operands[1] * number(math.log(operands[0].value)),)
    if kind in ("exp", "exprel"):
        shift = _excess(x := operands[0])
        return (_exp(x - shift) if kind == "exp" else make(kind, x, shift)), shift
    if kind in ("cosh", "sinh"):
        # Beyond the largest exponent, the smaller of its two exponentials is lost in rounding.
        shift = _excess(make("abs", x := operands[0]))
        return make(kind, x - make("if", make("eq", x, make("abs", x)), shift, -shift)), shift
    return None
