"""Formulas in the variables, the parameters and the time alone: with definitions, functions and
sums written out. So the order of a file's definitions does not matter."""

import difflib
import math
from typing import Any, NamedTuple

from smst_jax.readers import expressions
from smst_jax.readers.equations import Definition, Equations, ReadError, quoted, refusal
from smst_jax.readers.expressions import TWO, ZERO, Expression, Recursion, make, number
from smst_jax.readers.operations import on_numbers

MAX_OPERATIONS, MAX_TERMS = 300_000, 10_000
#: XPP's random functions, with their numbers of arguments and their means.
RANDOM = {"ran": (1, lambda x: x / TWO), "normal": (2, lambda x, _: x), "poisson": (1, lambda x: x)}


class _Scope(NamedTuple):
    place: str
    arguments: tuple[tuple[str, Expression], ...] = ()
    counter: Expression | None = None
    #: Whether the variables and the time have their first values.
    is_initial: bool = False


class Inliner:
    def __init__(self, equations: Equations) -> None:
        self._file = equations
        self._known: dict[tuple[Expression, _Scope], Expression] = {}
        # A variable that has the rate 0 serves as a parameter.
        still = (x for x, rate in equations.rates.items() if rate.formula is ZERO)
        starts = {x: equations.start[x].formula for x in still}
        self._constants = {x: start.value for x, start in starts.items() if start.kind == "number"}
        self._constants |= equations.params
        self._values: dict[Expression, Any] = {}
        self._open: set[tuple[str, bool]] = set()
        self._positions = {x: (xs, at) for xs in equations.neighbours for at, x in enumerate(xs)}
        #: The parameters that bound a sum or give an index, and so cannot be varied.
        self.counts: set[str] = set()

    def inlined(self, definition: Definition) -> Expression:
        self._open.clear()
        scope = _Scope(definition.place, is_initial=definition.is_initial)
        return expressions.finished(self._inline(definition.formula, scope))

    def value(self, formula: Expression) -> float:
        """That of an inlined formula in the parameters alone, at the file's values; else NaN."""
        values, stack = self._values, [formula]
        while stack:
            if missing := [x for x in stack[-1].operands if x not in values]:
                stack += missing
            elif (part := stack.pop()).operands:
                operands = [values[x] for x in part.operands]
                is_known = None not in operands
                values[part] = on_numbers(part.kind, *operands) if is_known else None
            else:
                is_number = part.kind == "number"
                values[part] = part.value if is_number else self._constants.get(part.value)
        return math.nan if values[formula] is None else values[formula]

    def _inline(self, formula: Expression, scope: _Scope) -> Recursion:
        if (result := self._known.get((formula, scope))) is not None:
            return result
        if len(self._known) > MAX_OPERATIONS:
            raise ReadError(
                f"{scope.place}: written out, the equations have over {MAX_OPERATIONS:,} "
                "operations, which is the limit. Use a smaller network, or shorter sums."
            )
        result = self._known[formula, scope] = yield from self._new(formula, scope)
        return result

    def _new(self, formula: Expression, scope: _Scope) -> Recursion:
        kind, operands = formula.kind, formula.operands
        if kind == "number" or (kind == "time" and not scope.is_initial):
            return formula
        if kind == "time":
            return number(self._file.t0)
        if kind == "index":
            if scope.counter is None:
                raise ReadError(f"{scope.place}: i' stands outside a sum. Put it in sum(a,b)of().")
            return scope.counter
        if kind in ("name", "call"):
            return (yield from self._named(formula, scope))
        if kind in ("sum", "shift"):
            return (yield from (self._sum if kind == "sum" else self._shift)(formula, scope))
        inlined: list[Expression] = []
        for operand in operands:
            inlined.append((yield self._inline(operand, scope)))
            # At the edge of an array, the branch that is not taken may name a cell beyond it.
            if kind == "if" and inlined[0].kind == "number":
                return (yield self._inline(operands[1 if inlined[0].value else 2], scope))
        if kind == "div" and self._file.zero_divisor and self._is_zero_divisor(*inlined):
            least = number(self._file.zero_divisor)
            doubt = f"a divisor is 0 at the file's parameters. XPP then takes {least.value:g}."
            self._file.warn(scope.place, f"{doubt} So does this reader.")
            guarded = make("if", inlined[1], inlined[1], least)
            inlined[1] = least if inlined[1].kind == "number" else guarded
        if all(x.kind == "number" for x in inlined):
            return number(on_numbers(kind, *(x.value for x in inlined)))
        return make(kind, *inlined)

    def _is_zero_divisor(self, dividend: Expression, divisor: Expression) -> bool:
        return self.value(divisor) == 0 and not dividend is divisor is ZERO

    def _named(self, formula: Expression, scope: _Scope) -> Recursion:
        name, file, is_call = formula.value, self._file, formula.kind == "call"
        if not is_call and (argument := dict(scope.arguments).get(name)) is not None:
            return argument
        if name in file.unsupported:
            place, what = file.unsupported[name]
            raise refusal(place or scope.place, what)
        operands: list[Expression] = []
        for operand in formula.operands:
            operands.append((yield self._inline(operand, scope)))
        if not is_call and (name in file.params or (name in file.rates and not scope.is_initial)):
            return formula
        if not is_call and name in file.numbers:
            return number(file.numbers[name])
        if name in file.noise:
            file.meet("noise", file.noise[name].place, f"{name} is random")
        known = file.definitions.get(name) or file.noise.get(name) or file.start.get(name)
        if known is None and is_call and len(operands) == RANDOM.get(name, [0])[0]:
            file.meet("noise", scope.place, f"{name}() is random")
            return RANDOM[name][1](*operands)  # type: ignore[operator]
        if known is None and not (is_call and (name in file.params or name in file.numbers)):
            raise self._unknown(name, scope.place)
        if known is None or len(known.arguments or ()) != len(operands):
            wanted = (
                f"takes {len(known.arguments)}"
                if known and known.arguments
                else "is no function, and takes no"
            )
            raise ReadError(
                f"{scope.place}: {name} {wanted} arguments, but has {len(operands)} here. Check "
                "its brackets, and that no * is missing."
            )
        is_initial = scope.is_initial or known.is_initial
        if (name, is_initial) in self._open:
            raise refusal(known.place, f"{name} depends on itself, which is an algebraic equation")
        self._open.add((name, is_initial))
        arguments = tuple(zip(known.arguments or (), operands, strict=True))
        inner = _Scope(known.place, arguments, scope.counter if is_call else None, is_initial)
        result = yield self._inline(known.formula, inner)
        self._open.discard((name, is_initial))
        return result

    def _unknown(self, name: str, place: str) -> ReadError:
        file = self._file
        if name in file.outputs:
            hint = "An aux quantity is only an output: define it without aux too."
        elif like := difflib.get_close_matches(
            name, [*file.rates, *file.params, *file.definitions]
        ):
            hint = f"Define it, or check whether {like[0]} is meant."
        else:
            hint = "Define it, or check its spelling."
        return ReadError(f"{place}: {quoted(name)} is not defined. {hint}")

    def _whole_number(self, formula: Expression, scope: _Scope, what: str) -> Recursion:
        inlined = yield self._inline(formula, scope)
        leaves = [x for x in expressions.in_order(inlined) if x.kind in ("name", "time")]
        is_fixed = all(x.value in self._file.params for x in leaves)
        if not (is_fixed and math.isfinite(value := self.value(inlined))):
            raise ReadError(
                f"{scope.place}: {what} must be a finite constant. Give it as a number."
            )
        self.counts.update(x.value for x in leaves)
        return number(int(value))

    def _sum(self, formula: Expression, scope: _Scope) -> Recursion:
        low = yield from self._whole_number(formula.operands[0], scope, "a bound of sum")
        high = yield from self._whole_number(formula.operands[1], scope, "a bound of sum")
        if high.value - low.value >= MAX_TERMS:
            raise ReadError(
                f"{scope.place}: the sum has over {MAX_TERMS:,} terms, which is the limit. Check "
                "its bounds."
            )
        terms = []
        for counter in range(int(low.value), int(high.value) + 1):
            inner = scope._replace(counter=number(counter))
            terms.append((yield self._inline(formula.operands[2], inner)))
        if all(x.kind == "number" for x in terms):
            return number(sum(x.value for x in terms))
        return make("total", *terms)

    def _shift(self, formula: Expression, scope: _Scope) -> Recursion:
        steps = yield from self._whole_number(formula.operands[0], scope, "the step of shift")
        names, at = self._positions.get(formula.value, ([], 0))
        if formula.value in dict(scope.arguments) or not 0 <= at + steps.value < len(names):
            raise ReadError(
                f"{scope.place}: shift({formula.value}, {steps.value:g}) leads to no variable or "
                "parameter. Check the name, and the bounds of the sum."
            )
        target = expressions.name(names[at + int(steps.value)])
        return (yield self._inline(target, _Scope(scope.place, is_initial=scope.is_initial)))
