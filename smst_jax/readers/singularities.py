"""Removable singularities, such as that of `x / (1 - exp(-x))` at 0, taken out of formulas.

A factor that vanishes with its argument u is written as u times a regular function. Then u is
divided out of a factor on the other side of the fraction, exactly and for all parameters.
"""

from collections.abc import Callable, Collection, Sequence

from smst_jax.readers import expressions, polynomials
from smst_jax.readers.expressions import ONE, TWO, ZERO, Expression, make, number
from smst_jax.readers.polynomials import Polynomial

#: Each factor of a product with its power, 1 or -1.
Factors = list[tuple[Expression, int]]
_MAX_FACTORS = 40


def _exprel(u: Expression) -> Expression:
    return make("exprel", u, ZERO)


#: Functions divided by their argument.
_REGULAR: dict[str, Callable[[Expression], Expression]] = {
    "sin": lambda u: make("sinc", u),
    "sinh": lambda u: (_exprel(u) + _exprel(-u)) / TWO,
    "tanh": lambda u: TWO * _exprel(TWO * u) / (ONE + make("exp", TWO * u)),
}


def without_singularities(
    formulas: Sequence[Expression], params: Collection[str], value: Callable[[Expression], float]
) -> list[Expression]:
    """`value` gives that of a formula in the parameters, at those of the file."""
    return expressions.fold(formulas, _Canceller(params, value).rewritten)


class _Canceller:
    def __init__(self, params: Collection[str], value: Callable[[Expression], float]) -> None:
        self._params, self._value = params, value
        self._factors: dict[Expression, Factors] = {}
        self._polynomials: dict[Expression, Polynomial] = {}
        self._roots: dict[Expression, tuple[Expression, Expression] | None] = {}
        self._varying: set[Expression] = set()
        self._order: dict[Expression, int] = {}

    def rewritten(self, part: Expression, *operands: Expression) -> Expression:
        part = self._noted(part.with_operands(operands))
        if part.kind not in ("mul", "div"):
            return part
        factors = self._factors[part]
        while (fewer := self._cancelled(factors)) is not None:
            factors = fewer
        if factors is self._factors[part]:
            return part
        sides = [ONE, ONE]
        for factor, power in factors:
            sides[power < 0] *= factor
        return self._noted(sides[0] / sides[1])

    def _noted(self, root: Expression) -> Expression:
        """Work out the factors of a new formula's parts, and which of them vary."""
        is_next = all(x in self._order for x in root.operands)
        for part in [root] if is_next else expressions.in_order(root):
            if part in self._order:
                continue
            self._order[part] = len(self._order)
            is_variable = part.kind == "time" or (
                part.kind == "name" and part.value not in self._params
            )
            if is_variable or not self._varying.isdisjoint(part.operands):
                self._varying.add(part)
            parts, factors = [self._factors[x] for x in part.operands], [(part, 1)]
            if part.kind in ("mul", "div"):
                factors = parts[0] + [(x, k if part.kind == "mul" else -k) for x, k in parts[1]]
            elif part.kind == "neg":
                factors = [(self._noted(number(-1)), 1), *parts[0]]
            elif part.kind == "pow" and (power := polynomials.small_power(part)):
                factors = parts[0] * power
            self._factors[part] = factors if len(factors) <= _MAX_FACTORS else [(part, 1)]
        return root

    def _polynomial(self, root: Expression) -> Polynomial:
        known, stack = self._polynomials, [root]
        while stack:
            part = stack[-1]
            operands = part.operands * (part.kind in ("add", "sub", "neg", "mul", "div", "pow"))
            if missing := [x for x in operands if x not in known]:
                stack += missing
            elif stack.pop() not in known:
                known[part] = polynomials.expanded(part, *(known[x] for x in operands))
        return known[root]

    def _formula(self, polynomial: Polynomial) -> Expression:
        return self._noted(polynomials.formula_of(polynomial, self._order))

    def _root(self, factor: Expression) -> tuple[Expression, Expression] | None:
        """u and the rest, if the factor is a multiple of `exp(u) - 1` or is in `_REGULAR`."""
        if factor.kind in _REGULAR:
            return factor.operands[0], self._noted(_REGULAR[factor.kind](factor.operands[0]))
        terms = list(self._polynomial(factor).items()) if factor.kind in ("add", "sub") else []
        if len(terms) != 2 or terms[0][1] != -terms[1][1]:
            return None
        for (high, coefficient), (low, _) in (terms, terms[::-1]):
            ratio = polynomials.monomial_times(high, low, -1)
            powers = sorted(ratio, key=lambda pair: self._order[pair[0]])
            if powers[0][1] > 0 and all(x.kind == "exp" for x, _ in powers):
                first, *others = (number(k) * x.operands[0] for x, k in powers)
                u = self._noted(sum(others, first))
                return u, self._noted(self._formula({low: coefficient}) * _exprel(u))
        return None

    def _cancelled(self, factors: Factors) -> Factors | None:
        """The same product with one singularity less, if it has one."""
        if len({power for x, power in factors if x in self._varying}) < 2:
            return None
        for at, (factor, power) in enumerate(factors):
            if factor not in self._roots:
                self._roots[factor] = self._root(factor) if factor in self._varying else None
            if (root := self._roots[factor]) is None:
                continue
            others, left, has_cancelled = factors[:at] + factors[at + 1 :], [], False
            for part, own in self._factors[root[0]]:
                if own > 0 and (fewer := self._divided_out(part, others, -power)) is not None:
                    others, has_cancelled = fewer, True
                else:
                    left.append((part, own * power))
            if has_cancelled:
                return [*others, *left, (root[1], power)]
        return None

    def _divided_out(self, divisor: Expression, factors: Factors, power: int) -> Factors | None:
        """The factors, with one of this power divided by `divisor`, if one is a multiple of it."""
        if divisor not in self._varying:
            return None
        own = self._polynomial(divisor)
        atoms = sorted(
            {x for term in own for x, _ in term} & self._varying, key=self._order.__getitem__
        )
        for at, (factor, its_power) in enumerate(factors):
            if its_power != power or factor not in self._varying:
                continue
            if factor is divisor:
                return factors[:at] + factors[at + 1 :]
            for x in atoms:
                division = polynomials.divided(self._polynomial(factor), own, x)
                if division is None or not division[0]:
                    continue
                quotient, rest = map(self._formula, division)
                if rest is not ZERO and (rest in self._varying or self._value(rest) != 0):
                    continue
                if rest is not ZERO:
                    # Two parameters are equal in the file. If they are changed, there is a pole.
                    is_removable = make("and", make("eq", rest, ZERO), make("eq", divisor, ZERO))
                    quotient = self._noted(quotient + rest / make("if", is_removable, ONE, divisor))
                return [*factors[:at], (quotient, power), *factors[at + 1 :]]
        return None
