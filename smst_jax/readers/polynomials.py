"""Formulas multiplied out, so that `0.1*v + 4` is seen to be a multiple of `v + 40`."""

import functools
import operator
from collections import defaultdict

from smst_jax.readers.expressions import ZERO, Expression, make, number

#: *Atoms*, which are parts that are not multiplied out, with their powers. These may be negative.
Monomial = frozenset[tuple[Expression, int]]
Polynomial = dict[Monomial, float]
UNIT: Monomial = frozenset()
#: A part with more terms stays an atom, and so does a higher power.
_MAX_TERMS, MAX_POWER = 24, 4
#: Coefficients that cancel to this fraction differ only by the rounding of decimals.
_CANCELLED = 1e-14


def added(*parts: Polynomial) -> Polynomial:
    terms = defaultdict(list)
    for part in parts:
        for monomial, coefficient in part.items():
            terms[monomial].append(coefficient)
    return {x: sum(cs) for x, cs in terms.items() if abs(sum(cs)) > _CANCELLED * max(map(abs, cs))}


def monomial_times(a: Monomial, b: Monomial, power: int = 1) -> Monomial:
    powers = dict(a)
    for atom, own in b:
        powers[atom] = powers.get(atom, 0) + power * own
    return frozenset(pair for pair in powers.items() if pair[1])


def times(a: Polynomial, b: Polynomial) -> Polynomial:
    return added(*({monomial_times(x, y): c * d} for x, c in a.items() for y, d in b.items()))


def scaled(a: Polynomial, factor: float) -> Polynomial:
    return times(a, {UNIT: factor})


def reciprocal(term: Polynomial) -> Polynomial:
    ((monomial, coefficient),) = term.items()
    return {monomial_times(UNIT, monomial, -1): 1 / coefficient}


def atom(part: Expression) -> Polynomial:
    return {frozenset([(part, 1)]): 1.0}


def expanded(part: Expression, *operands: Polynomial) -> Polynomial:
    """A part's polynomial, from those of its operands."""
    kind, result = part.kind, None
    if kind == "number" and abs(part.value) < 1e100:
        result = added({UNIT: part.value})
    elif kind in ("add", "sub"):
        result = added(operands[0], scaled(operands[1], 1 if kind == "add" else -1))
    elif kind == "neg":
        result = scaled(operands[0], -1)
    elif kind == "mul" and len(operands[0]) * len(operands[1]) <= _MAX_TERMS:
        result = times(*operands)
    elif kind == "div":
        divisor = operands[1] if len(operands[1]) == 1 else atom(part.operands[1])
        result = times(operands[0], reciprocal(divisor))
    elif kind == "pow" and (power := small_power(part)) and len(operands[0]) ** power <= _MAX_TERMS:
        result = functools.reduce(times, [operands[0]] * power)
    if result is None or len(result) > _MAX_TERMS or any(len(x) > _MAX_TERMS for x in result):
        return atom(part)
    return result if all(1e-100 < abs(c) < 1e100 for c in result.values()) else atom(part)


def small_power(part: Expression) -> int:
    """The exponent of a power if it is a small whole number, else 0."""
    exponent = part.operands[1]
    is_small = exponent.kind == "number" and exponent.value in range(1, MAX_POWER + 1)
    return int(exponent.value) if is_small else 0


def divided(
    dividend: Polynomial, divisor: Polynomial, x: Expression
) -> tuple[Polynomial, Polynomial] | None:
    """The quotient and the remainder, if the divisor is `a x + b` with one term in a."""
    leading = {term: c for term, c in divisor.items() if x in dict(term)}
    powers = [dict(term).get(x, 0) for term in dividend]
    if len(leading) != 1 or dict(next(iter(leading)))[x] != 1:
        return None
    if not 0 <= min(powers, default=0) <= max(powers, default=0) <= MAX_POWER:
        return None
    quotient: Polynomial = {}
    for power in range(max(powers, default=0), 0, -1):
        top = {term: c for term, c in dividend.items() if dict(term).get(x) == power}
        part = times(top, reciprocal(leading))
        quotient = added(quotient, part)
        dividend = added(dividend, scaled(times(part, divisor), -1))
    return quotient, dividend


def formula_of(polynomial: Polynomial, order: dict[Expression, int]) -> Expression:
    """`order` ranks the atoms, so that the result is the same in every process."""
    terms = []
    for monomial, coefficient in polynomial.items():
        term = number(coefficient)
        for part, power in sorted(monomial, key=lambda pair: (-pair[1], order[pair[0]])):
            factor = part if abs(power) == 1 else make("pow", part, number(abs(power)))
            term = term * factor if power > 0 else term / factor
        terms.append(term)
    return functools.reduce(operator.add, terms) if terms else ZERO
